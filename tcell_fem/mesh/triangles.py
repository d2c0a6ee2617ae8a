"""Measures of flat triangles, (..., 3, 3); and quadrature and bisection of six-node ones, (triangles, 6, 3)."""

from collections.abc import Sequence

import numpy as np
import scipy

from tcell_fem.arrays import Array
from tcell_fem.mesh.jacobian import cross, tangents
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.tetrahedron import FIRST_FACE, NODES, shape_slopes, shape_values

SIDES = [[0, 1], [1, 2], [2, 0]]
_TURNS = np.array([[0, 1, 2, 3, 4, 5], [1, 2, 0, 4, 5, 3], [2, 0, 1, 5, 3, 4]])  # that bring each edge to the front
_HALVES = shape_values(NODES[FIRST_FACE, :3] @ NODES[[[0, 4, 2], [4, 1, 2]]])[..., FIRST_FACE]  # across edge 0


def normals_of(corners: Array) -> Array:
    """Each is as long as twice its triangle's area."""
    return np.cross(corners[..., 1, :] - corners[..., 0, :], corners[..., 2, :] - corners[..., 0, :])


def areas_of(corners: Array) -> Array:
    return np.linalg.norm(normals_of(corners), axis=-1) / 2


def enclosed_volume(mesh: TetMesh) -> float:
    """The volume within the true wall, as the flux of z through it."""
    if mesh.semi_axes is not None:
        return 4 / 3 * np.pi * mesh.semi_axes.prod()
    points, normals = gauss_rule(mesh.nodes[mesh.wall_nodes] - mesh.points[0], (3, 3))
    return float(np.vdot(points[..., 2], normals[..., 2]))


def gauss_rule(triangles: Array, order: Sequence[int]) -> tuple[Array, Array]:
    """(triangles, points, 3) points and their n dS, by Duffy's map of a square, collapsed opposite the first edge."""
    (u, du), (v, dv) = (scipy.special.roots_sh_legendre(n) for n in order)
    u, v = np.meshgrid(u, v, indexing="ij")
    where = np.stack([v * (1 - u), v * u, 1 - v, 0 * v], axis=-1).reshape(-1, 4)
    along = tangents(triangles, shape_slopes(where)[:, FIRST_FACE, :2])
    normals = np.moveaxis(cross(along[0], along[1]) * (np.outer(du, dv) * v).ravel(), 0, -1)
    return shape_values(where)[:, FIRST_FACE] @ triangles, normals


def side_lengths(triangles: Array) -> Array:
    """(triangles, 3) lengths, by way of the midpoints."""
    return np.linalg.norm(triangles[:, None, 3:] - triangles[:, [[0, 1, 2], [1, 2, 0]]], axis=-1).sum(axis=1)


def halved(triangles: Array, sides: Array) -> Array:
    """Each six-node triangle, cut in two across its longest side."""
    return (_HALVES @ turned(triangles, sides.argmax(axis=1))[:, None]).reshape(-1, 6, 3)


def turned(triangles: Array, first_edge: Array) -> Array:
    return np.take_along_axis(triangles, _TURNS[first_edge][..., None], axis=1)
