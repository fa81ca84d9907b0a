"""A kinked term around a layer's answer, where it is smooth as long as some rows stay tied."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import torch
from torch import Tensor

from ..utils.matrices import marked, rows_of

if TYPE_CHECKING:
    from .term import Term

Restrict = Callable[[Tensor], Tensor]  # a matrix's products with each item's basis of a face
Bounds = tuple[Tensor, Tensor]  # each entry's least and largest value


class Nearness(NamedTuple):
    """What counts as touching a kink or a limit. Figures are (batch, 1)."""

    share: Tensor  # of a quantity's scale
    unit: Tensor  # the scale of the point's entries
    live: Tensor  # whether the item has an answer
    point: Tensor  # (batch, size)
    box: Bounds | None  # around the domain
    tied: Mapping["Term", Tensor] | None  # the rows at a kink, if the solver names what binds


class Piece(ABC):
    """By default the (batch, rows) `tied` rows are held at zero."""

    curved: ClassVar[bool] = False  # if so, it has a `hessian` as a smooth term has

    def __init__(self, term: "Term", tied: Tensor) -> None:
        self.term = term
        self._tied, self.binding = marked(tied)

    @abstractmethod
    def linearise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The (batch, 1) value and the gradient, differentiable in the data."""

    def hessian(self, x: Tensor, restrict: Restrict) -> Tensor:
        raise NotImplementedError

    def keep(self, items: Tensor) -> None:
        """Release the ties of other items, whose function is under its limit."""
        places, self.binding = marked(self.binding & items)
        self._tied = self._tied.gather(1, places)

    def ties(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """What must stay zero for each tied row, and the gradients of that."""
        rows = rows_of(self.term.matrix, self._tied).to(x)
        return self.term.image(x).gather(1, self._tied), rows

    def tie_weights(self, x: Tensor, shares: Tensor | None) -> Tensor:
        """A first guess at the ties' multipliers, from the solver's shares if it has any."""
        return torch.zeros_like(self.binding, dtype=x.dtype)

    def settle(self, x: Tensor) -> Tensor:
        """The point with the last rounding taken out of its ties, where that is simple."""
        return x


class NormPiece(Piece):
    """A norm, whose kink is at zero."""

    def settle(self, x: Tensor) -> Tensor:
        if not self.term.is_identity:
            return x
        tied = torch.zeros_like(x, dtype=torch.bool).scatter(1, self._tied, self.binding)
        return torch.where(tied, 0 - self.term.image(torch.zeros_like(x)), x)


def at_zero(term: "Term", near: Nearness) -> Tensor:
    """The (batch, rows) rows of a term's image that count as zero."""
    if near.tied is not None and term in near.tied:
        return near.tied[term].expand(-1, term.row_count)
    change = term.row_lengths().to(near.unit) * near.unit
    return term.image(near.point).abs() <= near.share * change
