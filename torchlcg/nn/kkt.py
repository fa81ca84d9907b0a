"""The linear system that both the last Newton step and the backward pass solve."""

import torch
from torch import Tensor

_SINGULAR = 1e-11  # an eigenvalue of the scaled system below this counts as zero
_LEAST_PIVOT = 1e-8  # an item with a smaller one in its Cholesky factors may be singular


class KKT:
    """`[[hessian, rows.T], [rows, 0]]` for each item, solved by least norm where it is singular.

    `stiffness` is (batch, 1): a curvature that would matter at the problem's own scale.
    """

    def __init__(self, hessian: Tensor, rows: Tensor, stiffness: Tensor) -> None:
        hessian, rows = hessian.nan_to_num(0.0, 0.0, 0.0), rows.nan_to_num(0.0, 0.0, 0.0)
        diagonal = hessian.diagonal(dim1=1, dim2=2).abs()
        floor = 1e-4 * stiffness + 1e-7 * diagonal.minimum(1e6 * stiffness).sum(1, keepdim=True)
        self._columns = (diagonal + floor).rsqrt()
        hessian.mul_(self._columns[:, None]).mul_(self._columns[..., None])
        lengths = torch.linalg.vector_norm(rows.mul_(self._columns[:, None]), dim=2)
        self._scales = torch.where(lengths > 0, 1 / lengths, 0)
        rows, self._mix = rows.mul_(self._scales[..., None]), None
        if rows.shape[1] > 2 * rows.shape[2]:  # as when every scenario ties on a riskless asset
            self._mix, rows = torch.linalg.qr(rows)
        self._hessian, self._rows = hessian, rows
        # Adding rows.T @ rows changes no solution, and makes a regular system's Hessian definite.
        self._factor, self._moves, regular = _cholesky(torch.baddbmm(hessian, rows.mT, rows))
        self._coupling = torch.linalg.solve_triangular(self._factor, rows.mT, upper=False)
        self._schur, self._binds, independent = _cholesky(self._coupling.mT @ self._coupling)
        self._singular = (~(regular & independent)).nonzero()[:, 0]
        hessian, rows = hessian[self._singular], rows[self._singular]
        lower = torch.nn.functional.pad(rows, (0, rows.shape[1]))
        whole = torch.cat([torch.cat([hessian, rows.mT], 2), lower], 1)
        self._inverse = torch.linalg.pinv(whole, atol=_SINGULAR, hermitian=True)

    def solve(self, top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
        top, bottom = (top * self._columns)[..., None], (bottom * self._scales)[..., None]
        if self._mix is not None:
            bottom = self._mix.mT @ bottom
        step, duals = self._by_factors(top, bottom)
        left = top - self._hessian @ step - self._rows.mT @ duals
        more = self._by_factors(
            left, bottom - self._rows @ step
        )  # the Schur complement loses digits
        both = torch.cat([step + more[0], duals + more[1]], 1)
        both[self._singular] = self._inverse @ torch.cat([top, bottom], 1)[self._singular]
        step, duals = both.split([top.shape[1], bottom.shape[1]], 1)
        if self._mix is not None:
            duals = self._mix @ duals
        return step[..., 0] * self._columns, duals[..., 0] * self._scales

    def _by_factors(self, top: Tensor, bottom: Tensor) -> tuple[Tensor, Tensor]:
        solve = torch.linalg.solve_triangular
        half = solve(self._factor, (top + self._rows.mT @ bottom) * self._moves, upper=False)
        duals = solve(self._schur, (self._coupling.mT @ half - bottom) * self._binds, upper=False)
        duals = solve(self._schur.mT, duals, upper=True)
        return solve(self._factor.mT, half - self._coupling @ duals, upper=True), duals


def _cholesky(matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The factor, the (batch, size, 1) rows that are not zero, and the items it is sound for."""
    diagonal = matrix.diagonal(dim1=1, dim2=2)
    used = diagonal != 0
    diagonal += ~used
    factor, failed = torch.linalg.cholesky_ex(matrix)
    pivots = factor.diagonal(dim1=1, dim2=2).square()
    return factor, used[..., None], (failed == 0) & (pivots > _LEAST_PIVOT).all(1)
