"""Each set against its own description in cvxpy."""

import math

import cvxpy as cp
import numpy as np
import pytest
import torch
from scipy.optimize import linprog

from torchlcg.domains import (
    Birkhoff,
    Box,
    ConvexHull,
    GroupL1Ball,
    KSparse,
    L1Ball,
    L2Ball,
    LpBall,
    NuclearBall,
    Product,
    Simplex,
    Spectraplex,
)

LOWER = np.array([-1, 0, 2, -3, 0.5, 0])
UPPER = np.array([1, 0, 5, -1, 0.75, 9])
CAPS = np.array([0.5, 0, 0.25, 7, 0.125, 1])
POINTS = np.random.default_rng(0).normal(size=(9, 6))
GROUPS = [[0, 4], [1], [2, 3, 5]]


def in_hull(x):
    shares = cp.Variable(len(POINTS), nonneg=True)
    return [x == shares @ POINTS, cp.sum(shares) == 1]


def in_groups(x):
    return [sum(cp.norm2(x[group]) for group in GROUPS) <= 2]


def in_simplex(x, total=1, upper=None):
    return [x >= 0, cp.sum(x) == total] + ([] if upper is None else [x <= upper])


def in_ball(p, radius):
    return lambda x: [cp.norm(x, p) <= radius]


# name: (set, shape, the same set as cvxpy constraints)
POLYTOPES = {
    "simplex": (Simplex(total=2), (6,), lambda x: in_simplex(x, 2)),
    "one cap": (Simplex(upper=0.3), (6,), lambda x: in_simplex(x, 1, 0.3)),
    "caps": (Simplex(total=1.5, upper=CAPS), (6,), lambda x: in_simplex(x, 1.5, CAPS)),
    "one point": (Simplex(upper=0.25), (4,), lambda x: [x == 0.25]),
    "box": (Box(LOWER, UPPER), (6,), lambda x: [x >= LOWER, x <= UPPER]),
    "cube": (Box(-1, 2), (2, 3), lambda x: [x >= -1, x <= 2]),
    "l1": (L1Ball(2), (6,), in_ball(1, 2)),
    "p = 1": (LpBall(1, 2), (6,), in_ball(1, 2)),
    "p = inf": (LpBall(math.inf, 2), (6,), in_ball("inf", 2)),
    "k-sparse": (KSparse(2, 0.5), (6,), lambda x: in_ball(1, 1)(x) + in_ball("inf", 0.5)(x)),
    "k above size": (KSparse(9, 0.5), (6,), in_ball("inf", 0.5)),
    "box and l1": (
        Product((Box(0, 1), 2), (L1Ball(2), 4)),
        (6,),
        lambda x: [x[:2] >= 0, x[:2] <= 1, cp.norm1(x[2:]) <= 2],
    ),
}
PROJECTED = POLYTOPES | {
    "l2": (L2Ball(2), (2, 3), in_ball("fro", 2)),
    "p = 2": (LpBall(2, 2), (6,), in_ball(2, 2)),
    "group lists": (GroupL1Ball(2, GROUPS), (6,), in_groups),
    "group labels": (GroupL1Ball(2, [7, -1, 3, 3, 7, 3]), (6,), in_groups),
    "wide nuclear": (NuclearBall(2), (2, 4), in_ball("nuc", 2)),
    "tall nuclear": (NuclearBall(2), (4, 3), in_ball("nuc", 2)),
    "spectraplex": (Spectraplex(), (3, 3), lambda x: [x == x.T, x >> 0, cp.trace(x) == 1]),
    "two sums": (
        Product((Simplex(), 2), (Simplex(total=3), 4)),
        (6,),
        lambda x: in_simplex(x[:2]) + in_simplex(x[2:], 3),
    ),
    "matrix part": (
        Product((L2Ball(1), 2), (NuclearBall(2), (2, 3))),
        (8,),
        lambda x: in_ball(2, 1)(x[:2]) + in_ball("nuc", 2)(cp.reshape(x[2:], (2, 3), order="C")),
    ),
    "birkhoff": (Birkhoff(), (4, 4), lambda x: [x >= 0, cp.sum(x, 0) == 1, cp.sum(x, 1) == 1]),
}
SETS = PROJECTED | {
    "p = 1.5": (LpBall(1.5, 2), (6,), in_ball(1.5, 2)),
    "p = 4": (LpBall(4, 2), (6,), in_ball(4, 2)),
    "hull": (ConvexHull(POINTS), (6,), in_hull),
}


