"""The nonlinear parts that built-in functions are sums of.

A layer may give any tensor in a part one leading batch dimension before it is checked and solved.
Calling a part needs tensors without one.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..utils.arrays import require_finite
from .checks import check_limits, check_matrix, check_tail, check_weights
from .risk import tail_mean
from .square_root import square_root


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """A function of `matrix @ x`."""

    matrix: Tensor  # (rows, size), dense or sparse

    @abstractmethod
    def __call__(self, x: Tensor) -> Tensor:
        """The value, differentiably, in the dtype of `x`."""

    @abstractmethod
    def check(self) -> None:
        """Raise if a value in the data is wrong."""

    @property
    def convex(self) -> bool:
        return True

    def image(self, x: Tensor, offset: Tensor | None = None, sign: int = 1) -> Tensor:
        image = sign * (self.matrix.to(x) @ x)
        return image if offset is None else image + offset.to(x)


@dataclass(frozen=True, eq=False)
class QuadraticTerm(Term):
    def __call__(self, x: Tensor) -> Tensor:
        return x @ self.image(x) / 2

    def check(self) -> None:
        check_matrix(self.matrix, "P")

    @cached_property
    def root(self) -> Tensor | None:
        """F with `F.T @ F` the symmetric part of the matrix; `None` if that is indefinite."""
        return square_root(self.matrix.detach())

    @property
    def convex(self) -> bool:
        return self.root is not None


@dataclass(frozen=True, eq=False)
class CVaRTerm(Term):
    tail: Tensor | float
    offset: Tensor | None
    weights: Tensor | None
    sign: int = 1  # -1 reads returns as losses without copying them

    def __call__(self, x: Tensor) -> Tensor:
        weights = None if self.weights is None else self.weights.to(x.device)
        return tail_mean(self.image(x, self.offset, self.sign), self.tail, weights)

    def check(self) -> None:
        check_tail(self.tail)
        _check_affine(self.matrix, self.offset)
        check_weights(self.weights)


@dataclass(frozen=True, eq=False)
class SquaredHingeTerm(Term):
    lower: Tensor
    upper: Tensor
    weights: Tensor | None

    def __call__(self, x: Tensor) -> Tensor:
        image = self.image(x)
        excess = torch.relu(image - self.upper.to(x)) - torch.relu(self.lower.to(x) - image)
        return _mean(excess.square(), self.weights)

    def check(self) -> None:
        check_matrix(self.matrix, "A")
        check_limits(self.lower, self.upper)
        check_weights(self.weights)


@dataclass(frozen=True, eq=False)
class SmoothStepTerm(Term):
    theta: float
    offset: Tensor | None
    weights: Tensor | None = None
    sign: int = 1

    def __call__(self, x: Tensor) -> Tensor:
        return _mean(
            torch.sigmoid(self.image(x, self.offset, self.sign) / self.theta), self.weights
        )

    def check(self) -> None:
        _check_affine(self.matrix, self.offset)
        check_weights(self.weights)

    @property
    def convex(self) -> bool:
        return False


def _mean(values: Tensor, weights: Tensor | None) -> Tensor:
    return values.mean() if weights is None else values @ (weights / weights.sum()).to(values)


def _check_affine(matrix: Tensor, offset: Tensor | None) -> None:
    check_matrix(matrix, "A")
    if offset is not None:
        require_finite(offset, "offset")
