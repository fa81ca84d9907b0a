"""Independent answers: the same portfolio problems in cvxpy, and small markets to try them on."""

import itertools
import math

import cvxpy as cp
import numpy as np
import pytest

from torchlcg import InfeasibleError
from torchlcg.portfolio import optimize

COUNTING = {"max_assets", "min_assets", "min_weight"}
_REFUSALS = None, "no portfolio|no mean return|unbounded|is above|must|at least|at most"


def market(periods, assets, seed=0):
    rng = np.random.default_rng(seed)
    factors = rng.standard_t(5, (periods, 2)) @ rng.normal(0.7, 0.5, (2, assets))
    noise = rng.standard_t(5, (periods, assets)) * rng.uniform(0.7, 2, assets)
    returns = 0.01 * (factors + noise) + rng.normal(0.002, 0.002, assets)
    return returns, returns @ rng.dirichlet(np.ones(assets)) + rng.normal(0, 0.002, periods)


def tail_mean(losses, tail=0.1, chances=None):
    """By Rockafellar and Uryasev's formula, at every possible threshold."""
    excess = np.maximum(losses[None] - losses[:, None], 0)
    return (losses + np.average(excess, axis=1, weights=chances) / tail).min()


def optimum(returns, benchmark=None, **asked):
    """The least objective by HiGHS, or Clarabel where there are squares; inf if there is none.

    A ratio is made convex by Charnes and Cooper's change of variables, so takes no counts.
    """
    periods, assets = returns.shape
    chances = np.asarray(asked.get("scenario_weights", np.ones(periods)), dtype=float)
    chances = chances / chances.sum()
    is_ratio, is_variance = asked.get("objective") == "ratio", asked.get("risk") == "variance"
    x, var, one = cp.Variable(assets), cp.Variable(), cp.Variable(nonneg=True) if is_ratio else 1
    index = np.zeros(periods) if benchmark is None else benchmark
    losses = 100 * (asked.get("relative", True) * index * one - returns @ x)
    traded = cp.abs(x - asked.get("current", np.zeros(assets)) * one)
    cost = 100 * cp.sum(cp.multiply(asked["costs"], traded)) if "costs" in asked else 0
    cvar = var + chances @ cp.pos(losses - var) / asked.get("tail", 0.1) + cost
    scaled = cp.multiply((chances / (1 - chances @ chances or 1)) ** 0.5, losses - chances @ losses)
    mean = 100 * asked.get("expected_returns", chances @ returns) @ x - cost
    budget, short = asked.get("budget", 1), asked.get("max_short", 0)
    limits = [cp.sum(x) == budget * one]
    if short < math.inf:
        limits += [cp.sum(cp.neg(x)) <= short * one if short else x >= 0]
    if "max_weight" in asked:
        limits += [cp.abs(x) <= asked["max_weight"] * one]
    if asked.keys() & COUNTING:
        long, sold = cp.Variable(assets, boolean=True), cp.Variable(assets, boolean=True)
        floor, far = asked.get("min_weight", 0), min(abs(budget) + short, 10)
        limits += [x <= far * long - cp.multiply(floor, sold), long + sold <= 1]
        limits += [x >= cp.multiply(floor, long) - far * sold] + [sold == 0] * (not short)
        limits += [cp.sum(long + sold) <= asked.get("max_assets", assets)]
        limits += [cp.sum(long + sold) >= asked.get("min_assets", 0)]
    for loadings, lower, upper in _ranges(asked, assets):
        limits += [loadings @ x >= lower * one] if lower is not None else []
        limits += [loadings @ x <= upper * one] if upper is not None else []
    if "min_return" in asked:
        limits += [mean >= 100 * asked["min_return"] * one]
    if "max_cvar" in asked:
        limits += [cvar <= 100 * asked["max_cvar"] * one]
    if "max_turnover" in asked:
        limits += [cp.sum(traded) <= asked["max_turnover"] * one]
    if "max_tracking_error" in asked:
        errors = cp.multiply(100 * chances**0.5, index * one - returns @ x)
        limits += [cp.norm(errors) <= 100 * asked["max_tracking_error"] * one]
    solver = {"solver": "HIGHS", "mip_rel_gap": 1e-9, "mip_feasibility_tolerance": 1e-9}
    if is_variance or "max_tracking_error" in asked:
        solver = {"solver": "CLARABEL"}
    if is_ratio:
        limits += [mean - 100 * asked.get("risk_free", 0) * one >= 0.1]
        least = cp.Problem(cp.Minimize(cp.norm(scaled) if is_variance else cvar), limits)
        return math.inf if least.solve(**solver) == math.inf else -0.1 / max(least.value, 1e-30)
    if is_variance:
        return cp.Problem(cp.Minimize(cp.sum_squares(scaled)), limits).solve(**solver) / 1e4
    problem = cp.Problem(cp.Minimize(-mean if "max_cvar" in asked else cvar), limits)
    return problem.solve(**solver) / 100


