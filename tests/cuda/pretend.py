"""A pretend GPU, which shows where Python code would mix host and device tensors.

Tensors stay on the CPU. Those put on "cuda" carry a mark, report that device, and are refused
where torch would refuse real ones. Marks do not pass through the autograd engine's own tensors.
"""

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

GPU = torch.device("cuda", 0)
MAY_MIX = {"copy_", "expand_as", "view_as", "new_tensor", "__set__"}


def on_gpu(tensor):
    return getattr(tensor, "_on_gpu", False)


def tensors_in(tree):
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def marked(result):
    for tensor in tensors_in(result):
        tensor._on_gpu = True
    return result


def operands(name, args, kwargs):
    """The tensors that must share a device."""
    if name in ("__getitem__", "__setitem__") and on_gpu(args[0]):
        scattered = name == "__setitem__" and tensors_in(args[1])
        return tensors_in((args[0], args[2] if scattered else None))
    if name == "__setitem__":
        return tensors_in(args[:2])
    if name.startswith("solve_master"):  # its table of terms stays on the host
        return tensors_in((args[:5], args[6:]))
    return [] if name in MAY_MIX else tensors_in((args, kwargs))


def move(tensor, *args, **kwargs):
    """`Tensor.to`."""
    to_gpu, dtype = on_gpu(tensor), tensor.dtype
    for target in (*args, kwargs.get("device"), kwargs.get("dtype")):
        if isinstance(target, Tensor):
            to_gpu, dtype = on_gpu(target), target.dtype
        elif isinstance(target, torch.dtype):
            dtype = target
        elif isinstance(target, str | torch.device):
            to_gpu = torch.device(target).type == "cuda"
    moved = tensor.to(dtype, copy=kwargs.get("copy", False) or to_gpu != on_gpu(tensor))
    return marked(moved) if to_gpu else moved


class PretendGpu(TorchFunctionMode):
    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs, name = dict(kwargs or {}), func.__name__
        if name == "__get__" and on_gpu(args[0]):
            answers = {"device": GPU, "is_cuda": True, "is_cpu": False}
            if func.__self__.__name__ in answers:
                return answers[func.__self__.__name__]
        if name in ("to", "cpu", "cuda"):
            return move(*args, *([] if name == "to" else [name]), **kwargs)
        if name == "as_tensor" and isinstance(args[0], Tensor):
            return move(*args, **kwargs)
        if name in ("numpy", "__array__") and on_gpu(args[0]) and not kwargs.get("force"):
            raise TypeError("can't convert a cuda tensor to numpy")

        if kwargs.get("device") is not None:
            to_gpu = torch.device(kwargs["device"]).type == "cuda"
            kwargs["device"] = "cpu"
        else:
            to_gpu = any(map(on_gpu, tensors_in(args[:1] if name in MAY_MIX else (args, kwargs))))
            given = operands(name, args, kwargs)
            if any(map(on_gpu, given)) and any(own.dim() and not on_gpu(own) for own in given):
                raise RuntimeError(f"{name} was given tensors on both the host and the GPU")
        if to_gpu and kwargs.get("generator") is not None:
            raise RuntimeError(f"{name} was given a host generator for the GPU")
        result = func(*args, **kwargs)
        return marked(result) if to_gpu else result
