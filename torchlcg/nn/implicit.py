"""Makes answers exact and differentiable, by the optimality conditions on their active sets."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..domains.flat import FlatDomain
from ..status import Status
from .active_problem import ActiveProblem, Nearness
from .answers import Answers
from .batch import Batch
from .faces import CoordinateFace, Face
from .general_faces import GeneralFace, NoDerivative
from .kkt import KKT

# What counts as touching, in scales. An item takes the first under which Newton's method succeeds.
_NEAR = {torch.float64: (1e-6, 1e-8, 1e-4, 1e-3), torch.float32: (1e-4, 1e-6, 1e-3, 1e-2)}
_NEWTON_STEPS = 8
_KINK = (
    "a plain function is not smooth at the answer, or the solve did not converge, so the layer has "
    "no gradient; write a kink with built-ins such as CVaR, or as constraints"
)


class _Polished(NamedTuple):
    problem: ActiveProblem
    face: Face
    system: KKT
    point: Tensor
    duals: Tensor
    good: Tensor  # (batch, 1): the point is in the domain, and no worse than the solver's


class _Polisher:
    def __init__(
        self, batch: Batch, domain: FlatDomain, answers: Answers, dtype: torch.dtype
    ) -> None:
        self.batch, self.domain, self.answers = batch, domain, answers
        x = answers.point
        live = [[status != Status.INFEASIBLE] for status in answers.status]
        self.live = torch.tensor(live, device=x.device)
        self.unit = x.abs().amax(1, keepdim=True).clamp(min=1e-3 * min(domain.reach, 1) or 1)
        self.force = answers.scales[0] / self.unit
        self.eps = torch.finfo(domain.dtype).eps
        # Limits must still hold once the point is rounded to the dtype that the user gets.
        self.margin = max(2 * torch.finfo(dtype).eps, 1e-13)

    def run(self) -> _Polished:
        """Items that no Newton step improves keep the solver's point."""
        first, *others = _NEAR[self.domain.dtype]
        share = torch.full_like(self.unit, first)
        polished = self._attempt(share)
        for other in [*others, first]:
            if (polished.good | ~self.live).all():
                break
            share = torch.where(polished.good, share, other)
            polished = self._attempt(share)
        point = torch.where(polished.good & self.live, polished.point, self.answers.point)
        return polished._replace(point=point)

    def _attempt(self, share: Tensor) -> _Polished:
        near = Nearness(share, self.unit, self.live, self.answers.point)
        problem = ActiveProblem(self.batch, self.domain, self.answers, near, self.margin)
        x, duals = self.answers.point, problem.first_duals
        form = self.domain.coordinates
        face: Face | None = (
            None if form is None else CoordinateFace(form, x, share * self.unit / 10)
        )
        for count in range(_NEWTON_STEPS):
            if face is None or not face.flat:
                gradient = _combine(duals, problem.linearise(x)[1])
                face = GeneralFace(self.domain, x, gradient, self.unit.item(), self.force.item())
            elif count:
                face.point = x
            values, gradients = problem.linearise(face.point)
            rows = face.restrict(gradients)
            system = self._system(problem.hessian(face.point, duals, face), rows, gradients)
            step, change = system.solve(-_combine(duals, rows), -values[:, 1:])
            x, inside = face.move(step.nan_to_num(0.0, 0.0, 0.0))
            duals = torch.cat([duals[:, :1], duals[:, 1:] + change], 1)
            moving = ((x - face.point).abs() > self.eps**0.5 * self.unit) & self.live & inside
            if (problem.quadratic and face.flat) or (count and not moving.any()):
                break
        assert face is not None
        rounding = max(1e-13, 8 * self.eps)
        good = inside & problem.no_worse(x, self.answers.multipliers, rounding)
        return _Polished(problem, face, system, x, duals, good)

    def _system(self, hessian: Tensor, rows: Tensor, gradients: Tensor) -> KKT:
        # A row that lies across the face leaves only rounding in it, which must not be scaled up.
        along, whole = (
            torch.linalg.vector_norm(own[:, 1:].nan_to_num(0.0, 0.0, 0.0), dim=2, keepdim=True)
            for own in (rows, gradients)
        )
        return KKT(hessian, rows[:, 1:] * (along > 1e-10 * whole), self.force / self.unit)


def differentiable(
    batch: Batch, domain: FlatDomain, answers: Answers, dtype: torch.dtype
) -> Tensor:
    """The (batch, size) float64 points, with gradients to whatever the problems were built from."""
    polisher = _Polisher(batch, domain, answers, dtype)
    try:
        with torch.no_grad():
            polished = polisher.run()
    except NoDerivative as error:
        return _refuse(polisher, str(error))
    if not torch.is_grad_enabled():
        return polished.point
    values, gradients = polished.problem.linearise(polished.point)
    stationarity = _combine(polished.duals, gradients)
    if not batch.built_in and polisher.live.item():
        left = polished.face.restrict(stationarity.detach()[:, None])
        if not (left.abs() <= polisher.eps**0.3 * polisher.force).all():
            return _refuse(polisher, _KINK)

    face, system, live = polished.face, polished.system, polisher.live
    unmoved = torch.zeros_like(polished.duals[:, 1:])

    def pull_back(gradient: Tensor) -> tuple[Tensor, Tensor]:
        along = face.restrict(torch.where(live, gradient, 0)[:, None])[:, 0]
        step, duals = system.solve(-along, unmoved)
        return face.extend(step[:, None])[:, 0], duals

    return _Implicit.apply(polished.point, pull_back, stationarity, values[:, 1:])


def _refuse(polisher: _Polisher, reason: str) -> Tensor:
    """The solver's points, which raise only if a gradient is asked of them."""

    def pull_back(gradient: Tensor) -> tuple[Tensor, Tensor]:
        if polisher.live.any():
            raise ValueError(reason)
        return torch.zeros_like(values), torch.zeros_like(values)

    answers, unit = polisher.answers, polisher.unit
    near = Nearness(torch.ones_like(unit), unit, polisher.live, answers.point)
    with torch.no_grad():
        problem = ActiveProblem(polisher.batch, polisher.domain, answers, near, 0)
    values = problem.linearise(answers.point)[0]
    return _Implicit.apply(answers.point, pull_back, values, values)


def _combine(duals: Tensor, gradients: Tensor) -> Tensor:
    return (duals[..., None] * gradients).sum(1)


class _Implicit(torch.autograd.Function):
    """Passes on a point at which two residuals vanish.

    The backward pass says how a change in them would move the point. Autograd carries that on to
    all that they were computed from, which includes tensors that `build` only captured.
    """

    @staticmethod
    def forward(ctx: Any, point: Tensor, pull_back: Any, *residuals: Tensor) -> Tensor:
        ctx.pull_back = pull_back
        return point.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise ValueError("a Layer has no second derivatives: do not pass create_graph=True")
        return None, None, *ctx.pull_back(gradient)
