"""Reads a case from any of the supported layouts."""

import os
from pathlib import Path

from ...utils.files import PathLike
from ..archive import reading
from ..case import Case
from ..case_file import read_case_file
from .cort import read_cort
from .matrad import read_matrad
from .portpy import VOXELS_FILE, read_portpy
from .pyradplan import from_pyradplan

__all__ = ["from_pyradplan", "load_case"]

_LAYOUTS = (
    "an npz case, a .mat file of matRad or pyRadPlan, a CORT folder or a PortPy patient folder"
)


def load_case(path: PathLike) -> Case:
    """Read an npz case, a file of matRad or pyRadPlan, or a CORT or PortPy folder.

    The layout is told from the content. Voxels keep the file's order and doses its unit.

    Args:
        path: The file or folder. docs/imrt-files.md describes each layout and the size limits.

    Returns:
        The case, on the CPU.

    Raises:
        FileNotFoundError: If the path, or a file that the layout needs, is missing.
        ValueError: If a file is damaged, inconsistent or too large. The message names it.
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a string or a Path, not {type(path).__name__}")
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"there is no file or folder {path}")
    with reading(path):
        if path.is_file():
            with path.open("rb") as file:
                head = file.read(128)
            if head.startswith(b"PK"):
                return Case(**read_case_file(path))
            if head.startswith((b"MATLAB", b"\x89HDF")) or path.suffix.lower() == ".mat":
                return read_matrad(path)
        elif (path / VOXELS_FILE).exists():
            return read_portpy(path)
        elif any(path.glob("Gantry*_Couch*.mat")) or any(path.glob("*_VOILIST.mat")):
            return read_cort(path)
        raise ValueError(f"it is not {_LAYOUTS}")
