"""Quadrature rules on triangles and tetrahedra, with positive weights and no point on a face."""

from functools import cache, reduce
from itertools import permutations

import numpy as np
from scipy.linalg import eigh_tridiagonal
from skfem.quadrature import get_quadrature
from skfem.refdom import RefTri

from tcell_fem.arrays import Array


@cache
def quadrature(dimension: int, degree: int = 2) -> tuple[Array, Array]:
    """Barycentric points and weights for elements of this degree p: exact to degree 5 for p = 2, and else to 2p + 3.

    scikit-fem's small rules for tetrahedra have a negative weight, which can make a mass matrix indefinite, or points
    on the faces, where a density may jump. Walkington's fourteen points have neither.
    """
    if degree > 2:
        return conical_product(dimension, degree + 2)
    if dimension == 2:
        points, weights = get_quadrature(RefTri, 6)
        return np.column_stack([1 - points.sum(axis=0), *points]), weights
    a, b, c = 0.3108859192633006, 0.09273525031089123, 0.04550370412564965
    orbits = {
        (a, a, a, 1 - 3 * a): 0.018781320953002642,
        (b, b, b, 1 - 3 * b): 0.012248840519393658,
        (c, c, 0.5 - c, 0.5 - c): 0.007091003462846911,
    }
    rule = {point: weight for orbit, weight in orbits.items() for point in permutations(orbit)}
    return np.array(list(rule)), np.array(list(rule.values()))


def conical_product(dimension: int, count: int) -> tuple[Array, Array]:
    """Stroud's rule of count^dimension points, which is exact to degree 2·count − 1."""
    rules = [_gauss_jacobi(count, power) for power in range(dimension)]
    where = np.ones((1, 1))
    for points, _ in rules:  # a simplex is a cone over the one before
        where = np.column_stack([np.kron(where, 1 - points[:, None]), np.tile(points, len(where))])
    return where, reduce(np.kron, [weights for _, weights in rules])


def _gauss_jacobi(count: int, power: int) -> tuple[Array, Array]:
    """On [0, 1] with the weight (1 − x)^power, by Golub and Welsch's method. It spares `scipy.special`'s import."""
    k = np.arange(count)
    s = 2.0 * k + power
    beside = 2 * k[1:] * (k[1:] + power) / (s[1:] * np.sqrt(s[1:] ** 2 - 1))
    points, vectors = eigh_tridiagonal(-(power**2) / (np.maximum(s, 1) * (s + 2)), beside)
    return (points + 1) / 2, vectors[0] ** 2 / (power + 1)
