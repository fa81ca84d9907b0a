import pytest
import torch

from tests.solvers.sqp.hock_schittkowski import CASES

pytestmark = pytest.mark.filterwarnings("error::torchlcg.ConvergenceWarning")


@pytest.mark.parametrize("number", CASES)
def test_defaults_reach_the_published_optimum(number, device):
    case = CASES[number]
    result = case.solve(device)
    assert result.status == "stationary"
    assert result.objective == pytest.approx(case.optimum, rel=1e-5, abs=1e-6)
    assert result.violation < 1e-4
    assert result.lower_bound == -float("inf")
    assert 0 <= result.residual <= result.tolerances["objective"]
    assert result.iterations < 80


@pytest.mark.parametrize("number", [number for number, case in CASES.items() if case.convex])
def test_convex_ones_are_certified(number, device, dtype):
    case = CASES[number]
    result = case.solve(device, dtype, convex=True)
    assert result.status == "optimal"
    assert result.x.dtype == dtype
    close = 1e-5 if dtype == torch.float64 else 1e-3
    assert result.objective == pytest.approx(case.optimum, rel=close, abs=close)
    digits = 1e-9 * abs(case.optimum)  # as far as they are published
    assert all(record.lower_bound <= case.optimum + digits for record in result.history)


@pytest.mark.parametrize("start", [(0, 100, 0), (100, 100, 10), (90, 0, 0)])
def test_a_start_where_a_constraint_is_1e40(start, device):
    case = CASES[34]._replace(start=start)
    result = case.solve(device, convex=True)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(case.optimum, rel=1e-5)
    assert result.violation < 1e-5


@pytest.mark.parametrize("convex", [None, True])
def test_units_do_not_matter(convex, device):
    case = CASES[12]
    scaled = case._replace(
        objective=lambda x: 1e-9 * case.objective(*x), above=lambda x: 1e9 * case.above(*x)
    )
    assert scaled.solve(device, convex=convex).objective == pytest.approx(-30e-9, rel=1e-5)
