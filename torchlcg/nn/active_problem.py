"""The smooth problem that a batch reduces to once its active sets are known."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..domains.flat import FlatDomain
from ..functions import Constraint, Function
from ..functions.cvar import FixedTail
from ..utils.matrices import column, marked, rows_of, times
from .answers import Answers
from .batch import Batch
from .faces import Face


class Nearness(NamedTuple):
    """(batch, 1) figures that say what counts as touching."""

    share: Tensor  # of a quantity's scale
    unit: Tensor  # the scale of the point's entries
    live: Tensor  # whether the item has an answer
    point: Tensor  # (batch, size)


class BuiltInModel:
    """Methods take `chosen`, the (batch, k) entries of the function that are wanted."""

    def __init__(self, function: Function, near: Nearness) -> None:
        self.function, self._length = function, function.outputs
        self.terms: list[tuple[Tensor | float, Any]] = list(function.terms)
        self.smooth = [(factor, term) for factor, term in self.terms if not term.kinked]
        self.curved, x = bool(self.smooth), near.point
        self.tails: list[tuple[Tensor | float, FixedTail]] = [
            (factor, term.near(x, near.unit, near.share, near.live & (column(factor, x) > 0)))
            for factor, term in self.terms
            if term.kinked
        ]

    def values(self, x: Tensor) -> Tensor:
        values = self._affine(x)
        for factor, term in self.terms:
            values = values + column(factor, x) * term.value(x)
        return values

    def linearise(self, x: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
        linear, values = self.function.linear, self._affine(x)
        if linear is not None and self._length is not None:
            return values.gather(1, chosen), rows_of(linear, chosen)
        gradient = torch.zeros_like(x) if linear is None else linear.expand_as(x)
        for factor, term in self.smooth + self.tails:
            value, slope = term.linearise(x)
            weight = column(factor, x)
            values, gradient = values + weight * value, gradient + weight * slope
        return values, gradient[:, None]

    def hessian(self, x: Tensor, chosen: Tensor, weights: Tensor, face: Face) -> Any:
        return sum(
            (weights.clamp(min=0) * column(factor, x))[..., None] * term.hessian(x, face.images)
            for factor, term in self.smooth
        )

    def _affine(self, x: Tensor) -> Tensor:
        linear = self.function.linear
        constant = torch.as_tensor(self.function.constant, dtype=x.dtype, device=x.device)
        if linear is None:
            return constant.reshape(-1, 1).expand(len(x), 1)
        if self._length is None:
            return (linear * x).sum(1, keepdim=True) + constant.reshape(-1, 1)
        return times(linear, x) + constant


class CallableModel:
    """A plain function, for a batch of one, differentiated by autograd."""

    curved = True

    def __init__(self, function: Any, domain: FlatDomain) -> None:
        self.function, self.domain = function, domain
        self.tails: list[tuple[Tensor | float, FixedTail]] = []

    def values(self, x: Tensor) -> Tensor:
        value = self.function(x.reshape(self.domain.shape).to(self.domain.dtype))
        if isinstance(value, list | tuple):
            value = torch.cat([entry.reshape(-1) for entry in value])
        return torch.as_tensor(value, device=x.device).double().reshape(1, -1)

    def linearise(self, x: Tensor, chosen: Tensor) -> tuple[Tensor, Tensor]:
        jacobian = torch.autograd.functional.jacobian(
            lambda point: self.values(point[None])[0, chosen[0]],
            x[0],
            create_graph=torch.is_grad_enabled(),
        )
        values = self.values(x).gather(1, chosen)
        # The Jacobian's graph always reaches the point, which is no reason to keep it.
        return values, (jacobian if values.requires_grad else jacobian.detach())[None]

    def hessian(self, x: Tensor, chosen: Tensor, weights: Tensor, face: Face) -> Any:
        whole = torch.autograd.functional.hessian(
            lambda point: self.values(point[None])[0, chosen[0]] @ weights[0], x[0]
        )
        # An entry on a bound may have no finite curvature, as under x log x, and needs none.
        whole = whole.nan_to_num(0.0, 0.0, 0.0)
        return face.restrict(face.restrict(whole[None]).mT)


class ActiveFunction:
    """One function, and those of its entries that are at a limit. The objective always is."""

    def __init__(
        self, fn: Any, limits: Constraint | None, domain: FlatDomain, scale: Tensor, near: Nearness
    ) -> None:
        self.limits, self.scale, x, live = limits, scale, near.point, near.live
        self.model: BuiltInModel | CallableModel
        if isinstance(fn, Function):
            self.model = BuiltInModel(fn, near)
        else:
            self.model = CallableModel(fn, domain)
        self.first_values = self.model.values(x)
        if limits is None:
            self.chosen, self.binding = torch.zeros_like(live, dtype=torch.int64), live | True
            return
        lower, upper = self._ends(x)
        below, above = self.first_values - lower, upper - self.first_values
        touching = (torch.minimum(below, above) <= near.share * scale) | (lower == upper)
        # With one entry always kept, a slack constraint's data gets a gradient of zero, not None.
        self.chosen, self.binding = marked(touching & live, min(1, touching.shape[1]))
        self._at_upper = (above <= below) | (lower == upper)
        # The way in from the limit, which an equality does not have.
        inward = torch.where(self._at_upper, -scale, scale) * (lower != upper)
        self.inward = inward.gather(1, self.chosen)
        for _, tail in self.model.tails:
            tail.keep(touching)

    def linearise(self, x: Tensor, margin: float) -> tuple[Tensor, Tensor]:
        """The chosen entries' distances from `margin` scales inside their limits, and gradients."""
        values, gradients = self.model.linearise(x, self.chosen)
        if self.limits is None:
            return values, gradients
        lower, upper = self._ends(x)
        limit = torch.where(self._at_upper, upper, lower).gather(1, self.chosen)
        return values - limit - margin * self.inward, gradients

    def violations(self, values: Tensor) -> Tensor:
        lower, upper = self._ends(values)
        return torch.maximum(values - upper, lower - values).clamp(min=0)

    def _ends(self, like: Tensor) -> list[Tensor]:
        assert self.limits is not None
        return [torch.as_tensor(e, dtype=like.dtype, device=like.device) for e in self.limits.ends]


