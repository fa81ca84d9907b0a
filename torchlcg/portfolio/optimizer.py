"""The front door for portfolios: reads the arguments, and picks how to solve."""

import math
import time
import warnings
from collections.abc import Callable
from typing import Any

from ..functions.cvar import check_tail
from ..problem.settings import warn_if_unfinished
from ..result import Progress, Result
from ..solve import solve
from ..status import ConvergenceWarning, Status
from ..utils.arrays import as_count, as_number, as_positive
from ..utils.ranks import Ranks
from .holding_limits import read_holding_limits
from .request import Request, read_current, read_groups
from .result import Portfolio, make_portfolio
from .scenarios import Scenarios
from .search import search

RISKS = "cvar", "step"


def optimize(
    returns: Any,
    benchmark: Any = None,
    *,
    risk: str = "cvar",
    tail: float = 0.1,
    delta: float = 0.0,
    min_return: float | None = None,
    max_cvar: float | None = None,
    max_weight: Any = None,
    min_weight: Any = None,
    max_assets: int | None = None,
    min_assets: int | None = None,
    asset_limits: Any = None,
    group_limits: Any = None,
    current: Any = None,
    max_turnover: float | None = None,
    max_tracking_error: float | None = None,
    scenario_weights: Any = None,
    tol: float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    warm_start: Portfolio | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool | None = None,
    group: Any = None,
) -> Portfolio:
    """Choose long-only weights that sum to 1. The loss is `benchmark - returns @ weights`.

    A request that is proven impossible raises `InfeasibleError`, which says why.

    Args:
        returns: (periods, assets) fractions: a tensor, an array, a pandas frame or a `Market`.
        benchmark: A return for each period, or one for all. By default 0, or a `Market`'s own.
        risk: `"cvar"`, or `"step"` for the chance of a loss above `delta`.
        tail: The worst share of the periods, whose mean loss is the CVaR.
        delta: Under step risk, a loss of at most this does not count.
        min_return: The least mean return a period.
        max_cvar: A cap on the CVaR. With `risk="cvar"`, the mean return is then maximised.
        max_weight: A cap on each weight: a number, one for each asset, or a dict by asset.
        min_weight: The least weight of an asset that is held, in the same forms.
        max_assets: The most assets held.
        min_assets: The fewest. Without `min_weight`, a held asset then weighs at least 0.001.
        asset_limits: `{asset: (lower, upper)}`. A positive lower limit makes the asset held.
        group_limits: `{name: (assets, lower, upper)}`, on the assets' total weight.
        current: The weights held now, for `max_turnover`; what they lack of 1 is cash.
        max_turnover: A cap on `abs(weights - current).sum()`, which counts purchases and sales.
        max_tracking_error: A cap on the root mean square of the loss against the benchmark.
        scenario_weights: Each period's probability, up to a factor.
        tol: As in `torchlcg.solve`.
        time_limit: In seconds.
        seed: Of the search under counting limits or step risk.
        warm_start: An earlier `Portfolio` of the same assets.
        callback: Gets a progress record each round, and stops the run by returning `True`.
        progress: Whether to show a bar. By default one appears on a terminal after a second.
        group: A `torch.distributed` process group, whose ranks each hold some of the periods.
    """
    began, ranks = time.perf_counter(), Ranks(group)
    checked = isinstance(returns, Scenarios)
    scenarios = returns if checked else Scenarios(returns, benchmark, scenario_weights, ranks)
    assets = scenarios.assets
    with ranks.together():
        if not isinstance(risk, str) or risk not in RISKS:
            raise ValueError(f"risk must be 'cvar' or 'step', not {risk!r}")
        check_tail(tail := as_number(tail, "tail"))
        if max_turnover is not None and current is None:
            raise ValueError("max_turnover needs current, the weights held now")
        if max_tracking_error is not None and scenarios.benchmark is None:
            raise ValueError("max_tracking_error needs a benchmark")
        seed = as_count(seed, "seed", 0)
        start = _earlier_result(warm_start, assets.count)
        uncapped = isinstance(max_cvar, float) and max_cvar == math.inf
        request = Request(
            scenarios,
            read_holding_limits(
                assets, max_weight, min_weight, max_assets, min_assets, asset_limits
            ),
            risk,
            tail,
            as_number(delta, "delta"),
            _optional(as_number, min_return, "min_return"),
            max_cvar if uncapped else _optional(as_number, max_cvar, "max_cvar"),
            read_groups(group_limits, assets),
            read_current(current, assets),
            _optional(_as_non_negative, max_turnover, "max_turnover"),
            _optional(as_positive, max_tracking_error, "max_tracking_error"),
        )
        request.require_possible()
    request.require_same_on_every_rank()
    ranks.require_same(start is None, "whether warm_start is given")
    options = {"tol": tol, "time_limit": time_limit, "callback": callback, "progress": progress}
    if risk == "cvar" and request.holdings.convex:
        result = _solve_convex(request, warm_start=start, group=group, **options)
    else:
        result = search(request, seed, start, **options)
    portfolio = make_portfolio(request, result, time.perf_counter() - began)
    warn_if_unfinished(portfolio.status, portfolio.message)
    return portfolio


def _solve_convex(request: Request, **options: Any) -> Result:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # it is given again, for the caller
        result = solve(request.objective, request.constraints, domain=request.domain, **options)
    if result.status == Status.INFEASIBLE:
        raise request.conflict(list(result.conflict))
    return result


def _optional(read: Callable[[Any, str], float], value: Any, name: str) -> float | None:
    return None if value is None else read(value, name)


def _as_non_negative(value: Any, name: str) -> float:
    if (number := as_number(value, name)) < 0:
        raise ValueError(f"{name} must not be negative, not {number:g}")
    return number


def _earlier_result(warm_start: Any, assets: int) -> Result | None:
    if warm_start is None:
        return None
    if not isinstance(warm_start, Portfolio):
        raise TypeError(f"warm_start must be a Portfolio, not {type(warm_start).__name__}")
    if len(warm_start.weights) != assets:
        raise ValueError(f"warm_start has {len(warm_start.weights)} assets, but returns {assets}")
    return warm_start._result
