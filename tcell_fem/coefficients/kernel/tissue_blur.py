"""The domain's indicator function, convolved with a kernel on a grid of tiles.

By the divergence theorem, the integral of a B-spline over the domain is the flux, through the wall, of its
antiderivative along z. So a quadrature of the wall is spread on to the grid, and summed down each column.
"""

from collections.abc import Iterator

import numpy as np
import scipy

from tcell_fem.arrays import Array
from tcell_fem.coefficients.kernel.tiles import CUBIC, ROW, SIDE, Tiles, centres_of, dilated, keys_of, tile_reach
from tcell_fem.mesh.lattice import ball_simplices
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.tetrahedron import FIRST_FACE, shape_values
from tcell_fem.mesh.triangles import gauss_rule, halved, side_lengths, turned

_LONGEST = 16.0  # grid spacings along a triangle of the wall
_GAUSS_POINTS = 1.2  # to a grid spacing, which resolves the B-splines
_SPARE_POINTS = 2  # so that even the smallest curved triangle is integrated well
_RADIUS = 0.75  # of a triangle about its middle, over its longest side: 2/3 at most if it is flat
_LAYERS = 4  # of the mesh whose wall is projected on to an ellipsoid: smooth enough for the fewest Gauss points


class Wall:
    """The wall in the coordinates of a grid, as small six-node triangles.

    Beyond `reach` of every cell, only a triangle's shadow along z matters; if that is beyond reach too, it is dropped.
    """

    def __init__(self, mesh: TetMesh, origin: Array, spacing: float, cells: Array, reach: float) -> None:
        self.centre = -origin / spacing
        self.semi_axes: Array | None = None
        if mesh.semi_axes is not None:
            self.semi_axes = mesh.semi_axes / spacing
            mesh = TetMesh.untagged(*ball_simplices(_LAYERS)).as_ellipsoid(mesh.semi_axes)
        bodies, shadows = (scipy.spatial.KDTree(cells[:, :axes], balanced_tree=False) for axes in (3, 2))
        left, kept = (mesh.nodes[mesh.wall_nodes] - origin) / spacing, []
        while len(left):
            middles, sides = self._middles(left), side_lengths(left)
            near = bodies.query(middles)[0] <= reach + _RADIUS * sides.max(axis=1)
            sides[~near] = side_lengths(left[~near, :, :2])
            wanted = shadows.query(middles[:, :2])[0] <= reach + _RADIUS * sides.max(axis=1)
            large = sides.max(axis=1) > _LONGEST
            kept.append([array[wanted & ~large] for array in (left, sides, middles, near)])
            left = halved(left[wanted & large], sides[wanted & large])
        self.triangles, self.sides, self.middles, near = map(np.concatenate, zip(*kept, strict=True))
        self.tree = scipy.spatial.KDTree(self.middles[near])

    def touches(self, keys: Array, kernel: Array) -> Array:
        """Whether each tile may see the wall through `kernel`."""
        bound = _sight(kernel)
        return np.isfinite(self.tree.query(centres_of(keys), p=np.inf, distance_upper_bound=bound)[0])

    def flux(self, keys: Array, kernel: Array) -> Tiles:
        """The upward area of the wall, spread on to the grid, as far as these tiles can see it through `kernel`."""
        columns, bound = scipy.spatial.KDTree(centres_of(keys)[:, :2]), _sight(kernel)
        above = np.isfinite(columns.query(self.middles[:, :2], p=np.inf, distance_upper_bound=bound)[0])
        seen, kept = dilated(keys, tile_reach(kernel)), []
        for points, areas in self._quadrature(np.flatnonzero(above)):
            # The height of a point out of sight makes no difference, so it sinks, to share a tile with the others.
            own = keys_of(points)
            floors = seen[np.searchsorted(seen, own, side="right") - 1]
            points[:, 2] -= SIDE * np.maximum(own - floors - 1, 0)
            counts = (floors <= own) & (floors // ROW == own // ROW) & (areas != 0)
            kept.append((points[counts], areas[counts]))
        points, areas = map(np.concatenate, zip(*kept, strict=True))
        # The antiderivative of a B-spline is a running sum of those of the next order.
        return Tiles.spread(points, areas, (CUBIC, CUBIC, CUBIC + 1))

    def _quadrature(self, chosen: Array) -> Iterator[tuple[Array, Array]]:
        """Points and their n_z dS, as many along and across each triangle as its sides need."""
        sides = self.sides[chosen]
        triangles = turned(self.triangles[chosen], sides.argmin(axis=1))
        orders = np.ceil(_GAUSS_POINTS * np.sort(sides, axis=1)[:, [0, 2]]).astype(int) + _SPARE_POINTS
        for order in np.unique(orders, axis=0):
            points, normals = gauss_rule(triangles[(orders == order).all(axis=1)], order)
            upward = normals[..., 2]
            if self.semi_axes is not None:  # the true wall subtends the same solid angle
                rays = points - self.centre
                level = np.linalg.norm(rays / self.semi_axes, axis=-1)
                upward = np.einsum("tqx,tqx->tq", rays, normals) * rays[..., 2] / (self.semi_axes[2] * level**2) ** 2
                points = self.centre + rays / level[..., None]
            yield points.reshape(-1, 3), upward.ravel()

    def _middles(self, triangles: Array) -> Array:
        middles = shape_values(np.array([1, 1, 1, 0]) / 3)[FIRST_FACE] @ triangles
        if self.semi_axes is None:
            return middles
        rays = middles - self.centre
        return self.centre + rays / np.linalg.norm(rays / self.semi_axes, axis=-1, keepdims=True)


def blurred(flux: Tiles, kernel: Array, onto: Array) -> Tiles:
    """The integrals of the nodes' B-splines over the domain, convolved with `kernel` along every axis."""
    reach, kernel = tile_reach(kernel), np.pad(kernel, 1)
    keys = dilated(onto, reach, [0, 1])
    keys = keys[np.isin(keys // ROW, flux.keys // ROW)]
    tiles = Tiles(flux.keys, np.moveaxis(flux.values, 3, 1)).swept(2, np.cumsum(kernel), reach, keys)
    # The tiles further up a column count in full.
    running = np.cumsum(np.roll(flux.values.sum(axis=3), 1, axis=0), axis=0)
    first, last = np.searchsorted(flux.keys, [keys + reach + 1, (keys // ROW + 1) * ROW])
    tiles.values[:-1] += kernel.sum() * (running[last] - running[first])[..., None]
    tiles = tiles.swept(0, kernel, reach, dilated(onto, reach, [1])).swept(1, kernel, reach, onto)
    return Tiles(onto, np.moveaxis(tiles.values, 1, 3))


def _sight(kernel: Array) -> float:
    """How far along an axis the middle of a triangle can be from the centre of a tile that it affects."""
    return (len(kernel) + CUBIC + SIDE) / 2 + _RADIUS * _LONGEST
