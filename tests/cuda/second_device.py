"""A second device that torch's dispatcher and autograd treat as real, with its data on the host.

It refuses what CUDA would, and on request float64, as Apple's GPUs do. It holds dense tensors
only. Importing this makes it the accelerator of the whole process, for good.
"""

from contextlib import contextmanager

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils import _python_dispatch, backend_registration

backend_registration._setup_privateuseone_for_python_backend("second")
torch.autograd.set_multithreading_enabled(False)  # another thread would not see the modes
torch.__future__.set_overwrite_module_params_on_conversion(True)  # lets a module move here
DEVICE = torch.device("second", 0)
CROSSING = "copy_", "_to_copy"
INDEXING = "index", "index_put", "index_put_", "_index_put_impl_"


class Remote(Tensor):
    has_float64 = True
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, stored):
        if stored.dtype == torch.float64 and not cls.has_float64:
            raise TypeError("the second device has no float64")
        layout = {"strides": stored.stride(), "storage_offset": stored.storage_offset()}
        self = cls._make_wrapper_subclass(
            cls, stored.shape, dtype=stored.dtype, device=DEVICE, **layout
        )
        self.stored = stored
        return self

    def __repr__(self):
        return f"Remote({self.stored})"

    def __format__(self, spec):
        return format(self.stored, spec)

    def __deepcopy__(self, memo):
        return self.detach().clone()

    def tolist(self):
        return self.stored.tolist()

    def data_ptr(self):
        return self.stored.data_ptr()

    def numpy(self, force=False):
        if not force:
            raise TypeError("a tensor on the second device cannot become an array")
        return self.stored.numpy()

    @classmethod
    def __torch_dispatch__(cls, operator, types, args=(), kwargs=None):
        with Dispatch():
            return operator(*args, **(kwargs or {}))


def mapped(change, value):
    """With each tensor in it changed. torch's own pytree would be most of these tests' time."""
    if isinstance(value, Tensor):
        return change(value)
    if isinstance(value, dict):
        return {key: mapped(change, own) for key, own in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(mapped(change, own) for own in value)
    return value


def tensors_in(value):
    found = []
    mapped(found.append, value)
    return found


def refuse_mixing(operator, args, kwargs):
    """Given that some operand is remote. Only torch's own arithmetic takes a host scalar."""
    name, first = operator.overloadpacket.__name__, kwargs.get("out", args[0])
    if name in CROSSING:
        return
    operands = args, kwargs
    if name in INDEXING and isinstance(first, Remote):
        operands = args[2:]
    elif operator.namespace == "torchlcg":  # a table of terms stays on the host
        named = zip(operator._schema.arguments, args, strict=False)
        operands = [value for argument, value in named if argument.name != "terms"]
    strict = operator.namespace != "aten" or name in ("cat", "stack")
    on_host = [own for own in tensors_in(operands) if not isinstance(own, Remote)]
    writes_host = operator._schema.is_mutable and any(own is first for own in on_host)
    if writes_host or any(strict or own.ndim for own in on_host):
        raise RuntimeError(f"{name} was given tensors on both the host and the second device")


class Dispatch(_python_dispatch.TorchDispatchMode):
    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        given = tensors_in((args, kwargs))
        from_remote = any(isinstance(own, Remote) for own in given)
        to_remote = kwargs["device"].type == DEVICE.type if kwargs.get("device") else from_remote
        if not (from_remote or to_remote):
            return operator(*args, **kwargs)
        if operator.has_kernel_for_dispatch_key("CompositeImplicitAutograd"):
            with self:
                return operator.decompose(*args, **kwargs)
        if from_remote:
            refuse_mixing(operator, args, kwargs)
        if kwargs.get("generator") is not None:
            raise RuntimeError("the second device was given a generator of the host")

        local = kwargs | ({"device": torch.device("cpu")} if kwargs.get("device") else {})
        own_args, own_kwargs = mapped(lambda own: getattr(own, "stored", own), (args, local))
        result = operator(*own_args, **own_kwargs)
        if operator._schema.is_mutable:
            owners = {id(getattr(own, "stored", own)): own for own in given}
            return mapped(lambda t: owners[id(t)] if id(t) in owners else Remote(t), result)
        result = mapped(Remote, result) if to_remote else result
        if operator.is_view:
            return _python_dispatch.return_and_correct_aliasing(operator, args, kwargs, result)
        return result


class FromPython(TorchFunctionMode):
    """torch makes tensors of Python's numbers out of the dispatcher's sight, so do that here."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = dict(kwargs or {})
        remote = bool(args) and isinstance(args[0], Remote)
        if func is Tensor.new_tensor and remote:
            func, args, kwargs = (
                torch.tensor,
                args[1:],
                {"dtype": args[0].dtype, "device": DEVICE} | kwargs,
            )
        if func in (torch.tensor, torch.as_tensor) and kwargs.get("device") is not None:
            if not isinstance(args[0], Tensor):
                return func(*args, **kwargs | {"device": "cpu"}).to(kwargs["device"])
        elif func in (Tensor.__getitem__, Tensor.__setitem__) and remote:
            tensor, index, *value = args
            index = tuple(map(as_index, index if isinstance(index, tuple) else [index]))
            value = [
                v if isinstance(v, Tensor) else torch.tensor(v, dtype=tensor.dtype) for v in value
            ]
            args = tensor, index, *value
        return func(*args, **kwargs)


def as_index(part):
    if isinstance(part, list | np.ndarray):
        return torch.as_tensor(part, dtype=None if len(part) else torch.int64)
    return part


@contextmanager
def second_device(has_float64=True):
    Remote.has_float64 = has_float64
    with FromPython(), Dispatch():
        yield DEVICE
