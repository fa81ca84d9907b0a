"""The oracle for linear and quadratic programs, which keeps their rows as true constraints."""

from ...functions.quadratic import QuadraticTerm
from ...functions.squared_hinge import SquaredHingeTerm
from ...problem.arguments import Problem

_MANY_ROWS = 8  # up to here the corrective oracle is as sure, and quicker
_MOST_HINGE_ENTRIES = 2_000_000  # a hinge's rows join the linear system, so they must be few


def is_program(problem: Problem) -> bool:
    """Whether convex built-ins make an LP or a QP that this oracle suits."""
    (objective, *constraints), domain = problem.functions, problem.flat_domain
    if domain.coordinates is None or any(function.terms for function in constraints):
        return False
    for _, term in objective.terms:
        entries = term.matrix.values() if term.matrix.is_sparse else term.matrix
        hinge = isinstance(term, SquaredHingeTerm) and entries.numel() <= _MOST_HINGE_ENTRIES
        if not (hinge or isinstance(term, QuadraticTerm)):
            return False
    # It alone can prove a bound over open sides.
    return len(problem.constraint_rows.source) > _MANY_ROWS or domain.open is not None
