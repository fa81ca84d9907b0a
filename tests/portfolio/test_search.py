import numpy as np
import pytest
import torch

from tests.portfolio.judges import (
    assert_same_optimum,
    assert_within_limits,
    exhaustive,
    market,
    optimum,
    random_limits,
)
from torchlcg import ConvergenceWarning
from torchlcg.portfolio import optimize, read_returns, step_risk
from torchlcg.portfolio.search import driver

WIDE = market(150, 40)


def after(rounds):
    return lambda now: now.iteration >= rounds


def training(data, name):
    real = read_returns(data / "portfolio" / f"{name}.mat")
    rows = 7 * len(real.returns) // 10
    return real.returns[:rows].numpy(), real.benchmark[:rows].numpy()


@pytest.mark.parametrize("count", [1, 2, 3])
def test_small_cases_equal_exhaustive_search(count):
    returns, index = market(80, 7, count)
    found = optimize(returns, index, max_assets=count)
    best = exhaustive(returns, index, count)
    assert found.status == "optimal" and len(found.holdings) <= count
    assert (found.risk, found.lower_bound) == pytest.approx((best, best), abs=1e-7)


@pytest.mark.parametrize("walks", [True, False], ids=["whole", "tree alone"])
@pytest.mark.parametrize("seed", range(14))
def test_random_limits_agree_with_a_milp(seed, walks, monkeypatch):
    if not walks:  # they find the optimum, which would hide a tree that cuts off too much
        monkeypatch.setattr(
            driver.TabuSearch, "__init__", lambda own, *_: setattr(own, "idle", np.inf)
        )
    seed += 100 * walks
    returns, index = market(50, 9, seed)
    asked = random_limits(np.random.default_rng(seed), returns, counting=True)
    assert_same_optimum(returns, index, **asked)


def test_the_walks_alone_find_the_optimum_but_do_not_claim_it(monkeypatch):
    returns, index = market(60, 18)
    monkeypatch.setattr(driver, "_PROVABLE", 0)
    monkeypatch.setattr(driver, "_TRIAL_PROOF_WORK", 0)
    found = optimize(returns, index, max_assets=4)
    assert found.status == "feasible"
    assert found.risk == pytest.approx(optimum(returns, index, max_assets=4), abs=1e-7)
    assert found.lower_bound == pytest.approx(optimum(returns, index), abs=1e-7)


@pytest.mark.parametrize(
    "name, count, best_known",  # the better of HiGHS's MILP in 60 s and a plain swap search in 5 s
    [
        ("DowJones", 5, 0.016876),
        ("FF49Industries", 9, 0.005158),
        ("NASDAQ100", 16, 0.005943),
        ("FTSE100", 16, 0.005447),
        ("SP500", 22, 0.003751),
    ],
)
def test_real_markets_reach_the_best_known(data, name, count, best_known):
    returns, index = training(data, name)
    goal = 1.001 * best_known
    found = optimize(returns, index, max_assets=count, callback=lambda now: now.objective <= goal)
    assert_within_limits(found, returns, index, max_assets=count)
    assert found.risk <= goal


def test_limits_hold_exactly_on_the_ftse(data):
    returns, index = training(data, "FTSE100")
    asked = {"max_assets": 20, "min_weight": 0.02, "max_weight": 0.2}
    found = optimize(returns, index, **asked, callback=after(80))
    assert_within_limits(found, returns, index, **asked)


@pytest.mark.parametrize("risk", ["cvar", "step"])
def test_a_seed_gives_the_same_answer(risk):
    first, second = (
        optimize(*WIDE, risk=risk, max_assets=6, seed=3, callback=after(80)) for _ in range(2)
    )
    assert torch.equal(first.weights, second.weights)


