"""Steps of a primal-dual interior-point method, on a batch of dense quadratic programmes."""

from torch import Tensor

from .interior_types import Aim, Iterate, Model
from .library import define
from .reference.interior import interior_steps_reference


def interior_steps(model: Model, iterate: Iterate, aim: Aim, steps: int) -> Tensor:
    """Take at most `steps` of Mehrotra's predictor-corrector steps.

    Returns (batch, 2): the last step's length, and its gain in the barrier problem at first order.
    """
    return interior_steps_operator(*(part.contiguous() for part in model), *iterate, *aim, steps)


interior_steps_operator = define(
    "interior_steps(Tensor hessian, Tensor gradient, Tensor rows, Tensor residual, Tensor missing, "
    "Tensor noise, Tensor scales, Tensor(a!) point, Tensor(b!) slack, Tensor(c!) dual, "
    "Tensor(d!) multipliers, Tensor(e!) shrink, Tensor(f!) state, float enough, float least, "
    "float margin, int steps) -> Tensor",
    interior_steps_reference,
    lambda *flat: flat[7].new_empty(flat[7].shape[0], 2),
)
