"""Reads MATLAB files of version 5 to 7.3, which may be damaged. Sizes are checked first."""

from .hdf5 import hdf5_member, read_dataset
from .values import Value, open_mat, real_matrices

__all__ = ["Value", "hdf5_member", "open_mat", "read_dataset", "real_matrices"]
