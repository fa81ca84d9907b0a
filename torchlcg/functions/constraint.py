"""Limits on a function."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..utils.arrays import ArrayLike, as_tensor
from .checks import check_limits, reads_values


class Constraint:
    """`lower <= fn(x) <= upper`, entry by entry. Equal limits make an equality.

    Args:
        fn: A function of the variable or the model, which gives a scalar or a vector.
        lower: A number, or one for each entry of `fn`. `None` or an infinity means no limit.
        upper: Likewise.

    Raises:
        TypeError: If `fn` is not callable.
        ValueError: If there is no limit, a limit is NaN, or `lower` is above `upper`.

    Example:
        >>> budget = Constraint(lambda x: x.sum(), lower=0.9, upper=1.0)
    """

    def __init__(
        self,
        fn: Callable[..., Tensor],
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
    ) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function, not {type(fn).__name__}")
        if lower is None and upper is None:
            raise ValueError("a Constraint needs lower, upper or both")
        self.fn = fn
        self.lower, self.upper = _limit(lower, "lower"), _limit(upper, "upper")
        if reads_values():
            self.check()

    def check(self) -> None:
        lower = -math.inf if self.lower is None else self.lower
        upper = math.inf if self.upper is None else self.upper
        if isinstance(lower, Tensor) and isinstance(upper, Tensor):
            try:
                lower, upper = torch.broadcast_tensors(lower, upper.to(lower.device))
            except RuntimeError:
                raise ValueError("lower and upper have different shapes") from None
        check_limits(lower, upper)

    def __bool__(self) -> bool:
        raise TypeError(
            "a constraint has no truth value; write a <= f <= b as Constraint(f, lower=a, upper=b)"
        )

    def __repr__(self) -> str:
        return f"Constraint({self.fn!r}, lower={self.lower}, upper={self.upper})"


def _limit(value: Any, name: str) -> Tensor | float | None:
    if value is None:
        return None
    return float(value) if isinstance(value, numbers.Real) else as_tensor(value, name)
