"""The fluences that apertures can deliver, as a domain."""

import numpy as np
import torch
from torch import Tensor

from ...domains import Domain
from ...ops.aperture import Pricing, best_apertures
from ...ops.dose import DoseMatrix
from ...utils.arrays import as_positive
from ..case import Case
from .shapes import Shapes


class Apertures(Domain):
    """The fluences of all plans for `case` whose intensities sum to at most `max_intensity`.

    A point has one entry per beamlet. A vertex is zero, or one aperture at the full intensity.
    """

    def __init__(self, case: Case, max_intensity: float) -> None:
        if not isinstance(case, Case):
            raise TypeError(f"case must be an imrt.Case, not {type(case).__name__}")
        self.max_intensity = as_positive(max_intensity, "max_intensity")
        self._cells, self._beamlets = case.beamlet_index, case.num_beamlets
        self._host_cells = self._cells.cpu().numpy()
        # Through an identity matrix, the pricing kernel takes prices as they are.
        steps = torch.arange(self._beamlets + 1, device=case.device)
        parts = (
            steps,
            steps[:-1],
            torch.ones(self._beamlets, dtype=torch.float32, device=case.device),
        )
        identity = torch.sparse_csr_tensor(*parts, device=case.device, check_invariants=False)
        self._identity = DoseMatrix(identity)

    def lmo(self, direction: Tensor) -> Tensor:
        pricing = self._cheapest(direction.to(self._cells.device))
        beam = pricing.values.argmin()[None]
        parts = (part.cpu().numpy() for part in (beam, pricing.left[beam], pricing.right[beam]))
        beams, left, right = parts
        return self._fluence(Shapes(beams, left, right, np.array([self.max_intensity]))).to(
            direction
        )

    def _shape(self) -> tuple[int, ...]:
        return (self._beamlets,)

    def _cheapest(self, prices: Tensor, allowed: Tensor | None = None) -> Pricing:
        return best_apertures(self._identity, prices, self._cells, allowed)

    def _fluence(self, shapes: Shapes) -> Tensor:
        """In float64."""
        owner, beamlet = shapes.opened(self._host_cells)
        fluence = np.bincount(beamlet, shapes.intensity[owner], self._beamlets)
        return torch.from_numpy(fluence).to(self._cells.device, torch.float64)
