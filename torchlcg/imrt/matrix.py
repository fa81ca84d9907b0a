"""Turns any dose-influence matrix into one checked form: torch CSR, float32, sorted columns."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..utils.arrays import MatrixLike
from .arrays import as_array, check_range
from .limits import check_size


def as_dose_matrix(value: MatrixLike) -> Tensor:
    """The checked matrix. It shares the memory of a CPU input that already has this form."""
    device = value.device if isinstance(value, Tensor) else torch.device("cpu")
    with np.errstate(over="ignore", invalid="ignore"):  # too large for float32: reported below
        csr = _as_csr(value)
    check_size(csr.nnz, "nonzeros", "the dose matrix")
    _check_doses(csr)
    return _to_torch(csr, device)


def take_rows(matrix: Tensor, rows: np.ndarray) -> Tensor:
    """A copy of some rows, or none, of a checked matrix."""
    import scipy.sparse

    parts = matrix.values(), matrix.col_indices(), matrix.crow_indices()
    csr = scipy.sparse.csr_array(tuple(part.cpu().numpy() for part in parts), shape=matrix.shape)
    return _to_torch(csr[rows], matrix.device)


def _to_torch(csr: Any, device: torch.device) -> Tensor:
    index = np.int32 if csr.nnz < 2**31 else np.int64
    starts, columns, doses = (
        torch.from_numpy(np.require(part, dtype, ["C", "W"])).to(device)
        for part, dtype in ((csr.indptr, index), (csr.indices, index), (csr.data, np.float32))
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        return torch.sparse_csr_tensor(
            starts, columns, doses, csr.shape, device=device, check_invariants=False
        )


def check_shape(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or min(shape) < 1:
        raise ValueError(f"the dose matrix must be voxels x beamlets, not of shape {tuple(shape)}")
    check_size(shape[0], "voxels", "the dose matrix")
    check_size(shape[1], "beamlets", "the dose matrix")


def compressed(layout: str, doses: Any, indices: Any, starts: Any, shape: tuple[int, ...]) -> Any:
    """A float32 scipy "csr" or "csc" array. scipy reads out of bounds if the parts are wrong."""
    import scipy.sparse

    check_shape(shape)
    lines, width = shape if layout == "csr" else shape[::-1]
    doses, indices, starts = (as_array(a, "the dose matrix") for a in (doses, indices, starts))
    if indices.dtype.kind not in "iu" or starts.dtype.kind not in "iu":
        raise TypeError("the dose matrix must have integer indices")
    if (
        starts.shape != (lines + 1,)
        or doses.ndim != 1
        or indices.ndim != 1
        or starts[0] != 0
        or starts[-1] > min(len(doses), len(indices))
        or (starts[1:] < starts[:-1]).any()
    ):
        raise ValueError("the dose matrix is damaged: its index pointers do not fit its entries")
    count = int(starts[-1])
    check_range(indices[:count], "the dose matrix", width)
    index = np.int32 if count < 2**31 else np.int64
    parts = (
        doses[:count].astype(np.float32, copy=False),
        indices[:count].astype(index, copy=False),
        starts.astype(index, copy=False),
    )
    return getattr(scipy.sparse, f"{layout}_array")(parts, shape=shape)


def _as_csr(value: Any) -> Any:
    import scipy.sparse

    if isinstance(value, Tensor) and value.layout != torch.strided:
        value = _from_sparse_tensor(value.detach().cpu())
    if not scipy.sparse.issparse(value):
        dense = as_array(value, "the dose matrix")
        check_shape(dense.shape)
        return scipy.sparse.csr_array(dense.astype(np.float32, copy=False))
    check_shape(value.shape)
    if value.format not in ("csr", "csc"):
        value = value.tocsr()
    csr = compressed(value.format, value.data, value.indices, value.indptr, value.shape).tocsr()
    if not csr.has_canonical_format:
        csr = csr.copy()  # sorting in place would change the caller's arrays
        csr.sum_duplicates()
    return csr


def _from_sparse_tensor(tensor: Tensor) -> Any:
    import scipy.sparse

    shape = tuple(tensor.shape)
    check_shape(shape)
    if tensor.layout == torch.sparse_csr:
        return compressed(
            "csr", tensor.values(), tensor.col_indices(), tensor.crow_indices(), shape
        )
    entries = tensor.to_sparse_coo().coalesce()
    doses = as_array(entries.values(), "the dose matrix").astype(np.float32, copy=False)
    return scipy.sparse.coo_array((doses, tuple(entries.indices().numpy())), shape=shape)


def _check_doses(csr: Any) -> None:
    # Two reductions need no mask the size of the matrix, and NaN fails both comparisons.
    if csr.nnz == 0 or (csr.data.min() >= 0 and csr.data.max() < np.inf):
        return
    entry = int(np.argmin((csr.data >= 0) & (csr.data < np.inf)))
    dose = csr.data[entry]
    kind = "NaN" if np.isnan(dose) else "negative" if dose < 0 else "infinite"
    voxel = np.searchsorted(csr.indptr, entry, side="right") - 1
    raise ValueError(
        f"the dose matrix has {kind} dose at voxel {voxel}, beamlet {csr.indices[entry]}"
    )
