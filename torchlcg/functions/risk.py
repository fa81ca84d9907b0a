"""The conditional value at risk of a vector of losses."""

from typing import Any

import torch
from torch import Tensor

from ..utils.arrays import as_tensor
from .checks import as_scalar, check_tail, check_weights, per_row, reads_values


def cvar(losses: Any, tail: Any, weights: Any = None) -> Tensor:
    """The mean of the worst `tail` share of `losses`: 9.2 for losses 1 to 10 at tail 0.25.

    `weights` are the losses' probabilities, up to a factor. The result is differentiable in
    every argument, and NaN if a loss is.
    """
    losses, tail = as_tensor(losses, "losses"), as_scalar(tail, "tail")
    if losses.numel() == 0 or losses.squeeze().ndim > 1:
        raise ValueError(f"losses must be a vector with entries, not shape {tuple(losses.shape)}")
    losses = losses.reshape(-1)
    weights = None if weights is None else per_row(weights, "weights", losses)
    if reads_values():
        check_tail(tail)
        check_weights(weights)
        if weights is not None and not weights.any():
            raise ValueError("weights are all zero")
    return tail_mean(losses, tail, weights)


def tail_mean(losses: Tensor, tail: Tensor | float, weights: Tensor | None) -> Tensor:
    if weights is None:
        count = len(losses)
        worst = losses.topk(
            count if isinstance(tail, Tensor) else min(count, int(tail * count) + 1)
        )
        ranked, shares = worst.values, torch.full_like(worst.values, 1 / count, dtype=torch.float64)
    else:
        ranked, order = losses.sort(descending=True)
        shares = weights.double()[order] / weights.double().sum()
    left = tail - (shares.cumsum(0) - shares)
    return (torch.minimum(left.clamp(min=0), shares) @ ranked.double() / tail).to(losses.dtype)
