"""How much each built-in function typically changes near a point, judged from its data."""

from collections.abc import Callable

import torch
from torch import Tensor


class ScaleEstimate:
    """Treats a matrix's columns as independent, so that `A @ x` has size `|sizes * x|`.

    Figures are (batch or 1, ...) and float64. A share of a typical column is added, so that the
    change does not vanish at the origin.
    """

    def __init__(self, batch: int, functions: int, size: int, device: torch.device) -> None:
        self._linear = torch.zeros(batch, functions, size, dtype=torch.float64, device=device)
        self._squared: tuple[Tensor, Tensor] | None = None

    def add_linear(self, functions: int | Tensor, sizes: Tensor) -> None:
        """Terms that grow in proportion to columns of these sizes."""
        self._linear[:, functions] += sizes

    def add_squared(self, function: int, sizes: Tensor, aim: Tensor | float) -> None:
        """A term that is the squared distance of such columns' sum from a number of size `aim`."""
        if self._squared is None:
            self._squared = torch.zeros_like(self._linear), torch.zeros_like(self._linear[..., 0])
        self._squared[0][:, function] += sizes
        self._squared[1][:, function] += aim

    def near(self, reach: float) -> Callable[[Tensor], Tensor]:
        """The changes as a function of the point, in a domain with entries up to `reach`."""
        sizes, aims = self._linear, None
        if self._squared is not None:
            sizes, aims = torch.cat([sizes, self._squared[0]], 1), self._squared[1]
        used = sizes.count_nonzero(2)
        typical = (torch.xlogy(sizes.sign(), sizes).sum(2) / used).exp()  # the geometric mean
        floor = typical.nan_to_num(0.0) * (0.1 * min(reach, 1.0) or 1.0)
        functions = self._linear.shape[1]
        constant = used.reshape(len(used), -1, functions).sum(1) == 0
        floor[:, :functions] += constant  # such a function has no scale of its own

        def changes(point: Tensor) -> Tensor:
            spread = torch.linalg.vector_norm(sizes * point[:, None], dim=2) + floor
            if aims is None:
                return spread
            squared = spread[:, functions:]
            return torch.addcmul(spread[:, :functions], squared, squared + aims, value=0.1)

        return changes

    def costs(self) -> Tensor:
        """The size of each column in the objective."""
        costs = self._linear[:, 0]
        return costs if self._squared is None else costs + self._squared[0][:, 0]
