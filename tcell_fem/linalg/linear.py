"""Solving with A = Σ_t w_t B_t.

When little is lost and the wall reflects, A is nearly singular: a constant density is almost a solution, and the
rounding in the diffusion matrix can outweigh the true rate of loss. But A·1 is known exactly (`row_sums`), so each
solver here treats the constant apart. That also makes every solve conserve mass, however early it stops.

Behind a deep barrier, each well has such a constant of its own. There, A is applied by way of differences between
nodes, which leaves every constant alone, and a factorisation only preconditions that.
"""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Protocol

import numpy as np
from scipy.linalg.lapack import dpbtrf, dpbtrs, dpotrf, dpotrs
from scipy.sparse import csr_array, triu

from tcell_fem.arrays import Array
from tcell_fem.errors import SolverError
from tcell_fem.linalg.cholesky import Cholesky
from tcell_fem.linalg.multigrid import Preconditioner
from tcell_fem.linalg.operators import DIFFUSION, Operators, combine

MAX_ITERATIONS = 20_000  # a good mesh takes 30, and one with slivers up to a thousand
TIGHTEST = 1e-13
BARRIER = 1e3  # a diffusion term whose coefficient spans more may part the domain into wells,
FAINT_SINK = 1e-6  # in which rounding matters if the other terms are somewhere less than this part of it
MAX_REFINEMENTS = 200
LIFT = 1 + 1e-12  # of a diagonal: just enough that rounding cannot make the matrix singular
NEARLY_SINGULAR = 1e-5  # a radial matrix whose sinks are less than this part of its diffusion has its constant apart
PENALTY = 1e100  # of a diagonal entry, which holds its node at zero


class Solve(Protocol):
    def __call__(self, source: Array, tolerance: float, /) -> Array:
        """A⁻¹ source, to that relative error in the energy norm or better."""


def factor(operators: Operators, weights: Array) -> Solve:
    """If it `is_direct`, the source may be several columns."""
    if isinstance(operators.matrices, np.ndarray):
        return _dense(combine(operators.matrices, weights))
    if (wells := _may_have_wells(operators, weights)) and is_direct(operators):
        return _refined(operators, weights)
    if not operators.is_3d:
        diffusion = weights[DIFFUSION] * operators.diagonals[DIFFUSION]
        return _banded(combine(operators.bands, weights), weights @ operators.row_sums, diffusion)
    if operators.fronts:
        return _multifrontal(operators, weights)
    matrix = combine(operators.matrices, weights)
    product = by_differences(matrix, weights @ operators.row_sums) if wells else matrix.dot
    return _ConjugateGradients(operators, product, weights)


def by_differences(matrix: csr_array, row_sums: Array) -> Callable[[Array], Array]:
    """The product with a symmetric matrix, as its row sums plus the flows between pairs of nodes."""
    pairs = triu(matrix, 1).tocoo()
    ends, starts = np.column_stack([pairs.row, pairs.col]).ravel(), 2 * np.arange(pairs.nnz + 1, dtype=pairs.row.dtype)
    differences = csr_array((np.tile([1.0, -1.0], pairs.nnz), ends, starts), (pairs.nnz, len(row_sums)))
    back = differences.T
    return lambda x: row_sums * x - back @ (pairs.data * (differences @ x))


def _may_have_wells(operators: Operators, weights: Array) -> bool:
    if operators.span < BARRIER or not operators.is_3d:
        return operators.span >= BARRIER
    diffusion = weights[DIFFUSION] * operators.diagonals[DIFFUSION]
    return bool((weights @ operators.diagonals < (1 + FAINT_SINK) * diffusion).any())


def _refined(operators: Operators, weights: Array) -> Solve:
    """Conjugate gradients take an iteration or two for each well, and otherwise gain nine digits in each."""
    product = by_differences(combine(operators.matrices, weights), weights @ operators.row_sums)
    inverse = approximate_inverse(operators, weights)

    def solve(source: Array, tolerance: float) -> Array:
        if source.ndim > 1:
            return np.column_stack([solve(column, tolerance) for column in source.T])
        if not (size := np.abs(source).max()):
            return np.zeros_like(source)
        iterates = conjugate_gradients(product, inverse, source / size)
        target = TIGHTEST**2 / min(operators.span, 1e16) * next(iterates)[1]
        for x, energy in islice(iterates, MAX_REFINEMENTS):
            if abs(energy) <= target:
                return size * x
        raise SolverError("a barrier in cells.diffusivity or cells.attraction is too deep for double precision")

    return solve


def is_direct(operators: Operators) -> bool:
    return not operators.is_3d or operators.fronts is not None


