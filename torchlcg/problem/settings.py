"""The arguments of `solve` that say how long to run, and who is told."""

import math
import warnings
from typing import Any

import torch

from ..status import ConvergenceWarning, Status
from ..utils.arrays import as_count, as_number, as_positive

_WARNED = Status.UNMET, Status.TIME_LIMIT, Status.ITERATION_LIMIT, Status.NUMERICAL_ERROR


def read_tol(tol: Any, dtype: torch.dtype) -> float:
    if tol is None:
        return 1e-4 if dtype == torch.float32 else 1e-6
    return as_positive(tol, "tol")


def read_time_limit(time_limit: Any) -> float:
    if time_limit is None or (isinstance(time_limit, float) and time_limit == math.inf):
        return math.inf
    if (seconds := as_number(time_limit, "time_limit")) < 0:
        raise ValueError(f"time_limit must not be negative, not {seconds:g}")
    return seconds


def read_max_iter(max_iter: Any, default: float, time_limit: float) -> float:
    """The default only keeps a solve without a time limit from running for ever."""
    if max_iter is not None:
        return as_count(max_iter, "max_iter")
    return default if time_limit == math.inf else math.inf


def warn_if_unfinished(status: Status, message: str) -> None:
    """Call this from the function that the user called."""
    if status in _WARNED:
        warnings.warn(f"{status}: {message}", ConvergenceWarning, stacklevel=3)
