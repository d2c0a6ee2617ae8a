"""Sparse Cholesky factors by Duff and Reid's multifrontal method, in which nearly all the work is dense products."""

from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri
from scipy.sparse import csr_array

from tcell_fem.arrays import Array
from tcell_fem.errors import SolverError
from tcell_fem.linalg.fronts import Front
from tcell_fem.threads import in_threads

_NUMBERS_AT_ONCE = 40_000


class _Factor(NamedTuple):
    """One front's columns of L."""

    pivots: Array
    others: Array
    inverse: Array  # of the pivots' triangle
    coupling: Array  # (pivots, others)


class Cholesky:
    """Of a symmetric positive definite matrix. Unknowns that are in no front are held at zero."""

    def __init__(self, matrix: csr_array, root: Front) -> None:
        self.factors = _eliminate(matrix, root, threads=True)[0]

    def __call__(self, source: Array) -> Array:
        """The source may be several columns."""
        left, x = source.copy(), np.zeros_like(source)
        for pivots, others, inverse, coupling in self.factors:
            x[pivots] = part = inverse @ left[pivots]
            left[others] -= coupling.T @ part
        for pivots, others, inverse, coupling in reversed(self.factors):
            x[pivots] = inverse.T @ (x[pivots] - coupling @ x[others])
        return x


def _eliminate(matrix: csr_array, front: Front, threads: bool) -> tuple[list[_Factor], Array]:
    """The factors of a subtree, and its Schur complement."""
    below = list(in_threads(lambda child: _eliminate(matrix, child, False), front.children, worthwhile=threads))
    unknowns, count, size = front.unknowns, front.pivots, len(front.unknowns)
    places = np.full(matrix.shape[0], size)  # a last column takes the entries that are already eliminated
    places[unknowns] = np.arange(size)

    dense = np.zeros((size, size + 1))
    starts, lengths = matrix.indptr[unknowns[:count]], np.diff(matrix.indptr)[unknowns[:count]]
    entries = np.arange(lengths.sum()) + (starts + lengths - lengths.cumsum()).repeat(lengths)
    dense[np.arange(count).repeat(lengths), places[matrix.indices[entries]]] = matrix.data[entries]
    for child, (_, schur) in zip(front.children, below, strict=True):
        _extend_add(dense, schur, places[child.unknowns[child.pivots :]])
    factors = list(chain.from_iterable(factors for factors, _ in below))
    if not count:
        return factors, dense[:, :size]
    try:
        inverse = dtrtri(np.linalg.cholesky(dense[:count, :count]).T, overwrite_c=1)[0].T
    except np.linalg.LinAlgError:
        raise SolverError("the system is singular to rounding; its rates are too far apart") from None
    coupling = inverse @ dense[:count, count:size]
    schur = coupling.T @ coupling
    factors.append(_Factor(unknowns[:count], unknowns[count:], inverse, coupling))
    return factors, np.subtract(dense[count:, count:size], schur, out=schur)


def _extend_add(dense: Array, schur: Array, places: Array) -> None:
    """A few rows at a time, which stay in the cache."""
    columns, step = np.zeros(dense.shape[1], dtype=np.intp), max(1, _NUMBERS_AT_ONCE // dense.shape[1])
    columns[places] = np.arange(1, len(places) + 1)
    padded = np.zeros((min(step, len(places)), len(places) + 1))
    for start in range(0, len(places), step):
        rows = places[start : start + step]
        padded[: len(rows), 1:] = schur[start : start + step]
        dense[rows] += padded[: len(rows)].take(columns, axis=1, mode="clip")
