"""The Euclidean norm: the largest `q @ v` over the unit ball."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..ops.reference.terms import ProxRows
from ..utils.arrays import MatrixLike
from ..utils.ranks import ALONE, Ranks
from .base import Function
from .checks import PerRow, read_rows
from .table import Placement, TableBuilder
from .term import Term


class L2Norm(Function):
    """The Euclidean norm of `A @ x + offset`.

    Args:
        A: A dense or sparse matrix, or `None` for the identity.
        offset: A number, or one for each row.

    Raises:
        ValueError: If a shape does not fit, or the data is not finite.

    Example:
        >>> near = L2Norm(offset=-torch.ones(3)) <= 0.5
    """

    def __init__(self, A: MatrixLike | None = None, offset: PerRow = None) -> None:
        self._define(L2NormTerm(*read_rows(A, offset=offset)))


class L2NormRows(ProxRows):
    """The weights are 0 or 1. `threshold` is the slopes' length before they enter the ball."""

    kind = 3

    @classmethod
    def mass(cls, weight: Tensor) -> Tensor:
        return weight.sum(-1).sqrt()

    def linearise(self, v: Tensor, width: float) -> list[Tensor]:
        parts, centre = self.weight * (v + self.offset), self.weight * self.centre
        level = torch.add(centre, parts, alpha=1 / width)
        reach, norm = self.ranks.sum(torch.stack([level @ level, parts @ parts])).sqrt()
        self.threshold.copy_(reach)
        self.slope.copy_(level / reach.clamp(min=1))
        self.curvature = self.weight / (width * reach.clamp(min=1))
        minorant, prox = self.slope @ parts, width / 2 * (self.slope - centre).square().sum()
        return [minorant - prox, minorant, norm * self.ranks.is_first]

    def axis(self) -> Tensor:
        return self.slope * (self.threshold > 1)


@dataclass(frozen=True, eq=False)
class L2NormTerm(Term):
    offset: Tensor | None

    kinked, averages = True, False

    def value(self, x: Tensor, ranks: Ranks = ALONE) -> Tensor:
        parts = self.image(x) * self.counts(ranks)
        if ranks.alone:
            return torch.linalg.vector_norm(parts, dim=1, keepdim=True)
        norm = ranks.sum(parts.detach().square().sum(1, keepdim=True)).sqrt()
        return (parts * torch.where(norm > 0, parts.detach() / norm, 0)).sum(1, keepdim=True)

    def add_to(self, table: TableBuilder, place: Placement) -> None:
        table.add(L2NormRows, place, (self.counts(table.ranks), self.offset))
