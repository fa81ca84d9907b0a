"""What the solvers and the layers ask of a term, the nonlinear part of a built-in function."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from ..ops.reference.terms import SeparableRows
from ..utils.arrays import require_finite
from ..utils.matrices import tensor_like, times, transposed_times
from ..utils.ranks import ALONE, Ranks
from .checks import check_matrix, check_weights
from .table import Placement, TableBuilder, Value, probabilities

Change = Callable[[Tensor], Tensor]
Restrict = Callable[[Tensor], Tensor]  # a matrix's products with each item's basis of a face


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """A function of `matrix @ x`. Points are (batch, size) and values (batch, 1).

    In a layer, any tensor of a term may have a leading batch dimension too.
    """

    matrix: Tensor  # (rows, size), dense or sparse

    kinked: ClassVar[bool] = False  # if so, a layer differentiates what its `near` gives

    @abstractmethod
    def value(self, x: Tensor, ranks: Ranks = ALONE) -> Tensor:
        """This rank's share of the value, differentiable in `x` and in the data."""

    @property
    def convex(self) -> bool:
        return True

    @property
    def table_matrix(self) -> Tensor:
        """The matrix whose image the term's line of the table reads."""
        return self.matrix

    def add_to(self, table: TableBuilder, place: Placement) -> None:
        """Write a convex term into the table that the kernels read."""
        raise NotImplementedError

    def typical_sizes(self, columns: Tensor) -> tuple[Tensor, Tensor | None]:
        """From the size of each column: the sizes that the term grows with, and for a squared
        term, how far from zero its image has to go."""
        return columns, None

    def check(self) -> None:
        """Raise if a value in the data is wrong."""
        check_matrix(self.matrix, "A")
        if (offset := getattr(self, "offset", None)) is not None:
            require_finite(offset, "offset")
        check_weights(getattr(self, "weights", None))

    def outline(self) -> Any:
        """What must be the same on ranks that share out the rows."""
        return None

    def image(self, x: Tensor) -> Tensor:
        """`sign * matrix @ x + offset`, for the terms that have those."""
        image = getattr(self, "sign", 1) * times(self.matrix.to(x), x)
        offset = getattr(self, "offset", None)
        return image if offset is None else image + offset.to(x)

    def shares(self, ranks: Ranks = ALONE) -> Value:
        """Each row's weight in a mean over the rows of all ranks."""
        return probabilities(self.matrix.shape[-2], getattr(self, "weights", None), ranks)

    def with_data(self, change: Change) -> "Term":
        values = (getattr(self, field.name) for field in dataclasses.fields(self))
        return type(self)(*(change(v) if isinstance(v, Tensor) else v for v in values))


class SeparableTerm(Term):
    """A smooth sum over the rows, all of whose arithmetic is `rows.at`."""

    rows: ClassVar[type[SeparableRows]]

    @abstractmethod
    def parameters(self, ranks: Ranks) -> tuple[Value, Value, Value]:
        """What `rows.at` takes after the image."""

    def add_to(self, table: TableBuilder, place: Placement) -> None:
        table.add(self.rows, place, self.parameters(table.ranks))

    def _at(self, x: Tensor, ranks: Ranks = ALONE) -> tuple[Tensor, Tensor, Tensor]:
        numbers = (tensor_like(own, x) for own in self.parameters(ranks))
        return self.rows.at(times(self.matrix.to(x), x), *numbers)

    def value(self, x: Tensor, ranks: Ranks = ALONE) -> Tensor:
        return self._at(x, ranks)[0].sum(1, keepdim=True)

    def linearise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        values, slopes, _ = self._at(x)
        return values.sum(1, keepdim=True), transposed_times(self.matrix.to(x), slopes)

    def hessian(self, x: Tensor, restrict: Restrict) -> Tensor:
        images = restrict(self.matrix.to(x))
        return (images.mT * self._at(x)[2][:, None]) @ images
