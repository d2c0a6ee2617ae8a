"""An array of voxels in ever larger blocks, which stay as near to cubes as they can."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

import numpy as np

from tcell_fem.arrays import Array

_ALIKE = 1.5  # sides within this ratio of each other are doubled or halved together


def coarser_sides(shape: Sequence[int], voxel: Array) -> Iterator[Array]:
    """The sides of a block in voxels, from one voxel to the whole array. `voxel` has the lengths of its edges."""
    sides = np.ones(3, dtype=int)
    yield sides
    while (sides < shape).any():
        lengths = np.where(sides < shape, sides * voxel, np.inf)
        sides = sides * (1 + (lengths < _ALIKE * lengths.min()))
        yield sides


def finer_sides(sides: Array, voxel: Array) -> Array:
    """The sides of the next smaller part of a voxel."""
    lengths = sides * voxel
    return sides / (1 + (_ALIKE * lengths > lengths.max()))


def reduced(values: Array, sides: Array, how: np.ufunc) -> Array:
    """Over blocks with these sides. The last along each axis may be short."""
    for axis, side in enumerate(sides):
        if side > 1:
            rows = np.moveaxis(values, axis, 0)
            total = rows[::side].copy(order="K")
            for part in (rows[start::side] for start in range(1, side)):
                how(total[: len(part)], part, out=total[: len(part)])
            values = np.moveaxis(total, 0, axis)
    return values


def block_means(values: Array, sides: Array) -> Array:
    counts = [np.minimum(n - np.arange(0, n, side), side) for n, side in zip(values.shape, sides, strict=True)]
    return reduced(values, sides, np.add) / np.einsum("k,j,i->kji", *(each.astype(np.float32) for each in counts))


def pyramid(values: Array, sides: Sequence[Array], how: np.ufunc) -> list[Array]:
    """The values reduced over blocks of each size in turn, starting from their own."""
    levels = [values]
    for smaller, larger in pairwise(sides):
        levels.append(reduced(levels[-1], larger // smaller, how))
    return levels


def at(level: Array, index: Array) -> Array:
    """The entries at (..., 3) indices; 0 beyond the array."""
    k, j, i = np.moveaxis(index, -1, 0)
    slices, rows, length = level.shape
    within = (k >= 0) & (k < slices) & (j >= 0) & (j < rows) & (i >= 0) & (i < length)
    return level[k * within, j * within, i * within] * within
