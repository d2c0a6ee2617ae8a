"""Curving a mesh's wall and interfaces onto their level sets, as far as its cells stay sound.

Nodes are projected along the faces' normals, and the shift is extended harmonically where a cell would fold.
`geometry.bending` cannot serve here: it curves cells before they are cut, whereas MMG has remeshed these after the cut;
and it follows gradients, which jump in the level of an image or of a surface.
"""

from collections.abc import Mapping

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from tcell_fem.arrays import Array
from tcell_fem.geometry import lagrange
from tcell_fem.geometry.jacobian import measure, tangents
from tcell_fem.geometry.mesh import TetMesh, signed_volumes
from tcell_fem.geometry.tetrahedron import FACE_NODES, FIRST_FACE, NODES, shape_slopes, shape_values
from tcell_fem.geometry.triangles import areas_of, normals_of
from tcell_fem.meshing.cut import Level, zeros
from tcell_fem.meshing.partition import Sheeted, interface_faces

REACH = 0.01, 0.04, 0.12, 0.3  # of a face's size: how far from a node its level's zero is sought, in turn
PARALLEL = 0.02  # sheets whose normals are closer than about twice its root count as one at a node
LEAST_JACOBIAN = 0.15  # anywhere in a cell, as a part of the straight one's
SPREADS = 3  # times that the inner edges of cells below it are bent too. After that,
RETREAT = 0.7  # this much is left of a node's shift, each time that one of its cells is still below it
_ON_A_FACE = shape_values(np.eye(3, 4) / 2 + np.array([1, 1, 1, 0]) / 6)[:, FIRST_FACE]  # at its three Gauss points
_SLOPES = shape_slopes(lagrange.lattice(3, 4) / 4)


def with_curved_faces(sheeted: Sheeted, levels: Mapping[int, Level]) -> TetMesh:
    """The vertices move first, and then the middles of the edges. A sheet with no level is flat.

    Faces that could not bend all the way would shrink a round body, so the others bend a little further.
    """
    mesh, vertices = sheeted.mesh, len(sheeted.mesh.points)
    shifts = _shifts(sheeted, levels, np.arange(len(mesh.nodes)) < vertices)
    shifts[vertices:] = shifts[mesh.edges].mean(axis=1)
    sheeted = sheeted._replace(mesh=_untangled(mesh, shifts, straight=True))
    first = sheeted._replace(mesh=_curved(sheeted, levels))
    return _curved(sheeted, {sheet: _centred(first, sheet, level) for sheet, level in levels.items()})


def _centred(sheeted: Sheeted, sheet: int, level: Level) -> Level:
    """The level, raised by its mean over the sheet's faces."""
    cells, faces = np.nonzero(sheeted.sheets == sheet)
    nodes = sheeted.mesh.nodes[sheeted.mesh.cell_nodes[cells[:, None], FACE_NODES[faces]]]
    sizes = areas_of(nodes[:, :3])
    mean = sizes @ level((_ON_A_FACE @ nodes).reshape(-1, 3)).reshape(-1, 3).mean(axis=1) / (sizes.sum() + 1e-300)
    return lambda points: level(points) + mean


def _curved(sheeted: Sheeted, levels: Mapping[int, Level]) -> TetMesh:
    mesh, vertices = sheeted.mesh, len(sheeted.mesh.points)
    shifts = _shifts(sheeted, levels, np.arange(len(mesh.nodes)) >= vertices)
    inner, free = np.arange(len(shifts)) >= vertices, np.zeros(len(shifts), dtype=bool)
    inner[mesh.cell_nodes[:, FACE_NODES][sheeted.sheets > 0]] = False
    for _ in range(SPREADS):
        if not len(distorted := _distorted(mesh, shifts, np.abs(shifts).max(axis=1) > 0, _SLOPES)):
            break
        free[distorted] = inner[distorted]
        shifts[free] = _harmonic(mesh, shifts, free)
    return _untangled(mesh, shifts, straight=False)


