import math
from pathlib import Path

import pytest
import torch

from tests.solvers.sqp.hock_schittkowski import CASES
from torchlcg import Box, CVaR, Result, Simplex, Status, solve


def test_a_round_trip_keeps_every_field(tmp_path, device):
    result = CASES[71].solve(device)
    result.save(tmp_path / "r.pt")
    assert torch.load(tmp_path / "r.pt", weights_only=True)["version"] == 1
    again = Result.load(tmp_path / "r.pt")
    assert again.status is Status.STATIONARY and torch.equal(again.x, result.x.cpu())
    for name in vars(result).keys() - {"x", "_state"}:
        assert getattr(again, name) == getattr(result, name)


def test_the_first_format_is_still_read():
    result = Result.load(Path(__file__).parent / "fixtures" / "result_v1.pt")
    assert result.status == "optimal" and math.isnan(result.residual)
    assert result.x["w"].tolist() == pytest.approx([0.5, 0.5], abs=1e-4)
    assert result.multipliers["sum"] == pytest.approx(1, abs=1e-4)
    assert result.history[-1].iteration == result.iterations


@pytest.mark.parametrize("convex", [None, True])
def test_a_checkpoint_from_the_callback_resumes(convex, tmp_path, device):
    def checkpoint(progress):
        progress.result().save(tmp_path / "r.pt")
        return progress.iteration == 20

    case = CASES[64]
    assert case.solve(device, convex=convex, callback=checkpoint).status == "stopped"
    resumed = case.solve(device, convex=convex, warm_start=Result.load(tmp_path / "r.pt"))
    assert resumed.objective == pytest.approx(case.optimum, rel=1e-6)
    assert resumed.iterations < case.solve(device, convex=convex).iterations
    assert case.solve(device, convex=convex, warm_start=resumed).iterations <= 4


def test_a_saved_built_in_solve_warm_starts(tmp_path, normal):
    risk = CVaR(normal(200, 20), 0.1)
    cold = solve(risk, domain=Simplex())
    cold.save(tmp_path / "r.pt")
    warm = solve(risk, domain=Simplex(), warm_start=Result.load(tmp_path / "r.pt"))
    assert warm.status == "optimal" and warm.iterations < cold.iterations


def test_a_failed_save_keeps_the_earlier_file(tmp_path, monkeypatch, vector):
    result = solve(torch.sum, domain=Box(0, 1), x0=vector(1))
    result.save(tmp_path / "r.pt")

    def full_disk(_, file):
        file.write(b"half")
        raise OSError("no space")

    monkeypatch.setattr(torch, "save", full_disk)
    with pytest.raises(OSError, match="no space"):
        result.save(tmp_path / "r.pt")
    assert [path.name for path in tmp_path.iterdir()] == ["r.pt"]
    assert Result.load(tmp_path / "r.pt").objective == 0


@pytest.mark.parametrize(
    ("stored", "words"),
    [
        ([1], "not a saved Result"),
        (Path("an object"), "not a saved Result"),
        ({"format": "torchlcg.Result", "version": 2}, "version 2"),
        ({"format": "torchlcg.Result", "version": 1}, "x is missing"),
    ],
)
def test_other_files_are_refused(stored, words, tmp_path):
    torch.save(stored, tmp_path / "r.pt")
    with pytest.raises(ValueError, match=words):
        Result.load(tmp_path / "r.pt")
