"""The defaults, on problems whose answers are known by hand or from Clarabel."""

import cvxpy as cp
import pytest
import torch
from sklearn import datasets
from sklearn.preprocessing import scale
from torch import nn
from torch.nn.functional import softplus

from torchlcg import ConvergenceWarning
from torchlcg.domains import Birkhoff, Box, Domain, L1Ball, L2Ball, LpBall, NuclearBall
from torchlcg.optim import LCG


def run(optimizer, closure, steps):
    for _ in range(steps):
        optimizer.step(closure)


def batch(rows):
    return torch.randint(len(rows), (64,), device=rows.device)


def parameter(values, device):
    return nn.Parameter(torch.tensor(values, dtype=torch.float64, device=device))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("domain", "p", "radius", "steps"),
    [(L1Ball(6), 1, 6, 1500), (Box(-0.5, 0.5), "inf", 0.5, 1500), (LpBall(1.5, 3), 1.5, 3, 1500)],
    ids=["l1", "box", "no projection"],
)
def test_neyman_pearson_classifier(domain, p, radius, steps, device):
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    features = scale(features)
    w = cp.Variable(30)
    ill, well = features[labels == 0], features[labels == 1]
    limits = [cp.mean(cp.logistic(-well @ w)) <= 0.1, cp.norm(w, p) <= radius]
    best = cp.Problem(cp.Minimize(cp.mean(cp.logistic(ill @ w))), limits).solve("CLARABEL")

    x = torch.tensor(features, dtype=torch.float32, device=device)
    y = torch.tensor(labels, device=device)
    model = nn.Linear(30, 1, bias=False, device=device)

    def losses(rows):
        scores = model(x[rows])[:, 0]
        return softplus(scores[y[rows] == 0]).mean(), softplus(-scores[y[rows] == 1]).mean() - 0.1

    run(LCG(model.parameters(), domain), lambda: losses(batch(x)), steps)
    loss, excess = losses(slice(None))
    assert loss.item() == pytest.approx(best, abs=0.02)
    assert excess.item() < 0.01
    assert model.weight.norm(float(p)).item() <= radius * (1 + 1e-5)


