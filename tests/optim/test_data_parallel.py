"""Two gloo ranks on loopback. Run as a script, this file is one rank."""

import os
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn

import torchlcg
from torchlcg.domains import L2Ball
from torchlcg.nn import ConstrainedLoss
from torchlcg.optim import LCG

pytestmark = pytest.mark.slow
WRAPPERS = {
    "ddp": nn.parallel.DistributedDataParallel,
    "ddp, unused": lambda m: nn.parallel.DistributedDataParallel(m, find_unused_parameters=True),
}


def train(rows, wrap=lambda model: model, group=None, seed=0, last_scale=1.0):
    torch.manual_seed(seed)
    model = wrap(nn.Sequential(nn.Linear(3, 4), nn.Tanh(), nn.Linear(4, 1)).double())
    optimizer = LCG(model.parameters(), L2Ball(3), group=group)
    batches = torch.randn(30, 16, 3, generator=torch.Generator().manual_seed(1)).double()
    batches[-1] *= last_scale
    for x in batches[:, rows]:

        def closure(x=x):
            out = model(x)[:, 0]
            return (out - x[:, 0]).square().mean(), out.square().mean() - 0.01

        optimizer.step(closure)
    return nn.utils.parameters_to_vector(model.parameters()).detach()


class WithCriterion(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer, self.criterion = nn.Linear(3, 1).double(), ConstrainedLoss()

    def forward(self, x):
        out = self.layer(x)[:, 0]
        return self.criterion((out - x[:, 0]).square().mean(), out.square().mean() - 0.01)


def multipliers(rows, wrap=lambda model: model):
    torch.manual_seed(0)
    model = WithCriterion()
    wrapped, optimizer = wrap(model), torch.optim.SGD(model.parameters(), 0.1)
    for x in torch.randn(30, 16, 3).double()[:, rows]:
        optimizer.zero_grad()
        wrapped(x).backward()
        optimizer.step()
    return model.criterion.multipliers


def solved(rows, group=None):
    torch.manual_seed(0)
    return torchlcg.solve(
        nn.Linear(3, 1).double(),
        [lambda model, x: model(x).square().mean() - 9],
        objective=lambda model, x: (model(x) - x[:, :1]).square().mean(),
        data=list(torch.randn(10, 16, 3).double()[:, rows]),
        epochs=3,
        group=group,
    ).objective


def be_rank(rank, folder):
    store = dist.FileStore(str(folder / "store"), 2)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=2, timeout=timedelta(0, 90))
    rows = slice(rank, None, 2)
    found = {name: train(rows, wrap, seed=rank) for name, wrap in WRAPPERS.items()}
    found["group"] = train(rows, group=dist.group.WORLD, seed=rank)
    found["multipliers"] = multipliers(rows, WRAPPERS["ddp"])
    found["solve"] = solved(rows, dist.group.WORLD)
    found["alone"] = train(rows)
    try:
        train(rows, group=dist.group.WORLD, last_scale=float("nan") if rank else 1.0)
    except ValueError as error:
        found["error"] = str(error)
    torch.save(found, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    env = os.environ | {
        "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo",
        "PYTHONPATH": str(Path(torchlcg.__file__).parents[1]),
    }
    started = [subprocess.Popen([sys.executable, __file__, r, folder], env=env) for r in "01"]
    try:
        assert [process.wait(180) for process in started] == [0, 0]
    finally:
        for process in started:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("mode", [*WRAPPERS, "group"])
def test_ranks_agree_and_match_one_process_on_the_joined_batches(ranks, mode):
    assert torch.equal(ranks[0][mode], ranks[1][mode])
    torch.testing.assert_close(ranks[0][mode], train(slice(None)), atol=1e-9, rtol=0)


def test_a_constrained_loss_holds_the_multipliers_of_the_joined_batches(ranks):
    assert torch.equal(ranks[0]["multipliers"], ranks[1]["multipliers"])
    assert ranks[0]["multipliers"].item() == pytest.approx(multipliers(slice(None)).item())
    assert ranks[0]["multipliers"].item() > 0


def test_solve_judges_on_the_data_of_all_ranks(ranks):
    assert ranks[0]["solve"] == ranks[1]["solve"] == pytest.approx(solved(slice(None)))


def test_without_a_wrapper_or_group_each_rank_trains_alone(ranks):
    torch.testing.assert_close(ranks[1]["alone"], train(slice(1, None, 2)))


def test_a_nan_on_one_rank_is_raised_on_all(ranks):
    assert all("the loss is NaN" in found["error"] for found in ranks)


if __name__ == "__main__":
    be_rank(int(sys.argv[1]), Path(sys.argv[2]))
