"""One evaluation of the user's closure: named values, and gradients of their weighted sums."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..utils.ranks import Ranks


class Evaluation:
    """The loss and the constraints as one vector, averaged over the ranks."""

    def __init__(self, returned: Any, parameters: Sequence[Tensor], ranks: Ranks) -> None:
        self.loss, constraints = _split(returned)
        pieces = [("the loss", self.loss), *_named(constraints)]
        self.layout = [(name, piece.numel()) for name, piece in pieces]
        self._pieces = [piece for _, piece in pieces]
        self._parameters = parameters
        self._ranks = ranks
        flat = [piece.detach().reshape(-1).to(parameters[0].device) for piece in self._pieces]
        self.values = ranks.mean(torch.cat([piece.double() for piece in flat])).cpu()
        if not self.values.isfinite().all():
            at = int((~self.values.isfinite()).nonzero()[0])
            kind = "NaN" if self.values[at].isnan() else "infinite"
            raise ValueError(f"{self._name(at)} is {kind} on this batch; no step was taken")

    def _name(self, at: int) -> str:
        return [
            name if size == 1 else f"entry {entry} of {name}"
            for name, size in self.layout
            for entry in range(size)
        ][at]

    def require_gradient_paths(self) -> None:
        """A constant constraint is fine while it holds: a batch may lack a class."""
        for (name, _), piece in zip(self.layout, self._pieces, strict=True):
            if not piece.requires_grad and (piece is self.loss or (piece > 0).any()):
                raise ValueError(
                    f"{name} has no gradient path to the parameters: compute it inside the "
                    "closure, without detach(), item() or torch.tensor([...])"
                )

    def _gradient(self, weights: Tensor) -> Tensor:
        shares = weights.split([size for _, size in self.layout])
        pairs = [pair for pair in zip(self._pieces, shares, strict=True) if pair[0].requires_grad]
        found: Sequence[Tensor | None] = [None] * len(self._parameters)
        if pairs:
            found = torch.autograd.grad(
                [piece for piece, _ in pairs],
                self._parameters,
                [share.to(piece).reshape(piece.shape) for piece, share in pairs],
                retain_graph=True,
                allow_unused=True,
            )
        device = self._parameters[0].device
        flat = [
            (torch.zeros_like(parameter) if part is None else part.to_dense()).flatten().to(device)
            for parameter, part in zip(self._parameters, found, strict=True)
        ]
        return self._ranks.mean(torch.cat(flat))

    def gradient(self, weights: Tensor) -> Tensor:
        """The gradient of `weights @ values`, as one vector."""
        gradient = self._gradient(weights)
        if not gradient.isfinite().all():
            # Autograd spreads a NaN even through a weight of zero, so each is tried on its own.
            raise ValueError(
                f"the gradient of {self._culprit()} is NaN or infinite on this batch; "
                "no step was taken"
            )
        return gradient

    def _culprit(self) -> str:
        for (name, _), piece in zip(self.layout, self._pieces, strict=True):
            if piece.requires_grad:
                found = torch.autograd.grad(
                    piece,
                    self._parameters,
                    torch.ones_like(piece),
                    retain_graph=True,
                    allow_unused=True,
                )
                if any(part is not None and not part.to_dense().isfinite().all() for part in found):
                    return name
        return "the loss or a constraint"

    def gradient_norms(self) -> Tensor:
        """Each function's gradient norm, found one at a time so that no Jacobian is held."""
        slopes = torch.zeros_like(self.values)
        for at in range(len(slopes)):
            weights = torch.zeros_like(slopes)
            weights[at] = 1
            slopes[at] = norm(self.gradient(weights))
        return slopes


def norm(vector: Tensor) -> float:
    return torch.linalg.vector_norm(vector, dtype=torch.float64).item()


def _split(returned: Any) -> tuple[Tensor, Any]:
    if isinstance(returned, Tensor):
        returned = returned, None
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise TypeError("the closure must return (loss, constraints), or the loss alone")
    loss, constraints = returned
    if not isinstance(loss, Tensor):
        raise TypeError(f"the loss must be a tensor, not {type(loss).__name__}")
    if loss.numel() != 1:
        raise ValueError(f"the loss must be a scalar, not of shape {tuple(loss.shape)}")
    return loss, constraints


def _named(constraints: Any) -> Iterator[tuple[str, Tensor]]:
    if isinstance(constraints, Mapping):
        named = [(f"constraint {key!r}", value) for key, value in constraints.items()]
    elif isinstance(constraints, tuple | list):
        named = [(f"constraint {at}", value) for at, value in enumerate(constraints)]
    else:
        named = [] if constraints is None else [("the constraint", constraints)]
    for name, value in named:
        if not isinstance(value, Tensor) or not value.is_floating_point():
            kind = value.dtype if isinstance(value, Tensor) else type(value).__name__
            raise TypeError(f"{name} must be a float tensor, such as value - limit, not {kind}")
        yield name, value
