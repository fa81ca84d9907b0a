"""The parts of built-in functions, on a batch of points and smooth near the answers."""

import torch
from torch import Tensor

from ..functions.terms import CVaRTerm, QuadraticTerm, SquaredHingeTerm, Term
from .faces import Face
from .matrices import column, marked, rows_of, times, transposed_times

_WHOLE = 1 - 1e-12  # what a sum of caps reaches, allowing for rounding


class Squares:
    """A quadratic or a squared hinge."""

    def __init__(self, part: Term) -> None:
        self.part, self.matrix = part, part.matrix.double()

    def linearise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The (batch, 1) value and the (batch, size) gradient."""
        image = times(self.matrix, x)
        if isinstance(self.part, QuadraticTerm):
            gradient = (image + transposed_times(self.matrix, x)) / 2
            return (x * image).sum(1, keepdim=True) / 2, gradient
        excess = self._excess(image)
        weighted = excess * _probabilities(self.part, x)
        value = (weighted * excess).sum(1, keepdim=True)
        return value, transposed_times(self.matrix, 2 * weighted)

    def hessian(self, x: Tensor, face: Face) -> Tensor:
        images = face.images(self.matrix)
        if isinstance(self.part, QuadraticTerm):
            half = face.restrict(images.mT)
            return (half + half.mT) / 2
        bends = 2 * _probabilities(self.part, x) * self._outside(times(self.matrix, x))
        return (images.mT * bends[:, None]) @ images

    def _outside(self, image: Tensor) -> Tensor:
        assert isinstance(self.part, SquaredHingeTerm)
        return (image <= self.part.lower) | (image >= self.part.upper)

    def _excess(self, image: Tensor) -> Tensor:
        assert isinstance(self.part, SquaredHingeTerm)
        # Where both limits are one number, a perfect fit must still pass its gradient on.
        nearest = torch.where(image >= self.part.upper, self.part.upper, self.part.lower)
        return torch.where(self._outside(image), image - nearest, 0)


class Tail:
    """A CVaR while each row stays inside the tail, outside it, or on its boundary.

    It is then affine: the rows inside take their whole caps, and one row of the boundary, the
    pivot, takes the rest. The boundary's other rows must tie with the pivot.
    """

    def __init__(self, part: CVaRTerm, x: Tensor, unit: Tensor, near: Tensor, used: Tensor) -> None:
        self.part = part
        losses, caps = self._losses(x), self._caps(x)
        self._pivot = self._quantile_row(losses, caps)
        above = losses - losses.gather(1, self._pivot)
        change = rows_of(part.matrix, self._pivot).abs().amax(2) * unit
        width = near * (change + losses.abs().mean(1, keepdim=True))
        reached = above >= -width
        # Rows that all fit into the tail may tie by chance, and are free to part.
        crowded = (caps * reached).sum(1, keepdim=True) * _WHOLE > 1
        boundary = (above.abs() <= width) & (caps > 0) & crowded
        self._inside = reached & ~boundary
        room = 1 - (caps * self._inside).sum(1, keepdim=True)
        self._even_share = room / (caps * boundary).sum(1, keepdim=True).clamp(min=1e-300)
        self._tied, self.binding = marked((boundary & used).scatter(1, self._pivot, False))

    def keep(self, items: Tensor) -> None:
        """Release the ties of other items, whose CVaR is under its limit."""
        places, self.binding = marked(self.binding & items)
        self._tied = self._tied.gather(1, places)

    def value(self, x: Tensor) -> Tensor:
        """The true value, wherever the rows have gone."""
        losses, caps = self._losses(x), self._caps(x)
        cut = losses.gather(1, self._quantile_row(losses, caps))
        return cut + (caps * torch.relu(losses - cut)).sum(1, keepdim=True)

    def linearise(self, x: Tensor) -> tuple[Tensor, Tensor]:
        taken = self._caps(x) * self._inside
        taken = taken.scatter_add(1, self._pivot, 1 - taken.sum(1, keepdim=True))
        gradient = self.part.sign * transposed_times(self.part.matrix, taken)
        value = (gradient * x).sum(1, keepdim=True)
        if self.part.offset is not None:
            value = value + (taken * self.part.offset).sum(1, keepdim=True)
        return value, gradient

    def ties(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """How far each tied row's loss is above the pivot's, and the gradients of that."""
        chosen = torch.cat([self._pivot, self._tied], 1)
        rows = self.part.sign * rows_of(self.part.matrix, chosen)
        losses = (rows * x[:, None]).sum(2)
        if self.part.offset is not None:
            losses = losses + self.part.offset.expand(len(x), -1).gather(1, chosen)
        return losses[:, 1:] - losses[:, :1], rows[:, 1:] - rows[:, :1]

    def tie_weights(self, x: Tensor, shares: Tensor | None) -> Tensor:
        """A first guess at the probabilities that the tied rows take."""
        caps = self._caps(x)
        # The solver's shares are of caps that it has cut to 2.
        taken = caps * self._even_share if shares is None else caps.clamp(max=2) * shares
        return taken.gather(1, self._tied) * self.binding

    def _losses(self, x: Tensor) -> Tensor:
        losses = self.part.sign * times(self.part.matrix, x)
        return losses if self.part.offset is None else losses + self.part.offset

    def _caps(self, x: Tensor) -> Tensor:
        caps = _probabilities(self.part, x) / column(self.part.tail, x)
        return caps.expand(len(x), self.part.matrix.shape[-2])

    def _quantile_row(self, losses: Tensor, caps: Tensor) -> Tensor:
        count = losses.shape[1]
        if self.part.weights is None:
            count = min(count, int(1 / caps[:, 0].min()) + 1)
        order = losses.topk(count, 1).indices
        short = (caps.gather(1, order).cumsum(1) < _WHOLE).sum(1, keepdim=True)
        return order.gather(1, short.clamp(max=count - 1))


def _probabilities(part: Term, like: Tensor) -> Tensor:
    assert isinstance(part, CVaRTerm | SquaredHingeTerm)
    if part.weights is None:
        return column(1 / part.matrix.shape[-2], like)
    return part.weights / part.weights.sum(-1, keepdim=True)
