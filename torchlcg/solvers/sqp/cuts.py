"""Past tangents, kept as cuts for the rows that have kinks."""

import numpy as np

from ...problem.evaluator import Tangent
from ...utils.arrays import Array


class Cuts:
    """Cut `j` is `levels[j] + slopes[j] @ (x - centre)`, a tangent of row `rows[j]`."""

    def __init__(self, centre: Array, most: int) -> None:
        self.centre, self.most = centre, most
        self.rows: Array = np.empty(0, dtype=np.int64)
        self.slopes: Array = np.empty((0, len(centre)))
        # Beside its level: its rounding, its distance from the centre, its last dual, and the
        # rounds since it had one.
        self._figures: Array = np.empty((5, 0))

    levels = property(lambda self: self._figures[0])
    noise = property(lambda self: self._figures[1])
    distances = property(lambda self: self._figures[2])
    duals = property(lambda self: self._figures[3])

    def move(self, centre: Array, distance: float) -> None:
        if len(self.rows):
            self._figures[0] += self.slopes @ (centre - self.centre)
            self._figures[2] += distance
        self.centre = centre

    def weigh(self, duals: Array) -> None:
        self._figures[3] = duals
        self._figures[4] = np.where(duals > 0, 0, self._figures[4] + 1)

    def add(
        self, tangent: Tangent, rows: Array, noise: Array, distance: float, duals: Array
    ) -> None:
        slopes = tangent.slopes[rows]
        figures = np.zeros((5, len(rows)))
        figures[0] = tangent.values[rows] + slopes @ (self.centre - tangent.at)
        figures[1], figures[2], figures[3] = noise[rows], distance, duals
        self._make_room(len(rows))
        self.rows = np.concatenate([self.rows, rows])
        self.slopes = np.concatenate([self.slopes, slopes])
        self._figures = np.concatenate([self._figures, figures], 1)

    def _make_room(self, count: int) -> None:
        """Drop the idlest cuts. Those that still bind are averaged, which keeps what they prove."""
        if (surplus := len(self.rows) + count - self.most) <= 0:
            return
        order = np.lexsort((-self._figures[4], self.duals))
        dropped, kept = np.split(order, [min(len(order), surplus + self.most // 8)])
        dropped = dropped[self.duals[dropped] > 0]
        for row in np.unique(self.rows[dropped]):
            own = dropped[self.rows[dropped] == row]
            total = self.duals[own].sum()
            shares = self.duals[own] / total
            self.slopes[own[0]] = shares @ self.slopes[own]
            self._figures[:, own[0]] = self._figures[:, own] @ shares
            self._figures[3, own[0]] = total
            kept = np.append(kept, own[0])
        self.rows, self.slopes = self.rows[kept], self.slopes[kept]
        self._figures = self._figures[:, kept]
