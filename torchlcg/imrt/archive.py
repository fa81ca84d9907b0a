"""npz files that may be damaged or hostile: sizes are checked first, and nothing is unpickled."""

import math
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from ..utils.files import PathLike, atomic_path
from ..utils.matlab.hdf5 import BEST_COMPRESSION
from .arrays import as_integers
from .limits import check_size


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn whatever a damaged file provokes into a one-line ValueError that names the file."""
    try:
        with np.errstate(all="ignore"):  # damaged numbers are refused by name later
            yield
    except (FileNotFoundError, PermissionError, ImportError):
        raise
    except MemoryError:
        raise ValueError(f"{path}: there is not enough memory to read it") from None
    # zipfile, zlib, scipy and h5py each raise kinds of their own, most of them undocumented.
    except Exception as error:
        cause = " ".join(str(error).split())[:400]
        if isinstance(error, KeyError):
            cause = f"an entry is missing: {cause}"
        elif type(error) not in (ValueError, TypeError):
            cause = f"the file is truncated or damaged ({cause or type(error).__name__})"
        raise ValueError(f"{path}: {cause}") from error


class Archive(zipfile.ZipFile):
    """An npz file open for reading."""

    def __contains__(self, key: str) -> bool:
        return f"{key}.npy" in self.NameToInfo

    def array(self, key: str, limit: str = "voxels") -> np.ndarray:
        """The array `key`, unless it declares more than the file holds or than `limit` allows."""
        if key not in self:
            raise ValueError(f"it has no array {key!r}")
        member = self.getinfo(f"{key}.npy")
        with self.open(member) as stream:
            old = np.lib.format.read_magic(stream) == (1, 0)
            header = (
                np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
            )
            shape, _, dtype = header(stream)
            if dtype.hasobject:
                raise ValueError(f"array {key!r} holds pickled objects, which are never loaded")
            count = math.prod(shape)
            check_size(count - (key == "indptr"), limit, f"array {key!r}")
            stored = min(member.compress_size, os.path.getsize(str(self.filename)))
            if count * dtype.itemsize > min(member.file_size, stored * BEST_COMPRESSION):
                raise ValueError(f"array {key!r} is truncated: it declares more than it holds")
            stream.seek(0)
            return np.lib.format.read_array(stream, allow_pickle=False)

    def optional(self, key: str, limit: str = "voxels") -> np.ndarray | None:
        return self.array(key, limit) if key in self else None

    def check_version(self, key: str, newest: int) -> None:
        version = as_integers(self.array(key), key, 1)[0]
        if version > newest:
            raise ValueError(
                f"its format is version {version}, newer than version {newest}; upgrade torchlcg"
            )


def write_archive(path: PathLike, arrays: Mapping[str, Any]) -> None:
    """Write a compressed npz file atomically, at exactly `path`."""
    with (
        atomic_path(path) as scratch,
        zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
    ):
        for key, value in arrays.items():
            with archive.open(f"{key}.npy", "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, np.asarray(value), allow_pickle=False)
