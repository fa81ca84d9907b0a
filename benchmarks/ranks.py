"""One minimum-CVaR solve over 1 and 2 ranks of one thread each, with gloo on loopback."""

import os
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

import torchlcg

from .markets import generated
from .measure import arguments, fastest, header, peak_memory, row

COLLECTIVES = "all_reduce", "broadcast", "all_gather", "send", "recv"


def counted(collective: Callable[..., Any], sizes: list[int]) -> Callable[..., Any]:
    """Notes the bytes that this rank hands to each call."""

    def call(*given: Any, **options: Any) -> Any:
        sizes.append(next(own.nbytes for own in given if isinstance(own, torch.Tensor)))
        return collective(*given, **options)

    return call


def be_rank(rank: int, size: int, folder: Path) -> None:
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/{size}", rank=rank, world_size=size)
    losses = torch.load(folder / "losses.pt", mmap=True).tensor_split(size)[rank].clone()
    sizes: list[int] = []
    for name in COLLECTIVES:
        setattr(dist, name, counted(getattr(dist, name), sizes))
    busy = []

    def solve() -> torchlcg.Result:
        sizes.clear()
        began, risk = time.process_time(), torchlcg.CVaR(losses, 0.1)
        result = torchlcg.solve(risk, domain=torchlcg.Simplex(), group=dist.group.WORLD)
        busy.append(time.process_time() - began)
        return result

    peak_memory()
    seconds, result = fastest(solve, 3)
    if rank == 0:
        figures = result.status, result.objective, seconds, min(busy), peak_memory(), sizes
        torch.save((str(figures[0]), *figures[1:]), folder / "figures.pt")
    dist.destroy_process_group()


def main() -> None:
    args = arguments(__doc__)
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    costs = "First rank's CPU (s)", "Peak MB a rank", "Collectives", "Traffic (MB)"
    header("Market", "Ranks", "Status", "CVaR", "Seconds", "Gain", *costs)
    sys.stdout.flush()
    for scenarios in (10_000,) if args.quick else (100_000, 1_000_000):
        with tempfile.TemporaryDirectory() as name:
            folder, times = Path(name), []
            torch.save(torch.from_numpy(generated(scenarios, 200)).neg_(), folder / "losses.pt")
            for size in (1, 2):
                torch.multiprocessing.spawn(be_rank, (size, folder), nprocs=size)
                status, risk, seconds, busy, peak, sizes = torch.load(folder / "figures.pt")
                times.append(seconds)
                timing = f"{seconds:.2f}", f"{times[0] / seconds:.2f}x", f"{busy:.2f}"
                loads = f"{peak / 1e6:,.0f}", len(sizes), f"{sum(sizes) / 1e6:.0f}"
                row(f"{scenarios:,} x 200", size, status, f"{risk:.9f}", *timing, *loads)


if __name__ == "__main__":
    main()
