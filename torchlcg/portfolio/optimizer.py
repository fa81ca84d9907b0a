"""The front door for portfolios: reads the arguments, and picks how to solve."""

import time
import warnings
from collections.abc import Callable, Iterable, Mapping
from typing import Any

from torch.distributed import ProcessGroup

from ..problem.settings import warn_if_unfinished
from ..result import Progress, Result
from ..solve import solve
from ..status import ConvergenceWarning, Status
from ..utils.arrays import ArrayLike, as_count
from ..utils.ranks import Ranks
from .assets import PerAsset
from .holding_limits import Range
from .request import Request
from .result import Portfolio, make_portfolio
from .scenarios import Returns, Scenarios
from .search.driver import search


def optimize(
    returns: Returns | Scenarios,
    benchmark: ArrayLike | None = None,
    *,
    risk: str = "cvar",
    tail: float = 0.1,
    delta: float = 0.0,
    min_return: float | None = None,
    max_cvar: float | None = None,
    max_weight: PerAsset | None = None,
    min_weight: PerAsset | None = None,
    max_assets: int | None = None,
    min_assets: int | None = None,
    asset_limits: Mapping[Any, Range] | None = None,
    group_limits: Mapping[Any, tuple[Iterable[Any], float | None, float | None]] | None = None,
    current: PerAsset | None = None,
    max_turnover: float | None = None,
    max_tracking_error: float | None = None,
    scenario_weights: ArrayLike | None = None,
    tol: float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    warm_start: Portfolio | None = None,
    callback: Callable[[Progress], Any] | None = None,
    progress: bool | None = None,
    group: ProcessGroup | None = None,
) -> Portfolio:
    """Choose long-only weights that sum to 1. The loss is `benchmark - returns @ weights`.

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

    Returns:
        A `Portfolio`: the weights, their risk, a proven bound and a status.

    Raises:
        InfeasibleError: If the request is proven impossible. The message says why.
        ValueError: If an argument is wrong.
    """
    asked = dict(locals())
    began, ranks = time.perf_counter(), Ranks(group)
    scenarios = returns
    if not isinstance(scenarios, Scenarios):
        scenarios = Scenarios(returns, benchmark, scenario_weights, ranks)
    with ranks.together():
        request = Request(scenarios, asked)
        seed = as_count(seed, "seed", 0)
        start = _earlier_result(warm_start, scenarios.assets.count)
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


def _earlier_result(warm_start: Any, assets: int) -> Result | None:
    if warm_start is None:
        return None
    if not isinstance(warm_start, Portfolio):
        raise TypeError(f"warm_start must be a Portfolio, not {type(warm_start).__name__}")
    if len(warm_start.weights) != assets:
        raise ValueError(f"warm_start has {len(warm_start.weights)} assets, but returns {assets}")
    return warm_start._result
