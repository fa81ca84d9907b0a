"""The npz layout of a case. Its arrays stand for the arguments of `Case`."""

from collections.abc import Mapping
from typing import Any

from ..utils.files import PathLike
from .archive import Archive, write_archive
from .arrays import as_integers
from .grid import Grid
from .matrix import check_shape, compressed

VERSION = 1
_BEAMLET_KEYS = ("beamlet_beam", "beamlet_row", "beamlet_col")
_COUNTS = ("fractions", "body_one_in")
# By argument: its array, and the limit on that array's size.
_OPTIONAL = {
    "voxel_volumes": ("voxel_volumes", "voxels"),
    "gantry_angles": ("gantry_angles_deg", "beams"),
    "couch_angles": ("couch_angles_deg", "beams"),
    "isocenter": ("isocenter_xyz_mm", "beams"),
}


def read_case_file(path: PathLike) -> dict[str, Any]:
    """The arguments of the `Case` that the file holds."""
    with Archive(path) as archive:
        if "case_version" in archive:
            archive.check_version("case_version", VERSION)
        shape = tuple(as_integers(archive.array("shape", "beams"), "shape", 2).tolist())
        check_shape(shape)
        layout = "".join(_texts(archive, "format")) if "format" in archive else "csr"
        if layout not in ("csr", "csc"):
            raise ValueError(f"its matrix format is {layout!r}, not 'csr' or 'csc'")
        names = _texts(archive, "structure_names")
        doses, indices = archive.array("data", "nonzeros"), archive.array("indices", "nonzeros")
        counts = (key for key in _COUNTS if key in archive)
        return {
            "grid": _grid(archive),
            "matrix": compressed(layout, doses, indices, archive.array("indptr"), shape),
            "structures": {name: archive.array(_structure_key(name)) for name in names},
            **{key: archive.array(key, "beamlets") for key in _BEAMLET_KEYS},
            **{key: int(as_integers(archive.array(key), key, 1)[0]) for key in counts},
            **{name: archive.optional(*stored) for name, stored in _OPTIONAL.items()},
        }


def write_case_file(path: PathLike, fields: Mapping[str, Any]) -> None:
    """`fields` are the attributes of a case on the CPU."""
    matrix, grid, structures = fields["matrix"], fields["grid"], fields["structures"]
    arrays = {
        "case_version": VERSION,
        "format": "csr",
        "shape": tuple(matrix.shape),
        "data": matrix.values(),
        "indices": matrix.col_indices(),
        "indptr": matrix.crow_indices(),
        "structure_names": list(structures),
        **{_structure_key(name): rows.int() for name, rows in structures.items()},
        **{key: fields[key].int() for key in _BEAMLET_KEYS},
        **{key: fields[key] for key in _COUNTS},
        **{key: fields[name] for name, (key, _) in _OPTIONAL.items()},
    }
    if grid is not None:
        arrays |= {"grid_shape_zyx": grid.shape, "grid_spacing_zyx_mm": grid.spacing}
        arrays |= {"grid_origin_zyx_mm": grid.origin, "grid_rows": grid.rows}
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
