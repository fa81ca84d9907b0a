"""Sparse logistic regression under a cap on a second logistic loss, against Clarabel."""

import contextlib
from typing import Any

import cvxpy as cp
import numpy as np
import torch
from scipy import sparse

from torchlcg import Box, L1Ball, L1Norm, Logistic, solve

from .measure import arguments, fastest, header, row

DENSITY, CAP, PRICE, RADIUS = 0.01, 0.5, 1e-3, 100.0


def classes(rows: int, columns: int) -> tuple[Any, Any]:
    """Each class's rows, signed so that a large product is a loss. A twentieth of them matter."""
    rng = np.random.default_rng(0)
    X = sparse.random_array((rows, columns), density=DENSITY, rng=rng, data_sampler=rng.normal)
    truth = 4 * rng.normal(size=columns) * (np.arange(columns) % 20 == 1)
    X = sparse.hstack([np.ones((rows, 1)), X.tocsr()[:, 1:]], format="csr")  # an intercept
    positive = X @ truth + rng.logistic(size=rows) > 0
    return X[~positive], -X[positive]


def ours(first: Any, second: Any, penalised: bool) -> Any:
    loss, limits = Logistic(first), [Logistic(second) <= CAP]
    if penalised:
        return solve(loss + PRICE * L1Norm(), limits, domain=Box(-RADIUS, RADIUS), progress=False)
    return solve(loss, limits, domain=L1Ball(RADIUS), progress=False)


def clarabel(first: Any, second: Any, penalised: bool, seconds: float) -> cp.Problem:
    x = cp.Variable(first.shape[1])
    loss, other = (cp.sum(cp.logistic(own @ x)) for own in (first, second))
    # Sums keep Clarabel's costs near 1, which its absolute tolerances expect.
    limits = [other <= CAP * second.shape[0]] + [cp.norm1(x) <= RADIUS] * (not penalised)
    cost = loss + PRICE * first.shape[0] * cp.norm1(x) if penalised else loss
    problem = cp.Problem(cp.Minimize(cost), limits)
    with contextlib.suppress(cp.SolverError):
        problem.solve("CLARABEL", time_limit=seconds, max_threads=torch.get_num_threads())
    return problem


def main() -> None:
    quick = arguments(__doc__).quick
    header(
        *("Size", "Sparse by", "Status", "Gap", "torchlcg, s"),
        *("Clarabel", "Clarabel, s", "Objectives apart"),
    )
    for rows, columns in [(2000, 1000)] if quick else [(10_000, 1000), (100_000, 1000)]:
        first, second = classes(rows, columns)
        for penalised in (False, True):
            own, result = fastest(lambda: ours(first, second, penalised), 1)  # noqa: B023
            peer = clarabel(first, second, penalised, 5 if quick else 60)
            solved = peer.status in ("optimal", "optimal_inaccurate")
            row(
                *(f"{rows:,} x {columns:,}", "L1Norm" if penalised else "L1Ball", result.status),
                *(f"{result.gap:.0e}", f"{own:.2f}", peer.status or "failed"),
                f"{peer.solver_stats.solve_time:.1f}" if peer.status else "-",
                f"{abs(peer.value / first.shape[0] - result.objective):.0e}" if solved else "-",
            )


if __name__ == "__main__":
    main()
