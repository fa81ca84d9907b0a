"""Checks that the ranks of a group were given the same problem."""

from typing import Any

from ..functions import Function
from ..utils.arrays import digest
from ..utils.ranks import Ranks
from .arguments import Problem


def require_same_problem(ranks: Ranks, problem: Problem, settings: Any, start: Any) -> None:
    """Ranks that differ in more than their data rows would wait on each other for ever."""
    if ranks.alone:
        return
    flat_domain, layout = problem.flat_domain, problem.constraint_rows
    form = flat_domain.coordinates
    limits = layout.keys, layout.source.tolist(), layout.offsets.tolist()
    domain = type(flat_domain.original).__name__, form and [digest(form.lower), digest(form.upper)]
    ranks.require_same((flat_domain.shape, flat_domain.dtype), "the variable's shape and dtype")
    ranks.require_same(domain, "domain")
    ranks.require_same(limits, "constraints and their limits")
    ranks.require_same(
        [_outline(function) for function in problem.functions],
        "each function's form, and its Linear and Quadratic data,",
    )
    ranks.require_same(settings, "oracle, tol and convex")
    ranks.require_same(start, "x0 and warm_start")


def _outline(function: Any) -> Any:
    if not isinstance(function, Function):
        return None
    terms = [(type(t).__name__, float(factor), t.outline()) for factor, t in function.terms]
    return digest(function.linear), digest(function.constant), terms
