"""The negative entropy. For each row, `v log v` is the largest `q v - exp(q - 1)`."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..ops.reference.terms import ProxRows
from ..utils.arrays import MatrixLike
from ..utils.matrices import times
from ..utils.ranks import ALONE, Ranks
from .base import Function
from .checks import PerRow, read_rows
from .cvar import CVaRTerm
from .table import Placement, TableBuilder
from .term import Term

# Below zero the solvers see a line, so they may start anywhere; the constraint from `needs` keeps
# the answer out of there. This is about the slope at the least positive float64.
_LEAST_SLOPE = -700.0
# The smoothed slope is never under that at exp(_LEAST_LOG) bands above zero. A steeper one would
# do the work of that constraint too, and the two sets of duals would take turns for ever.
_LEAST_LOG = -4.0
_WORST_ROW = 1e-12  # a tail so thin that its CVaR is the maximum


class NegEntropy(Function):
    """`sum(v * log(v))` for `v = A @ x + offset`, with `0 * log(0) = 0`.

    It is infinite where an entry of `v` is negative, so a problem that uses it keeps `v >= 0`.

    Args:
        A: A dense or sparse matrix, or `None` for the identity.
        offset: A number, or one for each row.

    Raises:
        ValueError: If a shape does not fit, or the data is not finite.

    Example:
        >>> softmax = solve(NegEntropy() - Linear([1.0, 2.0, 0.5]), domain=Simplex()).x
    """

    def __init__(self, A: MatrixLike | None = None, offset: PerRow = None) -> None:
        self._define(NegEntropyTerm(*read_rows(A, offset=offset)))


def _row_values(v: Tensor, slope_below: float) -> Tensor:
    positive = v > 0
    return v * torch.where(positive, torch.where(positive, v, 1).log(), slope_below)


def _log_omega(t: Tensor) -> Tensor:
    """The root of `exp(y) + y = t`, by Halley's method from a start that is within 0.4 of it."""
    y = torch.where(t > 1, (t - 0.7 * t.log()).log(), t - t.exp() / (1 + 0.7 * t.exp()))
    for _ in range(3):
        power = y.exp()
        newton = (power + y - t) / (power + 1)
        y = y - newton / (1 - 0.5 * newton * power / (power + 1))
    return y


class NegEntropyRows(ProxRows):
    """It is smooth but for its infinite slope at zero, which the prox takes away."""

    kind = 6

    @classmethod
    def mass(cls, weight: Tensor) -> Tensor:
        return weight.sum(-1)

    def stiffness(self) -> Tensor:
        return len(self.weight) * self.weight

    def linearise(self, v: Tensor, width: float) -> list[Tensor]:
        u, band = v + self.offset, width / max(len(v), 1)
        base = 1 + math.log(band) if band > 0 else math.nan
        y = _log_omega(u / band + self.centre - base)
        q = base + y.clamp(min=_LEAST_LOG)
        self._power = (q - 1).exp()
        self.slope.copy_(self.weight * q)
        self.curvature = self.weight * (y >= _LEAST_LOG) / (band + self._power)
        minorant = self.weight @ (q * u - self._power)
        prox = band / 2 * (self.weight @ (q - self.centre).square())
        return [minorant - prox, minorant, self.weight @ _row_values(u, base + _LEAST_LOG)]

    def exact(self, v: Tensor, upper: Tensor, width: float) -> Tensor:
        return self.ranks.sum(self.weight @ _row_values(v + self.offset, 0.0))

    def intercept(self, v: Tensor) -> Tensor:
        cost = self.weight @ self._power
        return super().intercept(v) + torch.stack([-cost, cost])


@dataclass(frozen=True, eq=False)
class NegEntropyTerm(Term):
    offset: Tensor | None

    kinked, averages = True, False

    def value(self, x: Tensor, ranks: Ranks = ALONE) -> Tensor:
        return _row_values(self.image(x), _LEAST_SLOPE).sum(1, keepdim=True) * self.counts(ranks)

    def add_to(self, table: TableBuilder, place: Placement) -> None:
        table.add(NegEntropyRows, place, (self.counts(table.ranks), self.offset))

    def needs(self, box: tuple[Tensor, Tensor] | None) -> Term | None:
        if box is not None and (self._least(*box) >= 0).all():
            return None
        offset = None if self.offset is None else -self.offset
        return CVaRTerm(self.matrix, _WORST_ROW, offset, None, sign=-1)

    def _least(self, lower: Tensor, upper: Tensor) -> Tensor:
        """Each row's least value on a box."""
        matrix = self.matrix.detach().double()
        least = lower
        if not self.is_identity:
            # A finite stand-in for an open side, since zero times infinity is NaN.
            lower, upper = (end.clamp(-1e100, 1e100)[None] for end in (lower, upper))
            least = (times(matrix.abs() + matrix, lower) - times(matrix.abs() - matrix, upper)) / 2
        return least if self.offset is None else least + self.offset
