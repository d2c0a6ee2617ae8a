"""Regular subdivisions of boxes and simplices (Kuhn's, or Freudenthal's)."""

from functools import cache
from itertools import permutations

import numpy as np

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
