"""Moves the leaves of existing apertures, on a quadratic model of the penalty."""

import numpy as np
import torch
from torch import Tensor

from ...ops.leaves import anneal_leaves
from ...ops.library import KERNELS
from ...solvers.monitor import Monitor
from ...utils.arrays import Array
from .aperture_set import ApertureSet
from .elimination import eliminate
from .penalty import Penalty

_ROWS = 2000  # sampled for the curvature
_BEAMLETS = 1500, 3000  # in the model: at least, and at most, whatever the matrix's size
_SWEEPS = 40 if "cpu" in KERNELS else 2  # between fresh gradients


class LeafModel:
    """The penalty's curvature in the beamlets that the leaves of `shapes` may pass over."""

    def __init__(self, penalty: Penalty, shapes: ApertureSet, random: np.random.Generator) -> None:
        self.penalty, self.voxels, self.task = penalty, penalty.voxels, penalty.task
        self.random = random
        cells, device = self.task.collimator.host_cells, self.task.case.device
        self._beamlets = self._movable(shapes)
        self._chosen = torch.from_numpy(self._beamlets).to(device)
        self._mask = torch.zeros(self.task.case.num_beamlets, dtype=torch.bool, device=device)
        self._mask[self._chosen] = True
        self._index = np.full(self.task.case.num_beamlets + 1, -1)
        self._index[self._beamlets] = np.arange(len(self._beamlets))
        self._cells = torch.from_numpy(self._index[cells])
        image = self.voxels.image(shapes)
        penalty.choose_voxels(image)
        self._gram = self._build_gram(penalty.curvature(image))
        diagonal = self._gram.diagonal().numpy()
        owner, beamlet = shapes.opened(cells)
        inside = self._index[beamlet] >= 0
        costs = shapes.intensity[owner[inside]] ** 2 * diagonal[self._index[beamlet[inside]]] / 2
        self._unit = float(np.median(costs)) if len(costs) else 0.0  # of moving one leaf

    def _movable(self, shapes: ApertureSet) -> Array:
        """The open beamlets and their neighbours, of as many beams as fit."""
        cells = self.task.collimator.host_cells[shapes.beams]
        lit = np.isin(cells, shapes.opened(self.task.collimator.host_cells)[1])
        near = lit.copy()
        near[:, 1:] |= lit[:, :-1]
        near[:, :-1] |= lit[:, 1:]
        near[:, :, 1:] |= lit[:, :, :-1]
        near[:, :, :-1] |= lit[:, :, 1:]
        order = self.random.permutation(len(cells))
        entries = self.task.ranks.total(len(self.task.case.matrix.values()))
        most = int(np.clip(entries**0.5, *_BEAMLETS))
        found = cells[order][(near & (cells >= 0))[order]]
        return np.roll(found, -self.random.integers(len(found)) * (len(found) > most))[:most]

    def _build_gram(self, curvature: Tensor) -> Tensor:
        """From the rows of most curvature, and a weighted sample of the others."""
        ranks = self.task.ranks
        level = ranks.sum(curvature.sum()).item() / _ROWS or 1.0
        for _ in range(4):
            level *= ranks.sum((curvature / level).clamp(max=1).sum()).item() / _ROWS or 1.0
        chances = (curvature / level).clamp(max=1)
        passed = (chances.cumsum(0) + self.random.random()).floor()
        rows = (passed.diff(prepend=passed.new_zeros(1)) > 0).nonzero()[:, 0]
        block = self.voxels.entries(self._chosen, rows)
        block *= (curvature[rows] / chances[rows].clamp(min=1e-9)).sqrt().float()
        gram = block.new_empty(len(block), len(block))
        for start in range(0, len(block), 256):  # only one triangle needs multiplying
            end = start + 256
            gram[start:end, start:] = part = block[start:end] @ block[start:].T
            gram[end:, start:end] = part[:, 256:].T
        return ranks.sum(gram).cpu()

    def anneal(
        self, shapes: ApertureSet, heat: float, stages: int, monitor: Monitor
    ) -> ApertureSet:
        """Cool from `heat`, in typical costs of moving a leaf, with a fresh gradient each stage.

        A stage that raises the true penalty by more than its heat explains is undone, and the
        next one trusts the model less.
        """
        image, trust = self.voxels.image(shapes), 1.0
        for stage in range(stages):
            if monitor.stop or monitor.tick():
                break
            if stage % 2:
                self.penalty.choose_voxels(image)
            before, gradient = self.penalty.linearise(image)
            temperature = heat * self._unit * max(0, 1 - stage / (stages - 2))
            moved = self._sweep(shapes, trust * gradient, trust * temperature)
            trial = self.voxels.image(moved)
            rise = self.task.ranks.sum(self.penalty.linearise(trial)[0] - before).item()
            if rise < temperature * (shapes.left < shapes.right).sum():
                shapes, image, trust = moved, trial, min(1.0, 1.3 * trust)
            else:
                trust /= 2
        return shapes.tidy()

    def _sweep(self, shapes: ApertureSet, gradient: Tensor, temperature: float) -> ApertureSet:
        prices = self.voxels.pull_back(gradient.float(), self._mask)[self._chosen].cpu()
        capped = self.task.limits.phi is not None or shapes.intensity.sum() > 0.97 * self.task.cap
        state = map(torch.from_numpy, vars(shapes).values())
        seed = int(self.random.integers(2**62))
        model = self._gram, prices, self._cells
        moved = anneal_leaves(*model, *state, temperature, _SWEEPS, not capped, seed)
        return ApertureSet(shapes.beam, *(self.task.agreed(part.numpy()) for part in moved))

    def pruned(self, shapes: ApertureSet, count: int) -> ApertureSet:
        """Drop, one by one, the aperture that the others' intensities best make up for."""
        owner, beamlet = shapes.opened(self.task.collimator.host_cells)
        opened = np.zeros((len(shapes), len(self._gram) + 1), np.float32)
        opened[owner, self._index[beamlet]] = shapes.intensity[owner]
        fluences = torch.from_numpy(opened[:, :-1])
        hessian = (fluences @ self._gram @ fluences.T).double().numpy()
        return shapes.weighted(
            shapes.intensity * self.task.agreed(eliminate(hessian, count))
        ).tidy()
