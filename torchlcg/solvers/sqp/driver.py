"""Solves a problem of autograd rows: by LCG if it is convex, and otherwise by IPP-LCG."""

import math
from collections.abc import Callable

import numpy as np
import torch

from ...domains.flat import FlatDomain
from ...problem.evaluator import Evaluator, Tangent
from ...status import Status
from ..cgo.callables import CGOSubproblems, TangentModel
from ..corrective.driver import Start, confirm
from ..incumbent import Incumbent
from ..ipp_lcg import Until, ipp_lcg
from ..lcg import lcg
from ..monitor import Monitor
from ..oracle import Oracle
from .diagnosis import Diagnosis
from .exact import ExactModel, has_cvar
from .model import LocalModel
from .oracle import SQPOracle
from .space import Space, first_tangent
from .subproblems import SQPSubproblems

_SETTLED = Status.OPTIMAL, Status.STATIONARY, Status.INFEASIBLE


def solve_callables(
    rows: Evaluator, flat_domain: FlatDomain, incumbent: Incumbent, monitor: Monitor, start: Start, convex: bool,
    cgo: bool,
) -> str:  # fmt: skip
    """Returns what else the user should be told, if anything."""
    assert start.point is not None
    space = Space(flat_domain)
    with torch.no_grad(), np.errstate(all="ignore"):
        here = first_tangent(rows, space, start.point[0].cpu().numpy())
        method = _with_cgo if cgo else _with_sqp
        caught, fault = method(rows, space, here, incumbent, monitor, convex)
    notes = []
    if caught is not None:
        notes.append(
            f"No bound is proven: {caught} was declared convex, but falls below its own "
            "tangent; drop convex=True."
        )
    if fault is not None and incumbent.status[0] not in _SETTLED:
        notes.append(f"Near the last point {fault}; keep the domain clear of such points.")
        if incumbent.status[0] == Status.FEASIBLE:
            incumbent.status[0] = Status.NUMERICAL_ERROR
    return " ".join(notes)


def _with_sqp(
    rows: Evaluator,
    space: Space,
    here: Tangent,
    incumbent: Incumbent,
    monitor: Monitor,
    convex: bool,
) -> tuple[str | None, str | None]:
    """Returns the names of a function that proved not to be convex, and of one that failed."""
    model = (ExactModel if has_cvar(rows) else LocalModel)(rows, space, convex)
    oracle = SQPOracle(rows, space, here, incumbent.tol, model)
    state, caught = oracle.state, None
    if convex:
        caught = _certify(oracle, state.diagnosis, incumbent, monitor, lambda: oracle.stalled)
    if caught or not convex:
        model.convex = False
        ipp_lcg(SQPSubproblems(oracle, incumbent, monitor), incumbent, monitor)
    return caught, state.fault


def _with_cgo(
    rows: Evaluator,
    space: Space,
    here: Tangent,
    incumbent: Incumbent,
    monitor: Monitor,
    convex: bool,
) -> tuple[str | None, str | None]:
    model, caught = TangentModel(rows, space, here, incumbent.tol), None
    if convex:
        caught = _certify(model.oracle(), model.diagnosis, incumbent, monitor, lambda: False)
        last = model.visit(incumbent.point[0].cpu().numpy())
        confirm(incumbent, last.point, last.values[None], model.seen.typical(last.values)[None])
    if caught or not convex:
        ipp_lcg(CGOSubproblems(model, incumbent, monitor), incumbent, monitor)
    return caught, model.fault


def _certify(
    oracle: Oracle,
    diagnosis: Diagnosis,
    incumbent: Incumbent,
    monitor: Monitor,
    stalled: Callable[[], bool],
) -> str | None:
    """LCG, whose proofs are withdrawn as soon as a function is caught below its own tangent."""

    def done() -> bool:
        monitor.follow(incumbent)
        if diagnosis.nonconvex is not None:
            incumbent.bound[:], incumbent.conflict[:] = -math.inf, 0
            monitor.history[:] = [
                record._replace(lower_bound=-math.inf, gap=math.inf) for record in monitor.history
            ]
        return diagnosis.nonconvex is not None or stalled()

    lcg(oracle, incumbent, Until(monitor, done, count_start=True))
    if incumbent.status[0] == Status.STOPPED and monitor.stop is None:
        incumbent.status[0] = Status.NUMERICAL_ERROR
    return diagnosis.nonconvex
