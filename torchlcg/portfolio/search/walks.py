"""Tabu search over the sets of assets held: several walks, whose moves are judged in one batch."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice

import numpy as np

from ...utils.arrays import Array
from .best import BestPortfolio
from .fits import LOOSE, Fit
from .moves import NOBODY, MoveModel, Moves
from .pruning import prune, round_off

_WALKS, _TRIALS = 8, 6  # the trials are a walk's, at each step
_STAYS_OUT, _STAYS_IN = 6, 3  # the most steps before a move may be undone
_STALLED = 8  # steps without progress after which a walk starts afresh
_RESTART_EVERY = 3  # steps, so that several walks share the cost of pruning


@dataclass
class _Walk:
    fit: Fit
    best: Fit
    idle: float = 0  # steps since `best` improved
    resting: dict[int, int] = field(default_factory=dict)  # the step until which an asset stays put


class Walks:
    def __init__(
        self, best_portfolio: BestPortfolio, relaxed: Fit, rng: np.random.Generator
    ) -> None:
        self.best_portfolio, self.fitter, self.rng = best_portfolio, best_portfolio.fitter, rng
        self.limits, self._model = self.fitter.limits, MoveModel(self.fitter)
        held = min(self.limits.most, int(np.count_nonzero(relaxed.weights)))
        batch = self.fitter.batch_size(held, _WALKS * _TRIALS)
        self._trials = min(batch, _TRIALS)
        self._count = batch // self._trials
        self._seen: set[bytes] = set()
        self._steps = 0
        self.idle: float = 0  # steps since the best fit of all improved
        known = [best_portfolio.fit] if best_portfolio.feasible else []  # a warm start, perhaps
        first = self._place([relaxed, *known])  # a quick answer, in case time is short
        (self._wide,) = prune(self.fitter, [relaxed], 2 * self.limits.most, rng, np.zeros(1))
        self._walks = self._begin([self._wide] * self._count, np.linspace(0, 0.6, self._count))
        self._walks = sorted(self._walks + first, key=lambda walk: walk.fit.merit)[: self._count]
        self._best = min(self._bests, key=_merit, default=relaxed)

    @property
    def _bests(self) -> list[Fit]:
        return [walk.best for walk in self._walks]

    def step(self) -> None:
        """Move each walk to the best of its most promising neighbours, even if that is worse."""
        if not self._walks:
            self.idle = math.inf
            return
        self._steps += 1
        self.idle += 1
        winners = self._race()
        for at, walk in enumerate(self._walks):
            if at in winners:
                self._advance(walk, winners[at])
            else:
                walk.idle = math.inf
        if not winners:  # nothing new is near, so the sets are few
            self.idle += _STALLED
        if self._steps % _RESTART_EVERY == 0 and not self.fitter.monitor.stop:
            self._restart_stalled()
        if (best := min(self._bests, key=_merit, default=self._best)).merit < self._best.merit:
            self._best, self.idle = best, 0

    def _race(self) -> dict[int, Fit]:
        """Each walk's best trial. One is dropped once its bound passes a rival's objective."""
        predictions = self._model.predict([walk.fit for walk in self._walks], self.rng)
        trials = [
            (at, held, start)
            for at, (walk, moves) in enumerate(zip(self._walks, predictions, strict=True))
            for held, start in islice(self._neighbours(walk, moves), self._trials)
        ]
        if not trials:
            return {}
        owners, sets, starts = zip(*trials, strict=True)
        rivals = np.equal.outer(owners, owners)
        fits = self.fitter.on(
            np.stack(sets), starts, LOOSE, lambda own: np.where(rivals, own, np.inf).min(1)
        )
        self.best_portfolio.offer(fits)
        winners: dict[int, Fit] = {}
        for at, fit in zip(owners, fits, strict=True):
            winners[at] = min(winners.get(at, fit), fit, key=_merit)
        return winners

    def _neighbours(self, walk: _Walk, moves: Moves) -> Iterator[tuple[Array, Fit]]:
        """Sets of assets not tried before, the most promising first, each with its start."""
        padded = np.append(walk.fit.weights, 0)  # the last entry is NOBODY's
        resting = np.zeros(len(padded), dtype=bool)
        resting[[asset for asset, until in walk.resting.items() if until > self._steps]] = True
        tabu = resting[moves.leaving, None] | resting[moves.entering]
        allowed = np.flatnonzero(np.isfinite(moves.change))
        order = allowed[np.lexsort((moves.change.take(allowed), tabu.take(allowed)))]
        for move in order[: 40 * self._trials].tolist():
            i, j = divmod(move, len(moves.entering))
            held = padded > 0
            held[moves.leaving[i]], held[moves.entering[j]] = False, True
            if self._is_new(held[:NOBODY]):
                weights = padded.copy()
                weights[moves.entering[j]] = moves.weight[i, j]
                yield held[:NOBODY], walk.fit._replace(weights=weights[:NOBODY])

    def _is_new(self, held: Array) -> bool:
        known = len(self._seen)
        self._seen.add(np.packbits(held).tobytes())
        return len(self._seen) > known

    def _advance(self, walk: _Walk, fit: Fit) -> None:
        before, after = walk.fit.weights > 0, fit.weights > 0
        for asset in np.flatnonzero(before != after).tolist():
            rest = _STAYS_OUT if before[asset] else min(_STAYS_IN, int(after.sum()) // 3)
            walk.resting[asset] = self._steps + 1 + int(self.rng.integers(rest // 2, rest + 1))
        walk.fit, walk.idle = fit, walk.idle + 1
        if fit.merit < walk.best.merit:
            walk.best, walk.idle = fit, 0

    def _restart_stalled(self) -> None:
        """Prune anew, from the relaxation or from a blend of the best portfolio and another."""
        going = [walk for walk in self._walks if walk.idle <= _STALLED]
        starts = []
        for _ in range(self._count - len(going)):
            other = self._walks[self.rng.integers(len(self._walks))].best
            blend = other._replace(weights=(other.weights + self._best.weights) / 2)
            starts.append(self._wide if self.rng.random() < 0.3 or other is self._best else blend)
        if starts:
            self._walks = going + self._begin(starts, np.full(len(starts), 0.5))

    def _begin(self, starts: list[Fit], noise: Array) -> list[_Walk]:
        return self._place(prune(self.fitter, starts, self.limits.most, self.rng, noise))

    def _place(self, starts: list[Fit]) -> list[_Walk]:
        """Walks that begin at these fits, rounded off to the limits."""
        pairs = [(held, fit) for fit in starts if (held := round_off(self.limits, fit)) is not None]
        if not pairs:
            return []
        sets, rounded = zip(*pairs, strict=True)
        fits = self.fitter.on(np.stack(sets), rounded, LOOSE)
        self.best_portfolio.offer(fits)
        for held in sets:
            self._is_new(held)
        return [_Walk(fit, fit) for fit in fits]


def _merit(fit: Fit) -> tuple[float, float]:
    return fit.merit
