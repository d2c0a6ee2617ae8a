"""Gmsh writes no pyramids to some formats and no wedges to another, and says nothing. The holes are found here."""

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.mesh.tetrahedron import EDGES
from tcell_fem.readers.listing import MeshListing
from tcell_fem.readers.meshes.parsing import SIDES

CAUSE = "Gmsh leaves {} out of this format, so save a mesh that has any as .msh"


def check_pyramids(listing: MeshListing, sides_too: bool = False) -> None:
    """A quadrilateral among tetrahedra is cut by an edge of theirs, unless a pyramid stood on it."""

    def corners(shape: str, columns: list[list[int]]) -> Array:
        parts = [nodes[:, columns].reshape(-1, 4) for kind, nodes in listing.blocks if shape in kind]
        return np.vstack([np.empty((0, 4), dtype=np.int64), *parts])

    quads, tetrahedra, pyramids = (corners(shape, [[0, 1, 2, 3]]) for shape in ("quad", "tetra", "pyramid"))
    for shape in ("wedge", "hexahedron") if sides_too else ():
        quads = np.vstack([quads, corners(shape, [side for side in SIDES[shape] if len(side) == 4])])
    if len(quads := quads[np.isin(quads, tetrahedra).all(axis=1)]) and not len(pyramids):
        key = np.array([1, len(listing.points)])
        diagonals, edges = np.sort(quads[:, [[0, 2], [1, 3]]]) @ key, np.sort(tetrahedra[:, EDGES]) @ key
        if not np.isin(diagonals, edges).any(axis=1).all():
            raise InputError(f"nothing joins its quadrilaterals to its tetrahedra; {CAUSE.format('pyramids')}")


def check_wedges(listing: MeshListing, has_edges: bool) -> None:
    """Their nodes and their faces remain."""
    solid = np.concatenate([block.nodes.ravel() for block, _ in listing.elements(3)])
    strays = [block.kind for block, _ in listing.elements(2) if not np.isin(block.nodes, solid).all()]
    unused = len(listing.points) - len(np.unique(np.concatenate([block.nodes.ravel() for block in listing.blocks])))
    if any("quad" in kind for kind in strays) or (unused >= 3 and not has_edges):  # three make a wedge's end
        raise InputError(f"it has the nodes and faces of cells that it does not list; {CAUSE.format('wedges')}")
    if strays:
        listing.notes.append(f"some of its triangles lie on no cell; {CAUSE.format('wedges')}")
