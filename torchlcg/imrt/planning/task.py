"""What a plan is asked to do, and how a dose is judged on every voxel."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...ops.dose import DoseMatrix
from ...utils.arrays import Array
from ...utils.ranks import Ranks
from ..case import Case
from ..goals import Goal, largest
from .aperture_set import ApertureSet
from .collimator import Collimator

_OPEN_FIELDS = 25  # the default cap on intensity, in open fields that give the prescription
_WINDOW = 1.06  # a target's dose is free of cost up to this multiple of its prescription
_HEALTHY = 0.03  # the weight of all healthy tissue, where a target has 1
_HOT = 1.1  # a hot spot is above the prescription, and this multiple of a target's own
SPOT_VOXELS = 1000  # a limit on every voxel weighs each as one of so many, however many there are
_SAFETY = 2e-5  # a goal must hold by this share of its dose, to survive any order of summing
_MISS = 0.01  # missing a goal at all counts as much as this share of the prescription


@dataclass(frozen=True)
class Limits:
    angles: int | None = None
    apertures: int | None = None
    intensity: float | None = None
    phi: float | None = None


class Score(NamedTuple):
    """How a plan fares on every voxel."""

    dose: Tensor
    excess: Array  # per goal, the Gy by which it is missed; negative if it is met
    objective: float
    cost: float  # the objective, and the price of hot spots
    misses: tuple[float, ...]  # per priority, in Gy: less is better, the first foremost

    @property
    def met(self) -> bool:
        return not any(self.misses)


class Task:
    """The objective is `weight @ (distance of the dose from [lower, upper]) ** 2`, by voxel."""

    def __init__(self, case: Case, goals: list[Goal], limits: Limits, ranks: Ranks) -> None:
        self.case, self.goals, self.limits, self.ranks = case, goals, limits, ranks
        self.matrix = DoseMatrix(case.matrix)
        self.open_dose = self.matrix @ case.matrix.values().new_ones(case.num_beamlets)
        volumes = case.voxel_volumes
        self.volumes = torch.ones_like(self.open_dose).double() if volumes is None else volumes
        self.prescriptions = _prescriptions(goals)
        self.top_dose = max(self.prescriptions.values(), default=1.0)  # the unit of all doses
        self._sign = np.array([goal.sign for goal in goals])
        self._safe = np.array([goal.level for goal in goals]) * (1 - self._sign * _SAFETY)
        self._rank = np.unique([goal.priority for goal in goals], return_inverse=True)[1]
        self._set_objective()
        self.cap = limits.intensity or _OPEN_FIELDS * self._open_field()
        self.collimator = Collimator(case.beamlet_index, case.num_beamlets)
        self.no_apertures = ApertureSet.none(case.beamlet_index.shape[1])

    def _set_objective(self) -> None:
        self.lower, self.weight = torch.zeros_like(self.volumes), torch.zeros_like(self.volumes)
        for name, dose in sorted(self.prescriptions.items(), key=lambda item: item[1]):
            rows = self.case.structures[name]
            self.lower[rows] = dose
            self.weight[rows] = self.volumes[rows] / self.ranks.sum(self.volumes[rows].sum())
        healthy = self.volumes * ((self.lower == 0) & (self.open_dose > 0))
        self.weight += _HEALTHY * healthy / (self.ranks.sum(healthy.sum()).item() or 1)
        self.upper = _WINDOW * self.lower
        self.hot = (_HOT * self.lower).clamp(min=self.top_dose)
        self._counted = self.weight.nonzero()[:, 0]

    def _open_field(self) -> float:
        """The intensity at which the average open beam gives the neediest target its dose."""
        needs = []
        for name, dose in self.prescriptions.items():
            doses = self.open_dose[self.case.structures[name]].double()
            total, count = self.ranks.sum(torch.stack([doses.sum(), (doses > 0).sum()])).tolist()
            needs += [dose * self.case.num_beams * count / total] if total else []
        return max(needs, default=self.top_dose / (largest(self.open_dose, self.ranks) or 1))

    def _load(self, shapes: ApertureSet) -> float:
        """At most 1 if the limits on intensity hold."""
        peaks = 0.0 if self.limits.phi is None else shapes.peaks() / self.limits.phi
        return max(shapes.intensity.sum(), peaks) / self.cap * (1 + 1e-12)

    def deliverable(self, shapes: ApertureSet) -> ApertureSet:
        """Scaled down, if need be, to obey the limits on intensity."""
        shapes = shapes.tidy()
        return shapes.weighted(shapes.intensity / max(1.0, self._load(shapes)))

    def judge(self, shapes: ApertureSet) -> Score:
        dose = self.matrix @ self.collimator.fluence(shapes).float()
        reached = []
        for goal in self.goals:
            rows = self.case.structures[goal.structure]
            reached.append(goal.deciding_dose(dose[rows], self.volumes[rows], self.ranks))
        rows = self._counted
        own = dose[rows].double()
        distance = own - own.clamp(self.lower[rows], self.upper[rows])
        heat = (own - self.hot[rows]).clamp(min=0)
        sums = torch.stack([self.weight[rows] @ distance.square(), heat @ heat / SPOT_VOXELS])
        figures = self.agreed(np.array(reached + self.ranks.sum(sums).tolist()))
        excess, (objective, spots) = self._sign * (figures[:-2] - self._safe), figures[-2:].tolist()
        return Score(dose, excess, objective, objective + spots, self._misses(excess))

    def _misses(self, excess: Array) -> tuple[float, ...]:
        costs = np.where(excess > 0, excess + _MISS * self.top_dose, 0)
        return tuple(np.bincount(self._rank, costs).tolist())

    def best_factor(self, shapes: ApertureSet, score: Score) -> tuple[tuple[float, ...], float]:
        """The least misses from scaling all intensities alike, and the factor that gives them."""
        reached = self._safe + self._sign * score.excess
        movable = (reached > 0) & np.isfinite(reached)
        ties = (self._safe * (1 - self._sign * _SAFETY))[movable] / reached[movable]
        factors = np.append(ties[ties > 0], 1).clip(max=1 / max(self._load(shapes), 1e-300))
        return min((self._misses(self._sign * (f * reached - self._safe)), f) for f in factors)

    def agreed(self, array: Array) -> Array:
        """The first rank's copy of what steers the search."""
        return self.ranks.first(torch.from_numpy(array)).numpy()


def _prescriptions(goals: list[Goal]) -> dict[str, float]:
    """For each target, the highest dose that at least half of it must get, or else any."""
    asked: dict[str, list[tuple[bool, float]]] = {}
    for goal in goals:
        if goal.sign < 0 and goal.level > 0 and goal.share != 1:
            asked.setdefault(goal.structure, []).append(((goal.share or 0) <= 0.5, goal.level))
    return {name: max(levels)[1] for name, levels in asked.items()}
