"""The best plan seen so far."""

import math

import numpy as np

from ...solvers.monitor import Monitor
from .model import new_ledger
from .shapes import Shapes
from .task import Task, Verdict


class Best:
    """Starts as the plan of no apertures, and shows its figures to `monitor`."""

    def __init__(self, task: Task, monitor: Monitor) -> None:
        self.task, self.bound = task, -math.inf
        self.proven: set[int] = set()  # goals that cannot all be met
        self._incumbent = new_ledger(1 + len(task.goals))
        empty = Shapes.none(task.case.beamlet_index.shape[1])
        self.keep(empty, task.judge(empty))
        monitor.follow(self._incumbent)

    def offer(self, shapes: Shapes) -> Verdict:
        """Judge `shapes`, which obey the counting limits. Keep them, or a multiple, if better."""
        shapes = self.task.deliverable(shapes)
        verdict = self.task.judge(shapes)
        self._consider(shapes, verdict)
        misses, factor = self.task.best_factor(shapes, verdict)
        if misses < verdict.misses and (misses < self.verdict.misses or not any(misses)):
            scaled = shapes.weighted(factor * shapes.intensity)
            self._consider(scaled, self.task.judge(scaled))
        return verdict

    def _consider(self, shapes: Shapes, verdict: Verdict) -> None:
        # However rough, a plan is of more use than none.
        first = len(shapes) and not len(self.shapes)
        if first or (verdict.misses, verdict.cost) < (self.verdict.misses, self.verdict.cost):
            self.keep(shapes, verdict)

    def keep(self, shapes: Shapes, verdict: Verdict) -> None:
        self.shapes, self.verdict = shapes, verdict
        values = np.append(verdict.objective, verdict.excess.clip(min=-self.task.top))[None]
        self._incumbent.bound[:] = self.bound
        self._incumbent.replace(verdict.dose[None], values, np.ones_like(values))
