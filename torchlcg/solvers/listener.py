"""Tells the user's callback and the progress bar how a solve is going."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..result import Progress, Record, Result
from ..status import Status
from ..utils.progress_bar import ProgressBar
from .incumbent import Incumbent
from .monitor import Listener


def make_listener(
    callback: Callable[[Progress], Any] | None,
    bar: ProgressBar,
    report: Callable[[Incumbent], Result],
    show: Callable[[Tensor], None] = lambda point: None,
) -> Listener | None:
    """`show` puts the best point where a callback may look for it: in a module's parameters."""
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function, not {type(callback).__name__}")
    if callback is None and not bar.enabled:
        return None
    grad_enabled = torch.is_grad_enabled()

    def listen(record: Record, incumbent: Incumbent) -> bool:
        # The bar fills as the digits of the gap and the violation come in.
        residual = incumbent.residual
        name, gap = ("gap", record.gap) if math.isnan(residual) else ("residual", residual)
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
