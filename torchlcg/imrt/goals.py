"""Dose goals, and their exact evaluation on a dose."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..ops.thresholds import tail_threshold
from ..utils.ranks import ALONE, Ranks
from .case import Case

# Shares this close count as equal, so that 95% of 100 voxels is 95 voxels whatever the rounding.
SHARE_TOLERANCE = 1e-10


@dataclass(frozen=True)
class Goal:
    """At most `share` of the structure's volume may have `sign * (dose - level) > 0`."""

    structure: str
    metric: str  # "V", "D", "Dmax", "Dmin" or "Dmean"
    sign: int  # +1 limits the dose from above, -1 from below
    level: float  # Gy
    percent: float | None = None  # the share of the volume that a V or D goal names
    priority: int = 1  # a rank: 1 comes first

    @property
    def share(self) -> float | None:
        """The share of the volume allowed on the wrong side of `level`; None for a mean."""
        if self.percent is None:
            return None if self.metric == "Dmean" else 0.0
        return (self.percent if self.sign > 0 else 100 - self.percent) / 100

    @property
    def unit(self) -> str:
        return "%" if self.metric == "V" else "Gy"

    @property
    def wanted(self) -> float:
        """The right-hand side, in `unit`."""
        return self.percent if self.metric == "V" and self.percent is not None else self.level

    @property
    def quantity(self) -> str:
        """The left-hand side, such as "V68" or "Dmax"."""
        if self.percent is None:
            return self.metric
        return f"{self.metric}{self.level if self.metric == 'V' else self.percent:.15g}"

    @property
    def condition(self) -> str:
        """The rest, such as ">= 95%"."""
        unit = "%" if self.metric == "V" else " Gy"
        return f"{'<=' if self.sign > 0 else '>='} {self.wanted:.15g}{unit}"

    def __str__(self) -> str:
        return f"{self.structure}: {self.quantity} {self.condition}"

    def deciding_dose(self, dose: Tensor, volumes: Tensor, ranks: Ranks = ALONE) -> float:
        """The one dose that decides this goal, from the structure's own doses and volumes.

        The goal is met if `sign * (deciding_dose - level)` is negative and missed if it is
        positive. At zero it is met, unless it reads "Vd <= p". A goal that no dose can miss
        gives an infinity.
        """
        if self.metric == "Dmean":
            total, volume = ranks.sum(torch.stack([dose.double() @ volumes, volumes.sum()]))
            # Rounding must not carry the mean of equal doses past them.
            return min(max(float(total / volume), -largest(-dose, ranks)), largest(dose, ranks))
        if self.metric == "V" and self.share == 1:
            return -self.sign * math.inf
        if self.metric == "Dmin" or self.percent == 100:
            return -largest(-dose, ranks)
        if not self.percent:
            return largest(dose, ranks)
        # "Vd <= p" turns on the first voxel past p; all others on the one that completes p.
        slack = SHARE_TOLERANCE if self.metric == "V" and self.sign > 0 else -SHARE_TOLERANCE
        share = max(self.percent / 100 + slack, SHARE_TOLERANCE)
        caps = volumes / (share * ranks.sum(volumes.sum()))
        return tail_threshold(dose.double(), caps, ranks)

    def evaluate(self, case: Case, dose: Tensor, ranks: Ranks = ALONE) -> "GoalResult":
        """Judge this goal on `dose`, which has one value per voxel of the case."""
        inside = dose[case.structures[self.structure]].double()
        volumes = case.volumes(self.structure)
        reached = self.deciding_dose(inside, volumes, ranks)
        excess = self.sign * (reached - self.level)
        met = excess <= 0
        if self.metric == "V":
            volumes = volumes / largest(volumes, ranks)
            sums = torch.stack([volumes[inside >= self.level].sum(), volumes.sum()])
            part, whole = ranks.sum(sums).tolist()
            reached = 100 * part / whole
            met = excess < 0 if self.sign > 0 else met
        return GoalResult(self, reached, met, max(0.0, excess))


def largest(values: Tensor, ranks: Ranks = ALONE) -> float:
    """Over all ranks, some of which may have no values."""
    return float(ranks.max(values.max() if len(values) else values.new_full((), -math.inf)))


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
    def wanted(self) -> float:
        return self.goal.wanted

    @property
    def unit(self) -> str:
        return self.goal.unit

    @property
    def reached_text(self) -> str:
        """`reached` with its unit, and with digits enough that a miss does not look like a tie."""
        digits = 2
        while not self.met and digits < 8 and abs(self.reached - self.wanted) < 10**-digits:
            digits += 1
        return f"{self.reached:.{digits}f}{'%' if self.unit == '%' else ' Gy'}"

    @property
    def verdict(self) -> str:
        if self.met:
            return "met"
        return f"missed by {self.shortfall:.3g} Gy" + (", unavoidably" if self.proven else "")

    def __repr__(self) -> str:
        return f"{self.text}: reached {self.reached_text}, {self.verdict}"
