"""Solves on spectral sets that are large enough to be cut to sections.

Answers are judged by NumPy's full decompositions: the Frank-Wolfe gap of the Lagrangian at the
answer gives a lower bound that owes nothing to the solver's own.
"""

import dataclasses
import warnings

import numpy as np
import pytest
import torch

import torchlcg
from torchlcg import Box, Constraint, NuclearBall, Spectraplex
from torchlcg.domains.flat import FlatDomain
from torchlcg.domains.sections import Section
from torchlcg.utils.deadline import deadline

ROWS, COLUMNS = 90, 120


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def randn(*shape):
    return torch.randn(shape, dtype=torch.float64)


def completion(rows=ROWS, columns=COLUMNS, share=0.8):
    truth = randn(rows, 3) @ randn(3, columns)
    places = (torch.rand(rows * columns) < 0.4).nonzero()[:, 0]
    seen = truth.flatten()[places] + 0.1 * randn(len(places))
    indices = torch.stack([torch.arange(len(places)), places])
    shape = len(places), rows * columns
    pick = torch.sparse_coo_tensor(indices, torch.ones_like(seen), shape, check_invariants=True)
    ball = NuclearBall(share * np.linalg.norm(truth, "nuc"))

    def error(matrix):
        return (matrix.flatten()[places] - seen.to(matrix.dtype)).square().mean()

    return error, torchlcg.SquaredHinge(pick, lower=seen, upper=seen), ball


def least_over(domain, direction):
    if isinstance(domain, NuclearBall):
        return -domain.radius * np.linalg.norm(direction, 2)
    return np.linalg.eigvalsh(direction + direction.T)[0] / 2


def check(result, lagrangian, domain, accuracy=1e-5):
    point = result.x.double().clone().requires_grad_()
    value = lagrangian(point)
    (slope,) = torch.autograd.grad(value, point)
    bound = (value - (slope * point).sum()).item() + least_over(domain, slope.numpy())
    assert result.status == "optimal"
    assert result.lower_bound <= result.objective <= bound + accuracy * abs(bound)
    answer = result.x.double().numpy()
    if isinstance(domain, NuclearBall):
        assert np.linalg.norm(answer, "nuc") <= domain.radius * (1 + accuracy / 100)
    else:
        assert (answer == answer.T).all() and np.linalg.eigvalsh(answer)[0] > -1e-12
        assert answer.trace() == pytest.approx(1, abs=1e-12)


@pytest.fixture
def decomposed(monkeypatch):
    """The shorter side of each matrix that torch decomposes."""
    sides = []
    for name in ("svd", "svdvals", "eigh", "eigvalsh"):
        own = getattr(torch.linalg, name)
        monkeypatch.setattr(
            torch.linalg, name, lambda m, own=own, **k: sides.append(min(m.shape)) or own(m, **k)
        )
    return sides


@pytest.mark.parametrize("shape", [(ROWS, COLUMNS), (COLUMNS, ROWS)])
@pytest.mark.parametrize("start", [0.0, 0.1], ids=["zero", "full rank"])
def test_completion(shape, start):
    error, _, ball = completion(*shape)
    result = torchlcg.solve(error, domain=ball, x0=start * randn(*shape), convex=True)
    check(result, error, ball)
    assert np.linalg.matrix_rank(result.x, 1e-6) == 3 and result.iterations < 50


def test_completion_in_float32():
    error, _, ball = completion()
    result = torchlcg.solve(error, domain=ball, x0=torch.zeros(ROWS, COLUMNS), convex=True)
    check(result, error, ball, 1e-3)


def test_built_in_completion_agrees_with_the_callable():
    error, built_in, ball = completion()
    start = torch.zeros(ROWS, COLUMNS, dtype=torch.float64)
    plain = torchlcg.solve(error, domain=ball, x0=start, convex=True)
    result = torchlcg.solve(built_in, domain=ball, x0=start)
    check(result, error, ball, 1e-2)
    assert result.lower_bound <= plain.objective == pytest.approx(result.objective, rel=1e-5)


@pytest.mark.parametrize("share", [0.02, 0.6, 2.0], ids=["low rank", "high rank", "inside"])
def test_the_nearest_point_is_the_thresholded_svd(share):
    target = randn(ROWS, COLUMNS)
    left, values, right = np.linalg.svd(target.numpy(), full_matrices=False)
    kept = np.maximum(values - max(0, np.quantile(values, 1 - min(share, 1)) * (share < 1)), 0)
    ball = NuclearBall(kept.sum() * max(share, 1))
    result = torchlcg.solve(
        lambda x: (x - target).square().sum(), domain=ball, x0=0 * target, convex=True, tol=1e-9
    )
    assert result.lower_bound <= ((values - kept) ** 2).sum()
    np.testing.assert_allclose(result.x.numpy(), left * kept @ right, atol=1e-4)


