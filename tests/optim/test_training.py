"""`solve` with `data=`."""

import cvxpy as cp
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

from torchlcg import Box, Constraint, ConvergenceWarning, Result, solve


@pytest.fixture
def rows():
    x = torch.randn(203, 3)
    return x, x @ torch.tensor([2.0, -1, 1]) + 0.1 * torch.randn(203)


def loader(rows, **options):
    return DataLoader(TensorDataset(*rows), 20, shuffle=True, **options)


def error(model, batch):
    return (model(batch[0])[:, 0] - batch[1]).square().mean()


def weights(model, batch):
    return model.weight[0]


def test_limits_of_every_kind_agree_with_clarabel(rows, tmp_path):
    w = cp.Variable(3)
    cost = cp.Minimize(cp.sum_squares(rows[0].numpy() @ w - rows[1].numpy()) / 203)
    posed = cp.Problem(cost, [w <= 1, w >= -0.5, w[2] == 0.2])
    posed.solve("CLARABEL")
    limits = {
        "range": Constraint(weights, -0.5, 1),
        "fixed": Constraint(lambda model, batch: model.weight[0, 2], 0.2, 0.2),
    }
    model = nn.Linear(3, 1, bias=False)
    result = solve(model, limits, objective=error, data=loader(rows), epochs=50)
    assert result.status == "feasible" and result.objective == pytest.approx(posed.value, rel=0.03)
    assert model.weight.max() <= 1 and model.weight.min() >= -0.5
    assert abs(result.constraints["fixed"] - 0.2) <= result.tolerances["fixed"] < 0.01
    assert result.multipliers["range"].sign().tolist() == [1, -1, 0]
    result.save(tmp_path / "result.pt")
    assert torch.equal(Result.load(tmp_path / "result.pt").x["weight"], model.weight)


def test_the_verdict_is_on_every_row_in_eval_mode(rows):
    model = nn.Sequential(nn.Linear(3, 4), nn.BatchNorm1d(4), nn.Dropout(), nn.Linear(4, 1))
    result = solve(model, objective=error, data=loader(rows, drop_last=True), epochs=2)
    assert model.training and result.iterations == 20
    assert result.objective == pytest.approx(error(model.eval(), rows).item(), rel=1e-5)


def test_a_feasible_point_is_kept_though_training_leaves_it(rows):
    model = nn.Linear(3, 1, bias=False)
    nn.init.constant_(model.weight, 0.1)
    result = solve(model, [Constraint(weights, upper=0.1001)], objective=error, data=[rows] * 9)
    assert result.status == "feasible" and model.weight.max() <= 0.1001


def test_an_impossible_limit_is_unmet_and_named(rows):
    limits = {"easy": Constraint(weights, upper=9), "perfect": error}
    with pytest.warns(ConvergenceWarning, match="perfect"):
        result = solve(nn.Linear(3, 1), limits, objective=error, data=loader(rows), epochs=2)
    assert result.status == "unmet" and "easy" not in result.message
    assert result.violation == result.constraints["perfect"] > 0


def test_a_run_is_stopped_limited_and_continued(rows, capsys):
    model, seen = nn.Linear(3, 1), []
    options = {"objective": error, "data": loader(rows), "domain": Box(-1, 1)}
    first = solve(model, callback=lambda at: seen.append(at) or len(seen) == 2, **options)
    assert first.status == "stopped" and [at.iteration for at in seen] == [11, 22]
    assert seen[0].result().objective == seen[0].objective > first.objective
    with pytest.warns(ConvergenceWarning):
        short = solve(nn.Linear(3, 1), warm_start=first, max_iter=3, progress=True, **options)
        assert solve(model, time_limit=0, **options).status == "time_limit"
    assert (short.status, short.iterations) == ("iteration_limit", 3)
    assert short.objective == pytest.approx(first.objective, rel=0.05)
    assert "epoch 1 of 10" in capsys.readouterr().err


def test_an_error_leaves_the_model_as_it_was(rows):
    model = nn.Linear(3, 1)
    before = model.weight.detach().clone()
    with pytest.raises(ZeroDivisionError):
        solve(model, objective=error, data=loader(rows), callback=lambda at: 1 / 0)
    assert torch.equal(model.weight, before)


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"data": iter([])}, TypeError, "only once"),
        ({"data": []}, ValueError, "no batch"),
        ({"data": None, "epochs": 3}, ValueError, "epochs needs data"),
        ({"epochs": 0}, ValueError, "epochs must be"),
        ({"convex": True}, ValueError, "proves no bound"),
        ({"objective": lambda model, batch: model(batch[0])}, ValueError, "mean over the batch"),
        ({"constraints": lambda model, batch: model(batch[0])}, ValueError, "shape went from"),
        ({"constraints": Constraint(weights, upper=[1, 2])}, ValueError, "but its limit"),
        ({"constraints": {"a": lambda m, b: m.bias / 0}}, ValueError, r"\['a'\] is NaN"),
        ({"constraints": {"a": lambda m, b: m.bias.detach() + 9}}, ValueError, "no gradient path"),
    ],
)
def test_bad_input_is_named(rows, options, kind, message):
    with pytest.raises(kind, match=message):
        solve(nn.Linear(3, 1), **{"objective": error, "data": loader(rows)} | options)
