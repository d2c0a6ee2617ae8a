"""Curving a mesh's wall and interfaces onto their level sets, as far as its cells stay sound.

Nodes are projected along the faces' normals, and the shift is extended harmonically where a cell would fold.
`fitted.bending` cannot serve here: it curves cells before they are cut, whereas MMG has remeshed these after the cut;
and it follows gradients, which jump in the level of an image or of a surface.
"""

from collections.abc import Mapping
from itertools import pairwise, product

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.linalg import splu

from tcell_fem.arrays import Array
from tcell_fem.mesh import lagrange
from tcell_fem.mesh.jacobian import measure, tangents
from tcell_fem.mesh.tet_mesh import TetMesh, signed_volumes
from tcell_fem.mesh.tetrahedron import FACE_NODES, FIRST_FACE, NODES, shape_slopes, shape_values
from tcell_fem.mesh.triangles import areas_of
from tcell_fem.meshing.interfaces import Interfaces, Sheeted
from tcell_fem.meshing.levelset.partition import Claim
from tcell_fem.meshing.levelset.zeros import Level, zeros

REACH = 0.01, 0.03, 0.07, 0.12, 0.2, 0.3  # of a face's size: how far from a node its level's zero is sought, in turn
PARALLEL = 0.02  # sheets whose normals are closer than about twice its root count as one at a node
LEAST_JACOBIAN = 0.15  # anywhere in a cell, as a part of the straight one's
SPREADS = 3  # times that the inner edges of cells below it are bent too. After that,
RETREAT = 0.7  # this much is left of a node's shift, each time that one of its cells is still below it
FURTHER = 0.7  # of that limit: what later shifts may leave
_CHUNK = 2000  # cells, whose Jacobians fit the cache
_ON_A_FACE = shape_values(np.eye(3, 4) / 2 + np.array([1, 1, 1, 0]) / 6)[:, FIRST_FACE]  # at its three Gauss points
_SLOPES = shape_slopes(lagrange.lattice(3, 4) / 4)


def with_curved_faces(sheeted: Sheeted, claims: Mapping[int, Claim]) -> TetMesh:
    """The vertices move first, and then the middles of the edges. A sheet with no claim is flat.

    Faces that could not bend all the way would shrink a round body, so the others bend a little further.
    """
    mesh, vertices = sheeted.mesh, len(sheeted.mesh.points)
    shifts = _shifts(sheeted, claims, np.arange(len(mesh.nodes)) < vertices)
    shifts[vertices:] = shifts[mesh.edges].mean(axis=1)
    sheeted = sheeted._replace(mesh=untangled(mesh, shifts, _straight_floors(mesh), straight=True))
    first = sheeted._replace(mesh=_curved(sheeted, claims))
    return _curved(sheeted, {sheet: _centred(first, sheet, claim) for sheet, claim in claims.items()})


def _centred(sheeted: Sheeted, sheet: int, claim: Claim) -> Claim:
    """With its level raised by its mean over the sheet's faces."""
    cells, faces = np.nonzero(sheeted.sheets == sheet)
    nodes = sheeted.mesh.nodes[sheeted.mesh.cell_nodes[cells[:, None], FACE_NODES[faces]]]
    sizes = areas_of(nodes[:, :3])
    values = claim.level((_ON_A_FACE @ nodes).reshape(-1, 3)).reshape(-1, 3).mean(axis=1)
    mean = sizes @ values / (sizes.sum() + 1e-300)
    return claim._replace(level=lambda points: claim.level(points) + mean)


def _curved(sheeted: Sheeted, claims: Mapping[int, Claim]) -> TetMesh:
    mesh, vertices = sheeted.mesh, len(sheeted.mesh.points)
    shifts, floors = _shifts(sheeted, claims, np.arange(len(mesh.nodes)) >= vertices), _straight_floors(mesh)
    inner, free = np.arange(len(shifts)) >= vertices, np.zeros(len(shifts), dtype=bool)
    inner[mesh.cell_nodes[:, FACE_NODES][sheeted.sheets > 0]] = False
    for _ in range(SPREADS):
        if not len(distorted := _distorted(mesh, shifts, _is_moved(shifts), floors, _SLOPES)):
            break
        free[distorted] = inner[distorted]
        shifts[free] = _harmonic(mesh, shifts, free)
    return untangled(mesh, shifts, floors)


