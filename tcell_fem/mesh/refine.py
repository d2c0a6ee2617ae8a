"""Conforming refinement by Rivara's longest-edge bisection, which keeps tags, data and curved walls."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.mesh.tet_mesh import UNTAGGED, TetMesh
from tcell_fem.mesh.tetrahedron import EDGES, NODES, shape_values

_SPAN = 2**31  # an edge's key is its lower vertex times this, plus its higher vertex


def refine(mesh: TetMesh, cuts: Array) -> TetMesh:
    """Bisect each cell `cuts` times, and its neighbours as often as it takes for faces to match again."""
    work = _Bisection(mesh, cuts)
    while len(chosen := work.due()):
        work.bisect(chosen, work.longest(chosen))
    return work.mesh().snapped()


def split(mesh: TetMesh, edges: Array, fractions: Array) -> TetMesh:
    """Divide these edges and no others, at a fraction of the way from the lower vertex. Each edge lists that first.

    The new vertices follow the old ones, in the order of the edges.
    """
    work = _Bisection(mesh, np.zeros(len(mesh.cells)))
    middles = None
    if work.midpoints is not None:
        known = np.sort(mesh.edges, axis=1) @ [_SPAN, 1]
        middles = mesh.nodes[len(mesh.points) + np.searchsorted(known, edges @ [_SPAN, 1])]
    work.add_vertices(edges @ [_SPAN, 1], fractions, middles)
    work.touched[edges] = True
    while len(chosen := work.due()):
        work.bisect(chosen, work.longest(chosen, hanging=True))
    return work.mesh()


def refine_to(mesh: TetMesh, longest: Callable[[Array], Array | float]) -> TetMesh:
    """Refine until no cell is longer than `longest` at its centre."""
    while (excess := mesh.diameters / longest(mesh.points[mesh.cells].mean(axis=1))).max() > 1:
        mesh = refine(mesh, (excess > 1).astype(int) + (excess > 2))
    return mesh


class _Bisection:
    """A mesh in the middle of being refined, when some edges are cut on one side only."""

    def __init__(self, mesh: TetMesh, cuts: Array) -> None:
        self.original = mesh
        self.points, self.point_data = mesh.points, dict(mesh.point_data)
        self.cells, self.patches = mesh.cells.copy(), mesh.patches.copy()
        self.midpoints = (
            mesh.nodes[mesh.cell_nodes[:, 4:]] if mesh.midpoints is not None and mesh.curved.any() else None
        )
        self.owed, self.parents = np.array(cuts, dtype=int), np.arange(len(mesh.cells))
        self.cut_keys, self.cut_vertices = np.array([_SPAN**2]), np.array([-1])  # sorted, with a sentinel
        self.fractions = np.zeros(len(mesh.points))  # of the way along its edge, for each vertex that divides one
        self.touched = np.zeros(len(mesh.points), dtype=bool)  # ends of the edges that the last pass cut

    def due(self) -> Array:
        """The cells that owe a cut, or have a neighbour's vertex hanging on an edge."""
        due = self.owed > 0
        near = np.flatnonzero(~due & (self.touched[self.cells].sum(axis=1) >= 2))
        due[near] = (self._vertex_on(self._keys(near)) >= 0).any(axis=1)
        return np.flatnonzero(due)

    def bisect(self, chosen: Array, edge: Array) -> None:
        middle = self._cut(chosen, edge)
        rows, count = np.arange(len(chosen)), len(self.cells)
        parent_nodes, ends = None, self.cells[chosen[:, None], EDGES[edge]]
        along = np.where(ends[:, 0] < ends[:, 1], self.fractions[middle], 1 - self.fractions[middle])
        if self.midpoints is not None:
            parent_nodes = np.concatenate([self.points[self.cells[chosen]], self.midpoints[chosen]], axis=1)
            self.midpoints = np.concatenate([self.midpoints, self.midpoints[chosen]])
        self.owed[chosen] -= 1
        self.cells, self.patches, self.owed, self.parents = (
            np.concatenate([array, array[chosen]]) for array in (self.cells, self.patches, self.owed, self.parents)
        )
        self.touched = np.zeros(len(self.points), dtype=bool)
        self.touched[self.cells[chosen]] = self.touched[middle] = True
        for end, children in enumerate((chosen, count + rows)):
            self.cells[children, EDGES[edge, end]] = middle
            self.patches[children, EDGES[edge, 1 - end]] = UNTAGGED
            if self.midpoints is not None and parent_nodes is not None:
                origin, corners = parent_nodes[:, :1], np.tile(np.eye(4), (len(chosen), 1, 1))
                corners[rows[:, None], EDGES[edge, end, None], EDGES[edge]] = np.column_stack([1 - along, along])
                self.midpoints[children] = origin + shape_values(NODES[4:] @ corners) @ (parent_nodes - origin)

    def mesh(self) -> TetMesh:
        return replace(
            self.original,
            points=self.points,
            cells=self.cells,
            regions=self.original.regions[self.parents],
            patches=self.patches,
            midpoints=self.midpoints,
            point_data=self.point_data,
            cell_data={name: values[self.parents] for name, values in self.original.cell_data.items()},
        )

    def _keys(self, chosen: Array) -> Array:
        a, b = self.cells[chosen][:, EDGES[:, 0]], self.cells[chosen][:, EDGES[:, 1]]
        return np.minimum(a, b) * _SPAN + np.maximum(a, b)

    def _vertex_on(self, keys: Array) -> Array:
        """The vertex that divides each edge, or −1."""
        place = np.searchsorted(self.cut_keys, keys)
        return np.where(self.cut_keys[place] == keys, self.cut_vertices[place], -1)

    def longest(self, chosen: Array, hanging: bool = False) -> Array:
        """Each cell's longest edge, or the longest that has a vertex hanging on it.

        Ties go by vertex number, so two cells always cut a shared face alike.
        """
        ends = self.points[self.cells[chosen]]
        lengths = ((ends[:, EDGES[:, 0]] - ends[:, EDGES[:, 1]]) ** 2).sum(axis=-1)
        lengths = (lengths / self.original.extent.max() ** 2).astype(np.float32)  # rounding errors break no tie
        if hanging:
            lengths[self._vertex_on(self._keys(chosen)) < 0] = -1
        return np.where(lengths == lengths.max(axis=1, keepdims=True), self._keys(chosen), _SPAN**2).argmin(axis=1)

    def _cut(self, chosen: Array, edge: Array) -> Array:
        """The vertex on that edge of each cell. Where there is none yet, it is made in the middle."""
        keys = self._keys(chosen)[np.arange(len(chosen)), edge]
        uncut = np.flatnonzero(self._vertex_on(keys) < 0)
        fresh, first = np.unique(keys[uncut], return_index=True)
        middles = None if self.midpoints is None else self.midpoints[chosen[uncut[first]], edge[uncut[first]]]
        self.add_vertices(fresh, np.full(len(fresh), 0.5), middles)
        return self._vertex_on(keys)

    def add_vertices(self, keys: Array, fractions: Array, middles: Array | None) -> None:
        """On edges that have none yet. `middles` are theirs, if they may be curved."""
        (a, b), order = np.divmod(keys, _SPAN), np.argsort(keys)
        place, t = np.searchsorted(self.cut_keys, keys[order]), fractions[:, None]
        points = (1 - t) * self.points[a] + t * self.points[b]
        if middles is not None:
            points += 4 * t * (1 - t) * (middles - (self.points[a] + self.points[b]) / 2)
        self.cut_keys = np.insert(self.cut_keys, place, keys[order])
        self.cut_vertices = np.insert(self.cut_vertices, place, len(self.points) + order)
        self.points, self.fractions = np.vstack([self.points, points]), np.append(self.fractions, fractions)
        self.point_data = {
            name: np.append(v, (1 - fractions) * v[a] + fractions * v[b]) for name, v in self.point_data.items()
        }
