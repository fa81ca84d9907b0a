"""The weights held now, and what it takes to move away from them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ..utils.arrays import Array, some
from .assets import Assets, PerAsset
from .holding_limits import HoldingLimits
from .slips import warn

_ROUNDED = 1.01  # weights copied from a report may sum to this much more than they should


class Trading:
    """Without `current` everything is cash. Holdings that left the universe are sold."""

    def __init__(
        self,
        assets: Assets,
        current: PerAsset | None,
        costs: PerAsset | None,
        limits: HoldingLimits,
    ) -> None:
        self.assets, self.given = assets, current is not None
        current, self.departed = assets.partition(current, "current")
        self.departed = {name: weight for name, weight in self.departed.items() if weight}
        self.current = assets.vector(current, "current", 0.0)
        total = self.current.sum() + sum(self.departed.values())
        if total > _ROUNDED * max(1, limits.budget):
            raise ValueError(
                f"current sums to {total:g}; give shares of the portfolio, which sum to 1 "
                "(or to less, with the rest in cash)"
            )
        for name in self.departed:
            for twin in assets.spelt_like(name):
                warn(f"{name!r} in current is not an asset, so it is sold; did you mean {twin!r}?")

        inside, outside = assets.partition(costs, "costs")
        self.costs = assets.vector(inside, "costs", 0.0)
        if outside and len(inside) < assets.count:  # only a table that covers all may list more
            for name in outside.keys() - self.departed.keys():
                assets.place(name, "costs")
        rates = np.concatenate([self.costs, list(outside.values())])
        for wrong in rates[(rates < 0) | (rates >= 1)][:1]:
            raise ValueError(f"costs must be fractions, such as 0.001 for 10 bp, not {wrong:g}")
        one_rate = not isinstance(inside, Mapping) and not some(self.costs != self.costs[0])
        usual = self.costs.item(0) if one_rate else 0.0
        self.forced_turnover = sum(map(abs, self.departed.values()))
        self.forced_cost = sum(abs(w) * outside.get(k, usual) for k, w in self.departed.items())

    def cost(self, weights: Array) -> Array:
        """Of each row of weights."""
        return abs(weights - self.current) @ self.costs + self.forced_cost

    def trades(self, weights: Array, eps: float) -> dict[Any, float]:
        """Purchases and sales by asset, the largest first. Rounding by `eps` is no trade."""
        changes = weights - self.current
        # The rounding of the whole budget can land on any one asset.
        moved = (abs(changes) > 4 * eps * abs(weights).sum()).nonzero()[0]
        trades = self.assets.named(changes, moved)
        trades.update((name, -weight) for name, weight in self.departed.items())
        return dict(sorted(trades.items(), key=lambda trade: -abs(trade[1])))
