"""The optimizer: torch's interface around the multipliers and the projected steps."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..domains import Domain
from ..domains.parameters import parameter_domain
from ..utils.arrays import as_number, as_tensor, require_finite
from ..utils.ranks import Ranks
from .data_parallel import call_and_join
from .evaluation import Evaluation
from .levels import Levels
from .projected_gradient import Iterate

STATE_VERSION = 1


class LCG(torch.optim.Optimizer):
    """Minimise a loss under constraints on mini-batches, with the parameters in a compact set.

    The engine is projected gradient with momentum, not the paper's LCG: each step descends on
    a weighted sum of `loss - level` and the constraints, shifts weight to the largest of them,
    and moves the level to where the sum is zero. The paper has no theory for mini-batches, so
    there is no certificate: check the constraints on all the data afterwards.

    Args:
        params: Parameters, named parameters, or groups, each of which may have its own
            `domain` and `lr`.
        domain: The set of a group's trainable parameters as one vector, or a dict from parameter
            name to set. Each group is held to it separately.
        lr: A factor on the step length, which is otherwise found automatically.
        group: A `torch.distributed` group over which values and gradients are averaged. With
            `None`, that of a `DistributedDataParallel` which the closure runs, if any.

    Raises:
        TypeError: If `params` is a module, or a parameter is not float32 or float64.
        ValueError: If a group has no domain, `lr` is negative, or nothing is trainable.

    Example:
        >>> optimizer = LCG(model.parameters(), L2Ball(10))
        >>> optimizer.step(lambda: (loss(model), {"size": size(model) - 1}))
    """

    state: Any  # keyed by name, not by parameter: a group moves as one vector

    def __init__(
        self,
        params: ParamsT,
        domain: Domain | Mapping[str, Domain] | None = None,
        *,
        lr: float = 1.0,
        group: "torch.distributed.ProcessGroup | None" = None,
    ) -> None:
        if isinstance(params, torch.nn.Module):
            raise TypeError("params is a module: pass model.named_parameters()")
        self._ranks = Ranks(group)
        super().__init__(params, {"domain": domain, "lr": lr})
        if isinstance(domain, Mapping):
            known = {name for each in self.param_groups for name, _ in _named(each)}
            unknown = [name for name in domain if name not in known]
            if unknown:
                raise ValueError(f"domain names {unknown[0]!r}, which is not a parameter")
        self._blocks()

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.__dict__.setdefault("_ranks", Ranks())

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            self._block(len(self.param_groups) - 1)
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    @property
    def level(self) -> float | None:
        """A running estimate of the constrained loss, and not a bound; `None` before any step."""
        return self.state["levels"]["level"] if "levels" in self.state else None

    @property
    def multipliers(self) -> Tensor | None:
        """Estimates, one for each constraint entry in order; `None` before any step."""
        if "levels" not in self.state:
            return None
        return self.state["levels"]["mean_weights"][1:] / self.state["levels"]["mean_weights"][0]

    def _block(self, at: int) -> "_Block | None":
        group = self.param_groups[at]
        if as_number(group["lr"], "lr") < 0:
            raise ValueError(f"lr must not be negative, not {group['lr']}")
        named = _named(group)
        trainable = {name: parameter for name, parameter in named if parameter.requires_grad}
        if not trainable:
            return None
        for name, parameter in trainable.items():
            as_tensor(parameter, f"parameter {name!r}")
        domain = group["domain"]
        if domain is None:
            raise ValueError(f"parameter group {at} has no domain: give one, such as L2Ball(100)")
        if isinstance(domain, Mapping):
            if "param_names" not in group:
                raise ValueError("a dict as domain needs names: pass model.named_parameters()")
            # The default dict is shared by the groups; and a parameter may be frozen for a time.
            others = domain if domain is self.defaults["domain"] else dict(named)
            domain = {n: s for n, s in domain.items() if n in trainable or n not in others}
        positions = [place for place, (name, _) in enumerate(named) if name in trainable]
        return _Block(f"group {at}", trainable, positions, parameter_domain(named, domain), group)

    def _blocks(self) -> "list[_Block]":
        blocks = [block for at in range(len(self.param_groups)) if (block := self._block(at))]
        if not blocks:
            raise ValueError("there are no trainable parameters: none has requires_grad=True")
        return blocks

    def _iterate(self, block: "_Block", held: Tensor) -> Iterate:
        """The block's iterate, started anew if the parameters changed since the last step."""
        saved = self.state.get(block.key)
        iterate = None
        if saved is not None and saved["positions"] == block.positions:
            iterate = Iterate(**_moved(saved["walk"], held.device, held.dtype))
            if torch.equal(iterate.average, held):
                return iterate
        for name, parameter in block.parameters.items():
            require_finite(parameter, f"parameter {name!r}")
        return Iterate.start(block.domain, self._ranks.first(held.clone()))

    @torch.no_grad()
    def step(self, closure: Callable[[], object] | None = None) -> Tensor:  # type: ignore[override]
        """Take one step, and return the batch's loss. After an error, nothing has changed.

        `closure()` runs the model and returns `(loss, constraints)`, or the loss alone; it does
        not call `backward`. The constraints, each to be at most zero, are a tensor, or a list or
        dict of tensors.
        """
        if not callable(closure):
            raise TypeError("step needs a closure that returns (loss, constraints)")
        blocks = self._blocks()
        parameters = [each for block in blocks for each in block.parameters.values()]
        held = [block.read() for block in blocks]
        iterates = [self._iterate(*pair) for pair in zip(blocks, held, strict=True)]
        try:
            for block, iterate in zip(blocks, iterates, strict=True):
                block.write(iterate.point)
            with torch.enable_grad():
                returned, self._ranks = call_and_join(closure, parameters, self._ranks)
                batch = Evaluation(returned, parameters, self._ranks)
            levels = self._levels(batch)
            gradients = batch.gradient(levels.weights()).split([len(each) for each in held])
            iterates = [
                iterate.after(block.domain, gradient.to(iterate.point), float(block.group["lr"]))
                for block, iterate, gradient in zip(blocks, iterates, gradients, strict=True)
            ]
            levels = levels.after(batch.values)
            held = [iterate.average for iterate in iterates]
        finally:
            for block, vector in zip(blocks, held, strict=True):
                block.write(vector)
        self.state["levels"] = vars(levels)
        for block, iterate in zip(blocks, iterates, strict=True):
            iterate = replace(iterate, average=block.read())  # as rounded to each parameter's dtype
            self.state[block.key] = {"positions": block.positions, "walk": vars(iterate)}
        return batch.loss.detach()

    def _levels(self, batch: Evaluation) -> Levels:
        batch.require_gradient_paths()
        if "levels" in self.state:
            levels = Levels(**self.state["levels"])
        else:
            levels = Levels.start(batch.layout, batch.values)
        if batch.layout != levels.layout:
            raise ValueError(
                "the closure must return the same constraints on every batch, but their names "
                f"and sizes went from {dict(levels.layout[1:])} to {dict(batch.layout[1:])}"
            )
        return levels.with_slopes(batch.gradient_norms()) if levels.wants_slopes() else levels

    def state_dict(self) -> dict[str, Any]:
        """Tensors and plain values, safe for `weights_only`. The domains are not included."""
        saved = super().state_dict()
        for group in saved["param_groups"]:
            del group["domain"]
        return {**saved, "version": STATE_VERSION}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue exactly where `state_dict` was taken, given the model's state from then too."""
        version = state_dict.get("version")
        if not isinstance(version, int):
            raise ValueError("state_dict has no version: it is not from torchlcg.optim.LCG")
        if version > STATE_VERSION:
            raise ValueError(
                f"state_dict has version {version}, and this torchlcg reads up to "
                f"{STATE_VERSION}: upgrade torchlcg"
            )
        if len(state_dict["param_groups"]) != len(self.param_groups):
            raise ValueError("state_dict has a different number of parameter groups")
        state, groups = dict(state_dict["state"]), []
        pairs = zip(state_dict["param_groups"], self.param_groups, strict=True)
        for at, (saved, own) in enumerate(pairs):
            _require_same_size(state.get(f"group {at}"), own["params"], at)
            saved = {key: value for key, value in saved.items() if key != "param_names"}
            groups.append({**saved, "domain": own["domain"]})
        if "levels" in state:
            state["levels"] = _moved(state["levels"], torch.device("cpu"), torch.float64)
        super().load_state_dict({"state": state, "param_groups": groups})


