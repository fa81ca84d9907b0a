"""Restating a problem changes neither its status nor its answer, which is Clarabel's."""

import functools

import cvxpy as cp
import numpy as np
import pytest
import torch

from benchmarks.transformations import stated
from torchlcg import Box, CVaR, Linear, Quadratic, SquaredHinge

SIZE = 6
FORMS = "least squares", "quadratic", "many rows", "tail"


@functools.cache
def drawn(form, seed):
    """A problem with one answer, which has entries both inside the box and on its sides."""
    rng, x = np.random.default_rng(seed), cp.Variable(SIZE)
    A, b = rng.normal(size=(30, SIZE)), 4 * rng.normal(size=30)
    rows = rng.normal(size=(12 if form == "many rows" else 2, SIZE))
    limits = rng.uniform(0.1, 1, len(rows))
    squares, cost = SquaredHinge(A, b, b), cp.sum_squares(A @ x - b) / 30
    if form in ("quadratic", "many rows"):
        squares, cost = Quadratic(A.T @ A / 15, -b @ A / 15), cost - b @ b / 30
    ours = [Linear(rows) <= limits, Linear(A[0]) == 0.1]
    theirs = [rows @ x <= limits, A[0] @ x == 0.1, x >= -0.5, x <= 1]
    if form == "tail":
        ours.append(CVaR(A, 0.2) <= 0.8)
        theirs.append(cp.sum_largest(A @ x, 6) / 6 <= 0.8)
    cp.Problem(cp.Minimize(cost), theirs).solve("CLARABEL")
    box = Box(np.full(SIZE, -0.5), np.ones(SIZE))
    return stated(squares, ours, box), torch.tensor(x.value)


def restated(statement, answer, how, dtype):
    # Float32 data cannot be moved as far before it stops being the same problem.
    far = 1e5 if dtype == torch.float64 else 30.0
    count = len(statement.constraints)
    return {
        "as drawn": lambda: statement,
        "shifted": lambda: statement.shifted(far * torch.linspace(-1, 1, SIZE).double()),
        "constant": lambda: statement.with_constant(far**2),
        "both sides": lambda: statement.with_rows([1.0] * count, [far] * count),
        "rescaled rows": lambda: statement.with_rows([1e6, 1e-5, 1e3][:count], [0.0] * count),
        "wide box": lambda: statement.widened(answer, 1e6),
        "dead entries": lambda: statement.with_dead_entries(9, 1e9),
    }[how]()


HOWS = "as drawn", "shifted", "constant", "both sides", "rescaled rows", "wide box", "dead entries"


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("how", HOWS)
@pytest.mark.parametrize("plain", [False, True], ids=["built-in", "callable"])
@pytest.mark.parametrize("form", FORMS)
def test_the_answer_stays(form, plain, how, seed, dtype):
    statement, answer = drawn(form, seed)
    statement = restated(statement, answer, how, dtype)
    result = statement.solve(plain, dtype)
    assert result.status == "optimal" and result.x.dtype == dtype
    close = 2e-3 if dtype == torch.float64 else 3e-2  # the square root of the default tol, or so
    torch.testing.assert_close(statement.original(result.x), answer, atol=close, rtol=0)


@pytest.mark.parametrize("how", [how for how in HOWS if how != "wide box"])
@pytest.mark.parametrize("plain", [False, True], ids=["built-in", "callable"])
@pytest.mark.parametrize("form", ["quadratic", "many rows"])
def test_a_conflict_stays(form, plain, how, dtype):
    statement, answer = drawn(form, 0)
    clash = statement.constraints[1].fn >= 0.12
    statement = stated(statement.objective, [*statement.constraints, clash], statement.domain)
    result = restated(statement, answer, how, dtype).solve(plain, dtype)
    assert result.status == "infeasible" and {1, 2} <= set(result.conflict)


@pytest.mark.parametrize("how", HOWS[1:])
@pytest.mark.parametrize("form", FORMS)
def test_the_tolerances_stay_within_a_small_factor(form, how):
    statement, answer = drawn(form, 0)
    before = statement.solve().tolerances["objective"]
    assert (
        restated(statement, answer, how, torch.float64).solve().tolerances["objective"]
        < 30 * before
    )