def approximate_inverse(operators: Operators, weights: Array) -> Callable[[Array], Array]:
    """A cheap stand-in for A⁻¹, good enough to measure residuals by."""
    if operators.fronts:
        return Cholesky(definite(combine(operators.matrices, weights)), operators.fronts)
    if operators.is_3d:
        return Preconditioner(operators, weights)
    bands = combine(operators.bands, weights)
    bands[0] *= LIFT
    return _banded_cholesky(bands)


def definite(matrix: csr_array) -> csr_array:
    """With its diagonal lifted. The matrix is changed in place."""
    matrix.setdiag(matrix.diagonal() * LIFT)
    return matrix


def _dense(matrix: Array) -> Solve:
    """A projected system has the constant as a basis vector, so Cholesky's method already keeps it apart."""
    cholesky, failed = dpotrf(matrix)
    if failed:
        raise SolverError('the projected system is singular to rounding; set solver.method = "full"')
    return lambda source, _: dpotrs(cholesky, source)[0]


def _banded_cholesky(bands: Array) -> Callable[[Array], Array]:
    cholesky, failed = dpbtrf(bands, lower=1)
    if failed:
        raise SolverError("the radial system is singular to rounding; its rates are too far apart")
    return lambda source: dpbtrs(cholesky, source, lower=1)[0]


def _banded(bands: Array, row_sums: Array, diffusion: Array) -> Solve:
    # Where the density falls steeply, an added constant would drown its tail; there, A is far from singular.
    total = row_sums.sum()
    if abs(total) > NEARLY_SINGULAR * diffusion.sum() or abs(total) > np.sort(diffusion)[len(diffusion) // 2]:
        solve = _banded_cholesky(bands)
        return lambda source, _: solve(source)

    ground = int(np.argmax(diffusion))  # the constant takes this node's place
    offsets = np.arange(1, min(len(bands), ground + 1))
    bands[1:, ground] = bands[offsets, ground - offsets] = 0
    rest, grounded = np.arange(len(row_sums)) != ground, _banded_cholesky(bands)
    coupling = grounded(row_sums * rest)
    pivot = total - row_sums @ coupling

    def bordered(source: Array, _: float) -> Array:
        level = (source.sum(axis=0) - coupling @ source) / pivot
        return grounded((source.T * rest).T) - np.multiply.outer(coupling, level) + level

    return bordered


def _multifrontal(operators: Operators, weights: Array) -> Solve:
    """As `_banded` does, with a constant in the place of one node on each piece of the mesh."""
    assert operators.pieces is not None and operators.fronts is not None
    matrix, row_sums, pieces = combine(operators.matrices, weights), weights @ operators.row_sums, operators.pieces
    order, diagonal = np.lexsort([-operators.diagonals[DIFFUSION], pieces]), matrix.diagonal()
    diagonal[order[np.diff(pieces[order], prepend=-1) > 0]] *= PENALTY
    matrix.setdiag(diagonal)
    grounded = Cholesky(matrix, operators.fronts)
    shape = 1 - grounded(row_sums)  # the solution that is 1 at those nodes
    totals = csr_array((shape, (pieces, np.arange(len(shape)))))
    spread = csr_array(totals.T / (totals @ row_sums))
    return lambda source, _: grounded(source) + spread @ (totals @ source)


def conjugate_gradients(
    apply: Callable[[Array], Array], precondition: Callable[[Array], Array], residual: Array
) -> Iterator[tuple[Array, float]]:
    """The iterates from zero on, with about the energy of each one's error. They end if the method breaks down.

    The iterate and `residual` are changed in place.
    """
    x, direction = np.zeros_like(residual), precondition(residual)
    energy = residual @ direction
    while True:
        yield x, float(energy)
        image = apply(direction)
        if not (curvature := direction @ image) or not 0 < (step := energy / curvature) < np.inf:
            return
        x += step * direction
        residual -= step * image
        search = precondition(residual)
        energy, previous = residual @ search, energy
        direction *= energy / previous
        direction += search


class _ConjugateGradients:
    """Preconditioned conjugate gradients, deflated by the constant on each piece of the mesh."""

    def __init__(self, operators: Operators, product: Callable[[Array], Array], weights: Array) -> None:
        self.product, self.precondition = product, Preconditioner(operators, weights)
        self.row_sums, self.contrast = weights @ operators.row_sums, operators.contrast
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
        target = None
        for x, energy in islice(conjugate_gradients(self.product, self._search, residual), MAX_ITERATIONS):
            target = (
                target
                or max(max(tolerance, TIGHTEST) ** 2 * energy, 1e-28 * (source**2 @ self.precondition.jacobi))
                / self.contrast**2
            )
            if abs(energy) <= target:
                level = self._piece_sums(source - self.row_sums * x) / self._piece_sums(self.row_sums)
                return size * (x + level)
        raise SolverError(
            "conjugate gradients did not converge; look for slivers with `tcell-fem mesh`, and for a diffusivity that "
            "spans many orders of magnitude"
        )
