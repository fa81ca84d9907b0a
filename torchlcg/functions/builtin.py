"""The built-in functions. A matrix may be dense or sparse, from torch, numpy, pandas or scipy."""

import math
from typing import Any

from torch import Tensor

from ..utils.arrays import as_positive
from .base import Function
from .checks import as_matrix, as_scalar, per_row, reads_values
from .terms import CVaRTerm, QuadraticTerm, SmoothStepTerm, SquaredHingeTerm, Term


class _Checked(Function):
    def __init__(self, part: Term | None, linear: Tensor | None = None) -> None:
        outputs = len(linear) if linear is not None and linear.ndim == 2 else None
        super().__init__(linear, () if part is None else ((1.0, part),), outputs=outputs)
        if reads_values():
            self.check()


class Linear(_Checked):
    """`c @ x`. A matrix gives a vector, and so a constraint for each row."""

    def __init__(self, c: Any) -> None:
        matrix = as_matrix(c, "c", (1, 2))
        super().__init__(None, matrix.to_dense() if matrix.is_sparse else matrix)


class Quadratic(_Checked):
    """`x @ P @ x / 2 + q @ x`, which is convex if `P` has no negative eigenvalue."""

    def __init__(self, P: Any, q: Any = None) -> None:
        matrix = as_matrix(P, "P")
        if matrix.shape[0] != matrix.shape[1]:
            raise ValueError(f"P must be square, not shape {tuple(matrix.shape)}")
        linear = None if q is None else per_row(q, "q", matrix).to(matrix.dtype)
        super().__init__(QuadraticTerm(matrix), linear)


class CVaR(_Checked):
    """The mean of the worst `tail` share of the losses `A @ x + offset`.

    `weights` are the rows' probabilities, up to a factor.
    """

    def __init__(self, A: Any, tail: Any, offset: Any = None, weights: Any = None) -> None:
        matrix = as_matrix(A, "A")
        rows = _optional(offset, "offset", matrix), _optional(weights, "weights", matrix)
        super().__init__(CVaRTerm(matrix, as_scalar(tail, "tail"), *rows))


class SquaredHinge(_Checked):
    """The weighted mean squared distance of `A @ x` from `[lower, upper]`."""

    def __init__(self, A: Any, lower: Any = None, upper: Any = None, weights: Any = None) -> None:
        matrix = as_matrix(A, "A")
        if lower is None and upper is None:
            raise ValueError("SquaredHinge needs lower, upper or both")
        lower = per_row(-math.inf if lower is None else lower, "lower", matrix)
        upper = per_row(math.inf if upper is None else upper, "upper", matrix)
        super().__init__(
            SquaredHingeTerm(matrix, lower, upper, _optional(weights, "weights", matrix))
        )


class SmoothStep(_Checked):
    """Mean of `sigmoid((A @ x + offset) / theta)`: a smooth, nonconvex share of rows over 0."""

    def __init__(self, A: Any, theta: float, offset: Any = None) -> None:
        matrix = as_matrix(A, "A")
        offset = _optional(offset, "offset", matrix)
        super().__init__(SmoothStepTerm(matrix, as_positive(theta, "theta"), offset))


def of_term(part: Term) -> Function:
    """The function of a part whose data is already checked."""
    return Function(parts=((1.0, part),))


def _optional(value: Any, name: str, matrix: Tensor) -> Tensor | None:
    return None if value is None else per_row(value, name, matrix)
