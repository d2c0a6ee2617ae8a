"""Giving each piece of a mesh the volume that it has in its source, by moving its faces along their normals.

The least move that does so, in the mean square, is a difference of pressures, with one in each piece and none outside.
Those solve a Laplace equation on the graph of the pieces, whose weights are the areas between them.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array
from scipy.sparse.linalg import spsolve

from tcell_fem.arrays import Array
from tcell_fem.mesh.inspection import cell_volumes
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.meshing.interfaces import Interfaces
from tcell_fem.meshing.levelset.curved_faces import PARALLEL, jacobian_floors, untangled

TOLERANCE = 1e-6  # of the relative error, in the mean square over the volume
STEPS = 6  # at most. Most meshes need three
STALLED = 0.9  # a step that leaves more than this of the misfit is the last


def balanced(mesh: TetMesh, pieces: Array, targets: Array) -> TetMesh:
    """`pieces` has that of each cell, and `targets` their volumes. The sides of the box stay where they are.

    What a piece has no room to make up, the rest of its region does.
    """
    regions = np.unique(mesh.regions, return_inverse=True)[1]
    region_of_piece = np.zeros(len(targets), dtype=int)
    region_of_piece[pieces] = regions
    return _balanced(_balanced(mesh, pieces, targets), regions, np.bincount(region_of_piece, targets))


def _balanced(mesh: TetMesh, pieces: Array, targets: Array) -> TetMesh:
    floors, best, least = jacobian_floors(mesh), mesh, np.inf
    for _ in range(STEPS):
        lacking = targets - np.bincount(pieces, cell_volumes(mesh))
        misfit = float(np.sqrt(np.sum(lacking**2 / targets) / targets.sum()))
        is_last = misfit < TOLERANCE or misfit > STALLED * least
        if misfit < least:
            best, least = mesh, misfit
        if is_last:
            break
        faces = Interfaces.of(mesh)
        mesh = untangled(mesh, node_shifts(mesh, faces, face_shifts(faces, pieces, lacking)), floors)
    return best


def face_shifts(faces: Interfaces, pieces: Array, lacking: Array) -> Array:
    """(faces,): how far each moves along its normal."""
    count, movable = len(lacking), np.flatnonzero(~faces.on_box)
    inner = movable[faces.beyond[movable] >= 0]
    signs = np.append(np.ones(len(movable)), -np.ones(len(inner)))
    owners = pieces[np.append(faces.cells[movable], faces.beyond[inner])]
    jumps = csr_array((signs, (np.append(movable, inner), owners)), shape=(len(faces.cells), count))
    laplacian = jumps.T @ diags_array(faces.areas) @ jumps
    leak = diags_array(1e-9 * laplacian.diagonal() + (laplacian.diagonal() == 0))  # a full box has no outside
    return jumps @ np.atleast_1d(spsolve((laplacian + leak).tocsc(), lacking))


def node_shifts(mesh: TetMesh, faces: Interfaces, steps: Array) -> Array:
    """(nodes, 3): those that best give each face around a node its step."""
    moments, pulls = np.zeros((len(mesh.nodes), 3, 3)), np.zeros((len(mesh.nodes), 3))
    np.add.at(moments, faces.nodes, faces.normals[:, None, :, None] * faces.normals[:, None, None])
    np.add.at(pulls, faces.nodes, (faces.normals * steps[:, None])[:, None])
    moved = pulls.any(axis=1)
    shifts = np.zeros_like(pulls)
    shifts[moved] = (np.linalg.pinv(moments[moved], PARALLEL, hermitian=True) @ pulls[moved, :, None])[..., 0]
    shifts[faces.nodes[faces.on_box], np.abs(faces.normals[faces.on_box]).argmax(axis=1)[:, None]] = 0

    vertices = len(mesh.points)
    inner = ~moments[vertices:].any(axis=(1, 2))
    shifts[vertices:][inner] = shifts[mesh.edges[inner]].mean(axis=1)
    return shifts
