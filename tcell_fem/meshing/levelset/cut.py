"""Cutting a mesh along the zeros of a level set, as in Labelle and Shewchuk's isosurface stuffing.

A vertex that is close to the zeros is *warped* onto them, and the edges that still cross are divided there. The faces
that then lie in the zeros are a *sheet*. While a mesh is being cut, its `patches` hold the number of each face's sheet,
on inner faces as well as on the wall, and a vertex only moves within the sheets that it is in.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.mesh.refine import split
from tcell_fem.mesh.tet_mesh import UNTAGGED, TetMesh, signed_volumes
from tcell_fem.mesh.tetrahedron import EDGES, FACES
from tcell_fem.meshing.levelset.thin_layers import pinned
from tcell_fem.meshing.levelset.zeros import Level, zeros

WARP = 0.3  # of an edge: a vertex that is closer to where it crosses is moved there,
LEAST_LEFT = 0.2  # unless that leaves a cell with less than this of its volume
ON_A_CHORD = 0.1  # of an edge: about how far a vertex where two sheets meet may be from the curved one
THINNEST = 1e-3  # of an edge: it is never divided closer to an end


class Resolution(NamedTuple):
    """Of the source that level sets come from."""

    finest: float  # about the thickness of its thinnest layer
    touching: float  # the distance within which two interfaces are one
    shard: float  # a piece with less volume was made by cutting


def cut(
    mesh: TetMesh, level: Level, sheet: int, among: Array, resolution: Resolution, snap: bool = True
) -> tuple[TetMesh, Array]:
    """The mesh, and the level's sign at its vertices. It is cut only `among` some of its straight cells.

    The sign is NaN away from those cells. It is zero within `resolution.touching` of the zeros; and, with `snap`, at a
    vertex that is very near, but is where two sheets meet and cannot move.
    """
    values, used = np.full(len(mesh.points), np.nan), np.flatnonzero(np.bincount(mesh.cells[among].ravel()))
    values[used] = level(mesh.points[used])
    signs = np.sign(values) * (np.abs(values) > resolution.touching)
    edges = crossing_edges(mesh.cells[among], signs)
    fractions = zeros(level, *mesh.points[edges.T], *values[edges.T])

    fixed = pinned(mesh, level, edges, fractions, resolution.finest)
    points, on_sheet = warped(mesh, edges, fractions, signs == 0, fixed)
    moved = (points != mesh.points).any(axis=1)
    signs[moved | (snap & on_sheet & ~fixed & (np.abs(values) < resolution.finest))] = 0
    left = (signs[edges] != 0).all(axis=1)
    mesh = split(replace(mesh, points=points), edges[left], fractions[left].clip(THINNEST, 1 - THINNEST))
    signs = np.append(signs, np.zeros(left.sum()))
    in_sheet = (signs == 0)[mesh.cells][:, FACES].all(axis=2) & (mesh.patches == UNTAGGED)
    return replace(mesh, patches=np.where(in_sheet, sheet, mesh.patches)), signs


def crossing_edges(cells: Array, signs: Array) -> Array:
    """(edges, 2) whose ends have opposite signs: each once, with its lower vertex first."""
    at_corners = signs[cells]
    ends = cells[at_corners.min(axis=1, initial=0) * at_corners.max(axis=1, initial=0) < 0][:, EDGES].reshape(-1, 2)
    keys = np.unique(np.sort(ends[signs[ends].prod(axis=1) < 0], axis=1) @ [len(signs), 1])
    return np.column_stack(np.divmod(keys, len(signs)))


def warped(
    mesh: TetMesh,
    edges: Array,
    fractions: Array,
    on_sheet: Array,
    fixed: Array | None = None,
    least_left: float = LEAST_LEFT,
) -> tuple[Array, Array]:
    """The vertices, and which of them are now on the sheet. Those that are `fixed` do not move."""
    vertices, others = np.where(fractions[:, None] < 0.5, edges, edges[:, ::-1]).T
    gaps = np.minimum(fractions, 1 - fractions)
    vertices, others, gaps = (
        array[np.argsort(gaps)[: np.count_nonzero(gaps < WARP)]] for array in (vertices, others, gaps)
    )
    around = np.isin(mesh.cells, vertices).any(axis=1)
    cells = mesh.cells[around]
    in_vertex, in_edge = _sheets_at(cells, mesh.patches[around], vertices, others)
    on_sheet = on_sheet.copy()
    on_sheet[vertices[(in_vertex > 1) & (in_edge < in_vertex) & (gaps < ON_A_CHORD)]] = True

    allowed = np.flatnonzero((in_edge == in_vertex) & ~(on_sheet if fixed is None else on_sheet | fixed)[vertices])
    nearest = allowed[np.unique(vertices[allowed], return_index=True)[1]]
    vertices, others, gaps = vertices[nearest], others[nearest], gaps[nearest]
    points, moved = mesh.points.copy(), np.zeros(len(mesh.points))
    points[vertices] += gaps[:, None] * (points[others] - points[vertices])
    moved[vertices] = gaps + 1e-300
    least = least_left * signed_volumes(mesh.points, cells)
    while True:
        flat = (signed_volumes(points, cells) < least) | (on_sheet | (moved > 0))[cells].all(axis=1)
        spoiled = cells[flat & moved[cells].any(axis=1)]
        if not len(furthest := spoiled[np.arange(len(spoiled)), moved[spoiled].argmax(axis=1)]):
            return points, on_sheet | (moved > 0)
        points[furthest], moved[furthest] = mesh.points[furthest], 0


def _sheets_at(cells: Array, sheets: Array, vertices: Array, others: Array) -> tuple[Array, Array]:
    """How many sheets each vertex is in, and how many its edge to the other is."""
    faces, numbers = cells[:, FACES][sheets != UNTAGGED], sheets[sheets != UNTAGGED]
    span = cells.max(initial=0) + 1

    def counts(keys: Array, wanted: Array) -> Array:
        pairs = np.unique(keys * (numbers.max(initial=0) + 1) + numbers[:, None]) // (numbers.max(initial=0) + 1)
        return np.searchsorted(pairs, wanted, side="right") - np.searchsorted(pairs, wanted)

    sides = faces[:, [0, 0, 1, 1, 2, 2]] * span + faces[:, [1, 2, 0, 2, 0, 1]]
    return counts(faces, vertices), counts(sides, vertices * span + others)
