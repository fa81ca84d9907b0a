"""Solves a problem of autograd rows: by LCG if it is convex, and otherwise by IPP-LCG."""

import math

import numpy as np
import torch

from ...problem.arguments import Problem
from ...status import Status
from ..cgo.callables import CGOSubproblems, TangentModel
from ..incumbent import Incumbent
from ..ipp_lcg import Until, ipp_lcg
from ..lcg import lcg
from ..monitor import Monitor
from ..oracle import Oracle
from ..start import Start
from .diagnosis import Diagnosis
from .exact import ExactModel, has_kink
from .model import LocalModel
from .oracle import SQPOracle
from .space import Space, first_tangent
from .subproblems import SQPSubproblems

_SETTLED = Status.OPTIMAL, Status.STATIONARY, Status.INFEASIBLE


def solve_callables(
    problem: Problem, incumbent: Incumbent, monitor: Monitor, start: Start, cgo: bool
) -> str:
    """Returns what else the user should be told, if anything."""
    assert start.point is not None and problem.evaluator is not None
    evaluator, space, convex = problem.evaluator, Space(problem.flat_domain), problem.convex
    with torch.no_grad(), np.errstate(all="ignore"):
        here, caught = first_tangent(evaluator, space, start.point[0].cpu().numpy()), None
        if cgo:
            tangents = TangentModel(evaluator, space, here, incumbent.tol)
            if convex:
                caught = _certify(tangents.oracle(), tangents.diagnosis, incumbent, monitor)
                last = tangents.visit(incumbent.point[0].cpu().numpy())
                changes = tangents.seen.typical(last.values)
                incumbent.confirm(last.point, last.values[None], changes[None])
            if caught or not convex:
                ipp_lcg(CGOSubproblems(tangents, incumbent, monitor), incumbent, monitor)
        else:
            model = (ExactModel if has_kink(evaluator) else LocalModel)(evaluator, space, convex)
            oracle = SQPOracle(evaluator, space, here, incumbent.tol, model)
            if convex:
                caught = _certify(oracle, oracle.state.diagnosis, incumbent, monitor)
            if caught or not convex:
                model.convex = False
                ipp_lcg(SQPSubproblems(oracle, incumbent, monitor), incumbent, monitor)
    fault = tangents.fault if cgo else oracle.state.fault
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


def _certify(
    oracle: Oracle, diagnosis: Diagnosis, incumbent: Incumbent, monitor: Monitor
) -> str | None:
    """LCG, whose proofs are withdrawn as soon as a function is caught below its own tangent."""

    def done() -> bool:
        monitor.follow(incumbent)
        if diagnosis.nonconvex is not None:
            incumbent.bound[:], incumbent.conflict[:] = -math.inf, 0
            monitor.history[:] = [
                record._replace(lower_bound=-math.inf, gap=math.inf) for record in monitor.history
            ]
        return diagnosis.nonconvex is not None or (isinstance(oracle, SQPOracle) and oracle.stalled)

    lcg(oracle, incumbent, Until(monitor, done, count_start=True))
    if incumbent.status[0] == Status.STOPPED and monitor.stop is None:
        incumbent.status[0] = Status.NUMERICAL_ERROR
    return diagnosis.nonconvex
