"""Writes convex terms into the table that the kernels read."""

import math

import torch
from torch import Tensor

from ..ops.master_types import Kind, Table
from ..utils.ranks import ALONE, Ranks

Value = Tensor | float
_WHOLE_TAIL = 1 - 1e-9  # beyond this, rounding may keep a CVaR's caps from summing to 1


class TableBuilder:
    """Each term belongs to a function and reads `size` rows of the image from `row` on.

    A tensor may have a leading batch dimension. With several ranks, a CVaR or a hinge covers the
    rows of all of them, while a sum of squares or a single row is the same on each.
    """

    def __init__(self, device: torch.device, ranks: Ranks = ALONE) -> None:
        self.device, self.ranks = device, ranks
        self._terms: list[tuple[int, ...]] = []
        self._factors: list[Value] = []
        self._fills: list[tuple[int, int, tuple[Value | None, ...]]] = []
        self._entries = 0

    def single_rows(self, functions: list[int], rows: list[int], signs: list[int]) -> None:
        """Add to each function one row of the image, with a sign."""
        for entry, (function, row, sign) in enumerate(zip(functions, rows, signs, strict=True)):
            self._terms.append((Kind.LINEAR, function, row, self._entries + entry, 1, sign))
        self._factors += [1.0] * len(functions)
        self._fill(len(functions), (float(self.ranks.is_first),))

    def cvar(
        self, function: int, row: int, size: int, tail: Value, offset: Tensor | None = None,
        weights: Tensor | None = None, sign: int = 1, factor: Value = 1.0,
    ) -> None:  # fmt: skip
        shares = self._probabilities(size, weights)
        if isinstance(tail, Tensor) and tail.ndim == 0:
            tail = tail.item()
        if isinstance(tail, Tensor):
            tail = tail.double().clamp(max=_WHOLE_TAIL)[:, None]
        elif tail > _WHOLE_TAIL:
            return self._add(Kind.LINEAR, function, row, size, sign, factor, (shares, offset))
        # No row takes more than 1, and a far larger cap would make its band needlessly narrow.
        caps = shares / tail
        if isinstance(caps, Tensor):
            caps = caps.clamp(max=2).expand(*caps.shape[:-1], size)
            first_centre: Value = 1 / self.ranks.sum(caps.sum(-1, keepdim=True))
        else:
            caps = min(caps, 2)
            first_centre = shares / caps
        # A CVaR has no ceiling, so that place holds where its prox is first centred.
        self._add(Kind.CVAR, function, row, size, sign, factor, (caps, offset, first_centre))

    def hinge(
        self, function: int, row: int, size: int, lower: Value = -math.inf, upper: Value = math.inf,
        weights: Tensor | None = None, factor: Value = 1.0,
    ) -> None:  # fmt: skip
        shares = self._probabilities(size, weights)
        self._add(Kind.HINGE, function, row, size, 1, factor, (shares, lower, upper))

    def half_squares(self, function: int, row: int, size: int, factor: Value = 1.0) -> None:
        self._add(Kind.HINGE, function, row, size, 1, factor, (0.5 * self.ranks.is_first,))

    def build(self) -> Table:
        tensors = [v for *_, values in self._fills for v in values if isinstance(v, Tensor)]
        batch = max((len(tensor) for tensor in tensors if tensor.ndim == 2), default=1)
        parameters = torch.zeros(batch, 3, self._entries, dtype=torch.float64, device=self.device)
        for entry, size, values in self._fills:
            for place, value in enumerate(values):
                if value is not None:
                    parameters[:, place, entry : entry + size] = value
        terms = torch.tensor(self._terms, dtype=torch.int64, device="cpu").reshape(-1, 6)
        return Table(terms, parameters, self._stacked_factors())

    def _stacked_factors(self) -> Tensor:
        if not any(isinstance(factor, Tensor) for factor in self._factors):
            return torch.tensor([self._factors], dtype=torch.float64, device=self.device)
        factors = (
            torch.as_tensor(f, dtype=torch.float64, device=self.device) for f in self._factors
        )
        return torch.stack(torch.broadcast_tensors(*(factor.reshape(-1) for factor in factors)), 1)

    def _probabilities(self, size: int, weights: Tensor | None) -> Value:
        weighted = self.ranks.total(float(weights is not None))
        if not (count := self.ranks.total(size)):
            raise ValueError("A has no rows")
        if not weighted:
            return 1 / count
        if weights is None:
            weights = torch.ones(size, device=self.device)
        total = self.ranks.sum(weights.double().sum(-1, keepdim=True))
        if not total.all():
            raise ValueError("weights are all zero")
        return weights / total

    def _add(
        self, kind: Kind, function: int, row: int, size: int, sign: int, factor: Value,
        values: tuple[Value | None, ...],
    ) -> None:  # fmt: skip
        self._terms.append((kind, function, row, self._entries, size, sign))
        self._factors.append(factor)
        self._fill(size, values)

    def _fill(self, size: int, values: tuple[Value | None, ...]) -> None:
        self._fills.append((self._entries, size, values))
        self._entries += size
