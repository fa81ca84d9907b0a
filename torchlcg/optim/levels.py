"""The level, and the weights of the functions in `max(loss - level, constraints)`."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .projected_gradient import averaging_share

_PULL = 0.05  # a constraint's pull at a centre of one, as a share of the loss's
_CENTRE_RATE = 0.4  # falls with the root of the step count
_SMOOTHING = 0.1  # of the level and the trend
_SPREAD_SMOOTHING = 0.02
_STRONG_CENTRE = 6  # above this, at about twice the loss's pull, a centre changes by factors
_LARGEST_CENTRE = 1e6  # keeps the weight of an impossible constraint finite
_OUTLIER = 10  # spreads; one batch counts for no more than this


@dataclass(frozen=True)
class Levels:
    """Vectors are float64 on the CPU; where they have one more entry, the loss comes first."""

    layout: list[tuple[str, int]]  # each returned tensor's name and size
    steps: int
    level: float
    slopes: Tensor  # gradient norms, which put the functions in one unit
    spreads: Tensor  # typical distances from the level (the loss) or from zero (constraints)
    centre: Tensor  # the roots of the constraints' weights, so that large weights move faster
    trend: Tensor  # by how much each constraint has lately exceeded `loss - level`, in spreads
    mean_weights: Tensor  # averaged over the same steps as the parameters

    @classmethod
    def start(cls, layout: list[tuple[str, int]], values: Tensor) -> "Levels":
        zeros = torch.zeros_like(values)
        return cls(layout, 0, values[0].item(), zeros, zeros, zeros[1:], zeros[1:], zeros)

    def wants_slopes(self) -> bool:
        """Slopes cost a backward pass each, so they are measured ever more rarely."""
        return len(self.centre) > 0 and (self.steps + 1).bit_count() == 1

    def _units(self) -> Tensor:
        """The multipliers at which each constraint would pull as hard as the loss."""
        slopes = torch.where(self.slopes > 0, self.slopes, self.slopes.max().clamp(min=1e-30))
        return slopes[0] / slopes[1:]

    def with_slopes(self, slopes: Tensor) -> "Levels":
        """Change units, and keep the multipliers."""
        known = torch.where(self.slopes > 0, self.slopes, slopes)
        changed = replace(self, slopes=torch.where(slopes > 0, (known + slopes) / 2, known))
        centre = self.centre * (self._units() / changed._units()).sqrt()
        return replace(changed, centre=centre)

    def _pulls(self) -> Tensor:
        return _PULL * (self.centre + self.trend).clamp(min=0).square()

    def _multipliers(self) -> Tensor:
        return self._pulls() * self._units()

    def weights(self) -> Tensor:
        """Convex weights of the functions in the loss's unit, as factors of their own values."""
        return torch.cat([self.slopes.new_ones(1), self._multipliers()]) / (1 + self._pulls().sum())

    def after(self, values: Tensor) -> "Levels":
        """Move the level, and shift weight to the functions that were largest on this batch."""
        steps = self.steps + 1
        multipliers = self._multipliers()
        excess = values.clone()
        excess[0] -= self.level
        spreads = torch.where(self.spreads > 0, self.spreads, excess.abs())
        scales = spreads.clone()
        scales[0] += multipliers @ scales[1:]
        scaled = (excess / scales.clamp(min=1e-300)).clamp(-_OUTLIER, _OUTLIER)
        lead = scaled[1:] - scaled[0]
        rate = _CENTRE_RATE / math.sqrt(steps) * (self.centre / _STRONG_CENTRE).clamp(min=1)
        return replace(
            self,
            steps=steps,
            level=self.level + _SMOOTHING * (excess[0] + multipliers @ excess[1:]).item(),
            spreads=spreads.lerp(excess.abs(), max(_SPREAD_SMOOTHING, 1 / steps)),
            centre=(self.centre + rate * lead).clamp(0, _LARGEST_CENTRE),
            trend=self.trend.lerp(lead, _SMOOTHING),
            mean_weights=self.mean_weights.lerp(self.weights(), averaging_share(steps)),
        )
