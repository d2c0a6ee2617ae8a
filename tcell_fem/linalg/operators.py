"""The matrices B_t of a system, whose weighted sums are what is solved."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg.blas import daxpy
from scipy.sparse import csr_array, hstack, tril

from tcell_fem.arrays import Array
from tcell_fem.linalg.fronts import Dissection, Front

DIFFUSION, MASS = 0, 1  # the first two terms of every system
MAX_FACTOR = 50e6  # entries. A projection keeps several factors at once
# A factorisation pays if it takes no more products than this, for each of the matrix's entries, times the square of
# the entries in a row. The iterations that it saves grow with the degree about as that square does.
FLOPS_PER_ENTRY = 0.17


@dataclass(frozen=True, eq=False)
class Operators:
    """Matrices and vectors over the unknowns, which are the nodes that are not on an absorbing wall."""

    matrices: Sequence[Any] | Array  # B_t: symmetric; sparse, or one dense stack
    release: Array  # f
    totals: Array  # (terms, unknowns): B_t applied to the constant 1, exactly zero for diffusion
    dirichlet_coupling: Array  # (absorbing patches, terms, unknowns): B_t applied to the part of 1 on each patch
    dirichlet_release: Array  # (absorbing patches,): the part of the release that lies on each
    piece_sums: Array  # (terms, connected pieces): 1·B_t·1 on each, over the unknowns
    pieces: Array | None = None  # (unknowns,) the connected piece of each; None if the unknowns are not nodal
    coarsening: csr_array | None = None
    dissection: Dissection | None = None
    span: float = 1.0  # the diffusion term's largest coefficient over its least, with an attraction's weight
    contrast: float = 1.0  # of an attraction: iterative solves must be this much tighter in the energy norm

    @property
    def size(self) -> int:
        return len(self.release)

    @property
    def is_3d(self) -> bool:
        """Whether they are those of a 3D mesh, whose solves are long enough to be worth a thread each."""
        return self.coarsening is not None

    @cached_property
    def fronts(self) -> Front | None:
        """Those of a sparse factorisation, if that is the cheaper way to solve."""
        if self.dissection is None:
            return None
        root, entries = self.dissection.fronts(), self.matrices[MASS].nnz
        pays = self.dissection.stiff or root.flops <= FLOPS_PER_ENTRY * entries * (entries / self.size) ** 2
        return root if pays and root.entries <= MAX_FACTOR else None

    @cached_property
    def diagonals(self) -> Array:
        return np.array([matrix.diagonal() for matrix in self.matrices])

    @cached_property
    def volumes(self) -> Array:
        """(unknowns,): positive shares of the volume, whose product with |values| is as good as the L1 norm."""
        return self.diagonals[MASS] * (self.totals[MASS].sum() / self.diagonals[MASS].sum())

    @cached_property
    def row_sums(self) -> Array:
        """(terms, unknowns): each B_t applied to a vector of ones, free of the rounding that a product would have."""
        return self.totals - self.dirichlet_coupling.sum(axis=0)

    @cached_property
    def stiffness(self) -> Array:
        """(unknowns,): the rate at which unit diffusivity smooths out each basis function."""
        return self.diagonals[DIFFUSION] / self.diagonals[MASS]

    @cached_property
    def bands(self) -> Array:
        """(terms, diagonals, unknowns): the lower triangles of narrow matrices, as LAPACK stores them."""
        entries = [tril(matrix).tocoo() for matrix in self.matrices]
        bands = np.zeros((len(entries), 1 + max((e.row - e.col).max(initial=0) for e in entries), self.size))
        for band, e in zip(bands, entries, strict=True):
            band[e.row - e.col, e.col] = e.data
        return bands

    @cached_property
    def _side_by_side(self) -> Any:
        return np.hstack(list(self.matrices)) if isinstance(self.matrices, np.ndarray) else hstack(self.matrices, "csr")

    def apply(self, weights: Array, vectors: Array) -> Array:
        """Σ_j Σ_t weights[j, t] B_t vectors[j]. Each of `vectors` may be several columns."""
        if not self.is_3d:
            mixed = weights.T @ vectors.reshape(len(vectors), math.prod(vectors.shape[1:]))
            return self._side_by_side @ mixed.reshape(-1, *vectors.shape[2:])
        used = np.flatnonzero(weights.any(axis=0)).tolist()
        mixed = np.tensordot(weights.T[used], vectors, 1)
        products = (self.matrices[term] @ vector for term, vector in zip(used, mixed, strict=True))
        return sum(products, np.zeros(vectors.shape[1:]))


def combine(matrices: Sequence[Any] | Array, weights: Array) -> Any:
    """Σ_t weights_t B_t. Sparse matrices that share the first one's pattern are added entry by entry."""
    if isinstance(matrices, np.ndarray):
        return (weights @ matrices.reshape(len(weights), -1)).reshape(matrices.shape[1:])
    first = matrices[0]
    data, others = np.zeros(first.nnz), list[Any]()
    for weight, matrix in zip(weights, matrices, strict=True):
        if weight and np.may_share_memory(matrix.indices, first.indices):
            data = daxpy(matrix.data, data, a=weight)
        elif weight:
            others.append(weight * matrix)
    total = csr_array((data, first.indices, first.indptr), shape=first.shape)
    return total + sum(others[1:], others[0]) if others else total
