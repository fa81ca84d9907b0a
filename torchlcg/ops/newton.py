"""The parts of a Newton step. A read-only argument may have one item for the whole batch."""

import torch
from torch import Tensor

from .library import define
from .reference.newton import (
    bounded_qp_reference,
    capped_simplex_reference,
    newton_system_reference,
)


def _newton_system_fake(images: Tensor, slope: Tensor, _: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    shape = slope.shape[0], images.shape[1]
    return slope.new_empty(shape), slope.new_empty(shape), slope.new_empty(*shape, shape[1])


capped_simplex = define(
    "capped_simplex(Tensor point, Tensor caps) -> Tensor",
    capped_simplex_reference,
    lambda point, _: torch.empty_like(point),
)
newton_system = define(
    "newton_system(Tensor images, Tensor slope, Tensor curvature) -> (Tensor, Tensor, Tensor)",
    newton_system_reference,
    _newton_system_fake,
)
bounded_qp = define(
    "bounded_qp(Tensor hessian, Tensor gradient, Tensor low, Tensor high, Tensor member, "
    "float slack) -> Tensor",
    bounded_qp_reference,
    lambda _, gradient, *rest: torch.empty_like(gradient),
)
