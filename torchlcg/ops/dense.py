"""Passes over a dense (batch or 1, rows, columns) matrix, in float32 or float64.

Everything else is float64. `start` is where the matrix's rows begin in a longer image, and
`column`, `sign`, `lower`, `upper`, `member` and `total` are a domain's `Coordinates`.
"""

from .library import define
from .reference.dense import (
    apply_matrix_reference,
    load_atoms_reference,
    price_reference,
    pull_back_reference,
)

apply_matrix = define(
    "apply_matrix(Tensor matrix, Tensor point) -> Tensor",
    apply_matrix_reference,
    lambda matrix, point: point.new_empty(point.shape[0], matrix.shape[1]),
)
pull_back = define(
    "pull_back(Tensor matrix, Tensor gradient, int start) -> Tensor",
    pull_back_reference,
    lambda matrix, gradient, _: gradient.new_empty(gradient.shape[0], matrix.shape[2]),
)
price = define(
    "price(Tensor matrix, Tensor gradient, int start, Tensor(a!) direction, Tensor weights, "
    "Tensor column, Tensor sign, Tensor lower, Tensor upper, Tensor member, float total, "
    "Tensor(b!) held, int entrants, Tensor running) -> Tensor",
    price_reference,
    lambda _, gradient, *rest: gradient.new_empty(gradient.shape[0], 2),
)
load_atoms = define(
    "load_atoms(Tensor matrix, int start, Tensor held, Tensor loaded, Tensor column, Tensor sign, "
    "Tensor(a!) images) -> ()",
    load_atoms_reference,
    lambda *_: None,
)
