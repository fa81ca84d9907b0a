"""The processes that share one solve."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor

Group: TypeAlias = "dist.ProcessGroup | None"


class Ranks:
    """Collectives over a `torch.distributed` group. With no group each returns its argument."""

    def __init__(self, group: Any = None) -> None:
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                "group must be a torch.distributed process group that includes this process, "
                f"such as torch.distributed.group.WORLD, not {type(group).__name__}"
            )
        self.group: Any = group
        self.alone = group is None or group.size() == 1
        self.is_first = group is None or group.rank() == 0

    def sum(self, tensor: Tensor) -> Tensor:
        return tensor if self.alone else self._reduce(tensor, dist.ReduceOp.SUM)

    def mean(self, tensor: Tensor) -> Tensor:
        return tensor if self.alone else self.sum(tensor) / self.group.size()

    def max(self, tensor: Tensor) -> Tensor:
        return tensor if self.alone else self._reduce(tensor, dist.ReduceOp.MAX)

    def first(self, tensor: Tensor) -> Tensor:
        """The first rank's copy. Ranks may round differently, and must still branch alike."""
        if self.alone:
            return tensor
        shared = self._staged(tensor)
        dist.broadcast(shared, group=self.group, group_src=0)
        return shared.to(tensor.device)

    def total(self, number: float) -> float:
        if self.alone:
            return number
        return self.sum(torch.tensor(number, dtype=torch.float64, device="cpu")).item()

    def gather(self, value: Any) -> list[Any]:
        """Every rank's small Python value."""
        if self.alone:
            return [value]
        values = [None] * self.group.size()
        with torch.device("cpu"):
            dist.all_gather_object(values, value, group=self.group)
        return values

    def require_same(self, value: Any, what: str) -> None:
        for rank, other in enumerate(values := self.gather(value)):
            if other != values[0]:
                raise ValueError(f"{what} must be the same on every rank, but rank {rank} differs")

    @contextmanager
    def together(self) -> Iterator[None]:
        """Raise on every rank if the block, which must hold no collective, raises on any."""
        try:
            yield
        except Exception as error:
            self.gather(f"{type(error).__name__}: {error}")
            raise
        for rank, failure in enumerate(self.gather(None)):
            if failure is not None:
                raise ValueError(f"rank {rank} failed with {failure}")

    def _staged(self, tensor: Tensor) -> Tensor:
        needs_gpu = tensor.is_cpu and dist.get_backend(self.group) == "nccl"
        return tensor.detach().to("cuda" if needs_gpu else tensor.device, copy=True).contiguous()

    def _reduce(self, tensor: Tensor, operation: Any) -> Tensor:
        shared = self._staged(tensor)
        dist.all_reduce(shared, operation, group=self.group)
        return shared.to(tensor.device)


ALONE = Ranks()
