"""The Jacobian of the map from the reference simplex to straight or curved cells. Vectors are (3, ...)."""

import numpy as np

from tcell_fem.arrays import Array


def tangents(nodes: Array, slopes: Array) -> Array:
    """(reference axes, 3, elements, points): the Jacobian's columns.

    `nodes` is (elements, nodes, 3). `slopes` are those of the shape functions, (points, nodes, reference axes).
    """
    offsets = np.moveaxis(nodes - nodes[:, :1], -1, 0)  # so that a mesh far from the origin loses no digits
    return (offsets.reshape(-1, nodes.shape[1]) @ slopes.T).reshape(slopes.shape[2], 3, len(nodes), len(slopes))


def measure(columns: Array) -> Array:
    """The area element of a face, or the signed volume element of a cell."""
    normal = cross(columns[0], columns[1])
    return np.sqrt(dot(normal, normal)) if len(columns) == 2 else dot(normal, columns[2])


def cofactors(columns: Array) -> list[Array]:
    """The rows of a cell's inverse Jacobian, times its determinant."""
    return [cross(columns[i - 2], columns[i - 1]) for i in range(3)]


def cross(a: Array, b: Array) -> Array:
    return np.stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def dot(a: Array, b: Array) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
