"""Keeping a layer whole when it is thinner than the cells that are cut along it.

A cut sees only the level's signs at the vertices. So an edge that passes right through a layer is first divided within
it, and no vertex is warped across one. Both are told by the normals of the layer's two sides, which are opposed.
"""

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.mesh.refine import split
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.tetrahedron import EDGES
from tcell_fem.meshing.levelset.zeros import Level, normals_at, zeros

OPPOSED = -0.5  # the cosine between two normals, below which they are those of a layer's two sides
STEEPEST = 1.5  # the most that a level's slope is taken to be
ROUNDS = 3  # of dividing: an edge may pass through several layers


def with_vertices_in_layers(mesh: TetMesh, level: Level, region: int, finest: float, touching: float) -> TetMesh:
    """Layers down to about `finest` thick are found, in the cells of one region."""
    known = 0
    for _ in range(ROUNDS):
        edges = _edges(mesh.cells[mesh.regions == region], known)
        chosen, fractions = _passages(level, mesh.points, edges, finest, touching)
        if not len(chosen):
            break
        known = len(mesh.points)
        mesh = split(mesh, edges[chosen], fractions)
    return mesh


def pinned(mesh: TetMesh, level: Level, edges: Array, fractions: Array, finest: float) -> Array:
    """(vertices,): those of the cells that both sides of a layer pass near. The level crosses the `edges` there."""
    starts, ends = mesh.points[edges.T]
    normals = normals_at(level, starts + fractions[:, None] * (ends - starts), finest)
    own, fixed = np.zeros((len(mesh.points), 3)), np.zeros(len(mesh.points), dtype=bool)
    own[edges] = normals[:, None]  # any one of those around each vertex
    fixed[edges[np.einsum("evx,ex->ev", own[edges], normals) < OPPOSED]] = True
    pairs = mesh.cells[np.isin(mesh.cells, edges).sum(axis=1) > 1][:, EDGES].reshape(-1, 2)
    fixed[pairs[np.einsum("ex,ex->e", own[pairs[:, 0]], own[pairs[:, 1]]) < OPPOSED]] = True
    return fixed


def _edges(cells: Array, known: int) -> Array:
    """(edges, 2), with the lower vertex first. Those between the `known` first vertices are left out."""
    ends = np.sort(cells[cells.max(axis=1, initial=0) >= known][:, EDGES].reshape(-1, 2), axis=1)
    span = cells.max(initial=0) + 1
    return np.column_stack(np.divmod(np.unique(ends[ends[:, 1] >= known] @ [span, 1]), span))


def _passages(level: Level, points: Array, edges: Array, finest: float, touching: float) -> tuple[Array, Array]:
    """The edges that pass through a layer, and how far along each the middle of one is."""
    which, along, values = _signed(*_samples(level, points, edges, finest), touching)
    crossings = np.flatnonzero((which[1:] == which[:-1]) & (values[1:] * values[:-1] < 0))  # just after these samples
    again = np.flatnonzero(which[crossings[1:]] == which[crossings[:-1]])
    entries, exits = crossings[again], crossings[again + 1]
    starts, steps = points[edges[which[entries], 0]], np.diff(points[edges[which[entries]]], axis=1)[:, 0]

    def crossing(before: Array) -> tuple[Array, Array]:
        """How far along its edge each is, and the normal there."""
        low, high = along[before, None], along[before + 1, None]
        part = zeros(level, starts + low * steps, starts + high * steps, values[before], values[before + 1])
        fractions = low + part[:, None] * (high - low)
        return fractions[:, 0], normals_at(level, starts + fractions * steps, finest)

    (into, first_normals), (out_of, second_normals) = crossing(entries), crossing(exits)
    through = (first_normals * second_normals).sum(axis=1) < OPPOSED  # the others only graze a bulge
    chosen, first = np.unique(which[entries[through]], return_index=True)
    return chosen, ((into + out_of) / 2)[through][first]


def _signed(which: Array, along: Array, values: Array, touching: float) -> tuple[Array, Array, Array]:
    """Without the samples that are on the zeros. An end that is on them counts as just across."""
    is_zero = np.abs(values) <= touching
    kept = ~is_zero | (along == 0) | (along == 1)
    which, along, values, is_zero = which[kept], along[kept], values[kept], is_zero[kept]
    ends = np.flatnonzero(is_zero)
    beside = ends + np.where(along[ends] == 0, 1, -1)
    values[ends] = -touching * np.sign(values[beside]) * ~is_zero[beside]
    return which, along, values


def _samples(level: Level, points: Array, edges: Array, finest: float) -> tuple[Array, Array, Array]:
    """In order: each one's edge, its fraction of the way along, and the level there.

    A part of an edge is halved as long as the level could cross zero and come back within it. But if its ends and
    its middle are all near the zeros, it runs along them, and its halves are left.
    """
    used, at_vertices = np.unique(edges), np.zeros(len(points))
    at_vertices[used] = level(points[used])
    starts, steps = points[edges[:, 0]], points[edges[:, 1]] - points[edges[:, 0]]
    lengths = np.linalg.norm(steps, axis=1)

    which = np.flatnonzero(np.abs(at_vertices[edges]).sum(axis=1) < STEEPEST * lengths)
    low, width = np.zeros(len(which)), 1.0
    before, after = at_vertices[edges[which].T]
    found = [(which, low, before), (which, low + 1, after)]
    runs_along = np.zeros(len(which), dtype=bool)
    while len(which):
        size = width * lengths[which]
        unsure = (size > finest) & (np.abs(before) + np.abs(after) < STEEPEST * size) & ~runs_along
        which, low, before, after = (each[unsure] for each in (which, low, before, after))
        width /= 2
        middle = level(starts[which] + (low + width)[:, None] * steps[which])
        found.append((which, low + width, middle))
        runs_along = np.tile(np.abs(before) + np.abs(middle) + np.abs(after) < finest, 2)
        which, low = np.tile(which, 2), np.append(low, low + width)
        before, after = np.append(before, middle), np.append(middle, after)
    which, along, values = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort((along, which))
    return which[order], along[order], values[order]
