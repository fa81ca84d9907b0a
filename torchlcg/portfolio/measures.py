"""The risks of given weights."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..functions.cvar import check_tail
from ..utils.arrays import as_number, as_tensor, require_finite
from .scenarios import Scenarios


def cvar(
    weights: Any, returns: Any, benchmark: Any = None, *, tail: float = 0.1,
    scenario_weights: Any = None,
) -> float:  # fmt: skip
    """The mean of the worst `tail` share of the losses `benchmark - returns @ weights`.

    For a differentiable figure, pass the losses to `torchlcg.cvar`.
    """
    check_tail(tail := as_number(tail, "tail"))
    scenarios = Scenarios(returns, benchmark, scenario_weights)
    return scenarios.cvar(_losses(weights, scenarios), tail)


def step_risk(
    weights: Any, returns: Any, benchmark: Any = None, *, delta: float = 0.0,
    scenario_weights: Any = None,
) -> float:  # fmt: skip
    """The share of periods in which the loss `benchmark - returns @ weights` is above `delta`."""
    delta = as_number(delta, "delta")
    scenarios = Scenarios(returns, benchmark, scenario_weights)
    return scenarios.mean(_losses(weights, scenarios) > delta).item()


def _losses(weights: Any, scenarios: Scenarios) -> Tensor:
    assets = scenarios.assets
    if isinstance(weights, Mapping) or assets.aligns(weights):
        weights = assets.vector(weights, "weights", 0.0)
    vector = as_tensor(weights, "weights").detach().to(scenarios.device, torch.float64)
    if vector.shape != (assets.count,):
        raise ValueError(
            f"weights must have one entry for each of the {assets.count} assets, "
            f"not shape {tuple(vector.shape)}"
        )
    require_finite(vector, "weights")
    return scenarios.losses(vector[None])[0]
