"""The front door of planning: reads the arguments, runs a search, and returns a Plan."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor
from torch.distributed import ProcessGroup

from ..problem.settings import read_max_iter, read_time_limit, warn_if_unfinished
from ..result import Progress, Record
from ..solvers.monitor import Monitor
from ..status import Status
from ..utils.arrays import as_count, as_positive
from ..utils.progress_bar import ProgressBar
from ..utils.ranks import Ranks
from .case import Case
from .goal_parser import Goals, parse_goals
from .plan import Plan, make_plan, require_voxels
from .planning.best import BestPlan
from .planning.convex import solve_convex_model
from .planning.proofs import conflict_by_counting
from .planning.search import Search
from .planning.task import Limits, Task

_CGO_ROUNDS = 1000  # as in the paper; left alone, CGO would go on for hours
_CUT_SHORT = {
    Status.TIME_LIMIT: " The time limit ended the search.",
    Status.ITERATION_LIMIT: " The iteration limit ended the search.",
    Status.STOPPED: " The search was stopped.",
}


@dataclass(frozen=True, eq=False)
class PlanProgress(Progress):
    """What a callback gets. `violation` is in Gy, and `result()` gives the best plan so far."""

    result: Callable[[], Any]  # a Plan, where a solve gives a Result

    @property
    def x(self) -> Tensor:
        return self.result().fluence


def optimize(
    case: Case,
    goals: Goals,
    *,
    max_angles: int | None = None,
    max_apertures: int | None = None,
    max_intensity: float | None = None,
    phi: float | None = None,
    time_limit: float | None = None,
    seed: int = 0,
    group: ProcessGroup | None = None,
    convex: bool = False,
    oracle: str = "corrective",
    refine: bool = True,
    max_iter: int | None = None,
    callback: Callable[[Progress], object] | None = None,
    progress: bool | None = None,
) -> Plan:
    """Choose beam angles, leaf positions and intensities that meet `goals`. For research only.

    The search anneals the leaves; LCG chooses the angles and sets the intensities.

    Args:
        case: The plan is made on its device.
        goals: Strings such as `"PTV: V68 >= 95%"`, or the path of a file of them.
        max_angles: The most beams in use.
        max_apertures: The most apertures, over all beams.
        max_intensity: The most that the intensities sum to. The default does not bind.
        phi: The most that each beam's largest intensity sums to, as a share of `max_intensity`.
        time_limit: In seconds. Without one, the search ends when it no longer improves.
        seed: Of the search.
        group: A `torch.distributed` process group, whose ranks each hold some of the voxels.
        convex: Solve the paper's convex model, with a lower bound and no counting limits.
        oracle: For that model: `"corrective"`, or the paper's `"cgo"`.
        refine: Whether to try the paper's sigmoid refinement where goals are still missed.
        max_iter: The most rounds, of LCG and of moving leaves together.
        callback: Gets a progress record each round, and stops the search by returning `True`.
        progress: Whether to show a bar. By default one appears on a terminal after a second.

    Returns:
        The best plan found. Its `status` says whether every goal is met; if not, and that is not
        proven unavoidable, there is also a `ConvergenceWarning`.

    Raises:
        TypeError: If an argument is of the wrong kind.
        ValueError: If a goal is malformed or names no structure, or a limit is out of range.

    Example:
        >>> case, goals = phantom(size=16, beams=12)
        >>> plan = optimize(case, goals, max_angles=5, max_apertures=20)
    """
    ranks = Ranks(group)
    monitor = Monitor(ranks=ranks)
    with ranks.together():
        if not isinstance(case, Case):
            raise TypeError(f"case must be an imrt.Case, not {type(case).__name__}; see load_case")
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function, not {type(callback).__name__}")
        bar, parsed = ProgressBar(progress), parse_goals(goals, case)
        limits = _read_limits(max_angles, max_apertures, max_intensity, phi)
        _check_method(convex, oracle, refine, limits)
        seed = as_count(seed, "seed", least=0)
        monitor.time_limit = read_time_limit(time_limit)
        rounds = _CGO_ROUNDS if oracle == "cgo" else math.inf
        monitor.max_iter = read_max_iter(max_iter, rounds, monitor.time_limit)
    ranks.require_same(parsed, "goals")
    ranks.require_same((limits, seed, convex, oracle, refine), "the limits, seed and method")
    ranks.require_same(case.beamlet_index.tolist() if not ranks.alone else None, "the beamlets")
    bar.enabled &= ranks.is_first

    def report() -> Plan:
        objective = best.score.objective
        bound = best.bound if best.bound <= objective else -math.inf  # else it breaks a CVaR limit
        figures: dict[str, Any] = {"seconds": monitor.seconds, "group": group}
        figures |= {"objective": objective, "lower_bound": bound}
        apertures = best.shapes.apertures(case)
        return make_plan(case, apertures, parsed, proven=best.proven, **figures)

    def listen(record: Record, _: Any) -> bool:
        met = int((best.score.excess <= 0).sum())
        text = f"{met} of {len(parsed)} goals met, {len(best.shapes)} apertures"
        bar.update(met / len(parsed), text)
        return callback is not None and bool(callback(PlanProgress(*record, report)))

    monitor.listener = listen
    with bar:
        best = BestPlan(Task(case, require_voxels(case, parsed, ranks), limits, ranks), monitor)
        best.proven = conflict_by_counting(best.task)
        if convex and best.task.prescriptions:
            solve_convex_model(best, monitor, oracle, refine)
        elif best.task.prescriptions:  # with no target, no dose is the best plan
            Search(best, monitor, seed).run(refine)
    plan = report()
    if plan.status == Status.UNMET and monitor.stop is not None:
        plan = replace(plan, message=plan.message + _CUT_SHORT[monitor.stop])
    if monitor.stop != Status.STOPPED:
        warn_if_unfinished(plan.status, plan.message)
    return plan


def _read_limits(angles: Any, apertures: Any, intensity: Any, phi: Any) -> Limits:
    return Limits(
        None if angles is None else as_count(angles, "max_angles"),
        None if apertures is None else as_count(apertures, "max_apertures"),
        None if intensity is None else as_positive(intensity, "max_intensity"),
        None if phi is None else as_positive(phi, "phi"),
    )


def _check_method(convex: Any, oracle: Any, refine: Any, limits: Limits) -> None:
    for name, value in (("convex", convex), ("refine", refine)):
        if not isinstance(value, bool):
            raise TypeError(f"{name} must be True or False, not {value!r}")
    if not isinstance(oracle, str) or oracle not in ("corrective", "cgo"):
        raise ValueError(f"oracle must be 'corrective' or 'cgo', not {oracle!r}")
    if oracle == "cgo" and not convex:
        raise ValueError("oracle='cgo' solves only the paper's convex model: pass convex=True")
    if convex and (limits.angles or limits.apertures):
        raise ValueError("max_angles and max_apertures are not convex: with convex=True, use phi")
