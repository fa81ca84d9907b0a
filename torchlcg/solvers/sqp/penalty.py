"""The prices of violation, in the model and in the search along its step."""

import numpy as np

from ...utils.arrays import Array

_FIRST, _DEAREST = 100.0, 1e10  # a cap, against the multiplier that the scales alone suggest


class Penalty:
    """Row 0, the objective, has a weight of 1.

    A cap on a multiplier keeps a model solvable when its tangents conflict. While one binds, all
    grow, so that the steps come to minimise the violation.
    """

    def __init__(self, rows: int) -> None:
        self.caps: Array = np.ones(rows)
        self.weights: Array = np.zeros(rows)
        self.binding = False
        self._growth = 1.0

    def prepare(self, scales: Array, multipliers: Array) -> None:
        self._fair = scales[0] / scales
        if not self.binding:
            self.caps, self._growth = np.maximum(_FIRST * self._fair, 10 * multipliers), _FIRST
        elif self._growth < _DEAREST:
            self.caps, self._growth = 10 * self.caps, 10 * self._growth
        self.caps[0] = 1

    def update(self, multipliers: Array) -> None:
        """Powell's rule. A row without a multiplier keeps a price, or it could blow up unseen."""
        self.binding = bool((multipliers[1:] >= 0.999 * self.caps[1:]).any())
        needed = np.maximum(1.5 * multipliers, 0.01 * self._fair)
        self.weights = np.minimum(np.maximum(needed, (self.weights + needed) / 2), self.caps)
        self.weights[0] = 1

    def merit(self, values: Array) -> float:
        return float(values[0] + self.weights[1:] @ np.maximum(values[1:], 0))
