"""Lagrange elements of any degree on a tetrahedral mesh. They are isoparametric: curved to their own degree.

Each cell lists its vertices in ascending order, so that neighbours agree on the edges and faces that they share.
"""

from collections.abc import Sequence
from copy import copy
from functools import cached_property, partial
from math import comb

import numpy as np
from scipy.sparse import csr_array

from tcell_fem.arrays import Array
from tcell_fem.fem.bubbles import bubble_counts
from tcell_fem.fem.dissection import dissect
from tcell_fem.fem.reference_cell import reference_cell
from tcell_fem.fem.simplices import Simplices
from tcell_fem.fem.space import BlockMaker
from tcell_fem.linalg.fronts import Dissection
from tcell_fem.mesh import lagrange
from tcell_fem.mesh.curving import cell_nodes
from tcell_fem.mesh.locate import ROUNDING, Locator
from tcell_fem.mesh.tet_mesh import TetMesh, signed_volumes

BLOCK = 204_800  # entries of element matrices, whose tables fit the cache
DENSE_POINTS = 1_400_000  # the finer quadrature has about this many, and divides each cell into 8 parts or more


class TetSpace:
    """See `Space`."""

    def __init__(self, mesh: TetMesh) -> None:
        self.mesh, self.degree = mesh, mesh.degree
        self._order = np.argsort(mesh.cells, axis=1)
        self._counts = [comb(self.degree - 1, k) for k in range(4)]
        self.dofs = self._numbered(self._counts)
        self.size = int(self.dofs.max()) + 1
        self.nodes = mesh.nodes if self.degree == 2 else self._nodes()

    @cached_property
    def bubbles(self) -> Array:
        return self._numbered(bubble_counts(self.degree))

    @cached_property
    def humps(self) -> Array:
        """(cells, 4): the bubble that is the hump of each face, in the order of `lagrange.entities`."""
        _, edge, face, _ = bubble_counts(self.degree)
        return self.bubbles[:, 6 * edge + face * np.arange(1, 5) - 1]

    @cached_property
    def spare(self) -> Array:
        return np.unique(self.humps) if self.degree > 2 else np.zeros(0, dtype=int)

    @cached_property
    def pieces(self) -> Array:
        pieces = np.empty(self.size, dtype=int)
        pieces[self.dofs] = self.mesh.pieces[:, None]
        return pieces

    def shapes(self, where: Array) -> Array:
        return lagrange.values(where, self.degree)

    def checkpoints(self) -> Array:
        where = lagrange.lattice(3, self.degree + 2) / (self.degree + 2)
        return where + 1e-3 * (0.25 - where)

    def numbered_at(self, degree: int) -> Array:
        """What `dofs` would be at another degree."""
        return self._numbered([comb(degree - 1, k) for k in range(4)])

    def cell_blocks(self, cells: Array | None = None) -> list[BlockMaker]:
        cells = np.arange(len(self.dofs)) if cells is None else cells
        return self._blocks(3, cells, self.dofs[cells], self.bubbles[cells])

    def wall_blocks(self, patch: int | tuple[int, ...]) -> list[BlockMaker]:
        cells, faces = (part[np.isin(self.mesh.patches[self.mesh.wall], patch)] for part in self._wall)
        bubbles = self.bubbles[cells[:, None], _on_faces(bubble_counts(self.degree))[faces]]
        return self._blocks(2, cells, self.dofs[cells[:, None], _on_faces(self._counts)[faces]], bubbles)

    def at_point(self, point: Array) -> tuple[int, Array, Array] | None:
        mesh, slack = self.mesh, 1e3 * ROUNDING
        level = 0.0 if mesh.semi_axes is None else np.linalg.norm(point / mesh.semi_axes)
        if level > 1 + ROUNDING:
            return None
        if mesh.semi_axes is not None:
            slack = 0.3  # the true wall has decided, and the mesh falls just short of it
        near = np.flatnonzero(np.linalg.norm(mesh.points[mesh.cells[:, 0]] - point, axis=1) <= 1.5 * mesh.diameters)
        if not len(near):
            return None
        (index,), (where,), (inside,) = Locator(self.nodes, self.dofs[near])(point[None], slack)
        if not inside:
            return None
        cell = int(near[index])
        where = np.where(where > 1e-13, where, 0.0)
        if level > 1 - ROUNDING:  # on the true wall, so on the mesh's
            where *= np.isin(self.dofs[cell, :4], mesh.wall_triangles)
        where /= where.sum()
        return cell, self.shapes(where), reference_cell(3, self.degree).bubbles(where[None])[:, 0]

    def coarsening(self) -> csr_array:
        cells, local = np.divmod(self._first_mention(), self.dofs.shape[1])
        weights = (lagrange.lattice(3, self.degree) / self.degree)[local].ravel()
        columns, starts = self.dofs[cells, :4].ravel().astype(np.int32), 4 * np.arange(self.size + 1, dtype=np.int32)
        interpolation = csr_array((weights, columns, starts), shape=(self.size, len(self.mesh.points)))
        interpolation.eliminate_zeros()
        return interpolation

    def dissection(self, unknowns: Array, steep: bool) -> Dissection | None:
        return dissect(self.mesh, unknowns[self.dofs], steep) if self.degree > 2 or steep else None

    def nearer_the_wall(self) -> tuple["TetSpace", Array] | None:
        if self.mesh.semi_axes is None:
            return None
        dofs = self._wall_dofs
        area, stretch = (
            np.bincount(dofs.ravel(), part.repeat(dofs.shape[1]), self.size) for part in self._shortfall[1:]
        )
        moved = copy(self)
        moved.nodes = self.nodes * (1 + np.divide(stretch, area, out=stretch, where=area > 0)[:, None])
        moved._curved = self._curved | (touched := (area > 0)[self.mesh.cells].any(axis=1))
        return moved, np.flatnonzero(touched)

    def _numbered(self, counts: Sequence[int]) -> Array:
        """(cells, functions), given how many functions each vertex, edge, face and cell has."""
        columns, start = [], 0
        for numbers, count in zip(self.mesh.ascending, counts, strict=True):
            columns.append((start + count * numbers[..., None] + np.arange(count)).reshape(len(numbers), -1))
            start += count * (int(numbers.max()) + 1)
        return np.hstack(columns)

    def _nodes(self) -> Array:
        return cell_nodes(self.mesh, np.arange(len(self.dofs))).reshape(-1, 3)[self._first_mention()]

    def _first_mention(self) -> Array:
        """(nodes,): a place of each in the flattened `dofs`."""
        places = np.empty(self.size, dtype=int)
        places[self.dofs.ravel()] = np.arange(self.dofs.size)
        return places

    @cached_property
    def _curved(self) -> Array:
        return self.mesh.curved

    @cached_property
    def _wall(self) -> tuple[Array, Array]:
        """As the mesh's, but with each face named by the vertex that is opposite in ascending order."""
        cells, faces = self.mesh.wall
        return cells, (self._order[cells] == faces[:, None]).argmax(axis=1)

    @property
    def _wall_dofs(self) -> Array:
        return self.dofs[self._wall[0][:, None], _on_faces(self._counts)[self._wall[1]]]

    @cached_property
    def _shortfall(self) -> tuple[Array, Array, Array]:
        """For each face of a round wall: the volume beyond it, its area, and the integral of its relative gap."""
        reference, nodes = reference_cell(2, self.degree), self.nodes[self._wall_dofs]
        points = reference.values.T @ nodes
        normals = np.cross(reference.slopes[..., 0] @ nodes, reference.slopes[..., 1] @ nodes)
        gaps = (1 / np.linalg.norm(points / self.mesh.semi_axes, axis=-1) - 1) * reference.weights
        sizes, volumes = np.linalg.norm(normals, axis=-1), (gaps * np.abs((points * normals).sum(axis=-1))).sum(axis=1)
        return volumes, sizes @ reference.weights, (gaps * sizes).sum(axis=1)

    @cached_property
    def _beyond(self) -> Array:
        volumes = np.zeros(self.mesh.cells.shape)
        if self.mesh.semi_axes is not None:
            volumes[self._wall] = self._shortfall[0]
        return volumes

    @cached_property
    def _divisions(self) -> Array:
        volumes = np.abs(signed_volumes(self.mesh.points, self.mesh.cells))
        parts = DENSE_POINTS / len(reference_cell(3, self.degree).weights)
        return np.clip(np.rint(np.cbrt(volumes / volumes.sum() * parts)), 2, max(2, 16 // self.degree)).astype(int)

    def _blocks(self, dimension: int, cells: Array, dofs: Array, bubbles: Array) -> list[BlockMaker]:
        blocks: list[BlockMaker] = []
        reference, size = reference_cell(dimension, self.degree), BLOCK // self.dofs.shape[1] ** 2
        for curved in (False, True):
            group = np.flatnonzero(self._curved[cells] == curved)
            for part in (group[start : start + size] for start in range(0, len(group), size)):
                own = cells[part]
                numbers = dofs[part], own, bubbles[part], self._divisions[own], self._beyond[own]
                blocks.append(partial(Simplices, self.nodes, *numbers, curved, reference))
        return blocks


def _on_faces(counts: Sequence[int]) -> Array:
    """(4, functions of a triangle): which of a cell's functions lie on the face opposite each vertex."""
    listed = lagrange.entities(3)
    starts = dict(zip(listed, np.cumsum([0, *(counts[len(entity) - 1] for entity in listed)]), strict=False))
    faces = [[tuple(v + (v >= opposite) for v in entity) for entity in lagrange.entities(2)] for opposite in range(4)]
    return np.array([[starts[entity] + k for entity in face for k in range(counts[len(entity) - 1])] for face in faces])
