"""The norms, the logistic loss and the entropy in `solve`, against Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse
import torch

import torchlcg as lcg
from torchlcg import L1Norm, L2Norm, Linear, Logistic, NegEntropy

KINDS = ["l1", "l2", "logistic", "entropy"]
DOMAINS = {
    "simplex": (lcg.Simplex(), lambda x: [x >= 0, cp.sum(x) == 1]),
    "box": (lcg.Box(-1, 2), lambda x: [x >= -1, x <= 2]),
    "l1": (lcg.L1Ball(1.5), lambda x: [cp.norm1(x) <= 1.5]),
    "l2": (lcg.L2Ball(1.5), lambda x: [cp.norm(x) <= 1.5]),
}


def draw(kind, rng, x, form):
    """A term, and the same in cvxpy."""
    size = x.size
    rows = size if form == "identity" else int(rng.integers(3, 40))
    A = rng.normal(size=(rows, size)) * (
        rng.random((rows, size)) < (0.4 if form == "sparse" else 1)
    )
    offset, weights = rng.normal(size=rows) / 3, rng.random(rows) * (np.arange(rows) != 1)
    if kind == "entropy":  # the simplex's centre is inside, and much of each domain is not
        A, offset = A / 2, np.abs(offset) + 0.05
        offset = offset + (0 if form == "identity" else np.abs(A.mean(1)))
    v = (x if form == "identity" else A @ x) + offset
    A = {"identity": None, "dense": A, "sparse": scipy.sparse.csr_array(A)}[form]
    if kind == "l1":
        return L1Norm(A, offset, weights), weights @ cp.abs(v)
    if kind == "l2":
        return L2Norm(A, offset), cp.norm(v)
    if kind == "logistic":
        return Logistic(A, offset, weights), weights @ cp.logistic(v) / weights.sum()
    return NegEntropy(A, offset), -cp.sum(cp.entr(v))


def least(objective, limits):
    return cp.Problem(cp.Minimize(objective), limits).solve("CLARABEL")


def assert_certified(result, best):
    assert result.status == "optimal"
    assert result.lower_bound <= best + 1e-7 * (1 + abs(best))
    assert result.objective == pytest.approx(best, rel=3e-5, abs=3e-5)


def compare(kind, name, form, seed):
    rng = np.random.default_rng(seed)
    x = cp.Variable(int(rng.integers(2, 16)))
    (ours, theirs), c = draw(kind, rng, x, form), rng.normal(size=x.size)
    domain, limits = DOMAINS[name][0], DOMAINS[name][1](x)
    result = lcg.solve(ours + Linear(c), domain=domain)
    assert_certified(result, least(theirs + c @ x, limits))
    assert (ours + Linear(c))(result.x).item() == pytest.approx(result.objective, abs=1e-9)

    cap = least(theirs, limits) + 0.1
    result = lcg.solve(Linear(c), [ours <= cap], domain=domain)
    assert_certified(result, least(c @ x, [*limits, theirs <= cap]))
    assert result.constraints[0] <= cap + 1e-5
    assert lcg.solve(Linear(c), [ours <= cap - 0.2], domain=domain).status == "infeasible"


@pytest.mark.parametrize("form", ["identity", "dense", "sparse"])
@pytest.mark.parametrize("name", DOMAINS)
@pytest.mark.parametrize("kind", KINDS)
def test_as_objective_and_as_constraint(kind, name, form):
    compare(kind, name, form, [len(form), *map(ord, kind + name)])


@pytest.mark.parametrize("kind", KINDS)
def test_the_papers_oracle(kind):
    rng, x = np.random.default_rng(3), cp.Variable(6)
    (ours, theirs), c = draw(kind, rng, x, "identity"), rng.normal(size=6)
    result = lcg.solve(ours + Linear(c), domain=lcg.Simplex(), oracle="cgo", tol=2e-2)
    best = least(theirs + c @ x, DOMAINS["simplex"][1](x))
    assert result.status == "optimal"
    assert result.lower_bound - 1e-7 <= best <= result.objective + 1e-7


@pytest.mark.parametrize("kind", KINDS)
def test_beside_a_plain_function(kind):
    rng, x = np.random.default_rng(4), cp.Variable(6)
    (ours, theirs), target = draw(kind, rng, x, "dense"), torch.tensor(rng.normal(size=6))
    domain, limits = DOMAINS["box"][0], DOMAINS["box"][1](x)
    cap = least(theirs, limits) + 0.3
    result = lcg.solve(
        lambda x: (x - target).square().sum(), [ours <= cap], domain=domain, convex=True
    )
    assert_certified(result, least(cp.sum_squares(x - target.numpy()), [*limits, theirs <= cap]))


def test_a_norm_that_is_zero_at_the_answer():
    target = torch.tensor([0.4, -0.2, 0.7], dtype=torch.float64)
    for norm in (L1Norm, L2Norm):
        result = lcg.solve(norm(offset=-target) + Linear([0.1, 0.2, 0.3]), domain=lcg.Box(-1, 1))
        assert result.status == "optimal"
        torch.testing.assert_close(result.x, target, atol=1e-5, rtol=0)


def test_the_entropy_keeps_its_rows_above_zero_where_the_domain_does_not():
    costs, box = Linear([1e4, -1.0]), lcg.Box(-1, 1)
    for result in (
        lcg.solve(NegEntropy() + costs, domain=box, tol=1e-9),
        lcg.solve(costs, [NegEntropy() <= 1e6], domain=box, tol=1e-9),
    ):
        assert result.status == "optimal"
        assert result.x.tolist() == pytest.approx([0, 1], abs=1e-2)
    assert len(result.constraints) == len(result.multipliers) == 1  # only the user's own
    assert lcg.solve(NegEntropy(offset=[0, -2.0]), domain=box).status == "infeasible"


def test_the_size_comes_from_the_rest_of_the_problem():
    for options in (
        {"x0": torch.zeros(4), "domain": lcg.Simplex()},
        {"domain": lcg.Simplex(upper=torch.ones(4))},
        {"constraints": [Linear(torch.ones(4)) == 1], "domain": lcg.Box(0, 1)},
    ):
        result = lcg.solve(NegEntropy() + 2 * L2Norm(), **options)
        assert result.x.tolist() == pytest.approx([0.25] * 4, abs=1e-2)
    with pytest.raises(ValueError, match="shape is unknown"):
        lcg.solve(L1Norm(), domain=lcg.Simplex())


@pytest.mark.parametrize("role", ["objective", "constraint"])
def test_a_long_lasso_has_exact_zeros(role):
    rng, x = np.random.default_rng(5), cp.Variable(210)
    A, y, weights = rng.normal(size=(40, 210)), rng.normal(size=40), 1 + rng.random(210)
    lower = np.where(np.arange(210) == 0, 0.1, -0.05)
    ours = lcg.Quadratic(A.T @ A, -y @ A) + Logistic(scipy.sparse.csr_array(A))
    theirs = cp.sum_squares(A @ x) / 2 - y @ A @ x + cp.sum(cp.logistic(A @ x)) / 40
    norm, limits = L1Norm(weights=weights), [x >= lower, x <= 1]
    if role == "objective":
        result = lcg.solve(ours + 4 * norm, domain=lcg.Box(lower, 1), x0=np.full(210, 0.2))
        assert_certified(result, least(theirs + 4 * weights @ cp.abs(x), limits))
    else:
        result = lcg.solve(ours, [norm <= 1], domain=lcg.Box(lower, 1))
        assert_certified(result, least(theirs, [*limits, weights @ cp.abs(x) <= 1]))
    assert (result.x == 0).sum() > 160
