"""Lowers the chance of a loss, by IPP-LCG on ever sharper smooth steps."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ...functions.base import of_term
from ...functions.smooth_step import SmoothStepTerm
from ...ops import dense
from ...solve import solve
from ...status import ConvergenceWarning
from ...utils.arrays import Array, on_host
from ..budget import Budget
from ..holding_limits import SLACK
from ..request import Request
from .best import BestPortfolio
from .fits import LOOSE, Fit, move_within
from .pruning import KEPT, round_off

_WIDTHS = 0.4, 0.13, 0.04  # of the step, in standard deviations of the loss
_ROUNDS = 40  # of one solve
_WORK, _PATIENCE = 2.5e8, 6  # as `Subproblems.work`; attempts without a better portfolio


def step_risk_bound(request: Request) -> float:
    """The chance of a period in which even the best asset loses: a bound on the step risk."""
    scenarios = request.scenarios
    best = scenarios.returns.amax(1).double()
    losses = -best if scenarios.benchmark is None else scenarios.benchmark - best
    return scenarios.mean(losses > request.delta).item()


class StepSearch:
    """Every answer goes to the incumbent, which keeps it only if the true step risk falls."""

    def __init__(self, best: BestPortfolio, rng: np.random.Generator, effort: float) -> None:
        self.best, self.subproblems, self.rng = best, best.subproblems, rng
        self.request, self.limits = self.subproblems.request, self.subproblems.limits
        self.scenarios, self.monitor = self.request.scenarios, self.subproblems.monitor
        self._patience, self._budget, self._work = effort * _PATIENCE, effort * _WORK, 0.0

    def run(self, relaxed: Fit) -> None:
        best, idle = self.best, 0
        self._sharpen(best.fit.weights, _WIDTHS[1:])
        start, width = relaxed.weights, _WIDTHS[0]
        while idle < self._patience and self._work < self._budget and not self._done():
            before = best.merit
            self._sharpen(self._prune(start, width), [width * own / _WIDTHS[0] for own in _WIDTHS])
            idle = 0 if best.merit < before else idle + 1
            width = _WIDTHS[0] * self.rng.uniform(0.3, 1.5)
            start = self._perturbed(best.fit.weights, width)

    def _done(self) -> bool:
        """An attempt that is under way may overdraw the budget, but not without end."""
        return bool(self.monitor.stop) or self.best.proven or self._work > 3 * self._budget

    def _sharpen(self, weights: Array, widths: Sequence[float]) -> None:
        limits = self.limits
        lower, upper = limits.lower, limits.upper
        if not limits.convex:
            if (held := round_off(limits, self.subproblems.start_at(weights))) is None:
                return
            lower, upper = held * limits.floor, held * limits.upper
        for width in widths:
            weights = self._descend(weights, lower, upper, width)

    def _prune(self, weights: Array, width: float) -> Array:
        """Descend on the assets held, and drop the lightest, until few enough are left."""
        limits = self.limits
        held = (weights > 0) | (limits.lower > 0)
        while held.sum() > limits.most and held @ limits.upper >= 1 - SLACK and not self._done():
            weights = self._descend(weights, limits.lower, held * limits.upper, width)
            kept = max(limits.most, int(KEPT**2 * np.count_nonzero(weights)))
            held = np.zeros_like(held)
            held[np.lexsort((-weights, limits.lower == 0))[:kept]] = True
        return weights

    def _perturbed(self, weights: Array, width: float) -> Array:
        """Blur the weights, and give some to a few of the assets that the gradient favours."""
        scenarios, limits = self.scenarios, self.limits
        losses = self._losses(weights)
        steps = torch.sigmoid(losses / self._theta(losses, width))
        slopes = steps * (1 - steps) * (1 if scenarios.chances is None else scenarios.chances)
        gains = dense.pull_back(scenarios.returns[None], slopes[None], 0)[0]
        order = np.argsort(-on_host(scenarios.ranks.sum(gains)), kind="stable")
        count = max(2, int(np.count_nonzero(weights)) // 3)
        others = order[((weights == 0) & (limits.upper > 0))[order]][: 4 * count]
        perturbed = weights * np.exp(0.5 * self.rng.standard_normal(len(weights)))
        perturbed[self.rng.permutation(others)[:count]] = 0.2 / count
        return perturbed / perturbed.sum()

    def _descend(self, weights: Array, lower: Array, upper: Array, width: float) -> Array:
        if self._done():
            return weights
        request, scenarios, ranks = self.request, self.scenarios, self.scenarios.ranks
        start = ranks.first(request.tensor(move_within(weights[None], lower, upper)[0]))
        theta = self._theta(self._losses(weights), width)
        offset = self._losses(np.zeros_like(weights))
        step = of_term(SmoothStepTerm(scenarios.returns, theta, offset, scenarios.chances, sign=-1))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)
            result = solve(
                step,
                request.constraints,
                domain=Budget(request.tensor(lower), request.tensor(upper)),
                x0=start,
                tol=self.best.incumbent.tol if request.constraints else LOOSE,
                max_iter=_ROUNDS,
                callback=lambda _: self.monitor.tick() is not None,
                progress=False,
                group=ranks.group,
            )
        self._work += (result.iterations + 1) * (4e5 + scenarios.count * len(weights) / 2)
        fits = self.subproblems.evaluate(
            lower[None], upper[None], [self.subproblems.start_at(on_host(result.x))]
        )
        self.best.offer(fits)
        return fits[0].weights

    def _losses(self, weights: Array) -> Tensor:
        """Beyond `delta`."""
        return self.scenarios.losses(self.request.tensor(weights[None]))[0] - self.request.delta

    def _theta(self, losses: Tensor, width: float) -> float:
        mean = self.scenarios.mean(losses)
        spread = self.scenarios.mean((losses - mean).square()).sqrt().item()
        return width * (max(spread, 0.1 * abs(mean.item())) or 1.0)
