"""Weights written as sums of segments, in which short totals and trades are linear."""

from collections.abc import Sequence

import numpy as np

from ..utils.arrays import Array


class Segments:
    """Cuts each asset's range at its kinks, such as 0 and its current weight.

    The solver's variable has an entry for each segment: how far the weight runs along it, away
    from 0. The first entries are one for each asset, so without kinks they are the weights.
    A solver may fill an asset's segments out of order. That only overstates a convex function
    such as `abs(weight - kink)`, so joining them loses nothing.
    """

    def __init__(self, lower: Array, upper: Array, kinks: Sequence[Array]) -> None:
        self._lower, self._upper, self._count = lower, upper, len(lower)
        inside = [np.where((lower < kink) & (kink < upper), kink, np.inf) for kink in kinks]
        far = np.full(self._count, np.inf)
        edges = np.sort([-far, *inside, far], axis=0)
        used = edges[:-1] < edges[1:]
        self.asset: Array = np.nonzero(used)[1]
        self._start, self._end = edges[:-1][used], edges[1:][used]
        self._origin = np.clip(0, self._start, self._end)
        self.is_split = len(self.asset) > self._count

    def split(self, weights: Array) -> Array:
        """From (..., assets) to (..., segments). Bounds on weights become bounds on segments."""
        if not self.is_split:
            return weights
        return weights.take(self.asset, -1).clip(self._start, self._end) - self._origin

    def join(self, point: Array) -> Array:
        weights = point[..., : self._count].copy()
        if self.is_split:
            np.add.at(weights.T, self.asset[self._count :], point[..., self._count :].T)
        return weights

    def distance(self, kink: Array, rates: Array | float = 1.0) -> tuple[Array, float]:
        """The slopes and the constant of `rates @ abs(weights - kink)`."""
        rates = np.broadcast_to(rates, kink.shape)
        above = np.maximum(self._start, self._lower[self.asset]) >= kink[self.asset]
        slopes = rates[self.asset] * np.where(above, 1.0, -1.0)
        near = np.clip(0, self._lower, self._upper)
        return slopes, float(rates @ abs(near - kink) - slopes @ self.split(near))

    def along(self, figures: Array, weights: Array, side: int) -> Array:
        """Each asset's figure for the segment that its weight enters, moving to this side."""
        if not self.is_split:
            return figures
        moved = np.nextafter(weights, side * np.inf).take(self.asset, -1)
        return self.join(figures * ((self._start <= moved) & (moved < self._end)))
