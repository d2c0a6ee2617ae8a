"""Regular subdivisions of boxes, simplices and balls (Kuhn's, or Freudenthal's)."""

from functools import cache
from itertools import permutations

import numpy as np
import scipy

from tcell_fem.arrays import Array


def box_simplices(counts: tuple[int, ...]) -> Array:
    """Integer corners (simplices, d + 1, d) of the simplices that fill a grid of unit cubes."""
    d = len(counts)
    steps = np.eye(d, dtype=np.int32)[list(permutations(range(d)))]
    paths = np.concatenate([np.zeros((len(steps), 1, d), dtype=np.int32), steps.cumsum(axis=1)], axis=1)
    origins = np.indices(counts, dtype=np.int32).reshape(d, -1).T
    return (origins[:, None, None] + paths).reshape(-1, d + 1, d)


@cache
def subdivision(d: int, n: int) -> Array:
    """The n^d equal parts of a d-simplex: n times their corners' barycentric coordinates, (n^d, d + 1, d + 1)."""
    corners = box_simplices((n,) * d)
    inside = (np.diff(corners.sum(axis=1), axis=-1) < 0).all(axis=-1)
    return -np.diff(corners[inside], prepend=n, append=0, axis=-1)


def ball_simplices(layers: int) -> tuple[Array, Array]:
    """The points and the tetrahedra of the unit ball, in concentric layers.

    The twenty tetrahedra of an icosahedron are all but regular, so their subdivision is too.
    """
    golden = (1 + 5**0.5) / 2
    axes = np.array([np.roll([0, sign, golden], turn) for sign in (1, -1) for turn in range(3)])
    corners = np.vstack([axes, -axes])
    faces = np.sort(scipy.spatial.ConvexHull(corners).simplices, axis=1)

    # A lattice point is a whole-number combination of the six axes, which names it exactly.
    digits = (2 * layers + 1) ** np.arange(6)
    weights = subdivision(3, layers)[..., 1:].reshape(-1, 3)
    names = np.concatenate([digits, -digits])[faces] @ weights.T
    _, first, cells = np.unique(names, return_index=True, return_inverse=True)
    face, index = np.divmod(first, len(weights))
    flat = np.einsum("pk,pkx->px", weights[index], corners[faces[face]])
    radii = weights[index].sum(axis=1) / layers
    points = flat * (radii / np.maximum(np.linalg.norm(flat, axis=1), 1e-9))[:, None]
    return points, cells.reshape(-1, 4)
