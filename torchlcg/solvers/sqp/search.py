"""The two ways to follow a planned step. Each returns whether it got anywhere."""

from .state import SQPState, Trial

_SUFFICIENT = 1e-4  # the share of the promised decrease that a step must deliver
_TRIALS, _TRIALS_AFTER_NAN = 12, 32


def search_line(state: SQPState) -> bool:
    """Backtrack until the merit falls, or would but for rounding."""
    here, planned = state.here, state.solution.step
    promised, noise = state.promise()
    length, step = _first_length(state), planned
    trial = None
    for attempt in range(_TRIALS_AFTER_NAN):
        too_short = not length * state.space.distance(here.x, step) > 1e-15
        if too_short or (attempt >= _TRIALS and trial is not None):
            break
        if (trial := state.look(here.x + length * step)) is None:
            length, step = length * (0.5 if attempt < 2 else 0.1), planned
            continue
        if trial.rise <= noise - _SUFFICIENT * length * promised:
            if length < 1 and not attempt:
                state.reach *= 4
            state.concavity = state.learn(trial)
            state.accept(trial)
            return True
        state.reject(trial)
        if step is not planned:
            length, step = 0.5, planned
        elif length == 1 and promised and _only_constraints_failed(state, trial):
            # The second-order correction: the same model, with the constraints as they turned out.
            step = state.solve(trial.tangent.values - here.slopes @ step).step
        else:
            parabola = length * promised / (2 * (trial.rise + length * promised))
            length *= min(0.5, max(0.1 if attempt < 2 else 0.01, parabola))
    return False


def try_cut(state: SQPState) -> bool:
    """One trial of a proximal bundle method: a failed step leaves a cut, and so still helps."""
    promised, noise = state.promise()
    curvature, length = state.model.curvature, _first_length(state)
    if (trial := state.look(state.here.x + length * state.solution.step)) is None:
        curvature.scale(4.0)
        return True
    if curvature.full or state.nonsmooth_nonconvex:  # a few pairs cannot describe many kinks
        state.learn(trial)
    elif trial.rise > 3 * max(promised, state.tolerances[0]):
        curvature.scale(1.3)
    if trial.rise < -0.01 * length * promised or max(trial.rise, promised) < noise:
        if length < 1:
            state.reach *= 2
        elif trial.rise < -0.6 * promised:
            curvature.scale(0.4)
        state.accept(trial)
    else:
        state.reject(trial)
    if promised < 0.1 * state.tolerances[0] and length == 1:  # the proof needs wider cuts
        curvature.scale(0.3)
    return True


def _first_length(state: SQPState) -> float:
    longest = state.space.distance(state.here.x, state.solution.step, units=1.0)
    return min(1.0, state.reach / max(longest, 1e-300))


def _only_constraints_failed(state: SQPState, trial: Trial) -> bool:
    """Whether the step was good for the Lagrangian, and failed on the penalty alone."""
    rise = state.solution.multipliers @ (trial.tangent.values - state.here.values)
    return bool(rise < 0 and not state.penalty.binding and len(state.here.values) > 1)
