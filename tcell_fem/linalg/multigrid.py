"""A preconditioner for A(s): Jacobi on all the nodes, plus a smoothed-aggregation V-cycle on the linear elements."""

from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.sparse import csr_array, diags_array

from tcell_fem.arrays import Array
from tcell_fem.linalg.operators import DIFFUSION, Operators, combine
from tcell_fem.threads import in_threads

COARSEST = 200  # unknowns that are inverted outright
STRENGTH = 0.02  # of the diagonal: weaker connections are not aggregated
STALLED = 0.8  # a level that keeps this share of the unknowns is not worth having
JACOBI_DAMPING = 1.7  # over a row's absolute sum; anything below 2 converges
PROLONGATION_DAMPING = 0.8  # of the smoother's, which makes it the usual 4/3


class Hierarchy:
    """Every term on the linear elements, and the aggregations below them. None of it depends on the weights."""

    def __init__(self, operators: Operators) -> None:
        assert operators.coarsening is not None
        self.prolongation, self.restriction = operators.coarsening, operators.coarsening.T.tocsr()
        self.matrices = list(
            in_threads(lambda matrix: self.restriction @ matrix @ self.prolongation, operators.matrices)
        )
        self.matrices = _on_one_pattern(self.matrices)
        self.transfers: list[tuple[csr_array, csr_array]] = []
        matrix = self.matrices[DIFFUSION]
        while matrix.shape[0] > COARSEST and (prolongation := _smoothed_aggregation(matrix)) is not None:
            self.transfers.append((prolongation, prolongation.T.tocsr()))
            matrix = self.transfers[-1][1] @ matrix @ prolongation


class Preconditioner:
    """Symmetric and positive definite, and close to the inverse of Σ_t weights_t B_t whatever the mesh size."""

    def __init__(self, operators: Operators, weights: Array) -> None:
        self.hierarchy = hierarchy_of(operators)
        self.jacobi = 1 / (weights @ operators.diagonals)
        matrix = combine(self.hierarchy.matrices, weights)
        self.levels = []
        for prolongation, restriction in self.hierarchy.transfers:
            self.levels.append((matrix, _smoother(matrix), prolongation, restriction))
            matrix = restriction @ matrix @ prolongation
        self.coarsest: Any = diags_array(_smoother(matrix))  # if nothing is left to aggregate, it is nearly diagonal
        if matrix.shape[0] <= COARSEST:
            # The constant is deflated by the caller, so it need not be resolved here; it may be all but singular.
            self.coarsest = np.linalg.inv(matrix.toarray() + 1e-6 * np.diag(matrix.diagonal()))

    def __call__(self, residual: Array) -> Array:
        result = self.hierarchy.prolongation @ self._cycle(0, self.hierarchy.restriction @ residual)
        result += (self.jacobi * residual.T).T
        return result

    def _cycle(self, level: int, residual: Array) -> Array:
        if level == len(self.levels):
            return self.coarsest @ residual
        matrix, smoother, prolongation, restriction = self.levels[level]
        smoother = smoother if residual.ndim == 1 else smoother[:, None]
        x = smoother * residual
        x += prolongation @ self._cycle(level + 1, restriction @ (residual - matrix @ x))
        return x + smoother * (residual - matrix @ x)


_HIERARCHIES: WeakKeyDictionary[Operators, Hierarchy] = WeakKeyDictionary()


def hierarchy_of(operators: Operators) -> Hierarchy:
    """Built once, and kept as long as the operators are."""
    if operators not in _HIERARCHIES:
        _HIERARCHIES[operators] = Hierarchy(operators)
    return _HIERARCHIES[operators]


def _on_one_pattern(matrices: list[csr_array]) -> list[csr_array]:
    """The same matrices with zeros added, so that `combine` can add them entry by entry."""
    union = sum((abs(matrix) for matrix in matrices[1:]), abs(matrices[0]))
    union.sort_indices()
    rows = np.arange(union.shape[0]).repeat(np.diff(union.indptr))
    return [csr_array((matrix[rows, union.indices], union.indices, union.indptr), union.shape) for matrix in matrices]


def _smoother(matrix: csr_array) -> Array:
    """Damped Jacobi, convergent by Gershgorin's theorem. It needs no eigenvalue estimate, so nothing is random."""
    sums = csr_array((np.abs(matrix.data), matrix.indices, matrix.indptr), matrix.shape) @ np.ones(matrix.shape[0])
    return JACOBI_DAMPING / np.where(sums > 0, sums, 1.0)


def _smoothed_aggregation(matrix: csr_array) -> csr_array | None:
    from pyamg.aggregation.aggregate import standard_aggregation
    from pyamg.strength import symmetric_strength_of_connection

    groups = csr_array(standard_aggregation(symmetric_strength_of_connection(matrix, STRENGTH))[0], dtype=float)
    if not groups.nnz or groups.shape[1] > STALLED * groups.shape[0]:
        return None
    return csr_array(groups - diags_array(PROLONGATION_DAMPING * _smoother(matrix)) @ (matrix @ groups))
