"""B-splines on a sparse grid of unit spacing, of which only some cubic tiles are kept.

Points are spread on to the grid, and values are read from it, as in smooth particle-mesh Ewald (Essmann et al. 1995).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from tcell_fem.arrays import Array

SIDE = 16  # nodes along a tile: a power of two
CUBIC = 4  # the order of a B-spline is the number of nodes that it touches along an axis
ROW = 2**21  # tiles along an axis that a key can tell apart
STRIDES = np.array([ROW**2, ROW, 1])  # from a tile's key to its neighbours'

_POINTS_AT_ONCE = 1024  # so that the work stays in the cache
_TILES_AT_ONCE = 8


@dataclass(frozen=True, eq=False)
class Tiles:
    """Values on the tiles with these keys, and zero elsewhere.

    A tile wider than SIDE overlaps its neighbours, so as to hold every node that the splines of its own points touch.
    """

    keys: Array  # (tiles,) increasing
    values: Array  # (tiles + 1, ·, ·, ·); the last is zero, and stands for every tile that is absent

    @classmethod
    def zeros(cls, keys: Array, shape: Sequence[int] = (SIDE,) * 3, precision: type = np.float64) -> "Tiles":
        return cls(keys, np.zeros((len(keys) + 1, *shape), precision))

    @classmethod
    def spread(cls, points: Array, weights: Array, orders: Sequence[int] = (CUBIC,) * 3) -> "Tiles":
        """Each weight shared among the nodes around its point, by B-splines of these orders."""
        keys = keys_of(points)
        tiles = cls.zeros(np.unique(keys), [SIDE + order - 1 for order in orders])
        stencil = np.ravel_multi_index(tuple(np.indices(orders)), tiles.values.shape[1:])[..., None]
        for part in batches(np.argsort(keys), _POINTS_AT_ONCE):
            first, fractions = tiles._stencils(points[part].T, tiles.find(keys[part]))
            x, y, z = map(_b_splines, fractions, orders)
            shares = (weights[part] * x)[:, None, None] * y[:, None] * z
            np.add.at(tiles.values.reshape(-1), (first + stencil).ravel(), shares.ravel())
        return tiles

    def find(self, keys: Array) -> Array:
        """The place of each tile in `values`; -1 if it is absent."""
        if not len(self.keys):
            return np.full(keys.shape, -1)
        places = np.searchsorted(self.keys, keys)
        return np.where(self.keys.take(places, mode="clip") == keys, places, -1)

    def at_nodes(self, points: Array) -> Array:
        """The value at the node before each point, on tiles that do not overlap."""
        return self.values[(self.find(keys_of(points)), *points.T.astype(np.int64) % SIDE)]

    def filtered(self, kernel: Array, onto: Array, width: int = SIDE) -> "Tiles":
        """The convolution with `kernel` along every axis, on the tiles `onto`."""
        reach, kernel = tile_reach(kernel), np.pad(kernel, 1)
        wanted = [dilated(onto, reach, [1, 2]), dilated(onto, reach, [2])]
        tiles = self
        for axis in (0, 1):
            keys = np.intersect1d(dilated(tiles.keys, reach, [axis]), wanted[axis], assume_unique=True)
            tiles = tiles.swept(axis, kernel, reach, keys, width)
        return tiles.swept(2, kernel, reach, onto, width)

    def swept(self, axis: int, kernel: Array, reach: int, onto: Array, width: int = SIDE) -> "Tiles":
        """One pass of a separable filter, over `reach` tiles each way. The kernel's end values go on for ever.

        The axis must come first in `values`, and is put last; so three passes restore the order.
        """
        steps, (_, own, *others) = np.arange(-reach, reach + 1), self.values.shape
        lags = (SIDE * steps[:, None] + _nodes(own)).reshape(-1, 1) - _nodes(width)
        matrix = kernel.take(lags + len(kernel) // 2, mode="clip")
        sources, result = self.find(onto[:, None] + steps * STRIDES[axis]), Tiles.zeros(onto, (*others, width))
        for start in range(0, len(onto), _TILES_AT_ONCE):
            rows = self.values[sources[start : start + _TILES_AT_ONCE]]
            out = result.values[start : start + len(rows)].reshape(len(rows), -1, width)
            np.matmul(rows.reshape(len(rows), len(matrix), -1).transpose(0, 2, 1), matrix, out=out)
        return result

    def spline(self, points: Array) -> Array:
        """The cubic spline that has these values, on tiles that overlap, as its coefficients.

        It works in the precision of the values, and so is half as fast again as `ndimage.map_coordinates`.
        """
        result, places = np.zeros(len(points)), self.find(keys_of(points))
        near, flat, width = np.flatnonzero(places >= 0), self.values.reshape(-1), self.values.shape[1]
        first, fractions = self._stencils(points.T.take(near, axis=1), places[near])
        x, y, z = map(_six_cubics, fractions.astype(flat.dtype))
        line, plane, block = np.empty((3, CUBIC, len(near)), flat.dtype)
        for i in range(CUBIC):
            for j in range(CUBIC):
                for k in range(CUBIC):
                    flat[(i * width + j) * width + k :].take(first, out=line[k], mode="wrap")  # the quickest mode
                np.einsum("kp,kp->p", line, z, out=plane[j])
            np.einsum("jp,jp->p", plane, y, out=block[i])
        result[near] = np.einsum("ip,ip->p", block, x) / 6**3
        return result

    def _stencils(self, along: Array, places: Array) -> tuple[Array, Array]:
        """The flat index of the first node that each of (3, n) points touches, and where it is between nodes."""
        nodes, (_, a, b, c) = along.astype(np.int64), self.values.shape
        i, j, k = nodes & (SIDE - 1)
        return ((places * a + i) * b + j) * c + k, along - nodes


def _six_cubics(t: Array) -> Array:
    """Six times `_b_splines(t, CUBIC)`, written out for speed. Whole coefficients leave no bias from rounding."""
    s = 1 - t
    s2, t2 = s * s, t * t
    return np.array([s2 * s, t2 * (3 * t - 6) + 4, s2 * (3 * s - 6) + 4, t2 * t])


def _b_splines(fractions: Array, order: int) -> Array:
    """(order, points) values of the uniform B-splines that are not zero at each point, by de Boor's recurrence."""
    values = np.zeros((order, len(fractions)))
    values[0] = 1 / np.prod(np.arange(1, order))
    for degree in range(1, order):
        rising = (fractions + np.arange(degree)[::-1, None]) * values[:degree]
        values[:degree] *= degree
        values[:degree] -= rising
        values[1 : degree + 1] += rising
    return values


def keys_of(points: Array) -> Array:
    """The key of the tile that holds each point. No coordinate may be negative."""
    i, j, k = (points / SIDE).astype(np.int64).T
    return (i * ROW + j) * ROW + k


def centres_of(keys: Array) -> Array:
    return (keys[:, None] // STRIDES % ROW + 0.5) * SIDE


def dilated(keys: Array, reach: int, axes: Sequence[int] = (0, 1, 2)) -> Array:
    """These tiles, and all within `reach` tiles of them along these axes."""
    for axis in axes:
        keys = np.unique(keys[:, None] + np.arange(-reach, reach + 1) * STRIDES[axis])
    return keys


def tile_reach(kernel: Array) -> int:
    """How many tiles away a kernel can find a value, given that tiles overlap by two nodes."""
    return -(-(len(kernel) // 2 + 2) // SIDE)


def batches(items: Array, size: int) -> list[Array]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _nodes(width: int) -> Array:
    """The nodes along a tile of this width, counted from its corner."""
    return np.arange(width) + (0 if width == SIDE else SIDE + 2 - width)
