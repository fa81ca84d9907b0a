"""A built-in function as a sum over the ranks that share its data rows."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..functions.base import Function
from ..functions.terms import CVaRTerm, SmoothStepTerm, SquaredHingeTerm, Term
from ..ops.thresholds import tail_threshold
from ..utils.ranks import Ranks


class Shard:
    """This rank's differentiable float64 summand. All ranks must build and call it together."""

    def __init__(self, function: Function, ranks: Ranks) -> None:
        self.ranks = ranks
        self._linear = None if function.linear is None else function.linear.detach().double()
        self._constant = function.constant
        self.terms = [
            (float(factor), replace(part, matrix=part.matrix.detach().double()), self._share(part))
            for factor, part in function.terms
        ]

    def _share(self, part: Term) -> float:
        if not isinstance(part, CVaRTerm | SquaredHingeTerm | SmoothStepTerm):
            return float(self.ranks.is_first)
        own = part.matrix.shape[0] if part.weights is None else part.weights.sum().item()
        if not (total := self.ranks.total(own)):
            raise ValueError("A has no rows" if part.weights is None else "weights are all zero")
        return own / total

    def __call__(self, x: Tensor) -> Tensor:
        affine = 0 * x[0] if self._linear is None else self._linear @ x
        value = (affine + self._constant) * self.ranks.is_first
        for factor, part, share in self.terms:
            if isinstance(part, CVaRTerm) and not self.ranks.alone:
                value = value + factor * self._tail(part, share, x)
            elif share:
                value = value + factor * share * part(x)
        return value

    def _tail(self, part: CVaRTerm, share: float, x: Tensor) -> Tensor:
        losses = part.image(x, part.offset, part.sign)
        seen = losses.detach()
        weights = torch.ones_like(seen) if part.weights is None else part.weights.detach().double()
        caps = weights * (share / (weights.sum().item() or 1) / float(part.tail))
        if part.tail == 1:
            return caps @ losses
        cut = tail_threshold(seen, caps, -math.inf, math.inf, self.ranks)
        above, tied = caps * (seen > cut), caps * (seen == cut)
        full, spare = self.ranks.sum(torch.stack([above.sum(), tied.sum()])).tolist()
        return (above + tied * ((1 - full) / (spare or 1))) @ losses
