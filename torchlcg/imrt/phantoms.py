"""Built-in cases: a cylinder of water in parallel beams, with a simple dose model.

A beamlet of unit intensity gives a voxel `depth_dose(depth) * profile(across) * profile(along)`.
"""

from typing import Any

import numpy as np

from ..utils.arrays import as_count
from .case import Case
from .grid import Grid
from .limits import check_size
from .matrix import compressed

ATTENUATION = 0.005  # per mm, near that of 6 MV photons in water
BUILD_UP = 4.0  # mm

_PHANTOM_GOALS = (
    "Target: D95 >= 50 Gy",
    "Target: D10 <= 55 Gy",
    "Core: D5 <= 25 Gy",
    "BODY: Dmax <= 60 Gy",
)
# Table "Features of the synthetic dataset" of the paper: voxels a side, b_k in Gy, p_k in %.
_INSTANCES = {
    1: (16, (40, 50, 100), (1, 1, 5)),
    2: (16, (50, 60, 80), (1, 1, 1)),
    3: (64, (40, 50, 100), (1, 1, 5)),
    4: (64, (50, 60, 80), (1, 1, 1)),
}


def phantom(size: int = 40, beams: int = 24) -> tuple[Case, list[str]]:
    """A C-shaped target around a core to be spared, and goals for it.

    Args:
        size: Voxels across the 200 mm phantom; it is half as many long. At least 12.
        beams: The number of equally spaced gantry angles.

    Returns:
        The case, and its goals.

    Raises:
        ValueError: If the phantom would be too small or too large.
    """
    size, beams = as_count(size, "size", least=12), as_count(beams, "beams")
    check_size(beams, "beams", "the phantom")
    grid = _centred_grid((size // 2, size, size), 200 / size)
    z, y, x = _coordinates(grid)
    radius = np.hypot(x, y)
    opening = (y > 0) & (abs(x) < y)
    structures = {
        "Target": (radius >= 20) & (radius <= 42) & ~opening & (abs(z) <= 25),
        "Core": (radius <= max(10, radius.min())) & (abs(z) <= 35),
        "BODY": radius <= 100,
    }
    case = _irradiate(grid, structures, beams, field=(6, 10), width=10.0, penumbra=10.0)
    return case, list(_PHANTOM_GOALS)


def synthetic_case(instance: int) -> tuple[Case, list[str]]:
    """A case with the sizes and criteria of the paper's synthetic instance 1, 2, 3 or 4.

    The paper gives no anatomy or dose model, so its objective values do not carry over.

    Args:
        instance: Its number in the paper.

    Returns:
        The case, and its goals.

    Raises:
        ValueError: If there is no such instance.
    """
    if as_count(instance, "instance") not in _INSTANCES:
        raise ValueError(f"instance must be 1, 2, 3 or 4, not {instance}")
    size, (low, high, top), (p1, p2, p3) = _INSTANCES[instance]
    voxel = 160 / size
    grid = _centred_grid((size, size, size), voxel)
    z, y, x = _coordinates(grid)
    structures = {
        "Tumor1": (abs(x + 20) < 20) & (abs(y + 10) < 20) & (abs(z + 20) < 20),
        "Tumor2": (abs(x - 25) < 15) & (abs(y - 15) < 15) & (abs(z - 15) < 15),
        "BODY": np.hypot(x, y) <= 80,
    }
    field = (10, 10) if size == 16 else (40, 50)
    goals = [
        f"Tumor1: V{low} >= {100 - p1}%",
        f"Tumor2: V{high} >= {100 - p2}%",
        f"BODY: V{top} <= {p3}%",
    ]
    return _irradiate(grid, structures, 180, field, width=voxel, penumbra=voxel), goals


def _centred_grid(shape: tuple[int, int, int], voxel: float) -> Grid:
    return Grid(shape, [voxel] * 3, [-voxel * (count - 1) / 2 for count in shape])


def _coordinates(grid: Grid) -> tuple[np.ndarray, ...]:
    return np.meshgrid(*map(grid.centres, range(3)), indexing="ij", copy=False)


def _profiles(offsets: np.ndarray, count: int, width: float, penumbra: float) -> np.ndarray:
    """For each offset, the share that each of `count` adjoining beamlets sends there."""
    edges = width * (np.arange(count + 1) - count / 2)
    past = np.clip((offsets[:, None] - edges) / penumbra + 0.5, 0, 1)
    return (past[:, :-1] - past[:, 1:]).round(9)  # rounding noise would become nonzeros


def _slice_matrix(grid: Grid, angles: np.ndarray, cols: int, width: float, penumbra: float) -> Any:
    """Dose within one slice: its voxels x (beam, leaf position)."""
    import scipy.sparse

    _, y, x = (axis[0].ravel() for axis in _coordinates(grid))
    radius = grid.spacing[2] * grid.shape[2] / 2
    blocks = []
    for angle in np.radians(angles):
        across = x * np.cos(angle) + y * np.sin(angle)
        along = y * np.cos(angle) - x * np.sin(angle)
        depth = (along + np.sqrt((radius**2 - across**2).clip(min=0))).clip(min=0)
        dose = np.exp(-ATTENUATION * depth) * -np.expm1(-depth / BUILD_UP)
        dose[np.hypot(x, y) > radius] = 0
        block = dose[:, None] * _profiles(across, cols, width, penumbra)
        blocks.append(scipy.sparse.csr_array(block.astype(np.float32)))
    return scipy.sparse.hstack(blocks, format="csr")


def _irradiate(
    grid: Grid,
    structures: dict[str, np.ndarray],
    beams: int,
    field: tuple[int, int],
    width: float,
    penumbra: float,
) -> Case:
    """The case under `beams` fields of (leaf rows, leaf positions) square beamlets."""
    rows, cols = field
    angles = 360 * np.arange(beams) / beams
    plane = _slice_matrix(grid, angles, cols, width, penumbra)
    lengthwise = _profiles(grid.centres(0), rows, width, penumbra)
    # Each slice is `plane` times its leaf rows' shares; filling in place avoids a second copy.
    counts = np.outer(np.count_nonzero(lengthwise, axis=1), np.diff(plane.indptr))
    starts = np.append(0, counts.cumsum())
    check_size(int(starts[-1]), "nonzeros", "the phantom")
    doses, columns = np.empty(starts[-1], np.float32), np.empty(starts[-1], np.int32)
    for shares, start in zip(lengthwise, starts[: -1 : plane.shape[0]], strict=True):
        leaves = np.flatnonzero(shares)
        span = slice(start, start + plane.nnz * len(leaves))
        doses[span] = np.outer(plane.data, shares[leaves]).ravel()
        columns[span] = np.add.outer(plane.indices * rows, leaves).ravel()
    beam, col, row = np.indices((beams, cols, rows))
    matrix = compressed("csr", doses, columns, starts, (counts.size, beam.size))
    geometry: dict[str, Any] = {"gantry_angles": angles, "isocenter": (0, 0, 0), "grid": grid}
    return Case(matrix, structures, beam, row, col, beamlet_size=width, **geometry)
