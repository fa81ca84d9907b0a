"""The arguments of `solve` that say how long to run, and who is told."""

import copy
import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..result import Progress, Record, Result
from ..solvers.incumbent import Incumbent
from ..status import ConvergenceWarning, Status
from ..utils.arrays import as_count, as_number, as_positive
from ..utils.progress_bar import ProgressBar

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


def make_listener(
    callback: Callable[[Progress], Any] | None, bar: ProgressBar,
    report: Callable[[Incumbent], Result], show: Callable[[Tensor], None] = lambda point: None,
) -> Callable[[Record, Incumbent], bool] | None:  # fmt: skip
    """`show` puts the best point where a callback may look for it: in a module's parameters."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {type(callback).__name__}")
    if callback is None and not bar.enabled:
        return None
    grad_enabled = torch.is_grad_enabled()

    def listen(record: Record, incumbent: Incumbent) -> bool:
        # The bar fills as the digits of the gap and the violation come in.
        name, gap = (
            ("gap", record.gap)
            if math.isnan(incumbent.residual)
            else ("residual", incumbent.residual)
        )
        left = max(gap / incumbent.tolerances.item(0), incumbent.excess.item(0), 1.0)
        text = f"objective {record.objective:.6g}, {name} {gap:.1e}"
        bar.update(
            1 - math.log(left) / max(1.0, -math.log(incumbent.tol)),
            text + (f", violation {record.violation:.1e}" if record.violation else ""),
        )
        if callback is None:
            return False
        frozen = copy.copy(incumbent)
        frozen.bound, frozen.multipliers = incumbent.bound.copy(), incumbent.multipliers.copy()
        frozen.status = [Status.STOPPED]
        show(incumbent.point[0])
        with torch.set_grad_enabled(grad_enabled):
            return bool(callback(Progress(*record, result=lambda: report(frozen))))

    return listen


def warn_if_unfinished(status: Status, message: str) -> None:
    """Call this from the function that the user called."""
    if status in _WARNED:
        warnings.warn(f"{status}: {message}", ConvergenceWarning, stacklevel=3)
