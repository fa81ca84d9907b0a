"""One term of a table in torch, as csrc/shared/terms.h."""

import math

import torch
from torch import Tensor

from ...utils.ranks import Ranks
from ..master_types import Duals, Kind, Table
from ..thresholds import EPSILON, capped_simplex_shift, tail_threshold


class TermRows:
    """Line `index` of one item's table. Sums are over this rank's rows, unless noted."""

    def __init__(
        self, index: int, table: Table, scales: Tensor, duals: Duals, ranks: Ranks
    ) -> None:
        self.kind, self.function, row, entry, size, self.sign = table.terms[index].tolist()
        self.rows, entries = slice(row, row + size), slice(entry, entry + size)
        self.weight, self.offset, self.ceiling = table.parameters[:, entries]
        self.centre, self.slope = duals.centres[entries], duals.slopes[entries]
        self.threshold, self.ranks = duals.thresholds[index], ranks
        self.factor, self.scale = table.factors[index].item(), scales[self.function].item()
        self.weight_in_max = self.factor / self.scale

    def _width(self, smoothing: float) -> float:
        return smoothing * self.scale / max(self.factor, 1e-100)

    def linearise(self, image: Tensor, move: Tensor, smoothing: float) -> Tensor:
        """Set the slope and curvature. Returns the smoothed value, the minorant's value, an upper
        bound on the true value, and the derivative along `move`."""
        v = self.sign * image[self.rows]
        if self.kind == Kind.CVAR:
            values = self._smooth_cvar(v + self.offset, self._width(smoothing))
        elif self.kind == Kind.LINEAR:
            self.slope.copy_(self.weight)
            values = [self.weight @ (v + self.offset)] * 3
        else:
            excess = v - v.clamp(self.offset, self.ceiling)
            self.slope.copy_(2 * self.weight * excess)
            self.curvature = 2 * self.weight * ((v <= self.offset) | (v >= self.ceiling))
            values = [self.slope @ excess / 2] * 3
        return torch.stack([*values, self.sign * (self.slope @ move[self.rows])])

    def _smooth_cvar(self, losses: Tensor, width: float) -> list[Tensor]:
        cut = self.threshold.item()
        for _ in range(4):  # after a long move, measure again from the new threshold
            level = torch.add(self.centre, losses - cut, alpha=1 / width)
            shift = capped_simplex_shift(level, self.weight, self.ranks)
            cut += shift * width
            if not abs(shift) > 1e3:
                break
        self.threshold.fill_(cut if math.isfinite(cut) else 0)
        level -= shift
        share, above = level.clamp(0, 1), level - self.centre
        self.slope.copy_(self.weight * share)
        self.curvature = self.weight * (share == level) / width
        base = cut * self.ranks.is_first
        minorant = base + width * (self.slope @ above)
        prox = width / 2 * (self.weight @ (share - self.centre).square())
        return [minorant - prox, minorant, base + width * (self.weight @ above.clamp(min=0))]

    def exact(self, image: Tensor, upper: Tensor, smoothing: float) -> Tensor:
        """The unsmoothed value over all ranks, after `linearise` there gave `upper`."""
        if self.kind != Kind.CVAR:
            return upper
        losses, near = self.sign * image[self.rows] + self.offset, self.threshold.item()
        margin = 1.001 * self._width(smoothing) + 4 * EPSILON * abs(near)
        cut = tail_threshold(losses, self.weight, near - margin, near + margin, self.ranks)
        return cut + self.ranks.sum(self.weight @ (losses - cut).clamp(min=0))

    def intercept(self, image: Tensor) -> Tensor:
        """The minorant's value at a zero image, and the size of what is summed to use it."""
        v = self.sign * image[self.rows]
        parts, value = self.slope * self.offset, v.new_zeros(())
        if self.kind == Kind.HINGE:
            parts, value = (
                -self.slope * v,
                self.slope @ (v - v.clamp(self.offset, self.ceiling)) / 2,
            )
        return value + torch.stack([parts.sum(), parts.abs().sum() + self.slope.abs() @ v.abs()])

    def recentre(self) -> None:
        if self.kind == Kind.CVAR:
            self.centre.copy_(self.slope / self.weight.clamp(min=1e-300))
