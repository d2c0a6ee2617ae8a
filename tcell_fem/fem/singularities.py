"""Edges at which the density is singular, behaving as r^λ with λ < 1, so that more degrees gain little there.

They are the rims of absorbing patches (λ = 1/2), re-entrant edges of the wall (2/3 at a right angle), and lines where
regions of different diffusivity meet (down to 0 on a checkerboard). As in Kondrat'ev's theory, λ² is the lowest
eigenvalue of a problem in the angle around the edge, which is solved here with one linear element to each cell.
"""

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.tetrahedron import EDGES, FACE_EDGES, FACES, SLOPES, shape_slopes
from tcell_fem.mesh.triangles import normals_of

REGULAR = 0.9  # a larger exponent makes no difference that matters
LEAST_CONTRAST, MOST_CONTRAST = 1.3, 1e8  # of the diffusivities around an edge
_BESIDE = np.array([sorted({0, 1, 2, 3} - set(edge)) for edge in EDGES.tolist()])  # the two faces at each edge


def exponents(mesh: TetMesh, diffusivity: Array, absorbing: tuple[int, ...]) -> Array:
    """(cells,): the least λ of the singular edges that touch each, or infinity. `diffusivity` is by cell."""
    edges, (cells, faces) = mesh.cell_edges, mesh.wall
    fixed = np.zeros(mesh.cell_faces.max() + 1, dtype=bool)
    fixed[mesh.cell_faces[cells, faces]] = np.isin(mesh.patches[cells, faces], absorbing)
    highest, suspect = np.zeros(len(mesh.edges)), np.zeros(len(mesh.edges), dtype=bool)
    np.maximum.at(highest, edges, diffusivity[:, None])
    suspect[edges[highest[edges] > LEAST_CONTRAST * diffusivity[:, None]]] = True
    if mesh.semi_axes is None:  # an ellipsoid's wall is smooth, and all one patch
        suspect[edges[cells[:, None], FACE_EDGES[faces]]] = True

    cells, local = np.nonzero(suspect[edges])
    order = np.argsort(edges[cells, local], kind="stable")
    cells, local = cells[order], local[order]
    numbers, starts, sizes = np.unique(edges[cells, local], return_index=True, return_counts=True)
    at_vertices = np.full(len(mesh.points), np.inf)
    for size in np.unique(sizes).tolist():
        fans, which = starts[sizes == size, None] + np.arange(size), numbers[sizes == size]
        around, sides = cells[fans], _BESIDE[local[fans]]
        weights = np.maximum(diffusivity[around] / highest[which, None], 1 / MOST_CONTRAST)
        faces, angles = mesh.cell_faces[around[..., None], sides], _angles(mesh, around, sides)
        if (bent := ~_is_flat(faces, angles, weights, fixed)).any():
            found = _lowest_exponents(faces[bent], angles[bent], weights[bent], fixed)
            np.minimum.at(at_vertices, mesh.edges[which[bent]], np.where(found < REGULAR, found, np.inf)[:, None])
    return at_vertices[mesh.cells].min(axis=1)


def _angles(mesh: TetMesh, cells: Array, sides: Array) -> Array:
    """The dihedral angle of each cell between two of its faces. A curved one's is taken at the middle of their edge."""
    normals, curved = normals_of(mesh.points[mesh.cells[cells[..., None, None], FACES[sides]]]), mesh.curved[cells]
    middles = (1 - np.eye(4)[sides[curved]].sum(axis=1)) / 2
    rows = shape_slopes(middles).mT @ mesh.nodes[mesh.cell_nodes[cells[curved]]]
    normals[curved] = -SLOPES[sides[curved]] @ np.cross(rows[:, [1, 2, 0]], rows[:, [2, 0, 1]])
    normals /= np.linalg.norm(normals, axis=-1, keepdims=True)
    return np.arccos(np.clip(-(normals[..., 0, :] * normals[..., 1, :]).sum(axis=-1), -1, 1)).clip(1e-3)


def _is_flat(faces: Array, angles: Array, weights: Array, fixed: Array) -> Array:
    """Whether each fan is half a turn of one kind of wall, or two halves of a turn that each have one diffusivity.

    Such an edge is regular, but one linear element to a cell would not find it so where a cell is very obtuse.
    """
    fast = weights * LEAST_CONTRAST > 1
    slow_alike = np.where(fast, 0, weights).max(axis=1) < LEAST_CONTRAST * weights.min(axis=1)
    flat, of_fast = faces.reshape(len(faces), -1), fast.repeat(2, axis=1)
    same = flat[:, :, None] == flat[:, None]
    ends = of_fast & ((same & of_fast[:, None]).sum(axis=2) == 1)  # the faces that bound the fast cells
    halves = (ends.sum(axis=1) == 2) & (np.abs((angles * fast).sum(axis=1) / np.pi - 1) < 1 - REGULAR)
    closed = (same.sum(axis=2) == 2).all(axis=1)
    return halves & slow_alike & (closed | fast.all(axis=1)) & ((ends & fixed[flat]).sum(axis=1) != 1)


def _lowest_exponents(faces: Array, angles: Array, weights: Array, fixed: Array) -> Array:
    """Of fans of equally many cells, each between two `faces` (fans, cells, 2). The faces are the unknowns."""
    flat = faces.reshape(len(faces), -1)
    nodes = (flat[:, :, None] == flat[:, None]).argmax(axis=2)  # each face is numbered by its first mention
    ends = (nodes[..., None] == np.arange(flat.shape[1])) & ~fixed[flat][..., None]
    difference, total = (ends[:, ::2] + sign * ends[:, 1::2] for sign in (-1.0, 1.0))

    def gram(rows: Array, factors: Array) -> Array:
        return rows.transpose(0, 2, 1) @ (factors[..., None] * rows)

    stiffness = gram(difference, weights / angles)
    mass = gram(total, weights * angles / 4) + gram(difference, weights * angles / 6)  # half lumped: of order 4
    unused = ~ends.any(axis=1)[:, None] * np.eye(flat.shape[1])  # these get the eigenvalue 1
    whitening = np.linalg.inv(np.linalg.cholesky(mass + unused))
    squares = np.linalg.eigvalsh(whitening @ (stiffness + unused) @ whitening.transpose(0, 2, 1))
    return np.sqrt(np.where(squares > 0.1 / MOST_CONTRAST, squares, np.inf).min(axis=1))  # a constant is not singular
