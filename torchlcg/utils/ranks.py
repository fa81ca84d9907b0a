"""The processes that share one solve."""

import pickle
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor

Group: TypeAlias = "dist.ProcessGroup | None"


class Ranks:
    """Collectives over a `torch.distributed` group. With no group each returns its argument."""

    _device = torch.device("cpu")

    def __init__(self, group: Any = None) -> None:
        if group is not None and not (dist.is_available() and isinstance(group, dist.ProcessGroup)):
            raise TypeError(
                "group must be a torch.distributed process group that includes this process, "
                f"such as torch.distributed.group.WORLD, not {type(group).__name__}"
            )
        self.group: Any = group
        self.alone = group is None or group.size() == 1
        self.is_first = group is None or group.rank() == 0

    def send_by(self, device: torch.device) -> None:
        """Name the device of this rank's data, by which a group of GPUs then sends host tensors."""
        if not self.alone:
            self._device = device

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

    def parts(self, tensor: Tensor) -> list[Tensor]:
        """Every rank's tensor. Their first dimensions may differ."""
        if self.alone:
            return [tensor]
        lengths = torch.zeros(self.group.size(), dtype=torch.int64, device="cpu")
        lengths[self.group.rank()] = len(tensor)
        counts = self.sum(lengths).tolist()
        shape, carrier = (max(counts), *tensor.shape[1:]), self._carrier(tensor)
        own, *received = tensor.new_zeros(1 + len(counts), *shape, device=carrier)
        own[: len(tensor)].copy_(tensor.detach())
        if own.numel():
            dist.all_gather(received, own, group=self.group)
        return [part[:n].to(tensor.device) for part, n in zip(received, counts, strict=True)]

    def gather(self, value: Any) -> list[Any]:
        """Every rank's small Python value."""
        if self.alone:
            return [value]
        # Not all_gather_object, which sends by the current GPU even if the data is on another.
        packed = torch.frombuffer(bytearray(pickle.dumps(value)), dtype=torch.uint8)
        return [pickle.loads(part.numpy().tobytes()) for part in self.parts(packed)]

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

    def _carrier(self, tensor: Tensor) -> torch.device:
        """A device that the group serves: the tensor's own if it can be, or else the data's."""
        backend = dist.get_backend(self.group)
        if backend == dist.Backend.UNDEFINED and self._device.type != "cpu":
            served = [self._device.type]  # with none named, torch serves the accelerator alone
        else:
            served = list(dist.BackendConfig(backend).get_device_backend_map())
        usable = (own for own in (tensor.device, self._device) if own.type in served)
        return next(usable, torch.device(served[0]))

    def _staged(self, tensor: Tensor) -> Tensor:
        return tensor.detach().to(self._carrier(tensor), copy=True).contiguous()

    def _reduce(self, tensor: Tensor, operation: Any) -> Tensor:
        shared = self._staged(tensor)
        dist.all_reduce(shared, operation, group=self.group)
        return shared.to(tensor.device)


ALONE = Ranks()
