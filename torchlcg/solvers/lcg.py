"""The level conditional gradient method: the paper's Algorithm 1, for a batch of problems."""

import numpy as np

from ..status import Status
from ..utils.arrays import Array
from .incumbent import Grade, Incumbent
from .monitor import Monitor
from .oracle import Oracle, OracleOutput

# The level runs this share of the tolerance above the bound. Near the end it then passes the
# optimum, where the min-max is negative and so every inequality truly holds.
_MARGIN = 0.25
_SHRINK = 0.1  # a round aims at this share of the last gap, and at less as that closes
_POLISH = 4  # rounds spent on an answer that would do, to make it strictly feasible or least bad


def lcg(oracle: Oracle, incumbent: Incumbent, monitor: Monitor, duals: Array | None = None) -> None:
    """Raise the level to the optimum. The answer and its status are left in `incumbent`."""
    stopping = _StoppingRule(incumbent, oracle.patience)
    level = np.zeros(len(incumbent.bound))
    output = oracle.start(incumbent.multipliers if duals is None else duals)  # line 1
    while True:
        incumbent.prove(output.duals, output.lower, level)  # lines 4 and 8: level + L / gamma
        incumbent.offer(output.point, output.values, output.changes, stopping.running)
        monitor.follow(incumbent)
        stop = monitor.tick()
        if output.settled:  # line 8: the level moves to that bound
            scales = _scales(output.changes, incumbent.multipliers)
            raised = incumbent.bound + _MARGIN * incumbent.tolerances[:, 0]
            level = np.where(raised > -np.inf, raised, output.values[:, 0] - scales[:, 0])
        if not stopping.goes_on(_upper(output, level, scales), stop):  # lines 5 to 7: U <= epsilon
            return
        sought = stopping.least_upper * np.minimum(stopping.least_upper, 1) ** 0.5
        target = _SHRINK * np.maximum(sought, _MARGIN * incumbent.tol)
        output = oracle.step(level, scales, np.where(stopping.running, target, -1.0))  # line 3


def _scales(changes: Array, multipliers: Array) -> Array:
    """A dear constraint widens the objective's scale, or gamma would be tiny."""
    scales = changes.copy()
    own = changes[:, 0]
    scales[:, 0] = np.minimum(0.9 * own + 0.1 * (multipliers * changes).sum(1), 1e3 * own)
    return scales


def _upper(output: OracleOutput, level: Array, scales: Array) -> Array:
    """The paper's U."""
    rows = output.values / scales
    rows[:, 0] -= level / scales[:, 0]
    return rows.max(1)


class _StoppingRule:
    """Decides when each item is finished, and with what status."""

    def __init__(self, incumbent: Incumbent, patience: float) -> None:
        self.incumbent, self.patience = incumbent, patience
        self.running = np.ones(len(incumbent.bound), dtype=bool)
        self.least_upper = np.full(len(incumbent.bound), np.inf)
        self._idle = np.zeros(len(incumbent.bound))
        self._polished = np.zeros(len(incumbent.bound))

    def goes_on(self, upper: Array, stop: Status | None) -> bool:
        """Returns whether any item goes on."""
        grades, infeasible = self.incumbent.grades(), self.incumbent.conflict.sum(1) > 0
        solved = grades <= Grade.NEARLY_SOLVED.value
        self._polished += solved | infeasible
        improved = upper < 0.999 * self.least_upper
        np.copyto(self.least_upper, np.abs(upper), where=improved)
        self._idle = np.where(improved & (upper > 0), 0, self._idle + 1)
        spent = (self._polished > _POLISH) | (self._idle > self.patience)
        ended = (grades == Grade.SOLVED.value) | spent
        ended = self.running & (ended | np.isnan(upper) | (stop is not None))
        for item in ended.nonzero()[0].tolist():
            unsolved = Status.INFEASIBLE if infeasible[item] else stop or Status.NUMERICAL_ERROR
            self.incumbent.status[item] = Status.OPTIMAL if solved[item] else unsolved
        self.running = self.running & ~ended
        return bool(self.running.any())
