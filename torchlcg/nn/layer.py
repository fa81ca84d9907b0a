"""A convex problem as a module."""

import functools
import math
import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..domains import Domain, Product
from ..domains.base import check_shape, fixed_shape
from ..domains.builtin import BuiltIn
from ..domains.flat import FlatDomain
from ..domains.product import require_domain
from ..functions import Function
from ..status import ConvergenceWarning, InfeasibleError, Status
from ..utils.arrays import ArrayLike, as_count, as_tensor, require_finite
from ..utils.devices import common_device, moved, working_device
from .answers import Answers, solve_built_in, solve_callables
from .batch import Batch, Build, build_one, build_together
from .implicit import differentiable

Dims = Sequence[int | None]


class InfeasibleWarning(ConvergenceWarning):
    """Some items of a layer's batch are proven to have no feasible point."""


class SolvingModule(torch.nn.Module):
    """What the layers share: solving a batch, the statuses, and warm starts."""

    def __init__(
        self, domain: Domain, x0: Any, warm_start: bool, on_infeasible: str, max_iter: int
    ) -> None:
        super().__init__()
        if on_infeasible not in ("warn", "raise"):
            raise ValueError(f"on_infeasible must be 'warn' or 'raise', not {on_infeasible!r}")
        if not isinstance(warm_start, bool):
            raise TypeError(f"warm_start must be True or False, not {type(warm_start).__name__}")
        self.domain = require_domain(domain, "domain")
        self.warm_start, self.on_infeasible = warm_start, on_infeasible
        self.max_iter = as_count(max_iter, "max_iter")
        self.status: list[Status] = []
        self._x0 = None if x0 is None else as_tensor(x0, "x0").detach().clone()
        if self._x0 is not None:
            require_finite(self._x0, "x0")
        self._warm: list[Any] = []

    def _solve(self, build: Build, inputs: Sequence[Any], dims: Dims, like: list[Tensor]) -> Tensor:
        """The result has the dtype that the tensors in `like` promote to."""
        self.status = []
        count = _batch_size(inputs, dims)
        batches = self._batches(build, inputs, dims, count, like)
        warm = self._warm if self.warm_start and len(self._warm) == len(batches) else []
        points, solved = [], []
        for at, batch in enumerate(batches):
            point, answers = self._solve_batch(batch, like, warm[at] if warm else None)
            points.append(point)
            solved.append(answers)
        self._warm = [answers.warm for answers in solved] if self.warm_start else []
        self.status = [status for answers in solved for status in answers.status]
        self._report(solved)
        return points[0][0] if count is None else torch.cat(points)

    def _batches(
        self, build: Build, inputs: Sequence[Any], dims: Dims, count: int | None, like: list[Tensor]
    ) -> list[Batch]:
        if count is None:
            return [build_one(build, inputs)]
        batch = build_together(build, inputs, dims, count)
        if batch is not None and self._flat_domain(batch, like)[0].coordinates is not None:
            return [batch]
        pairs = list(zip(inputs, dims, strict=True))
        columns = [[x] * count if dim is None else x.unbind(dim) for x, dim in pairs]
        return [build_one(build, item) for item in zip(*columns, strict=True)]

    def _solve_batch(self, batch: Batch, like: list[Tensor], warm: Any) -> tuple[Tensor, Answers]:
        flat_domain, dtype, home = self._flat_domain(batch, like)
        batch = batch.placed(home)
        if batch.built_in:
            batch = batch.widened()
            batch.check()
            answers = solve_built_in(batch, flat_domain, self.max_iter, warm)
        else:
            batch.check()
            answers = solve_callables(batch, flat_domain, self._x0, self.max_iter, warm)
            batch = batch.widened()
        point = differentiable(batch, flat_domain, answers, dtype)
        return moved(point.reshape(-1, *flat_domain.shape).to(dtype), home), answers

    def _flat_domain(
        self, batch: Batch, like: list[Tensor]
    ) -> tuple[FlatDomain, torch.dtype, torch.device]:
        """Where to solve, and the result's dtype and device. Only a user's code runs in float32."""
        known = [function for function in batch.functions if isinstance(function, Function)]
        shape = fixed_shape(self.domain) if self._x0 is None else tuple(self._x0.shape)
        if shape is None and not known:
            raise ValueError("the variable's shape is not known: give the Layer an x0")
        shape = (known[0].size,) if shape is None else shape
        if known and math.prod(shape) != known[0].size:
            source = "the domain is for" if self._x0 is None else "x0 has"
            raise ValueError(
                f"{source} shape {shape}, but the functions take {known[0].size} variables"
            )
        check_shape(self.domain, shape)
        data = [matrix for function in known for matrix in function.matrices]
        given = like or data or [torch.empty(0, device="cpu") if self._x0 is None else self._x0]
        dtype = functools.reduce(torch.promote_types, (tensor.dtype for tensor in given))
        working = torch.float64 if batch.built_in and _built_in(self.domain) else dtype
        home = common_device(tensor.device for tensor in data + given)
        return FlatDomain(self.domain, shape, working, working_device(home)), dtype, home

    def _report(self, solved: list[Answers]) -> None:
        total = len(self.status)
        for status in dict.fromkeys(self.status):
            items = [item for item, own in enumerate(self.status) if own == status]
            which = f"{len(items)} of {total} items (first: item {items[0]})"
            if status == Status.INFEASIBLE:
                names = next(answers.conflict for answers in solved if status in answers.status)
                why = f"no point of the domain meets {' together with '.join(names[:10])}"
                if self.on_infeasible == "raise":
                    raise InfeasibleError(f"{which} are infeasible: {why}")
                # A text that never changes is shown once, not at every step of training.
                warnings.warn(
                    f"some items are infeasible (see layer.status): {why}; they get their "
                    "least-violating point and a zero gradient",
                    InfeasibleWarning,
                    stacklevel=3,
                )
            elif status != Status.OPTIMAL:
                warnings.warn(
                    f"{status}: {which} are not proven optimal; raise max_iter, or rescale",
                    ConvergenceWarning,
                    stacklevel=3,
                )