def _shifts(sheeted: Sheeted, claims: Mapping[int, Claim], chosen: Array) -> Array:
    """(nodes, 3): the least that takes each chosen node to all of its sheets."""
    mesh, faces = sheeted.mesh, Interfaces.of(sheeted.mesh)
    sheets = sheeted.sheets[faces.cells, faces.faces]
    moments, pulls = np.zeros((len(chosen), 3, 3)), np.zeros((len(chosen), 3))
    for sheet in np.unique(sheets[sheets > 0]).tolist():
        face, place = np.nonzero((sheets == sheet)[:, None] & chosen[faces.nodes])
        own, which = np.unique(faces.nodes[face, place], return_inverse=True)
        uphill = np.where(claims[sheet].holds(faces.tags[face, 0]), 1, -1) if sheet in claims else 1
        vectors = faces.normals[face] * (2 * uphill * faces.areas[face])[:, None]
        sums = np.column_stack([np.bincount(which, column) for column in vectors.T])
        lengths = np.linalg.norm(sums, axis=1, keepdims=True) + 1e-300
        normals = sums / lengths
        moments[own] += normals[:, :, None] * normals[:, None]
        if sheet in claims:
            steps = normals * np.sqrt(lengths / np.bincount(which)[:, None])
            pulls[own] += steps * _nearest_zero(claims[sheet].level, mesh.nodes[own], steps)[:, None]
    moved = pulls.any(axis=1)
    pulls[moved] = (np.linalg.pinv(moments[moved], PARALLEL, hermitian=True) @ pulls[moved, :, None])[..., 0]
    return pulls


def _nearest_zero(level: Level, points: Array, steps: Array) -> Array:
    """How many of its steps away from each point, forwards or back; 0 if there is none within reach.

    The level must rise through it along the step, so that the far side of a thin layer is passed over.
    """
    at_points, found = level(points), np.zeros(len(points))
    left = np.flatnonzero(np.abs(at_points) > 1e-12 * np.linalg.norm(steps, axis=1))
    last = {1: at_points, -1: at_points.copy()}  # the furthest value so far, each way
    for (near, far), sense in product(pairwise((0, *REACH)), (1, -1)):
        starts, ends = (points[left] + sense * reach * steps[left] for reach in (near, far))
        before, after = last[sense][left], level(ends)
        last[sense][left] = after
        met = (sense * before < 0) & (sense * after >= 0)
        fractions = zeros(level, starts[met], ends[met], before[met], after[met])
        found[left[met]] = sense * (near + fractions * (far - near))
        left = left[~met]
    return found


def _harmonic(mesh: TetMesh, shifts: Array, free: Array) -> Array:
    """The shifts of the `free` middles of edges that strain the cells least, so that a thin layer bends as a whole."""
    nodes = mesh.cell_nodes[free[mesh.cell_nodes].any(axis=1)]
    edges = mesh.points[nodes[:, 1:4]] - mesh.points[nodes[:, :1]]
    gradients = np.einsum("qnr,cxr->cqnx", shape_slopes(NODES)[:, 4:], np.linalg.inv(edges))
    local, (rows, columns) = np.einsum("cqnx,cqmx->cnm", gradients, gradients), np.indices((6, 6)) + 4
    matrix = csr_array((local.ravel(), (nodes[:, rows].ravel(), nodes[:, columns].ravel())), (len(free),) * 2)[free]
    return -splu(matrix[:, free].tocsc()).solve(matrix[:, ~free] @ shifts[~free]) if free.any() else shifts[free]


def untangled(mesh: TetMesh, shifts: Array, floors: Array, straight: bool = False) -> TetMesh:
    """The mesh with its nodes shifted; and less, where a cell's Jacobian would fall below its floor."""
    changed = _is_moved(shifts)
    while len(distorted := _distorted(mesh, shifts, changed, floors, _SLOPES[:1] if straight else _SLOPES)):
        changed = np.isin(np.arange(len(shifts)), distorted) & _is_moved(shifts)
        shifts[changed] *= RETREAT
        shifts[changed & (np.abs(shifts).max(axis=1) < 1e-6 * mesh.extent.max())] = 0
        if straight:
            shifts[len(mesh.points) :] = shifts[mesh.edges].mean(axis=1)
    return mesh.with_nodes(mesh.nodes + shifts)


def jacobian_floors(mesh: TetMesh) -> Array:
    """(cells,): for further shifts of a mesh that has been curved, some of whose cells are at their limit."""
    return FURTHER * np.minimum(_straight_floors(mesh), _least_jacobians(mesh.nodes[mesh.cell_nodes], _SLOPES))


def _is_moved(shifts: Array) -> Array:
    return np.asarray(shifts.any(axis=1))


def _straight_floors(mesh: TetMesh) -> Array:
    return 6 * LEAST_JACOBIAN * signed_volumes(mesh.points, mesh.cells)


def _distorted(mesh: TetMesh, shifts: Array, changed: Array, floors: Array, slopes: Array) -> Array:
    """(cells, 10): the nodes of those that the shifts would flatten, among the cells that have a `changed` one."""
    cells = np.flatnonzero(changed[mesh.cell_nodes].any(axis=1))
    nodes = mesh.cell_nodes[cells]
    return nodes[_least_jacobians(mesh.nodes[nodes] + shifts[nodes], slopes) < floors[cells]]


def _least_jacobians(nodes: Array, slopes: Array) -> Array:
    blocks = (nodes[start : start + _CHUNK] for start in range(0, len(nodes), _CHUNK))
    return np.concatenate([np.zeros(0), *(measure(tangents(block, slopes)).min(axis=1) for block in blocks)])
