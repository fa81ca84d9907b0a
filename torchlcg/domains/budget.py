"""Sharing a total among capped, non-negative entries: the core of several sets."""

import torch
from torch import Tensor

from .base import Coordinates


def fill_cheapest(cost: Tensor, caps: Tensor, total: float, spent: Tensor | float = 0) -> Tensor:
    """Minimise `cost @ w` over `0 <= w <= caps`, `w.sum() == total - spent`, for each row."""
    order = cost.argsort(stable=True)
    room = caps.gather(-1, order)
    left = total - spent - (room.cumsum(-1) - room)
    # Rounding in the running sum must not leave a speck in one more entry.
    left = torch.where(left > 1e-15 * total, left, 0.0)
    return torch.empty_like(cost).scatter_(-1, order, torch.minimum(left, room))


def project_simplex(point: Tensor, total: float) -> Tensor:
    """The nearest `w >= 0` with `w.sum() == total`."""
    # Only differences under `total` matter, and a huge offset would round them away.
    point = (point - point.detach().max()).clamp(min=-2 * total)
    ranked = point.sort(descending=True).values
    counts = torch.arange(1, len(point) + 1, device=point.device)
    return torch.relu(point - ((ranked.cumsum(0) - total) / counts).max())


def project_capped(point: Tensor, caps: Tensor, total: float) -> Tensor:
    """The nearest `0 <= w <= caps` with `w.sum() == total`; no cap is above `total`."""
    order = point.detach().argsort(descending=True)
    marginal = (caps[order].cumsum(0) < total).sum().clamp(max=len(point) - 1)
    # The threshold is within `total` below the entry at which a greedy fill ends.
    point = (point - point.detach().take(order.take(marginal))).clamp(-2 * total, 2 * total)
    shifted = point - _threshold(point.detach(), caps, total)
    free = (shifted > 0) & (shifted < caps)
    fixed = torch.minimum(shifted.detach().clamp(min=0), caps)
    # This correction is zero but for rounding, and carries the threshold's derivative.
    excess = (torch.where(free, shifted, fixed).sum() - total) / free.sum().clamp(min=1)
    return torch.where(free, torch.minimum((shifted - excess).clamp(min=0), caps), fixed)


def _threshold(point: Tensor, caps: Tensor, total: float) -> Tensor:
    """The root of the piecewise linear `clamp(point - t, 0, caps).sum() - total`."""
    knots, order = torch.cat([point, point - caps]).sort(descending=True, stable=True)
    slopes = torch.where(order < len(point), 1, -1).cumsum(0)[:-1]
    gains = slopes * (knots[:-1] - knots[1:])
    filled = gains.cumsum(0)
    piece = (filled < total).sum().clamp(max=len(filled) - 1)
    return knots.take(piece + 1) + (filled.take(piece) - total) / slopes.take(piece).clamp(min=1)


def signed_coordinates(size: int, cap: float, total: float, device: torch.device) -> Coordinates:
    """`|x| <= cap`, `|x|.sum() <= total` as positive parts, negative parts and a slack."""
    entries = torch.arange(size, device=device)
    ones = torch.ones(size, dtype=torch.float64, device=device)
    sign = torch.cat([ones, -ones, ones.new_zeros(1)])
    return Coordinates(
        column=torch.cat([entries, entries, entries.new_zeros(1)]),
        sign=sign,
        lower=torch.zeros_like(sign),
        upper=torch.cat([cap * ones, cap * ones, ones.new_full((1,), total)]),
        member=torch.ones_like(sign, dtype=torch.bool),
        total=total,
    )
