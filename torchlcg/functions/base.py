"""Built-in functions, and the arithmetic that keeps them built-in."""

import functools
from typing import Any

import torch
from torch import Tensor

from ..utils.arrays import as_tensor, require_finite
from .checks import as_scalar, reads_values
from .constraint import Constraint
from .terms import Term


class Function:
    """`linear @ x + constant + sum(factor * part(x))`, of the flattened variable.

    Only an affine function can give a vector: `outputs` is then its length. The underscored
    attributes are private to the package.
    """

    __array_ufunc__ = None  # numpy leaves `number * function` to us
    __hash__ = object.__hash__

    def __init__(
        self,
        linear: Tensor | None = None,
        parts: tuple[tuple[Tensor | float, Term], ...] = (),
        constant: Tensor | float = 0.0,
        outputs: int | None = None,
    ) -> None:
        if outputs is not None and isinstance(constant, Tensor) and constant.ndim == 0:
            constant = constant.expand(outputs)
        self.linear, self.terms, self.constant, self.outputs = linear, parts, constant, outputs
        self.matrices = [part.matrix for _, part in parts] + ([] if linear is None else [linear])
        self.size = self.matrices[0].shape[-1]
        self.device = self.matrices[0].device
        self.dtype = functools.reduce(torch.promote_types, (m.dtype for m in self.matrices))

    def __setstate__(self, state: dict[str, Any]) -> None:
        """The first release pickled these attributes with underscores, and `terms` as `_parts`."""
        vars(self).update({k.lstrip("_").replace("parts", "terms"): v for k, v in state.items()})

    @property
    def convex(self) -> bool:
        return all(part.convex for _, part in self.terms)

    def check(self) -> None:
        """Raise if a value in the data is wrong."""
        if self.linear is not None:
            require_finite(self.linear, "q" if self.terms else "c")
        if isinstance(self.constant, Tensor):
            require_finite(self.constant, "the constant")
        for factor, part in self.terms:
            _check_factor(factor)
            part.check()

    def __call__(self, x: Any) -> Tensor:
        x = as_tensor(x, "x").reshape(-1)
        if len(x) != self.size:
            raise ValueError(f"x has {len(x)} entries, but the function takes {self.size}")
        x = x.to(torch.promote_types(x.dtype, self.dtype))
        terms = [factor * part(x) for factor, part in self.terms]
        if self.linear is not None:
            terms.append(self.linear.to(x) @ x)
        return (sum(terms[1:], terms[0]) + self.constant).to(x.dtype)

    def __add__(self, other: Any) -> Any:
        if isinstance(other, Function):
            return self._plus(other)
        if callable(other):
            return lambda x: self(x) + other(x)
        if self.outputs is None:
            constant = as_scalar(other, "a constant added to a function")
        else:
            constant = as_tensor(other, "a constant added to a function").to(self.device)
            if constant.shape not in ((), (self.outputs,)):
                shape = tuple(constant.shape)
                raise ValueError(f"cannot add shape {shape} to a function of {self.outputs} values")
        if isinstance(constant, Tensor) and reads_values():
            require_finite(constant, "a constant added to a function")
        return Function(self.linear, self.terms, self.constant + constant, self.outputs)

    __radd__ = __add__

    def _plus(self, other: "Function") -> "Function":
        if self.size != other.size:
            raise ValueError(f"cannot add functions of {self.size} and {other.size} variables")
        if self.outputs != other.outputs:
            counts = [function.outputs or "one" for function in (self, other)]
            raise ValueError(f"cannot add functions that give {counts[0]} and {counts[1]} values")
        if self.device != other.device:
            raise ValueError(f"cannot add functions on {self.device} and {other.device}")
        linear = self.linear if other.linear is None else other.linear
        if self.linear is not None and other.linear is not None:
            linear = self.linear + other.linear
        constant = self.constant + other.constant
        return Function(linear, self.terms + other.terms, constant, self.outputs)

    def __mul__(self, other: Any) -> "Function":
        factor = as_scalar(other, "a function's multiple")
        if isinstance(factor, Tensor) and reads_values():
            require_finite(factor, "a function's multiple")
        if self.terms and reads_values():
            _check_factor(factor)
        linear = None if self.linear is None else factor * self.linear
        parts = tuple((factor * own, part) for own, part in self.terms)
        return Function(linear, parts, factor * self.constant, self.outputs)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> "Function":
        return self * (1 / as_scalar(other, "a function's divisor"))

    def __neg__(self) -> "Function":
        return self * -1.0

    def __sub__(self, other: Any) -> Any:
        if callable(other) and not isinstance(other, Function):
            return lambda x: self(x) - other(x)
        return self + -(as_tensor(other, "a constant") if isinstance(other, list) else other)

    def __rsub__(self, other: Any) -> Any:
        return (lambda x: other(x) - self(x)) if callable(other) else -self + other

    def __le__(self, limit: Any) -> Constraint:
        return (
            Constraint(self - limit, upper=0) if callable(limit) else Constraint(self, upper=limit)
        )

    def __ge__(self, limit: Any) -> Constraint:
        return (
            Constraint(limit - self, upper=0) if callable(limit) else Constraint(self, lower=limit)
        )

    def __eq__(self, limit: Any) -> Any:
        if limit is None or isinstance(limit, str):
            return NotImplemented
        return Constraint(self - limit, 0, 0) if callable(limit) else Constraint(self, limit, limit)

    def __repr__(self) -> str:
        name = "sum of built-in functions" if type(self) is Function else type(self).__name__
        return f"<{name} of {self.size} variables>"


def _check_factor(factor: Tensor | float) -> None:
    if not (bool((factor >= 0).all()) if isinstance(factor, Tensor) else factor >= 0):
        raise ValueError(
            "only a Linear function can take a negative multiple and stay built-in; "
            "for another, write a plain function such as lambda x: -f(x)"
        )