@pytest.mark.parametrize("domain", [Spectraplex(), NuclearBall(2)], ids=repr)
def test_a_semidefinite_program(domain):
    cost, rows, factor = randn(ROWS, ROWS), randn(4, ROWS**2), randn(ROWS, 3)
    limits = rows @ (factor @ factor.T / factor.square().sum()).flatten()
    held = Constraint(lambda x: rows @ x.flatten(), lower=limits, upper=limits)
    result = torchlcg.solve(
        lambda x: (cost * x).sum(), {"held": held}, domain=domain, x0=0 * cost, convex=True
    )
    prices = result.multipliers["held"]
    check(result, lambda x: (cost * x).sum() + prices @ (rows @ x.flatten() - limits), domain)
    torch.testing.assert_close(rows @ result.x.flatten(), limits, atol=1e-5, rtol=0)


def test_a_weight_of_low_rank_beside_a_bias():
    model, inputs = torch.nn.Linear(ROWS, 70).double(), randn(300, ROWS)
    labels = inputs @ randn(ROWS, 2) @ randn(2, 70) + 5
    ball = NuclearBall(100)

    def error(weight, bias):
        return (inputs @ weight.T + bias - labels).square().mean()

    result = torchlcg.solve(
        model,
        objective=lambda own: error(own.weight, own.bias),
        domain={"weight": ball, "bias": Box(-1, 1)},
        convex=True,
    )
    assert (model.bias == 1).all()
    result = dataclasses.replace(result, x=result.x["weight"])
    check(result, lambda weight: error(weight, 1.0), ball)


@pytest.mark.parametrize("rounds", [1, 3, 6, 11])
def test_the_bound_of_an_unfinished_solve_holds(rounds):
    cost = randn(ROWS, ROWS)
    for domain in (Spectraplex(), NuclearBall(2)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", torchlcg.ConvergenceWarning)
            result = torchlcg.solve(
                lambda x: (cost * x).sum(), domain=domain, x0=0 * cost, convex=True, max_iter=rounds
            )
        assert -np.inf < result.lower_bound <= least_over(domain, cost.numpy())


VAST = 520  # rows, beyond which nothing on a solve's path may decompose the whole matrix
STARTS = {
    "zero": lambda: 0 * randn(VAST, VAST),
    "far": lambda: randn(VAST, VAST),
    "identity": lambda: torch.eye(VAST, dtype=torch.float64) / VAST,
}


@pytest.mark.filterwarnings("ignore::torchlcg.ConvergenceWarning")
@pytest.mark.parametrize(("start", "convex"), [("zero", True), ("far", True), ("identity", None)])
@pytest.mark.parametrize("domain", [Spectraplex(), NuclearBall(2)], ids=repr)
def test_no_full_decomposition_of_a_vast_matrix(domain, start, convex, decomposed):
    target = randn(VAST, VAST)
    torchlcg.solve(
        lambda x: (x - target).square().sum(),
        domain=domain,
        x0=STARTS[start](),
        convex=convex,
        max_iter=6,
    )
    assert 0 < max(decomposed) < VAST / 2


def flat(domain):
    return FlatDomain(domain, (VAST, VAST), torch.float64, torch.device("cpu"))


@pytest.mark.parametrize("rank", [3, VAST])
def test_a_vast_start_inside_stays(rank):
    factor = randn(VAST, rank)
    inside = factor @ factor.T / factor.square().sum()
    for domain in (Spectraplex(), NuclearBall(1.01), NuclearBall(100)):
        entered = flat(domain).enter(inside.flatten())
        torch.testing.assert_close(entered, inside.flatten(), atol=1e-13, rtol=0)


@pytest.mark.parametrize("rank", [3, VAST])
def test_a_vast_start_outside_comes_in(rank):
    outside = randn(VAST, rank) @ randn(rank, VAST)
    norm = np.linalg.norm(outside, "nuc")
    for ball in (NuclearBall(norm / 100), NuclearBall(norm / 3)):
        entered = flat(ball).enter(outside.flatten()).view_as(outside)
        assert np.linalg.norm(entered, "nuc") <= ball.radius * (1 + 1e-12)
        assert entered.dist(outside) <= 1.25 * ball._project(outside).dist(outside)
    entered = flat(Spectraplex()).enter(outside.flatten()).view_as(outside)
    assert np.linalg.eigvalsh(entered)[0] > -1e-12 and entered.trace() == pytest.approx(1)


def test_a_proof_that_time_cuts_short_leaves_a_true_bound():
    direction, section = randn(VAST**2), Section(flat(NuclearBall(1)))
    section.follow(0 * direction, -direction)
    with deadline(-1.0):
        bound, _ = section.least(direction, section.compress(direction), 0.0, np.inf)
    assert -np.inf < bound <= -2 * np.linalg.norm(direction.view(VAST, VAST), 2)


def test_the_default_device_is_never_used(device):
    target = randn(ROWS, ROWS).to(device)
    for domain in (Spectraplex(), NuclearBall(2), torchlcg.Birkhoff()):
        with torch.device("meta"):
            result = torchlcg.solve(
                lambda x: (x - target).square().sum(), domain=domain, x0=target, convex=True
            )
        assert result.status == "optimal" and result.x.device == target.device
