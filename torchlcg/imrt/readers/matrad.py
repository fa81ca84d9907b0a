"""A matRad workspace: one .mat file with `dij`, `stf` and `cst`."""

import math
from pathlib import Path

import numpy as np

from ...utils.matlab import Value
from ..arrays import as_integers, check_range
from ..case import Case
from ..grid import Grid
from ..limits import check_size
from .common import dose_matrix, fortran_rows, leaf_cells, numbers, without_empty, workspace


def read_matrad(path: Path) -> Case:
    with workspace(path, "dij", "stf", "cst", "pln") as file:
        if missing := [name for name in ("dij", "stf", "cst") if name not in file]:
            raise ValueError(
                f"it has no {' or '.join(missing)}; a matRad case needs dij, stf and cst "
                "(for a CORT case, give its folder)"
            )
        dij, stf = file["dij"], file["stf"]
        if "radiationMode" in stf and (mode := stf.each("radiationMode")[0].text()) != "photons":
            raise ValueError(f"its beams are {mode}; apertures need photons")
        dose_axes = _axes(dij["doseGrid"])
        ct_axes = _axes(dij["ctGrid"]) if "ctGrid" in dij else dose_axes
        grid = _grid(dij["doseGrid"], dose_axes)
        matrix = dose_matrix(dij["physicalDose"].first())
        if matrix.shape[0] != math.prod(map(len, dose_axes)):
            raise ValueError(f"dij.doseGrid does not fit a matrix of {matrix.shape[0]:,} voxels")
        counted = "pln" in file and "numOfFractions" in file["pln"]
        return Case(
            matrix,
            without_empty(_structures(file["cst"], ct_axes, dose_axes)),
            *_beamlets(dij, stf, matrix.shape[1]),
            grid=grid,
            gantry_angles=_per_beam(stf, "gantryAngle"),
            couch_angles=_per_beam(stf, "couchAngle") if "couchAngle" in stf else None,
            isocenter=numbers(stf.each("isoCenter")[0], 3) if "isoCenter" in stf else None,
            fractions=int(numbers(file["pln"]["numOfFractions"], 1)[0]) if counted else None,
        )


def _per_beam(stf: Value, field: str) -> list[float]:
    return [numbers(value, 1)[0] for value in stf.each(field)]


def _axes(grid: Value) -> list[np.ndarray]:
    """Voxel centres along z, y and x."""
    axes = [numbers(grid[axis]) for axis in "zyx"]
    check_size(math.prod(map(len, axes)), "voxels", grid.name)
    if any(not len(axis) or (np.diff(axis) <= 0).any() for axis in axes):
        raise ValueError(f"the x, y and z of {grid.name} must be rising coordinates")
    return axes


def _grid(grid: Value, axes: list[np.ndarray]) -> Grid:
    shape = tuple(map(len, axes))
    spacing = [
        np.ptp(axis) / (len(axis) - 1) if len(axis) > 1 else numbers(grid["resolution"][name], 1)[0]
        for name, axis in zip("zyx", axes, strict=True)
    ]
    return Grid(shape, spacing, [axis[0] for axis in axes], fortran_rows(shape))


def _nearest(centres: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The cell that holds each point, or `len(centres)` if none does. Ties go up, as in MATLAB."""
    if len(centres) == 1:
        return np.zeros(len(points), np.int64)
    middles = (centres[1:] + centres[:-1]) / 2
    outside = (points < 2 * centres[0] - middles[0]) | (points > 2 * centres[-1] - middles[-1])
    return np.where(outside, len(centres), np.searchsorted(middles, points, side="right"))


def _structures(
    cst: Value, ct_axes: list[np.ndarray], dose_axes: list[np.ndarray]
) -> dict[str, np.ndarray]:
    """cst indexes the CT grid; each dose voxel belongs where its nearest CT voxel does."""
    nz, ny, nx = map(len, ct_axes)
    z, y, x = map(_nearest, ct_axes, dose_axes)
    rows = cst.cells()
    check_size(len(rows), "structures", "cst")
    structures = {}
    for row in rows:
        if len(row) < 4:
            raise ValueError("cst must be a cell array of at least four columns")
        name = label = row[1].text().strip()
        copies = 1
        while name in structures:
            copies += 1
            name = f"{label} ({copies})"
        voxels = as_integers(numbers(row[3].first()), f"structure {name!r}")
        check_range(voxels, f"structure {name!r}", nz * ny * nx, first=1)
        mask = np.zeros((nz + 1, nx + 1, ny + 1), bool)  # the last planes stand for outside
        mask[np.unravel_index(voxels - 1, (nz, nx, ny))] = True
        structures[name] = np.flatnonzero(mask[np.ix_(z, x, y)])
    return structures


def _beamlets(dij: Value, stf: Value, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    beam = as_integers(numbers(dij["beamNum"], count), "dij.beamNum")
    ray = as_integers(numbers(dij["rayNum"], count), "dij.rayNum")
    rays_by_beam = stf.each("ray")
    check_range(beam, "dij.beamNum", len(rays_by_beam), first=1)
    row, col = np.zeros((2, count), np.int64)
    widths = _per_beam(stf, "bixelWidth")
    for number, (rays, width) in enumerate(zip(rays_by_beam, widths, strict=True), 1):
        x, _, z = np.array([numbers(centre, 3) for centre in rays.each("rayPos_bev")]).T
        own = beam == number
        check_range(ray[own], "dij.rayNum", len(x), first=1)
        row[own] = leaf_cells(z, width, "rayPos_bev")[ray[own] - 1]
        col[own] = leaf_cells(x, width, "rayPos_bev")[ray[own] - 1]
    return beam - 1, row, col
