"""What is asked of a portfolio, as built-in functions of its weights."""

import math
import sys
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..functions import Constraint, Function
from ..functions.base import of_term
from ..functions.checks import sparse_matrix
from ..functions.cvar import CVaRTerm, check_tail
from ..functions.squared_hinge import SquaredHingeTerm
from ..status import InfeasibleError
from ..utils.arrays import Array, as_number, as_positive
from .assets import Assets
from .budget import Budget
from .holding_limits import SLACK, Group, as_mapping, read_holding_limits, read_range
from .scenarios import Scenarios

RISKS = "cvar", "step"
COUNTING_LIMITS = "the limits on how many assets are held and at what weights"
_LARGEST_DENSE = 2**20  # entries of the turnover's matrix


class Request:
    """Reads and checks `asked`, the arguments of `optimize`."""

    def __init__(self, scenarios: Scenarios, asked: Mapping[str, Any]) -> None:
        def optional(name: str, read: Callable[[Any, str], float] = as_number) -> float | None:
            return None if asked[name] is None else read(asked[name], name)

        self.scenarios, self.risk = scenarios, asked["risk"]
        if not isinstance(self.risk, str) or self.risk not in RISKS:
            raise ValueError(f"risk must be 'cvar' or 'step', not {self.risk!r}")
        self.tail, self.delta = (as_number(asked[name], name) for name in ("tail", "delta"))
        check_tail(self.tail)
        self.holdings = read_holding_limits(scenarios.assets, asked)
        self.min_return = optional("min_return")
        # An infinite cap asks for the highest return at any risk.
        self.max_cvar = math.inf if asked["max_cvar"] == math.inf else optional("max_cvar")
        self.maximises_return = self.max_cvar is not None and self.risk == "cvar"
        self.groups = read_groups(asked["group_limits"], scenarios.assets)
        self.current = read_current(asked["current"], scenarios.assets)
        self.max_turnover = optional("max_turnover")
        if self.max_turnover is not None and self.current is None:
            raise ValueError("max_turnover needs current (--current), the weights held now")
        if (self.max_turnover or 0) < 0:
            raise ValueError(f"max_turnover must not be negative, not {self.max_turnover:g}")
        self.max_tracking_error = optional("max_tracking_error", as_positive)
        if self.max_tracking_error is not None and scenarios.benchmark is None:
            raise ValueError("max_tracking_error needs a benchmark")
        self._limits = {**vars(self), "scenarios": None}
        self.require_possible()

    def tensor(self, array: Array) -> Tensor:
        return torch.from_numpy(array).to(self.scenarios.device)

    @cached_property
    def domain(self) -> Budget:
        return Budget(self.tensor(self.holdings.lower), self.tensor(self.holdings.upper))

    @cached_property
    def cvar(self) -> Function:
        own = self.scenarios
        return of_term(CVaRTerm(own.returns, self.tail, own.benchmark, own.chances, sign=-1))

    @cached_property
    def objective(self) -> Function:
        """The convex one. Under step risk it only gives the start."""
        own = self.scenarios
        return Function(-own.means.to(own.returns.dtype)) if self.maximises_return else self.cvar

    @cached_property
    def constraints(self) -> dict[str, Constraint]:
        """Each under the words that name it in a message."""
        own, limits = self.scenarios, {}
        if self.min_return is not None:
            limits[f"min_return {self.min_return:g}"] = Function(own.means) >= self.min_return
        if self.max_cvar is not None and self.max_cvar < math.inf:
            limits[f"max_cvar {self.max_cvar:g}"] = self.cvar <= self.max_cvar
        for name, (members, lower, upper) in self.groups.items():
            if lower > 0 or upper < 1:
                share = Function(self.tensor(members.astype(np.float64)))
                sides = lower if lower > 0 else None, upper if upper < 1 else None
                limits[f"the limits of group {name}"] = Constraint(share, *sides)
        if self.max_turnover is not None:
            limits[f"max_turnover {self.max_turnover:g}"] = self._turnover() <= self.max_turnover
        if (cap := self.max_tracking_error) is not None:
            assert own.benchmark is not None
            squared = of_term(
                SquaredHingeTerm(own.returns, own.benchmark, own.benchmark, own.chances)
            )
            limits[f"max_tracking_error {cap:g}"] = squared <= cap**2
        return limits

    def _turnover(self) -> Function:
        """`|weights - current|.sum()`: what is sold, twice, and the cash that is put to work.

        The sales of `n` holdings are `n` times the CVaR at tail 1/2 of `current - weights`, beside
        a zero that is as likely as all of them together.
        """
        assert self.current is not None
        held = np.flatnonzero(self.current)
        count, size = len(held), len(self.current)
        places = self.tensor(np.stack([np.arange(count), held]))
        matrix = sparse_matrix(places, self.tensor(np.ones(count)), (count + 1, size))
        matrix = matrix.to_dense() if count * size <= _LARGEST_DENSE else matrix
        offset, chances = np.append(self.current[held], 0), np.append(np.ones(count), count or 1)
        sales = of_term(CVaRTerm(matrix, 0.5, self.tensor(offset), self.tensor(chances), sign=-1))
        return 2.0 * max(count, 1) * sales + (1 - float(self.current.sum()))

    def require_same_on_every_rank(self) -> None:
        """Ranks that differ in more than their rows would wait on each other for ever."""
        if self.scenarios.ranks.alone:
            return
        with np.printoptions(threshold=sys.maxsize, floatmode="unique"):
            self.scenarios.ranks.require_same(repr(self._limits), "the risk and the limits")

    def require_possible(self) -> None:
        """Raise for a limit that cannot hold even alone, and say what would."""
        if self.min_return is not None:
            means = self.scenarios.means
            highest = (means @ self.domain.lmo(-means)).item()
            if self.min_return > highest + SLACK * abs(highest):
                raise InfeasibleError(
                    f"min_return {self.min_return:g} is above {highest:.6g}, the highest mean "
                    "return a period that the limits on weights allow"
                )
        limits = self.holdings
        for name, (members, lower, upper) in self.groups.items():
            least = max(limits.lower[members].sum(), 1 - limits.upper[~members].sum())
            most = min(limits.upper[members].sum(), 1 - limits.lower[~members].sum())
            if lower > most + SLACK or upper < least - SLACK:
                raise InfeasibleError(
                    f"group {name} must weigh from {lower:g} to {upper:g}, but the limits on "
                    f"weights keep it from {least:g} to {most:g}"
                )
        if self.max_turnover is not None and self.current is not None:
            nearest = self.current.clip(limits.lower, limits.upper)
            sales = (self.current - nearest).clip(min=0).sum() + max(nearest.sum() - 1, 0)
            sales = max(sales, np.sort(self.current)[::-1][limits.most :].sum())
            if (least := 2 * sales + 1 - self.current.sum()) > self.max_turnover + SLACK:
                raise InfeasibleError(
                    f"max_turnover is {self.max_turnover:g}, but going from current to weights "
                    f"within the other limits takes at least {least:.6g}"
                )

    def conflict(self, names: list[str], counting: bool = False) -> InfeasibleError:
        """The error for constraints that are proven not to hold together."""
        if counting:
            names = [*names, COUNTING_LIMITS]
        elif self.holdings.lower.any() or self.holdings.upper.min() < 1:
            names = [*names, "the limits on weights"]
        if len(names) == 1:
            return InfeasibleError(f"no portfolio meets {names[0]}; loosen it")
        return InfeasibleError(f"no portfolio meets these together: {', '.join(names)}; loosen one")


def read_groups(group_limits: Any, assets: Assets) -> dict[Any, Group]:
    groups, form = {}, "(assets, lower, upper)"
    for name, entry in as_mapping(group_limits, "group_limits", form).items():
        argument = f"group_limits[{name!r}]"
        if not isinstance(entry, tuple | list) or len(entry) != 3:
            raise TypeError(f"{argument} must be {form}")
        listed = entry[0].tolist() if hasattr(entry[0], "tolist") else entry[0]
        if isinstance(listed, str) or not isinstance(listed, Iterable):
            raise TypeError(f"{argument} must start with a list of assets")
        members = np.zeros(assets.count, dtype=bool)
        members[[assets.place(key, argument) for key in listed]] = True
        groups[name] = members, *read_range(entry[1:], argument)
    return groups


def read_current(current: Any, assets: Assets) -> Array | None:
    if current is None:
        return None
    weights = assets.vector(current, "current", 0.0)
    if weights.min() < 0:
        raise ValueError(f"current has the negative weight {weights.min():g}")
    if weights.sum() > 1.01:  # weights copied from a report are rounded
        raise ValueError(
            f"current sums to {weights.sum():g}; give shares of the portfolio, which sum to 1 "
            "(or to less, with the rest in cash)"
        )
    return weights
