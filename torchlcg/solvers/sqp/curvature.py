"""BFGS models of the Lagrangian's curvature, dense or of limited memory."""

import math
from abc import ABC, abstractmethod

import numpy as np

from ...utils.arrays import Array


class Curvature(ABC):
    """A positive definite matrix B, which starts as `base` times a diagonal metric."""

    full: bool  # whether it remembers every pair
    base: float
    learnt: int  # pairs since the last reset

    @abstractmethod
    def reset(self, sizes: Array, change: float) -> None:
        """Forget everything. A step of `sizes` then changes the model by about `change`."""

    @abstractmethod
    def times(self, vectors: Array) -> Array:
        """B applied to a vector, or to each row of a matrix."""

    @abstractmethod
    def scale(self, factor: float) -> None:
        """Multiply B."""

    @abstractmethod
    def _absorb(self, step: Array, turn: Array) -> None: ...

    def update(self, step: Array, turn: Array) -> None:
        """Learn that the gradient changed by `turn` over `step`."""
        pushed = self.times(step)
        expected, seen = step @ pushed, step @ turn
        if not 1e-250 < expected < 1e250:
            return
        least = 0.2 if self.learnt or seen <= 0 else 1e-3
        if seen < least * expected:  # Powell's damping keeps B definite
            share = (1 - least) * expected / (expected - seen)
            turn = share * turn + (1 - share) * pushed
        length = math.sqrt(step @ turn)
        self._absorb(step / length, turn / length)
        self.learnt += 1


class DenseCurvature(Curvature):
    """Full memory. The inverse is `_unseen / base + _seen`, so `base` can follow every step."""

    full = True
    matrix: Array

    def reset(self, sizes: Array, change: float) -> None:
        self._metric, self.base, self.learnt = sizes**2, change, 0
        self._unseen, self._seen = np.diag(self._metric), np.zeros((len(sizes), len(sizes)))
        self.matrix = np.diag(change / self._metric)

    def times(self, vectors: Array) -> Array:
        return vectors @ self.matrix

    def scale(self, factor: float) -> None:
        self.base *= factor
        self.matrix, self._seen = self.matrix * factor, self._seen / factor

    def _absorb(self, step: Array, turn: Array) -> None:
        self.base = 1 / (step @ (step / self._metric))
        for part, gain in ((self._unseen, 0.0), (self._seen, 1.0)):
            bent = part @ turn
            half = np.outer(step, (turn @ bent + gain) / 2 * step - bent)
            part += half + half.T
        inverse = self._unseen / self.base + self._seen
        units = np.sqrt(np.abs(inverse.diagonal())) + 1e-150
        units = np.outer(units, units)
        try:
            root = np.linalg.inv(np.linalg.cholesky(inverse / units + 1e-14 * np.eye(len(step))))
            self.matrix = root.T @ root / units
        except np.linalg.LinAlgError:
            self.reset(np.sqrt(self._metric), self.base)


class LimitedCurvature(Curvature):
    """`B = base * I - pairs.T @ inv(middle) @ pairs`, in memory linear in the size."""

    full = False

    def __init__(self, size: int, memory: int) -> None:
        self.memory = memory
        self._stored = np.empty((2 * memory, size))  # steps and turns alternate

    def reset(self, sizes: Array, change: float) -> None:
        self.base, self.learnt = change / float(sizes @ sizes / len(sizes)), 0
        self.gram = np.zeros((2 * self.memory, 2 * self.memory))
        self.pairs, self.middle = self._stored[:0], np.zeros((0, 0))

    def times(self, vectors: Array) -> Array:
        weights = np.linalg.solve(self.middle, self.pairs @ vectors.T).T
        return self.base * vectors - weights @ self.pairs

    def scale(self, factor: float) -> None:
        self.base, self.middle = self.base * factor, self.middle / factor

    def _absorb(self, step: Array, turn: Array) -> None:
        slot, count = 2 * (self.learnt % self.memory), min(self.learnt + 1, self.memory)
        self._stored[slot], self._stored[slot + 1] = step, turn
        self.pairs = self._stored[: 2 * count]
        gram = self.gram[: 2 * count, : 2 * count]
        gram[slot : slot + 2] = self._stored[slot : slot + 2] @ self.pairs.T
        gram[:, slot : slot + 2] = gram[slot : slot + 2].T.copy()
        moved = turn[step != 0]  # entries held at a bound say nothing of the face
        self.base = math.sqrt((moved @ moved) / gram[slot, slot])
        age = (self.learnt - np.arange(count)) % self.memory
        later = gram[::2, 1::2] * (age[:, None] < age) / self.base
        self.middle = np.empty_like(gram)
        self.middle[::2, ::2] = (gram[::2, ::2] + 1e-12 * np.diag(gram.diagonal()[::2])) / self.base
        self.middle[::2, 1::2], self.middle[1::2, ::2] = later, later.T
        self.middle[1::2, 1::2] = -np.eye(count)
