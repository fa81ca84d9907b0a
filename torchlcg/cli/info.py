"""`torchlcg info`."""

import argparse
import json

import torch

from ..ops.library import KERNELS
from ..utils.version import __version__


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It has none of its own."""


def run(args: argparse.Namespace) -> int:
    facts = {
        "version": __version__,
        "torch": torch.__version__,
        "threads": torch.get_num_threads(),
        "kernels": list(KERNELS),
        "instruction_set": KERNELS.get("cpu"),
        "gpus": torch.cuda.device_count(),
    }
    if args.json:
        print(json.dumps(facts))
        return 0
    missing = "not built, so the slower torch references run"
    print(f"torchlcg      {__version__}")
    print(f"torch         {torch.__version__}")
    print(f"threads       {facts['threads']}")
    print(f"cpu kernels   {'loaded (' + KERNELS['cpu'] + ')' if 'cpu' in KERNELS else missing}")
    print(f"cuda kernels  {'loaded' if 'cuda' in KERNELS else 'not built'}")
    print(f"GPUs          {facts['gpus']}")
    return 0