@pytest.mark.slow
def test_regression_in_raw_units_under_a_tail_limit(device):
    features, targets = datasets.load_diabetes(return_X_y=True)
    features, targets = scale(features)[:440], targets[:440]
    short = targets - features @ cp.Variable(10) - cp.Variable()
    limit = cp.sum_largest(short, 110) / 110 <= 50
    best = cp.Problem(cp.Minimize(cp.sum_squares(short) / 440), [limit]).solve("CLARABEL")

    x, y = torch.tensor(features, device=device), torch.tensor(targets, device=device)
    model = nn.Linear(10, 1, dtype=torch.float64, device=device)

    def losses(rows):
        short = y[rows] - model(x[rows])[:, 0]
        return short.square().mean(), short.topk(len(short) // 4).values.mean() - 50

    run(LCG(model.parameters(), L2Ball(1000)), lambda: losses(batch(x)), 1500)
    loss, excess = losses(slice(None))
    assert loss.item() == pytest.approx(best, rel=0.03)
    assert excess.item() < 2  # 16 without the constraint


@pytest.mark.parametrize(("loss_unit", "limit_unit"), [(1e6, 1e-5), (1e-6, 1e4)])
def test_units_do_not_matter(loss_unit, limit_unit, device):
    x = parameter([0.0, 0.0], device)
    optimizer = LCG([x], Box(-50, 50))

    def closure():
        return loss_unit * (x - 2).square().sum(), limit_unit * torch.stack([x.sum() - 1, x[0] - 9])

    run(optimizer, closure, 900)
    assert x.tolist() == pytest.approx([0.5, 0.5], abs=0.01)
    assert optimizer.level / loss_unit == pytest.approx(4.5, rel=0.05)
    multipliers = optimizer.multipliers * limit_unit / loss_unit
    assert multipliers.tolist() == pytest.approx([3, 0], abs=0.1)


def test_an_equality_from_a_start_with_no_loss_gradient(device):
    x = parameter([0.0, 0.0], device)
    run(LCG([x], Box(-5, 5)), lambda: (x @ x, [x.sum() - 1, 1 - x.sum()]), 800)
    assert x.tolist() == pytest.approx([0.5, 0.5], abs=0.01)


def test_an_impossible_limit_ends_at_the_least_violation(device):
    x = parameter([0.0, 0.0], device)
    with pytest.warns(ConvergenceWarning, match="'far'"):
        run(LCG([x], Box(-1, 1)), lambda: (x @ x, {"far": 3 - x.sum()}), 600)
    assert x.tolist() == pytest.approx([1, 1], abs=1e-3)


class Disc(Domain):
    def lmo(self, direction):
        return -direction / direction.norm().clamp(min=1e-30)


@pytest.mark.parametrize(
    ("domain", "target", "nearest"),
    [
        (NuclearBall(2), [[3.0, 0], [0, 2]], [[1.5, 0], [0, 0.5]]),
        (Birkhoff(), [[1.0, 0], [0, 0]], [[0.75, 0.25], [0.25, 0.75]]),
        (Disc(), [3.0, 4], [0.6, 0.8]),
        (Disc(), [0.3, 0.4], [0.3, 0.4]),
    ],
)
def test_a_loss_alone_from_a_start_outside(domain, target, nearest, device):
    target = parameter(target, device).detach()
    x = nn.Parameter(-5 + torch.randn_like(target))
    with pytest.warns(UserWarning, match="outside the domain"):
        run(LCG([x], domain), lambda: (x - target).square().sum(), 300)
    torch.testing.assert_close(x, parameter(nearest, device), atol=5e-3, rtol=0)


def test_each_group_has_its_own_set_and_rate(device):
    a, b, c = (parameter([0.0, 0.0], device) for _ in range(3))
    optimizer = LCG([{"params": [a]}, {"params": [b], "lr": 0}], L1Ball(1))
    optimizer.add_param_group({"params": [c], "domain": Box(0, 2)})
    run(optimizer, lambda: (torch.cat([a, b, c]) - 5).square().sum(), 200)
    assert torch.cat([a, b, c]).tolist() == pytest.approx([0.5, 0.5, 0, 0, 2, 2], abs=1e-3)


@pytest.mark.parametrize(("domain", "p"), [(L2Ball(1), 2), (L1Ball(1), 1)])
def test_the_metric_does_not_move_the_optimum_on_a_boundary(domain, p, device):
    """Projecting Adam's step would end where all the entries have one size."""
    curvatures, v = parameter([1.0, 5, 25], device).detach(), cp.Variable(3)
    cost = curvatures.cpu().numpy() @ cp.square(v - 1)
    cp.Problem(cp.Minimize(cost), [cp.norm(v, p) <= 1]).solve("CLARABEL")
    x = parameter([0.0, 0, 0], device)
    run(LCG([x], domain), lambda: curvatures @ (x - 1).square(), 500)
    assert x.tolist() == pytest.approx(v.value, abs=0.01)


def test_no_domain_an_equality_and_entries_of_very_different_weight(device):
    x, weights = parameter([1.0, 1, 1], device), parameter([1e-4, 1, 1], device).detach()
    run(LCG([x]), lambda: (weights @ (x - 3).square(), None, x[1] + x[2] - 1), 600)
    assert x.tolist() == pytest.approx([3, 0.5, 0.5], abs=0.02)


def test_clamping_between_steps_solves_the_bounded_problem(device):
    x = parameter([1.0, 1], device)
    optimizer = LCG([x])
    for _ in range(400):
        optimizer.step(lambda: (x[0] + 2).square() + (x[1] - x[0] - 3).square())
        x.data.clamp_(min=0)
    assert x.tolist() == pytest.approx([0, 3], abs=0.05)
