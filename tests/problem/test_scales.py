"""What `optimal` means where numbers are large, and what else a function's values can reveal."""

import math
import time

import numpy as np
import pytest
import torch
from scipy import sparse

import torchlcg
from torchlcg import Box, ConvergenceWarning, Linear, LpBall, Quadratic, Simplex, solve
from torchlcg.utils.deadline import OutOfTime, check_deadline, deadline


@pytest.mark.parametrize("plain", [False, True])
def test_timestamps_are_scheduled_to_the_millisecond(vector, plain):
    gap = Linear(vector(-1, 1))
    wait = (lambda x: gap(x)) if plain else gap
    options = {"domain": Box(1.8e9, 1.8e9 + 3600), "x0": vector(0, 0), "convex": True}
    result = solve(wait, [torchlcg.Constraint(wait, lower=45)], **options)
    assert result.status == "optimal" and result.objective == pytest.approx(45, abs=1e-3)
    assert solve(wait, [torchlcg.Constraint(wait, lower=3601)], **options).status == "infeasible"


@pytest.mark.parametrize("mask", [-1e5, -1e12])
@pytest.mark.parametrize("offset", [0, 1e3])
@pytest.mark.parametrize("plain", [False, True])
def test_masks_and_offsets_leave_a_softmax_alone(normal, mask, offset, plain):
    scores = torch.cat([normal(5), normal(20) + mask]) + offset
    entropy = torchlcg.NegEntropy() + Linear(-scores)
    objective = (lambda x: x @ (x.clamp(min=1e-30).log() - scores)) if plain else entropy
    result = solve(objective, domain=Simplex(), x0=torch.ones_like(scores), convex=True)
    assert result.status == "optimal" and result.tolerances["objective"] < 1e-4
    torch.testing.assert_close(result.x, scores.softmax(0), atol=2e-3, rtol=0)


def test_rounding_is_named_only_where_it_is_the_limit(normal):
    target = normal(4).float()
    options = {"domain": Box(-9, 9), "x0": 0 * target, "convex": True}
    clear, drowned = (
        solve(lambda x, c=c: (x - target).square().sum() + c, **options) for c in (1, 1e6)
    )
    assert clear.status == drowned.status == "optimal"
    assert "Rounding" not in clear.message and "Rounding limits the objective" in drowned.message
    torch.testing.assert_close(drowned.x, target, atol=1e-2, rtol=0)


def test_a_wide_gap_is_never_optimal_however_steep_the_walls(normal):
    days = torch.linspace(7000, 7400, 90, device=normal(1).device)
    y = 0.01 * (days - 7000) + normal(90).float()
    result = solve(
        lambda w: (w[0] * days + w[1] - y).square().mean(),
        domain=Box(-500, 500),
        x0=0 * y[:2],
        convex=True,
    )
    assert result.status != "optimal" or result.gap < 0.01 * result.objective


@pytest.mark.parametrize("lift", [0, -1e-6])
def test_a_large_singular_sparse_matrix_is_convex_and_a_slightly_indefinite_one_is_not(lift):
    path = sparse.eye_array(79, 80) - sparse.eye_array(79, 80, k=1)
    grid = sparse.vstack(
        [sparse.kron(path, sparse.eye_array(80)), sparse.kron(sparse.eye_array(80), path)]
    )
    assert Quadratic(grid.T @ grid + lift * sparse.eye_array(6400)).convex == (lift == 0)


def test_a_start_inside_a_set_with_no_projection_stays(normal):
    corners = normal(60, 20)
    for domain, start in (
        (LpBall(3, 9), corners[0]),
        (torchlcg.ConvexHull(corners), corners.mean(0)),
    ):
        result = solve(
            lambda x, c=start: (x - c).square().sum(), domain=domain, x0=start, max_iter=1
        )
        torch.testing.assert_close(result.x, start, atol=1e-7, rtol=0)


def test_an_oracle_of_shortest_paths_gets_no_negative_cost():
    paths = torch.tensor([[1.0, 1, 0], [0, 0, 1]], dtype=torch.float64)

    class Routes(torchlcg.Domain):
        def lmo(self, direction):
            assert (direction >= 0).all()
            return paths[(paths @ direction).argmin()]

    result = solve(Quadratic(np.eye(3), [0.1, 0.1, 0.1]), domain=Routes())
    assert result.x.tolist() == pytest.approx([0.3, 0.3, 0.7], abs=1e-5)


@pytest.mark.parametrize("zero_start", [False, True])
def test_dropout_is_noticed(normal, zero_start):
    x = normal(50, 4)
    model = torch.nn.Sequential(torch.nn.Dropout(0.3), torch.nn.Linear(4, 1)).to(x)
    model[1].weight.data *= not zero_start
    with pytest.warns(ConvergenceWarning) as said:
        solve(model, objective=lambda m: (m(x) - x[:, :1]).square().mean(), max_iter=30)
    assert any("model.eval()" in str(w.message) and "data=" in str(w.message) for w in said)


def test_an_outer_autocast_changes_nothing(normal, device):
    x = normal(50, 4).float()

    def fit():
        torch.manual_seed(0)
        model = torch.nn.Linear(4, 1).to(x)
        return solve(model, objective=lambda m: (m(x) - x[:, :1]).square().mean()).x["weight"]

    with torch.autocast(device.type, torch.bfloat16):
        mixed = fit()
    assert torch.equal(mixed, fit())


def test_a_round_is_left_when_time_runs_out(monkeypatch, vector):
    clock = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: clock[0])

    def slow(x):
        clock[0] += 1
        return (1 - x[0]) ** 2 + 100 * (x[1] - x[0] ** 2) ** 2

    for limit in range(10, 30, 3):
        with pytest.warns(ConvergenceWarning, match="time_limit"):
            result = solve(slow, domain=Box(-5, 5), x0=vector(-3, 4), time_limit=limit)
        assert abs(result.seconds - limit) <= 1 and result.objective == slow(result.x).item()
    with deadline(0), pytest.raises(OutOfTime):
        clock[0] += 1
        with deadline(math.inf):
            check_deadline()  # a solve inside a user's function keeps its own time
        check_deadline()
