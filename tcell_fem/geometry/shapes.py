"""Meshes of the built-in shapes, which need no external mesher."""

from dataclasses import replace

import numpy as np
import scipy

from tcell_fem.arrays import Array
from tcell_fem.geometry.lattice import box_simplices, subdivision
from tcell_fem.geometry.mesh import TetMesh
from tcell_fem.geometry.tetrahedron import FACES

BOX_SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")


def ellipsoid(semi_axes: Array, layers: int) -> TetMesh:
    """20·layers³ tetrahedra in concentric layers, curved at the wall.

    The twenty tetrahedra of an icosahedron are all but regular, so their subdivision is too.
    """
    golden = (1 + 5**0.5) / 2
    axes = np.array([np.roll([0, sign, golden], turn) for sign in (1, -1) for turn in range(3)])
    corners = np.vstack([axes, -axes])
    faces = np.sort(scipy.spatial.ConvexHull(corners).simplices, axis=1)

    # A lattice point is a whole-number combination of the six axes, which names it exactly.
    digits = (2 * layers + 1) ** np.arange(6)
    weights = subdivision(3, layers)[..., 1:].reshape(-1, 3)
    names = np.concatenate([digits, -digits])[faces] @ weights.T
    _, first, cells = np.unique(names, return_index=True, return_inverse=True)
    face, index = np.divmod(first, len(weights))
    flat = np.einsum("pk,pkx->px", weights[index], corners[faces[face]])
    radii = weights[index].sum(axis=1) / layers
    points = flat * (radii / np.maximum(np.linalg.norm(flat, axis=1), 1e-9))[:, None]
    mesh = TetMesh.untagged(points * semi_axes, cells.reshape(-1, 4))
    return replace(mesh, semi_axes=np.asarray(semi_axes)).snapped()


def box(lengths: Array, counts: tuple[int, ...]) -> TetMesh:
    """A box about the origin, whose sides are the patches `xmin` … `zmax`."""
    shape = tuple(count + 1 for count in counts)
    grid = np.indices(shape).reshape(3, -1).T
    cells = np.ravel_multi_index(tuple(np.moveaxis(box_simplices(counts), -1, 0)), shape)
    mesh = TetMesh.untagged((grid / counts - 0.5) * lengths, cells)
    patches = mesh.patches.copy()
    for side in range(6):
        axis, far = divmod(side, 2)
        patches[(grid[:, axis] == far * counts[axis])[mesh.cells[:, FACES]].all(axis=-1)] = side + 1
    return replace(mesh, patches=patches, patch_names={name: side + 1 for side, name in enumerate(BOX_SIDES)})
