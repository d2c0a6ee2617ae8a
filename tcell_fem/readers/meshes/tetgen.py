"""TetGen files. meshio leaves out their boundary markers."""

from pathlib import Path

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.mesh.tetrahedron import EDGES
from tcell_fem.readers.listing import Block, MeshListing, whole
from tcell_fem.readers.meshes.parsing import Labels, numbers, table, text_of


def read_tetgen(path: Path) -> MeshListing:
    """A .node and an .ele file, with the boundary markers of a .face file if there is one beside them."""
    beside = {file.suffix.lower(): file for file in path.parent.iterdir() if file.stem == path.stem}
    if missing := {".node", ".ele"} - beside.keys():
        raise InputError(f"a TetGen mesh also needs {path.with_suffix(missing.pop()).name}; put it in the same folder")
    nodes, cells = numbers(text_of(beside[".node"])), numbers(text_of(beside[".ele"]))
    dimension, attributes, width = int(nodes[1]), int(nodes[2]), int(cells[1])
    nodes = table(nodes[4:], nodes[0], 1 + nodes[1:4].sum())
    cells = table(cells[3:], cells[0], 1 + cells[1:3].sum())
    index = Labels(nodes[:, 0], "node")
    corners = index.positions(cells[:, 1 : 1 + width])
    kind = {3: "triangle", 4: "tetra", 6: "triangle6", 10: "tetra10"}[width]
    points = nodes[:, 1 : 1 + dimension]
    listing = MeshListing(points, [Block(kind, _in_edge_order(points, corners) if width == 10 else corners)])
    listing.point_data = {f"attribute_{i + 1}": nodes[:, 1 + dimension + i] for i in range(attributes)}
    listing.element_data = {f"attribute_{i + 1}": values for i, values in enumerate(cells.T[1 + width :])}
    if listing.element_data and whole(listing.element_data["attribute_1"]):
        listing.add_tags(listing.element_data.pop("attribute_1"))
    if ".face" in beside and (faces := numbers(text_of(beside[".face"])))[:2].all():
        first = next(line for line in text_of(beside[".face"]).strip().split("\n")[1:] if line.strip())
        faces = table(faces[2:], faces[0], len(first.split()))
        members = listing.add_blocks([Block("triangle", index.positions(faces[:, 1:4]))])
        listing.add_tags(faces[:, 7 if width == 10 and faces.shape[1] > 7 else 4], members)
    return listing


def _in_edge_order(points: Array, cells: Array) -> Array:
    """Ten-node cells with each edge given the node nearest its middle, in whatever order the file lists them."""
    middles, given = points[cells[:, EDGES]].mean(axis=2), points[cells[:, 4:]]
    distances = [np.linalg.norm(given - middles[:, [edge]], axis=2).sum(axis=0) for edge in range(6)]
    return cells[:, [0, 1, 2, 3, *(4 + np.argmin(distances, axis=1))]]
