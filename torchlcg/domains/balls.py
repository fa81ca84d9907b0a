"""Round norm balls."""

import math
import numbers
from typing import Any

import torch
from torch import Tensor

from ..utils.arrays import ArrayLike, as_number, as_positive
from .base import Coordinates
from .budget import project_simplex
from .builtin import Ball, BuiltIn, largest_entry, own_copy
from .polytopes import Box, L1Ball


class L2Ball(Ball):
    """Points of Euclidean (for a matrix, Frobenius) norm at most `radius`.

    Args:
        radius: A positive number.

    Raises:
        ValueError: If an argument is out of range.
    """

    def _vertex(self, direction: Tensor) -> Tensor:
        scaled = direction / largest_entry(direction)
        return scaled * (-self.radius / scaled.norm().clamp(min=1))

    def _nearest(self, point: Tensor) -> Tensor:
        scale = largest_entry(point)
        scaled = point / scale
        norm = scaled.norm()
        return point.clone() if norm * scale <= self.radius else scaled * (self.radius / norm)


class LpBall(BuiltIn):
    """Points of `p`-norm at most `radius`, for `p` from 1 to infinity.

    Args:
        p: The norm's order, at least 1; `math.inf` gives a box.
        radius: A positive number.

    Raises:
        ValueError: If an argument is out of range.
    """

    def __init__(self, p: float, radius: float) -> None:
        self.p = math.inf if isinstance(p, float) and p == math.inf else as_number(p, "p")
        if self.p < 1:
            raise ValueError(f"p must be at least 1 for the ball to be convex, not {self.p:g}")
        self.radius = radius = as_positive(radius, "radius")
        simpler = {1.0: L1Ball(radius), 2.0: L2Ball(radius), math.inf: Box(-radius, radius)}
        self._same_set = simpler.get(self.p)

    def __repr__(self) -> str:
        return f"LpBall(p={self.p:g}, radius={self.radius:g})"

    def _vertex(self, direction: Tensor) -> Tensor:
        if self._same_set is not None:
            return self._same_set._vertex(direction)
        scaled = direction.abs() / largest_entry(direction)
        sizes = scaled ** (1 / (self.p - 1))
        norm = (sizes @ scaled).clamp(min=1) ** (1 / self.p)
        return (sizes * (self.radius / norm)).copysign(-direction)

    def _nearest(self, point: Tensor) -> Tensor | None:
        return None if self._same_set is None else self._same_set._nearest(point)

    def _contains(self, point: Tensor) -> bool:
        return bool(torch.linalg.vector_norm(point.double() / self.radius, self.p) <= 1)

    def _coordinates(self, size: int, device: torch.device) -> Coordinates | None:
        return None if self._same_set is None else self._same_set._coordinates(size, device)


class GroupL1Ball(BuiltIn):
    """Points whose groups' Euclidean norms sum to at most `radius`.

    Args:
        radius: A positive number.
        groups: One whole-number label for each entry, or lists of indices into the flattened
            variable that name each entry once. A tensor or an array always holds labels.

    Raises:
        ValueError: If `radius` is not positive, or the groups overlap or miss an entry.
    """

    def __init__(self, radius: float, groups: ArrayLike) -> None:
        self.radius = as_positive(radius, "radius")
        names, self.groups = _labels(groups).unique(return_inverse=True)
        self._count = len(names)

    def __repr__(self) -> str:
        groups = f"<{self._count} groups of {self.groups.numel()} entries in all>"
        return f"GroupL1Ball(radius={self.radius:g}, groups={groups})"

    def _shape(self) -> tuple[int, ...]:
        return tuple(self.groups.shape)

    def _squares(self, scaled: Tensor) -> tuple[Tensor, Tensor]:
        """Each entry's group, and each group's squared norm."""
        labels = self.groups.to(scaled.device).reshape(-1)
        return labels, scaled.new_zeros(self._count).index_add(0, labels, scaled.square())

    def _vertex(self, direction: Tensor) -> Tensor:
        scaled = direction / largest_entry(direction)
        labels, squares = self._squares(scaled)
        largest, group = squares.max(0)
        return torch.where(labels == group, scaled * -self.radius / largest.clamp(min=1).sqrt(), 0)

    def _nearest(self, point: Tensor) -> Tensor:
        scale = largest_entry(point)
        scaled = point / scale
        labels, squares = self._squares(scaled)
        divisors = torch.where(squares > 0, squares, 1.0).sqrt()
        norms = torch.where(squares > 0, divisors, 0.0)
        if norms.sum() * scale <= self.radius:
            return point.clone()
        kept = project_simplex((norms - norms.detach().max()) * scale, self.radius)
        return scaled * (kept / divisors)[labels]


def _whole_numbers(values: Any) -> Tensor:
    tensor = own_copy(values, "groups")
    if not (tensor.isfinite() & (tensor == tensor.round())).all():
        raise ValueError("groups must hold whole numbers")
    return tensor.long()


def _labels(groups: Any) -> Tensor:
    if not isinstance(groups, list | tuple) or all(isinstance(g, numbers.Real) for g in groups):
        labels = _whole_numbers(groups)
        if labels.ndim == 0:
            raise TypeError("groups must be a label for each entry, or lists of indices")
        return labels
    members = [_whole_numbers(group).reshape(-1) for group in groups]
    indices, order = torch.cat(members).sort()
    if not torch.equal(indices, torch.arange(len(indices), device=indices.device)):
        raise ValueError("groups must name each index from 0 up exactly once, with no overlap")
    return torch.cat([torch.full_like(group, at) for at, group in enumerate(members)])[order]
