"""What makes an imported mesh unusable, and what a user should know about one that is usable."""

import numpy as np
from scipy.spatial import KDTree

from tcell_fem.arrays import Array, position
from tcell_fem.errors import InputError
from tcell_fem.mesh import lagrange
from tcell_fem.mesh.graphs import components
from tcell_fem.mesh.inspection import cell_volumes, jacobians
from tcell_fem.mesh.tet_mesh import TetMesh, signed_volumes
from tcell_fem.mesh.tetrahedron import FACES
from tcell_fem.mesh.triangles import normals_of

_LATTICE = lagrange.lattice(3, 3) / 3  # where a quadratic cell's Jacobian, which is cubic, is tested
_FLAT = 1e-7  # a mesh's least spread over its largest: single precision leaves a tilted plane about so thick
_BEYOND = 1e-3  # of a boundary face's size: how far outside it another cell is looked for,
_CANDIDATES = 16  # among so many of the nearest


def refuse_flat(points: Array) -> None:
    spread = np.linalg.svd(points - points.mean(axis=0), compute_uv=False)
    if len(spread) < 3 or spread[2] <= _FLAT * spread[0]:
        raise InputError("it is flat (2D), and has no volume; give a 3D mesh of tetrahedra, or a closed surface")


def refuse_invalid(mesh: TetMesh) -> None:
    def refuse(bad: Array, fault: str, remedy: str) -> None:
        if bad.any():
            where = position(mesh.points[mesh.cells[bad.argmax()]].mean(axis=0))
            raise InputError(f"{bad.sum():,} of its cells {fault}, the first near {where}; {remedy}")

    rounding = 1e-13 * mesh.diameters + 1e-16 * np.abs(mesh.points).max()
    flat = signed_volumes(mesh.points, mesh.cells) <= rounding * mesh.diameters**2
    refuse(flat, "are degenerate (no volume)", "mesh it again, or save it with more digits")

    sharing = np.bincount(mesh.cell_faces.ravel())
    crowded = sharing[mesh.cell_faces].max(axis=1) > 2
    refuse(crowded, "have a face that is shared by three or more cells", "remove the overlap, or mesh it again")

    # Neighbours on opposite sides of a face go round it in opposite senses.
    a, b, c = np.moveaxis(mesh.cells[:, FACES], 2, 0)
    senses = np.bincount(mesh.cell_faces.ravel(), (np.sign(b - a) * np.sign(c - b) * np.sign(c - a)).ravel())
    folded = np.abs(senses)[mesh.cell_faces].max(axis=1) > 1
    refuse(folded, "are tangled (folded over a neighbour)", "untangle it, or mesh it again")

    if mesh.midpoints is not None:
        bent = np.zeros(len(mesh.cells), dtype=bool)
        bent[mesh.curved] = jacobians(mesh, _LATTICE).min(axis=1) <= 0
        refuse(bent, "are tangled (curved until inside out)", "optimise the high-order mesh, or save it as first order")


def piece_notes(mesh: TetMesh) -> list[str]:
    notes = []
    pieces = mesh.pieces.max() + 1
    if pieces > 1:
        volumes = np.bincount(mesh.pieces, cell_volumes(mesh))
        notes.append(
            f"the mesh has {pieces:,} disconnected pieces, between which T cells cannot move;"
            f" the largest holds {100 * volumes.max() / volumes.sum():.4g}% of the volume"
        )
    if _face_connected_parts(mesh) > pieces:
        notes.append("parts of the mesh are joined only at a vertex or an edge, where the flux depends on the mesh")
    return notes


def connection_notes(mesh: TetMesh) -> list[str]:
    notes = piece_notes(mesh)
    if len(touching := _touching(mesh)):
        notes.append(
            f"{len(touching):,} boundary faces touch or overlap other cells without sharing all their nodes, the first"
            f" near {position(touching[0])}, and act as walls; if the tissue is continuous there, merge the nodes or"
            " mesh the parts together (in Gmsh: Coherence)"
        )
    return notes


def _face_connected_parts(mesh: TetMesh) -> int:
    faces = mesh.cell_faces
    return int(components(np.array([np.repeat(faces[:, 0], 3), faces[:, 1:].ravel()]), faces.max() + 1).max()) + 1


def _touching(mesh: TetMesh) -> Array:
    """The centres of the boundary faces that have a cell just outside them."""
    points = mesh.points - mesh.points.mean(axis=0)
    normals = normals_of(corners := points[mesh.wall_triangles])
    probes = corners.mean(axis=1) + _BEYOND * normals / np.sqrt(np.linalg.norm(normals, axis=1, keepdims=True))
    centres = sum(points[corner] for corner in mesh.cells.T) / 4
    nearest = KDTree(centres, balanced_tree=False).query(probes, k=range(1, min(_CANDIDATES, len(mesh.cells)) + 1))[1]
    covered = np.zeros(len(probes), dtype=bool)
    for cells in nearest.T:
        u, v, w = np.moveaxis((points[mesh.cells[cells]] - probes[:, None])[:, FACES], 2, 0)
        cones = np.einsum("cfi,cfi->cf", np.cross(u, v), w)
        covered |= cones.min(axis=1) >= -1e-9 * cones.sum(axis=1)
    return mesh.points[mesh.wall_triangles[covered]].mean(axis=1)
