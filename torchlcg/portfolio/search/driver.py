"""Relax, prune, swap; then prove the answer optimal where that is within reach."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ...problem.arguments import read_request
from ...problem.probe import probe
from ...problem.settings import read_time_limit, read_tol
from ...result import Result
from ...solvers.incumbent import Incumbent
from ...solvers.listener import make_listener
from ...solvers.monitor import Monitor
from ...solvers.report import make_result
from ...status import Status
from ...utils.arrays import on_host
from ...utils.progress_bar import ProgressBar
from ..request import Request
from .best import BestPortfolio
from .branching import Tree
from .fits import Fit, Fitter
from .pruning import round_off
from .step import StepSearch, sure_losses
from .walks import Walks

# Budgets are in `Fitter.work`, of which one core does roughly 1e8 a second.
_WALK_WORK, _PROOF_WORK, _LONG_SHOT_WORK = 2.5e8, 3e8, 3e7
_PATIENCE = 30  # steps of the walks without a better portfolio
_PERSISTENCE = 10  # how much longer a search may go on under a time limit
_PROVABLE = 1.2e7  # sets of assets times periods, up to which a proof is worth a real try

_MESSAGES = {
    Status.OPTIMAL: "No portfolio within the limits is better by more than the tolerance.",
    Status.FEASIBLE: "Every limit holds; a better portfolio may exist, down to the lower bound.",
    Status.STOPPED: "The search was stopped. Every limit holds; go on from here with warm_start.",
    Status.UNMET: "No portfolio was found that meets every limit, though there may be one; loosen "
    "a limit or give a longer time_limit.",
}


def search(
    request: Request, seed: int, warm_start: Result | None, tol: Any, time_limit: Any,
    callback: Any, progress: Any,
) -> Result:  # fmt: skip
    ranks = request.scenarios.ranks
    monitor = Monitor(ranks=ranks)
    with ranks.together():
        bar = ProgressBar(progress)
        convex = read_request(request.objective, request.constraints, None, request.domain, None)
        problem = probe(convex, None, True, ranks)
        incumbent = Incumbent(problem.constraint_rows, read_tol(tol, problem.flat_domain.dtype))
        monitor.time_limit = read_time_limit(time_limit)
        listener = make_listener(callback, bar, lambda own: make_result(problem, own, monitor))
    ranks.require_same((seed, incumbent.tol, monitor.time_limit), "seed, tol and time_limit")
    bar.enabled &= ranks.is_first
    with bar, torch.no_grad():
        fitter = Fitter(request, problem, monitor)
        best_portfolio, start = _begin(fitter, incumbent, warm_start)
        monitor.follow(incumbent)
        monitor.listener = listener
        _Search(best_portfolio, np.random.default_rng(seed)).run(start)
    monitor.listener = None
    status = _status(best_portfolio, monitor)
    monitor.tick()  # the history ends at the answer
    return replace(
        make_result(problem, incumbent, monitor), status=status, message=_MESSAGES[status]
    )


def _begin(
    fitter: Fitter, incumbent: Incumbent, warm_start: Result | None
) -> tuple[BestPortfolio, Fit]:
    """A first portfolio, so that there is an answer whenever time runs out, and a start."""
    request, limits = fitter.request, fitter.limits
    costs = request.scenarios.ranks.first(fitter.canonical.scale_estimate.costs()[0])
    start = fitter.at(on_host(request.domain._vertex(costs)))._replace(prices=on_host(costs))
    guesses = [] if request.current is None else [fitter.at(request.current)]
    if warm_start is not None:
        start = fitter.at(on_host(warm_start.x))
    boxes = [(limits.lower, limits.upper, start)] + [
        (held * limits.floor, held * limits.upper, guess)
        for guess in [*guesses, start]
        if (held := round_off(limits, guess)) is not None
    ]
    lower, upper, starts = zip(*boxes, strict=True)
    return BestPortfolio(
        fitter, incumbent, fitter.glance(np.stack(lower), np.stack(upper), starts)
    ), start


def _status(best_portfolio: BestPortfolio, monitor: Monitor) -> Status:
    if not best_portfolio.feasible:
        return Status.UNMET
    if best_portfolio.proven:
        return Status.OPTIMAL
    return Status.STOPPED if monitor.stop == Status.STOPPED else Status.FEASIBLE


class _Search:
    def __init__(self, best_portfolio: BestPortfolio, rng: np.random.Generator) -> None:
        self.best_portfolio, self.fitter, self.rng = best_portfolio, best_portfolio.fitter, rng
        self.request, self.limits = self.fitter.request, self.fitter.limits
        self.incumbent, self.monitor = best_portfolio.incumbent, self.fitter.monitor
        self.effort = 1 if self.monitor.time_limit == math.inf else _PERSISTENCE
        self.is_step = self.request.risk == "step"

    def run(self, start: Fit) -> None:
        limits, best_portfolio = self.limits, self.best_portfolio
        tol = self.incumbent.tol / 2
        (relaxed,) = self.fitter.within(limits.lower[None], limits.upper[None], [start], tol)
        if relaxed.bound == math.inf:
            constraint_rows = self.fitter.problem.constraint_rows
            sources = dict.fromkeys(constraint_rows.source[relaxed.duals > 0].tolist())
            raise self.request.conflict([constraint_rows.keys[source - 1] for source in sources])
        self.incumbent.bound[0] = sure_losses(self.request) if self.is_step else relaxed.bound
        best_portfolio.offer([relaxed])
        if not limits.met_by(relaxed.weights) and not best_portfolio.proven:
            self._meet_counts(relaxed)
        if self.is_step and best_portfolio.feasible:
            StepSearch(best_portfolio, self.rng, self.effort).run(relaxed)

    def _meet_counts(self, relaxed: Fit) -> None:
        """Walk and branch by turns."""
        fitter, best_portfolio = self.fitter, self.best_portfolio
        walks, tree = Walks(best_portfolio, relaxed, self.rng), Tree(best_portfolio, relaxed)
        periods = max(self.request.scenarios.count, 200)
        provable = self._count_sets() * periods <= self.effort * _PROVABLE
        near = int(np.count_nonzero(relaxed.weights)) <= 2 * self.limits.most
        share = 0.1 if self.is_step else self.effort  # for step risk this only finds starts
        walked = branched = 0.0
        while not (self.monitor.stop or best_portfolio.proven):
            eager = share if best_portfolio.feasible else self.effort
            walking = walks.idle < eager * _PATIENCE and walked < eager * _WALK_WORK
            if not best_portfolio.feasible or (provable and not self.is_step):
                branching = branched < self.effort * _PROOF_WORK
            else:
                branching = near and not (walking or self.is_step)
                branching &= branched < self.effort * _LONG_SHOT_WORK
            before = fitter.work
            if (
                branching
                and not tree.finished
                and (not walking or walks.idle >= 3 and branched < 4 * walked)
            ):
                tree.step()
                branched += fitter.work - before + 1
                if tree.finished:
                    self._conclude(tree)
            elif walking:
                walks.step()
                walked += fitter.work - before + 1
                if walks.idle:
                    best_portfolio.settle()
            else:
                break
        best_portfolio.settle()

    def _conclude(self, tree: Tree) -> None:
        if tree.bound == math.inf and not self.best_portfolio.feasible:
            raise self.request.conflict(list(self.request.constraints), counting=True)
        if not self.is_step:
            self.incumbent.bound[0] = max(self.incumbent.bound[0], tree.bound)

    def _count_sets(self) -> int:
        """Of the sets of assets that a proof might have to try, or some count past `_PROVABLE`."""
        limits = self.limits
        optional = int(np.count_nonzero(limits.upper)) - limits.required
        return math.comb(optional, min(limits.most - limits.required, optional // 2, 20))
