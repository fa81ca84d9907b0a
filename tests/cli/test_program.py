"""What all commands share."""

import json

import pytest
import torch

from torchlcg import __version__
from torchlcg.cli import main
from torchlcg.ops.library import KERNELS


def test_info_lists_the_loaded_kernels(capsys):
    assert main(["info", "--json"]) == 0
    facts = json.loads(capsys.readouterr().out)
    assert (facts["version"], facts["kernels"]) == (__version__, list(KERNELS))
    assert main(["info"]) == 0 and "threads" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ([], "COMMAND"),
        (["plan"], "invalid choice"),
        (["demo", "--device", "tpu"], "--device must be"),
        (["demo", "--device", f"cuda:{torch.cuda.device_count()}"], "use --device cpu"),
        (["demo", "--time-limit", "-1"], "time_limit"),
        (["demo", "--out", __file__], "--out must be a folder"),
    ],
)
def test_bad_usage_gives_one_line_and_status_2(capsys, arguments, cause):
    assert main(arguments) == 2
    out, error = capsys.readouterr()
    assert not out and error.count("\n") == 1 and cause in error
