"""What a solve returns."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .status import Status
from .utils.archive import read_fields, write_fields
from .utils.files import PathLike

PerConstraint = list[float | Tensor] | dict[Any, float | Tensor]
_VERSION = 1
_STORED: dict[Any, tuple[str, ...]] = {
    Tensor | dict: ("x",),
    Tensor: ("history",),
    str: ("status", "message"),
    int: ("iterations",),
    float: ("objective", "lower_bound", "violation", "seconds", "residual"),
    list | dict: ("constraints", "multipliers"),
    dict: ("tolerances", "_state"),
}


class Record(NamedTuple):
    """The best point and bound after one round."""

    iteration: int
    seconds: float
    objective: float
    lower_bound: float
    gap: float
    violation: float


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The answer, and how good it is proven to be. Every figure is that of `x`."""

    x: Any  # a tensor, or for a module a dict by parameter name
    status: Status
    message: str  # the cause and the remedy
    objective: float
    lower_bound: float  # on the optimum; -inf where none is proven
    violation: float  # the largest, in the constraint's own units
    constraints: PerConstraint  # each function's value; a dict if they were given as one
    multipliers: PerConstraint  # >= 0; under two limits, negative where the lower one binds
    tolerances: dict[Any, float | Tensor]  # absolute: under "objective", and each name or position
    iterations: int
    seconds: float
    history: list[Record]
    residual: float = math.nan  # near-KKT, in the objective's units; NaN after a convex solve
    _state: dict[str, Tensor] = field(default_factory=dict)  # for warm starts
    conflict: tuple[Any, ...] = ()  # for `infeasible`, the constraints' names or positions

    @property
    def gap(self) -> float:
        return self.objective - self.lower_bound

    def save(self, path: PathLike) -> None:
        """Write a file that `Result.load` reads. A failure leaves an earlier file whole."""
        history = torch.tensor(self.history, dtype=torch.float64).reshape(-1, len(Record._fields))
        write_fields(path, "Result", _VERSION, {**vars(self), "history": history})

    @classmethod
    def load(cls, path: PathLike) -> "Result":
        """Read a saved result, with its tensors on the CPU. No code in the file is run."""
        stored, fields = read_fields(path, "Result", _VERSION), dict[str, Any]()
        for kind, names in _STORED.items():
            for name in names:
                fields[name] = stored.get(name)
                if not isinstance(fields[name], kind):
                    raise ValueError(f"{path} is damaged: {name} is missing or of the wrong type")
        try:
            history = [Record(int(count), *rest) for count, *rest in fields["history"].tolist()]
            fields["conflict"] = tuple(stored.get("conflict", ()))  # the first release had none
            fields.update(status=Status(fields["status"]), history=history)
            return cls(**fields)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{path} is damaged: {error}") from None

    def __repr__(self) -> str:
        proof = f"  lower bound  {self.lower_bound:.8g}\n  gap          {self.gap:.2g}\n"
        if not math.isnan(self.residual):
            proof = f"  residual     {self.residual:.2g}\n"
        return (
            f"Result: {self.status}. {self.message}\n"
            f"  objective    {self.objective:.8g}\n{proof}"
            f"  violation    {self.violation:.2g}\n"
            f"  iterations   {self.iterations}, in {self.seconds:.3g} s"
        )


@dataclass(frozen=True, eq=False)
class Progress:
    """What a callback gets: the best point and bound so far."""

    iteration: int
    seconds: float
    objective: float
    lower_bound: float
    gap: float
    violation: float
    result: Callable[[], Result] = field(repr=False)  # the Result of stopping here

    @property
    def x(self) -> Any:
        return self.result().x
