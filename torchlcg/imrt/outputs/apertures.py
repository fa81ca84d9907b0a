"""The apertures' shapes, as each beam's source sees them."""

import math

import numpy as np
from matplotlib.figure import Figure

from ..case import Case
from ..plan import Aperture, Plan
from .figures import beam_label, colour, new_figure

MOST_APERTURES = 120
_COLUMNS = 10
_INCHES = 1.15  # for one aperture
_SHAPE = 0.76  # the part of its square that the leaves take; the label takes the rest
_HUES = 7  # the eighth colour is grey, like the leaves
_LEAF = (0.85, 0.85, 0.85, 1.0)


def draw_apertures(case: Case, plan: Plan) -> Figure:
    """One tile an aperture, by beam and then by falling intensity."""
    strongest = sorted(plan.apertures, key=lambda aperture: -aperture.intensity)[:MOST_APERTURES]
    shown = sorted(strongest, key=lambda aperture: aperture.beam)
    count = f"{len(plan.apertures)} apertures"
    if len(shown) < len(plan.apertures):
        count = f"The strongest {len(shown)} of {count}"
    columns = min(_COLUMNS, max(4, math.ceil(math.sqrt(1.5 * len(shown)))))
    rows = max(1, math.ceil(len(shown) / columns))
    title = f"{count}: beam and intensity\nOpen in colour, closed in grey"
    figure, axes = new_figure(columns * _INCHES, rows * _INCHES + 0.9, title)
    cell = _SHAPE / max(case.beamlet_index.shape[1:])
    beams = plan.beams
    # Tiles share one pair of axes, since laying out a hundred pairs takes many seconds.
    for number, aperture in enumerate(shown):
        x, y = number % columns + 0.5, -(number // columns) - 0.58
        tile = _tile(case, aperture, colour(beams.index(aperture.beam) % _HUES))
        up, across = cell * tile.shape[0] / 2, cell * tile.shape[1] / 2
        extent = (x - across, x + across, y - up, y + up)
        axes.imshow(tile, extent=extent, origin="lower", interpolation="nearest")
        label = f"{beam_label(case, aperture.beam)}   {aperture.intensity:.4g}"
        axes.text(x, y + up + 0.03, label, ha="center", va="bottom", fontsize=8)
    axes.set(xlim=(0, columns), ylim=(-rows, 0))
    axes.set_axis_off()
    return figure


def _tile(case: Case, aperture: Aperture, paint: tuple[float, ...]) -> np.ndarray:
    """RGBA by (leaf row, leaf position), clear where the beam has no beamlet."""
    cells = case.beamlet_index[aperture.beam].cpu().numpy()
    tile = np.zeros((*cells.shape, 4))
    tile[cells >= 0] = _LEAF
    tile[np.isin(cells, aperture.beamlets(case).cpu().numpy())] = paint
    rows, cols = np.nonzero(cells >= 0)
    return tile[: rows.max(initial=0) + 1, : cols.max(initial=0) + 1]
