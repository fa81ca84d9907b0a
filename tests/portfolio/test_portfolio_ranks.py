"""`optimize` over three gloo ranks on loopback. Run as a script, this file is one rank."""

import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.distributed as dist

from torchlcg.portfolio import optimize, step_risk
from torchlcg.portfolio.generated import generated_market

pytestmark = pytest.mark.slow
MARKET, EDGES = generated_market(assets=6, weeks=90), [0, 0, 25, 90]  # the first has no rows
REQUESTS = {
    "convex": {"current": [1 / 6] * 6, "max_turnover": 0.3, "max_tracking_error": 0.02},
    "capped": {"max_cvar": 0.03},
    "variance": {"risk": "variance", "max_short": 0.2, "costs": 0.001, "min_return": 0.0},
    "ratio": {"objective": "ratio", "risk": "variance", "relative": False, "risk_free": -0.01},
    "few": {"max_assets": 1},
    "step": {"risk": "step", "callback": lambda now: now.iteration >= 25},
}


def rows(first=0, last=90):
    return {
        "returns": MARKET.returns[first:last],
        "benchmark": MARKET.benchmark[first:last],
        "scenario_weights": np.linspace(1, 3, 90)[first:last],
    }


def be_rank(rank, folder):
    store = dist.FileStore(str(folder / "store"), 3)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=3, timeout=timedelta(0, 200))
    own, found = {**rows(*EDGES[rank : rank + 2]), "group": dist.group.WORLD}, {}
    faults = {
        "NaN": {"returns": own["returns"] * (np.nan if rank == 2 else 1)},
        "bad": {"max_assets": rank},
        "different": {"max_assets": rank + 1},
    }
    for name, asked in (REQUESTS | faults).items():
        try:
            answer = optimize(**own | asked)
            figures = answer.objective, answer.risk, answer.lower_bound
            found[name] = str(answer.status), *figures, answer.weights.tolist()
        except ValueError as error:
            found[name] = str(error)
    torch.save(found, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    from tests.solvers.test_ranks import ENVIRONMENT

    folder = tmp_path_factory.mktemp("ranks")
    commands = [[sys.executable, __file__, str(rank), folder] for rank in range(3)]
    started = [subprocess.Popen(command, env=ENVIRONMENT) for command in commands]
    try:
        assert [process.wait(240) for process in started] == [0, 0, 0]
    finally:
        for process in started:
            process.kill()
    return [torch.load(folder / f"{rank}.pt") for rank in range(3)]


@pytest.mark.parametrize("name", ["convex", "capped", "variance", "ratio", "few"])
def test_every_rank_gets_the_answer_of_one_process(ranks, name):
    alone = optimize(**rows(), **REQUESTS[name])
    status, objective, risk, bound, _ = ranks[0][name]
    assert all(found[name] == ranks[0][name] for found in ranks)
    assert status == "optimal" and bound <= alone.objective + 1e-12
    assert (objective, risk) == pytest.approx((alone.objective, alone.risk), rel=1e-5)


def test_step_risk_is_over_all_rows(ranks):
    _, _, risk, _, weights = ranks[0]["step"]
    assert all(found["step"] == ranks[0]["step"] for found in ranks)
    assert risk == pytest.approx(step_risk(weights, **rows()))
    assert risk < step_risk(optimize(**rows()).weights, **rows())


def test_a_fault_on_one_rank_raises_on_all(ranks):
    for found in ranks:
        assert "returns has NaN" in found["NaN"]
        assert "max_assets must be at least 1" in found["bad"]
        assert "must be the same on every rank" in found["different"]


if __name__ == "__main__":
    be_rank(int(sys.argv[1]), Path(sys.argv[2]))
