"""Solving with A = Σ_t w_t B_t.

When little is lost and the wall reflects, A is nearly singular: a constant density is almost a solution, and the
rounding in the diffusion matrix can outweigh the true rate of loss. But A·1 is known exactly (`row_sums`), so each
solver here treats the constant apart. That also makes every solve conserve mass, however early it stops.
"""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dpotrf, dpotrs
from scipy.sparse.linalg import splu

from tcell_fem.arrays import Array
from tcell_fem.errors import SolverError
from tcell_fem.fem.system import DIFFUSION, Operators, combine
from tcell_fem.solvers.multigrid import Preconditioner

MAX_ITERATIONS = 20_000  # a good mesh takes 30, and one with slivers up to a thousand
TIGHTEST = 1e-13


class Solve(Protocol):
    def __call__(self, source: Array, tolerance: float, /) -> Array:
        """A⁻¹ source, to that relative error in the energy norm or better."""


def factor(operators: Operators, weights: Array) -> Solve:
    matrix = combine(operators.matrices, weights)
    if isinstance(matrix, np.ndarray):
        return _dense(matrix)
    if not operators.is_large:
        return _banded(matrix, weights @ operators.row_sums, weights[DIFFUSION] * operators.diagonals[DIFFUSION])
    return _ConjugateGradients(operators, matrix, weights)


def approximate_inverse(operators: Operators, weights: Array) -> Callable[[Array], Array]:
    """A cheap stand-in for A⁻¹, good enough to measure residuals by."""
    if operators.is_large:
        return Preconditioner(operators, weights)
    matrix = combine(operators.matrices, weights).tocsc()
    matrix.setdiag(matrix.diagonal() * (1 + 1e-12))
    return splu(matrix).solve


def _dense(matrix: Array) -> Solve:
    """A projected system has the constant as a basis vector, so Cholesky's method already keeps it apart."""
    cholesky, failed = dpotrf(matrix)
    if failed:
        raise SolverError('the projected system is singular to rounding; set solver.method = "full"')
    return lambda source, _: dpotrs(cholesky, source)[0]


def _banded(matrix: Array, row_sums: Array, diffusion: Array) -> Solve:
    def decomposed(part: Array) -> Callable[[Array], Array]:
        try:
            return splu(part.tocsc(), permc_spec="NATURAL", diag_pivot_thresh=0.0).solve  # type: ignore[attr-defined]
        except RuntimeError as error:
            raise SolverError(f"the radial system is singular to rounding ({error})") from None

    # Where the density falls steeply, an added constant would drown its tail; there, A is far from singular.
    if abs(row_sums.sum()) > min(1e-5 * diffusion.sum(), np.median(diffusion)):
        solve = decomposed(matrix)
        return lambda source, _: solve(source)

    rest = np.delete(np.arange(len(row_sums)), np.argmax(diffusion))  # the constant takes that node's place
    grounded = decomposed(matrix[rest][:, rest])
    coupling = grounded(row_sums[rest])
    pivot = row_sums.sum() - row_sums[rest] @ coupling

    def bordered(source: Array, _: float) -> Array:
        level = (source.sum() - coupling @ source[rest]) / pivot
        x = np.full(len(source), level)
        x[rest] += grounded(source[rest]) - level * coupling
        return x

    return bordered


class _ConjugateGradients:
    """Preconditioned conjugate gradients, deflated by the constant on each piece of the mesh."""

    def __init__(self, operators: Operators, matrix: Array, weights: Array) -> None:
        self.matrix, self.precondition = matrix, Preconditioner(operators, weights)
        self.row_sums = weights @ operators.row_sums
        assert operators.pieces is not None
        self.pieces = operators.pieces if operators.pieces.any() else None
        self.shares = self.row_sums / self._piece_sums(self.row_sums)

    def _piece_sums(self, values: Array) -> Array:
        """The sum over each unknown's piece."""
        return values.sum() if self.pieces is None else np.bincount(self.pieces, values)[self.pieces]

    def _search(self, residual: Array) -> Array:
        """Take the constant out of the residual, in place, and out of the direction that it suggests."""
        residual -= self.shares * self._piece_sums(residual)
        direction = self.precondition(residual)
        direction -= self._piece_sums(self.shares * direction)
        return direction

    def __call__(self, source: Array, tolerance: float) -> Array:
        size = np.abs(source).max()
        if size == 0:
            return np.zeros_like(source)
        source = source / size
        residual = source - self.shares * self._piece_sums(source)
        x, direction = np.zeros_like(source), self._search(residual)
        energy = residual @ direction
        target = max(max(tolerance, TIGHTEST) ** 2 * energy, 1e-28 * (source**2 @ self.precondition.jacobi))
        for _ in range(MAX_ITERATIONS):
            if abs(energy) <= target:
                level = self._piece_sums(source - self.row_sums * x) / self._piece_sums(self.row_sums)
                return size * (x + level)
            image = self.matrix @ direction
            step = energy / (direction @ image)
            if not 0 < step < np.inf:
                break
            x += step * direction
            residual -= step * image
            search = self._search(residual)
            energy, previous = residual @ search, energy
            direction *= energy / previous
            direction += search
        raise SolverError(
            "conjugate gradients did not converge; look for slivers with `tcell-fem mesh`, and for a diffusivity that "
            "spans many orders of magnitude"
        )
