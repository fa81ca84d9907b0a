"""A loss under constraints, for any optimizer."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from ..optim import dual_ascent
from ..optim.batch_values import CHECK_EVERY, BatchValues, Constraints, Layout, warn_of_unmet
from ..utils.ranks import Group, Ranks

STATE_VERSION = 1


class ConstrainedLoss(nn.Module):
    """Joins a loss and its constraints in one scalar, for any optimizer to minimise.

    The scalar is a Lagrangian, `loss + weights @ constraints`. Each call in training mode also
    takes one step of dual ascent, at rates that it finds from the values, in whatever units they
    come. A constraint is met on average over the batches. There is no certificate: check the
    constraints on all the data afterwards.

    Args:
        params: The model's parameters. Optional, and left untouched: the multipliers come from
            the values alone, so that no backward pass is added.
        group: The `torch.distributed` group over which the values are averaged, so that its ranks
            hold the same multipliers. By default all ranks, if torch.distributed is initialised.

    Attributes:
        multipliers: A buffer with one for each entry, the inequalities first. It is empty until
            the first training call.

    Raises:
        TypeError: If `params` is not an iterable, or `group` is not a process group.

    Example:
        >>> criterion = ConstrainedLoss()
        >>> total = criterion(loss, {"size": weight.square().sum() - 30})
        >>> total.backward()
        >>> optimizer.step()
    """

    multipliers: Tensor
    statistics: Tensor
    version: Tensor

    def __init__(self, params: Iterable[Tensor] | None = None, *, group: Group = None) -> None:
        super().__init__()
        if params is not None and not isinstance(params, Iterable):
            raise TypeError(
                f"params must be model.parameters() or None, not {type(params).__name__}"
            )
        self._ranks = Ranks(group)
        self._layout: Layout | None = None
        self._calls = 0
        self._reported: set[str] = set()
        self.register_buffer("multipliers", torch.zeros(0))
        self.register_buffer("statistics", torch.zeros(0))
        self.register_buffer("version", torch.tensor(STATE_VERSION))

    def forward(
        self, loss: Tensor, constraints: Constraints = (), equalities: Constraints = ()
    ) -> Tensor:
        """Weigh this batch's values. In eval mode or under `no_grad`, no state changes.

        Args:
            loss: The scalar to minimise.
            constraints: A tensor, or a list or dict of tensors, with every entry to be at most
                zero. An item of a list or dict may be a pair `(value, surrogate)`: the limit is
                on the first, and the gradient comes from the second.
            equalities: The same, with every entry to be zero.

        Returns:
            The scalar to call `backward` on. It is NaN or infinite if a value is, and the
            multipliers learn nothing from such a value.

        Raises:
            TypeError: If a value is not a float tensor.
            ValueError: If the loss is not a scalar, the constraints' names or sizes change, or a
                violated constraint has no gradient.

        Warns:
            ConvergenceWarning: Once for each constraint that seems impossible to meet.
        """
        batch = BatchValues(loss, constraints, equalities)
        values, started = batch.vector, self.statistics.numel() > 0
        if self._layout is not None:
            batch.require_layout(self._layout)
        elif started and len(self.multipliers) != len(values) - 1:
            raise ValueError(
                f"the loaded state is for {len(self.multipliers)} constraint entries, "
                f"but this call has {len(values) - 1}"
            )
        if self.training and torch.is_grad_enabled():
            weights = self._ascend(batch, started)
        elif started:
            balances = dual_ascent.Statistics(*self.statistics.unbind()).balances()
            weights = dual_ascent.bounded_weights(self.multipliers, balances).to(values)
        else:
            return values[0]
        return (weights * values).sum()  # autocast would round a dot product

    def _ascend(self, batch: BatchValues, started: bool) -> Tensor:
        eager = not torch.compiler.is_compiling()  # a graph cannot branch on values, or warn
        if eager:
            batch.require_gradient_paths()
        ranks = self._ranks
        if ranks.group is None and dist.is_available() and dist.is_initialized():
            ranks = Ranks(dist.group.WORLD)
        values = ranks.mean(batch.vector.detach())
        state = (self.multipliers, self.statistics) if started else dual_ascent.start(values)
        self.multipliers, self.statistics, weights = dual_ascent.ascend(
            state[0].to(values), state[1].to(values), values, batch.inequalities
        )
        self._layout = batch.layout
        if eager:
            self._calls += 1
            if self._calls % CHECK_EVERY == 0:
                unmet = dual_ascent.unmet(self.multipliers, self.statistics)
                warn_of_unmet(batch.layout, unmet, self._reported)
        return weights

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "ConstrainedLoss":
        """Follow a model to its device, but not to half precision, which would lose the steps."""
        return super()._apply(lambda buffer: buffer.to(fn(buffer).device), recurse)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        version = int(state_dict.get(f"{prefix}version", STATE_VERSION))
        if version > STATE_VERSION:
            raise ValueError(
                f"the ConstrainedLoss state has version {version}, and this torchlcg reads up to "
                f"{STATE_VERSION}: upgrade torchlcg"
            )
        for name in ("multipliers", "statistics"):  # their sizes come from the first batch
            if (saved := state_dict.get(prefix + name)) is not None:
                setattr(self, name, torch.empty_like(saved, device=self.version.device))
                self._layout, self._reported = None, set()
        super()._load_from_state_dict(state_dict, prefix, *rest)
