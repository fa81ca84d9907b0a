"""What the level loop asks of an inner oracle.

Row 0 of a problem is its objective `f`, and the others are constraints `h <= 0`. An oracle works
on `phi(level) = min over the domain of max(rows(x) - level * e0) / units`. Points stay on their
device. The few figures that steer the loop are numpy arrays, with a leading batch dimension.
"""

from typing import NamedTuple, Protocol

from torch import Tensor

from ..problem.scales import Scales
from ..utils.arrays import Array


class OracleOutput(NamedTuple):
    """One round's point, and a proof: `duals @ (rows(x) - level * e0) >= lower` for every `x`.

    `lower` and `duals[:, 0]` are the paper's L and gamma.
    """

    point: Tensor  # (batch, size), float64; the oracle never changes it afterwards
    values: Array  # (batch, rows), at the point
    scales: Scales  # near the point
    duals: Array  # (batch, rows), non-negative
    lower: Array  # (batch,)
    settled: bool = True  # whether the level may move now
    final: bool = False  # whether further rounds can add nothing
    restricted: Array | float = 0.0  # the gap over the atoms in hand alone, in the step's units


class Oracle(Protocol):
    patience: float  # rounds without progress after which no more is to be expected

    def start(self, multipliers: Array) -> OracleOutput:
        """Linearise at the first point with these duals, at level 0."""

    def step(self, level: Array, units: Array, target: Array) -> OracleOutput:
        """One round towards `phi(level)`, to about `target`; skip items where it is negative."""
