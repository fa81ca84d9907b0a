"""What the `interior_steps` operator works on: for each item, the quadratic programme

    minimise  gradient @ d + d @ hessian @ d / 2

over moves `d` from `point`, under limits on the variables and on `rows @ d`. The variables, and
then the rows that are not equalities, each have a pair of a slack and a dual on either side: side
0 is the upper limit and side 1 the lower.

Tensors are float64 and have a leading batch dimension, which may be 1 where they are only read.
"""

from typing import NamedTuple

from torch import Tensor

RUNNING, SOLVED, FAILED = 0, 1, 2


class Model(NamedTuple):
    """The problem around the point."""

    hessian: Tensor  # (variables, variables)
    gradient: Tensor  # (variables,)
    rows: Tensor  # (inequalities + equalities, variables)
    residual: Tensor  # (2, inequalities): a row's distance inside its limit, less its slack
    missing: Tensor  # (equalities,): what a row must gain
    noise: Tensor  # (variables + rows,): the rounding in each entry of the gradient, and each row
    # (5,): a typical move; the objective's bend over it; a curvature to add; the least product
    # to aim a pair at; and the gap of any barrier that the caller has put into the objective
    scales: Tensor


class Iterate(NamedTuple):
    """Updated in place."""

    point: Tensor  # (variables,)
    slack: Tensor  # (2, variables + inequalities): inf with no limit, 0 for a fixed variable
    dual: Tensor  # the same shape, and 0 in both those cases
    multipliers: Tensor  # (equalities,)
    shrink: Tensor  # as `slack`: its relative change in a pure Newton step, near -1 if it binds
    state: Tensor  # (), int64: RUNNING, SOLVED or FAILED. Only running items move


class Aim(NamedTuple):
    """When an item is solved. Gaps are relative to the objective's scale at the point."""

    enough: float  # a gap that will do
    least: float  # the gap to go on to, while it is unclear which limits bind
    margin: float  # the least share of a slack or a dual that a step leaves
