"""Nested dissection of a mesh's cells."""

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.linalg.fronts import Dissection, Tree
from tcell_fem.mesh.tet_mesh import TetMesh, signed_volumes

LEAF_FUNCTIONS = 450  # summed over a leaf's cells. In smaller fronts, the calls cost more than the arithmetic
THIN = 3e-4  # a cell's volume over its diameter cubed, which is 0.118 at best
MOST_CELLS = 12_000  # a larger mesh's factors are never worth having
_DIRECTIONS = np.array(
    [[1, 0, 0], [0, 1, 0], [0, 0, 1], [1, 1, 0], [1, -1, 0], [1, 0, 1], [1, 0, -1], [0, 1, 1], [0, 1, -1]]
)


def dissect(mesh: TetMesh, elements: Array, steep: bool) -> Dissection | None:
    """Each cut is the best of several planes and a sphere about the smallest cell, which suits a graded mesh."""
    if len(mesh.cells) > MOST_CELLS:
        return None
    centres, order = mesh.points[mesh.cells].mean(axis=1), np.argsort(mesh.cell_faces.ravel(), kind="stable")
    shared = np.flatnonzero(np.diff(mesh.cell_faces.ravel()[order]) == 0)
    heights = np.vstack([_DIRECTIONS @ centres.T, np.linalg.norm(centres - centres[mesh.diameters.argmin()], axis=1)])

    def halved(cells: Array, pairs: Array) -> Tree:
        """`pairs` (2, faces) are the neighbours among them, by their places in `cells`."""
        if (count := len(cells)) <= max(LEAF_FUNCTIONS // elements.shape[1], 4):
            return cells
        ranks = heights[:, cells].argsort(axis=1).argsort(axis=1)
        ends = np.sort(ranks[:, pairs], axis=1) + count * np.arange(len(ranks))[:, None, None]
        opened, closed = (np.bincount(ends[:, side].ravel(), minlength=ranks.size) for side in (0, 1))
        below = np.arange(1, count)
        costs = ((opened - closed).reshape(ranks.shape).cumsum(axis=1)[:, :-1] + 1) / (below * (count - below))
        direction, last = np.unravel_index(costs.argmin(), costs.shape)
        first = ranks[direction] <= last
        one, other = ((cells[side], (side.cumsum() - 1)[pairs[:, side[pairs].all(axis=0)]]) for side in (first, ~first))
        return halved(*one), halved(*other)

    tree = halved(np.arange(len(centres)), np.array([order[shared], order[shared + 1]]) // 4)
    thin = np.mean(signed_volumes(mesh.points, mesh.cells) < THIN * mesh.diameters**3) > 0.1
    return Dissection(tree, elements, bool(thin or steep))