@dataclass(frozen=True)
class _Block:
    """A group's trainable parameters, as one vector in one set."""

    key: str
    parameters: dict[str, Tensor]
    positions: list[int]  # in the group, which may hold frozen parameters too
    domain: Domain
    group: dict[str, Any]

    def read(self) -> Tensor:
        return torch.cat([parameter.reshape(-1) for parameter in self.parameters.values()])

    def write(self, vector: Tensor) -> None:
        pieces = vector.split([parameter.numel() for parameter in self.parameters.values()])
        for parameter, piece in zip(self.parameters.values(), pieces, strict=True):
            parameter.copy_(piece.view(parameter.shape))


def _named(group: dict[str, Any]) -> list[tuple[str, Tensor]]:
    names = group.get("param_names") or map(str, range(len(group["params"])))
    return list(zip(names, group["params"], strict=True))


def _moved(fields: dict[str, Any], device: torch.device, dtype: torch.dtype) -> dict[str, Any]:
    return {k: v.to(device, dtype) if isinstance(v, Tensor) else v for k, v in fields.items()}


def _require_same_size(saved: dict[str, Any] | None, parameters: list[Tensor], at: int) -> None:
    if saved is not None:
        size = sum(p.numel() for place, p in enumerate(parameters) if place in saved["positions"])
        if size != len(saved["walk"]["point"]):
            raise ValueError(f"state_dict is for parameters of other sizes, in group {at}")
