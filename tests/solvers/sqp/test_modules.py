import cvxpy as cp
import pytest
import torch
from sklearn.datasets import load_breast_cancer
from torch import nn
from torch.nn.functional import softplus

import torchlcg
from torchlcg import Box, L1Ball, solve

pytestmark = pytest.mark.filterwarnings("error::torchlcg.ConvergenceWarning")


@pytest.fixture(scope="module")
def classes():
    features, labels = load_breast_cancer(return_X_y=True)
    features = (features - features.mean(0)) / features.std(0)
    return features[labels == 0], features[labels == 1]


@pytest.fixture(scope="module")
def best_loss(classes):
    w = cp.Variable(30)
    missed, alarmed = cp.mean(cp.logistic(-classes[0] @ w)), cp.mean(cp.logistic(classes[1] @ w))
    return cp.Problem(cp.Minimize(missed), [alarmed <= 0.1, cp.norm1(w) <= 6]).solve(cp.CLARABEL)


class Classifier(nn.Module):
    domain = L1Ball(6)

    def __init__(self, classes, device, dtype=torch.float64, score=None):
        super().__init__()
        self.score = score or nn.Linear(30, 1, bias=False, device=device, dtype=dtype)
        self.ill, self.well = (torch.tensor(own, device=device, dtype=dtype) for own in classes)
        self.calls = 0

    def forward(self):
        self.calls += 1
        return softplus(-self.score(self.ill)).mean()


def alarms(model):
    return softplus(model.score(model.well)).mean() - 0.1


def state(model):
    return {name: own.clone() for name, own in model.state_dict().items()}


def unchanged(model, before):
    return all(torch.equal(own, before[name]) for name, own in model.state_dict().items())


@pytest.mark.parametrize("convex", [True, None])
def test_the_sparse_classifier(convex, classes, best_loss, device, dtype):
    model = Classifier(classes, device, dtype)
    result = solve(model, [alarms], convex=convex)
    assert result.status == ("optimal" if convex else "stationary")
    assert model.calls < 45
    assert result.objective == pytest.approx(best_loss, abs=1e-6 if dtype.itemsize == 8 else 1e-4)
    assert result.lower_bound <= best_loss + 1e-8
    assert result.objective == model().item() and alarms(model) <= 0
    assert torch.equal(result.x["score.weight"], model.score.weight)
    assert (model.score.weight == 0).sum() > 10


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_gradient_modes_and_grad_are_left_alone(mode, classes, best_loss, device):
    model = Classifier(classes, device)
    grad = model.score.weight.grad = torch.ones_like(model.score.weight)
    with mode():
        assert solve(model, [alarms]).objective == pytest.approx(best_loss, abs=1e-6)
        assert not torch.is_grad_enabled()
    assert model.score.weight.grad is grad and (grad == 1).all()


@pytest.mark.parametrize("fatal", [1, 5])
@pytest.mark.parametrize("kind", [KeyError, KeyboardInterrupt])
def test_an_exception_leaves_the_model_as_it_was(fatal, kind, classes, device):
    layers = nn.Linear(30, 1, device=device), nn.BatchNorm1d(1, device=device)
    model = Classifier(classes, device, torch.float32, nn.Sequential(*layers))
    before = state(model)

    def failing(model):
        if model.calls == fatal:
            raise kind("mine")
        return alarms(model)

    with pytest.raises(kind, match="mine"):
        solve(model, [failing], domain=L1Ball(1))
    assert unchanged(model, before)


def test_an_infeasible_problem_leaves_the_model_as_it_was(classes, device):
    model = Classifier(classes, device)
    before = state(model)
    assert solve(model, [alarms], domain=L1Ball(1), convex=True).status == "infeasible"
    assert unchanged(model, before)


def test_frozen_and_unused_parameters_with_a_domain_each(vector):
    model = nn.ParameterDict({name: vector(0.25, 0.5) for name in ("a", "b", "idle", "frozen")})
    model["frozen"].requires_grad_(False)
    result = solve(
        model,
        objective=lambda m: (m["a"] - 2).square().sum() + m["b"] @ m["frozen"],
        domain={"a": Box(0, 1), "b": torchlcg.Simplex(), "idle": Box(-1, 1)},
        convex=True,
    )
    assert set(result.x) == {"a", "b", "idle"}
    found = torch.cat([model[name] for name in ("a", "b", "idle", "frozen")])
    assert found.tolist() == pytest.approx([1, 1, 1, 0, 0.25, 0.5, 0.25, 0.5], abs=1e-6)


def test_built_ins_read_the_parameters_as_one_vector(vector, device):
    model = nn.Linear(1, 1, device=device, dtype=torch.float64)
    line = [torchlcg.Linear(vector(1, 2)) >= 5]
    for objective in (
        torchlcg.Quadratic(torch.diag(vector(2, 2))),
        lambda m: m.weight.square() + m.bias.square(),
    ):
        start = {"bias": vector(-3)}
        solve(model, line, objective=objective, domain=Box(-9, 9), x0=start, convex=True)
        assert [model.weight.item(), model.bias.item()] == pytest.approx([1, 2], abs=2e-3)


def test_a_callback_sees_the_best_point_in_the_model(classes, device):
    model = Classifier(classes, device)

    def check(progress):
        assert model().item() == progress.objective
        return progress.iteration == 6

    result = solve(model, [alarms], callback=check)
    assert (result.status, result.iterations) == ("stopped", 6)


def test_a_relu_network_makes_steady_progress(classes, device):
    layers = nn.Linear(30, 8, device=device), nn.ReLU(), nn.Linear(8, 1, device=device)
    model = Classifier(classes, device, torch.float32, nn.Sequential(*layers))
    with pytest.warns(torchlcg.ConvergenceWarning, match="iteration_limit"):
        result = solve(model, [alarms], domain=torchlcg.L2Ball(3), max_iter=25)
    assert result.objective < 0.08 and result.violation < 1e-3
    assert result.objective == model().item()
