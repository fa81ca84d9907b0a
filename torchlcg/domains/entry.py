"""Moves a start into its set, without the full decomposition of a large matrix."""

import math

import torch
from torch import Tensor

from .base import Domain
from .budget import project_simplex
from .eigen import block_lanczos, is_definite, random_block
from .jacobians import factors
from .spectral import (
    NuclearBall,
    SpectralDomain,
    Spectraplex,
    Spectrum,
    is_vast,
    symmetric_part,
)

_SKETCH = 64  # columns; a start of up to twice this rank is projected exactly
_SHIFTS = 1e-14, 1e-7  # of the norm: how far rounding takes an eigenvalue below 0, in either dtype


def enter(domain: Domain, shape: tuple[int, ...], point: Tensor) -> Tensor | None:
    """The projection of a flat float64 point, or `None` if the set has none.

    A large matrix of high rank that is outside a spectral set only comes near its projection.
    """
    parts, entered = factors(domain, shape), []
    pieces = point.split([math.prod(own) for _, own in parts])
    for (part, own), piece in zip(parts, pieces, strict=True):
        large = is_vast(part, own)
        if large and isinstance(part, NuclearBall):
            nearest = _enter_ball(part, part._arrange(piece.reshape(own)))
        elif large and isinstance(part, Spectraplex):
            nearest = _enter_spectraplex(part, part._arrange(piece.reshape(own)))
        elif (found := part._project(piece.reshape(own))) is not None:
            nearest = found
        else:
            return None
        entered.append(nearest.reshape(-1))
    return torch.cat(entered).to(point.dtype)


def _enter_ball(ball: NuclearBall, matrix: Tensor) -> Tensor:
    if (upper := _nuclear_bound(matrix)) <= ball.radius:
        return matrix
    top = _sketch(ball, matrix)
    rest = matrix - ball._compose(top)
    upper = min(upper, top.values.sum().item() + _nuclear_bound(rest))
    if upper <= ball.radius:
        return matrix
    # About the least that the nuclear norm can be, since the rest's values are below the top's.
    lower = top.values.sum() + rest.norm() ** 2 / top.values[0]
    if lower <= ball.radius and upper > (1 + 1e-5) * ball.radius:
        return ball._nearest(matrix)  # only the whole spectrum tells if it is inside, and must stay
    low_rank = ball._compose(top._replace(values=ball._shrink(top.values)))
    return _nearest_of([low_rank, matrix * (ball.radius / upper)], matrix)


def _enter_spectraplex(domain: Spectraplex, matrix: Tensor) -> Tensor:
    matrix = symmetric_part(matrix)
    diagonal = torch.diag(project_simplex(matrix.diagonal(), 1.0))
    if matrix.count_nonzero() == matrix.diagonal().count_nonzero():
        return diagonal
    top = _sketch(domain, matrix)
    candidates = [diagonal, domain._compose(top._replace(values=domain._shrink(top.values)))]
    for shift in _SHIFTS:
        shifted = matrix.clone()
        shifted.diagonal().add_(shift * matrix.norm())
        if is_definite(shifted.clone()):
            candidates.append(shifted / shifted.trace())
            break
    return _nearest_of(candidates, matrix)


def _sketch(domain: SpectralDomain, matrix: Tensor) -> Spectrum:
    """The top of the spectrum, roughly."""
    start = torch.linalg.qr(matrix @ random_block(matrix.shape[1], _SKETCH, matrix.device)).Q
    return domain._ritz(*block_lanczos(matrix, start, domain._square))


def _nuclear_bound(matrix: Tensor) -> float:
    """At least the nuclear norm: a matrix is the sum of its rows, or of its columns."""
    return min(torch.linalg.vector_norm(matrix, dim=side).sum().item() for side in (0, 1))


def _nearest_of(candidates: list[Tensor], matrix: Tensor) -> Tensor:
    return min(candidates, key=lambda own: torch.dist(own, matrix).item())
