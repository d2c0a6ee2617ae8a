"""The discrete model. Radial, three-dimensional and projected problems are all a `System`.

With the bound fields eliminated, the Laplace transform of the free density solves A(s) ρ = f, where

    A(s) = Σ_t w_t(s) B_t.

The matrices B_t (`Operators`) hold all that depends on position, and the weights w_t (`Rates`) every scalar
parameter. A sweep or a sensitivity therefore changes only a few numbers. Under an attraction φ, the unknown is
ρ exp(−φ), and every B_t has the weight exp(φ).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy
from scipy.sparse import csr_array, hstack, tril

from tcell_fem.arrays import Array
from tcell_fem.fem.fronts import Dissection, Front
from tcell_fem.model.chain import Chain

DIFFUSION, MASS = 0, 1  # the first two terms of every system
LOST, EXIT = -2, -1  # the last two outcomes of every system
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
    def is_large(self) -> bool:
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
        if not self.is_large:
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


class Binding(NamedTuple):
    """One arm: cells bind at `rate` times the coefficient of `term`, and then follow `chain`."""

    chain: Chain
    rate: float
    term: int
    output: int | None  # where its activations are counted


class Series(NamedTuple):
    """Taylor coefficients about a shift, in powers of σ = (shift − s)·scale."""

    weights: Array  # (orders, terms): of A
    gains: Array  # (orders, outputs, terms): an output's flux is Σ_t gain_t totals_t·ρ, plus what its patches absorb
    scale: float


@dataclass(frozen=True, eq=False)
class Rates:
    """The scalars. The outputs are the outcomes (activating arms, "lost", "exit"), then exit by patch and by egress."""

    outcomes: tuple[str, ...]
    patches: tuple[str, ...]
    passive: Array  # (terms,): the weights of diffusion, loss and partly absorbing walls
    sinks: Array  # (outputs, terms): the gains of loss and of partly absorbing walls
    absorbs: Array  # (outputs, absorbing patches): 1 where an output counts a patch
    arms: tuple[Binding, ...]

    @property
    def activations(self) -> int:
        """How many of the outcomes are activations."""
        return self.lost

    @property
    def lost(self) -> int:
        return len(self.outcomes) + LOST

    @property
    def exit(self) -> int:
        return len(self.outcomes) + EXIT

    @property
    def by_patch(self) -> dict[str, int]:
        """The output of each patch, if the wall has any."""
        outputs = {name: output for output, name in enumerate(self.patches, start=len(self.outcomes))}
        return {} if self.patches == ("untagged",) else outputs

    @property
    def fastest(self) -> float:
        """About the highest rate of binding, or of leaving a stage."""
        return max(arm.rate + max(arm.chain.pivots(0.0), default=0.0) for arm in self.arms)

    def weights(self, shift: Any) -> Array:
        """w_t(s), for a real or complex shift."""
        weights = self.passive.astype(type(shift))
        weights[MASS] += shift
        for arm in self.arms:
            weights[arm.term] += arm.rate * arm.chain.response(shift).kept
        return weights

    def series(self, orders: int, scale: float, shift: float = 0.0) -> Series:
        weights, gains = np.zeros((orders, len(self.passive))), np.zeros((orders, *self.sinks.shape))
        weights[0], gains[0] = self.passive, self.sinks
        weights[0, MASS] += shift
        weights[1:2, MASS] -= 1 / scale
        for arm in self.arms:
            kept, activated = arm.chain.series(shift, scale, orders)
            weights[:, arm.term] += np.multiply(arm.rate, kept)
            if arm.output is not None:
                gains[:, arm.output, arm.term] = np.multiply(arm.rate, activated)
        return Series(weights, gains, scale)


class System(NamedTuple):
    operators: Operators
    rates: Rates

    @property
    def fastest(self) -> float:
        """About the highest rate of all, be it of the kinetics or of diffusion across the smallest element."""
        return max(self.rates.passive[DIFFUSION] * self.operators.stiffness.max(), self.rates.fastest)


def convolve(a: Any, b: Any, product: Any = np.multiply) -> Array:
    """The Taylor coefficients of a product, from those of its two factors along their first axes."""
    return np.array([sum(product(a[j], b[k - j]) for j in range(k + 1)) for k in range(len(b))])


def toeplitz(series: Array) -> Array:
    """(..., orders) to (..., orders, orders): the matrices that multiply other Taylor series by these."""
    lags = np.arange(series.shape[-1])[:, None] - np.arange(series.shape[-1])
    return series[..., lags] * (lags >= 0)
