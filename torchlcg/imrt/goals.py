"""Dose goals, and their exact evaluation on a dose."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..ops.thresholds import tail_row, tail_threshold
from ..utils.ranks import ALONE, Ranks

# Shares this close count as equal, so that 95% of 100 voxels is 95 voxels whatever the rounding.
SHARE_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Goal:
    """At most `share` of the structure's volume may have `sign * (dose - level) > 0`.

    An `aim` has no limit: a V aim has only its `level`, and a D aim only its `percent`.
    """

    structure: str
    metric: str  # "V", "D", "Dmax", "Dmin", "Dmean" or "gEUD"
    sign: int  # +1 limits the dose from above, -1 from below
    level: float  # Gy
    percent: float | None = None  # the share of the volume that a V or D goal names
    priority: int = 1  # a rank: 1 comes first
    exponent: float | None = None  # gEUD's a
    aim: bool = False
    # How it was written, where that is not in Gy and percent of the volume.
    label: str = field(default="", compare=False)  # the left-hand side
    limit: float | None = field(default=None, compare=False)  # the right-hand side
    limit_unit: str = field(default="", compare=False)
    scale: float = field(default=1.0, compare=False)  # how many of those make a Gy or a percent

    @property
    def share(self) -> float | None:
        """The share of the volume allowed on the wrong side of `level`; None for a mean or gEUD."""
        if self.percent is None:
            return None if self.metric in ("Dmean", "gEUD") else 0.0
        return min(1.0, (self.percent if self.sign > 0 else 100 - self.percent) / 100)

    @property
    def unit(self) -> str:
        return self.limit_unit or ("%" if self.metric == "V" else "Gy")

    @property
    def wanted(self) -> float | None:
        """The right-hand side, in `unit`. An aim has none."""
        if self.aim or self.limit is not None:
            return self.limit
        return self.percent if self.metric == "V" else self.level

    @property
    def is_cold_volume(self) -> bool:
        """Whether it was written for the volume below `level`."""
        return self.label.startswith("CV")

    @property
    def quantity(self) -> str:
        """The left-hand side, such as "V68" or "Dmax"."""
        if self.label or self.metric not in ("V", "D"):
            return self.label or self.metric
        return f"{self.metric}{self.level if self.metric == 'V' else self.percent:.15g}"

    @property
    def condition(self) -> str:
        """The rest, such as ">= 95%" or "minimize"."""
        at_most = (self.sign > 0) != self.is_cold_volume
        if self.aim:
            return "minimize" if at_most else "maximize"
        return f"{'<=' if at_most else '>='} {self.with_unit(f'{self.wanted:.15g}')}"

    def with_unit(self, number: str) -> str:
        return f"{number}{'' if self.unit == '%' else ' '}{self.unit}"

    def __str__(self) -> str:
        if not self.aim:
            return f"{self.structure}: {self.quantity} {self.condition}"
        unit = "" if self.unit == ("%" if self.metric == "V" else "Gy") else f"[{self.unit}]"
        return f"{self.structure}: {self.condition} {self.quantity}{unit}"

    def deciding_dose(self, dose: Tensor, volumes: Tensor, ranks: Ranks = ALONE) -> Tensor:
        """The one float64 dose that decides this goal, from the structure's doses and volumes.

        The goal is met if `sign * (deciding_dose - level)` is negative and missed if it is
        positive. At zero it is met, unless it reads "Vd <= p". A goal that no dose can miss
        gives an infinity.
        """
        dose = dose.double()
        if self.share is None:
            return power_mean(dose, volumes, self.exponent or 1.0, ranks)
        if self.metric == "V" and self.share == 1:
            return dose.new_full((), -self.sign * math.inf)
        if (self.percent or 0) > 100:  # the dose to more cc than there are
            return dose.new_zeros(())
        if self.metric == "Dmin" or self.percent == 100:
            return -largest(-dose, ranks)
        if not self.percent:
            return largest(dose, ranks)
        # "Vd <= p" turns on the first voxel past p; all others on the one that completes p.
        slack = SHARE_TOLERANCE if self.metric == "V" and self.sign > 0 else -SHARE_TOLERANCE
        share = max(self.percent / 100 + slack, SHARE_TOLERANCE)
        if not ranks.alone:
            caps = volumes / (share * ranks.sum(volumes.sum()))
            return dose.new_full((), tail_threshold(dose, caps, ranks=ranks))
        if volumes.stride(0) == 0:  # equal volumes need no sorting
            return dose[tail_row(dose, 1 / (share * len(dose)))][0]
        return dose[tail_row(dose, volumes / (share * volumes.sum()))][0]

    def figures(self, dose: Tensor, volumes: Tensor, ranks: Ranks = ALONE) -> Tensor:
        """The deciding dose, and the measure itself in Gy or in percent of the volume."""
        deciding = self.deciding_dose(dose, volumes, ranks)
        if self.metric != "V":
            return deciding.expand(2)
        volumes = volumes / largest(volumes, ranks)  # exact for equal volumes
        sums = torch.stack([(volumes * (dose.double() >= self.level)).sum(), volumes.sum()])
        part, whole = ranks.sum(sums)
        return torch.stack([deciding, 100 * part / whole])

    def result(self, deciding: float, measure: float) -> "GoalResult":
        """What follows from the `figures`."""
        excess = -1.0 if self.aim else self.sign * (deciding - self.level)
        met = excess < 0 if self.metric == "V" and self.sign > 0 else excess <= 0
        reached = self.scale * (100 - measure if self.is_cold_volume else measure)
        return GoalResult(self, reached, met, max(0.0, excess))


def largest(values: Tensor, ranks: Ranks = ALONE) -> Tensor:
    """Over all ranks, some of which may have no values."""
    return ranks.max(values.max() if len(values) else values.new_full((), -math.inf))


def power_mean(dose: Tensor, volumes: Tensor, exponent: float, ranks: Ranks = ALONE) -> Tensor:
    """Niemierko's gEUD. At an exponent of 1 it is the mean."""
    least, most = -largest(-dose, ranks), largest(dose, ranks)
    unit = 1.0 if exponent == 1 else (most if exponent > 0 else least)  # so that no power overflows
    powers = dose if exponent == 1 else (dose / unit).nan_to_num(1.0) ** exponent
    total, volume = ranks.sum(torch.stack([(powers * volumes).sum(), volumes.sum()]))
    # Rounding must not carry the mean of equal doses past them.
    return (unit * (total / volume) ** (1 / exponent)).clamp(least, most)


@dataclass(frozen=True)
class GoalResult:
    """How a plan fares on one goal."""

    goal: Goal
    reached: float  # in `unit`
    met: bool
    shortfall: float  # the Gy by which the dose-volume curve passes on the wrong side; 0 if met
    proven: bool = False  # missed, and it is proven that the goals cannot all be met

    @property
    def text(self) -> str:
        return str(self.goal)

    @property
    def wanted(self) -> float | None:
        return self.goal.wanted

    @property
    def unit(self) -> str:
        return self.goal.unit

    @property
    def reached_text(self) -> str:
        """`reached` with its unit, and with digits enough that a miss does not look like a tie."""
        digits = 2
        while not self.met and digits < 8 and abs(self.reached - (self.wanted or 0)) < 10**-digits:
            digits += 1
        return self.goal.with_unit(f"{self.reached:.{digits}f}")

    @property
    def verdict(self) -> str:
        if self.met:
            return "met"
        return f"missed by {self.shortfall:.3g} Gy" + (", unavoidably" if self.proven else "")

    def __repr__(self) -> str:
        return f"{self.text}: reached {self.reached_text}, {self.verdict}"
