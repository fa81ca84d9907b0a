"""From a voxel gradient to the best aperture of each beam.

An aperture is a beam and, in each leaf row, the open cells `left <= cell < right`.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .dose import DoseMatrix, as_indices, checked
from .dose_lines import dot_reference
from .library import define


class Pricing(NamedTuple):
    """The cheapest aperture of each beam. A beam that is not allowed has zeros throughout."""

    prices: Tensor  # (beamlets,) float64: the gradient times each column
    values: Tensor  # (beams,) float64: the sum of the open prices, never positive
    left: Tensor  # (beams, leaf rows) int64
    right: Tensor  # (beams, leaf rows) int64; a closed row has left == right == 0


def beamlet_cells(beam: Tensor, row: Tensor, column: Tensor) -> Tensor:
    """The (beams, leaf rows, cells in a row) grid of beamlet numbers, with -1 where none is."""
    named = {"beam": beam, "row": row, "column": column}
    places = [as_indices(place, name, beam.device) for name, place in named.items()]
    if any(len(place) != len(beam) or (place < 0).any() for place in places):
        raise ValueError("each beamlet needs a beam, a row and a column, none of them negative")
    cells = places[0].new_full([int(place.max()) + 1 if len(place) else 0 for place in places], -1)
    cells[tuple(places)] = torch.arange(len(beam), device=beam.device)
    if (cells >= 0).sum() != len(beam):
        raise ValueError("two beamlets have the same beam, row and column")
    return cells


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


def best_apertures_reference(*arguments: Any) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    *_, starts, words, values, gradient, cells, allowed = arguments
    usable = cells >= 0 if allowed is None else (cells >= 0) & allowed[:, None, None]
    wanted = usable.new_zeros(len(starts) - 1)
    wanted[cells[usable]] = True
    prices = dot_reference(starts, words, values, gradient.double()[None], wanted)[0]
    costs = prices.new_zeros(cells.shape).masked_scatter(usable, prices[cells[usable]])
    best = run = prices.new_zeros(cells.shape[:2])
    start, left, right = cells.new_zeros(3, *cells.shape[:2])
    for cell in range(cells.shape[2]):
        start = torch.where(run >= 0, cell, start)
        run = torch.where(usable[..., cell], run.clamp(max=0) + costs[..., cell], 0)
        left = torch.where(run < best, start, left)
        right = torch.where(run < best, cell + 1, right)
        best = torch.minimum(best, run)
    return prices, best.sum(1), left * ~best.isnan(), right * ~best.isnan()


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
