"""Finds the processes that train one model together."""

from collections.abc import Callable, Sequence
from typing import Any

import torch.distributed as dist
from torch import Tensor, nn

from ..utils.ranks import Ranks


def call_and_join(
    closure: Callable[[], Any], parameters: Sequence[Tensor], ranks: Ranks
) -> tuple[Any, Ranks]:
    """Call `closure`; the ranks become those of a DistributedDataParallel that it runs.

    `autograd.grad` bypasses that wrapper's hooks, so unnoticed ranks would drift apart.
    """
    if ranks.group is not None or not (dist.is_available() and dist.is_initialized()):
        return closure(), ranks

    def notice(module: nn.Module, _inputs: Any) -> None:
        nonlocal ranks
        if isinstance(module, nn.parallel.DistributedDataParallel):
            ours = set(parameters)
            if any(parameter in ours for parameter in module.parameters()):
                ranks = Ranks(module.process_group)

    with nn.modules.module.register_module_forward_pre_hook(notice):
        returned = closure()
    return returned, ranks
