"""The risks of given weights."""

import torch
from torch import Tensor

from ..utils.arrays import ArrayLike, as_number
from .assets import PerAsset
from .scenarios import Returns, Scenarios
from .slips import read_tail


def cvar(
    weights: PerAsset,
    returns: Returns,
    benchmark: ArrayLike | None = None,
    *,
    tail: float = 0.1,
    scenario_weights: ArrayLike | None = None,
) -> float:
    """The mean of the worst `tail` share of the losses `benchmark - returns @ weights`.

    For a differentiable figure, pass the losses to `torchlcg.cvar`.

    Args:
        weights: One for each asset, or a dict or Series that may leave some out.
        returns: (periods, assets) fractions, as for `optimize`.
        benchmark: A return for each period, or one for all.
        tail: The worst share of the periods.
        scenario_weights: Each period's probability, up to a factor.

    Returns:
        The conditional value at risk, a period.

    Raises:
        ValueError: If a shape or a value is wrong.
    """
    scenarios = Scenarios(returns, benchmark, scenario_weights)
    return scenarios.cvar(_vector(weights, scenarios), read_tail(tail))


def step_risk(
    weights: PerAsset,
    returns: Returns,
    benchmark: ArrayLike | None = None,
    *,
    delta: float = 0.0,
    scenario_weights: ArrayLike | None = None,
) -> float:
    """The share of periods in which the loss `benchmark - returns @ weights` is above `delta`.

    Args:
        weights: One for each asset, or a dict or Series that may leave some out.
        returns: (periods, assets) fractions, as for `optimize`.
        benchmark: A return for each period, or one for all.
        delta: A loss of at most this does not count.
        scenario_weights: Each period's probability, up to a factor.

    Returns:
        The chance of such a loss, from 0 to 1.

    Raises:
        ValueError: If a shape or a value is wrong.
    """
    scenarios = Scenarios(returns, benchmark, scenario_weights)
    return scenarios.step_risk(_vector(weights, scenarios)[None], as_number(delta, "delta")).item()


def _vector(weights: PerAsset, scenarios: Scenarios) -> Tensor:
    if weights is None or isinstance(weights, int | float):
        raise ValueError(f"weights must have one entry for each asset, not {weights}")
    return torch.from_numpy(scenarios.assets.vector(weights, "weights", 0.0)).to(scenarios.device)
