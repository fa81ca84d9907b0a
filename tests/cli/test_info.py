"""`torchlcg info --check`."""

import json

import pytest
import torch

from torchlcg.cli import kernel_check, main
from torchlcg.ops.library import KERNELS, REFERENCES

pytestmark = pytest.mark.skipif("cpu" not in KERNELS, reason="there are no kernels to check")


@pytest.fixture
def one_problem(monkeypatch):
    title = "CVaR in float64"
    monkeypatch.setattr(kernel_check, "_PROBLEMS", {title: kernel_check._PROBLEMS[title]})
    return title


@pytest.mark.slow
def test_every_operator_is_checked_and_timed(capsys):
    assert main(["info", "--check", "--json"]) == 0
    host = json.loads(capsys.readouterr().out)["checks"][0]
    assert {own["name"] for own in host["kernels"]} == set(REFERENCES)
    assert all(own["seconds"] > 0 and own["twin_seconds"] > 0 for own in host["kernels"])


@pytest.mark.usefixtures("one_problem")
@pytest.mark.parametrize(
    ("name", "spoil"),
    [
        ("apply_matrix", lambda result, arguments: result.mul_(1.0001)),
        ("apply_matrix", lambda result, arguments: result[0, 5].fill_(torch.nan)),
        ("load_atoms", lambda result, arguments: arguments[-1].neg_()),
        ("price", lambda result, arguments: arguments[11].add_(1)),
    ],
    ids=["inexact", "NaN", "written in place", "index"],
)
def test_a_kernel_that_differs_from_its_twin_is_named(name, spoil, monkeypatch, capsys):
    def twin(*arguments, sound=REFERENCES[name]):
        spoil(result := sound(*arguments), arguments)
        return result

    monkeypatch.setitem(REFERENCES, name, twin)
    assert main(["info", "--check"]) == 1
    lines = capsys.readouterr().out.splitlines()
    assert {line.split()[0] for line in lines if line.endswith("FAILED")} == {name}
    assert any("bug report" in line for line in lines)


def test_a_problem_that_raises_is_reported_with_its_cause(one_problem, monkeypatch, capsys):
    def fail(device):
        raise RuntimeError("an illegal memory access")

    monkeypatch.setitem(kernel_check._PROBLEMS, one_problem, (fail, "optimal"))
    assert main(["info", "--check"]) == 1
    assert "an illegal memory access" in capsys.readouterr().out
