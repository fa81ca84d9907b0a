"""Checked tensors, arrays and numbers. Each error names the argument."""

import hashlib
import math
import numbers
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

Array = NDArray[Any]


class _HasArray(Protocol):
    def __array__(self) -> Array: ...


class _SciPySparse(Protocol):
    def tocoo(self) -> Any: ...


ArrayLike = Tensor | _HasArray | Sequence[Any] | float  # from torch, numpy, pandas, or plain Python
MatrixLike = ArrayLike | _SciPySparse


def on_host(value: Tensor | float) -> Array:
    if isinstance(value, Tensor):
        plain = value.detach() if value.requires_grad else value
        return plain.cpu().numpy().astype(np.float64, copy=False)
    return np.array(value, dtype=np.float64)


def some(array: Array) -> bool:
    """`array.any()`, which is several times slower on the few entries that steer a loop."""
    return bool(np.count_nonzero(array))


def as_scipy(matrix: Tensor) -> Any:
    """A dense or COO matrix as a float64 CSR array."""
    from scipy import sparse

    if not matrix.is_sparse:
        return sparse.csr_array(on_host(matrix))
    entries = on_host(matrix.values()), tuple(matrix.indices().cpu().numpy())
    return sparse.csr_array(entries, shape=matrix.shape)


def join_columns(parts: Sequence[Array]) -> Array:
    """Side by side, repeating those that have one row."""
    batch = max(len(part) for part in parts)
    return np.concatenate([p if len(p) == batch else p.repeat(batch, 0) for p in parts], 1)


def as_tensor(value: Any, name: str) -> Tensor:
    """A float32 or float64 tensor that shares memory with `value` where it can."""
    if not isinstance(value, Tensor):
        value = _from_array(value, name)
    if value.is_complex():
        raise TypeError(f"{name} must be real, not {value.dtype}")
    if value.dtype in (torch.float16, torch.bfloat16):
        raise TypeError(f"{name} must be float32 or float64, not {value.dtype}")
    return value if value.is_floating_point() else value.double()


def _from_array(value: Any, name: str) -> Tensor:
    try:
        array = np.asarray(value)
        if value is None or array.dtype.kind not in "biufO":
            raise TypeError(f"got {type(value).__name__} of {array.dtype}")
        if array.dtype != np.float32:
            array = array.astype(np.float64, copy=False)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a real tensor, array or frame: {error}") from None
    if not array.flags.writeable or any(stride < 0 for stride in array.strides):
        array = array.copy()
    return torch.from_numpy(array)


def require_finite(tensor: Tensor, name: str) -> None:
    """Raise if `tensor` holds NaN or an infinity, giving the place of the first."""
    # A sum needs no mask the size of the input; only overflow gives a false alarm.
    if math.isfinite(tensor.detach().sum().item()):
        return
    places = (~torch.isfinite(tensor)).nonzero()
    if len(places):
        place = tuple(places[0].tolist())
        where = f" at {list(place)}" if place else ""
        kind = "NaN" if tensor[place].isnan() else "an infinite value"
        raise ValueError(f"{name} has {kind}{where}")


def as_number(value: Any, name: str) -> float:
    """A finite Python float."""
    if isinstance(value, Tensor | np.ndarray) and math.prod(value.shape) == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {type(value).__name__}")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value}")
    return float(value)


def as_positive(value: Any, name: str) -> float:
    number = as_number(value, name)
    if number <= 0:
        raise ValueError(f"{name} must be positive, not {number:g}")
    return number


def as_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, not {value!r}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}")
    return int(value)


def digest(value: Tensor | float | None) -> object:
    """A short stand-in, for ranks to compare."""
    if not isinstance(value, Tensor):
        return value
    entries = value.values() if value.is_sparse else value
    return hashlib.sha256(entries.detach().cpu().numpy().tobytes()).hexdigest()