def exhaustive(returns, benchmark, count, **asked):
    """The best over every set of `count` assets."""
    sets = itertools.combinations(range(returns.shape[1]), returns.shape[1] - count)
    left_out = (dict.fromkeys(others, (0, 0)) for others in sets)
    return min(optimum(returns, benchmark, asset_limits=own, **asked) for own in left_out)


def assert_within_limits(portfolio, returns, benchmark=None, **asked):
    """Limits on single weights and on counts hold exactly, and the others to the tolerance."""
    x = np.asarray(portfolio.weights, dtype=np.float64)
    chances, short = asked.get("scenario_weights"), asked.get("max_short", 0)
    traded = abs(x - asked.get("current", 0))
    cost = np.sum(asked.get("costs", 0) * traded)
    index = 0 if benchmark is None else benchmark
    losses = asked.get("relative", True) * index - returns @ x + cost
    assert abs(x.sum() - asked.get("budget", 1)) < 1e-11 and -x[x < 0].sum() <= short * (1 + 1e-5)
    assert (abs(x) <= asked.get("max_weight", math.inf)).all()
    assert ((x == 0) | (abs(x) >= asked.get("min_weight", 0))).all()
    assert asked.get("min_assets", 0) <= np.count_nonzero(x) <= asked.get("max_assets", len(x))
    for loadings, lower, upper in _ranges(asked, len(x)):
        slack = 5e-6 * (np.count_nonzero(loadings) > 1)
        assert lower is None or loadings @ x >= lower - slack
        assert upper is None or loadings @ x <= upper + slack
    mean = asked.get("expected_returns", np.average(returns, 0, chances)) @ x - cost
    risks = {
        "cvar": tail_mean(losses, asked.get("tail", 0.1), chances),
        "step": np.average(losses > asked.get("delta", 0), weights=chances),
        "variance": np.cov(losses, aweights=chances) if len(losses) > 1 else None,
    }
    assert mean >= asked.get("min_return", -1) - 1e-8
    assert risks["cvar"] <= asked.get("max_cvar", math.inf) + 1e-7
    assert traded.sum() <= asked.get("max_turnover", math.inf) + 1e-5
    spread = np.average((index - returns @ x) ** 2, weights=chances) ** 0.5
    assert spread <= asked.get("max_tracking_error", math.inf) + 1e-7
    assert abs(portfolio.mean_return - mean) < 1e-12
    assert abs(portfolio.risk - risks[asked.get("risk", "cvar")]) < 1e-10


