"""Runs entry_points.py in a process of its own, since its device cannot be taken away again."""

import sys

import pytest
import torch

from tests.cuda.build import run


@pytest.mark.slow
@pytest.mark.skipif(
    torch.accelerator.current_accelerator() is not None, reason="torch has its own accelerator"
)
def test_every_entry_point_works_on_a_second_device():
    options = "-q", "--tb=short", "-p", "no:cacheprovider"
    summary = run([sys.executable, "-m", "pytest", *options, "tests/cuda/entry_points.py"])
    assert " passed" in summary.splitlines()[-1] and "skipped" not in summary.splitlines()[-1]
