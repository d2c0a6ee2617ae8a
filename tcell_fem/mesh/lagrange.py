"""Lagrange polynomials of any degree on the evenly spaced nodes of a triangle or a tetrahedron.

Nodes are listed by *entity*: the vertices, the edges, the faces and then the interior, as scikit-fem lists them. At
degree 2 this is the order of `tetrahedron.NODES`.
"""

from functools import cache
from itertools import combinations, product

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.mesh.tetrahedron import EDGES


@cache
def entities(dimension: int) -> list[tuple[int, ...]]:
    """The vertices of each, in ascending order."""
    corners = range(dimension + 1)
    edges = [tuple(edge) for edge in EDGES.tolist() if max(edge) <= dimension]
    return [*combinations(corners, 1), *edges, *combinations(corners, 3), *combinations(corners, 4)]


@cache
def lattice(dimension: int, degree: int) -> Array:
    """(nodes, corners): the barycentric coordinates of the nodes, times the degree."""
    rows = [
        [dict(zip(entity, steps, strict=True)).get(corner, 0) for corner in range(dimension + 1)]
        for entity in entities(dimension)
        for steps in product(range(degree, 0, -1), repeat=len(entity))
        if sum(steps) == degree
    ]
    return np.array(rows)


def inside(entity: tuple[int, ...], dimension: int, degree: int) -> Array:
    """The nodes that belong to an entity, and not to its boundary."""
    return np.flatnonzero(((lattice(dimension, degree) > 0) == np.isin(range(dimension + 1), entity)).all(axis=1))


def node_numbers(steps: Array, degree: int) -> Array:
    """Which node each of these rows of a `lattice` is."""
    nodes, digits = lattice(steps.shape[-1] - 1, degree), (degree + 1) ** np.arange(steps.shape[-1])
    numbers = np.zeros((degree + 1) * digits[-1], dtype=int)
    numbers[nodes @ digits] = range(len(nodes))
    return numbers[steps @ digits]


def degree_of(nodes: int, dimension: int = 3) -> int:
    return next(degree for degree in range(1, nodes) if len(lattice(dimension, degree)) == nodes)


def values(where: Array, degree: int) -> Array:
    """(..., corners) to (..., nodes), by Silvester's product formula."""
    at = np.moveaxis(where, -1, 0)
    factors = np.ones((degree + 1, *at.shape), dtype=np.result_type(where, float))
    for k in range(degree):
        factors[k + 1] = factors[k] * ((degree * at - k) / (k + 1))
    first, *others = lattice(len(at) - 1, degree).T
    result = factors[first, 0]
    for corner, steps in enumerate(others, start=1):
        result *= factors[steps, corner]
    return np.moveaxis(result, 0, -1)


def slopes(where: Array, degree: int) -> Array:
    """(..., corners) to (..., nodes, reference axes), by a complex step, which is exact for polynomials."""
    corners = np.eye(where.shape[-1])
    return np.stack([values(where + 1e-30j * step, degree).imag * 1e30 for step in corners[1:] - corners[0]], axis=-1)
