import copy
import io
import math
from pathlib import Path

import cvxpy as cp
import pytest
import torch
from torch import nn

from torchlcg import ConvergenceWarning
from torchlcg.nn import ConstrainedLoss

pytestmark = pytest.mark.filterwarnings("error::torchlcg.ConvergenceWarning")
FIXTURES = Path(__file__).parents[1] / "fixtures"


def minimise(values, x, steps, criterion=None, make=lambda x: torch.optim.Adam([x], 0.03)):
    criterion, optimizer = criterion or ConstrainedLoss([x]), make(x.requires_grad_())
    for step in range(steps):
        optimizer.param_groups[0]["lr"] = optimizer.defaults["lr"] * min(1, 2 - 2 * step / steps)
        optimizer.zero_grad()
        criterion(*values(x)).backward()
        optimizer.step()
    return criterion


def half_plane(x):
    """The answer is (0.5, 0.5), with multiplier 3."""
    return (x - 2).square().sum(), {"sum": x.sum() - 1, "loose": x[0] - 9}


def test_a_quadratic_program_in_mixed_units_agrees_with_clarabel(device):
    rows, target = torch.randn(14, 10) / 3, 2 * torch.randn(10)
    units, v = torch.logspace(-5, 5, 14, device=device), cp.Variable(10)
    limits = [rows[:12].numpy() @ v <= 0.5, rows[12:].numpy() @ v == 0.5]
    cp.Problem(cp.Minimize(cp.sum_squares(v - target.numpy())), limits).solve("CLARABEL")

    def values(x):
        excess = (rows.to(device) @ x - 0.5) * units
        return 1e3 * (x - target.to(device)).square().sum(), excess[:12], excess[12:]

    minimise(values, x := torch.zeros(10, device=device), 800)
    assert x.tolist() == pytest.approx(v.value, abs=0.02)


def test_multipliers_under_plain_gradient_descent(device):
    x = torch.zeros(2, device=device)
    criterion = minimise(half_plane, x, 500, make=lambda x: torch.optim.SGD([x], 0.05))
    assert x.tolist() == pytest.approx([0.5, 0.5], abs=0.01)
    assert criterion.multipliers.tolist() == pytest.approx([3, 0], rel=0.1)


def test_a_start_at_the_minimum_of_the_loss():
    minimise(lambda x: (x @ x, (), x.sum() - 1), x := torch.zeros(2), 500)
    assert x.tolist() == pytest.approx([0.5, 0.5], abs=0.01)


def test_a_rate_is_measured_by_counts_and_moved_by_its_surrogate():
    scores = torch.randn(2000)

    def values(shift):
        rate, smooth = (scores + shift > 0).float().mean(), (scores + shift).sigmoid().mean()
        return (shift - 1).square(), {"rate": (rate - 0.2, smooth)}

    minimise(values, shift := torch.zeros(()), 600)
    assert shift.item() == pytest.approx(-scores.quantile(0.8).item(), abs=0.03)


def test_an_impossible_limit_is_named_once_and_stays_finite():
    x = torch.ones(2)
    with pytest.warns(ConvergenceWarning) as seen:
        minimise(lambda x: ((x - 2).square().sum(), {"ok": x[0] - 9, "ball": x @ x + 1}), x, 600)
    assert [str(each.message).split(":")[0] for each in seen] == ["constraint 'ball'"]
    assert x.abs().max() < 0.05


def test_thousands_of_constraints_cost_one_backward_pass():
    x, passes = torch.ones(3000, requires_grad=True), []
    criterion = ConstrainedLoss([x])
    for _ in range(5):
        hidden = x * 2
        hidden.register_hook(passes.append)
        criterion(hidden.sum(), hidden).backward()
    assert len(passes) == 5 and criterion.multipliers.shape == (3000,)


def feed(criterion, batches):
    return [criterion(row[0], {"a": row[1:3]}, [row[3]]).item() for row in batches]


@pytest.mark.parametrize("stop", [0, 1, 13])
def test_a_resumed_run_equals_an_unbroken_one(stop, device, dtype):
    batches = torch.randn(30, 4, device=device, dtype=dtype, requires_grad=True)
    whole, resumed, file = (
        nn.Sequential(ConstrainedLoss()),
        nn.Sequential(ConstrainedLoss()),
        io.BytesIO(),
    )
    feed(whole[0], batches[:stop])
    torch.save(whole.state_dict(), file)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert feed(resumed[0], batches[stop:]) == feed(whole[0], batches[stop:])


def test_version_1_opens_as_state_and_as_a_whole_object():
    """Saved after 500 steps on `half_plane`."""
    saved = torch.load(FIXTURES / "constrained_loss_v1.pt", weights_only=False)
    loaded = ConstrainedLoss()
    loaded.load_state_dict(saved["state"])
    for criterion in loaded, saved["whole"]:
        criterion(*half_plane(torch.full((2,), 0.5, requires_grad=True)))
        assert criterion.multipliers.tolist() == pytest.approx([3, 0], rel=0.1)
    with pytest.raises(ValueError, match="upgrade"):
        loaded.load_state_dict(saved["state"] | {"version": torch.tensor(2)})


def test_evaluation_half_precision_and_bad_values_change_no_state():
    criterion, batches = ConstrainedLoss(), torch.rand(9, 4, requires_grad=True)
    assert feed(criterion.eval(), batches[:1]) == [batches[0, 0].item()]
    feed(criterion.train(), batches)
    before = copy.deepcopy(criterion.state_dict())
    expected = batches[0, 0] + criterion.multipliers @ batches[0, 1:]
    assert feed(criterion.eval(), batches[:1]) == pytest.approx([expected.item()])
    with torch.no_grad():
        feed(criterion.train(), batches)
    assert feed(criterion, batches[:1] + torch.tensor([math.inf, 0, 0, 0])) == [math.inf]
    torch.testing.assert_close(criterion.half().state_dict(), before, atol=0, rtol=0)
    feed(criterion, batches[:1] + torch.tensor([0, math.nan, 0, 0]))
    assert (criterion.multipliers == before["multipliers"]).tolist() == [True, False, False]


@pytest.mark.slow
def test_it_compiles_as_one_graph():
    eager, traced = ConstrainedLoss(), ConstrainedLoss()
    batches = [torch.randn(4, requires_grad=True) for _ in range(6)]
    compiled = torch.compile(traced, fullgraph=True, backend="aot_eager")
    assert feed(compiled, batches) == pytest.approx(feed(eager, batches))
    torch.testing.assert_close(traced.state_dict(), eager.state_dict())


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (lambda x: (x, x), ValueError, "must be a scalar"),
        (lambda x: (1.0, x), TypeError, "the loss must be a tensor"),
        (lambda x: (x.sum(), x > 0), TypeError, "value - limit"),
        (lambda x: (x.sum(), x[:1]), ValueError, "same constraints"),
        (lambda x: (x.sum(), (), x), ValueError, "same constraints"),
        (lambda x: (x.sum(), x.detach()), ValueError, r"pair \(value, surrogate\)"),
        (lambda x: (x.sum(), [(x, x[0])]), ValueError, "its surrogate"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    x, criterion = torch.ones(2, requires_grad=True), ConstrainedLoss()
    criterion(x.sum(), x)
    with pytest.raises(error, match=message):
        criterion(*arguments(x))
