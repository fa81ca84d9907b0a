"""Where the rows of a dose matrix lie in the patient."""

import math

import numpy as np

from ..utils.arrays import ArrayLike
from .arrays import as_array, as_integers, as_reals, check_range
from .limits import check_size


class Grid:
    """A regular dose grid in DICOM patient coordinates (x left, y back, z head), in mm.

    Args:
        shape: The number of cells along (z, y, x).
        spacing: Their positive size along (z, y, x).
        origin: The centre of the first cell, as (z, y, x).
        rows: For each cell, its row of the dose matrix, or -1 for none. By default the rows are
            the cells in C order, x fastest.

    Raises:
        ValueError: If a size is not positive, or `rows` does not have the grid's shape.
    """

    def __init__(
        self,
        shape: ArrayLike,
        spacing: ArrayLike,
        origin: ArrayLike = (0, 0, 0),
        rows: ArrayLike | None = None,
    ) -> None:
        self.shape: tuple[int, ...] = tuple(as_integers(shape, "grid shape", 3).tolist())
        self.spacing: tuple[float, ...] = tuple(as_reals(spacing, "grid spacing", 3).tolist())
        self.origin: tuple[float, ...] = tuple(as_reals(origin, "grid origin", 3).tolist())
        if min(self.shape) < 1 or min(self.spacing) <= 0:
            raise ValueError(f"grid shape {self.shape} and spacing {self.spacing} must be positive")
        check_size(math.prod(self.shape), "voxels", "the grid")
        self.rows = None if rows is None else as_array(rows, "grid rows")
        if self.rows is not None and (self.rows.shape != self.shape or self.rows.dtype.kind != "i"):
            raise ValueError(f"grid rows must be signed integers of shape {self.shape}")

    def check_voxels(self, voxels: int) -> None:
        """Refuse a matrix of `voxels` rows that this grid does not describe."""
        if self.rows is not None:
            check_range(self.rows, "grid rows", voxels + 1, first=-1)
        elif math.prod(self.shape) != voxels:
            raise ValueError(f"a grid of {self.shape} does not fit a matrix of {voxels:,} voxels")

    def cube(self, values: ArrayLike) -> np.ndarray:
        """One value per matrix row, laid out as (z, y, x). Cells without a row get 0."""
        values = as_array(values, "values")
        if self.rows is None:
            return values.reshape(self.shape)
        return np.append(values, np.zeros(1, values.dtype))[self.rows]

    def centres(self, axis: int) -> np.ndarray:
        """The coordinates of the cells along axis 0 (z), 1 (y) or 2 (x)."""
        return self.origin[axis] + self.spacing[axis] * np.arange(self.shape[axis])

    def __repr__(self) -> str:
        return f"Grid(shape={self.shape}, spacing={self.spacing}, origin={self.origin})"
