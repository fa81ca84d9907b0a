"""The directions in which an answer can move without leaving its face of the domain."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..domains.base import Coordinates
from ..utils.matrices import marked, times


class Face(ABC):
    """A basis for each item. Items that have fewer directions are padded with zero vectors."""

    point: Tensor  # (batch, size): the answer, put exactly on the face
    curvature: Tensor  # (batch, directions): what the domain's bend adds to the Hessian's diagonal
    flat: bool

    @abstractmethod
    def restrict(self, rows: Tensor) -> Tensor:
        """The (batch, k, directions) products of (batch, k, size) rows with the basis."""

    @abstractmethod
    def extend(self, steps: Tensor) -> Tensor:
        """The (batch, k, size) combinations of the basis, from (batch, k, directions) weights."""

    @abstractmethod
    def move(self, step: Tensor) -> tuple[Tensor, Tensor]:
        """The points after a (batch, directions) step, and which are in the domain."""

    def images(self, matrix: Tensor) -> Tensor:
        """`restrict` for a matrix that may be shared, or sparse."""
        if not matrix.is_sparse:
            return self.restrict(matrix.expand(len(self.point), -1, -1))
        basis = self.extend(torch.diag_embed(torch.ones_like(self.curvature)))
        return times(matrix, basis.flatten(0, 1)).unflatten(0, basis.shape[:2]).mT


class CoordinateFace(Face):
    """Entries off their bounds are free. Where a sum binds, one of them makes up for the rest."""

    flat = True

    def __init__(self, form: Coordinates, x: Tensor, width: Tensor) -> None:
        def by_entry(values: Tensor) -> Tensor:
            return x.new_zeros(x.shape[1]).index_add_(0, form.column, values)

        ends = form.sign * form.lower, form.sign * form.upper
        self._lower, self._upper = by_entry(torch.minimum(*ends)), by_entry(torch.maximum(*ends))
        parts = by_entry(form.member * form.sign.abs())
        # An L1 ball sums the entries' sizes, and need not reach its total.
        self._member, self._total, self._ball = parts > 0, form.total, bool((parts > 1).any())
        normal = self._member * (x.sign() if self._ball else torch.ones_like(x))
        if self._ball:
            tight = self._spare(x) <= width
            x = torch.where(tight & self._member & (x.abs() <= width), 0, x)
            normal = normal * tight * (x != 0)
            pinned = tight & self._member & (x == 0)
        else:
            pinned = torch.zeros_like(x, dtype=torch.bool)
        low, high = x <= self._lower + width, x >= self._upper - width
        x = torch.where(low, self._lower, torch.where(high, self._upper, x))
        free = ~(low | high | pinned)
        normal = normal * free
        self._pivot = (normal.abs() * torch.minimum(x - self._lower, self._upper - x)).argmax(
            1, keepdim=True
        )
        sign = normal.gather(1, self._pivot)
        self.point = x.scatter_add(1, self._pivot, sign * self._spare(x))
        self._entries, self._used = marked(
            free.scatter(1, self._pivot, free.gather(1, self._pivot) & (sign == 0))
        )
        self._coupling = -sign * normal.gather(1, self._entries) * self._used
        self.curvature = torch.zeros_like(self._coupling)

    def _spare(self, x: Tensor) -> Tensor:
        return self._total - ((x.abs() if self._ball else x) * self._member).sum(1, keepdim=True)

    def restrict(self, rows: Tensor) -> Tensor:
        own, pivot = (
            rows.gather(2, places[:, None].expand(-1, rows.shape[1], -1))
            for places in (self._entries, self._pivot)
        )
        own = torch.where(self._used[:, None], own, 0)
        return own + torch.where(self._coupling[:, None] != 0, pivot * self._coupling[:, None], 0)

    def extend(self, steps: Tensor) -> Tensor:
        moves = steps.new_zeros(*steps.shape[:2], self.point.shape[1])
        moves.scatter_(2, self._entries[:, None].expand_as(steps), steps * self._used[:, None])
        balance = (steps * self._coupling[:, None]).sum(2, keepdim=True)
        return moves.scatter_add_(2, self._pivot[:, None].expand_as(balance), balance)

    def move(self, step: Tensor) -> tuple[Tensor, Tensor]:
        x = (self.point + self.extend(step[:, None])[:, 0]).clamp(self._lower, self._upper)
        spare = self._spare(x)
        return x, (-spare if self._ball else spare.abs()) <= 1e-14 * self._total
