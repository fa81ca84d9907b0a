"""How a solve can end."""

from enum import Enum


class Status(str, Enum):
    """The outcome of a solve. It compares equal to its name in lower case."""

    OPTIMAL = "optimal"  # convex; gap and violation within tolerance, by a valid bound
    STATIONARY = "stationary"  # nonconvex; a near-KKT point
    FEASIBLE = "feasible"  # every limit holds; optimality is not proven
    INFEASIBLE = "infeasible"  # proven
    UNMET = "unmet"  # no point that meets everything was found, which proves nothing
    TIME_LIMIT = "time_limit"
    ITERATION_LIMIT = "iteration_limit"
    STOPPED = "stopped"  # by the callback
    NUMERICAL_ERROR = "numerical_error"

    def __str__(self) -> str:
        return self.value


class ConvergenceWarning(UserWarning):
    """A solve ended without the answer that was asked for."""


class InfeasibleError(ValueError):
    """The request is proven impossible."""
