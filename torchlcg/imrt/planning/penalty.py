"""The true goals as a squared hinge, which is convex once the voxels given up are chosen."""

import math

import numpy as np
import torch
from torch import Tensor

from ...functions.squared_hinge import SquaredHingeRows, add_squared_hinge
from ...functions.table import Placement
from ...utils.arrays import Array
from .model import objective_terms
from .task import SPOT_VOXELS
from .working_set import WorkingSet

_MARGIN = 0.02  # a goal's hinge starts this share of the prescription inside its limit
_BLUR = 0.015  # how far, as such a share, doses wander while a curvature is in use
_FIRST_STRENGTH, _STRONGEST = 100, 1e5
_BIAS = 0.15  # a goal is pressed until it holds by this share of its margin


class Penalty:
    """The objective, a hinge on hot spots, and a hinge for each goal times its `strengths`.

    A goal gives up the worst voxels that it may, and pulls the others inside its limit.
    """

    def __init__(self, voxels: WorkingSet) -> None:
        self.voxels, self.task = voxels, voxels.task
        self.strengths: Array = np.full(len(self.task.goals), _FIRST_STRENGTH, float)
        self.margins: Array = np.full(len(self.task.goals), _MARGIN * self.task.top_dose)
        self._priorities = np.array([goal.priority for goal in self.task.goals], float)
        self.build()

    def build(self) -> None:
        """Lay out the terms on the working set as it is now."""
        voxels, task, ranks = self.voxels, self.task, self.task.ranks
        builder, spans = objective_terms(voxels), [slice(0, len(voxels.voxel))] * 2
        ceilings = task.hot[voxels.voxel]
        self._spots = ranks.sum(voxels.counted.sum()).item() / SPOT_VOXELS
        add_squared_hinge(builder, Placement(0, 0, len(ceilings)), voxels.counted, upper=ceilings)
        self._sizes = np.ones(len(task.goals))
        for at, goal in enumerate(task.goals):
            run, volumes = voxels.rows_of(goal)
            count = ranks.total(len(task.case.structures[goal.structure]))
            narrow = 0 if goal.share is None else 1 / (SPOT_VOXELS / count + 10 * goal.share)
            self._sizes[at] = 0.1 if goal.share is None else max(1, narrow)
            add_squared_hinge(builder, Placement(0, run.start, run.stop - run.start), volumes)
            spans.append(run)
        self.table, self.runs = builder.build(), spans[2:]
        device = task.case.device
        self._row = torch.cat([torch.arange(s.start, s.stop, device=device) for s in spans])
        self._term = torch.repeat_interleave(self.table.terms[:, 4]).to(device)
        self.entries = [slice(at, at + size) for at, size in self.table.terms[2:, 3:5].tolist()]
        self._apply_strengths()

    def _apply_strengths(self) -> None:
        self.table.factors[0, 2:] = torch.from_numpy(self.strengths * self._sizes)
        urgency = max(1, self.strengths.max() / _FIRST_STRENGTH)
        self.table.factors[0, 1] = self._spots * urgency**0.5  # hot spots give way more slowly
        self._weight = self.table.parameters[0, 0] * self.table.factors[0, self._term]

    def choose_voxels(self, image: Tensor) -> None:
        """Choose the voxels to give up at this image."""
        for at, goal in enumerate(self.task.goals):
            run, side = self.runs[at], goal.sign
            limits = self.table.parameters[0, 2 if side > 0 else 1, self.entries[at]]
            edge = goal.level - side * self.margins[at]
            limits.fill_(side * math.inf if goal.share == 1 else max(edge, goal.level / 2))
            if goal.share and goal.share < 1:
                cut = goal.deciding_dose(image[run], self.voxels.rows_of(goal)[1], self.task.ranks)
                limits.masked_fill_(side * (image[run] - cut) > 0, side * math.inf)

    def adapt(self, excess: Array) -> None:
        """Press harder on the goals that are missed, first things first, and ease the others."""
        priorities, missed = self._priorities, excess > 0
        first = priorities[missed].min(initial=priorities.max())
        change = np.clip(excess / self.margins + _BIAS, -0.3, 0.5)
        change = np.where(missed & (priorities > first), -0.3, change)
        strengths = self.strengths * np.exp(change)
        self.strengths = (strengths * min(1, _STRONGEST / strengths.max())).clip(min=1)
        self._apply_strengths()

    def demote_worst(self, excess: Array) -> bool:
        """Of the first goals missed, put the worst behind its peers, if there are several."""
        missed = excess > 0
        missed &= self._priorities == self._priorities[missed].min()
        if missed.sum() < 2:
            return False
        spares_tissue = np.array([goal.sign > 0 for goal in self.task.goals])
        missed &= spares_tissue | ~(missed & spares_tissue).any()  # coverage is given up last
        worst = np.where(missed, excess, 0).argmax()
        self._priorities[worst] += 0.5 * (1 - self._priorities[worst] % 1)
        return True

    def linearise(self, image: Tensor) -> tuple[Tensor, Tensor]:
        """This rank's part of the value, and the gradient."""
        _, lower, upper = self.table.parameters[0]
        values, slopes, _ = SquaredHingeRows.at(image[self._row], self._weight, lower, upper)
        return values.sum(), torch.zeros_like(image).index_add_(0, self._row, slopes)

    def curvature(self, image: Tensor) -> Tensor:
        """Each row's second derivative, averaged over the doses that it may soon have."""
        _, lower, upper = self.table.parameters[0]
        doses, blur = image[self._row], _BLUR * self.task.top_dose
        room = torch.minimum(doses - lower, upper - doses).clamp(min=0)
        outside = 1 / (1 + (room / blur).square())
        return torch.zeros_like(image).index_add_(0, self._row, self._weight * outside, alpha=2)
