"""What a release stored opens whole, and still works. No fixture is ever written again."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import torchlcg
from tests.imrt.case_files import small_case, small_plan
from torchlcg import imrt, portfolio

FIXTURES = Path(__file__).parent / "fixtures"


@pytest.fixture
def saved():
    return torch.load(FIXTURES / "objects_v1.pt", weights_only=False)


def assert_is_the_small_case(case):
    fresh = small_case()
    assert torch.equal(case.matrix.to_dense(), fresh.matrix.to_dense())
    assert all(torch.equal(case.structures[name], own) for name, own in fresh.structures.items())
    assert torch.equal(case.beamlet_index, fresh.beamlet_index)
    assert repr(case.grid) == repr(fresh.grid)
    assert (case.fractions, case.couch_angles, case.isocenter) == (5, (0, 10, 0), fresh.isocenter)
    np.testing.assert_allclose(case.voxel_volumes, np.linspace(1, 2, 60), rtol=1e-6)


def test_a_saved_case_opens():
    assert_is_the_small_case(imrt.load_case(FIXTURES / "case_v1.npz"))


def test_functions_keep_their_values_and_their_arithmetic(saved):
    for name, function in saved["functions"].items():
        torch.testing.assert_close(function(saved["x"]), saved["values"][name])
        torch.testing.assert_close((2 * function + 1)(saved["x"]), 2 * saved["values"][name] + 1)


def test_a_result_is_whole_and_starts_a_solve(saved, tmp_path):
    old, limits = saved["result"], {"floor": saved["constraint"]}
    new = torchlcg.solve(
        saved["functions"]["sum"], limits, domain=torchlcg.Simplex(), warm_start=old
    )
    assert old.status == new.status == torchlcg.Status.OPTIMAL and "optimal" in repr(old)
    assert new.objective == pytest.approx(old.objective, abs=1e-5)
    assert old.history[-1].objective == old.objective == pytest.approx(4.0047025)
    old.save(tmp_path / "again.pt")
    assert torchlcg.Result.load(tmp_path / "again.pt").multipliers == old.multipliers


def test_domains_keep_their_oracles(saved):
    for name, domain in saved["domains"].items():
        vertex = saved["vertices"][name]
        direction = saved["A"][0].reshape(vertex.shape)
        torch.testing.assert_close(domain.lmo(direction), vertex)
        cost = torchlcg.Linear(saved["A"][0])
        least = torchlcg.solve(cost, domain=domain, x0=torch.zeros_like(vertex))
        assert least.objective == pytest.approx((direction * vertex).sum().item(), abs=1e-4)


@pytest.mark.parametrize("name", ["CVaRPortfolio", "Layer", "plain Layer"])
def test_layers_give_what_they_gave(saved, name):
    given, answer = {
        "CVaRPortfolio": (saved["returns"].mean(0), saved["weights"]),
        "Layer": (saved["A"], saved["projections"]),
        "plain Layer": (saved["A"][0], saved["projection"]),
    }[name]
    assert set(saved[name].status) == {"optimal"}
    torch.testing.assert_close(saved[name](given), answer, atol=1e-6, rtol=0)


def test_a_module_keeps_its_domain(saved):
    model = saved["module"]
    result = torchlcg.solve(model, objective=lambda m: m.weight.sum() + m.bias.sum(), convex=True)
    assert result.objective == pytest.approx(-2, abs=1e-5)


def test_an_optimizer_goes_on(saved):
    net, optimizer = saved["trained"]
    before = net.weight.detach().clone()
    assert optimizer.level is not None and len(optimizer.multipliers) == 1
    optimizer.step(lambda: ((net(saved["A"]) - 1).square().mean(), [net.weight.sum() - 0.1]))
    assert 0 < (net.weight - before).norm() < 1


def test_portfolios_and_markets_are_whole(saved):
    old = saved["portfolio"]
    new = portfolio.optimize(saved["returns"], tail=0.2, warm_start=old)
    assert new.risk == pytest.approx(old.risk, rel=1e-5) and "4 held" in repr(old)
    assert list(saved["few"].holdings) == [2, 3] and saved["few"].gap < 1e-6
    assert saved["market"].names == ["A", "B"] and "3 periods" in repr(saved["market"])
    assert saved["market"].returns[0].tolist() == pytest.approx([0.1, -0.05])


def test_cases_and_plans_are_whole(saved, tmp_path):
    case, plan = saved["case"], saved["plan"]
    assert_is_the_small_case(case)
    fresh = small_plan(case)
    assert plan.apertures == fresh.apertures and torch.equal(plan.dose, fresh.dose)
    assert [goal.met for goal in plan.goals] == [True, False] and "29.73 Gy" in repr(plan)
    torch.testing.assert_close(saved["apertures"].lmo(saved["prices"]), saved["fluence"])
    plan.save(tmp_path / "again.npz")
    assert imrt.Plan.load(tmp_path / "again.npz").to_dict()["goals"] == plan.to_dict()["goals"]


def test_an_opened_object_can_be_saved_again(saved):
    again = pickle.loads(pickle.dumps(saved["functions"]["sum"]))
    torch.testing.assert_close(again(saved["x"]), saved["values"]["sum"])
