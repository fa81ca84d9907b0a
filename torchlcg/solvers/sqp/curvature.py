"""BFGS models of the Lagrangian's curvature, dense or of limited memory."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...utils.arrays import Array

_CARRIED, _CARRIED_ENTRIES = 8, 2**20  # the most pairs in a subspace, and entries in their steps
_MOST_LOST = 0.5  # of a pair's `step @ turn`; one that lost more on the way is dropped
_FLATTEST = 1e-3  # of the least base; a flatter pair would make the model all but singular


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
    def update(self, step: Array, turn: Array) -> None:
        """Learn that the gradient changed by `turn` over `step`."""


class _Damped(Curvature):
    @abstractmethod
    def _absorb(self, step: Array, turn: Array) -> None: ...

    def update(self, step: Array, turn: Array) -> None:
        pushed = self.times(step)
        expected, seen = step @ pushed, float(step @ turn)
        if not 1e-250 < expected < 1e250:
            return
        least = _least_share(self.learnt, seen)
        if seen < least * expected:  # Powell's damping keeps B definite
            share = (1 - least) * expected / (expected - seen)
            turn = share * turn + (1 - share) * pushed
        length = math.sqrt(step @ turn)
        self._absorb(step / length, turn / length)
        self.learnt += 1


class DenseCurvature(_Damped):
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


class Compact(NamedTuple):
    """`B = base * I - pairs.T @ inv(middle) @ pairs`."""

    base: float
    pairs: Array
    middle: Array
    gram: Array  # of the pairs


class LimitedCurvature(_Damped):
    """The last few pairs, in the `Compact` form, whose memory is linear in the size."""

    full = False

    def __init__(self, size: int, memory: int) -> None:
        self.memory = memory
        self._stored = np.empty((2 * memory, size))  # steps and turns alternate

    def reset(self, sizes: Array, change: float) -> None:
        self.base, self.learnt = change / float(sizes @ sizes / len(sizes)), 0
        self.gram = np.zeros((2 * self.memory, 2 * self.memory))
        self.pairs, self.middle = self._stored[:0], np.zeros((0, 0))

    def compact(self) -> Compact:
        count = len(self.pairs)
        return Compact(self.base, self.pairs, self.middle, self.gram[:count, :count])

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
        self.middle = _middle(gram, self.base, age)


class CarriedCurvature(Curvature):
    """The last pairs, kept in a small subspace that moves, and so in little memory.

    A pair waits whole until `carry` brings it into the next subspace. Outside that, B is `base`.
    """

    full = False

    def reset(self, sizes: Array, change: float) -> None:
        self.base, self.learnt = change / float(sizes @ sizes / len(sizes)), 0
        self._pairs = np.empty((0, 0))  # steps and turns alternate, the newest first
        self._waiting: tuple[Array, Array] | None = None
        self._factor = 1.0  # of what has been learnt, since the last pair

    def times(self, vectors: Array) -> Array:
        return self.base * vectors

    def scale(self, factor: float) -> None:
        self.base *= factor
        self._factor *= factor

    def update(self, step: Array, turn: Array) -> None:
        square, seen = step @ step, float(step @ turn)
        if not 1e-250 < self.base * square < 1e250:
            return
        least = _least_share(self.learnt, seen) * self.base
        self.base, self.learnt, self._factor = max(least, seen / square), self.learnt + 1, 1.0
        if seen < _FLATTEST * least * square:
            self._pairs, self._waiting = self._pairs[:0], None
        else:
            self._waiting = step, turn

    def carry(
        self, compress: Callable[[Array], Array], transport: Callable[[Array], Array], size: int
    ) -> Compact:
        """B in a new subspace, given the maps into it from the whole space and from the last."""
        pairs = transport(self._pairs) if len(self._pairs) else np.empty((0, size))
        if self._waiting is not None:
            (step, turn), self._waiting = self._waiting, None
            fresh = np.stack([compress(step), compress(turn)])
            # The turn outside the subspace says nothing of the face.
            steepness = math.sqrt(fresh[1] @ fresh[1] / (step @ step))
            self.base = max(self.base, self._factor * steepness)
            pairs = np.concatenate([fresh / math.sqrt(step @ turn), pairs])
        whole = np.abs(np.einsum("ij,ij->i", pairs[::2], pairs[1::2]) - 1) < _MOST_LOST
        most = min(_CARRIED, max(1, _CARRIED_ENTRIES // size))
        self._pairs = pairs = pairs[np.repeat(whole, 2)][: 2 * most]
        gram = pairs @ pairs.T
        middle = _middle(gram, self.base / self._factor, np.arange(len(pairs) // 2))
        return Compact(self.base, pairs, middle / self._factor, gram)


def _least_share(learnt: int, seen: float) -> float:
    """How far one pair may lower the curvature. The first replaces what was only a guess."""
    return 0.2 if learnt or seen <= 0 else 1e-3


def _middle(gram: Array, base: float, age: Array) -> Array:
    """Of the compact form, from the pairs' products. The newest pair has the least age."""
    later = gram[::2, 1::2] * (age[:, None] < age) / base
    middle = np.empty_like(gram)
    middle[::2, ::2] = (gram[::2, ::2] + 1e-12 * np.diag(gram.diagonal()[::2])) / base
    middle[::2, 1::2], middle[1::2, ::2] = later, later.T
    middle[1::2, 1::2] = -np.diag(gram[::2, 1::2].diagonal())
    return middle