def assert_same_optimum(returns, index, best=None, **asked):
    best = optimum(returns, index, **asked) if best is None else best
    is_ratio = asked.get("objective") == "ratio"
    if best == np.inf or best < -1e3:
        with pytest.raises(ValueError if is_ratio else InfeasibleError, match=_REFUSALS[is_ratio]):
            optimize(returns, index, **asked)
        return
    found = optimize(returns, index, **asked)
    assert_within_limits(found, returns, index, **asked)
    assert found.status == "optimal" and not found.broken_limits
    unit = 0.01 if asked.get("risk") == "variance" else 1
    slack = 2e-5 * abs(best) + 1e-7 if is_ratio else 1e-7 * unit + 2e-6 * abs(best)
    assert found.objective == pytest.approx(best, abs=slack)
    assert best - 10 * slack <= found.lower_bound <= best + slack / 10


def random_model(rng, returns):
    """A risk and an objective, with some of shorts, costs, views and exposures."""
    assets = returns.shape[1]
    current = rng.dirichlet(np.full(assets, 0.5))
    choices = [
        {"risk": "variance"},
        {"objective": "ratio", "risk_free": float(rng.choice([0, 0.0005]))},
        {"max_short": rng.uniform(0.05, 0.5)},
        {"max_short": math.inf, "max_weight": rng.uniform(0.3, 0.8)},
        {"max_short": 1, "budget": 0, "min_return": 0.001},
        {"budget": rng.uniform(0.5, 1.5)},
        {"relative": False},
        {"expected_returns": rng.normal(0.002, 0.002, assets)},
        {"costs": 0.001, "current": current},
        {"costs": rng.uniform(0, 0.003, assets), "current": 1.2 * current - 0.2 / assets},
        {"exposures": {"value": (rng.normal(size=assets), -0.1, 0.1)}},
        {"exposures": {"size": (rng.normal(size=assets), 0, 0)}},
    ]
    asked = {}
    for at in rng.permutation(len(choices))[: rng.integers(2, 6)]:
        asked.update(choices[at])
    return asked


def random_limits(rng, returns, counting):
    """A few limits at once, which are sometimes impossible together."""
    periods, assets = returns.shape
    means, half = returns.mean(0), assets // 2
    choices = [
        {"tail": float(rng.choice([0.05, 0.3]))},
        {"max_weight": rng.uniform(0.25, 0.6)},
        {"max_weight": rng.uniform(0.1, 0.7, assets)},
        {"min_return": float(np.quantile(means, rng.uniform(0.4, 0.9)))},
        {"max_cvar": rng.uniform(0.008, 0.03)},
        {"scenario_weights": rng.uniform(0, 1, periods) * (rng.random(periods) < 0.9)},
        {"asset_limits": {0: (0.1, 0.3), 1: (None, 0.05), 2: (0, 0)}},
        {"group_limits": {"a": (range(half), 0.55, None), "b": (range(2, half + 2), None, 0.3)}},
        {"group_limits": {"fixed": ([3, 4, 5], 0.4, 0.4)}},
        {"current": rng.dirichlet(np.full(assets, 0.3)), "max_turnover": rng.uniform(0.2, 1.2)},
    ]
    if counting:
        counts = [
            {"max_assets": int(rng.integers(1, 6))},
            {"min_weight": rng.uniform(0.08, 0.3)},
            {"max_assets": int(rng.integers(3, 6)), "min_weight": rng.uniform(0.05, 0.3, assets)},
            {"min_assets": int(rng.integers(5, assets)), "min_weight": rng.uniform(0.03, 0.1)},
        ]
        asked = counts[rng.integers(len(counts))]
    else:
        asked, choices = {}, [*choices, {"max_tracking_error": rng.uniform(0.003, 0.012)}]
    for at in rng.permutation(len(choices))[: rng.integers(0, 4)]:
        asked.update(choices[at])
    return asked


def _ranges(asked, assets):
    singles = [([asset], *pair) for asset, pair in asked.get("asset_limits", {}).items()]
    for members, lower, upper in [*singles, *asked.get("group_limits", {}).values()]:
        yield np.isin(np.arange(assets), list(members)).astype(float), lower, upper
    yield from asked.get("exposures", {}).values()
