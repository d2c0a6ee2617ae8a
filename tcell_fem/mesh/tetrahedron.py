"""The reference tetrahedron: its numbering, which is VTK's and scikit-fem's, and its quadratic shape functions."""

import numpy as np

from tcell_fem.arrays import Array

EDGES = np.array([[0, 1], [1, 2], [0, 2], [0, 3], [1, 3], [2, 3]])
FACES = np.array([[1, 2, 3], [0, 3, 2], [0, 1, 3], [0, 2, 1]])  # face i is opposite vertex i, and looks outwards
NODES = np.vstack([np.eye(4), np.eye(4)[EDGES].mean(axis=1)])  # barycentric coordinates of the ten nodes
EDGE_OF = np.zeros((4, 4), dtype=int)  # the edge between two vertices
EDGE_OF[EDGES[:, 0], EDGES[:, 1]] = EDGE_OF[EDGES[:, 1], EDGES[:, 0]] = range(6)
FACE_EDGES = EDGE_OF[FACES[:, EDGES[:3, 0]], FACES[:, EDGES[:3, 1]]]
FACE_NODES = np.hstack([FACES, 4 + FACE_EDGES])  # each face as a six-node triangle
FIRST_FACE = [0, 1, 2, 4, 5, 6]  # the nodes whose shape functions are those of a six-node triangle
SLOPES = np.vstack([-np.ones(3), np.eye(3)])  # of the barycentric coordinates, along the three reference axes


def shape_values(where: Array) -> Array:
    """The ten shape functions at barycentric coordinates: (..., 4) to (..., 10)."""
    return np.concatenate([where * (2 * where - 1), 4 * where[..., EDGES[:, 0]] * where[..., EDGES[:, 1]]], axis=-1)


def shape_slopes(where: Array) -> Array:
    """Their derivatives along the reference axes: (..., 4) to (..., 10, 3)."""
    at = where[..., None]
    i, j = EDGES.T
    return np.concatenate([(4 * at - 1) * SLOPES, 4 * (at[..., i, :] * SLOPES[j] + at[..., j, :] * SLOPES[i])], axis=-2)
