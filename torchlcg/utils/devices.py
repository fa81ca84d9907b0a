"""Where data of several devices meets, and where its float64 arithmetic runs."""

from collections.abc import Iterable

import torch
from torch import Tensor

HOST = torch.device("cpu")


def common_device(devices: Iterable[torch.device]) -> torch.device:
    """The first that is not the host: data from numpy follows the data on a GPU."""
    return next((device for device in devices if device.type != "cpu"), HOST)


def working_device(device: torch.device) -> torch.device:
    """The device itself, or the host if it has no float64, as Apple's GPUs have not."""
    if device.type not in ("cpu", "cuda"):
        try:
            torch.ones(1, dtype=torch.float64, device=device)
        except (TypeError, RuntimeError):
            return HOST
    return device


def moved(tensor: Tensor, device: torch.device) -> Tensor:
    """The tensor on `device`, in float32 if that has no float64."""
    narrow = tensor.dtype == torch.float64 and working_device(device) != device
    return (tensor.float() if narrow else tensor).to(device)
