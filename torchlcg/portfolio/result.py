"""What `optimize` returns."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..result import Record, Result
from ..status import Status
from ..utils.arrays import on_host
from .holding_limits import HoldingLimits
from .request import COUNTING_LIMITS, Request

_MOST_SHOWN = 12


@dataclass(frozen=True, eq=False, repr=False)
class Portfolio:
    """Weights, and how good they are proven to be. Every figure is that of `weights`.

    Attributes:
        weights: A tensor; for a pandas frame of returns, a Series over its columns.
        holdings: The weights above 0, largest first, by name or position.
        status: How the run ended.
        message: The cause and the remedy.
        risk: The CVaR or the step risk.
        mean_return: A period, not net of the benchmark.
        objective: What was minimised: the risk, or under `max_cvar` minus the mean return.
        lower_bound: On the objective of any portfolio within the limits.
        broken_limits: Empty, unless the run was cut short or is `unmet`.
        iterations: The solver's rounds.
        seconds: The time taken.
        history: The best objective and bound after each round.
    """

    weights: Any
    holdings: dict[Any, float]
    status: Status
    message: str
    risk: float
    mean_return: float
    objective: float
    lower_bound: float
    broken_limits: list[str]
    iterations: int
    seconds: float
    history: list[Record]
    _result: Result  # for warm starts

    @property
    def gap(self) -> float:
        return self.objective - self.lower_bound

    def __repr__(self) -> str:
        shown = [f"{name} {weight:.1%}" for name, weight in self.holdings.items()]
        shown[_MOST_SHOWN:] = ["..."] * (len(shown) > _MOST_SHOWN)
        return (
            f"Portfolio: {self.status}. {self.message}\n"
            f"  risk         {self.risk:.6g}\n"
            f"  mean return  {self.mean_return:.6g}\n"
            f"  objective    {self.objective:.6g}, proven at least {self.lower_bound:.6g}\n"
            f"  {len(self.holdings)} held: {', '.join(shown)}"
        )


def make_portfolio(request: Request, result: Result, seconds: float) -> Portfolio:
    scenarios, weights = request.scenarios, result.x
    rounded = weights.dtype != torch.float64
    if rounded:
        weights = _inside(weights, request.holdings)
    exact, risk = weights.double(), result.objective
    mean_return = (scenarios.means @ exact).item()
    if request.risk == "step":
        risk = scenarios.step_risk(exact[None], request.delta).item()
    elif rounded or request.maximises_return:
        risk = scenarios.cvar(exact, request.tail)
    objective = -mean_return if request.maximises_return else risk
    values = on_host(weights)
    broken = _broken_limits(request, result)
    order = np.argsort(-values, kind="stable")[: np.count_nonzero(values)]
    if scenarios.frame is not None:
        import pandas

        weights = pandas.Series(weights.numpy().copy(), scenarios.frame.columns, name="weight")
    return Portfolio(
        weights=weights,
        holdings={scenarios.assets.names[at]: values.item(at) for at in order.tolist()},
        status=result.status,
        message=result.message + (f" These weights break {', '.join(broken)}." if broken else ""),
        risk=risk,
        mean_return=mean_return,
        objective=objective,
        lower_bound=min(result.lower_bound, objective),
        broken_limits=broken,
        iterations=result.iterations,
        seconds=seconds,
        history=result.history,
        _result=result,
    )


def _broken_limits(request: Request, result: Result) -> list[str]:
    if result.status in (Status.OPTIMAL, Status.FEASIBLE):
        return []
    broken = []
    values: Any = result.constraints
    for name, limit in request.constraints.items():
        value, slack = values[name], result.tolerances[name]
        over = limit.upper is not None and value > limit.upper + slack
        if over or (limit.lower is not None and value < limit.lower - slack):
            broken.append(name)
    if result.status == Status.UNMET and not broken:
        broken.append(COUNTING_LIMITS)
    return broken


def _inside(weights: Tensor, limits: HoldingLimits) -> Tensor:
    """Rounding to float32 can carry a weight just past its limit; step it back."""
    values = weights.cpu().numpy().copy()
    over, under = values > limits.upper, (values > 0) & (values < limits.floor)
    np.nextafter(values, np.float32(0), out=values, where=over)
    np.nextafter(values, np.float32(2), out=values, where=under)
    return torch.from_numpy(values).to(weights.device)
