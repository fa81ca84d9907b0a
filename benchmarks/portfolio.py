"""Minimum-CVaR portfolios beside HiGHS, Clarabel and cvqp, and problems where a peer wins.

torchlcg's time is the whole call, checks included. HiGHS's and Clarabel's is the solver's own,
without the modelling. For least CVaR, HiGHS gets the dual LP, which it solves several times as fast
as the usual form. Set OMP_NUM_THREADS to give all the same threads.
"""

import math
import statistics
import time
import warnings
from collections.abc import Callable
from typing import Any

import cvxpy as cp
import highspy
import numpy as np
import scipy.sparse
import torch

import torchlcg
from torchlcg import portfolio

from .markets import generated, real_training_losses
from .measure import arguments, fastest, header, milliseconds, row

TAIL = 0.1


def peer(make: Callable[[], cp.Problem], solver: str) -> tuple[float, float]:
    """A fresh problem each time, since cvxpy would warm-start a solved one."""
    threads = {"threads" if solver == "HIGHS" else "max_threads": torch.get_num_threads()}
    problem = make()
    problem.solve(solver=solver, **threads)
    return problem.solver_stats.solve_time or math.nan, problem.value


def highs_on_the_dual(losses: np.ndarray) -> tuple[float, float]:
    """The seconds and the least CVaR, as the best worst asset's loss under reweighted scenarios."""
    scenarios, assets = losses.shape
    percent = 100  # suits HiGHS's absolute tolerances
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("presolve", "off")  # it finds nothing in a dense matrix
    highs.setOptionValue("threads", torch.get_num_threads())
    highs.addVars(scenarios, np.zeros(scenarios), np.full(scenarios, 1 / (TAIL * scenarios)))
    highs.addVar(-np.inf, np.inf)  # at most each asset's expected loss
    highs.changeColCost(scenarios, -1.0)
    matrix = np.zeros((assets + 1, scenarios + 1))
    matrix[:-1, :-1], matrix[:-1, -1], matrix[-1, :-1] = percent * losses.T, -1, 1
    rows = scipy.sparse.csr_array(matrix)
    lower, upper = np.append(np.zeros(assets), 1), np.append(np.full(assets, np.inf), 1)
    highs.addRows(assets + 1, lower, upper, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
    began = time.perf_counter()
    highs.run()
    return time.perf_counter() - began, -highs.getObjectiveValue() / percent


def least_cvar(losses: np.ndarray, limits: np.ndarray | None = None) -> cp.Problem:
    weights, threshold = cp.Variable(losses.shape[1], nonneg=True), cp.Variable()
    risk = threshold + cp.sum(cp.pos(losses @ weights - threshold)) / (TAIL * len(losses))
    more = [] if limits is None else [limits @ weights <= 0.002]
    return cp.Problem(cp.Minimize(risk), [cp.sum(weights) == 1, *more])


def beside_peers(
    name: str,
    ours: Callable[[], Any],
    make: Callable[[], cp.Problem],
    repeats: int = 1,
    highs: Callable[[], tuple[float, float]] | None = None,
) -> float:
    """`highs` runs HiGHS on a better form than `make`'s."""
    seconds, answer = fastest(ours, 4 * repeats)
    linear = make().objective.expr.is_pwl()
    peers = [peer(make, "CLARABEL")]
    if linear:
        peers.insert(0, min(highs() if highs else peer(make, "HIGHS") for _ in range(repeats)))
    ratio = min(peers)[0] / seconds
    error = max(abs(figure - peers[0][1]) for figure in (answer.objective, answer.lower_bound))
    times = [*["-"] * (not linear), *(milliseconds(own) for own, _ in peers)]
    row(name, answer.status, f"{error:.0e}", milliseconds(seconds), *times, f"{ratio:.3g}")
    return ratio


def market(name: str, losses: np.ndarray, device: torch.device, repeats: int) -> float:
    returns = torch.tensor(-losses, device=device).contiguous()
    name = f"{name}, {len(losses):,} x {losses.shape[1]:,}"
    return beside_peers(
        name,
        lambda: portfolio.optimize(returns, tail=TAIL),
        lambda: least_cvar(losses),
        repeats,
        lambda: highs_on_the_dual(losses),
    )


def beside_cvqp(scenarios: int, assets: int, device: torch.device) -> None:
    """cvqp has no CVaR objective, so it gets the same frontier point as a cap on our CVaR."""
    import cvqp

    returns = generated(scenarios, assets)
    means, own = returns.mean(0), torch.tensor(returns, device=device)
    floor = np.quantile(means, 0.95)
    seconds, answer = fastest(lambda: portfolio.optimize(own, tail=TAIL, min_return=floor))
    rows = scipy.sparse.vstack([np.ones((1, assets)), scipy.sparse.eye(assets)]).tocsr()
    limits = np.r_[1, np.zeros(assets)], np.r_[1, np.full(assets, np.inf)]
    problem = None, -means, -returns, rows, *limits, 1 - TAIL, answer.risk
    settings = cvqp.Settings(abstol=1e-6, reltol=1e-5, time_limit=300)
    theirs, found = fastest(lambda: cvqp.solve(*problem, settings=settings), 1)
    excess = torchlcg.cvar(-returns @ found.x, TAIL).item() / answer.risk - 1
    header("With a return floor", "Status", "torchlcg (ms)", "cvqp (ms)", "Ratio", "cvqp's answer")
    row(
        f"{scenarios:,} x {assets}",
        answer.status,
        milliseconds(seconds),
        milliseconds(theirs),
        f"{theirs / seconds:.3g}",
        f"{found.status}; CVaR over by {excess:.0e}, least weight {found.x.min():.0e}",
    )


def papers_oracle(seconds: float, device: torch.device) -> None:
    returns = torch.tensor(generated(300, 20), device=device)
    means = returns.mean(0)
    problem = torchlcg.CVaR(-returns, TAIL), [torchlcg.Linear(means) >= means.quantile(0.8)]
    optimum = torchlcg.solve(*problem, domain=torchlcg.Simplex()).objective
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", torchlcg.ConvergenceWarning)
        found = torchlcg.solve(
            *problem, domain=torchlcg.Simplex(), oracle="cgo", time_limit=seconds
        )
    header(
        "CGO with a return floor", "Steps", "Objective / optimum", "Bound / optimum", "Violation"
    )
    ratios = (f"{figure / optimum:.3f}" for figure in (found.objective, found.lower_bound))
    row(f"300 x 20, {seconds:g} s", f"{found.iterations:,}", *ratios, f"{found.violation:.0e}")


def hard_cases(size: int, device: torch.device) -> None:
    """Answers with many free variables, or many binding constraints."""
    rng = np.random.default_rng(0)
    losses, limits = -generated(size, size // 2), rng.normal(size=(size // 2, size // 2))
    risk = torchlcg.CVaR(torch.tensor(losses, device=device), TAIL)
    rows = [torchlcg.Linear(torch.tensor(limits, device=device)) <= 0.002]
    beside_peers(
        f"CVaR of {size} x {size // 2} under {size // 2} dense limits",
        lambda: torchlcg.solve(risk, rows, domain=torchlcg.Simplex()),
        lambda: least_cvar(losses, limits),
    )
    x, cost = cp.Variable(size), rng.normal(size=size)
    network = scipy.sparse.random_array((size, size), density=5 / size, rng=rng)
    budget = [torchlcg.Linear(torch.tensor(network.toarray(), device=device)) <= 1]
    objective = torchlcg.Linear(torch.tensor(cost, device=device))
    beside_peers(
        f"Sparse LP, {size} variables and {size} limits",
        lambda: torchlcg.solve(objective, budget, domain=torchlcg.Box(0, 1)),
        lambda: cp.Problem(cp.Minimize(cost @ x), [network @ x <= 1, x >= 0, x <= 1]),
    )
    band = scipy.sparse.diags_array([-1.0, 2.5, -1.0], offsets=[-1, 0, 1], shape=(size, size))
    bowl = torchlcg.Quadratic(torch.tensor(band.toarray(), device=device).to_sparse(), cost)
    beside_peers(
        f"Banded QP, all {size} variables free",
        lambda: torchlcg.solve(bowl, domain=torchlcg.Box(-10, 10)),
        lambda: cp.Problem(
            cp.Minimize(cp.quad_form(x, band.tocsc(), True) / 2 + cost @ x), [x >= -10, x <= 10]
        ),
    )


def main() -> None:
    args = arguments(__doc__)
    warnings.filterwarnings("ignore", category=RuntimeWarning, module="cvxpy")
    print(f"{args.device}, {torch.get_num_threads()} threads")
    print("The error is the objective's or the bound's distance from the peer's optimum.")
    titles = (
        "Status",
        "Error",
        "torchlcg (ms)",
        "HiGHS (ms)",
        "Clarabel (ms)",
        "Ratio to the faster",
    )
    real = list(real_training_losses())
    header("Market", *titles)
    ratios = [market(name, losses, args.device, 1 if args.quick else 5) for name, losses in real]
    if ratios:
        row("Geometric mean", *[""] * 5, f"{statistics.geometric_mean(ratios):.3g}")
    for shape in [(500, 40)] if args.quick else [(5000, 200), (479, 1203), (250, 6000)]:
        market("Generated", -generated(*shape), args.device, 1 if args.quick else 3)
    beside_cvqp(*((1000, 30) if args.quick else (20_000, 500)), args.device)
    papers_oracle(1 if args.quick else 10, args.device)
    header("Problem", *titles)
    hard_cases(100 if args.quick else 1000, args.device)


if __name__ == "__main__":
    main()
