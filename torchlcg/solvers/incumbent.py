"""The best point and the best bound that a solve has seen."""

from enum import IntEnum

import numpy as np
import torch
from torch import Tensor

from ..problem.constraint_rows import ConstraintRows
from ..status import Status
from ..utils.arrays import Array


class Grade(IntEnum):
    SOLVED = 0  # within tolerance of the bound, and every inequality truly holds
    NEARLY_SOLVED = 1  # the same, but an inequality holds only within tolerance
    FEASIBLE = 2  # within tolerance
    VIOLATING = 3


class Incumbent:
    """One entry for each item of a batch. Rows are those of `constraint_rows`."""

    point: Tensor  # (batch, size), float64, from the first offer on

    def __init__(self, constraint_rows: ConstraintRows, tol: float, batch: int = 1) -> None:
        self.constraint_rows, self.tol = constraint_rows, tol
        shape = batch, len(constraint_rows.source)
        self.values: Array = np.full(shape, np.inf)  # at the point
        self.tolerances: Array = np.ones(shape)
        self.bound: Array = np.full(batch, -np.inf)
        self.multipliers: Array = np.zeros(shape)  # those that proved the bound; row 0 has 1
        self.multipliers[:, 0] = 1
        self.conflict: Array = np.zeros(shape)  # positive on rows proven not to hold together
        self.status: list[Status] = [Status.STOPPED] * batch
        self.residual = np.nan  # near-KKT, of a nonconvex problem's point
        self.state: dict[str, Tensor] = {}  # what else helps a warm start
        self.excess: Array = np.full(batch, np.inf)  # the worst violation, in tolerances
        self._loose: Array = np.ones(batch, dtype=bool)  # an inequality is broken, however little
        self._allowed = constraint_rows.equality[1:].astype(np.float64)
        self._empty = True

    def sharing_proofs(self, tol: float) -> "Incumbent":
        """For a minorant of this problem: its points are its own, its proofs ours too."""
        inner = Incumbent(self.constraint_rows, tol, len(self.bound))
        inner.bound, inner.multipliers, inner.conflict = self.bound, self.multipliers, self.conflict
        return inner

    def prove(self, duals: Array, lower: Array, level: Array) -> None:
        """Record what follows from an oracle's proof: a bound, or that no point is feasible."""
        slope = duals[:, 0]
        if not (sloped := slope > 0).all():
            np.copyto(self.conflict, duals, where=(~sloped & (lower > 0))[:, None])
            slope = np.where(sloped, slope, np.nan)
        bound = level + lower / slope
        better = bound > self.bound
        np.copyto(self.bound, bound, where=better)
        np.copyto(self.multipliers, duals / slope[:, None], where=better[:, None])

    def offer(
        self, point: Tensor, values: Array, changes: Array, among: Array | bool = True
    ) -> None:
        """Keep the point for those items, `among` the given ones, where it is the best so far."""
        tolerances = self.tol * np.maximum(np.abs(values + self.constraint_rows.offsets), changes)
        ratios = values[:, 1:] / tolerances[:, 1:]
        excess, loose = ratios.max(1, initial=0), (ratios > self._allowed).any(1)
        if self._empty:
            self._empty, better = False, np.ones(len(values), dtype=bool)
        else:
            grade, own = self._grade(values, tolerances, excess, loose), self.grades()
            ahead = np.where(grade & 1, excess <= self.excess, values[:, 0] <= self.values[:, 0])
            better = ((grade < own) | ((grade == own) & ahead)) & among
        if better.all():
            self.point, self.values, self.tolerances = point, values, tolerances
            self.excess, self._loose = excess, loose
        elif better.any():
            chosen = better[:, None]
            self.point = torch.where(torch.from_numpy(chosen).to(point.device), point, self.point)
            self.values = np.where(chosen, values, self.values)
            self.tolerances = np.where(chosen, tolerances, self.tolerances)
            self.excess = np.where(better, excess, self.excess)
            self._loose = np.where(better, loose, self._loose)

    def replace(self, point: Tensor, values: Array, changes: Array) -> None:
        """Keep the point, whatever came before."""
        self._empty = True
        self.offer(point, values, changes)

    def confirm(self, point: Tensor, values: Array, changes: Array) -> None:
        """Judge the answer by its own values, as the user will get it: rounded to their dtype."""
        self.replace(point, values, changes)
        for item in (self.grades() > Grade.NEARLY_SOLVED).nonzero()[0].tolist():
            if self.status[item] == Status.OPTIMAL:
                self.status[item] = Status.NUMERICAL_ERROR

    def grades(self) -> Array:
        return self._grade(self.values, self.tolerances, self.excess, self._loose)

    def _grade(self, values: Array, tolerances: Array, excess: Array, loose: Array) -> Array:
        closed = values[:, 0] - self.bound <= tolerances[:, 0]
        within = np.where(closed, loose, Grade.FEASIBLE.value)  # `loose` picks of the first two
        return np.where(excess <= 1, within, Grade.VIOLATING.value)

    def figures(self) -> tuple[float, float, float]:
        """The first item's objective, bound and violation."""
        objective, *rows = self.values[0].tolist()
        # A point that is feasible only within tolerance may lie below the bound.
        bound = min(self.bound.item(0), objective) if self.excess[0] <= 1 else self.bound.item(0)
        return objective, bound, max(0.0, *rows, 0.0)
