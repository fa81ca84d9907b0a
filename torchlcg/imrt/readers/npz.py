"""The npz layout, which is also what `Case.save` writes."""

from typing import Any

from ...utils.files import PathLike
from ..archive import Archive, write_archive
from ..arrays import as_integers
from ..case import Case
from ..grid import Grid
from ..matrix import check_shape, compressed

VERSION = 1
_BEAMLET_KEYS = ("beamlet_beam", "beamlet_row", "beamlet_col")


def read_npz(path: PathLike) -> Case:
    with Archive(path) as archive:
        if "case_version" in archive:
            archive.check_version("case_version", VERSION)
        shape = tuple(as_integers(archive.array("shape", "beams"), "shape", 2).tolist())
        check_shape(shape)
        grid = _grid(archive)
        layout = "".join(_texts(archive, "format")) if "format" in archive else "csr"
        if layout not in ("csr", "csc"):
            raise ValueError(f"its matrix format is {layout!r}, not 'csr' or 'csc'")
        beam, row, col = (archive.array(key, "beamlets") for key in _BEAMLET_KEYS)
        names = _texts(archive, "structure_names")
        structures = {name: archive.array(_structure_key(name)) for name in names}
        starts = archive.array("indptr")
        doses, indices = archive.array("data", "nonzeros"), archive.array("indices", "nonzeros")
        counts = {
            key: int(as_integers(archive.array(key), key, 1)[0])
            for key in ("fractions", "body_one_in")
            if key in archive
        }
        return Case(
            compressed(layout, doses, indices, starts, shape),
            structures,
            beam,
            row,
            col,
            voxel_volumes=archive.optional("voxel_volumes"),
            grid=grid,
            gantry_angles=archive.optional("gantry_angles_deg", "beams"),
            couch_angles=archive.optional("couch_angles_deg", "beams"),
            isocenter=archive.optional("isocenter_xyz_mm"),
            fractions=counts.get("fractions"),
            body_one_in=counts.get("body_one_in", 1),
        )


def write_npz(case: Case, path: PathLike) -> None:
    case = case.to("cpu")
    arrays: dict[str, Any] = {
        "case_version": VERSION,
        "format": "csr",
        "shape": tuple(case.matrix.shape),
        "data": case.matrix.values(),
        "indices": case.matrix.col_indices(),
        "indptr": case.matrix.crow_indices(),
        **{key: getattr(case, key).int() for key in _BEAMLET_KEYS},
        "structure_names": list(case.structures),
        **{_structure_key(name): rows.int() for name, rows in case.structures.items()},
        "voxel_volumes": case.voxel_volumes,
        "gantry_angles_deg": case.gantry_angles,
        "couch_angles_deg": case.couch_angles,
        "isocenter_xyz_mm": case.isocenter,
        "fractions": case.fractions,
        "body_one_in": case.body_one_in,
    }
    if case.grid is not None:
        arrays["grid_shape_zyx"] = case.grid.shape
        arrays["grid_spacing_zyx_mm"] = case.grid.spacing
        arrays["grid_origin_zyx_mm"] = case.grid.origin
        arrays["grid_rows"] = case.grid.rows
    write_archive(path, {key: value for key, value in arrays.items() if value is not None})


def _structure_key(name: str) -> str:
    if name == "names":
        raise ValueError("the npz layout cannot hold a structure called 'names'")
    return f"structure_{name}"


def _texts(archive: Archive, key: str) -> list[str]:
    return archive.array(key, "structures").astype(str).ravel().tolist()


def _grid(archive: Archive) -> Grid | None:
    if "grid_shape_zyx" not in archive or "grid_spacing_zyx_mm" not in archive:
        return None
    origin = archive.optional("grid_origin_zyx_mm")
    return Grid(
        archive.array("grid_shape_zyx"),
        archive.array("grid_spacing_zyx_mm"),
        (0, 0, 0) if origin is None else origin,
        archive.optional("grid_rows"),
    )
