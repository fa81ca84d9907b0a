"""pyRadPlan's objects in memory. pyRadPlan itself is never imported."""

from typing import Any

import numpy as np

from ..arrays import as_integers
from ..case import Case
from ..grid import Grid
from .rays import Beam, case_of_rays, distinct, require_photons

_RIM = 0.5  # SimpleITK interpolates up to the edge of the outer cells


def from_pyradplan(
    ct: object, cst: object, stf: object, dij: object, *, fractions: int | None = None
) -> Case:
    """A case from pyRadPlan's objects, whose goals are judged on the CT grid as pyRadPlan does.

    Args:
        ct: The `CT`.
        cst: Its `StructureSet`. Overlaps are kept, and objectives are not read.
        stf: The `SteeringInformation`, of photon beams.
        dij: The `Dij` of `calc_dose_influence`. The first scenario is read.
        fractions: The number of sessions, such as `pln.num_of_fractions`.

    Returns:
        The case, with pyRadPlan's order of voxels and beamlets: `plan.fluence` can be given to
        `dij.compute_result_ct_grid`.

    Raises:
        TypeError: If an argument is not that kind of object.
        ValueError: If the beams are not photons, a grid is rotated, or the objects disagree.
    """
    image = _field(ct, "ct", "cube_hu")
    vois, beams = _field(cst, "cst", "vois"), _field(stf, "stf", "beams")
    matrix, grid = _field(dij, "dij", "physical_dose").flat[0], _field(dij, "dij", "dose_grid")
    for beam in beams:
        require_photons(beam.radiation_mode)
    for direction in (np.ravel(image.GetDirection()), np.ravel(grid.direction)):
        if len(direction) != 9 or not np.allclose(direction, np.eye(3).ravel()):
            raise ValueError("the CT and the dose grid must be 3-D, along the patient's axes")
    steps = [grid.resolution[axis] for axis in "zyx"]
    dose_grid = Grid(grid.dimensions[::-1], steps, grid.origin[::-1])
    ct_grid = Grid(image.GetSize()[::-1], image.GetSpacing()[::-1], image.GetOrigin()[::-1])
    structures: dict[str, np.ndarray] = {}
    for voi in vois:
        if voi.mask.GetSize() != image.GetSize():
            raise ValueError(f"structure {voi.name!r} is not on the grid of ct")
        structures[distinct(voi.name, structures)] = np.sort(voi.indices_numpy)
    beam_of, ray_of = (
        as_integers(_field(dij, "dij", key), f"dij.{key}", matrix.shape[1])
        for key in ("beam_num", "ray_num")
    )
    grids, columns = (dose_grid, ct_grid, _RIM), (beam_of, ray_of, 0)
    return case_of_rays(
        matrix, grids, structures, [*map(_beam, beams)], columns, fractions=fractions
    )


def _field(value: object, name: str, field: str) -> Any:
    if getattr(value, field, None) is None:
        raise TypeError(f"{name} must be pyRadPlan's, with a {field}; got {type(value).__name__}")
    return getattr(value, field)


def _beam(beam: Any) -> Beam:
    rays = np.array([ray.ray_pos_bev for ray in beam.rays])
    angles = beam.gantry_angle, beam.couch_angle
    return Beam(rays, beam.bixel_width, *angles, beam.iso_center, beam.sad)
