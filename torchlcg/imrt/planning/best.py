"""The best plan seen so far."""

import math

import numpy as np

from ...solvers.monitor import Monitor
from .aperture_set import ApertureSet
from .model import new_incumbent
from .task import Score, Task


class BestPlan:
    """Starts as the plan of no apertures, and shows its figures to `monitor`."""

    def __init__(self, task: Task, monitor: Monitor) -> None:
        self.task, self.bound = task, -math.inf
        self.proven: set[int] = set()  # goals that cannot all be met
        self._incumbent = new_incumbent(1 + len(task.goals))
        self.keep(task.no_apertures, task.judge(task.no_apertures))
        monitor.follow(self._incumbent)

    def offer(self, shapes: ApertureSet) -> Score:
        """Judge `shapes`, which obey the counting limits. Keep them, or a multiple, if better."""
        shapes = self.task.deliverable(shapes)
        score = self.task.judge(shapes)
        self._consider(shapes, score)
        misses, factor = self.task.best_factor(shapes, score)
        if misses < score.misses and (misses < self.score.misses or not any(misses)):
            scaled = shapes.weighted(factor * shapes.intensity)
            self._consider(scaled, self.task.judge(scaled))
        return score

    def _consider(self, shapes: ApertureSet, score: Score) -> None:
        # However rough, a plan is of more use than none.
        first = len(shapes) and not len(self.shapes)
        if first or (score.misses, score.cost) < (self.score.misses, self.score.cost):
            self.keep(shapes, score)

    def keep(self, shapes: ApertureSet, score: Score) -> None:
        self.shapes, self.score = shapes, score
        values = np.append(score.objective, score.excess.clip(min=-self.task.top_dose))[None]
        self._incumbent.bound[:] = self.bound
        self._incumbent.replace(score.dose[None], values, np.ones_like(values))