class ActiveProblem:
    """Minimise row 0 while the other rows are zero: limits that bind, then ties in tails.

    Items have different numbers of rows, so each has some that are zero throughout.
    """

    def __init__(
        self, batch: Batch, domain: FlatDomain, answers: Answers, near: Nearness, margin: float
    ) -> None:
        x, self.margin = answers.point, margin
        limits = [None, *batch.constraints.values()]
        self.all = [
            ActiveFunction(function, own, domain, scale, near)
            for function, own, scale in zip(batch.functions, limits, answers.scales, strict=True)
        ]
        self._held, self._tails, duals, ties = [], [], [], []
        for active, multipliers in zip(self.all, answers.multipliers, strict=True):
            if active.chosen.shape[1]:
                self._held.append(active)
                duals.append(multipliers.gather(1, active.chosen) * active.binding)
                for factor, tail in active.model.tails:
                    weights = tail.tie_weights(x, answers.shares.get(tail.term))
                    ties.append(duals[-1] * column(factor, x) * weights)
                    self._tails.append(tail)
        self.first_duals = torch.cat(duals + ties, 1)
        binding = [active.binding for active in self._held] + [tail.binding for tail in self._tails]
        self._binding = torch.cat(binding, 1)
        # One Newton step solves a quadratic programme.
        self.quadratic = batch.built_in and not any(
            active.model.curved and active.binding.any() for active in self._held[1:]
        )

    def linearise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(batch, rows) values and (batch, rows, size) gradients, differentiable in the data."""
        pairs = [active.linearise(x, self.margin) for active in self._held]
        values, gradients = zip(*pairs, *(tail.ties(x) for tail in self._tails), strict=True)
        return (
            torch.where(self._binding, torch.cat(values, 1), 0),
            torch.where(self._binding[..., None], torch.cat(gradients, 1), 0),
        )

    def hessian(self, x: Tensor, duals: Tensor, face: Face) -> Tensor:
        """The Lagrangian's, along the face."""
        hessian, start = torch.diag_embed(face.curvature), 0
        for active in self._held:
            weights = duals[:, start : start + active.chosen.shape[1]]
            if weights.any():
                hessian = hessian + active.model.hessian(x, active.chosen, weights, face)
            start += weights.shape[1]
        return hessian

    def no_worse(self, x: Tensor, multipliers: list[Tensor], rounding: float) -> Tensor:
        """Whether each point keeps every limit, and is as good as the solver's once that one has
        paid for its violations and for the margin."""
        objective, *constraints = self.all
        first = objective.first_values
        allowed = first + rounding * (objective.scale + first.abs())
        good = torch.ones_like(allowed, dtype=torch.bool)
        for active, prices in zip(constraints, multipliers[1:], strict=True):
            before = active.violations(active.first_values)
            after = active.violations(active.model.values(x))
            good &= (after <= before + rounding * active.scale).all(1, keepdim=True)
            paid = prices.abs() * (before + self.margin * active.scale)
            allowed = allowed + 2 * paid.sum(1, keepdim=True)
        return good & (objective.model.values(x) <= allowed)
