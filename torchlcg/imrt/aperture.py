"""One shape of the multileaf collimator."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..utils.arrays import Array, as_count, as_number
from .arrays import as_integers
from .case import Case


@dataclass(frozen=True)
class Aperture:
    """One shape of one beam: the beamlets with `left[row] <= col < right[row]` are open.

    Args:
        beam: Its number in the case, from 0.
        intensity: In the dose matrix's own unit.
        left: For each leaf row of the beam, the first open position.
        right: And the first closed position after that.

    Raises:
        ValueError: If a figure is negative, or `left` exceeds `right`.
    """

    beam: int
    intensity: float
    left: tuple[int, ...]
    right: tuple[int, ...]

    def __post_init__(self) -> None:
        left = as_integers(self.left, "left")
        right = as_integers(self.right, "right", len(left))
        if (left < 0).any() or (left > right).any():
            raise ValueError("an aperture needs 0 <= left <= right in every leaf row")
        object.__setattr__(self, "beam", as_count(self.beam, "beam", least=0))
        object.__setattr__(self, "intensity", as_number(self.intensity, "intensity"))
        object.__setattr__(self, "left", tuple(left.tolist()))
        object.__setattr__(self, "right", tuple(right.tolist()))
        if self.intensity < 0:
            raise ValueError(f"intensity must not be negative, not {self.intensity:g}")

    @property
    def is_connected(self) -> bool:
        """Whether the open rows are consecutive, and each shares a column with the next."""
        left, right = np.array(self.left), np.array(self.right)
        rows = np.flatnonzero(left < right)
        above, below = rows[:-1], rows[1:]
        touch = (below == above + 1) & (left[above] < right[below]) & (left[below] < right[above])
        return bool(touch.all())

    def beamlets(self, case: Case) -> Tensor:
        """The columns of the case's matrix that this aperture opens."""
        return torch.from_numpy(self.opened(case.beamlet_index.cpu().numpy())).to(case.device)

    def opened(self, cells: Array) -> Array:
        """The same, from a case's `beamlet_index` on the host."""
        if self.beam >= len(cells):
            raise ValueError(f"an aperture has beam {self.beam}; the case has {len(cells)}")
        rows = 1 + np.flatnonzero((cells[self.beam] >= 0).any(1)).max(initial=-1)
        if len(self.left) != rows:
            raise ValueError(f"beam {self.beam} has {rows} leaf rows, not {len(self.left)}")
        left, right = np.array([self.left, self.right])[:, :, None]
        place = np.arange(cells.shape[2])
        opened = cells[self.beam, :rows][(left <= place) & (place < right)]
        if len(opened) != sum(self.right) - sum(self.left) or (opened < 0).any():
            raise ValueError(f"an aperture of beam {self.beam} opens a cell that has no beamlet")
        return opened