def samples(shape):
    """Ordinary directions, and ones with ties, one sign, or no size."""
    rng = np.random.default_rng(1)
    ties = rng.integers(-1, 2, shape).astype(float)
    plain = [3 * rng.normal(size=shape), 0.1 * rng.normal(size=shape)]
    return [*plain, ties, np.ones(shape), -rng.random(shape), np.zeros(shape)]


def minimum(objective, name):
    _, shape, inside = SETS[name]
    x = cp.Variable(shape)
    return cp.Problem(cp.Minimize(objective(x)), inside(x)).solve("CLARABEL")


def distance(point, name):
    return minimum(lambda x: cp.norm2(cp.vec(x - point, order="C")), name)


@pytest.mark.parametrize("name", SETS)
def test_oracle_and_bound_match_clarabel(name, device):
    domain, shape, _ = SETS[name]
    for cost in samples(shape):
        best = minimum(lambda x, cost=cost: cp.sum(cp.multiply(cost, x)), name)
        direction = torch.tensor(cost, device=device)
        certified, bound = domain._support(direction)
        assert bound.item() == pytest.approx(best, abs=1e-6)
        for vertex in (domain.lmo(direction), certified):
            assert (vertex * direction).sum().item() == pytest.approx(best, abs=1e-6)
            assert distance(vertex.cpu().numpy(), name) < 1e-6


@pytest.mark.parametrize("name", PROJECTED)
def test_projection_matches_clarabel(name, device):
    domain, shape, _ = SETS[name]
    for point in samples(shape):
        nearest = domain._project(torch.tensor(point, device=device)).cpu().numpy()
        assert distance(nearest, name) < 1e-6
        assert np.linalg.norm(nearest - point) == pytest.approx(distance(point, name), abs=1e-6)


@pytest.mark.parametrize("name", PROJECTED)
def test_a_far_point_projects_to_its_vertex(name, device):
    domain, shape, _ = SETS[name]
    direction = torch.tensor(samples(shape)[0], device=device)
    torch.testing.assert_close(domain._project(-1e200 * direction), domain.lmo(direction))


@pytest.mark.parametrize("name", POLYTOPES)
def test_coordinates_describe_the_same_set(name, device):
    domain, shape, _ = SETS[name]
    form = domain._coordinates(math.prod(shape), device)
    for cost in samples(shape):
        found = linprog(
            cost.ravel()[form.column.tolist()] * form.sign.cpu().numpy(),
            A_eq=[form.member.double().tolist()],
            b_eq=[form.total],
            bounds=list(zip(form.lower.tolist(), form.upper.tolist(), strict=True)),
        )
        best = minimum(lambda x, cost=cost: cp.sum(cp.multiply(cost, x)), name)
        assert found.fun == pytest.approx(best, abs=1e-6)


@pytest.mark.parametrize("name", [name for name in SETS if name not in POLYTOPES])
def test_other_sets_offer_no_coordinates(name, device):
    domain, shape, _ = SETS[name]
    assert domain._coordinates(math.prod(shape), device) is None


@pytest.mark.parametrize("name", SETS)
def test_oracle_keeps_dtype_and_device_and_ignores_scale(name, device, dtype):
    domain, shape, _ = SETS[name]
    direction = torch.tensor(samples(shape)[0], device=device)
    expected = domain.lmo(direction).to(dtype)
    huge = 1e30 if dtype == torch.float32 else 1e250
    for scale in (1, huge, 1 / huge):
        given = (scale * direction).to(dtype).requires_grad_()
        before = given.detach().clone()
        with torch.device("meta"):
            vertex, (_, bound) = domain.lmo(given), domain._support(given)
        torch.testing.assert_close(vertex, expected)
        assert bound.dtype == torch.float64
        assert bound.item() / scale == pytest.approx((expected * direction).sum().item(), rel=1e-5)
        assert torch.equal(given, before)
