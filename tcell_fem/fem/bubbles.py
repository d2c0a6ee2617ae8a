"""The bubbles: what elements of degree p + 1 have beyond those of degree p, in a basis that is nearly orthogonal.

Each edge, face and interior has its own. On a regular simplex they are orthogonal in energy to each other and to the
entity's polynomials of degree p, and are extended into larger entities with the least energy.

Above degree 2 each face also has its cubic *hump*. That is no new function, so it is never solved for, but its residual
tells the flux through the face. At degree 2 the hump is the face's bubble. Either way it comes last on its face.
"""

from functools import cache
from math import comb

import numpy as np
from scipy.linalg import eigh, null_space

from tcell_fem.arrays import Array
from tcell_fem.fem.quadrature.rules import conical_product
from tcell_fem.mesh import lagrange


def bubble_counts(degree: int) -> tuple[int, int, int, int]:
    """On each vertex, edge, face and interior."""
    return 0, 1, degree - 1 + (degree > 2), comb(degree - 1, 2)


@cache
def bubbles(dimension: int, degree: int) -> Array:
    """(nodes of degree p + 1, bubbles): their values there, entity by entity."""
    steps, own = lagrange.lattice(dimension, degree + 1), _own(dimension, degree)
    columns = []
    for entity in lagrange.entities(dimension)[dimension + 1 :]:
        values = own
        if len(entity) <= dimension:
            values = _extended(entity, dimension, degree)
        if len(entity) == 3 and degree > 2:
            hump = 27 * (steps[:, entity] / (degree + 1)).prod(axis=1)
            values = np.column_stack([values[:, : degree - 1], hump])
        columns.append(values)
    return np.hstack(columns)


def _extended(entity: tuple[int, ...], dimension: int, degree: int) -> Array:
    """An entity's bubbles on a larger simplex: as they are on each facet that holds it, and harmonic inside."""
    steps, counts = lagrange.lattice(dimension, degree + 1), bubble_counts(degree)
    values = np.zeros((len(steps), counts[len(entity) - 1]))
    for opposite in sorted(set(range(dimension + 1)) - set(entity)):
        listed = lagrange.entities(dimension - 1)
        place = listed.index(tuple(corner - (corner > opposite) for corner in entity))
        start = sum(counts[len(other) - 1] for other in listed[:place])
        on_facet = np.insert(lagrange.lattice(dimension - 1, degree + 1), opposite, 0, axis=1)
        trace = bubbles(dimension - 1, degree)[:, start : start + values.shape[1]]
        values[lagrange.node_numbers(on_facet, degree + 1)] = trace
    inner, (stiffness, _) = (steps > 0).all(axis=1), _regular_matrices(dimension, degree + 1)
    values[inner] = -np.linalg.solve(stiffness[inner][:, inner], stiffness[inner] @ values)
    return values


def _own(dimension: int, degree: int) -> Array:
    """The bubbles that vanish on the simplex's whole boundary."""
    steps = lagrange.lattice(dimension, degree + 1)
    inner, lower = (steps > 0).all(axis=1), (lagrange.lattice(dimension, degree) > 0).all(axis=1)
    if not inner.any():
        return np.zeros((len(steps), 0))
    stiffness, mass = (matrix[inner][:, inner] for matrix in _regular_matrices(dimension, degree + 1))
    known = lagrange.values(steps[inner] / (degree + 1), degree)[:, lower]
    new = null_space(known.T @ stiffness) if lower.any() else np.eye(len(mass))
    modes = new @ eigh(new.T @ stiffness @ new, new.T @ mass @ new)[1]
    values = np.zeros((len(steps), modes.shape[1]))
    values[inner] = modes / np.abs(modes).max(axis=0)
    return values


@cache
def _regular_matrices(dimension: int, degree: int) -> tuple[Array, Array]:
    """The stiffness and mass matrices of a regular simplex, up to factors."""
    where, weights = conical_product(dimension, degree + 1)
    roots, axes = np.sqrt(weights)[:, None], np.linalg.cholesky(np.linalg.inv(np.eye(dimension) + 1))
    values = roots * lagrange.values(where, degree)
    slopes = np.vstack(list(roots * np.moveaxis(lagrange.slopes(where, degree) @ axes, -1, 0)))
    return slopes.T @ slopes, values.T @ values
