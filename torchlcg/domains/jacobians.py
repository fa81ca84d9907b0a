"""A projection together with its derivative, for Newton steps through it."""

import math

import torch
from torch import Tensor

from .base import Domain
from .product import Product
from .spectral import JacobianGram, MatrixDomain

_DIFFERENCE = 1e-7  # a step for differences, as a share of the point's length

Factor = tuple[Domain, tuple[int, ...]]


def factors(domain: Domain, shape: tuple[int, ...]) -> list[Factor]:
    """The sets that lie side by side in `domain`, none of them a product, with their shapes."""
    if not isinstance(domain, Product):
        return [(domain, shape)]
    return [factor for part in domain.parts for factor in factors(*part)]


def has_projection(domain: Domain, shape: tuple[int, ...], device: torch.device) -> bool:
    if isinstance(domain, MatrixDomain):  # too dear to try
        return True
    return domain._project(torch.zeros(shape, dtype=torch.float64, device=device)) is not None


def linearised(parts: list[Factor], point: Tensor) -> tuple[Tensor, JacobianGram]:
    """The projection of a flat float64 point on sets that all have one, and its derivative."""
    sizes = [math.prod(shape) for _, shape in parts]
    found = [
        _linearised(domain, piece.reshape(shape))
        for (domain, shape), piece in zip(parts, point.split(sizes), strict=True)
    ]

    def gram(moves: Tensor) -> Tensor:
        pieces = zip(found, moves.split(sizes, 1), strict=True)
        grams = [own(piece.reshape(len(piece), *at.shape)) for (at, own), piece in pieces]
        total = sum(grams[1:], grams[0])
        return (total + total.T) / 2

    return torch.cat([nearest.reshape(-1) for nearest, _ in found]), gram


def _linearised(domain: Domain, point: Tensor) -> tuple[Tensor, JacobianGram]:
    if isinstance(domain, MatrixDomain):
        return domain._linearised(point)

    def project(target: Tensor) -> Tensor:
        nearest = domain._project(target)
        assert nearest is not None
        return nearest

    nearest = project(point)

    def by_differences(moves: Tensor) -> Tensor:
        flat, reach = moves.flatten(1), _DIFFERENCE * point.norm()
        if (point - nearest).norm() <= _DIFFERENCE * reach:
            return flat @ flat.T
        lengths = (reach + _DIFFERENCE * nearest.norm()) / flat.norm(dim=1).clamp(min=1e-200)
        moved = [project(point + t * move) for t, move in zip(lengths, moves, strict=True)]
        return (torch.stack(moved) - nearest).flatten(1) @ flat.T / lengths[:, None]

    return nearest, by_differences
