"""Simulated annealing of leaf positions and intensities, on a quadratic model of the fluence.

One move follows another, on data whose size does not depend on the voxels. So this runs on the
host, whatever device holds the dose.

`anneal_leaves` lowers `gradient @ d + d @ gram @ d / 2`, where `d` is the change in the fluence.
`gram` and `gradient` are float32. `cells` is the (beams, leaf rows, positions) grid of their
indices, with -1 where no leaf may pass. A sweep proposes one move in each row of each aperture.
It returns the new `left`, `right` and float64 `weights`, which move only if `reweigh`.
"""

import torch

from .library import define
from .reference.leaves import anneal_leaves_reference

anneal_leaves = define(
    "anneal_leaves(Tensor gram, Tensor gradient, Tensor cells, Tensor beam, Tensor left, "
    "Tensor right, Tensor weights, float temperature, int sweeps, bool reweigh, int seed) "
    "-> (Tensor, Tensor, Tensor)",
    anneal_leaves_reference,
    lambda *arguments: tuple(torch.empty_like(tensor) for tensor in arguments[4:7]),
)
