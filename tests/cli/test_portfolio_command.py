import json
import signal

import numpy as np
import pandas as pd
import pytest

from tests.portfolio.judges import market, optimum, tail_mean
from torchlcg.cli import main
from torchlcg.portfolio import backtest
from torchlcg.portfolio.export import read_weights, write_weights
from torchlcg.portfolio.search.tabu import TabuSearch

RETURNS, INDEX = market(100, 8)
NAMES = ["=A", *"BCDEFGH"]


@pytest.fixture
def command(tmp_path, capfd):
    dates = pd.date_range("2020-01-03", periods=100, freq="W", name="Date")
    pd.DataFrame(RETURNS, dates, NAMES).assign(Index=INDEX).to_csv(tmp_path / "market.csv")

    def run(*flags):
        files = [str(tmp_path / "market.csv"), "--benchmark", "Index"]
        return main(["portfolio", *files, *map(str, flags)]), *capfd.readouterr()

    return run


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


def test_json_has_the_training_and_test_figures(command):
    status, out, _ = command("--train", 0.7, "--max-assets", 3, "--json")
    report = strict(out)
    weights = np.array([report["weights"].get(name, 0) for name in NAMES])
    assert (status, report["status"], len(report["weights"])) == (0, "optimal", 3)
    best = optimum(RETURNS[:70], INDEX[:70], max_assets=3)
    figures = report["risk"], report["lower_bound"], report["train"]["cvar"]
    assert figures == pytest.approx([best] * 3, abs=1e-7)
    for own, held in (report, weights), (report["equal_weight"], np.full(8, 1 / 8)):
        losses = (INDEX - RETURNS @ held)[70:]
        assert own["test"] == pytest.approx(
            {
                "cvar": tail_mean(losses),
                "step_risk": (losses > 0).mean(),
                "mean_return": (RETURNS[70:] @ held).mean(),
                "tracking_error": (losses**2).mean() ** 0.5,
            }
        )


def test_every_limit_reaches_the_solver(command, tmp_path):
    current = np.r_[0.5, 0.5, np.zeros(6)]
    write_weights(tmp_path / "now.csv", current, NAMES)
    (tmp_path / "weights.txt").write_text("1\n2\n" * 50)
    flags = "--limit H=10%:0.3 --limit C,D=0.15: --max-turnover 0.9 --half-life 40 --tail 20%"
    files = "--current", tmp_path / "now.csv", "--scenario-weights", tmp_path / "weights.txt"
    report = strict(command(*flags.split(), *files, "--json")[1])
    best = optimum(
        RETURNS,
        INDEX,
        tail=0.2,
        asset_limits={7: (0.1, 0.3)},
        group_limits={"g": ([2, 3], 0.15, None)},
        current=current,
        max_turnover=0.9,
        scenario_weights=np.tile([1, 2], 50) * 2 ** (np.arange(100) / 40),
    )
    assert report["risk"] == pytest.approx(best, abs=1e-7)
    assert report["turnover"] == pytest.approx(0.9, abs=1e-5)
    assert "Turnover 90.00%" in command(*flags.split(), *files)[1]


def test_every_model_option_reaches_the_solver(command, tmp_path):
    rng = np.random.default_rng(0)
    figures = {"views": rng.uniform(0.001, 0.004, 8), "costs": rng.uniform(0, 5e-4, 8)}
    figures["beta"] = rng.normal(size=8)
    for name, values in figures.items():
        write_weights(tmp_path / name, values, NAMES)
    flags = "--objective ratio --risk-free 0.01% --no-relative --budget 0.9 --max-short inf --json"
    files = "--expected-returns", tmp_path / "views", "--costs", tmp_path / "costs"
    report = strict(command(*flags.split(), *files, "--exposures", f"{tmp_path}/beta=-1%:1%")[1])
    asked = {"risk_free": 1e-4, "budget": 0.9, "max_short": np.inf, "costs": figures["costs"]}
    asked |= {
        "expected_returns": figures["views"],
        "exposures": {0: (figures["beta"], -0.01, 0.01)},
    }
    assert report["ratio"] == pytest.approx(-optimum(RETURNS, objective="ratio", **asked), 1e-5)


def test_the_report_gives_dates_annual_figures_and_trades(command, tmp_path):
    write_weights(tmp_path / "now.csv", [0.6, 0.4], ["B", "=GONE"])
    flags = "--train", 0.7, "--risk", "variance", "--current", tmp_path / "now.csv"
    text = command(*flags, "--tail", 0.05, "--out", tmp_path)[1]
    report = strict((tmp_path / "report.json").read_text())
    wealth = np.cumprod(np.r_[1, 1 + RETURNS[70:] @ [report["weights"].get(k, 0) for k in NAMES]])
    figures = report["performance"]["test"]
    assert figures["annual_return"] == pytest.approx(wealth[-1] ** (52 / 30) - 1)
    assert figures["max_drawdown"] == pytest.approx(max(1 - wealth / np.maximum.accumulate(wealth)))
    shown = "Test: 2021-05-09 to 2021-11-28", "worst 5%", "sell 40.00%"
    assert all(words in text for words in (*shown, f"{figures['annual_volatility']:.2%}"))
    assert read_weights(tmp_path / "trades.csv") == report["trades"]
    assert "'=GONE,-0.4" in (tmp_path / "trades.csv").read_text()


