"""Calls the user's `build`, for a whole batch at once where `torch.vmap` can."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from ..functions import Constraint, Function
from ..functions.checks import check_limits, shapes_only
from ..functions.quadratic import QuadraticTerm
from ..functions.term import Change
from ..problem.arguments import check_builtin, read_constraints
from ..problem.constraint_rows import label
from ..utils.devices import moved, working_device

Build = Callable[..., Any]


@dataclass(frozen=True)
class Batch:
    """Problems of one form. A built-in's tensor has a leading dimension of `count`, or is shared.

    A limit that is a tensor is (count or 1, entries or 1).
    """

    objective: Any
    constraints: dict[Any, Constraint]
    count: int = 1

    @property
    def functions(self) -> list[Any]:
        return [self.objective, *(constraint.fn for constraint in self.constraints.values())]

    @property
    def built_in(self) -> bool:
        return all(isinstance(function, Function) for function in self.functions)

    def changed(self, data: Change, limits: Change) -> "Batch":
        """The same problems on other tensors."""

        def change(function: Any) -> Any:
            return function.with_data(data) if isinstance(function, Function) else function

        objective, constraints = change(self.objective), {}
        with shapes_only():
            for key, old in self.constraints.items():
                ends = _if_tensor(limits, old.lower), _if_tensor(limits, old.upper)
                constraints[key] = Constraint(change(old.fn), *ends)
        return Batch(objective, constraints, self.count)

    def placed(self, home: torch.device) -> "Batch":
        """The same problems where their float64 arithmetic runs, for a caller on `home`."""
        device = working_device(home)

        def place(function: Any) -> Any:
            if isinstance(function, Function):
                return function.on(device)
            if device == home:
                return function
            return lambda x: tree_map_only(Tensor, Tensor.cpu, function(moved(x, home)))

        constraints = {}
        with shapes_only():
            for key, old in self.constraints.items():
                ends = (
                    _if_tensor(lambda end: end.to(device), own) for own in (old.lower, old.upper)
                )
                constraints[key] = Constraint(place(old.fn), *ends)
        return Batch(place(self.objective), constraints, self.count)

    def widened(self) -> "Batch":
        """In float64. A quadratic keeps its dtype, which says how indefinite rounding makes it."""
        terms = (t for f in self.functions if isinstance(f, Function) for _, t in f.terms)
        # Terms on one matrix must still share it.
        copies = {id(t.matrix): t.matrix for t in terms if isinstance(t, QuadraticTerm)}

        def widen(tensor: Tensor) -> Tensor:
            if id(tensor) not in copies:
                copies[id(tensor)] = tensor.double()
            return copies[id(tensor)]

        return self.changed(widen, widen)

    def check(self) -> None:
        """Raise if the built-ins hold bad values, do not fit together, or are not convex."""
        names = ["the objective", *map(label, self.constraints)]
        pairs = zip(names, self.functions, strict=True)
        known = [(name, function) for name, function in pairs if isinstance(function, Function)]
        for name, function in known:
            other, first = known[0]
            if function.size != first.size:
                raise ValueError(
                    f"{name} takes {function.size} variables, but {other} {first.size}"
                )
            function.check()
            if not function.convex:
                raise ValueError(f"a Layer needs a convex problem, but {name} is not convex")
        if isinstance(self.objective, Function) and self.objective.outputs is not None:
            count = self.objective.outputs
            raise ValueError(
                f"the objective must be a scalar, but gives {count} values; "
                "if the input is a batch, say so with in_dims"
            )
        for key, constraint in self.constraints.items():
            check_limits(*constraint.ends)
            check_builtin(constraint, key)


def build_one(build: Build, inputs: Sequence[Any]) -> Batch:
    built = build(*inputs)
    if not isinstance(built, tuple | list) or len(built) != 2 or not callable(built[0]):
        raise TypeError(
            "build must return (objective, constraints), as in (Linear(c), []), "
            f"not {type(built).__name__}"
        )
    batch = Batch(built[0], read_constraints(built[1]))
    return batch.changed(lambda data: data, lambda limit: limit.reshape(1, -1))


def build_together(
    build: Build, inputs: Sequence[Any], dims: Sequence[int | None], count: int
) -> Batch | None:
    """`None` if `build` gives plain callables, or does what `torch.vmap` cannot follow."""
    traced: list[Batch] = []
    varying: dict[int, Tensor] = {}

    def note(tensor: Tensor) -> Tensor:
        # vmap would expand a shared tensor, and its gradient with it, so those go around it.
        if torch._C._functorch.is_batchedtensor(tensor):
            varying[id(tensor)] = tensor
        return tensor

    def trace(_: Tensor, *own: Tensor) -> tuple[Tensor, ...]:
        given = iter(own)
        item = [x if dim is None else next(given) for x, dim in zip(inputs, dims, strict=True)]
        traced.append(build_one(build, item).changed(note, note))
        return _, *varying.values()

    batched = [x.movedim(dim, 0) for x, dim in zip(inputs, dims, strict=True) if dim is not None]
    try:
        with shapes_only():
            _, *stacked = torch.vmap(trace)(batched[0], *batched)
    except (
        Exception
    ):  # a true fault comes back, with a plain traceback, when items are built singly
        return None
    if not traced[0].built_in:
        return None
    found = dict(zip(varying, stacked, strict=True))
    batch = traced[0].changed(
        lambda data: found.get(id(data), data),
        lambda limit: found[id(limit)][:, 0] if id(limit) in found else limit,
    )
    return dataclasses.replace(batch, count=count)


def _if_tensor(change: Change, value: Any) -> Any:
    return change(value) if isinstance(value, Tensor) else value
