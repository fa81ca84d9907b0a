"""The linear system of an interior-point step, solved in the way that its sparsity allows."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.sparse.linalg import LinearOperator, cg, splu

from ...utils.arrays import Array
from ...utils.deadline import check_deadline

Solve = Callable[[Array], Array]

# Work is in multiply-adds of a dense factorisation. A sparse one is slower at each, but it is also
# the more exact, so it is taken wherever it is cheap.
_SPARSE_COST, _CHEAP, _MOST_WORK = 20.0, 3e8, 1e11
_SAFE_TO_TRY = 3e10  # of the envelope's bound on the work, which is often a hundred times too much
_LEAST_PIVOT = 1e-3  # of its column; a pivot that is only the prox would lose every digit
_SYMMETRIC = {"SymmetricMode": True}
_CG_STEPS, _CG_TOLERANCE = 2000, 1e-11


class KKT:
    """`[[P + diag(primal), A.T], [A, -diag(dual)]]` for positive `primal` and `dual`.

    That is quasi-definite, so one order of elimination serves every step, with little pivoting.
    """

    def __init__(self, P: Any, A: Any) -> None:
        self.P, self.A, self.transposed = P, A, A.T.tocsr()
        (m, self.n), self._diagonal = A.shape, P.diagonal()
        self.matrix = sparse.block_array([[P, A.T], [A, sparse.csr_array((m, m))]], format="csr")
        # Eliminating the larger diagonal block leaves the normal equations of the other.
        self._on_rows = m < self.n and P.count_nonzero() == np.count_nonzero(self._diagonal)
        dense = (m if self._on_rows else self.n) ** 3 / 3
        filled = self.matrix.nnz > max(
            2000, 0.2 * m * self.n, 0.1 * self.n**2 * (not self._on_rows)
        )
        small = not filled and self._envelope_work() < _SAFE_TO_TRY
        if small and _SPARSE_COST * self._analyse() < max(dense, _CHEAP):
            self.factorise = self._sparse
        else:
            self.factorise = self._dense if filled or dense < _MOST_WORK else self._iterative
        if filled:
            self.A = A.toarray()
            self.transposed = self.A.T

    def _crowded(self) -> Array:
        """Rows and columns so full that they are best left to the end."""
        return np.diff(self.matrix.indptr) > 50 + 10 * np.sqrt(self.matrix.shape[0])

    def _envelope_work(self) -> float:
        """An upper bound on the work of a sparse factorisation, which itself is cheap."""
        crowded = self._crowded()
        graph = self.matrix[~crowded][:, ~crowded]
        if not graph.shape[0]:
            return np.inf
        order = reverse_cuthill_mckee(sparse.csr_matrix(graph), symmetric_mode=True)
        graph, first = graph[order][:, order].tocoo(), np.arange(len(order))
        np.minimum.at(first, graph.row, graph.col)
        heights = np.cumsum(np.bincount(first, minlength=len(order))) - np.arange(len(order))
        return float(((heights + crowded.sum()) ** 2.0).sum())

    def _analyse(self) -> float:
        """Choose the order of elimination, and return the work of a factorisation in it."""
        crowded, pattern = self._crowded(), abs(self.matrix)
        pattern = (pattern + sparse.diags_array(pattern.sum(1) + 1))[~crowded][:, ~crowded]
        factors = splu(pattern.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=_SYMMETRIC)
        first = np.flatnonzero(~crowded)[np.argsort(factors.perm_c)]
        self._order = order = np.append(first, np.flatnonzero(crowded))
        marked = (
            self.matrix - sparse.diags_array(self.matrix.diagonal()) + sparse.eye_array(len(order))
        )
        self._ordered = marked[order][:, order].tocsc()
        columns = np.repeat(np.arange(len(order)), np.diff(self._ordered.indptr))
        self._places = np.flatnonzero(self._ordered.indices == columns)
        return float(((np.diff(factors.L.indptr) + crowded.sum()) ** 2.0).sum())

    def _sparse(self, primal: Array, dual: Array) -> Solve:
        order, back = self._order, np.argsort(self._order)
        self._ordered.data[self._places] = np.append(self._diagonal + primal, -dual)[order]
        factors = splu(self._ordered, "NATURAL", diag_pivot_thresh=_LEAST_PIVOT, options=_SYMMETRIC)
        return lambda right: factors.solve(right[order])[back]

    def _dense(self, primal: Array, dual: Array) -> Solve:
        if self._on_rows:
            normal = (self.A * (1 / (self._diagonal + primal))) @ self.transposed
        else:
            normal = (self.transposed * (1 / dual)) @ self.A + self.P
        normal = normal.toarray() if sparse.issparse(normal) else np.asarray(normal)
        normal[np.diag_indices_from(normal)] += dual if self._on_rows else primal
        check_deadline()
        # The product has lost its small directions to rounding, and refinement must find them.
        normal[np.diag_indices_from(normal)] *= 1 + 1e-15 * len(normal) ** 0.5
        factors = linalg.cho_factor(normal.T, overwrite_a=True, check_finite=False)
        return self._reduced(
            lambda right: linalg.cho_solve(factors, right, check_finite=False), primal, dual
        )

    def _iterative(self, primal: Array, dual: Array) -> Solve:
        """Conjugate gradients, where a factor would not fit."""
        A, transposed, inverse = self.A, self.transposed, 1 / (self._diagonal + primal)
        if self._on_rows:
            diagonal = (A * A) @ inverse + dual
        else:
            diagonal = (transposed * transposed) @ (1 / dual) + 1 / inverse

        def times(v: Array) -> Array:
            if self._on_rows:
                return A @ (inverse * (transposed @ v)) + dual * v
            return self.P @ v + primal * v + transposed @ (A @ v / dual)

        def solve(right: Array) -> Array:
            operator, jacobi = (
                LinearOperator(2 * right.shape, f) for f in (times, lambda v: v / diagonal)
            )
            found = cg(
                operator,
                right,
                rtol=_CG_TOLERANCE,
                maxiter=_CG_STEPS,
                M=jacobi,
                callback=lambda _: check_deadline(),
            )
            return found[0]

        return self._reduced(solve, primal, dual)

    def _reduced(self, normal: Solve, primal: Array, dual: Array) -> Solve:
        """A solver of the whole system, from one of the normal equations."""

        def solve(right: Array) -> Array:
            top, bottom = right[: self.n], right[self.n :]
            if self._on_rows:
                diagonal = self._diagonal + primal
                y = normal(self.A @ (top / diagonal) - bottom)
                return np.append((top - self.transposed @ y) / diagonal, y)
            w = normal(top + self.transposed @ (bottom / dual))
            return np.append(w, (self.A @ w - bottom) / dual)

        return solve
