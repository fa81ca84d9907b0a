"""Lowers convex built-in functions to one linear map and a table of terms on its image."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..functions.base import Function
from ..functions.linear import LinearRows
from ..functions.table import Placement, TableBuilder, Value
from ..functions.term import Term
from ..utils.arrays import join_columns, on_host
from ..utils.ranks import ALONE, Ranks
from .blocks import Blocks, DenseBlock, SparseBlock, as_block
from .constraint_rows import ConstraintRows
from .scales import ScaleEstimate


class CanonicalForm:
    """Row `i` is the sum of its terms in `table` on `blocks`, plus `constants[:, i]`.

    `functions` are the objective and then each constraint's function. Their tensors may have a
    leading dimension of `batch`. Build it with gradients off.
    """

    def __init__(
        self,
        functions: Sequence[Function],
        layout: ConstraintRows,
        batch: int = 1,
        ranks: Ranks = ALONE,
    ) -> None:
        self.batch, self.ranks = batch, ranks
        self.size, self.device = functions[0].size, functions[0].device
        self.scale_estimate = ScaleEstimate(batch, len(layout.source), self.size, self.device)
        self._builder = TableBuilder(self.device, ranks)
        self._placed: dict[Any, tuple[DenseBlock | SparseBlock, int]] = {}
        self._rows = 0
        self.block_of_term: list[int] = []

        firsts = [0, *layout.starts[:-1].tolist()]
        rows_of = {source: row for row, source in enumerate(layout.source.tolist())}
        for function, first in zip(functions, firsts, strict=True):
            function.require_rows(ranks)
            for factor, term in function.terms if first in rows_of else ():
                self._add_term(rows_of[first], factor, term)
        self._add_linear(functions, firsts, layout)
        self.blocks = Blocks([block for block, _ in self._placed.values()], ranks)
        self.table = self._builder.build()
        constants = join_columns([_constants(function) for function in functions])
        self.constants = layout.sign * constants[:, layout.source] - layout.offsets

    def _place(self, matrix: Tensor, terms: int) -> tuple[DenseBlock | SparseBlock, int]:
        """Terms on one matrix share its rows."""
        key: Any = id(matrix)
        if not matrix.is_sparse and matrix.numel():
            key = matrix.data_ptr(), matrix.shape, matrix.stride(), matrix.dtype
        if key not in self._placed:
            self._placed[key] = as_block(matrix), self._rows
            self._rows += matrix.shape[-2]
        self.block_of_term += [list(self._placed).index(key)] * terms
        return self._placed[key]

    def _add_term(self, function: int, factor: Value, term: Term) -> None:
        block, row = self._place(term.table_matrix, 1)
        term.add_to(self._builder, Placement(function, row, block.rows, factor))
        weight = factor.to(self.device).reshape(-1, 1) if isinstance(factor, Tensor) else factor
        sizes, distance = term.typical_sizes(block.column_sizes())
        sizes = self._mean(sizes, block.rows)
        if distance is None:
            self.scale_estimate.add_linear(function, weight * sizes)
        else:
            distance = weight**0.5 * self._mean(distance, block.rows)
            self.scale_estimate.add_squared(function, weight**0.5 * sizes, distance[:, 0])

    def _mean(self, means: Tensor, rows: int) -> Tensor:
        ranks = self.ranks
        return means if ranks.alone else ranks.sum(means * rows) / (ranks.total(rows) or 1)

    def _add_linear(
        self, functions: Sequence[Function], firsts: list[int], layout: ConstraintRows
    ) -> None:
        matrices = []
        outputs: list[int] = []
        for function, first in zip(functions, firsts, strict=True):
            length = 1 if function.outputs is None else function.outputs
            if function.linear is not None and length:
                matrices.append(function.linear.double().reshape(-1, length, self.size))
                outputs += range(first, first + length)
        if not matrices:
            return
        batch = max(len(matrix) for matrix in matrices)
        matrix = torch.cat([matrix.expand(batch, -1, -1) for matrix in matrices], 1)
        place = {output: at for at, output in enumerate(outputs)}
        rows = [row for row, source in enumerate(layout.source.tolist()) if source in place]
        places = [place[source] for source in layout.source[rows].tolist()]
        _, start = self._place(matrix, len(rows))
        signs = layout.sign[rows].tolist()
        lines = zip(rows, (start + at for at in places), signs, strict=True)
        self._builder.add_single_rows(LinearRows, list(lines))
        indices = torch.tensor([rows, places], dtype=torch.int64, device=self.device)
        self.scale_estimate.add_linear(indices[0], matrix[:, indices[1]].abs())


def _constants(function: Function) -> np.ndarray:
    length = 1 if function.outputs is None else function.outputs
    constant = on_host(function.constant)
    return constant.reshape(-1, length) if constant.ndim else np.full((1, length), constant)
