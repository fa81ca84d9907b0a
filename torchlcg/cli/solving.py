"""What every solving command shares: its flags, its device, its ranks and Ctrl-C."""

import argparse
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from ..problem.settings import read_time_limit


def add_solving_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--out", type=Path, metavar="DIR", help="write the answer and its plots here")
    add("--device", default="cpu", help="cpu (the default), cuda or cuda:N")
    add("--time-limit", type=float, metavar="SECONDS", help="give the best answer found by then")
    add("--seed", type=int, default=0, help="of any random search (default 0)")


@contextmanager
def solving(args: argparse.Namespace) -> Iterator[None]:
    """Make `args.device` a device, and set `args.group`, which is `None` unless under torchrun.

    Only the first rank prints and writes.
    """
    read_time_limit(args.time_limit)
    if args.out is not None:
        _check_folder(args.out)
    args.device, args.group = _device(args.device), None
    with ExitStack() as stack:
        if int(os.environ.get("WORLD_SIZE", "1")) > 1 and "RANK" in os.environ:
            if args.device.type == "cuda":
                args.device = torch.device("cuda", int(os.environ.get("LOCAL_RANK", "0")))
                torch.cuda.set_device(args.device)
            dist.init_process_group("nccl" if args.device.type == "cuda" else "gloo")
            stack.callback(dist.destroy_process_group)
            args.group = dist.group.WORLD
            if dist.get_rank() > 0:
                args.out = None
                stack.enter_context(redirect_stdout(stack.enter_context(open(os.devnull, "w"))))
        yield


@contextmanager
def stop_on_interrupt() -> Iterator[Callable[[Any], bool]]:
    """Yield a solver callback that stops after Ctrl-C. A second Ctrl-C interrupts as usual."""
    pressed = threading.Event()

    def press(*_: Any) -> None:
        pressed.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        os.write(sys.stderr.fileno(), b"\ntorchlcg: stopping with the best answer so far\n")

    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, press))
        yield lambda _: pressed.is_set()


def _check_folder(folder: Path) -> None:
    """Find out before a long solve, not after it."""
    existing = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    if not existing.is_dir():
        raise ValueError(f"--out must be a folder, but {existing} is a file")
    if not os.access(existing, os.W_OK):
        raise ValueError(f"--out: there is no permission to write in {existing}")


def _device(name: str) -> torch.device:
    kind, colon, number = name.partition(":")
    if kind not in ("cpu", "cuda") or (colon and not number.isdecimal()):
        raise ValueError(f"--device must be cpu, cuda or cuda:N, not {name!r}")
    if kind == "cuda" and int(number or 0) >= torch.cuda.device_count():
        cause = "finds no such GPU" if torch.version.cuda else "was built without CUDA"
        raise ValueError(f"--device {name}: this torch {cause}; use --device cpu")
    return torch.device(name if kind == "cuda" else kind)
