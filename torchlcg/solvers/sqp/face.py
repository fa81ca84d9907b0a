"""Solves a large model through the domain's projection, by Newton's method on its few duals."""

from typing import NamedTuple

import numpy as np

from ...utils.arrays import Array
from .curvature import LimitedCurvature
from .program import Bounds, Program, solve_bounded
from .space import Space

_NEWTON_STEPS = 30


class _Trial(NamedTuple):
    duals: Array  # of the cuts
    pulls: Array  # the multipliers of the curvature's pairs
    target: Array  # the point that was projected
    step: Array
    cuts: Array
    overlaps: Array  # of the step with the pairs


class OnFace:
    """At the solution, `x + d = project(x - (duals @ slopes + pulls @ pairs) / base)`.

    That is a small system in `duals` and `pulls`, whose Jacobian is the projection's: it keeps
    what lies in the current face.
    """

    def __init__(self, space: Space, curvature: LimitedCurvature) -> None:
        self.space, self.curvature = space, curvature
        form = space.domain.coordinates
        self._polytope = None if form is None else form.on_host()

    def solve(self, program: Program) -> tuple[Array, Array]:
        self.program, self.base = program, self.curvature.base + program.prox
        self._give = np.einsum("ij,ij->i", program.slopes, program.slopes) / self.base + 1e-200
        duals = np.minimum(program.duals, program.caps)
        pairs, middle = self.curvature.pairs, self.curvature.middle
        if len(pairs):
            trial = self._newton(duals, pairs, middle)
            decrease = program.value(program.levels) - program.value(trial.cuts)
            if decrease > 0.25 * self._quadratic_term(trial, middle):
                return trial.step, trial.duals
        # Without the pairs the dual is concave, and Newton's method cannot fail.
        trial = self._newton(duals, pairs[:0], middle[:0, :0])
        return trial.step, trial.duals

    def _quadratic_term(self, trial: _Trial, middle: Array) -> float:
        along = trial.overlaps
        return self.base * (trial.step @ trial.step) - along @ np.linalg.solve(middle, along)

    def _at(self, duals: Array, pulls: Array, pairs: Array) -> _Trial:
        program = self.program
        target = program.x - (duals @ program.slopes + pulls @ pairs) / self.base
        step = self.space.project(target) - program.x
        cuts = program.levels + program.slopes @ step
        return _Trial(duals, pulls, target, step, cuts, pairs @ step)

    def _error(self, trial: _Trial, middle: Array, gram: Array) -> float:
        """How far the duals and pulls are from fitting the step, in the objective's units."""
        own = self.program.rows == 0
        cuts = trial.cuts - own * trial.cuts[own].max()
        moves = np.clip(cuts / self._give, -trial.duals, self.program.caps - trial.duals)
        misfit = trial.pulls + np.linalg.solve(middle, trial.overlaps)
        return float(moves**2 @ self._give + misfit @ gram @ misfit / self.base)

    def _newton(self, duals: Array, pairs: Array, middle: Array) -> _Trial:
        program, gram = self.program, self.curvature.gram[: len(pairs), : len(pairs)]
        trial = self._at(duals, np.zeros(len(pairs)), pairs)
        error, damping = self._error(trial, middle, gram), 1e-9
        for _ in range(_NEWTON_STEPS):
            if error <= 1e-10 * self.base * (trial.step @ trial.step):
                break
            own = program.rows == 0
            held = ((trial.duals > 0) | (trial.cuts >= own * trial.cuts[own].max())).nonzero()[0]
            k = len(held)
            face = self._face_gram(np.concatenate([program.slopes[held], pairs]), trial) / self.base
            right = np.column_stack([trial.overlaps + middle @ trial.pulls, face[k:, :k]])
            solved = np.linalg.lstsq(face[k:, k:] - middle, right, rcond=1e-14)[0]
            reduced = face[:k, :k] - face[:k, k:] @ solved[:, 1:]
            rise = trial.cuts[held] - face[:k, k:] @ solved[:, 0]
            bounds = Bounds(-trial.duals[held], (program.caps - trial.duals)[held], own[held])
            moves = np.zeros_like(duals)
            moves[held] = solve_bounded(
                reduced + np.diag(damping * self._give[held]), -rise, bounds
            )
            turn = solved[:, 0] - solved[:, 1:] @ moves[held]
            for length in 0.25 ** np.arange(6 if len(pairs) else 20):
                new = self._at(trial.duals + length * moves, trial.pulls + length * turn, pairs)
                own_error = self._error(new, middle, gram)
                if own_error < error or (not len(pairs) and new.cuts @ moves >= 0):
                    break
            else:
                if damping >= 1:
                    break
                damping *= 1e3
                continue
            damping = max(1e-9, damping / 10) if length == 1 else min(1.0, damping / length)
            trial, error = new, own_error
        return trial

    def _face_gram(self, vectors: Array, trial: _Trial) -> Array:
        """`vectors @ J @ vectors.T`, with J the projection's Jacobian."""
        nearest = self.program.x + trial.step
        if self._polytope is not None:
            column, sign, lower, upper, member = self._polytope
            weights, edge = nearest[column] * sign, 1e-14 * (upper - lower)
            free = ((weights > lower + edge) & (weights < upper - edge)).nonzero()[0]
            kept = vectors if len(free) == len(nearest) else vectors[:, column[free]]
            gram = kept @ kept.T
            normal = np.bincount(column[free], (sign * member)[free], len(nearest))
            slack = (sign == 0).any() and np.abs(normal @ (trial.target - nearest)) < edge.max()
            if normal.any() and not slack:
                along = vectors @ normal
                gram -= np.outer(along, along) / (normal @ normal)
            return gram
        reach = 1e-7 * np.linalg.norm(trial.target)
        if np.linalg.norm(trial.target - nearest) <= 1e-7 * reach:
            return vectors @ vectors.T
        if (radius := self.space.radius) is not None:
            along = vectors @ nearest / radius
            shrink = radius / np.linalg.norm(trial.target)
            return shrink * (vectors @ vectors.T - np.outer(along, along))
        lengths = reach / (np.linalg.norm(vectors, axis=1) + 1e-200)
        moved = [
            self.space.project(trial.target + t * v) for t, v in zip(lengths, vectors, strict=True)
        ]
        gram = (np.array(moved) - nearest) @ vectors.T / lengths[:, None]
        return (gram + gram.T) / 2
