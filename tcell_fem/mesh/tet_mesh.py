"""A mesh of straight or curved tetrahedra, as a value: methods return new meshes."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import comb
from typing import Self, TypeVar

import numpy as np
import scipy.sparse

from tcell_fem.arrays import Array
from tcell_fem.mesh.misfit import Misfit
from tcell_fem.mesh.tetrahedron import EDGE_OF, EDGES, FACE_EDGES, FACE_NODES, FACES

UNTAGGED = 0

AnyMesh = TypeVar("AnyMesh", bound="TetMesh")


@dataclass(frozen=True, eq=False)
class TetMesh:
    """Positively oriented tetrahedra that use every point and meet face to face."""

    points: Array  # (vertices, 3)
    cells: Array  # (cells, 4)
    regions: Array  # (cells,) tags
    patches: Array  # (cells, 4) tags of the face opposite each vertex; UNTAGGED on every inner face
    midpoints: Array | None = None  # (cells, 6, 3) in the order of EDGES, if any cell is curved
    region_names: dict[str, int] = field(default_factory=dict)
    patch_names: dict[str, int] = field(default_factory=dict)
    point_data: dict[str, Array] = field(default_factory=dict)  # each (vertices,)
    cell_data: dict[str, Array] = field(default_factory=dict)  # each (cells,)
    semi_axes: Array | None = None  # of the ellipsoid about the origin that the wall stands for, if it does
    source_cells: int | None = None  # how many cells it had as it was imported, before any refinement
    region_voxels: dict[int, tuple[int, float]] = field(default_factory=dict)  # an image's count, and their volume
    misfit: Misfit | None = None  # to the image or the surfaces that it was made from
    notes: tuple[str, ...] = ()  # what a user should know about how this mesh was made
    degree: int = 2  # of the elements on it
    layered_from: float = 1.0  # the relative radius beyond which an ellipsoid's cells lie between concentric shells

    @classmethod
    def untagged(cls, points: Array, cells: Array) -> "TetMesh":
        """The mesh of these cells, whichever way each is oriented."""
        cells = np.array(cells, dtype=np.int64)
        inverted = signed_volumes(points, cells) < 0
        cells[inverted] = cells[inverted][:, [0, 2, 1, 3]]
        return cls(points, cells, np.full(len(cells), UNTAGGED), np.full(cells.shape, UNTAGGED))

    def scaled(self, factor: float | Array) -> "TetMesh":
        return replace(
            self,
            points=self.points * factor,
            midpoints=None if self.midpoints is None else self.midpoints * factor,
            semi_axes=None if self.semi_axes is None else self.semi_axes * factor,
            misfit=None if self.misfit is None else self.misfit.placed(factor * np.eye(3)),
        )

    @cached_property
    def cell_edges(self) -> Array:
        """(cells, 6) edge numbers."""
        a, b = self.cells[:, EDGES[:, 0]], self.cells[:, EDGES[:, 1]]
        return _numbered(np.minimum(a, b) * len(self.points) + np.maximum(a, b))

    @cached_property
    def cell_faces(self) -> Array:
        """(cells, 4) face numbers."""
        # Edges are numbered in the order of their vertices, so the first and last edge of a face identify it.
        edges = self.cell_edges[:, FACE_EDGES]
        a, b, c = edges[..., 0], edges[..., 1], edges[..., 2]
        return _numbered(np.minimum(np.minimum(a, b), c) * (edges.max() + 1) + np.maximum(np.maximum(a, b), c))

    @cached_property
    def cell_nodes(self) -> Array:
        """(cells, 10) numbers of the quadratic nodes: all vertices come before all edge midpoints."""
        return np.hstack([self.cells, len(self.points) + self.cell_edges])

    @cached_property
    def ascending(self) -> tuple[Array, Array, Array, Array]:
        """The numbers of each cell's vertices, edges, faces and interior, with the vertices taken in ascending order.

        Neighbours then agree on the edges and faces that they share.
        """
        order = np.argsort(self.cells, axis=1)
        return (
            np.take_along_axis(self.cells, order, axis=1),
            np.take_along_axis(self.cell_edges, EDGE_OF[order[:, EDGES[:, 0]], order[:, EDGES[:, 1]]], axis=1),
            np.take_along_axis(self.cell_faces, order[:, ::-1], axis=1),
            np.arange(len(order))[:, None],
        )

    @cached_property
    def edges(self) -> Array:
        """(edges, 2) vertex numbers."""
        edges = np.empty((self.cell_edges.max() + 1, 2), dtype=np.int64)
        edges[self.cell_edges] = self.cells[:, EDGES]
        return edges

    @cached_property
    def nodes(self) -> Array:
        """(nodes, 3) positions of the quadratic nodes."""
        middles = (self.points[self.edges[:, 0]] + self.points[self.edges[:, 1]]) / 2
        if self.midpoints is not None:
            middles[self.cell_edges] = self.midpoints
        return np.vstack([self.points, middles])

    @property
    def control_points(self) -> Array:
        """(nodes, 3) those of the cells in Bézier's form, whose convex hull holds the mesh however it is curved."""
        return np.vstack([self.points, 2 * self.nodes[len(self.points) :] - self.points[self.edges].mean(axis=1)])

    @cached_property
    def curved_edges(self) -> Array:
        """(edges,) whether each is not straight, beyond rounding."""
        start, end = self.points[self.edges[:, 0]], self.points[self.edges[:, 1]]
        bulge = np.abs(self.nodes[len(self.points) :] - (start + end) / 2).max(axis=1)
        return bulge > 1e-14 * np.abs(self.points).max()

    @cached_property
    def curved(self) -> Array:
        """(cells,) whether a cell has such an edge."""
        return np.asarray(self.curved_edges[self.cell_edges].any(axis=1))

    @cached_property
    def wall(self) -> tuple[Array, Array]:
        """The boundary faces, as (cell, face of that cell)."""
        cells, faces = np.nonzero(np.bincount(self.cell_faces.ravel())[self.cell_faces] == 1)
        return cells, faces

    @property
    def wall_triangles(self) -> Array:
        """(boundary faces, 3) vertex numbers, anticlockwise from outside."""
        cells, faces = self.wall
        return self.cells[cells[:, None], FACES[faces]]

    @property
    def wall_nodes(self) -> Array:
        """(boundary faces, 6) numbers of the quadratic nodes."""
        cells, faces = self.wall
        return self.cell_nodes[cells[:, None], FACE_NODES[faces]]

    @cached_property
    def radii(self) -> Array:
        """(vertices,) their distances from an ellipsoid's centre, relative to its wall's."""
        return np.linalg.norm(self.points / self.semi_axes, axis=1)

    @cached_property
    def on_shells(self) -> Array:
        """(vertices,) whether each is on an ellipsoid's wall, or in the layers within it."""
        return self.radii > self.layered_from * (1 - 1e-9)

    def unknowns(self, degree: int | None = None) -> int:
        """How many nodes the elements have, at the mesh's own degree or another."""
        entities = len(self.points), len(self.edges), int(self.cell_faces.max()) + 1, len(self.cells)
        return sum(count * comb((degree or self.degree) - 1, k) for k, count in enumerate(entities))

    @cached_property
    def pieces(self) -> Array:
        """(cells,) the number of the connected piece that holds each cell."""
        links = scipy.sparse.coo_array((np.ones(len(self.edges)), self.edges.T), shape=(len(self.points),) * 2)
        return scipy.sparse.csgraph.connected_components(links, directed=False)[1][self.cells[:, 0]]

    @cached_property
    def diameters(self) -> Array:
        """(cells,) the longest chord between two vertices."""
        chords = self.points[self.edges[:, 0]] - self.points[self.edges[:, 1]]
        return np.sqrt(np.einsum("ij,ij->i", chords, chords))[self.cell_edges].max(axis=1)

    @property
    def extent(self) -> Array:
        return np.ptp(self.points, axis=0)

    def with_nodes(self, nodes: Array) -> Self:
        """The same cells, with their quadratic nodes moved."""
        return self.lend_numbering(
            replace(self, points=nodes[: len(self.points)], midpoints=nodes[self.cell_nodes[:, 4:]])
        )

    def lend_numbering(self, other: AnyMesh) -> AnyMesh:
        """The other mesh, which has the same cells and need not number their edges and faces again."""
        for name in ("cell_edges", "cell_faces", "cell_nodes", "edges", "wall"):
            other.__dict__[name] = getattr(self, name)
        return other

    def as_ellipsoid(self, semi_axes: Array) -> "TetMesh":
        """A mesh of the unit ball, stretched and curved at the wall."""
        return replace(self.scaled(semi_axes), semi_axes=np.asarray(semi_axes)).snapped()

    def snapped(self) -> "TetMesh":
        """The mesh with its boundary nodes on the true wall, where that is known, and its layers' on their shells."""
        if self.semi_axes is None:
            return self
        nodes, wall = self.nodes.copy(), np.unique(self.wall_nodes)
        radii = np.append(self.radii, self.radii[self.edges].mean(axis=1))
        radii[wall] = 1
        moved = np.union1d(wall, len(self.points) + np.flatnonzero(self.on_shells[self.edges].all(axis=1)))
        nodes[moved] *= (radii[moved] / np.linalg.norm(nodes[moved] / self.semi_axes, axis=1))[:, None]
        return self.with_nodes(nodes)


def signed_volumes(points: Array, cells: Array) -> Array:
    """The volumes of straight tetrahedra, negative where one is inverted."""
    a, b, c = (points[cells[:, corner]] - points[cells[:, 0]] for corner in (1, 2, 3))
    return np.einsum("ij,ij->i", np.cross(a, b), c) / 6


def _numbered(keys: Array) -> Array:
    return np.unique(keys, return_inverse=True)[1].reshape(keys.shape)
