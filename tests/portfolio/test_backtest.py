"""Walk-forward runs, their figures, and the estimator."""

import inspect
import math
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, TimeSeriesSplit

from tests.portfolio.judges import market, optimum, tail_mean
from torchlcg import InfeasibleError
from torchlcg.portfolio import Estimator, backtest, optimize
from torchlcg.portfolio.performance import performance, periods_per_year

RETURNS, INDEX = market(130, 6)
FRAME = pd.DataFrame(RETURNS, pd.date_range("2020-01-03", periods=130, freq="W"), list("ABCDEF"))
FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.mark.parametrize("asked", [{}, {"costs": 0.002, "max_turnover": 0.3, "max_short": 0.1}])
def test_each_window_is_the_optimum_from_the_last_ones_weights(asked):
    run = backtest(RETURNS, INDEX, train=60, test=20, **asked)
    assert run.weights.shape == (3, 6) and run.returns.shape == (60,)
    current, own = np.zeros(6), {key: asked[key] for key in asked if key != "max_turnover"}
    for at, weights in enumerate(run.weights.numpy()):
        train, test = slice(20 * at, 20 * at + 60), slice(20 * at + 60, 20 * at + 80)
        cost = asked.get("costs", 0) * abs(weights - current).sum()
        best = optimum(RETURNS[train], INDEX[train], current=current, **own)
        assert tail_mean((INDEX - RETURNS @ weights)[train]) + cost == pytest.approx(best, abs=1e-7)
        np.testing.assert_allclose(run.returns[20 * at :][:20], RETURNS[test] @ weights - cost)
        current, own = weights, asked
    np.testing.assert_allclose(run.benchmark, INDEX[60:120])
    np.testing.assert_allclose(run.equal_weight, RETURNS[60:120].mean(1))


def test_a_frame_gives_dated_figures():
    run = backtest(FRAME, train=60, test=20, reduce_test=True, current={"GONE": 1}, costs=0.001)
    assert run.returns.index.equals(FRAME.index[60:])
    assert run.weights.index.equals(FRAME.index[60::20]) and list(run.weights) == list(FRAME)
    assert run.portfolios[0].turnover == pytest.approx(2)
    volatility = run.performance()["portfolio"]["annual_volatility"]
    assert volatility == pytest.approx(run.returns.std() * 52**0.5)
    assert f"{volatility:.2%}" in repr(run)


@pytest.mark.parametrize("count", [60, 130])
def test_scenario_weights_cover_a_window_or_every_period(count):
    run = backtest(RETURNS, train=60, test=60, scenario_weights=1.02 ** np.arange(count))
    best = optimum(RETURNS[:60], scenario_weights=1.02 ** np.arange(60))
    assert run.portfolios[0].risk == pytest.approx(best, abs=1e-7)


def test_a_callback_ends_the_run():
    assert len(backtest(RETURNS, train=60, test=20, callback=lambda _: True).returns) == 20


@pytest.mark.parametrize(
    "asked, error, words",
    [
        ({"train": 120}, ValueError, "more than the 130 periods"),
        ({"test": 0}, ValueError, "test must be at least 1"),
        ({"returns": FRAME[::-1]}, ValueError, "oldest date"),
        ({"min_return": 0.5}, InfeasibleError, "window before 2021-02-28"),
    ],
)
def test_a_bad_run_is_named(asked, error, words):
    with pytest.raises(error, match=words):
        backtest(**{"returns": FRAME, "train": 60, "test": 20, **asked})


def test_performance_by_hand():
    figures = performance(np.array([-0.1, 0.5, -0.2, -0.25]), per_year=2)
    expected = {"total_return": -0.19, "max_drawdown": 0.4, "annual_return": -0.1}
    assert figures == pytest.approx(expected | {"annual_volatility": math.sqrt(0.72375 / 3)})
    ruin = performance(np.array([-1.5, 0.5]), None)
    assert ruin == {"total_return": -1, "max_drawdown": 1}


@pytest.mark.parametrize("step, count", [("B", 252), ("D", 365), ("W", 52), ("ME", 12), ("YE", 1)])
def test_periods_a_year(step, count):
    assert periods_per_year(list(pd.date_range("2000", periods=60, freq=step))) == count


def test_the_estimator_predicts_and_scores_later_periods():
    model = Estimator(costs=0.001, tail=0.2).fit(FRAME[:80], INDEX[:80])
    best = optimum(RETURNS[:80], INDEX[:80], costs=0.001, tail=0.2)
    assert model.score(FRAME[:80], INDEX[:80]) == pytest.approx(-best, abs=1e-7)
    gains = RETURNS[80:] @ model.weights_ - 0.001
    np.testing.assert_allclose(model.predict(FRAME.iloc[80:, ::-1]), gains)
    assert model.score(FRAME[80:]) == pytest.approx(-tail_mean(-gains, 0.2))
    model.set_params(risk="variance", objective="ratio")
    assert model.score(RETURNS[80:]) == pytest.approx(gains.mean() / gains.std(ddof=1))


def test_scikit_learn_can_search_the_options():
    assert (
        list(inspect.signature(Estimator).parameters)
        == [*inspect.signature(optimize).parameters][2:]
    )
    limits = {"A": (0.1, None)}
    search = GridSearchCV(
        clone(Estimator(asset_limits=limits)),
        {"max_weight": [1 / 6, 1.0]},
        cv=TimeSeriesSplit(2),
        error_score="raise",
    ).fit(FRAME)
    equal = [-tail_mean(-RETURNS[rows].mean(1)) for _, rows in TimeSeriesSplit(2).split(FRAME)]
    assert search.cv_results_["mean_test_score"][0] == pytest.approx(np.mean(equal))
    assert search.best_estimator_.weights_[0] >= 0.1


def test_the_estimator_names_a_misuse():
    with pytest.raises(TypeError, match="'max_wieght' is not an option"):
        Estimator(max_wieght=0.1)
    with pytest.raises(ValueError, match="call fit first"):
        Estimator().predict(FRAME)
    with pytest.raises(ValueError, match="each of the 5 assets"):
        Estimator().fit(RETURNS).predict(RETURNS[:, :5])


def test_saved_runs_and_estimators_open():
    saved = torch.load(FIXTURES / "portfolios_v2.pt", weights_only=False)
    run, model, returns = saved["backtest"], saved["estimator"], saved["returns"]
    again = backtest(returns, train=20, test=10, costs=0.001, warm_start=run.portfolios[0])
    torch.testing.assert_close(run.returns, again.returns, atol=1e-6, rtol=0)
    assert run.portfolios[0].turnover == pytest.approx(1) and "2 rebalances" in repr(run)
    np.testing.assert_allclose(
        model.predict(returns), clone(model).fit(returns).predict(returns), atol=1e-6
    )


def test_a_portfolio_of_the_first_release_has_no_trades():
    old = torch.load(FIXTURES / "objects_v1.pt", weights_only=False)["portfolio"]
    assert (old.trades, old.turnover, old.cost) == ({}, 0, 0) and math.isnan(old.ratio)
