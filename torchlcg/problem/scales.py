"""How much each function changes near a point, which tolerances and the method are measured in.

A change is a slope times a length. No figure reads a function's value, so constants do not count.
A length is how far an entry can move both ways, so an entry at rest on its bound has none, and
in a box it is at most 1, so neither the origin nor a far side counts.
"""

from typing import Any, NamedTuple

import numpy as np

from ..domains.boxes import box_sides
from ..domains.flat import FlatDomain
from ..utils.arrays import Array, some

EPSILON = 2.0**-52
_FLOOR = 0.1  # the share of a length that every function is given, so that no scale is zero
_NEAR_ZERO = 1e-3  # an entry at zero may be in small units, so it counts as no longer than this
# A floor takes the mean slope, but a few dead entries can make that huge: so no more than this
# many times the least slope, in a tolerance and in the method.
_SPREAD, _METHOD_SPREAD = 10.0, 100.0


class Scales(NamedTuple):
    """Figures for each row, or (batch, rows). All but `rounding` are positive."""

    typical: Array  # the method's unit: what a row is divided by to be compared with the others
    fine: Array  # the tolerance is `tol` times this
    coarse: Array  # the change over a move of the point's own size: enough, once progress has ended
    rounding: Array  # in the row's value; no tolerance below it can be met

    @classmethod
    def fixed(cls, sizes: Array) -> "Scales":
        """For a caller that knows its rows' units."""
        return cls(sizes, sizes, sizes, np.zeros_like(sizes))

    def batched(self) -> "Scales":
        return Scales(*(part[None] for part in self))


class Lengths(NamedTuple):
    """The moves that the set allows at a (batch, size) point."""

    entries: Array  # (2, batch, size): fine, then coarse
    units: Array  # (2, batch, 1): the length behind a floor


class Moves:
    """Finds the `Lengths` in one domain."""

    def __init__(self, domain: FlatDomain) -> None:
        self.domain, form = domain, domain.coordinates
        self.lower, self.upper = box_sides(domain.original, domain.size)
        self.boxed: Array = ~np.isnan(self.lower)
        self._any_boxed, self._all_boxed = some(self.boxed), not some(~self.boxed)
        self._widths = np.minimum(self.upper - self.lower, 1.0)
        self.summed: Array | None = None  # the entries of a simplex
        self._caps: Array | None = None
        self._total = 0.0
        if form is not None and form.column.shape[0] == domain.size and form.member.any():
            *_, upper, self.summed = form.on_host()
            self._total = form.total
            if some(capped := self.summed & (upper < form.total)):
                self._caps = np.where(capped, upper, np.inf)
        self._width = (np.nanmax(self._widths) if self._any_boxed else 0.0) or 1.0

    def __call__(self, x: Array) -> Lengths:
        sizes, width = np.abs(x), self._width
        if self._any_boxed:
            room = np.maximum(np.minimum(x - self.lower, self.upper - x), 0)
            fine = np.minimum(sizes + _NEAR_ZERO * self._widths, 1.0)
            entries = np.minimum(np.stack([fine, sizes + _FLOOR * self._widths]), room)
        if not self._all_boxed:
            extent = self.domain.extent
            free, width = np.minimum(sizes, extent), min(width, extent, self._total or 1.0)
            if self._caps is not None:
                free[x >= self._caps] = 0
            entries = np.where(self.boxed, entries, free) if self._any_boxed else free[None]
        least = np.array([[[self._total or _NEAR_ZERO * width]], [[self._total or width]]])
        return Lengths(entries, _FLOOR * np.maximum(entries.max(2, keepdims=True), least))

    def along_the_set(self, slope: Array, x: Array) -> Array:
        """A (batch, size) gradient without the part that a simplex's fixed sum makes a constant."""
        if self.summed is None:
            return slope
        held = x if self._caps is None else np.where(x < self._caps, x, -1)
        largest = np.where(self.summed, held, -np.inf).argmax(1)
        slope = np.broadcast_to(slope, x.shape)
        return slope - slope[np.arange(len(x)), largest, None] * self.summed


class Slopes:
    """The absolute slopes of some rows: a (batch or 1, rows, size) array, or a scipy CSR one."""

    def __init__(self, sizes: Any) -> None:
        self.sizes, self.squares = sizes, sizes * sizes
        if isinstance(sizes, np.ndarray):
            used = sizes > 0
            sums, counts = sizes.sum(2), used.sum(2)
            least = np.where(used, sizes, np.inf).min(2, initial=np.inf)
        else:
            sizes.eliminate_zeros()
            sums, counts = sizes.sum(1)[None], np.diff(sizes.indptr)
            least = np.minimum.reduceat(np.append(sizes.data, np.inf), sizes.indptr[:-1])
        mean = sums / np.maximum(counts, 1)
        self._floors = np.minimum(mean, _SPREAD * least), np.minimum(mean, _METHOD_SPREAD * least)

    def _times(self, matrix: Any, vectors: Array) -> Array:
        if isinstance(matrix, np.ndarray):
            return (vectors.swapaxes(0, 1) @ matrix.swapaxes(1, 2)).swapaxes(0, 1)
        flat = matrix @ vectors.reshape(-1, vectors.shape[2]).T
        return flat.T.reshape(*vectors.shape[:2], -1)

    def changes(self, lengths: Lengths) -> tuple[Array, Array, Array]:
        """The typical, fine and coarse (batch, rows) changes. Zero for a constant row."""
        moved = np.sqrt(self._times(self.squares, lengths.entries**2))
        floored = moved + self._floors[0] * lengths.units
        return moved[-1] + self._floors[1] * lengths.units[1], floored[0], floored[1]

    def times(self, errors: Array) -> Array:
        """The (batch, rows) most that (batch, size) errors in the entries can add up to."""
        return self._times(self.sizes, errors[None])[0]