class Layer(SolvingModule):
    """Maps inputs to the minimiser of a convex problem, differentiably.

    Args:
        build: `build(*inputs)` returns the `(objective, constraints)` of one problem, as `solve`
            takes them. Plain callables are taken to be convex. It may be a module.
        domain: The compact convex set.
        in_dims: Each input's batch dimension, or `None` for a shared input, as in `torch.vmap`.
            One integer serves for all inputs; `None` means no batch.
        x0: Gives the variable's shape where nothing else does, and plain callables their start.
        warm_start: Whether each call starts from the last call's answers.
        on_infeasible: `"warn"` gives such an item its least-violating point and a zero gradient;
            `"raise"` raises `InfeasibleError`.
        max_iter: The most rounds in a solve.

    Attributes:
        status: The last call's `Status` for each item.

    Raises:
        TypeError, ValueError: On bad input, or when a call's problem is not convex.

    Example:
        >>> nearest = lambda scores: (Quadratic(torch.eye(5), -scores), [])
        >>> sparsemax = Layer(nearest, Simplex(), in_dims=0)
        >>> weights = sparsemax(torch.randn(8, 5, requires_grad=True))
    """

    def __init__(
        self,
        build: Build,
        domain: Domain,
        in_dims: int | Dims | None = None,
        *,
        x0: ArrayLike | None = None,
        warm_start: bool = False,
        on_infeasible: str = "warn",
        max_iter: int = 2000,
    ) -> None:
        super().__init__(domain, x0, warm_start, on_infeasible, max_iter)
        if not callable(build):
            raise TypeError(f"build must be a function, not {type(build).__name__}")
        dims = in_dims if isinstance(in_dims, tuple | list) else [in_dims]
        if not all(dim is None or type(dim) is int for dim in dims):
            raise TypeError(f"in_dims must be None, an integer or a tuple of them, not {in_dims!r}")
        self.build, self.in_dims = build, in_dims

    @torch.compiler.disable
    def forward(self, *inputs: object) -> Tensor:
        """Solve the problems that `build` makes of `inputs`.

        Args:
            *inputs: Tensors or arrays, batched as `in_dims` says, or other shared objects.

        Returns:
            The minimisers, with the batch first, in the inputs' dtype.
        """
        dims: Any = self.in_dims
        if not isinstance(dims, tuple | list):
            dims = [dims] * len(inputs)
        if len(dims) != len(inputs):
            raise ValueError(f"in_dims has {len(dims)} entries, but there are {len(inputs)} inputs")
        given = [
            _read_input(x, dim, f"input {at}")
            for at, (x, dim) in enumerate(zip(inputs, dims, strict=True))
        ]
        like = [x for x in given if isinstance(x, Tensor) and x.is_floating_point()]
        # As in torch's own arithmetic, a lone number does not widen the result.
        return self._solve(self.build, given, dims, [x for x in like if x.ndim] or like)

    def extra_repr(self) -> str:
        return f"domain={self.domain!r}, in_dims={self.in_dims}"


def _read_input(value: Any, dim: int | None, name: str) -> Any:
    """Arrays and frames become tensors. Masks, indices and other shared objects do not."""
    if isinstance(value, Tensor):
        return as_tensor(value, name) if value.is_floating_point() else value
    is_array = hasattr(value, "__array__") and getattr(value, "ndim", 0) > 0
    if dim is not None or (is_array and value.__array__().dtype.kind == "f"):
        return as_tensor(value, name)
    return value


def _batch_size(inputs: Sequence[Any], dims: Dims) -> int | None:
    sizes = []
    for at, (x, dim) in enumerate(zip(inputs, dims, strict=True)):
        if dim is not None:
            if not -x.ndim <= dim < x.ndim:
                raise ValueError(f"in_dims is {dim} for input {at}, of shape {tuple(x.shape)}")
            if x.layout != torch.strided:
                raise ValueError(
                    f"input {at} is sparse, so it must be shared: set its in_dims to None"
                )
            sizes.append(x.shape[dim])
    if len(set(sizes)) > 1:
        raise ValueError(f"the batched inputs have different batch sizes: {sizes}")
    if 0 in sizes:
        raise ValueError("the batch is empty")
    return sizes[0] if sizes else None


def _built_in(domain: Domain) -> bool:
    if isinstance(domain, Product):
        return all(_built_in(part) for part, _ in domain.parts)
    return isinstance(domain, BuiltIn)
