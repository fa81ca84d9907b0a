"""The fully corrective oracle: re-optimise the atoms in hand, then price the whole domain."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ...ops.master import solve_master, table_values
from ...ops.master_types import ActiveSet, Duals, Master, MinMax, Table
from ...utils.arrays import Array
from ...utils.ranks import ALONE, Ranks
from ..oracle import OracleOutput

COLD_SMOOTHING, WARM_SMOOTHING = 0.5, 0.03  # the first band's width, in scales
_ROUND_WORK = 2e9  # multiply-adds; limits are checked between rounds, so none may be long
_REFRESH = 16  # rounds between recomputing the image, which drifts by rounding


class Atoms(Protocol):
    """Some points of a domain, with their images. Tensors are batched, as in `ActiveSet`."""

    @property
    def active_set(self) -> ActiveSet: ...

    @property
    def weights(self) -> Tensor:
        """(batch, coordinates) and float64; the oracle updates them in place."""

    def point(self) -> Tensor:
        """The weighted sum of the atoms, as a new tensor."""

    def image(self, point: Tensor) -> Tensor:
        """The (batch, rows) float64 image of a point."""

    def price(self, gradient: Tensor, running: Tensor) -> Tensor:
        """Minimise `gradient @ image` over the domain, and choose the atoms to take up.

        Returns (batch, k) figures, of which the first is at most that minimum.
        """

    def take_up(self, figures: Array) -> None:
        """Bring the chosen atoms into `active_set`, leaving the point where it is."""


class Corrective:
    """Row `i` is the sum of its terms in `table`, plus `constants[:, i]`.

    Between rounds, a caller may change `constants` or the table's numbers. It may change the
    atoms or their weights before `start`, which keeps the smoothing's state.
    """

    patience = 60.0

    def __init__(
        self,
        table: Table,
        constants: Array,
        atoms: Atoms,
        changes: Callable[[Tensor], Tensor],
        ranks: Ranks = ALONE,
        steps: int = 30,
    ) -> None:
        self.table, self.constants, self.atoms, self.changes = table, constants, atoms, changes
        self.ranks, self.steps = ranks, steps
        self._batch, self._device = len(atoms.weights), atoms.weights.device
        centres = table.parameters[:, 2].expand(self._batch, -1).clone()
        self.duals = Duals(
            centres,
            centres.new_zeros(self._batch, len(table.terms)),
            centres.new_zeros(self._batch, constants.shape[1]),
            torch.zeros_like(centres),
            self._to_device(np.tile([COLD_SMOOTHING, 1e-4], (self._batch, 1))),
        )

    def shares(self) -> Tensor:
        """The share of its weight that each row has in its CVaR, for a later `resume`."""
        return (self.duals.slopes / self.table.parameters[:, 0]).nan_to_num(0.0).clamp(0, 1)

    def resume(self, shares: Tensor, smoothing: float = WARM_SMOOTHING) -> None:
        self.duals.centres.copy_(shares)
        self.duals.tuning[:, 0] = smoothing

    def start(self, multipliers: Array) -> OracleOutput:
        point = self.atoms.point()
        self.image, self._rounds = self.atoms.image(point), 0
        self.duals.multipliers.copy_(self._to_device(multipliers))
        target = np.zeros(self._batch)
        min_max = MinMax(
            self._to_device(self.constants), self.changes(point), self._to_device(target)
        )
        return self._round(min_max, 0)

    def step(self, level: Array, scales: Array, target: Array) -> OracleOutput:
        self.atoms.take_up(self._priced)
        self._rounds += 1
        if self._rounds % _REFRESH == 0:
            self.image = self.atoms.image(self.atoms.point())
        shifts = self.constants + np.zeros_like(scales)
        shifts[:, 0] -= level
        min_max = MinMax(self._to_device(shifts), self._to_device(scales), self._to_device(target))
        batch, (slots, rows) = len(scales), self.atoms.active_set.images.shape[1:]
        work = self.ranks.total(batch * slots * (rows * (1 + slots / 64) + slots**2 / 8))
        return self._round(min_max, min(self.steps, max(4, int(_ROUND_WORK / (1 + work)))))

    def evaluate(self, point: Tensor) -> tuple[Array, Array]:
        """The rows and their typical changes at any point, from a fresh image."""
        image, changes = self.atoms.image(point), self.changes(point)
        return rows_at(self.table, self.constants, image, changes, self.ranks)

    def _round(self, min_max: MinMax, steps: int) -> OracleOutput:
        problem = Master(self.atoms.active_set, self.table, min_max)
        state = self.atoms.weights, self.image, self.duals
        values, gradient, duals, report = solve_master(problem, *state, steps, self.ranks)
        priced = self.atoms.price(gradient, min_max.target >= 0)
        point = self.atoms.point()
        figures = _to_host([values, self.changes(point), duals, report, priced], self.ranks)
        m = values.shape[1]
        intercept, rounding, _, _, least = figures[:, 3 * m : 3 * m + 5].T
        self._priced = figures[:, 3 * m + 4 :]
        rows, changes, weights = figures[:, :m], figures[:, m : 2 * m], figures[:, 2 * m : 3 * m]
        return OracleOutput(
            point, rows + self.constants, changes, weights, intercept + least - rounding
        )

    def _to_device(self, array: Array) -> Tensor:
        return torch.from_numpy(np.ascontiguousarray(array)).to(self._device)


def rows_at(
    table: Table, constants: Array, image: Tensor, changes: Tensor, ranks: Ranks
) -> tuple[Array, Array]:
    """The rows' values at an image, and `changes`, on the host."""
    figures = _to_host([table_values(table, image, changes, ranks), changes], ranks)
    return figures[:, : changes.shape[1]] + constants, figures[:, changes.shape[1] :]


def _to_host(parts: list[Tensor], ranks: Ranks) -> Array:
    """The one read from the device in a round."""
    return ranks.first(torch.cat(parts, 1)).cpu().numpy()
