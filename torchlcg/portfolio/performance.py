"""What a run of returns came to, in the terms of a fund's report."""

import math
from collections.abc import Sequence
from datetime import datetime

import numpy as np

from ..utils.arrays import Array

_USUAL = np.array([1, 2, 4, 12, 26, 52, 252, 365])  # periods a year
_NEAR = 0.1  # holidays and the ends of a short run move a count by less than this share


def periods_per_year(dates: Sequence[datetime] | None) -> float | None:
    """How often the dates come, as the nearest usual figure if there is one."""
    if dates is None or len(dates) < 2 or dates[-1] <= dates[0]:
        return None
    count = (len(dates) - 1) * 365.25 * 86_400 / (dates[-1] - dates[0]).total_seconds()
    errors = abs(count / _USUAL - 1)
    return float(_USUAL[errors.argmin()]) if errors.min() < _NEAR else count


def performance(returns: Array, per_year: float | None) -> dict[str, float]:
    """Gains are reinvested. The annual figures need `per_year`, and a volatility two periods."""
    with np.errstate(divide="ignore"):  # a loss of everything is final
        growth = np.append(0, np.log1p(returns.clip(min=-1)).cumsum())
    figures = {
        "total_return": _gain(growth[-1]),
        "max_drawdown": 0.0 - _gain((growth - np.maximum.accumulate(growth)).min()),
    }
    if per_year:
        figures["annual_return"] = _gain(growth[-1] * per_year / len(returns))
    if per_year and len(returns) > 1:
        figures["annual_volatility"] = float(returns.std(ddof=1)) * math.sqrt(per_year)
    return figures


def _gain(log_growth: float) -> float:
    return math.expm1(min(log_growth, 700))  # more would overflow
