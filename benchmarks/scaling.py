"""A certified minimum-CVaR solve, in matrix-vector products and in memory.

Factor markets have sparse answers, and independent assets are all held.
"""

import os

import numpy as np
import torch

from torchlcg import portfolio

from .markets import generated
from .measure import arguments, fastest, header, milliseconds, peak_memory, row


def independent(scenarios: int, assets: int, heavy: bool) -> np.ndarray:
    """Normal returns of one spread, or heavy-tailed ones of many."""
    rng, shape = np.random.default_rng(0), (scenarios, assets)
    noise = rng.standard_t(4, shape) if heavy else rng.normal(size=shape)
    return 0.001 + 0.01 * noise * (rng.uniform(0.7, 2, assets) if heavy else 2)


def measure(kind: str, market: np.ndarray, device: torch.device) -> None:
    returns = torch.from_numpy(market).to(device)
    weights = torch.rand(returns.shape[1], dtype=torch.float64, device=device)
    torch.set_num_threads(1)
    peak_memory()
    before = peak_memory()
    seconds, answer = fastest(lambda: portfolio.optimize(returns), 3)
    added = peak_memory() - before
    product, _ = fastest(lambda: returns @ weights)
    torch.set_num_threads(min(2, os.cpu_count() or 1))
    gain = seconds / fastest(lambda: portfolio.optimize(returns), 3)[0]
    name = f"{len(returns):,} x {len(weights)}, {kind}"
    times = milliseconds(seconds), milliseconds(product), f"{seconds / product:.1f}", f"{gain:.2f}x"
    row(name, answer.status, len(answer.holdings), *times, f"{added / returns.nbytes:.2f}")


def main() -> None:
    args = arguments(__doc__)
    print(f"float64, {args.device}, one thread but for the gain")
    portfolio.optimize(generated(100, 5))  # so that loading code does not count as memory
    times = "Solve (ms)", "Product (ms)", "Products", "Gain from a second thread"
    header("Market", "Status", "Held", *times, "Added memory / input")
    for scenarios in (10_000,) if args.quick else (10_000, 100_000, 1_000_000):
        measure("factors", generated(scenarios, 500), args.device)
    size = (10_000, 150) if args.quick else (100_000, 500)
    for kind, heavy in ("independent", False), ("independent, heavy tails", True):
        measure(kind, independent(*size, heavy), args.device)


if __name__ == "__main__":
    main()
