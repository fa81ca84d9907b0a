"""The working set: the voxels that the solver sees, as the rows of its image."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ...ops.aperture import Pricing, aperture_doses, best_apertures
from ...ops.dose import DoseMatrix
from ..goals import Goal
from .aperture_set import ApertureSet
from .task import Score, Task

_TARGET_SAMPLE, _ORGAN_SAMPLE, _REST_SAMPLE = 6000, 2500, 1500  # voxels, over all ranks
_ADDED = 600  # the most voxels that one goal adds at a time
_NEAR, _WARM = 0.25, 0.05  # shares of the prescription: close to a limit, and clearly too hot
_CHUNK = 2**20  # entries of a dense temporary


class WorkingSet:
    """The image has a run of rows for each structure with a goal, one for all other voxels, and
    a row for each mean dose, which is exact. A large structure is sampled, unless `seed` is None.
    """

    def __init__(self, task: Task, seed: int | None) -> None:
        self.task, self.ranks, case = task, task.ranks, task.case
        names = dict.fromkeys(goal.structure for goal in task.goals if goal.share is not None)
        self._members: dict[str | None, Tensor] = {name: case.structures[name] for name in names}
        sizes = {name: self.ranks.total(len(rows)) for name, rows in self._members.items()}
        # In the objective, a voxel counts once: in the smallest structure that has it.
        free = task.weight > 0
        self._owned = {}
        for name in sorted(sizes, key=sizes.__getitem__):
            self._owned[name] = free[self._members[name]]
            free[self._members[name]] = False
        self._members[None] = free.nonzero()[:, 0]
        self._owned[None] = free[self._members[None]]
        self._chances, self._draws = {}, {}
        random = np.random.default_rng(seed)
        for name, rows in self._members.items():
            is_target = name in task.prescriptions
            wanted = _TARGET_SAMPLE if is_target else _ORGAN_SAMPLE if name else _REST_SAMPLE
            chance = 1.0 if seed is None else min(1, wanted / max(1, self.ranks.total(len(rows))))
            if name is None and seed is not None:  # a target with only a mean goal is here
                chance = min(1, chance + self._target_chance(rows))
            self._chances[name] = torch.full_like(rows, chance, dtype=torch.float64)
            self._draws[name] = torch.from_numpy(random.random(len(rows))).to(case.device)
        self._set_means()
        self._pack()

    def _target_chance(self, rows: Tensor) -> float:
        count = self.ranks.total(int((self.task.lower[rows] > 0).sum()))
        return min(0.25, _REST_SAMPLE / count) if count else 0.0

    def _set_means(self) -> None:
        task = self.task
        self._averaged = [*dict.fromkeys(g.structure for g in task.goals if g.share is None)]
        self.means = task.volumes.new_zeros(len(self._averaged), task.case.num_beamlets)
        for mean, name in zip(self.means, self._averaged, strict=True):
            rows, shares = task.case.structures[name], torch.zeros_like(task.volumes)
            shares[rows] = task.volumes[rows] / self.ranks.sum(task.volumes[rows].sum())
            mean += self.ranks.sum(task.matrix.transposed(shares))
        self.means = self.means[: len(self.means) * self.ranks.is_first]

    def _pack(self) -> None:
        self._runs: dict[str | None, slice] = {}
        parts, end = [], 0
        for name, rows in self._members.items():
            kept = self._draws[name] < self._chances[name]
            parts.append((rows[kept], 1 / self._chances[name][kept], self._owned[name][kept]))
            self._runs[name] = slice(end, end := end + len(parts[-1][0]))
        self.voxel, stands_for, owned = map(torch.cat, zip(*parts, strict=True))
        self._volumes = self.task.volumes[self.voxel] * stands_for
        self.counted = owned * stands_for  # how many voxels of the objective each row is
        self.matrix = DoseMatrix(self.task.case.matrix, self.voxel)
        self.rows = end + len(self.means)

    def rows_of(self, goal: Goal) -> tuple[slice, Tensor]:
        """The rows that a goal reads, and their volumes. A mean's row is on the first rank."""
        if goal.share is not None:
            run = self._runs[goal.structure]
            return run, self._volumes[run]
        count = int(self.ranks.is_first)
        row = len(self.voxel) + count * self._averaged.index(goal.structure)
        return slice(row, row + count), self._volumes.new_ones(count)

    def add_violators(self, score: Score) -> bool:
        """Add the voxels that break a limit unseen, and those close to it. Returns whether any did.

        A limit is that on hot spots, or a goal that gives up only a small share of its structure.
        """
        task, added = self.task, False
        limits: list[tuple[str | None, int, Tensor | float]]
        limits = [
            (name, 1, task.hot[rows] + _WARM * task.top_dose)
            for name, rows in self._members.items()
        ]
        for goal, excess in zip(task.goals, score.excess, strict=True):
            if excess > 0 and goal.share is not None and goal.share < 0.03:
                limits.append((goal.structure, goal.sign, goal.level))
        for name, sign, level in limits:
            chances = self._chances[name]
            past = sign * (score.dose[self._members[name]] - level)
            if not self.ranks.total(float((past[self._draws[name] >= chances] > 0).any())):
                continue
            near = ((past > -_NEAR * task.top_dose) & (chances < 1)).nonzero()[:, 0]
            count = -(-_ADDED * len(near) // int(self.ranks.total(len(near))))
            chances[near[past[near].topk(min(count, len(near))).indices]] = 1
            added = True
        if added:
            self._pack()
        return added

    def apply(self, fluence: Tensor) -> Tensor:
        """The float64 image of a float64 fluence."""
        return torch.cat([self.matrix.images(fluence.float()[None])[0], self.means @ fluence])

    def image(self, shapes: ApertureSet) -> Tensor:
        return self.apply(self.task.collimator.fluence(shapes))

    def pull_back(self, gradient: Tensor, beamlets: Tensor | None = None) -> Tensor:
        """The price of each beamlet, or only of a mask of them, in the gradient's dtype."""
        own, means = gradient.split([len(self.voxel), len(self.means)])
        return self.ranks.sum(self.matrix.transposed(own, beamlets) + means @ self.means.to(means))

    def price(self, gradient: Tensor, allowed: Tensor | None) -> Pricing:
        case = self.task.case
        if self.ranks.alone and not len(self.means):
            return best_apertures(self.matrix, gradient, case.beamlet_index, allowed)
        beamlets = None if allowed is None else allowed[case.beamlet_beam]
        return self.task.collimator.cheapest(self.pull_back(gradient, beamlets), allowed)

    def images(self, shapes: ApertureSet) -> Iterator[tuple[slice, Tensor]]:
        """The (apertures, rows) float32 images at unit intensity, a few at a time."""
        cells = self.task.case.beamlet_index
        for part in self._chunks(len(shapes)):
            own = shapes[part]
            leaves = (torch.from_numpy(a).to(cells.device) for a in (own.beam, own.left, own.right))
            images = aperture_doses(self.matrix, cells, *leaves)
            if len(self.means):
                opened = own.opened(self.task.collimator.host_cells)
                owner, beamlet = (torch.from_numpy(a).to(cells.device) for a in opened)
                means = self.means.new_zeros(len(own), len(self.means))
                means.index_add_(0, owner, self.means.T[beamlet])
                images = torch.cat([images, means.float()], 1)
            yield part, images

    def entries(self, beamlets: Tensor, rows: Tensor) -> Tensor:
        """The dense (beamlets, rows) float32 part of the matrix."""
        block = self.means.new_empty(len(beamlets), len(rows), dtype=torch.float32)
        for part in self._chunks(len(beamlets)):
            columns = self.matrix.columns(beamlets[part])
            if len(self.means):
                columns = torch.cat([columns, self.means.T[beamlets[part]].float()], 1)
            torch.index_select(columns, 1, rows, out=block[part])
        return block

    def _chunks(self, count: int) -> Iterator[slice]:
        step = max(1, _CHUNK // max(self.matrix.shape))
        return (slice(start, start + step) for start in range(0, count, step))
