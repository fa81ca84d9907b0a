"""Where a solve begins."""

from dataclasses import dataclass, field

from torch import Tensor

from ..utils.arrays import Array


@dataclass(frozen=True)
class Start:
    """Where to begin. Whatever is missing, or does not fit the problem, is left to the solver."""

    point: Tensor | None = None  # (batch, size), float64, in the domain
    multipliers: Array | None = None  # (batch, rows)
    state: dict[str, Tensor] = field(default_factory=dict)  # an earlier `Incumbent.state`
