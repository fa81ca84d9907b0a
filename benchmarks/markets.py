"""The markets that the benchmarks and tests solve."""

import os
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from torchlcg.portfolio import read_returns

REAL = "DowJones", "FF49Industries", "NASDAQ100", "FTSE100", "SP500"


def generated(scenarios: int, assets: int, seed: int = 0) -> np.ndarray:
    """Returns with eight heavy-tailed factors, the first being the market, and their own noise."""
    rng = np.random.default_rng(seed)
    loadings = 0.4 * rng.normal(size=(8, assets))
    loadings[0] += 1
    factors = rng.standard_t(4, (scenarios, 8))
    returns = rng.standard_t(4, (scenarios, assets))
    returns *= rng.uniform(0.7, 2, assets)
    for first in range(0, scenarios, 4096):  # in pieces, so that no second matrix is made
        returns[first : first + 4096] += factors[first : first + 4096] @ loadings
    returns *= 0.01
    returns += rng.normal(0.001, 0.001, assets)
    return returns


def real_markets() -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each name, with the assets' and the index's returns. None without `TORCHLCG_DATA`."""
    if not (folder := os.environ.get("TORCHLCG_DATA")):
        print("TORCHLCG_DATA is not set, so the real markets are left out.\n")
        return
    for name in REAL:
        market = read_returns(Path(folder) / "portfolio" / f"{name}.mat")
        yield name, market.returns.numpy(), market.benchmark.numpy()


def real_training_losses() -> Iterator[tuple[str, np.ndarray]]:
    """Index minus asset returns on the first 70% of the weeks."""
    for name, returns, index in real_markets():
        yield name, (index[:, None] - returns)[: int(0.7 * len(returns))]
