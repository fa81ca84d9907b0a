"""The multileaf collimator: from prices to the cheapest apertures, and from those to a fluence."""

import numpy as np
import torch
from torch import Tensor

from ...ops.aperture import Pricing, best_apertures
from ...ops.dose import DoseMatrix
from .aperture_set import ApertureSet


class Collimator:
    """`cells` is a case's `beamlet_index`."""

    def __init__(self, cells: Tensor, beamlets: int) -> None:
        self.cells, self.host_cells, self.beamlets = cells, cells.cpu().numpy(), beamlets
        # Through an identity matrix, the pricing kernel takes prices as they are.
        steps = torch.arange(beamlets + 1, device=cells.device)
        parts = steps, steps[:-1], torch.ones_like(steps[1:], dtype=torch.float32)
        identity = torch.sparse_csr_tensor(*parts, device=cells.device, check_invariants=False)
        self._identity = DoseMatrix(identity)

    def cheapest(self, prices: Tensor, allowed: Tensor | None = None) -> Pricing:
        return best_apertures(self._identity, prices, self.cells, allowed)

    def fluence(self, shapes: ApertureSet) -> Tensor:
        """In float64."""
        owner, beamlet = shapes.opened(self.host_cells)
        fluence = np.bincount(beamlet, shapes.intensity[owner], self.beamlets)
        return torch.from_numpy(fluence).to(self.cells.device, torch.float64)
