"""The faces of a mesh that are on its wall or between two regions."""

from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.tetrahedron import FACE_NODES
from tcell_fem.mesh.triangles import normals_of
from tcell_fem.meshing.shapes import BOX_SIDES

FIRST_WALL = len(BOX_SIDES) + 1  # the first patch that is not a side of the box


class Interfaces(NamedTuple):
    """Each face is listed once. Its normal and area are those of the flat triangle on its corners."""

    cells: Array  # (faces,)
    faces: Array  # (faces,): which of its cell's it is
    beyond: Array  # (faces,): the cell on the other side, or −1
    tags: Array  # (faces, 2): the region on either side. Beyond the wall, it is minus the patch
    nodes: Array  # (faces, 6)
    normals: Array  # (faces, 3): of length 1, and out of the cell
    areas: Array  # (faces,)

    @classmethod
    def of(cls, mesh: TetMesh) -> "Interfaces":
        across = neighbours(mesh)
        cells, faces = np.nonzero((across < 0) | (mesh.regions[across] > mesh.regions[:, None]))
        beyond, nodes = across[cells, faces], mesh.cell_nodes[cells[:, None], FACE_NODES[faces]]
        others = np.where(beyond < 0, -mesh.patches[cells, faces], mesh.regions[beyond])
        crosses = normals_of(mesh.points[nodes[:, :3]])
        lengths = np.linalg.norm(crosses, axis=1)
        tags = np.column_stack([mesh.regions[cells], others])
        return cls(cells, faces, beyond, tags, nodes, crosses / lengths[:, None], lengths / 2)

    @property
    def on_box(self) -> Array:
        return (self.tags[:, 1] < 0) & (self.tags[:, 1] > -FIRST_WALL)


def neighbours(mesh: TetMesh) -> Array:
    """(cells, 4): the cell across each face, or −1."""
    owners = np.arange(len(mesh.cells))[:, None] + 1
    return np.bincount(mesh.cell_faces.ravel(), owners.repeat(4)).astype(int)[mesh.cell_faces] - owners - 1


class Sheeted(NamedTuple):
    """A mesh whose faces follow some level sets."""

    mesh: TetMesh
    sheets: Array  # (cells, 4): for each face on the wall or between regions, the level that it follows; or else 0
