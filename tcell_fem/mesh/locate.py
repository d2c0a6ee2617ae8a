"""Finding the cell that holds a point, in graded, concave and curved meshes.

A k-d tree of the cells' centres gives candidates, and Newton's method inverts the map of each curved one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy  # its subpackages load when first used, and a radial study never needs `spatial`

from tcell_fem.arrays import Array
from tcell_fem.mesh import lagrange
from tcell_fem.mesh.jacobian import cofactors, dot
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.tetrahedron import EDGES, FIRST_FACE, NODES, SLOPES, shape_slopes, shape_values
from tcell_fem.mesh.triangles import normals_of

ROUNDING = 1e-9
_CHUNK = 50_000
_MIDDLE = np.full(4, 0.25)
_BENDS = (shape_slopes(SLOPES.T) - shape_slopes(np.zeros(4))).swapaxes(0, 1) / 2  # (nodes, axes, axes)
_IN_CACHE = 8000
_CORRECTIONS = 6
_NEWTON_STEPS = 15  # at most; a point that has not settled by then counts as outside
_CONVERGED = 1e-7  # of a cell: after a Newton step so small, the error is about its square
_BULGE = 0.005  # of a mesh's radius: more than its quadratic cells ever fall short of a round wall
_JUST_OUTSIDE = 1e-4  # of a cell's height: so near, its polynomials serve as well as its neighbour's
_THIN = 4  # a cell's reach over its least height, beyond which it is thin
_NEAR = 0.5  # of a cell's height: a point further outside it gets no coordinates in it
_SHARP = 0.6  # the cosine between two faces, below which they meet at an edge and are not facets of one curved wall


class Located(NamedTuple):
    """For each point: the cell, its barycentric coordinates there, and whether it is in the mesh at all."""

    cells: Array
    where: Array
    inside: Array


class Locator:
    """Tries the nearest few cells first, and every cell within reach only for the points that are left."""

    def __init__(self, nodes: Array, cell_nodes: Array) -> None:
        """The cells may have any degree. A search uses their quadratic interpolants, and then corrects for the rest."""
        self.nodes, self.cell_nodes, self.degree = nodes, cell_nodes, lagrange.degree_of(cell_nodes.shape[1])
        self.quadratic = lagrange.values(NODES, self.degree) @ (nodes[cell_nodes] - nodes[cell_nodes[:, :1]])
        middles = shape_values(_MIDDLE) @ self.quadratic
        self.quadratic -= middles[:, None]
        self.centres = nodes[cell_nodes[:, 0]] + middles
        self.inverses = np.linalg.inv(shape_slopes(_MIDDLE).T @ self.quadratic) @ SLOPES.T
        self.tree = scipy.spatial.KDTree(self.centres)
        self.reach = 1.1 * np.sqrt(np.einsum("cnx,cnx->cn", self.quadratic, self.quadratic).max(axis=1))
        bulges = 2 * self.quadratic[:, 4:] - self.quadratic[:, EDGES[:, 0]] - self.quadratic[:, EDGES[:, 1]]
        self.curved = np.abs(bulges).max(axis=(1, 2)) > ROUNDING * self.reach
        # A cell lies among its Bézier points, which for a thin curved one reach far beyond its affine map.
        control = self.quadratic + np.pad(bulges / 2, ((0, 0), (4, 0), (0, 0)))
        self.least = np.minimum((control @ self.inverses).min(axis=1) + _MIDDLE, 0) - _NEAR
        # (3, 3, 3, curved cells): half the second derivatives of the map, in the coordinates of its affine part
        bent = self.quadratic[self.curved] @ self.inverses[self.curved, :, 1:]
        self.bends, self.numbers = np.einsum("cnx,nab->xabc", bent, _BENDS, order="C"), self.curved.cumsum() - 1

    def __call__(self, points: Array, slack: float = ROUNDING, likely: Array | None = None) -> Located:
        """Points up to `slack` of a cell's height outside it count as in it. A thin curved cell counts as thicker.

        `likely` has a cell to try first for each point.
        """
        cells, where = self._search(points, likely)
        if self.degree > 2 and self.curved.any():
            self._correct(points, cells, where)
        thinness = np.maximum(self.reach[cells] * np.linalg.norm(self.inverses[cells], axis=1).max(axis=1) / _THIN, 1)
        return Located(
            cells, where, where.min(axis=1) >= -np.minimum(slack * np.where(self.curved[cells], thinness, 1), _NEAR)
        )

    def _correct(self, points: Array, cells: Array, where: Array) -> None:
        """Move each point by what the quadratic map lacks there, and find it again."""
        beyond = np.flatnonzero(where.min(axis=1) < -ROUNDING)  # a round wall may bulge past the thin cells under it
        middle = self.centres.mean(axis=0)
        inner = self._search(middle + (1 - _BULGE) * (points[beyond] - middle))
        within = inner[1].min(axis=1) >= -ROUNDING
        cells[beyond[within]], where[beyond[within]] = (part[within] for part in inner)

        lattice = lagrange.lattice(3, self.degree) / self.degree
        lacking = self.nodes[self.cell_nodes] - self.centres[:, None] - shape_values(lattice) @ self.quadratic
        rough = np.abs(lacking).max(axis=(1, 2)) > 1e-12 * self.reach
        going, shifts = np.union1d(np.flatnonzero(rough[cells] & (where.min(axis=1) > -1)), beyond[within]), 0 * points
        for _ in range(_CORRECTIONS):
            if not len(going):
                break
            own, before = cells[going], shifts[going]
            shifts[going] = (lagrange.values(where[going], self.degree)[:, None] @ lacking[own])[:, 0]
            moved = points[going] - shifts[going]
            where[going] = self._barycentric(moved, own, where[going])
            if len(left := np.flatnonzero(where[going].min(axis=1) < -_JUST_OUTSIDE)):
                cells[going[left]], where[going[left]] = self._search(moved[left])
            change = np.abs(shifts[going] - before).max(axis=1)
            going = going[(change > 1e-7 * self.reach[own]) & (where[going].min(axis=1) > -1)]
        nodes = self.nodes[self.cell_nodes[cells[going]]] - points[going, None]
        for _ in range(_CORRECTIONS):  # the few that swing to and fro across a thin cell get Newton's method itself
            miss = lagrange.values(where[going, None], self.degree) @ nodes
            columns = lagrange.slopes(where[going], self.degree).transpose(0, 2, 1) @ nodes
            where[going] = np.clip(where[going] - (miss @ np.linalg.pinv(columns))[:, 0] @ SLOPES.T, -1, 2)

    def _search(self, points: Array, likely: Array | None = None) -> tuple[Array, Array]:
        cells, where = np.zeros(len(points), dtype=int), np.full((len(points), 4), -1.0)
        margin = self.reach.max()
        near = ((points >= self.nodes.min(axis=0) - margin) & (points <= self.nodes.max(axis=0) + margin)).all(axis=1)
        left = np.flatnonzero(near)
        if likely is not None:
            cells[left], where[left] = likely[left], self._barycentric(points[left], likely[left])
            left = left[where[left].min(axis=1) < -ROUNDING]
        for count in (1, 8, None):
            for start in range(0, len(left), _CHUNK):
                chunk = left[start : start + _CHUNK]
                for point, cell in self._candidates(points[chunk], count):
                    self._keep_best(points, chunk[point], cell, cells, where)
            left = left[where[left].min(axis=1) < -ROUNDING]
        return cells, where

    def _candidates(self, points: Array, count: int | None) -> Iterator[tuple[Array, Array]]:
        """Pairs (point, cell): the `count` nearest cells, or all that could hold the point."""
        if count is not None:
            count = min(count, len(self.centres))
            yield np.arange(len(points)).repeat(count), self.tree.query(points, k=count, workers=2)[1].ravel()
            return
        tree, size_class = scipy.spatial.KDTree(points), np.ceil(2 * np.log2(self.reach))
        for size in np.unique(size_class):
            members = np.flatnonzero(size_class == size)
            pairs = tree.sparse_distance_matrix(
                scipy.spatial.KDTree(self.centres[members]), 2 ** (size / 2), output_type="ndarray"
            )
            pairs = pairs[pairs["v"] <= self.reach[members[pairs["j"]]]]
            yield pairs["i"], members[pairs["j"]]

    def _keep_best(self, points: Array, point: Array, cell: Array, cells: Array, where: Array) -> None:
        found = self._barycentric(points[point], cell)
        depth = found.min(axis=1)
        better = np.flatnonzero(depth > np.maximum(where[point].min(axis=1), -_NEAR))
        better = better[np.argsort(depth[better])]  # so that the deepest is assigned last
        cells[point[better]], where[point[better]] = cell[better], found[better]

    def _barycentric(self, points: Array, cells: Array, start: Array | None = None) -> Array:
        """In the quadratic cells. They are −1 for a point that is far outside."""
        where = np.einsum("px,pxk->pk", points - self.centres[cells], self.inverses[cells]) + _MIDDLE
        near = (where > self.least[cells]).all(axis=1)
        where[~near] = -1.0
        bent = np.flatnonzero(self.curved[cells] & near)
        for chunk in np.array_split(bent, 1 + len(bent) // _IN_CACHE):
            target, guess = ((at[chunk, 1:] - 0.25).T for at in (where, where if start is None else start))
            where[chunk] = _newton(self.bends.take(self.numbers[cells[chunk]], axis=-1), target, guess.copy())
        return where


def _newton(bends: Array, target: Array, at: Array) -> Array:
    """(points, 4): the roots of ξ + bends·ξ·ξ = target, which are (3, points) offsets from the middle."""
    where, going = np.full((target.shape[1], 4), -1.0), np.arange(target.shape[1])
    for _ in range(_NEWTON_STEPS):
        half = np.einsum("xabp,bp->axp", bends, at)
        miss, columns = target - at - np.einsum("axp,ap->xp", half, at), 2 * half + np.eye(3)[..., None]
        rows = cofactors(columns)
        step = np.array([dot(row, miss) for row in rows]) / np.maximum(dot(rows[0], columns[0]), 1e-3)
        at, size = at + step, np.abs(step).max(axis=0)
        found = at.T @ SLOPES.T + _MIDDLE
        where[going[size < _CONVERGED]] = found[size < _CONVERGED]
        depth = np.minimum(at.min(axis=0), -at.sum(axis=0)) + 0.25
        if not (kept := (size >= _CONVERGED) & (size < 1e3) & (depth > -_NEAR - size)).any():
            break
        going, bends, target, at = going[kept], bends.compress(kept, axis=-1), target[:, kept], at[:, kept]
    return where


def nearest_on_wall(mesh: TetMesh, point: Array) -> tuple[Array, bool]:
    """The closest point of the wall, by ever finer lattices on the nearest few faces; and whether it curves there."""
    faces = mesh.nodes[mesh.wall_nodes] - point
    reach = np.linalg.norm(faces - faces[:, :1], axis=-1).max(axis=1)
    distances = np.linalg.norm(faces, axis=-1).min(axis=1)
    faces = faces[distances - reach <= distances.min()]
    steps = np.array([[-i - j, i, j] for i in range(-4, 5) for j in range(-4, 5)]) / 4
    best = np.full((len(faces), 1, 3), 1 / 3)
    for width in 0.5 ** np.arange(30):
        where = np.maximum(best + width * steps, 0)
        where /= where.sum(axis=-1, keepdims=True)
        offsets = shape_values(np.pad(where, ((0, 0), (0, 0), (0, 1))))[..., FIRST_FACE] @ faces
        distances = np.linalg.norm(offsets, axis=-1)
        best = np.take_along_axis(where, distances.argmin(axis=1)[:, None, None], axis=1)
    normals = normals_of(faces)
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    turns = normals @ normals[distances.min(axis=1).argmin()]
    return point + offsets.reshape(-1, 3)[distances.argmin()], bool(((turns > _SHARP) & (turns < 1 - 1e-6)).any())
