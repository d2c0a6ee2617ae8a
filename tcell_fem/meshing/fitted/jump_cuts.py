"""Cutting a mesh along level sets: its vertices are warped, its cells bent, and then the straight ones divided.

The parts of a cell keep its map, so their elements contain its own, however thin they are.
"""

from dataclasses import replace

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.mesh.fitted import FittedMesh, Jumps
from tcell_fem.mesh.level_set import LevelSet
from tcell_fem.mesh.refine import split
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.meshing.fitted.bending import Bend, bent
from tcell_fem.meshing.fitted.creases import Creases
from tcell_fem.meshing.fitted.crossings import ROUGHEST, Crossing, changes_sign, crossings, near_levels
from tcell_fem.meshing.levelset.cut import crossing_edges, warped
from tcell_fem.meshing.levelset.zeros import zeros

LEAST_LEFT = 0.5  # of a cell's volume, by warping: it must have room to bend
_PARENT = "\0parent"  # cell data that division hands down, under a name that no file has


def fitted(uncut: TetMesh, jumps: Jumps) -> FittedMesh:
    """Cut wherever its cells are smooth enough. The others stand for no side."""
    creases, everywhere = Creases.of(uncut, jumps.data), np.arange(len(uncut.cells))
    before, near = near_levels(uncut, jumps, everywhere)
    mesh = _warped(uncut, jumps, creases, crossings(uncut, jumps, near))
    sides, near = near_levels(mesh, jumps, everywhere)
    found = crossings(mesh, jumps, near)
    for level, each in enumerate(found):  # a cell that was clear of a level, and has only been warped up to it
        touching = each.cells[~each.met & (each.distances[:, :4] == 0).any(axis=1)]
        sides[touching, level] = before[touching, level]
    found = [Crossing(*(array[each.roughness <= ROUGHEST] for array in each)) for each in found]

    distances = np.full((len(found), len(mesh.points)), np.nan)
    for at_vertices, each in zip(distances, found, strict=True):
        at_vertices[mesh.cells[each.cells]] = each.distances[:, :4]
    between = [_between_sides(mesh.cells[each.cells], at) for each, at in zip(found, distances, strict=True)]
    bends = [
        Bend(jumps.level_set(k), each.cells[each.met | _has_edge_in_sheet(mesh.cells[each.cells], at, both)], at)
        for k, (each, at, both) in enumerate(zip(found, distances, between, strict=True))
    ]
    curved, nodes = bent(mesh, [bend for bend in bends if len(bend.cells)], creases)

    parts, parents, distances = _divided(mesh, distances, [each.cells for each in found], jumps.touching)
    sides, in_sheets = sides[parents], np.zeros((len(parts.points), len(found)), dtype=bool)
    cut = FittedMesh.of(parts, jumps=jumps, uncut=uncut, parents=parents, sides=sides, in_sheets=in_sheets)
    cut = cut.carried(mesh, curved, nodes)
    for level, (each, at_vertices) in enumerate(zip(found, distances, strict=True)):
        own = np.flatnonzero(np.isin(parents, each.cells))
        sides[own, level] = np.sign(at_vertices[cut.cells[own]].sum(axis=1))
        in_sheets[:, level] = (at_vertices == 0) & _between_sides(cut.cells[own], at_vertices)
        # A level that still dips into a cell, far from any sheet, has nothing there to be measured by.
        far = np.isin(parents, each.cells[each.met & ~between[level][mesh.cells[each.cells]].any(axis=1)])
        far[far] = changes_sign(jumps.level_set(level)(cut.nodes[cut.cell_nodes[far]]), jumps.touching)
        sides[far, level] = 0
    return _with_true_layers(cut, distances)


def _with_true_layers(mesh: FittedMesh, distances: Array) -> FittedMesh:
    """With the cells between two sheets bent once more. Their parents' maps give a thin layer's depth only roughly."""
    touches = mesh.in_sheets[mesh.cells].any(axis=1) & (mesh.sides != 0)
    touches &= ((touches.sum(axis=1) > 1) & mesh.bent)[:, None]
    if not touches.any():
        return mesh
    bends = []
    for level, at_vertices in enumerate(distances):
        if len(cells := np.flatnonzero(touches[:, level] & np.isfinite(at_vertices[mesh.cells].sum(axis=1)))):
            bends.append(Bend(mesh.jumps.level_set(level), cells, at_vertices))
    return mesh.curved_to(*bent(mesh, bends, Creases.of(mesh, mesh.jumps.data), lowest=0))


