"""Shorts, costs and walk-forward runs beside peers: python -m benchmarks.portfolio_models

Every solver has one thread, and times are CPU time, the least of several runs. A peer's time is
its solver's alone; ours is the whole call of `optimize`. HiGHS solves both the usual LP and its
dual, which is much the faster. The walk-forward table needs skfolio.
"""

import importlib.util
import math
import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import clarabel
import highspy
import numpy as np
import pandas as pd
import scipy.sparse as sparse
import torch

from torchlcg import portfolio

from .markets import generated, real_markets
from .measure import arguments, header, milliseconds, row

TAIL, CAP, SHORT, COST = 0.1, 0.03, 0.3, 0.002
PERCENT = 100  # the peers' tolerances are absolute, and suit figures near 1


def cpu_time(run: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    times = []
    for _ in range(repeats):
        began = time.process_time()
        answer = run()
        times.append(time.process_time() - began)
    return min(times), answer


class Program:
    """The least CVaR of `losses - returns @ (up - down)` plus `cost * (up + down).sum()`.

    `0 <= up <= up_caps` and likewise `down`; `(up - down).sum() == total`; `down.sum() <= most`.
    """

    def __init__(self, returns, losses, up_caps, down_caps, total, most, cost) -> None:
        self.returns, self.losses = PERCENT * returns, PERCENT * losses
        self.up_caps, self.down_caps, self.total = up_caps, down_caps, total
        self.most, self.cost = most, PERCENT * cost

    def primal(self) -> Callable[[], float]:
        """Variables: up, down, the value at risk, and each period's excess."""
        (periods, assets), returns = self.returns.shape, self.returns
        ones, column = np.ones((1, assets)), np.ones((periods, 1))
        rows = [[returns, -returns, column, sparse.eye(periods)]]
        rows += [[ones, -ones, None, None], [None, ones, None, None]]
        return _highs(
            np.r_[np.full(2 * assets, self.cost), 1, np.full(periods, 1 / (TAIL * periods))],
            (
                np.r_[np.zeros(2 * assets), -math.inf, np.zeros(periods)],
                np.r_[self.up_caps, self.down_caps, np.full(periods + 1, math.inf)],
            ),
            rows,
            (
                np.r_[self.losses, self.total, 0],
                np.r_[np.full(periods, math.inf), self.total, self.most],
            ),
        )

    def dual(self) -> Callable[[], float]:
        """Variables: the periods' probabilities, and the prices of the sums and of the caps."""
        (periods, assets), eye = self.returns.shape, sparse.eye(len(self.up_caps))
        ones = np.ones((assets, 1))
        rows = [
            [self.returns.T, ones, None, -eye, None],
            [-self.returns.T, -ones, -ones, None, -eye],
        ]
        rows += [[np.ones((1, periods)), None, None, None, None]]
        run = _highs(
            np.r_[-self.losses, -self.total, self.most, self.up_caps, self.down_caps],
            (
                np.r_[np.zeros(periods), -math.inf, np.zeros(2 * assets + 1)],
                np.r_[np.full(periods, 1 / (TAIL * periods)), np.full(2 * assets + 2, math.inf)],
            ),
            rows,
            (np.r_[np.full(2 * assets, -math.inf), 1], np.r_[np.full(2 * assets, self.cost), 1]),
        )
        return lambda: -run()

    def interior_point(self) -> Callable[[], float]:
        """Variables: the net change, so that the returns appear once; down; VaR; the excesses."""
        (periods, assets), eye = self.returns.shape, sparse.eye(len(self.up_caps))
        ones, excess = np.ones((1, assets)), -sparse.eye(periods)
        rows = [
            ([ones, None, None, None], [self.total]),
            ([-self.returns, None, -np.ones((periods, 1)), excess], -self.losses),
            ([None, None, None, excess], np.zeros(periods)),
            ([eye, None, None, None], self.up_caps),
            ([-eye, None, None, None], self.down_caps),
            ([-eye, -eye, None, None], np.zeros(assets)),
            ([None, -eye, None, None], np.zeros(assets)),
            ([None, ones, None, None], [self.most]),
        ]
        matrix = sparse.bmat([own for own, _ in rows], format="csc")
        sides = np.concatenate([own for _, own in rows])
        costs = np.repeat(
            [self.cost, 2 * self.cost, 1, 1 / (TAIL * periods)], [assets] * 2 + [1, periods]
        )
        settings = clarabel.DefaultSettings()
        settings.verbose, settings.max_threads = False, 1
        cones = [clarabel.ZeroConeT(1), clarabel.NonnegativeConeT(len(sides) - 1)]
        none = sparse.csc_matrix((len(costs), len(costs)))
        solver = partial(clarabel.DefaultSolver, none, costs, matrix, sides, cones, settings)
        return lambda: solver().solve().obj_val / PERCENT


def _highs(costs, bounds, rows, sides) -> Callable[[], float]:
    matrix, highs = sparse.bmat(rows, format="csr"), highspy.Highs()
    for option, value in {"output_flag": False, "threads": 1, "presolve": "off"}.items():
        highs.setOptionValue(option, value)
    highs.addVars(len(costs), *bounds)
    highs.changeColsCost(len(costs), np.arange(len(costs)), costs)
    highs.addRows(
        len(sides[0]), *sides, matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data
    )

    def run() -> float:
        highs.clearSolver()
        highs.run()
        return highs.getObjectiveValue() / PERCENT

    return run


def requests(returns: np.ndarray, index: np.ndarray) -> dict[str, tuple[dict[str, Any], Program]]:
    assets = returns.shape[1]
    cap = CAP if CAP * assets > 1 + SHORT else 2 * CAP  # few assets cannot fill 130% at 3% each
    caps, equal = np.full(assets, cap), np.full(assets, 1 / assets)
    return {
        f"130/30, cap {cap:.0%}": (
            {"max_short": SHORT, "max_weight": cap},
            Program(returns, index, caps, caps, 1, SHORT, 0),
        ),
        "Costs": (
            {"current": equal, "costs": COST},
            Program(returns, index - returns @ equal, 1 - equal, equal, 0, 1, COST),
        ),
    }


def compare_models(markets: list[tuple[str, np.ndarray, np.ndarray]], repeats: int) -> None:
    peers = "HiGHS", "Clarabel", "Speed-up", "HiGHS, dual LP", "Speed-up"
    header("Market", "Request", "Risk", "Rounds", "Ours, ms", *peers, "Error")
    for name, returns, index in markets:
        rows = int(0.7 * len(returns))
        for risk, benchmark in (("own", 0 * index[:rows]), ("relative", index[:rows])):
            for title, (options, program) in requests(returns[:rows], benchmark).items():
                solve = partial(portfolio.optimize, returns[:rows], benchmark, tail=TAIL, **options)
                ours, found = cpu_time(solve, 2 * repeats)
                forms = program.primal(), program.interior_point(), program.dual()
                times, values = zip(*(cpu_time(form, repeats) for form in forms), strict=True)
                usual = *map(milliseconds, (ours, *times[:2])), f"{min(times[:2]) / ours:.1f}"
                dual = milliseconds(times[2]), f"{times[2] / ours:.1f}"
                error = max(abs(found.objective - value) for value in values)
                row(name, title, risk, found.iterations, *usual, *dual, f"{error:.0e}")


def compare_backtests(markets: list[tuple[str, np.ndarray, np.ndarray]], windows: int) -> None:
    from skfolio import RiskMeasure
    from skfolio.model_selection import WalkForward, cross_val_predict
    from skfolio.optimization import MeanRisk

    train, test = 260, 13
    header("Market", "Windows", "Ours, ms", "skfolio", "Speed-up", "Largest difference in a return")
    for name, returns, _ in markets:
        frame = pd.DataFrame(returns[: train + windows * test]).add_prefix("Asset")
        model = MeanRisk(risk_measure=RiskMeasure.CVAR, cvar_beta=1 - TAIL)
        peer = partial(cross_val_predict, model, frame, cv=WalkForward(test, train))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of its covariance, which a CVaR does not use
            theirs, predicted = cpu_time(peer, 1)
        ours, run = cpu_time(
            partial(portfolio.backtest, frame, train=train, test=test, tail=TAIL), 2
        )
        error = abs(run.returns.to_numpy() - predicted.returns).max()
        shown = map(milliseconds, (ours, theirs))
        row(name, len(run.weights), *shown, f"{theirs / ours:.1f}", f"{error:.0e}")


def main() -> None:
    args = arguments(__doc__)
    torch.set_num_threads(1)
    returns = generated(400, 50)
    markets = [] if args.quick else list(real_markets())
    markets = markets or [("Generated", returns, returns.mean(1))]
    compare_models(markets, 1 if args.quick else 2)
    if importlib.util.find_spec("skfolio"):
        compare_backtests(markets, 3 if args.quick else 12)


if __name__ == "__main__":
    main()
