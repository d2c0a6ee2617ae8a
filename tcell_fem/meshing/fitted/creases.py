"""Where the nodes of a mesh may move, so that its wall, its patches and its regions stay as they are."""

from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.tetrahedron import FACE_EDGES, FACES
from tcell_fem.mesh.triangles import normals_of

COPLANAR = 1e-9  # radians


class Creases(NamedTuple):
    """The faces that must stay are sorted into *planes*. An edge or a vertex that is in several lies on a crease."""

    planes: Array  # (cells, 4): each face's, from 1; or 0 if it is free
    normals: Array  # (1 + planes, 3); zero for no plane, and for an ellipsoid's wall
    rigid: Array  # (cells,): whether it must keep its shape

    @classmethod
    def of(cls, mesh: TetMesh, data: frozenset[str]) -> "Creases":
        """These arrays of the mesh's `data` must stay as they are too."""
        faces, tags = mesh.cell_faces, [mesh.regions, *(v for name, v in mesh.cell_data.items() if name in data)]
        kinds = np.unique(np.column_stack(tags), axis=0, return_inverse=True)[1].ravel() if tags[1:] else tags[0]
        low, high = _ranges(faces, kinds[:, None])
        kept = (np.bincount(faces.ravel()) == 1) | (low < high)
        rigid = np.full(len(faces), not data.isdisjoint(mesh.point_data))
        if mesh.semi_axes is not None:
            return cls(kept[faces].astype(int), np.zeros((2, 3)), rigid)

        cells, local = np.nonzero(kept[faces])
        numbers, first = np.unique(faces[cells, local], return_index=True)
        cells, local = cells[first], local[first]
        normals = normals_of(mesh.points[mesh.cells[cells[:, None], FACES[local]]])
        outwards = np.where(kinds[cells] == low[numbers], 1, -1)
        normals *= (outwards / np.linalg.norm(normals, axis=1))[:, None]
        keys = np.column_stack(
            [np.rint(normals / COPLANAR) + 0.0, mesh.patches[cells, local], low[numbers], high[numbers]]
        )
        _, first, plane = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        planes = np.zeros(len(kept), dtype=int)
        planes[numbers] = 1 + plane.ravel()
        return cls(planes[faces], np.vstack([np.zeros(3), normals[first]]), rigid)

    def fixed_vertices(self, mesh: TetMesh) -> Array:
        """(vertices,): those that cannot even move within a plane, or within an ellipsoid's wall."""
        fixed = np.less(*self._planes_at(mesh.cells[:, FACES]))
        fixed[mesh.cells[self.rigid]] = True
        if mesh.semi_axes is None:
            fixed[mesh.cells[mesh.curved]] = True
        elif mesh.layered_from < 1:
            fixed |= mesh.on_shells
        return fixed

    def projectors(self, mesh: TetMesh, dimension: int, numbers: Array) -> Array:
        """(entities, 3, 3): on to the directions in which the nodes of these entities of a dimension may move."""
        if dimension == 3:
            return np.eye(3) * ~self.rigid[numbers, None, None]
        of_cells = (mesh.cells, mesh.cell_edges, mesh.cell_faces)[dimension]
        of_faces = of_cells[:, (FACES, FACE_EDGES, np.arange(4)[:, None])[dimension]]
        low, high = (planes[numbers] for planes in self._planes_at(of_faces))
        projectors = np.eye(3) - self.normals[high, :, None] * self.normals[high, None]
        projectors[low < high] = 0
        if dimension == 1:
            chords = np.diff(mesh.points[mesh.edges[numbers[low < high]]], axis=1)
            projectors[low < high] = chords.mT * chords / (chords @ chords.mT)
        still = np.zeros(of_cells.max() + 1, dtype=bool)
        still[of_cells[self.rigid]] = True
        if mesh.semi_axes is None and mesh.midpoints is not None:
            still[of_faces[mesh.curved_edges[mesh.cell_edges[:, FACE_EDGES]].any(axis=2) & (self.planes > 0)]] = True
        return projectors * ~still[numbers, None, None]

    def _planes_at(self, entities: Array) -> tuple[Array, Array]:
        """The first and the last plane that each is in, given those of every face, (cells, 4, entities)."""
        kept = self.planes > 0
        return _ranges(entities[kept], self.planes[kept][:, None], entities.max() + 1)


def _ranges(groups: Array, values: Array, count: int | None = None) -> tuple[Array, Array]:
    """The least and the greatest value in each group; zero in an empty one."""
    groups, values = (array.ravel() for array in np.broadcast_arrays(groups, values))
    low = np.zeros(count or groups.max() + 1, dtype=values.dtype)
    low[groups] = values
    high = low.copy()
    np.minimum.at(low, groups, values)
    np.maximum.at(high, groups, values)
    return low, high
