"""Sets of matrices that limit the spectrum."""

import torch
from torch import Tensor

from ..utils.arrays import require_finite
from .budget import project_simplex
from .builtin import Ball, BuiltIn, largest_entry
from .eigen import DENSE_UP_TO, certified_pair, lanczos


class MatrixDomain(BuiltIn):
    """A set whose variable is a matrix."""

    _square = False

    def _check(self, shape: tuple[int, ...]) -> None:
        super()._check(shape)
        if len(shape) != 2 or (self._square and shape[0] != shape[1]):
            kind = "a square matrix" if self._square else "a matrix"
            raise ValueError(f"{self!r} needs {kind}, not a variable of shape {tuple(shape)}")

    def _arrange(self, tensor: Tensor) -> Tensor:
        self._check(tuple(tensor.shape))
        require_finite(tensor, f"the matrix given to {self!r}")
        return tensor.double()


class NuclearBall(Ball, MatrixDomain):
    """Matrices whose singular values sum to at most `radius`.

    Args:
        radius: A positive number.

    Raises:
        ValueError: If an argument is out of range.
    """

    def _rank_one(self, wide: Tensor, left: Tensor) -> Tensor:
        right = left @ wide
        return torch.outer(left, right * (-self.radius / right.norm().clamp(min=1e-100)))

    def _vertex(self, direction: Tensor) -> Tensor:
        rows, columns = direction.shape
        if rows > columns:
            return self._vertex(direction.T).T
        wide = direction / largest_entry(direction)
        left = None
        if rows > DENSE_UP_TO:
            left = lanczos(lambda vector: wide @ (vector @ wide), rows, wide.device)
        if left is None:
            left = torch.linalg.eigh(wide @ wide.T).eigenvectors[:, -1]
        return self._rank_one(wide, left)

    def _certified(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        rows, columns = direction.shape
        if rows > columns:
            vertex, bound = self._certified(direction.T)
            return vertex.T, bound
        scale = largest_entry(direction)
        wide = direction / scale
        gram = wide @ wide.T
        left, square = certified_pair(gram)
        rounding = columns * torch.finfo(gram.dtype).eps * gram.trace()  # in forming `gram`
        return self._rank_one(wide, left), -self.radius * (square + rounding).sqrt() * scale

    def _nearest(self, point: Tensor) -> Tensor:
        left, values, right = torch.linalg.svd(point, full_matrices=False)
        if values.sum() <= self.radius:
            return point.clone()
        return (left * project_simplex(values, self.radius)) @ right


class Spectraplex(MatrixDomain):
    """Symmetric positive semidefinite matrices of trace one."""

    _square = True

    def _vertex(self, direction: Tensor) -> Tensor:
        gain = _symmetric(direction / -largest_entry(direction))
        vector = lanczos(gain.mv, len(gain), gain.device) if len(gain) > DENSE_UP_TO else None
        if vector is None:
            vector = torch.linalg.eigh(gain).eigenvectors[:, -1]
        return torch.outer(vector, vector)

    def _certified(self, direction: Tensor) -> tuple[Tensor, Tensor]:
        symmetric = _symmetric(direction)
        scale = largest_entry(symmetric)
        vector, largest = certified_pair(symmetric / -scale)
        return torch.outer(vector, vector), -largest * scale

    def _nearest(self, point: Tensor) -> Tensor:
        values, vectors = torch.linalg.eigh(_symmetric(point))
        return _symmetric((vectors * project_simplex(values, 1.0)) @ vectors.T)


def _symmetric(matrix: Tensor) -> Tensor:
    return matrix / 2 + matrix.T / 2
