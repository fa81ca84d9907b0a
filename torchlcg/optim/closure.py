"""Calls the user's closure, and differentiates what it returns, over all the ranks."""

import math
from collections.abc import Callable

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..utils.ranks import Ranks
from .batch_values import BatchValues, entry_name
from .prodigy import norm

_SUSPECTS = 20  # a bad gradient is traced among this many tensors, at a call of the closure each


class Closure:
    """`ranks` become those of a DistributedDataParallel that the closure runs, if none are given.

    `autograd.grad` bypasses that wrapper's hooks, so unnoticed ranks would drift apart.
    """

    def __init__(
        self, function: Callable[[], object], parameters: list[Tensor], ranks: Ranks
    ) -> None:
        self._function, self._parameters, self.ranks = function, parameters, ranks

    def evaluate(self) -> tuple[BatchValues, Tensor]:
        """What the closure returns, and its values' mean over the ranks, in float64 on the CPU."""
        batch = self._call()
        values = self.ranks.mean(batch.vector.detach()).cpu().double()
        if not values.isfinite().all():
            at = int((~values.isfinite()).nonzero()[0])
            kind = "NaN" if values[at].isnan() else "infinite"
            name = entry_name(batch.layout, at)
            raise ValueError(f"{name} is {kind} on this batch; no step was taken")
        if not batch.loss.requires_grad:
            raise ValueError(
                "the loss has no gradient path to the parameters: compute it inside the closure, "
                "without detach(), item() or torch.tensor([...])"
            )
        batch.require_gradient_paths()
        return batch, values

    def gradients(self, output: Tensor, weights: Tensor) -> list[Tensor]:
        """Of `weights @ output`, for each parameter, from one backward pass."""
        found = torch.autograd.grad(
            output, self._parameters, weights.to(output), materialize_grads=True
        )
        return [self.ranks.mean(each.to_dense().contiguous()) for each in found]

    def culprit(self, count: int) -> str:
        """Which of `count` tensors has a gradient that is not finite.

        Autograd spreads a NaN even through a weight of zero, and a compiled graph can be run
        backward only once, so each is tried in a call of its own.
        """
        for at in range(min(count, _SUSPECTS)):
            name, piece = self._call().pieces[at]
            with torch.enable_grad():
                piece = piece if piece.requires_grad else self._parameters[0] * 0
            if not math.isfinite(norm(self.gradients(piece, torch.ones_like(piece)))):
                return name
        return "the loss or a constraint"

    @torch.enable_grad()
    def _call(self) -> BatchValues:
        if self.ranks.group is None and dist.is_available() and dist.is_initialized():
            with nn.modules.module.register_module_forward_pre_hook(self._notice):
                returned = self._function()
        else:
            returned = self._function()
        if isinstance(returned, Tensor):
            returned = returned, None
        if not isinstance(returned, tuple | list) or len(returned) not in (2, 3):
            raise TypeError(
                "the closure must return (loss, constraints), (loss, constraints, equalities), "
                "or the loss alone"
            )
        return BatchValues(returned[0], returned[1], returned[2] if returned[2:] else None)

    def _notice(self, module: nn.Module, _inputs: object) -> None:
        if isinstance(module, nn.parallel.DistributedDataParallel):
            ours = set(self._parameters)
            if any(parameter in ours for parameter in module.parameters()):
                self.ranks = Ranks(module.process_group)
