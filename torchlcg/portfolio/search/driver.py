"""Relax, prune, swap; then prove the answer optimal where that is within reach."""

import math
from dataclasses import replace
from functools import partial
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
from .branching import BranchAndBound
from .fits import Fit, Subproblems
from .pruning import round_off
from .step import StepSearch, step_risk_bound
from .tabu import TabuSearch

# Budgets are in `Subproblems.work`, of which one core does roughly 1e8 a second.
_TABU_WORK, _PROOF_WORK, _TRIAL_PROOF_WORK = 2.5e8, 3e8, 3e7
_PATIENCE = 30  # steps of the tabu search without a better portfolio
_TREE_SHARE = 4  # the tree's work for each unit of the tabu search's, once that stalls
_PERSISTENCE = 10  # how much longer a search may go on under a time limit
_PROVABLE = 1.2e7  # sets of assets times periods, up to which a proof is worth a real try

_MESSAGES = {
    Status.OPTIMAL: "No portfolio within the limits is better by more than the tolerance.",
    Status.FEASIBLE: "Every limit holds; a better portfolio may exist, down to the lower bound.",
    Status.STOPPED: "The search was stopped. Every limit holds; go on from here with warm_start.",
    Status.UNMET: "No portfolio was found that meets every limit, though there may be one; loosen "
    "a limit or give a longer time_limit.",
}


def search(request: Request, seed: int, warm_start: Result | None, **settings: Any) -> Result:
    """`settings` are `solve`'s `tol`, `time_limit`, `callback` and `progress`."""
    ranks = request.scenarios.ranks
    monitor = Monitor(ranks=ranks)
    with ranks.together():
        bar = ProgressBar(settings["progress"])
        convex = read_request(request.objective, request.constraints, None, request.domain, None)
        problem = probe(convex, None, True, ranks)
        tol = read_tol(settings["tol"], problem.flat_domain.dtype)
        incumbent = Incumbent(problem.constraint_rows, tol)
        monitor.time_limit = read_time_limit(settings["time_limit"])
        report = partial(make_result, problem, monitor=monitor)
        listener = make_listener(settings["callback"], bar, report)
    ranks.require_same((seed, incumbent.tol, monitor.time_limit), "seed, tol and time_limit")
    bar.enabled &= ranks.is_first
    with bar, torch.no_grad():
        best, start = _begin(Subproblems(request, problem, monitor), incumbent, warm_start)
        monitor.follow(incumbent)
        monitor.listener = listener
        _Search(best, np.random.default_rng(seed)).run(start)
    monitor.listener = None
    status = Status.STOPPED if monitor.stop == Status.STOPPED else Status.FEASIBLE
    status = Status.OPTIMAL if best.proven else status if best.feasible else Status.UNMET
    monitor.tick()  # the history ends at the answer
    return replace(report(incumbent), status=status, message=_MESSAGES[status])


def _begin(
    subproblems: Subproblems, incumbent: Incumbent, warm_start: Result | None
) -> tuple[BestPortfolio, Fit]:
    """A first portfolio, so that there is an answer whenever time runs out, and a start."""
    request, limits = subproblems.request, subproblems.limits
    costs = request.scenarios.ranks.first(subproblems.canonical.scale_estimate.costs()[0])
    start = subproblems.start_at(on_host(request.domain.lmo(costs)))._replace(prices=on_host(costs))
    guesses = [] if request.current is None else [subproblems.start_at(request.current)]
    if warm_start is not None:
        start = subproblems.start_at(on_host(warm_start.x))
    boxes = [(limits.lower, limits.upper, start)] + [
        (held * limits.floor, held * limits.upper, guess)
        for guess in [*guesses, start]
        if (held := round_off(limits, guess)) is not None
    ]
    lower, upper, starts = zip(*boxes, strict=True)
    fits = subproblems.evaluate(np.stack(lower), np.stack(upper), starts)
    return BestPortfolio(subproblems, incumbent, fits), start


class _Search:
    def __init__(self, best: BestPortfolio, rng: np.random.Generator) -> None:
        self.best, self.subproblems, self.rng = best, best.subproblems, rng
        self.request, self.limits = self.subproblems.request, self.subproblems.limits
        self.incumbent, self.monitor = best.incumbent, self.subproblems.monitor
        self.effort = 1 if self.monitor.time_limit == math.inf else _PERSISTENCE
        self.is_step = self.request.risk == "step"

    def run(self, start: Fit) -> None:
        limits, best = self.limits, self.best
        tol = self.incumbent.tol / 2
        (relaxed,) = self.subproblems.solve(limits.lower[None], limits.upper[None], [start], tol)
        if relaxed.bound == math.inf:
            rows = self.subproblems.problem.constraint_rows
            sources = dict.fromkeys(rows.source[relaxed.duals > 0].tolist())
            raise self.request.conflict([rows.keys[source - 1] for source in sources])
        self.incumbent.bound[0] = step_risk_bound(self.request) if self.is_step else relaxed.bound
        best.offer([relaxed])
        if not limits.met_by(relaxed.weights) and not best.proven:
            self._meet_counts(relaxed)
        if self.is_step and best.feasible:
            StepSearch(best, self.rng, self.effort).run(relaxed)

    def _meet_counts(self, relaxed: Fit) -> None:
        """Tabu search and branch and bound take turns."""
        subproblems, best = self.subproblems, self.best
        tabu, tree = TabuSearch(best, relaxed, self.rng), BranchAndBound(best, relaxed)
        periods = max(self.request.scenarios.count, 200)
        provable = self._count_sets() * periods <= self.effort * _PROVABLE
        near = int(np.count_nonzero(relaxed.weights)) <= 2 * self.limits.most
        share = 0.1 if self.is_step else self.effort  # for step risk this only finds starts
        searched = branched = 0.0
        while not (self.monitor.stop or best.proven):
            eager = share if best.feasible else self.effort
            searching = tabu.idle < eager * _PATIENCE and searched < eager * _TABU_WORK
            if not best.feasible or (provable and not self.is_step):
                branching = branched < self.effort * _PROOF_WORK
            else:
                branching = near and not (searching or self.is_step)
                branching &= branched < self.effort * _TRIAL_PROOF_WORK
            before = subproblems.work
            tree_is_due = not searching or (tabu.idle >= 3 and branched < _TREE_SHARE * searched)
            if branching and tree_is_due and tree.open:
                tree.step()
                branched += subproblems.work - before + 1
                if not tree.open:
                    self._conclude(tree)
            elif searching:
                tabu.step()
                searched += subproblems.work - before + 1
                if tabu.idle:
                    best.polish()
            else:
                break
        best.polish()

    def _conclude(self, tree: BranchAndBound) -> None:
        if tree.bound == math.inf and not self.best.feasible:
            raise self.request.conflict(list(self.request.constraints), counting=True)
        if not self.is_step:
            self.incumbent.bound[0] = max(self.incumbent.bound[0], tree.bound)

    def _count_sets(self) -> int:
        """Of the sets of assets that a proof might have to try, or some count past `_PROVABLE`."""
        limits = self.limits
        optional = int(np.count_nonzero(limits.upper)) - limits.required
        return math.comb(optional, min(limits.most - limits.required, optional // 2, 20))
