"""Searches over weighted values, in torch. csrc/shared/thresholds.h has the compiled ones."""

import math

import torch
from torch import Tensor

from ..utils.ranks import ALONE, Ranks

EPSILON = 2.0**-52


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


def tail_threshold(
    losses: Tensor, caps: Tensor, low: float, high: float, ranks: Ranks = ALONE
) -> float:
    """The largest loss at which the caps of those at or above it reach 1; it is in [low, high]."""
    near = (losses >= low) & (losses <= high) & (caps > 0)
    need = 1 - ranks.sum((caps * (losses > high)).sum()).item()
    losses, caps = losses[near], caps[near]
    fractions = torch.linspace(0, 1, 65, dtype=torch.float64, device=losses.device)
    while True:
        # Bin what is left and keep one bin, so that the traffic does not grow with the rows.
        ends = torch.stack([-losses, losses])
        ends = ranks.max(torch.cat([ends, ends.new_full((2, 1), -math.inf)], 1).amax(1))
        least, most = -ends[0].item(), ends[1].item()
        if not least < most:
            return most if math.isfinite(most) else high
        edges = (least + (most - least) * fractions[1:-1]).clamp(min=math.nextafter(least, most))
        bins = len(edges) - torch.bucketize(losses, edges, right=True)
        reached = ranks.sum(caps.new_zeros(64).index_add_(0, bins, caps)).cumsum(0).tolist()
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
        ranked, order = price[room > 0].sort()
        need = (total - (low * member).sum()) * (1 - 8 * EPSILON)
        multiplier = ranked[(room[room > 0][order].cumsum(0)[:-1] < need).sum()]
    reduced = price - member * multiplier
    return multiplier * total + torch.minimum(reduced * low, reduced * high).sum()