@pytest.mark.parametrize("risk", ["cvar", "step"])
@pytest.mark.parametrize("rounds", [1, 5, 20, 60])
def test_wherever_it_stops_the_limits_hold_and_the_figures_are_true(risk, rounds):
    asked = {"risk": risk, "max_assets": 6, "min_weight": 0.1, "max_weight": 0.3}
    counts = []

    def watch(now):
        counts.append(int(now.x.count_nonzero()))
        return now.iteration >= rounds

    found = optimize(*WIDE, **asked, callback=watch)
    assert_within_limits(found, *WIDE, **asked)
    assert found.status == "stopped" and max(counts) <= 6
    objectives = [record.objective for record in found.history]
    assert objectives == sorted(objectives, reverse=True)
    assert objectives[-1] == pytest.approx(found.risk)


def test_with_no_time_it_is_feasible_and_a_warm_start_is_kept():
    assert optimize(*WIDE, max_assets=6, time_limit=0).status == "feasible"
    good = optimize(*WIDE, max_assets=6, callback=after(60))
    again = optimize(*WIDE, max_assets=6, time_limit=0, warm_start=good)
    assert again.risk == pytest.approx(good.risk)


def test_a_search_that_finds_nothing_says_so():
    with pytest.warns(ConvergenceWarning, match="unmet"):
        found = optimize(*WIDE, max_assets=3, max_tracking_error=0.002, callback=after(60))
    assert found.status == "unmet" and len(found.holdings) <= 3
    assert found.broken_limits == ["max_tracking_error 0.002"]


@pytest.mark.parametrize("places", [2, 3])
def test_required_assets_may_take_every_place(places):
    asked = {"asset_limits": {3: (0.1, None), 5: (0.1, None)}, "max_assets": places}
    found = optimize(*WIDE, **asked)
    assert_within_limits(found, *WIDE, **asked)
    assert found.status == "optimal"
    assert found.risk == pytest.approx(optimum(*WIDE, **asked), abs=1e-7)


def test_min_assets_alone_holds_that_many_in_earnest():
    returns, _ = market(60, 10)
    assert len(optimize(returns).holdings) < 9
    found = optimize(returns, min_assets=9)
    assert_within_limits(found, returns, min_assets=9, min_weight=0.001)
    assert found.risk == pytest.approx(optimum(returns, min_assets=9, min_weight=0.001), abs=1e-7)


@pytest.mark.parametrize(
    "asked",
    [
        {},
        {"max_assets": 6, "min_weight": 0.05, "delta": 0.001},
        {"min_return": 0.003, "scenario_weights": np.linspace(0, 1, 150)},
        {"current": np.full(40, 1 / 40), "max_turnover": 1.0},
    ],
)
def test_step_risk_beats_the_portfolio_of_least_cvar(asked):
    found = optimize(*WIDE, risk="step", **asked, callback=after(120))
    assert_within_limits(found, *WIDE, risk="step", **asked)
    measure = {key: asked[key] for key in asked.keys() & {"delta", "scenario_weights"}}
    convex = optimize(*WIDE, **asked, callback=after(60))
    assert found.lower_bound <= found.risk < 0.9 * step_risk(convex.weights, *WIDE, **measure)


def test_step_risk_of_two_assets_is_near_the_best_on_a_fine_grid(device, dtype):
    returns, index = market(100, 2)
    shares = np.linspace(0, 1, 5001)
    best = (index[:, None] > returns @ [shares, 1 - shares]).mean(0).min()
    with torch.device("meta"):
        found = optimize(torch.tensor(returns, dtype=dtype, device=device), index, risk="step")
    assert found.lower_bound <= best <= found.risk <= best + 0.021
    assert found.status == "feasible"


def test_step_risk_is_optimal_only_at_its_bound():
    returns = np.array([[0.03, -0.01], [-0.01, 0.03], [-0.01, -0.02], [0.01, 0.01]])
    found = optimize(returns, risk="step")
    assert (found.status, found.risk, found.lower_bound) == ("optimal", 0.25, 0.25)
