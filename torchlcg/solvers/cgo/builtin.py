"""Built-in functions under the paper's oracle, with its schedule of smoothing."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...domains.flat import FlatDomain
from ...functions.base import Function
from ...ops.master_types import Kind, Table
from ...ops.newton import capped_simplex
from ...ops.thresholds import capped_simplex_shift, tail_threshold
from ...problem.blocks import Blocks
from ...problem.canonical import CanonicalForm
from ...utils.arrays import Array
from ...utils.ranks import Ranks
from ..corrective.driver import Start, confirm, first_point
from ..incumbent import Incumbent
from ..lcg import lcg
from ..monitor import Monitor
from .oracle import ConditionalGradient, Support, Tangents


class SmoothedTable:
    """A table of terms as a `cgo.Model`. Step `t` smooths a CVaR by `|B| D / (sqrt(t) D_U)`."""

    def __init__(
        self, table: Table, constants: Array, blocks: Blocks, support: Support, point: Tensor,
        changes: Callable[[Tensor], Tensor],
    ) -> None:  # fmt: skip
        self.blocks, self.ranks, self.changes = blocks, blocks.ranks, changes
        self.constants = point.new_tensor(constants[0])
        self._zero = point.new_zeros(())
        self.terms = []
        for line, factor in zip(table.terms.tolist(), table.factors[0].tolist(), strict=True):
            kind, function, row, entry, size, sign = line
            rows, data = slice(row, row + size), table.parameters[0, :, entry : entry + size]
            width = self._first_width(rows, data, support, point) if kind == Kind.CVAR else 0.0
            self.terms.append((kind, function, rows, sign, factor, data.unbind(), width))

    def _first_width(self, rows: slice, data: Tensor, support: Support, point: Tensor) -> float:
        """Estimates `|B| D` as the longest chord's image, by a power iteration on the oracle."""
        caps, _, centre = data
        gradient = point.new_zeros(1, self.blocks.rows)
        chord = torch.linspace(-1, 1.5, len(point), dtype=point.dtype, device=point.device)
        for _ in range(4):
            chord = support(-chord)[0] - support(chord)[0]
            image = self.blocks.apply(chord[None])[0, rows]
            gradient[0, rows] = caps * image
            chord = self.blocks.pull_back(gradient)[0]
        length, near = self.ranks.sum(torch.stack([caps @ image.square(), caps @ centre.square()]))
        return math.sqrt(length.item() / max((1 - near.item()) / 2, 1e-3)) or 1.0

    def linearise(self, point: Tensor, t: int) -> Tangents:
        image = self.blocks.apply(point[None])[0]
        gradients = image.new_zeros(len(self.constants), len(image))
        figures = image.new_zeros(len(self.constants), 3)  # value, intercept and prox
        for kind, function, rows, sign, factor, (weight, offset, ceiling), width in self.terms:
            v, prox = image[rows] if sign > 0 else -image[rows], self._zero
            if kind == Kind.CVAR:
                slope, value, prox = self._cvar(v + offset, weight, ceiling, width / math.sqrt(t))
                intercept = slope @ offset - prox
            elif kind == Kind.HINGE:
                excess = v - v.clamp(offset, ceiling)
                slope = 2 * weight * excess
                value = slope @ excess / 2
                intercept = value - slope @ v
            else:
                slope, value, intercept = weight, weight @ (v + offset), weight @ offset
            gradients[function, rows].add_(slope, alpha=sign * factor)
            figures[function].add_(torch.stack([value, intercept, prox]), alpha=factor)
        values, intercepts, slack = self.ranks.sum(figures).T
        jacobian = self.blocks.pull_back(gradients)
        return Tangents(values + self.constants, intercepts + self.constants, jacobian, slack)

    def _cvar(
        self, losses: Tensor, caps: Tensor, centre: Tensor, width: float
    ) -> tuple[Tensor, Tensor, Tensor]:
        level = torch.add(centre, losses, alpha=1 / width)
        if self.ranks.alone:
            slope = capped_simplex(level[None], caps[None])[0]
            ranked, order = losses.sort(descending=True)
            cut = ranked[(caps[order].cumsum(0)[:-1] < 1).sum()]
        else:
            slope = caps * (level - capped_simplex_shift(level, caps, self.ranks)).clamp(0, 1)
            cut = losses.new_tensor(tail_threshold(losses, caps, -math.inf, math.inf, self.ranks))
        moved = slope - caps * centre
        prox = width / 2 * (moved @ (moved / caps.clamp(min=1e-300)))
        return slope, cut * self.ranks.is_first + caps @ (losses - cut).clamp(min=0), prox


def solve_with_cgo(
    functions: Sequence[Function], flat_domain: FlatDomain, incumbent: Incumbent, monitor: Monitor, start: Start,
    ranks: Ranks,
) -> None:  # fmt: skip
    with torch.no_grad():
        canonical = CanonicalForm(functions, incumbent.constraint_rows, ranks=ranks)
        point = (
            first_point(flat_domain, canonical.scale_estimate.costs()[0])
            if start.point is None
            else start.point[0]
        )
        changes = canonical.scale_estimate.near(flat_domain.reach)
        model = SmoothedTable(
            canonical.table,
            canonical.constants,
            canonical.blocks,
            flat_domain.support,
            point,
            changes,
        )
        lcg(
            ConditionalGradient(model, flat_domain.support, point, ranks),
            incumbent,
            monitor,
            start.multipliers,
        )
        point = incumbent.point.to(flat_domain.dtype).double()
        values = model.linearise(point[0], 1).values[None]
        confirm(incumbent, point, values.cpu().numpy(), changes(point).cpu().numpy())
