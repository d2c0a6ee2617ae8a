"""Moment fitting: values at a rule's points that give an element the matrices of a coefficient too sharp for that rule.

Only a coefficient's integrals against products of two shape functions or bubbles matter, so it can be replaced by the
polynomial that has the same ones. That may be negative in places, but the matrices are as positive as the true ones.
"""

from functools import cache
from itertools import combinations_with_replacement, pairwise

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.fem.reference_cell import ReferenceCell, reference_cell


def moments_of(where: Array, masses: Array, starts: Array, degree: int) -> Array:
    """(elements, monomials), of the barycentric points from each start to the next."""
    kept = np.flatnonzero(masses)
    halves = _monomials(where.take(kept, axis=0), np.sqrt(masses[kept]), degree + 1)
    parts = (halves[:, start:end] for start, end in pairwise([*np.searchsorted(kept, starts), len(kept)]))
    i, j = _pairs(where.shape[1], degree + 1)
    return np.array([part @ part.T for part in parts])[:, i, j]


def fitted(moments: Array, reference: ReferenceCell) -> Array:
    """(elements, points): the values of least norm with which this rule gives these moments."""
    return moments @ _fit(reference)


def seen_variance(moments: Array, dimension: int, degree: int) -> Array:
    """The variance of the coefficient's projection onto the next degree: what the bubbles can see of it."""
    return np.square(moments @ _projection(dimension, degree)).sum(axis=1)


def _monomials(where: Array, factors: Array, degree: int) -> Array:
    """(monomials, points): the products of that many barycentric coordinates, times each point's factor."""
    axes = np.ascontiguousarray(where.T)
    lower: dict[tuple[int, ...], Array] = {(): factors}
    for count in range(1, degree + 1):
        names = list(combinations_with_replacement(range(len(axes)), count))
        values = np.empty((len(names), len(where)))
        for row, name in zip(values, names, strict=True):
            np.multiply(lower[name[:-1]], axes[name[-1]], out=row)
        lower = dict(zip(names, values, strict=True))
    return values


@cache
def _pairs(corners: int, degree: int) -> Array:
    """(2, monomials of twice the degree): two whose product is each."""
    names = enumerate(combinations_with_replacement(range(corners), degree))
    pairs = {tuple(sorted(a + b)): (i, j) for (i, a), (j, b) in combinations_with_replacement(names, 2)}
    return np.array(list(pairs.values())).T


def _roots(reference: ReferenceCell) -> Array:
    return np.sqrt(reference.weights / reference.weights.sum())


@cache
def _fit(reference: ReferenceCell) -> Array:
    roots, (i, j) = _roots(reference), _pairs(reference.dimension + 1, reference.degree + 1)
    halves = _monomials(reference.where, np.sqrt(roots), reference.degree + 1)
    norms = np.linalg.norm(products := halves[i] * halves[j], axis=1, keepdims=True)
    return np.linalg.pinv((products / norms).T, rcond=1e-11) / norms / roots


@cache
def _projection(dimension: int, degree: int) -> Array:
    """From moments to the coefficients of orthonormal polynomials of the next degree, with mean zero."""
    reference = reference_cell(dimension, degree, 3 if degree == 2 else 2)
    roots = _roots(reference)
    basis = np.linalg.qr(np.vstack([roots, _monomials(reference.where, roots, degree + 1)[1:]]).T)[0]
    return (_fit(reference) * roots) @ basis[:, 1:]
