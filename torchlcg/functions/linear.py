"""Linear functions."""

from torch import Tensor

from ..ops.reference.terms import TermRows
from ..utils.arrays import MatrixLike
from .base import Function
from .checks import as_matrix


class Linear(Function):
    """`c @ x`.

    Args:
        c: A vector, or a dense or sparse matrix, which gives a value for each of its rows.

    Raises:
        ValueError: If `c` has another number of dimensions, or is not finite.

    Example:
        >>> budget = Linear([1.0, 1.0]) <= 1
    """

    def __init__(self, c: MatrixLike) -> None:
        matrix = as_matrix(c, "c", (1, 2))
        self._define(None, matrix.to_dense() if matrix.is_sparse and matrix.ndim == 1 else matrix)


class LinearRows(TermRows):
    """`weight @ (v + offset)`."""

    kind, curved = 0, False

    def linearise(self, v: Tensor, width: float) -> list[Tensor]:
        self.slope.copy_(self.weight)
        return [self.weight @ (v + self.offset)] * 3
