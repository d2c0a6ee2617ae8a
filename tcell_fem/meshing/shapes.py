"""Meshes of the built-in shapes, which need no external mesher."""

from dataclasses import replace

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.mesh.lattice import ball_simplices, box_simplices
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.tetrahedron import FACES

BOX_SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")


def ellipsoid(semi_axes: Array, layers: int) -> TetMesh:
    """20·layers³ tetrahedra in concentric layers, curved at the wall."""
    return TetMesh.untagged(*ball_simplices(layers)).as_ellipsoid(semi_axes)


def box(lengths: Array, counts: tuple[int, ...]) -> TetMesh:
    """A box about the origin, whose sides are the patches `xmin` … `zmax`."""
    shape = tuple(count + 1 for count in counts)
    grid = np.indices(shape).reshape(3, -1).T
    cells = np.ravel_multi_index(tuple(np.moveaxis(box_simplices(counts), -1, 0)), shape)
    return with_sides(TetMesh.untagged((grid / counts - 0.5) * lengths, cells), lengths)


def with_sides(mesh: TetMesh, lengths: Array) -> TetMesh:
    """A mesh of the box, with its patches."""
    patches = mesh.patches.copy()
    for side in range(6):
        axis, far = divmod(side, 2)
        on_side = np.abs(mesh.points[:, axis] / lengths[axis] + 0.5 - far) < 1e-12
        patches[on_side[mesh.cells[:, FACES]].all(axis=-1)] = side + 1
    return replace(mesh, patches=patches, patch_names={name: side + 1 for side, name in enumerate(BOX_SIDES)})
