"""Leading eigenvectors and singular vectors by iteration, and a proven bound on an eigenvalue."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..utils.deadline import check_deadline

DENSE_UP_TO = 128  # rows; below this a full decomposition is faster than iterating
_STEPS = 128
_CHECK_EVERY = 8
_RESIDUAL = 1e-9  # the residual of a converged pair, as a share of the largest Ritz value
_PANEL = 256  # rows; wide enough for a product to run at full speed
_WIDENING = 8.0  # of a margin that could not be proven
_EPS = torch.finfo(torch.float64).eps


def random_block(rows: int, columns: int, device: torch.device, seed: int = 0) -> Tensor:
    """The same numbers on every device, which leave the global generator alone."""
    generator = torch.Generator("cpu").manual_seed(seed)
    block = torch.randn(rows, columns, generator=generator, dtype=torch.float64, device="cpu")
    return block.to(device)


def lanczos(
    multiply: Callable[[Tensor], Tensor], start: Tensor, steps: int = _STEPS
) -> tuple[Tensor, bool]:
    """The unit Ritz vector of the largest Ritz value, and whether it has converged."""
    steps = min(steps, len(start))
    basis = start.new_zeros(steps + 1, len(start))
    basis[0] = start / start.norm()
    images = start.new_zeros(steps, len(start))
    for step in range(1, steps + 1):
        known = basis[:step]
        images[step - 1] = fresh = multiply(known[-1])
        for _ in range(2):  # the second pass restores orthogonality lost to cancellation
            fresh = fresh - (known @ fresh) @ known
        length = fresh.norm()
        # Once the space is invariant, only rounding is left, and the basis is padded with zeros.
        basis[step] = torch.where(length > 1e-12 * images[step - 1].norm(), fresh / length, 0.0)
        if step % _CHECK_EVERY == 0 or step == steps:
            used = known.any(1)
            known, known_images = known[used], images[:step][used]
            values, vectors = torch.linalg.eigh(known @ known_images.T)
            vector = vectors[:, -1] @ known
            residual = vectors[:, -1] @ known_images - values[-1] * vector
            if converged := bool(residual.norm() <= _RESIDUAL * values.abs().max()):
                break
    return vector / vector.norm(), converged


def block_lanczos(matrix: Tensor, start: Tensor, symmetric: bool) -> tuple[Tensor, Tensor]:
    """An orthonormal block and the block of its residuals, with their product by `matrix.T`.

    The operator is `matrix` if that is symmetric, and else `matrix @ matrix.T`.
    """
    image = matrix.T @ start
    both = torch.cat([start, image if symmetric else matrix @ image], 1)
    fresh = torch.linalg.qr(both).Q[:, start.shape[1] :]
    return torch.cat([start, fresh], 1), torch.cat([image, matrix.T @ fresh], 1)


def gram_matrix(wide: Tensor) -> Tensor:
    """`wide @ wide.T`, in half the work."""
    gram = wide.new_empty(len(wide), len(wide))
    for first in range(0, len(wide), _PANEL):
        check_deadline()
        end = first + _PANEL
        gram[first:end, :end] = panel = wide[first:end] @ wide[:end].T
        gram[:first, first:end] = panel[:, :first].T
    return gram


def eigenvalue_bound(matrix: Tensor, vector: Tensor, margin: float) -> Tensor:
    """A number that is at least the largest eigenvalue of a symmetric matrix.

    It is within `margin` of the unit `vector`'s Rayleigh quotient, if the eigenvalue is. A Ritz
    vector may have missed the top of the spectrum, but a Cholesky factor of `shift * I - matrix`
    exists only if no eigenvalue is above the shift.
    """
    size, norm, image = len(matrix), matrix.norm(), matrix.mv(vector)
    value, rounding = vector @ image, 4 * size * _EPS * norm
    residual = (image - value * vector).norm().item()
    while (shift := value + rounding + margin) < norm:
        shifted = -matrix
        shifted.diagonal().add_(shift)
        # The factor is exact for a matrix within (size + 1) * eps * trace of this one.
        error = (size + 1) * _EPS * shifted.trace()
        if is_definite(shifted):
            return shift + error
        margin = max(_WIDENING * margin, residual, _RESIDUAL * norm.item())
    return norm + rounding


def is_definite(matrix: Tensor) -> bool:
    """By a Cholesky factorisation in place, a panel at a time, which ends at the first failure."""
    for first in range(0, len(matrix), _PANEL):
        check_deadline()
        end = first + _PANEL
        panel = matrix[first:, first:end] - matrix[first:, :first] @ matrix[first:end, :first].T
        corner, failed = torch.linalg.cholesky_ex(panel[:_PANEL])
        if failed:
            return False
        below = torch.linalg.solve_triangular(corner.T, panel[_PANEL:], upper=True, left=False)
        matrix[end:, first:end] = below
    return True
