"""From a voxel gradient to the best aperture of each beam.

An aperture is a beam and, in each leaf row, the open cells `left <= cell < right`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .dose import DoseMatrix, checked
from .library import define
from .reference.aperture import best_apertures_reference


class Pricing(NamedTuple):
    """The cheapest aperture of each beam. A beam that is not allowed has zeros throughout."""

    prices: Tensor  # (beamlets,) float64: the gradient times each column
    values: Tensor  # (beams,) float64: the sum of the open prices, never positive
    left: Tensor  # (beams, leaf rows) int64
    right: Tensor  # (beams, leaf rows) int64; a closed row has left == right == 0


def aperture_doses(
    dose: DoseMatrix, cells: Tensor, beam: Tensor, left: Tensor, right: Tensor
) -> Tensor:
    """The (apertures, voxels) float32 doses of apertures at unit intensity.

    `beam` is (apertures,); `left` and `right` are (apertures, leaf rows).
    """
    place = torch.arange(cells.shape[2], device=cells.device)
    beamlet = cells.index_select(0, beam)
    is_open = (left[..., None] <= place) & (place < right[..., None]) & (beamlet >= 0)
    fluences = dose.by_row.values.new_zeros(len(beam), dose.shape[1])
    fluences.scatter_add_(1, beamlet.clamp(min=0).flatten(1), is_open.flatten(1).float())
    return dose.images(fluences)


def best_apertures(
    dose: DoseMatrix, gradient: Tensor, cells: Tensor, allowed: Tensor | None = None
) -> Pricing:
    """Minimise `gradient @ dose of the aperture` in each allowed beam, opening no empty cell.

    All arithmetic is float64, whatever the gradient's type. A value is therefore within
    `(voxels + cells of a beam) * 2**-53 * S` of the exact minimum, to first order, where S is
    the sum of `|gradient * entry|` over the beam's entries. A NaN price makes its beam's value NaN.
    Of equally cheap openings of a row, the one that ends first wins, and then the shortest.
    """
    gradient = checked(gradient.detach(), "gradient", dose.shape[0])
    allowed = None if allowed is None else allowed.contiguous()
    lines = *dose.by_row, *dose.by_column
    return Pricing(*best_apertures_operator(*lines, gradient, cells.contiguous(), allowed))


def _best_apertures_fake(*arguments: Any) -> tuple[Tensor, ...]:
    *_, starts, _, _, _, cells, _ = arguments
    sizes = starts.shape[0] - 1, cells.shape[0]
    prices, values = (cells.new_empty(size, dtype=torch.float64) for size in sizes)
    return prices, values, cells.new_empty(cells.shape[:2]), cells.new_empty(cells.shape[:2])


best_apertures_operator = define(
    "best_apertures(Tensor row_starts, Tensor row_words, Tensor row_values, Tensor starts, "
    "Tensor words, Tensor values, Tensor gradient, Tensor cells, Tensor? allowed) "
    "-> (Tensor, Tensor, Tensor, Tensor)",
    best_apertures_reference,
    _best_apertures_fake,
)
