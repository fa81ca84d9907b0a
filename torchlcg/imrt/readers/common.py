"""What the readers of other programs' files share."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from ...utils.matlab import Value, open_mat
from ..arrays import as_array, as_reals
from ..limits import LIMITS, check_size
from ..matrix import check_shape, compressed

_KINDS = {"rows": "voxels", "columns": "beamlets", "entries": "nonzeros"}


def leaf_cells(centres: Any, widths: Any, name: str) -> np.ndarray:
    """Number beamlets from 0 along one axis, skipping a number where there is room for one."""
    centres = as_reals(centres, name)
    widths = np.broadcast_to(as_reals(widths, f"the size for {name}"), centres.shape)
    if not len(centres) or widths.min() <= 0:
        raise ValueError(f"{name} must describe at least one beamlet, all of positive size")
    order = np.argsort(centres)
    pitch = (widths[order][1:] + widths[order][:-1]) / 2
    steps = np.rint(np.diff(centres[order]) / pitch).clip(max=LIMITS["leaf positions"])
    cells = np.empty(len(centres), np.int64)
    cells[order] = np.append(0, steps.cumsum())
    return cells


def fortran_rows(shape: tuple[int, ...]) -> np.ndarray:
    """For a (z, y, x) grid, the row of each cell where MATLAB counts y fastest, then x, then z."""
    nz, ny, nx = shape
    return np.arange(nz * ny * nx, dtype=np.int32).reshape(nz, nx, ny).transpose(0, 2, 1)


def without_empty(structures: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Clinical structure sets often hold couches and markers that lie outside the dose grid."""
    kept = {name: rows for name, rows in structures.items() if len(rows)}
    if kept and (empty := [name for name in structures if name not in kept]):
        warnings.warn(f"left out as empty on the dose grid: {', '.join(empty)}", stacklevel=4)
    return kept or structures


@contextmanager
def workspace(path: Path, *names: str) -> Iterator[Value]:
    """Some variables of a .mat file, under the limits on a case's size."""

    def check(count: int, kind: str, owner: str) -> None:
        check_size(count, _KINDS[kind], owner)

    with path.open("rb") as stream, open_mat(stream, names, check) as file:
        yield file


def numbers(value: Value, length: int | None = None) -> np.ndarray:
    """Finite, and in MATLAB's order. No list of known length is longer than the beamlets."""
    return as_reals(value.array("rows" if length is None else "columns").T, value.name, length)


def dose_matrix(value: Value) -> Any:
    """A checked float32 scipy CSC array."""
    import scipy.sparse

    if parts := value.sparse():
        return compressed("csc", *parts)
    dense = as_array(value.array("entries"), value.name)
    check_shape(dense.shape)
    return scipy.sparse.csc_array(dense.astype(np.float32))
