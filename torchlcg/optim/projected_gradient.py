"""Projected gradient steps with momentum, for one parameter group."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..domains import Domain
from ..domains.base import projection
from ..domains.product import vertex_of
from .evaluation import norm

_FIRST_STEP = 0.01  # as a share of the start's length, or of the room in the set if that is less
_MOMENTUM = 0.75  # damps the oscillation that would otherwise feed back into the step length
_AVERAGING = 8  # the average covers about the last 1 / _AVERAGING of the steps
_ORACLE_CALLS = 3  # each step, in a set with no projection
_FIRST_ORACLE_CALLS = 200  # for the start, which may be far outside such a set
_LEAK = 0.05  # how fast a target that is out of reach is given up


@dataclass(frozen=True)
class Iterate:
    """The vectors are flat, and are never changed in place."""

    steps: int
    origin: Tensor
    point: Tensor  # where the closure is evaluated
    target: Tensor  # the gradient step that `point` follows, which may be outside the set
    average: Tensor  # of recent points: what the parameters hold between steps
    momentum: Tensor  # the mean of recent gradients
    reach: float  # the furthest that `point` has been from `origin`
    energy: float  # the root of the sum of squared gradient norms

    @classmethod
    def start(cls, domain: Domain, given: Tensor) -> "Iterate":
        point = projection(domain, given)
        if point is None:
            point = approach(domain, vertex_of(domain, -given), given, _FIRST_ORACLE_CALLS)
        return cls(0, point, point, point, point, torch.zeros_like(point), 0.0, 0.0)

    def after(self, domain: Domain, gradient: Tensor, lr: float) -> "Iterate":
        """A step of `reach / energy` times the gradient, a rule that needs no units."""
        steps = self.steps + 1
        energy = math.hypot(self.energy, norm(gradient))
        if energy == 0:
            return self
        reach = self.reach
        if reach == 0:
            room = norm(vertex_of(domain, gradient) - self.point)
            reach = _FIRST_STEP * min(room, norm(self.point) or _FIRST_STEP * room)
        momentum = gradient.lerp(self.momentum, _MOMENTUM)
        target = self.target - momentum / energy * (lr * reach)
        point = projection(domain, target)
        if point is None:
            point = approach(domain, self.point, target, _ORACLE_CALLS)
            target = target.lerp(point, _LEAK)
        else:
            target = point
        average = self.average.lerp(point, averaging_share(steps))
        reach = max(reach, norm(point - self.origin))
        return Iterate(steps, self.origin, point, target, average, momentum, reach, energy)


def averaging_share(steps: int) -> float:
    """The newest value's share in a running average that forgets the early steps."""
    return (_AVERAGING + 1) / (steps + _AVERAGING)


def approach(domain: Domain, point: Tensor, target: Tensor, steps: int) -> Tensor:
    """Move from `point` towards `target` within the set, by conditional gradient steps."""
    for _ in range(steps):
        away = point - target
        vertex = vertex_of(domain, away)
        edge = point - vertex
        point = point.lerp(vertex, (away @ edge / (edge @ edge)).nan_to_num().clamp(0, 1))
    return point
