"""Functions that fail, and arguments that are wrong."""

import math

import pytest
import torch
from torch import nn

import torchlcg
from torchlcg import Box, Constraint, Linear, Simplex, solve

pytestmark = pytest.mark.filterwarnings("error::torchlcg.ConvergenceWarning")


@pytest.mark.parametrize("convex", [None, True])
def test_nan_is_stepped_back_from(convex, vector):
    result = solve(
        lambda x: (50 * x - x.log()).sum(),
        [lambda x: -x.sqrt() + vector(0.1, 0.2)],
        domain=Box(-5, 5),
        x0=vector(3, 3),
        convex=convex,
    )
    assert result.x.tolist() == pytest.approx([0.02, 0.04], rel=1e-4)


def test_a_start_on_a_singular_boundary_moves_inside(vector):
    result = solve(lambda x: x @ x.log(), domain=Simplex(), x0=vector(1, 0, 0), convex=True)
    assert result.status == "optimal" and result.objective == pytest.approx(-math.log(3))


@pytest.mark.parametrize("oracle", ["corrective", "cgo"])
def test_nan_in_one_entry_is_named(oracle, vector):
    constraints = {"pair": lambda x: x + vector(0, math.nan)}
    with pytest.raises(ValueError, match=r"constraints\['pair'\]\[1\] is NaN"):
        solve(torch.sum, constraints, domain=Box(0, 1), x0=vector(0, 0), oracle=oracle)


@pytest.mark.parametrize("convex", [None, True])
def test_a_wall_of_nan_is_named(convex, vector):
    def walled(x):
        return torch.where(x[0] > 1, x[0], math.nan)

    with pytest.warns(torchlcg.ConvergenceWarning, match="the objective is NaN"):
        result = solve(walled, domain=Box(0, 3), x0=vector(2), convex=convex)
    assert result.status == "numerical_error" and result.objective == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize(
    ("objective", "constraint", "kind", "words"),
    [
        (lambda x: x, torch.sum, ValueError, "objective must be a scalar"),
        (lambda x: x.sum().item(), torch.sum, TypeError, "objective must return a tensor"),
        (lambda x: x.sum().detach(), torch.sum, ValueError, "objective has no gradient path"),
        (
            torch.sum,
            lambda x: x.detach().requires_grad_() * 2,
            ValueError,
            r"\[0\] has no gradient",
        ),
        (torch.sum, lambda x: x <= 1, TypeError, r"constraints\[0\] must return real"),
        (torch.sum, lambda x: x[x > 0.2] - 5, ValueError, r"constraints\[0\] gave 2 values"),
        (torch.sum, Constraint(torch.sin, upper=[1, 2, 3]), ValueError, "has 3 limits"),
        (torch.sum, Linear([1, 2, 3]) <= 1, ValueError, "takes 3 variables"),
        (3, torch.sum, TypeError, "model must be a function"),
    ],
)
def test_a_bad_function_is_named(objective, constraint, kind, words, vector):
    with pytest.raises(kind, match=words):
        solve(objective, [constraint], domain=Box(0, 1), x0=vector(1, 1))


def test_missing_arguments_are_explained(device, vector):
    model = nn.Linear(2, 1, device=device)
    with pytest.raises(ValueError, match="x0="):
        solve(torch.sum, domain=Simplex())
    with pytest.raises(TypeError, match="objective="):
        solve(model, domain=Box(0, 1))
    with pytest.raises(ValueError, match="x0 names 'wait'"):
        solve(model, domain=Box(0, 1), x0={"wait": vector(1)})
    with pytest.raises(ValueError, match="x0 has NaN"):
        solve(torch.sum, domain=Box(0, 1), x0=vector(math.nan))


def test_the_dtype_follows_the_data_when_nothing_else_gives_it(vector, dtype):
    data = vector(1, -1, dtype=dtype)
    result = solve(lambda x: data @ x, domain=Box(0 * data, 1), convex=True)
    assert result.x.dtype == dtype and result.x.tolist() == [0, 1]


@pytest.mark.parametrize("built_in", [True, False])
def test_an_entry_without_a_limit_has_its_value(built_in, vector):
    matrix = torch.diag(vector(2, 3))
    entries = Linear(matrix) if built_in else lambda x: matrix @ x
    limits = [Constraint(entries, upper=[1, math.inf])]
    result = solve(Linear(vector(-1, -1)), limits, domain=Box(0, 1))
    assert result.constraints[0].tolist() == pytest.approx([1, 3], abs=1e-5)


def test_a_time_limit_returns_true_figures(vector):
    with pytest.warns(torchlcg.ConvergenceWarning, match="time_limit"):
        result = solve(torch.sum, [lambda x: -x], domain=Box(-2, 2), x0=vector(-1), time_limit=0)
    assert (result.status, result.objective, result.violation) == ("time_limit", -1, 1)
