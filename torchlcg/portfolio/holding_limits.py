"""Limits on each asset's weight and on how many are held."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..status import InfeasibleError
from ..utils.arrays import Array, as_count, as_number
from .assets import Assets

Group = tuple[Array, float, float]  # its members' flags, and the limits on their total
Range = tuple[float | None, float | None]
SLACK = 1e-12  # ten caps of 0.1 reach 1, whatever rounding says
_LEAST_HOLDING = 0.001  # what counts as held under min_assets, if min_weight does not say


@dataclass(frozen=True, eq=False)
class HoldingLimits:
    """Each weight is in `[lower, upper]`, and is 0 or at least its `floor`."""

    lower: Array
    upper: Array
    floor: Array  # at least `lower`
    fewest: int
    most: int
    convex: bool  # whether `lower` and `upper` say it all

    @property
    def required(self) -> int:
        return int(np.count_nonzero(self.lower))

    def met_by(self, weights: Array) -> Array:
        """Whether each row of weights, taken to be within the bounds, meets the other limits."""
        held = weights > 0
        count = held.sum(-1)
        too_small = (held & (weights < self.floor)).any(-1)
        return (count >= self.fewest) & (count <= self.most) & ~too_small

    def can_swap(
        self, held: Array, leaving: Array, entering: Array, groups: Iterable[Group]
    ) -> Array:
        """For each pair, whether the assets `held` can still be held after it. -1 is nobody."""

        def total(figure: Array) -> Array:
            padded = np.append(figure, 0)
            return figure[held].sum() - padded[leaving, None] + padded[entering]

        count = total(np.ones_like(self.floor))
        allowed = (count >= self.fewest) & (count <= self.most)
        for members, lower, upper in [(np.ones_like(self.floor), 1, 1), *groups]:
            allowed &= total(members * self.floor) <= upper + SLACK
            allowed &= total(members * self.upper) >= lower - SLACK
        allowed &= np.append(self.lower == 0, True)[leaving, None]
        return allowed & ((leaving >= 0)[:, None] | (entering >= 0))


def read_holding_limits(assets: Assets, asked: Mapping[str, Any]) -> HoldingLimits:
    min_assets, max_assets = asked["min_assets"], asked["max_assets"]
    count = assets.count
    fewest = 1 if min_assets is None else as_count(min_assets, "min_assets")
    most = max(count, fewest) if max_assets is None else as_count(max_assets, "max_assets")
    upper = _shares(assets.vector(asked["max_weight"], "max_weight", 1.0), "max_weight")
    floor = _shares(assets.vector(asked["min_weight"], "min_weight", 0.0), "min_weight")
    if floor.min() > upper.max():
        raise InfeasibleError(f"min_weight {floor.min():g} is above max_weight {upper.max():g}")
    lower = np.zeros(count)
    for key, pair in as_mapping(asked["asset_limits"], "asset_limits", "(lower, upper)").items():
        at = assets.place(key, "asset_limits")
        lower[at], own = read_range(pair, f"asset_limits[{key!r}]")
        upper[at] = min(upper[at], own)
    floor = np.maximum(floor, lower)
    # Caps alone may force enough assets to be held.
    counts_from_below = fewest > 1 and (fewest - 1) * upper.max() >= 1 - SLACK
    if counts_from_below:
        floor = np.where(floor > 0, floor, np.minimum(upper, min(_LEAST_HOLDING, 0.1 / fewest)))
    for at in np.flatnonzero((lower > 0) & (floor > upper))[:1]:
        raise InfeasibleError(
            f"{assets.name(at)} must weigh at least {floor[at]:g} and at most {upper[at]:g}"
        )
    upper[floor > upper] = 0
    lower = np.where(lower > 0, floor, 0.0)
    _require_possible(lower, upper, floor, fewest, most)
    if np.count_nonzero(lower) == most:
        upper[lower == 0] = 0
    usable = upper > 0
    convex = most >= usable.sum() and not (floor > lower)[usable].any()
    return HoldingLimits(lower, upper, floor, fewest, min(most, int(usable.sum())), bool(convex))


def as_mapping(value: Any, argument: str, entry: str) -> Mapping[Any, Any]:
    if value is not None and not isinstance(value, Mapping):
        raise TypeError(f"{argument} must be a dict of {entry}, not {type(value).__name__}")
    return value or {}


def read_range(pair: Any, argument: str) -> tuple[float, float]:
    """Shares of the portfolio; `None` is no limit."""
    if not isinstance(pair, tuple | list) or len(pair) != 2:
        raise TypeError(f"{argument} must give a lower and an upper limit, either of them None")
    lower = 0.0 if pair[0] is None else as_number(pair[0], argument)
    upper = 1.0 if pair[1] is None else as_number(pair[1], argument)
    _shares(np.array([lower, upper]), argument)
    if lower > upper:
        raise InfeasibleError(f"{argument} has its lower limit {lower:g} above its upper {upper:g}")
    return lower, upper


def _shares(values: Array, argument: str) -> Array:
    if values.min() < 0 or values.max() > 1:
        wrong = values.min() if values.min() < 0 else values.max()
        raise ValueError(f"{argument} must be from 0 to 1, such as 0.2 for 20%, not {wrong:g}")
    return values


def _require_possible(lower: Array, upper: Array, floor: Array, fewest: int, most: int) -> None:
    """Raise if arithmetic alone shows that the weights cannot sum to 1."""
    required, optional = lower > 0, (lower == 0) & (upper > 0)
    forced, usable = int(required.sum()), int(np.count_nonzero(upper))
    if fewest > most:
        raise InfeasibleError(f"min_assets {fewest} is above max_assets {most}")
    if forced > most:
        raise InfeasibleError(f"asset_limits require {forced} assets, but max_assets is {most}")
    if fewest > max(usable, 1):
        raise InfeasibleError(f"min_assets is {fewest}, but only {usable} assets can be held")
    # By the number of optional assets held: the most and the least that the weights can sum to.
    reach = upper[required].sum() + np.append(0, np.sort(upper[optional])[::-1].cumsum())
    need = lower.sum() + np.append(0, np.sort(floor[optional]).cumsum())
    first, last = max(fewest - forced, 0), min(most, usable) - forced
    if reach[last] < 1 - SLACK:
        remedy = "raise max_assets or max_weight" if most < usable else "raise max_weight"
        raise InfeasibleError(
            f"{last + forced} assets capped at {_percent(upper.max())} hold at most "
            f"{_percent(reach[last])} of the portfolio; {remedy}"
        )
    if need[0] > 1 + SLACK:
        raise InfeasibleError(f"the lower limits of asset_limits sum to {_percent(need[0])}")
    if need[first] > 1 + SLACK:
        raise InfeasibleError(
            f"{first + forced} assets at their least weights already hold {_percent(need[first])} "
            "of the portfolio; lower min_assets or min_weight"
        )
    enough = int(np.argmax(reach >= 1 - SLACK))
    if need[enough] > 1 + SLACK:
        raise InfeasibleError(
            f"max_weight takes {enough + forced} assets, which at their least weights already hold "
            f"{_percent(need[enough])} of the portfolio; lower min_weight or raise max_weight"
        )


def _percent(share: float) -> str:
    """With as many digits as tell it from 100%."""
    digits = 4 if share == 1 else max(4, 2 - math.floor(math.log10(abs(share - 1))))
    return f"{100 * share:.{digits}g}%"
