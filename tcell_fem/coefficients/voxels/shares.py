"""How much of each voxel is in the domain.

By the divergence theorem, a voxel's share is the flux through the wall of the length of its row that lies before the
wall. So a quadrature of the wall is spread on to the voxels, and summed along each row. Coordinates here count voxels,
in the order of the array's axes, from the corner of the first.
"""

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.triangles import gauss_rule, halved, side_lengths

INSIDE, OUTSIDE = 1, 2  # the bits that say what a voxel holds; the wall passes through one that has both
LONGEST = 4.0  # voxels along a triangle: 5 × 5 points on it put a share well within 1/2 of the truth
_ACROSS = 16  # triangles to the length of the array, at least, which follow an ellipsoid to 1e-6
_ON_A_FACE = 1e-6  # of a voxel: a wall this close to its face does not pass through it
_POINTS_AT_ONCE = 200_000


class VoxelWall:
    """The part of the wall that the rows of an array meet, as small six-node triangles."""

    def __init__(self, mesh: TetMesh, to_voxels: Array, shape: tuple[int, ...]) -> None:
        self.shape, self.sign = shape, np.sign(np.linalg.det(to_voxels[:3, :3]))
        left, kept, longest = mesh.nodes[mesh.wall_nodes], [], min(LONGEST, max(shape) / _ACROSS)
        while len(left):
            if mesh.semi_axes is not None:
                left = left / np.linalg.norm(left / mesh.semi_axes, axis=-1, keepdims=True)
            nodes = left @ to_voxels[:3, :3].T + to_voxels[:3, 3]
            low, high = nodes.min(axis=1), nodes.max(axis=1)
            bulge = (high - low).max(axis=1, keepdims=True) / 4
            met = (high + bulge > 0).all(axis=1) & (low - bulge < shape)[:, :2].all(axis=1)
            sides = side_lengths(np.minimum(nodes, [np.inf, np.inf, shape[2]]))  # beyond a row's end, all is alike
            large = sides.max(axis=1) > longest
            kept.append(nodes[met & ~large])
            left = halved(left[met & large], sides[met & large])
        self.triangles = np.concatenate(kept)

    def shares(self, order: int) -> tuple[Array, Array]:
        """By `order`² points on each triangle; and what each voxel holds. A share is exact unless that is both."""
        slices, rows, length = self.shape
        steps, crossed = np.zeros((slices, rows, length + 1), np.float32), np.zeros((slices, rows, length + 1), bool)
        for part in np.array_split(self.triangles, 1 + len(self.triangles) * order**2 // _POINTS_AT_ONCE):
            points, normals = gauss_rule(part, (order, order))
            k, j, i = points.reshape(-1, 3).T
            met = (k >= 0) & (k < slices) & (j >= 0) & (j < rows) & (i > 0)
            k, j, i, flux = k[met], j[met], np.minimum(i[met], length), self.sign * normals[..., 2].ravel()[met]
            before = np.minimum(i.astype(int), length - 1)
            places = (k.astype(int) * rows + j.astype(int)) * (length + 1) + before
            np.add.at(steps.ravel(), places + 1, (flux * (i - before)).astype(np.float32))
            np.add.at(steps.ravel(), places, (flux * (1 - i + before)).astype(np.float32))
            through = np.logical_and.reduce([np.abs(x - np.rint(x)) > _ON_A_FACE for x in (k, j, i)])
            crossed.ravel()[places[through] + 1] = True
        shares, crossed = np.cumsum(steps[..., :0:-1], axis=-1)[..., ::-1], crossed[..., 1:]
        holds = np.where(shares > 0.5, np.uint8(INSIDE), np.uint8(OUTSIDE))
        holds[crossed] = INSIDE | OUTSIDE
        return np.where(crossed, shares, holds == INSIDE), holds
