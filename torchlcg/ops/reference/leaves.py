"""The annealing of leaves, move for move as the kernel makes it."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

_HOPELESS = 12  # a rise of this many temperatures is refused without a draw


class _Annealer:
    """As csrc/cpu/leaves.cpp."""

    def __init__(self, tensors: list[Tensor], temperature: float, seed: int) -> None:
        self.gram, gradient = (tensor.cpu().numpy() for tensor in tensors[:2])
        self.cells, self.beam, self.left, self.right, self.weights = (
            tensor.tolist() for tensor in tensors[2:]
        )
        self.gradient, self.temperature, self.state = gradient.copy(), temperature, seed
        self.rows, self.width = tensors[2].shape[1:]
        self.pulls = np.zeros((len(self.beam), len(gradient)), np.float32)
        for a, pull in enumerate(self.pulls):
            pull += self.gram[[j for j in self._open(a) if j >= 0]].sum(0)

    def run(self, sweeps: int, reweigh: bool) -> None:
        beams = list(enumerate(self.beam))
        siblings = [[b for b, other in beams if b != a and other == own] for a, own in beams]
        for sweep in range(sweeps):
            for a, others in enumerate(siblings):
                for row in range(self.rows):
                    self._attempt(row, self._propose(a, row, others))
                if reweigh and sweep % 2 == 1:
                    self._move_weight(a)

    def _draw(self) -> int:
        self.state = (self.state * 6364136223846793005 + 1442695040888963407) % 2**64
        return self.state >> 32

    def _accepts(self, rise: float) -> bool:
        if rise < 0 or not rise < _HOPELESS * self.temperature:
            return rise < 0
        return self._draw() < 2**32 * math.exp(-rise / self.temperature)

    def _open(self, a: int) -> list[int]:
        rows = zip(self.cells[self.beam[a]], self.left[a], self.right[a], strict=True)
        return [j for line, left, right in rows for j in line[left:right]]

    def _move_weight(self, a: int) -> None:
        opened = self._open(a)
        if min(opened, default=-1) < 0 or not (bend := self.pulls[a, opened].sum(dtype="f8")) > 0:
            return
        change = max(float(-self.gradient[opened].sum(dtype="f8") / bend), -0.5 * self.weights[a])
        self.weights[a] += change
        self.gradient += change * self.pulls[a]

    def _propose(self, a: int, row: int, siblings: list[int]) -> list[tuple[int, int, int]]:
        bits = self._draw()
        step, pick, kind = 1 if bits & 1 else -1, bits >> 16, bits >> 1 & (7 if siblings else 3)
        if kind < 4 and self.left[a][row] == self.right[a][row]:
            self.left[a][row] = self.right[a][row] = pick * (self.width + 1) >> 16
        left, right = self.left[a][row], self.right[a][row]
        if kind == 3:
            return [(a, left + step, right + step if bits & 16 else right - step)]
        if kind < 3:
            on_left = kind == 0 or (kind == 2 and bits & 16)
            return [(a, left + step, right) if on_left else (a, left, right + step)]
        b = siblings[pick * len(siblings) >> 16]
        other_left, other_right = self.left[b][row], self.right[b][row]
        return [
            [(a, other_left, right), (b, left, other_right)],
            [(a, left, other_right), (b, other_left, right)],
            [(a, other_left, other_right), (b, left, right)],
            [(a, left, right + step), (b, other_left + step, other_right)],
        ][kind - 4]

    def _attempt(self, row: int, moves: list[tuple[int, int, int]]) -> None:
        toggles = []
        for a, left, right in moves:
            if not 0 <= left <= right <= self.width:
                return
            for old, new, opening in (
                (self.left[a][row], left, -1),
                (self.right[a][row], right, 1),
            ):
                sign = opening if new > old else -opening
                swept = self.cells[self.beam[a]][row][min(old, new) : max(old, new)]
                toggles += [(a, j, sign, sign * self.weights[a]) for j in swept]
        if not toggles or any(j < 0 for _, j, _, _ in toggles):
            return
        rise = 0.0
        for _, j, _, amount in toggles:
            bend = sum(other * self.gram.item(j, k) for _, k, _, other in toggles)
            rise += amount * (self.gradient.item(j) + bend / 2)
        if self._accepts(rise):
            for a, j, sign, amount in toggles:
                self.gradient += amount * self.gram[j]
                self.pulls[a] += sign * self.gram[j]
            for a, left, right in moves:
                self.left[a][row], self.right[a][row] = left, right


def anneal_leaves_reference(*arguments: Any) -> tuple[Tensor, ...]:
    *tensors, temperature, sweeps, reweigh, seed = arguments
    annealer = _Annealer(tensors, temperature, seed)
    annealer.run(sweeps, reweigh)
    moved = annealer.left, annealer.right, annealer.weights
    return tuple(
        torch.tensor(new, dtype=old.dtype, device=old.device).reshape(old.shape)
        for new, old in zip(moved, tensors[4:], strict=True)
    )
