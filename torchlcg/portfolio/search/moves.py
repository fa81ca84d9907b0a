"""Predicts what swapping, adding or dropping one asset would gain, from a quadratic model."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from ...functions.squared_hinge import SquaredHingeTerm
from ...ops.thresholds import tail_row
from ...utils.arrays import Array
from .fits import Fit, Subproblems

_ENTRANTS = 48  # assets outside the portfolio that the model considers
_BAND_ROWS = 512  # near the value at risk; more would only refine a rough curvature
_STIFF = 1e3  # how much dearer than a typical move it is to leave a binding limit
NOBODY = -1


class Moves(NamedTuple):
    """Entry `[i, j]` drops `leaving[i]` and takes in `entering[j]`. Each list ends in `NOBODY`."""

    leaving: Array
    entering: Array
    change: Array  # predicted, of the objective; infinite where the move is not allowed
    weight: Array  # predicted, of the entrant


class MoveModel:
    """The gradient is the fit's own. The curvature is that of the losses near the value at risk."""

    def __init__(self, subproblems: Subproblems) -> None:
        self.request, self.limits = subproblems.request, subproblems.limits
        rows = [
            subproblems.problem.functions[at] for at in subproblems.problem.constraint_rows.source
        ]
        self._is_cvar = np.array([row is self.request.cvar for row in rows])
        terms = [[type(term) for _, term in row.terms] for row in rows]
        self._is_square = np.array([SquaredHingeTerm in own for own in terms])
        linear = [(at, row.linear) for at, row in enumerate(rows) if at and row.linear is not None]
        self._normals = {at: normal.cpu().numpy() for at, normal in linear}

    def predict(self, fits: Sequence[Fit], rng: np.random.Generator) -> list[Moves]:
        lists = [self._shortlist(fit, rng) for fit in fits]
        width = max(map(len, lists))
        columns = np.stack([np.resize(own, width) for own in lists])
        spreads, densities = self._band(np.stack([fit.weights for fit in fits]), columns)
        return [
            self._moves(fit, own, spread[: len(own), : len(own)], density)
            for fit, own, spread, density in zip(fits, lists, spreads, densities, strict=True)
        ]

    def _shortlist(self, fit: Fit, rng: np.random.Generator) -> Array:
        """The assets held, then the cheapest others and a few at random."""
        others = np.flatnonzero((fit.weights == 0) & (self.limits.upper > 0))
        if len(others) > _ENTRANTS:
            others = others[np.argsort(fit.prices[others], kind="stable")]
            cheap = 3 * _ENTRANTS // 4
            drawn = rng.choice(others[cheap:], _ENTRANTS - cheap, replace=False)
            others = np.append(others[:cheap], drawn)
        return np.append(np.flatnonzero(fit.weights), others)

    def _band(self, weights: Array, columns: Array) -> tuple[Array, Array]:
        """The covariance of these columns in the rows near each VaR, and the density there."""
        request, scenarios = self.request, self.request.scenarios
        losses, picked = scenarios.losses(request.tensor(weights)), request.tensor(columns)
        size, rows = columns.shape[1], losses.shape[1]
        figures = losses.new_zeros(len(losses), size * size + 2)
        if rows:
            worse = rows - max(1, round((1 - request.tail) * rows))
            var = losses.gather(1, tail_row(losses, 1 / (worse + 1)))
            count = min(rows, _BAND_ROWS, max(rows // 3, size))
            distance, near = (losses - var).abs().topk(count, largest=False, sorted=False)
            chances = torch.full_like(distance, 1 / scenarios.count)
            if scenarios.chances is not None:
                chances = scenarios.chances[near] + 1e-3 * chances
            width = 1.001 * distance.amax(1, keepdim=True) + 1e-12
            chances = chances * (1 - distance / width)
            mass = chances.sum(1, keepdim=True)
            band = scenarios.returns.take(near[:, :, None] * weights.shape[1] + picked[:, None])
            # Moves keep the sum of the weights, so what all assets share in a row is only noise.
            band = (band - band.mean(2, keepdim=True)).double()
            band -= (chances / mass)[:, None] @ band
            gram = (band * chances[:, :, None]).mT @ band
            figures = torch.cat([gram.flatten(1), mass, mass / width], 1)
        summed = scenarios.ranks.sum(figures).cpu().numpy()
        return (summed[:, :-2] / summed[:, -2:-1]).reshape(-1, size, size), summed[:, -1]

    def _moves(self, fit: Fit, assets: Array, spread: Array, density: float) -> Moves:
        limits, count = self.limits, np.count_nonzero(fit.weights)
        held, others = assets[:count], assets[count:]
        weights, prices = fit.weights[held], fit.prices[assets]
        curvature_scale = fit.duals @ (
            self._is_cvar * density / self.request.tail + 2 * self._is_square
        )
        hessian = 1.5 * curvature_scale * spread
        # With no curvature of its own, the model still needs a scale on which moves are long.
        typical = max(hessian.trace() / len(assets), 1e-2 * np.ptp(prices), 1e-100)
        hessian += np.diag(np.full(len(assets), 1e-3 * typical)) + _STIFF * typical
        for row, normal in self._normals.items():
            if fit.duals[row] > 0 and not fit.violation and (size := np.ptp(normal[assets])):
                hessian += 10 * typical / size**2 * np.outer(normal[assets], normal[assets])
        free = (weights > limits.floor[held]) & (weights < limits.upper[held])
        prices = prices - prices[:count][free if free.any() else slice(None)].mean()

        # Dropping asset i and refitting the rest changes an entrant's slope and its curvature.
        inverse = np.linalg.inv(hessian[:count, :count])
        hedge = inverse @ hessian[:count, count:]
        residual = hessian.diagonal()[count:] - (hedge * hessian[:count, count:]).sum(0)
        pivot = inverse.diagonal()
        dropped = np.append(weights * (weights / (2 * pivot) - prices[:count]), 0)
        slope = prices[count:] - np.vstack([hedge * (weights / pivot)[:, None], 0 * residual])
        curvature = residual + np.vstack([hedge**2 / pivot[:, None], 0 * residual])
        weight = (-slope / curvature).clip(limits.floor[others], limits.upper[others])
        taken = weight * (slope + weight * curvature / 2)
        change = dropped[:, None] + np.c_[np.where(weight > 0, taken, np.inf), 0 * dropped]

        leaving, entering = np.append(held, NOBODY), np.append(others, NOBODY)
        groups = () if fit.violation else self.request.groups.values()
        change[~limits.can_swap(held, leaving, entering, groups)] = np.inf
        if not (ranks := self.request.scenarios.ranks).alone:
            change = ranks.first(torch.from_numpy(change)).numpy()
        return Moves(leaving, entering, change, np.c_[weight, 0 * dropped])
