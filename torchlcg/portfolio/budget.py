"""The domain of a portfolio."""

import torch
from torch import Tensor

from ..domains.base import Coordinates
from ..domains.budget import fill_cheapest, project_capped
from ..domains.builtin import BuiltIn


class Budget(BuiltIn):
    """Entries in `[lower, upper]` that sum to `total`. The bounds are checked float64."""

    def __init__(self, lower: Tensor, upper: Tensor, total: float = 1.0) -> None:
        self.lower, self.upper, self.total = lower, upper, total
        self._left = max(0.0, total - lower.sum().item())

    def _shape(self) -> tuple[int, ...]:
        return tuple(self.lower.shape)

    def _vertex(self, direction: Tensor) -> Tensor:
        return self._above_lower(fill_cheapest(direction, self.upper - self.lower, self._left))

    def _nearest(self, point: Tensor) -> Tensor:
        room = (self.upper - self.lower).clamp(max=self._left)
        return self._above_lower(project_capped(point - self.lower, room, self._left))

    def _above_lower(self, extra: Tensor) -> Tensor:
        return torch.minimum(self.lower + extra, self.upper)

    def _coordinates(self, size: int, device: torch.device) -> Coordinates:
        ones = torch.ones_like(self.lower)
        columns = torch.arange(size, device=device)
        return Coordinates(columns, ones, self.lower, self.upper, ones.bool(), self.total)
