"""Searches over weighted values, in torch. csrc/shared/thresholds.h has the compiled ones."""

import math

import torch
from torch import Tensor

from ..utils.ranks import ALONE, Ranks

EPSILON = 2.0**-52
WHOLE = 1 - 1e-12  # what a sum of caps reaches, allowing for rounding
_BINS = 64


def capped_simplex_shift(level: Tensor, caps: Tensor, ranks: Ranks = ALONE) -> float:
    """The shift at which `caps @ clamp(level - shift, 0, 1)`, summed over the ranks, is 1."""
    shift, below, above, reach = 0.0, -math.inf, math.inf, 2.0
    for _ in range(300):
        share = level - shift
        sums = [caps @ share.clamp(0, 1), (caps * ((share > 0) & (share < 1))).sum()]
        total, slope = ranks.sum(torch.stack(sums)).tolist()
        excess = total - 1
        if not abs(excess) > 32 * EPSILON:
            break
        below, above = (shift, above) if excess > 0 else (below, shift)
        newton = excess / slope if slope > 0 else math.copysign(reach, excess)
        guess = shift + max(-reach, min(newton, reach))
        reach *= 4
        if guess != shift and not below < guess < above:
            guess = 0.5 * (below + above)
        if not below < guess < above:
            break
        shift = guess
    return shift


def tail_row(losses: Tensor, caps: Tensor | float) -> Tensor:
    """The (..., 1) row at which the caps, from the largest (..., rows) loss on, reach 1."""
    count = losses.shape[-1]
    if not isinstance(caps, Tensor):
        worst = losses.topk(min(count, math.ceil(WHOLE / caps)), sorted=False)
        return worst.indices.gather(-1, worst.values.argmin(-1, keepdim=True))
    order = losses.argsort(dim=-1, descending=True)
    short = (caps.expand(losses.shape).gather(-1, order).cumsum(-1) < WHOLE).sum(-1, keepdim=True)
    return order.gather(-1, short.clamp(max=count - 1))


def tail_threshold(losses: Tensor, caps: Tensor, ranks: Ranks = ALONE) -> float:
    """The loss of `tail_row`, over the rows of all ranks."""
    losses, caps, need = losses[caps > 0], caps[caps > 0], 1.0
    if ranks.alone and len(losses):
        return losses[tail_row(losses, caps)].item()
    fractions = torch.linspace(0, 1, _BINS + 1, dtype=torch.float64, device=losses.device)
    while True:
        # Bin what is left and keep one bin, so that the traffic does not grow with the rows.
        ends = torch.stack([-losses, losses])
        ends = ranks.max(torch.cat([ends, ends.new_full((2, 1), -math.inf)], 1).amax(1))
        least, most = -ends[0].item(), ends[1].item()
        if not least < most:
            return most if math.isfinite(most) else math.inf
        edges = (least + (most - least) * fractions[1:-1]).clamp(min=math.nextafter(least, most))
        bins = len(edges) - torch.bucketize(losses, edges, right=True)
        reached = ranks.sum(caps.new_zeros(_BINS).index_add_(0, bins, caps)).cumsum(0).tolist()
        chosen = next(
            b for b, mass in enumerate(reached) if mass >= min(need, reached[-1]) and mass
        )
        need -= reached[chosen - 1] if chosen else 0
        losses, caps = losses[bins == chosen], caps[bins == chosen]


def least_price(price: Tensor, low: Tensor, high: Tensor, member: Tensor, total: float) -> Tensor:
    """The least of `price @ w` over `low <= w <= high` with the members summing to `total`."""
    multiplier = price.new_zeros(())
    room = (high - low) * member
    if (room > 0).any():
        need = (total - (low * member).sum()).clamp(min=1e-300)
        multiplier = price[room > 0][tail_row(-price[room > 0], room[room > 0] / need)[0]]
    reduced = price - member * multiplier
    return multiplier * total + torch.minimum(reduced * low, reduced * high).sum()
