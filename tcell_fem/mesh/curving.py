"""Cells of a round mesh, curved to any degree.

Each edge, face and cell that lies on the mesh's concentric shells has its nodes moved on to them. The move is carried
into the rest of the cell by polynomials of no higher degree than it has itself, as Lenoir's isoparametric elements of
optimal order require.
"""

from functools import cache

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.mesh import lagrange
from tcell_fem.mesh.fitted import FittedMesh
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.tetrahedron import shape_values


def cell_nodes(mesh: TetMesh, cells: Array) -> Array:
    """(cells, nodes, 3) at the mesh's degree, with each cell's vertices in ascending order."""
    vertices, edges = (numbers[cells] for numbers in mesh.ascending[:2])
    nodes = mesh.nodes[np.hstack([vertices, len(mesh.points) + edges])]
    if mesh.degree > 2:
        curved = mesh.curved[cells]
        nodes = shape_values(lagrange.lattice(3, mesh.degree) / mesh.degree) @ nodes
        if isinstance(mesh, FittedMesh):
            nodes[curved] = mesh.bent_nodes[(mesh.bent.cumsum() - 1)[cells[curved]]]
        elif mesh.semi_axes is not None:
            nodes[curved] = _on_shells(mesh, vertices[curved], nodes[curved])
    return nodes


def _on_shells(mesh: TetMesh, vertices: Array, nodes: Array) -> Array:
    """`nodes` (cells, nodes, 3) are where the quadratic map puts those of the cells with these `vertices`."""
    assert mesh.semi_axes is not None
    degree, nodes = lagrange.degree_of(nodes.shape[1]), nodes / mesh.semi_axes
    radii = mesh.radii[vertices] @ lagrange.lattice(3, degree).T / degree
    targets = nodes * (radii / np.maximum(np.linalg.norm(nodes, axis=-1), 1e-300))[..., None]
    for entity in lagrange.entities(3)[4:]:
        own, chosen = lagrange.inside(entity, 3, degree), mesh.on_shells[vertices[:, entity]].all(axis=1)
        if len(own):
            nodes[chosen] += lifting(entity, degree) @ (targets[:, own][chosen] - nodes[:, own][chosen])
    return nodes * mesh.semi_axes


@cache
def lifting(entity: tuple[int, ...], degree: int) -> Array:
    """(nodes, the entity's own): its coordinates' product, times polynomials in their differences."""
    at = lagrange.lattice(3, degree)[:, entity] / degree
    powers = lagrange.lattice(len(entity) - 1, degree)
    powers = powers[(powers > 0).all(axis=1), 1:] - 1
    modes = at.prod(axis=1, keepdims=True) * ((at[:, None, 1:] - at[:, None, :1]) ** powers).prod(axis=-1)
    return modes @ np.linalg.inv(modes[lagrange.inside(entity, 3, degree)])