def _shifts(sheeted: Sheeted, levels: Mapping[int, Level], chosen: Array) -> Array:
    """(nodes, 3): the least that takes each chosen node to all of its sheets."""
    mesh, sheets = sheeted
    cells, faces = np.nonzero((sheets > 0) & interface_faces(mesh))
    nodes = mesh.cell_nodes[cells[:, None], FACE_NODES[faces]]
    crosses = normals_of(mesh.nodes[nodes[:, :3]])
    moments, pulls = np.zeros((len(chosen), 3, 3)), np.zeros((len(chosen), 3))
    for sheet in np.unique(sheets[cells, faces]).tolist():
        face, place = np.nonzero((sheets[cells, faces] == sheet)[:, None] & chosen[nodes])
        own, first, which = np.unique(nodes[face, place], return_index=True, return_inverse=True)
        vectors = crosses[face] * np.sign((crosses[face] * crosses[face[first]][which]).sum(axis=1, keepdims=True))
        sums = np.column_stack([np.bincount(which, column) for column in vectors.T])
        lengths = np.linalg.norm(sums, axis=1, keepdims=True)
        normals = sums / lengths
        moments[own] += normals[:, :, None] * normals[:, None]
        if sheet in levels:
            steps = normals * np.sqrt(lengths / np.bincount(which)[:, None])
            pulls[own] += steps * _nearest_zero(levels[sheet], mesh.nodes[own], steps)[:, None]
    moved = pulls.any(axis=1)
    pulls[moved] = (np.linalg.pinv(moments[moved], PARALLEL, hermitian=True) @ pulls[moved, :, None])[..., 0]
    return pulls


def _nearest_zero(level: Level, points: Array, steps: Array) -> Array:
    """How many of its steps away from each point, forwards or back; 0 if there is none within reach."""
    values, found = level(points), np.zeros(len(points))
    left = np.flatnonzero(np.abs(values) > 1e-12 * np.linalg.norm(steps, axis=1))
    for reach in np.outer(REACH, [1, -1]).ravel():
        there = level(points[left] + reach * steps[left])
        met, left, there = left[crossed := there * values[left] < 0], left[~crossed], there[crossed]
        found[met] = reach * zeros(level, points[met], points[met] + reach * steps[met], values[met], there)
    return found


def _harmonic(mesh: TetMesh, shifts: Array, free: Array) -> Array:
    """The shifts of the `free` middles of edges that strain the cells least, so that a thin layer bends as a whole."""
    nodes = mesh.cell_nodes[free[mesh.cell_nodes].any(axis=1)]
    edges = mesh.points[nodes[:, 1:4]] - mesh.points[nodes[:, :1]]
    gradients = np.einsum("qnr,cxr->cqnx", shape_slopes(NODES)[:, 4:], np.linalg.inv(edges))
    local, (rows, columns) = np.einsum("cqnx,cqmx->cnm", gradients, gradients), np.indices((6, 6)) + 4
    matrix = csr_array((local.ravel(), (nodes[:, rows].ravel(), nodes[:, columns].ravel())), (len(free),) * 2)[free]
    return -splu(matrix[:, free].tocsc()).solve(matrix[:, ~free] @ shifts[~free]) if free.any() else shifts[free]


def _untangled(mesh: TetMesh, shifts: Array, straight: bool) -> TetMesh:
    """The mesh, whose cells are straight, with its nodes shifted; and less, where that would flatten a cell."""
    changed = np.abs(shifts).max(axis=1) > 0
    while len(distorted := _distorted(mesh, shifts, changed, _SLOPES[:1] if straight else _SLOPES)):
        changed = np.isin(np.arange(len(shifts)), distorted) & shifts.any(axis=1)
        shifts[changed] *= RETREAT
        if straight:
            shifts[len(mesh.points) :] = shifts[mesh.edges].mean(axis=1)
    return mesh.with_nodes(mesh.nodes + shifts)


def _distorted(mesh: TetMesh, shifts: Array, changed: Array, slopes: Array) -> Array:
    """(cells, 10): the nodes of those that the shifts would flatten, among the cells that have a `changed` one."""
    nodes = mesh.cell_nodes[changed[mesh.cell_nodes].any(axis=1)]
    if not len(nodes):
        return nodes
    least = measure(tangents(mesh.nodes[nodes] + shifts[nodes], slopes)).min(axis=1)
    return nodes[least < 6 * LEAST_JACOBIAN * signed_volumes(mesh.points, nodes)]
