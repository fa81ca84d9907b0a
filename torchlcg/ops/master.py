"""Re-optimises the weights of the atoms in hand, by Newton's method on a smoothed min-max."""

from typing import Any

import torch
from torch import Tensor

from ..utils.ranks import ALONE, Ranks
from .library import define
from .master_types import ActiveSet, Duals, MasterSolution, MinMax, Table
from .reference.master import solve_master_in_torch

LEAST_SMOOTHING = 1e-9


def solve_master(
    active_set: ActiveSet, table: Table, min_max: MinMax, weights: Tensor, image: Tensor, duals: Duals, steps: int,
    ranks: Ranks = ALONE,
) -> MasterSolution:  # fmt: skip
    """Take at most `steps` Newton steps, updating `weights`, their `image` and `duals` in place.

    With no steps, only linearise, weighting the functions by `duals.multipliers`. With several
    ranks, each holds its own rows, and gets its own rows of the gradient.
    """
    if ranks.alone:
        arguments = *active_set, *table, *min_max, weights, image, *duals, steps, LEAST_SMOOTHING
        return MasterSolution(*solve_master_operator(*arguments))
    return solve_master_in_torch(
        active_set, table, min_max, weights, image, duals, steps, LEAST_SMOOTHING, ranks
    )


def table_values(table: Table, image: Tensor, scales: Tensor, ranks: Ranks = ALONE) -> Tensor:
    """The functions' exact values at a (batch, rows) image. `scales` only guide the search."""
    batch, zeros = len(image), image.new_zeros
    none = zeros(batch, 0)
    active_set = ActiveSet(zeros(1, 0, image.shape[1]), none.long(), none, none, none[0].bool())
    centres = table.parameters[:, 2].expand(batch, -1).contiguous()
    duals = Duals(
        centres, zeros(batch, len(table.terms)), scales.reciprocal().expand(batch, -1).contiguous(),
        torch.empty_like(centres), image.new_full((batch, 2), 0.1),
    )  # fmt: skip
    min_max = MinMax(torch.zeros_like(scales), scales, zeros(1))
    return solve_master(active_set, table, min_max, none.clone(), image, duals, 0, ranks).values


def solve_master_reference(*flat: Any) -> tuple[Tensor, ...]:
    active_set, table, min_max, duals = (
        ActiveSet(*flat[:5]),
        Table(*flat[5:8]),
        MinMax(*flat[8:11]),
        Duals(*flat[13:18]),
    )
    return tuple(
        solve_master_in_torch(
            active_set, table, min_max, flat[11], flat[12], duals, flat[18], flat[19]
        )
    )


def _fake(*flat: Any) -> tuple[Tensor, ...]:
    functions, image = flat[8].shape[1], flat[12]
    sizes = functions, image.shape[1], functions, 4
    return tuple(image.new_empty(image.shape[0], size) for size in sizes)


solve_master_operator = define(
    "solve_master(Tensor images, Tensor held, Tensor lower, Tensor upper, Tensor member, Tensor terms, "
    "Tensor parameters, Tensor factors, Tensor shifts, Tensor scales, Tensor target, "
    "Tensor(a!) weights, Tensor(b!) image, Tensor(c!) centres, Tensor(d!) thresholds, "
    "Tensor(e!) dual_centre, Tensor(f!) slopes, Tensor(g!) tuning, int steps, "
    "float least_smoothing) -> (Tensor, Tensor, Tensor, Tensor)",
    solve_master_reference,
    _fake,
)