def _warped(mesh: TetMesh, jumps: Jumps, creases: Creases, found: list[Crossing]) -> TetMesh:
    """With the vertices that are close to a level moved on to it, so that few cells are cut into slivers."""
    straight, fixed = replace(mesh, midpoints=None, patches=creases.planes), creases.fixed_vertices(mesh)
    on_wall = np.isin(np.arange(len(mesh.points)), mesh.wall_triangles) & (mesh.semi_axes is not None)
    for each in found:
        fixed[mesh.cells[each.cells[each.roughness > ROUGHEST]]] = True
    for number, (cells, *_) in enumerate(found):
        level, used, signs = jumps.level_set(number), np.unique(mesh.cells[cells]), np.zeros(len(fixed))
        distances = np.nan_to_num(level(straight.points[used]), nan=np.inf)
        signs[used] = np.sign(distances) * np.isfinite(distances)
        fixed[on_level := used[np.abs(distances) <= jumps.touching]], signs[on_level] = True, 0
        edges = crossing_edges(mesh.cells[cells], signs)
        if len(edges := edges[~fixed[edges].all(axis=1)]):
            fractions = _zeros(level, straight.points[edges], np.logical_and(*on_wall[edges.T]), mesh.semi_axes)
            points = warped(straight, edges, fractions, np.isin(np.arange(len(fixed)), on_level), fixed, LEAST_LEFT)[0]
            fixed |= (moved := (points != straight.points).any(axis=1))
            if mesh.semi_axes is not None:
                points[moved & on_wall] = _on_ellipsoid(points[moved & on_wall], mesh.semi_axes)
            straight = replace(straight, points=points)
    moved = (straight.points != mesh.points).any(axis=1)[mesh.edges].any(axis=1)
    middles = np.where(moved[:, None], straight.points[mesh.edges].mean(axis=1), mesh.nodes[len(mesh.points) :])
    return mesh.with_nodes(np.vstack([straight.points, middles])).snapped()


def _zeros(level: LevelSet, ends: Array, arcs: Array, semi_axes: Array | None) -> Array:
    """How far along each edge they are. Some stand for `arcs` of an ellipsoid's wall."""

    def function(points: Array) -> Array:
        if semi_axes is not None:
            points[arcs] = _on_ellipsoid(points[arcs], semi_axes)
        return level.function(*points.T)

    with np.errstate(all="ignore"):
        return np.nan_to_num(zeros(function, *ends.swapaxes(0, 1), *map(function, ends.swapaxes(0, 1))), nan=0.5)


def _on_ellipsoid(points: Array, semi_axes: Array) -> Array:
    return points / np.linalg.norm(points / semi_axes, axis=1, keepdims=True)


def _between_sides(cells: Array, distances: Array) -> Array:
    """(vertices,): whether the cells around each reach both sides."""
    below, above = (
        np.bincount(cells[(sign * distances[cells] > 0).any(axis=1)].ravel(), minlength=len(distances))
        for sign in (-1, 1)
    )
    return (below > 0) & (above > 0)


def _has_edge_in_sheet(cells: Array, distances: Array, between: Array) -> Array:
    return ((distances == 0) & between)[cells].sum(axis=1) > 1


def _divided(mesh: TetMesh, distances: Array, among: list[Array], touching: float) -> tuple[TetMesh, Array, Array]:
    """The straight cells cut at the zeros of each interpolant; their parents; and the interpolants there."""
    parts = replace(mesh, midpoints=None, cell_data=mesh.cell_data | {_PARENT: np.arange(len(mesh.cells))})
    for level, cells in enumerate(among):
        at_vertices = distances[level]
        at_vertices[np.abs(at_vertices) <= touching] = 0
        edges = crossing_edges(parts.cells[np.isin(parts.cell_data[_PARENT], cells)], np.sign(at_vertices))
        if len(edges):
            fractions = at_vertices[edges[:, 0]] / -np.diff(at_vertices[edges])[:, 0]
            added = (1 - fractions) * distances[:, edges[:, 0]] + fractions * distances[:, edges[:, 1]]
            parts, distances = split(parts, edges, fractions), np.hstack([distances, added])
    distances[np.abs(distances) <= touching] = 0
    data = dict(parts.cell_data)
    return replace(parts, cell_data=data), data.pop(_PARENT), distances
