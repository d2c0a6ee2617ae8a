"""Points within the elements of a mesh, be it radial or three-dimensional."""

from typing import NamedTuple

from tcell_fem.arrays import Array
from tcell_fem.mesh.radial import RadialMesh
from tcell_fem.mesh.tet_mesh import TetMesh

Mesh = TetMesh | RadialMesh


class Sample(NamedTuple):
    """Points in several elements."""

    points: Array  # (elements, points, 3)
    cells: Array  # (elements,) the cell that each element is, or is a face of
    vertices: Array  # (elements, corners)
    where: Array  # barycentric coordinates: (points, corners) if all share them, or (elements, points, corners)
    sides: Array | None = None  # (elements, levels) in a `FittedMesh`, if they are not to be the cells' own
