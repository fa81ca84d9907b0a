"""Counts a solve's rounds, keeps its history, and says when it must stop."""

import math
import time
from collections.abc import Callable

import torch

from ..result import Record
from ..status import Status
from ..utils.ranks import ALONE, Ranks
from .incumbent import Incumbent

Listener = Callable[[Record, Incumbent], bool]  # returns whether to stop
_STOPS = [None, Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.STOPPED]


class Monitor:
    """Shared by nested loops. It reports on the first incumbent that it is told to follow."""

    def __init__(
        self,
        max_iter: float = math.inf,
        time_limit: float = math.inf,
        listener: Listener | None = None,
        ranks: Ranks = ALONE,
    ) -> None:
        self.max_iter, self.time_limit = max_iter, time_limit
        self.listener, self.ranks = listener, ranks
        self.iterations = 0
        self.history: list[Record] = []
        self.stop: Status | None = None  # once set, it stays
        self._incumbent: Incumbent | None = None
        self._began = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    def follow(self, incumbent: Incumbent) -> None:
        """An outer loop calls this first, with an incumbent that already holds a point."""
        self._incumbent = self._incumbent or incumbent

    def tick(self) -> Status | None:
        """Count a round. Returns the reason to stop, if there is one; all ranks get the same."""
        self.iterations += 1
        seconds, stop = self.seconds, None
        if self.iterations >= self.max_iter:
            stop = Status.ITERATION_LIMIT
        if seconds >= self.time_limit:
            stop = Status.TIME_LIMIT
        try:
            code = _STOPS.index(Status.STOPPED if self._report(seconds) else stop)
        except Exception:
            self._agree(len(_STOPS))
            raise
        if (code := self._agree(code)) == len(_STOPS):
            raise ValueError("the callback failed on another rank")
        self.stop = self.stop or _STOPS[code]
        return self.stop

    def _report(self, seconds: float) -> bool:
        """Returns whether the listener asks to stop."""
        if self._incumbent is None:
            return False
        objective, bound, violation = self._incumbent.figures()
        record = Record(self.iterations, seconds, objective, bound, objective - bound, violation)
        self.history.append(record)
        return self.listener is not None and self.listener(record, self._incumbent)

    def _agree(self, code: int) -> int:
        return code if self.ranks.alone else int(self.ranks.max(torch.tensor(code, device="cpu")))
