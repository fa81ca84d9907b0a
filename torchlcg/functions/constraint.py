"""Limits on a function."""

import math
import numbers
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..utils.arrays import as_tensor
from .checks import PerRow, check_limits, reads_values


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
        self, fn: Callable[..., Tensor], lower: PerRow = None, upper: PerRow = None
    ) -> None:
        if not callable(fn):
            raise TypeError(f"fn must be a function, not {type(fn).__name__}")
        if lower is None and upper is None:
            raise ValueError("a Constraint needs lower, upper or both")
        self.fn = fn
        self.lower, self.upper = _limit(lower, "lower"), _limit(upper, "upper")
        if reads_values():
            self.check()

    @property
    def ends(self) -> tuple[Tensor | float, Tensor | float]:
        """The limits, with an infinity where there is none."""
        lower, upper = self.lower, self.upper
        return -math.inf if lower is None else lower, math.inf if upper is None else upper

    def check(self) -> None:
        lower, upper = self.ends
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


class Implied(str):
    """The key of a constraint that the user did not write: it keeps a term where it is defined."""


def _limit(value: Any, name: str) -> Tensor | float | None:
    if value is None:
        return None
    return float(value) if isinstance(value, numbers.Real) else as_tensor(value, name)