def test_a_walk_forward_run(command, tmp_path):
    flags = "--walk-forward 50:20 --costs 0.1% --half-life 30 --out"
    status, text, _ = command(*flags.split(), tmp_path)
    chances = 2 ** (np.arange(50) / 30)
    run = backtest(RETURNS, INDEX, train=50, test=20, costs=0.001, scenario_weights=chances)
    returns = pd.read_csv(tmp_path / "returns.csv", index_col=0)
    np.testing.assert_allclose(returns.T, [run.returns, run.equal_weight, run.benchmark], atol=1e-7)
    weights = pd.read_csv(tmp_path / "rebalances.csv", index_col=0)
    np.testing.assert_allclose(weights, run.weights, atol=1e-5)
    assert list(weights.index) == ["2020-12-20", "2021-05-09"] and weights.columns[0] == "'=A"
    assert status == 0 and "last 10 periods fill no window" in text and "2 optimal" in text
    assert (tmp_path / "wealth.png").read_bytes().startswith(b"\x89PNG")


def test_text_and_files(command, tmp_path):
    status, out, _ = command("--train", 0.7, "--frontier", 3, "--out", tmp_path / "new" / "out")
    best = f"{optimum(RETURNS[:70], INDEX[:70]):.8f}"[:-2]
    assert status == 0 and f"CVaR {best}" in out and f"proven lower bound {best}" in out
    assert all(words in out for words in ("read as returns", "equal weight", "Test", "Frontier"))
    written = {path.name: path for path in (tmp_path / "new" / "out").iterdir()}
    plots = {
        f"{name}.png" for name in ("weights", "growth", "loss_tail", "convergence", "frontier")
    }
    assert set(written) == {"weights.csv", "report.json", *plots}
    held = {name: own for name, own in read_weights(written["weights.csv"]).items() if own}
    assert held == strict(written["report.json"].read_text())["weights"]


@pytest.mark.parametrize(
    "flags, status, words",
    [
        ("--max-assets 4 --max-weight 0.2", 1, "4 assets capped at 20%"),
        ("--train 70", 2, "--train must be a share"),
        ("--train 0.001", 2, "leaves none"),
        ("--tail nan", 2, "--tail"),
        ("--limit B=0.1", 2, "--limit must be like"),
        ("--limit b=0:0.1", 2, "did you mean 'B'"),
        ("--max-turnover 0.1", 2, "needs current (--current)"),
        ("--current nowhere.csv", 2, "nowhere.csv"),
        ("--walk-forward 50", 2, "as 104:13"),
        ("--walk-forward 50:10 --train 0.5", 2, "not allowed with"),
        ("--exposures beta.csv", 2, "--exposures must be like"),
        ("--half-life 0", 2, "--half-life"),
    ],
)
def test_a_refusal_is_one_line(command, flags, status, words):
    found, out, error = command(*flags.split())
    assert (found, out, error.count("\n")) == (status, "", 1) and words in error


def test_weights_that_break_a_limit_exit_with_1(command):
    status, out, _ = command("--max-tracking-error", 0.004, "--time-limit", 0, "--json")
    assert status == 1 and strict(out)["broken_limits"] == ["max_tracking_error 0.004"]


def test_ctrl_c_gives_the_best_portfolio_so_far(command, monkeypatch):
    step = TabuSearch.step
    monkeypatch.setattr(
        TabuSearch, "step", lambda own: (signal.raise_signal(signal.SIGINT), step(own))
    )
    status, out, _ = command("--max-assets", 3, "--json")
    assert (status, strict(out)["status"], len(strict(out)["weights"])) == (0, "stopped", 3)


@pytest.mark.parametrize(
    "text, words", [("", "no asset"), ("A,0.5\nB,x\n", "line 2"), ("A,5%\nA,5%\n", "twice")]
)
def test_a_bad_file_of_weights_is_named(tmp_path, text, words):
    (tmp_path / "now.csv").write_text(text)
    with pytest.raises(ValueError, match=words):
        read_weights(tmp_path / "now.csv")


def test_the_demo(capsys):
    assert main(["demo", "--json"]) == 0
    report = strict(capsys.readouterr().out)
    assert report["status"] == "optimal" and sum(report["weights"].values()) == pytest.approx(1)
