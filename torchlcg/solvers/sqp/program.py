"""The model of one round, and its solution over a few hundred bounded weights."""

from typing import NamedTuple, Protocol

import numpy as np
import torch

from ...ops.newton import bounded_qp
from ...utils.arrays import Array
from ...utils.deadline import check_deadline

_STIFFNESS, _STIFFEST = 1e4, 1e17  # of the augmented Lagrangian, against the model's curvature
_ENTRANTS = 30


class Program(NamedTuple):
    """Over steps `d` from `x`, with `cuts = levels + slopes @ d`, minimise

    `max(cuts[is_objective]) + caps @ relu(cuts[~is_objective]) + d @ (B + prox) @ d / 2`.

    Cut 0 is the objective's, and a cut's dual lies between 0 and its cap.
    """

    x: Array
    levels: Array
    slopes: Array
    rows: Array  # the row that each cut is a tangent of; 0 is the objective
    caps: Array
    duals: Array  # a guess
    prox: float
    force: float  # the objective's typical change
    accuracy: float  # a first-order gap that is small enough

    def value(self, cuts: Array) -> float:
        """Without the quadratic term."""
        own = self.rows == 0
        return float(cuts[own].max() + self.caps[~own] @ np.maximum(cuts[~own], 0))


class Solver(Protocol):
    def solve(self, program: Program) -> tuple[Array, Array]:
        """A step that stays in the domain, and the duals of the cuts."""


class Bounds(NamedTuple):
    """`low <= w <= high` with `w[member].sum() == 0`. Zero lies inside."""

    low: Array
    high: Array
    member: Array


def combined(weights: Array, rows: Array) -> Array:
    """`weights @ rows`. For one long row, NumPy's product is several times slower than scaling."""
    return weights[0] * rows[0] if len(rows) == 1 else weights @ rows


def solve_bounded(hessian: Array, gradient: Array, bounds: Bounds) -> Array:
    parts = (
        torch.from_numpy(np.ascontiguousarray(p)[None]) for p in (hessian, gradient, *bounds[:2])
    )
    return bounded_qp(*parts, torch.from_numpy(bounds.member), 0.0)[0].numpy()


def solve_program(
    program: Program, hessian: Array, gradient: Array, bounds: Bounds, sizes: Array
) -> tuple[Array, Array]:
    """For a program whose `slopes` are in weights `w`, and whose quadratic is given in them too.

    Only the cuts that bind, or turn out to be broken, enter the linear algebra.
    """
    own = program.rows == 0
    # Measured from cut 0, the objective's other cuts are constraints that share one excess.
    levels = program.levels - own * program.levels[0]
    slopes = program.slopes - np.outer(own, program.slopes[0])
    gradient = gradient + program.slopes[0]
    give = slopes**2 @ (1 / (hessian.diagonal() + program.force / sizes**2))
    give = np.maximum(give, (1e-6 * np.abs(levels) + 1e-100) / program.caps)
    w, duals = np.zeros_like(gradient), np.minimum(program.duals, program.caps)
    working = duals > 0
    working[np.argsort(-levels / np.sqrt(give))[:_ENTRANTS]] = True
    while True:
        working[0] = False
        held = working.nonzero()[0]
        cuts = _Cuts(levels[held], slopes[held], own[held], program.caps[held], give[held])
        w, duals[held] = _multiplier_method(cuts, duals[held], hessian, gradient, bounds, w)
        reached = levels + slopes @ w
        reached -= own * reached[own & working].max(initial=0)
        broken = ((reached > 0) & ~working).nonzero()[0]
        if not len(broken):
            break
        worst = np.argsort(-reached[broken] / np.sqrt(give[broken]))
        working[broken[worst[: max(_ENTRANTS, len(held) // 2)]]] = True
    duals[0] = 0
    duals[0] = max(0.0, 1 - duals[own].sum())
    duals[own] /= duals[own].sum()
    return w, duals


class _Cuts(NamedTuple):
    levels: Array
    slopes: Array
    is_objective: Array
    caps: Array
    give: Array  # how far a unit of dual moves the cut


def _multiplier_method(
    cuts: _Cuts, duals: Array, hessian: Array, gradient: Array, bounds: Bounds, w: Array
) -> tuple[Array, Array]:
    """Each cut gets a slack and an excess, which makes every pass one QP under bounds alone."""
    size, count, own = len(w), len(duals), cuts.is_objective
    identity = np.eye(count)
    matrix = np.concatenate([cuts.slopes, identity, -identity[:, ~own], -1.0 * own[:, None]], 1)
    extra = matrix.shape[1] - size
    costs = np.concatenate([gradient, np.zeros(count), cuts.caps[~own], [1.0]])
    low = np.concatenate([bounds.low, np.zeros(extra)])
    high = np.concatenate([bounds.high, np.full(extra, 1e300)])
    member = np.concatenate([bounds.member, np.zeros(extra, dtype=bool)])
    slack = np.maximum(-cuts.levels - cuts.slopes @ w, 0) * (duals == 0)
    u = np.concatenate([w, slack, np.zeros(extra - count)])
    residual, magnitudes = cuts.levels + matrix @ u, np.abs(cuts.slopes)
    stiffness, last, stale = _STIFFNESS, np.inf, True
    for _ in range(20):
        check_deadline()
        if stale:
            weights, stale = stiffness / cuts.give, False
            system = (matrix.T * weights) @ matrix
            system[:size, :size] += hessian
            system[-1, -1] += 1e-100
        slope = costs + (duals + weights * residual) @ matrix
        slope[:size] += hessian @ u[:size]
        step = solve_bounded(system, slope, Bounds(low - u, high - u, member))
        u = np.where(step == low - u, low, np.where(step == high - u, high, u + step))
        residual = cuts.levels + matrix @ u
        duals = np.clip(duals + weights * residual, 0, cuts.caps) * (u[size : size + count] <= 0)
        scale = np.abs(cuts.levels) + magnitudes @ np.abs(u[:size]) + 1e-12 * duals * cuts.give
        error = (np.abs(residual) / (scale + 1e-300)).max(initial=0)
        # A small error that lingers is rounding, which more stiffness would only feed.
        limit = _STIFFEST if error > 1e-4 else 1e-7 * _STIFFEST
        if error < 1e-9 or (error > 0.5 * last and stiffness >= limit):
            break
        if error > 0.03 * last and stiffness < limit:
            stiffness, stale = (300 if error > 0.7 * last else 30) * stiffness, True
        last = error
    return u[:size], duals
