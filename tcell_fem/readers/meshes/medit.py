"""Medit files, of which meshio reads only a part."""

import re
from pathlib import Path

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.readers.listing import Block, MeshListing
from tcell_fem.readers.meshes import left_out
from tcell_fem.readers.meshes.parsing import kind_of, numbers, table, text_of, unsupported

_MEDIT = {
    "Triangles": ("triangle", 3),
    "TrianglesP2": ("triangle6", 6),
    "Quadrilaterals": ("quad", 4),
    "Tetrahedra": ("tetra", 4),
    "TetrahedraP2": ("tetra10", 10),
    "Pyramids": ("pyramid", 5),
    "Prisms": ("wedge", 6),
    "Hexahedra": ("hexahedron", 8),
    "Hexaedra": ("hexahedron", 8),
    "TrianglesP3": ("triangle10", 10),
    "TrianglesP4": ("triangle15", 15),
    "QuadrilateralsQ2": ("quad9", 9),
    "TetrahedraP3": ("tetra20", 20),
    "TetrahedraP4": ("tetra35", 35),
    "PyramidsP2": ("pyramid14", 14),
    "PrismsP2": ("wedge18", 18),
    "HexahedraQ2": ("hexahedron27", 27),
}
_GMSH_HEADER = " MeshVersionFormatted 2\n Dimension\n 3\n Vertices\n"
HARMLESS = re.compile(  # keywords that bear on neither the cells nor their references
    r"MeshVersionFormatted|Dimension|End|Edges(P\d)?|Corners|Ridges|Normals|Tangents|BoundingBox|Time|Iterations"
    r"|(Required|Parallel|Periodic|NormalAt|TangentAt|SolAt|SubDomainFrom|AngleOf|Cracked|Equivalen)\w+"
    r"|\w+OnGeometric\w+|Identifier|Geometry"
)


def read_medit(path: Path) -> MeshListing:
    by_gmsh = (text := text_of(path)).startswith(_GMSH_HEADER)
    _, *parts = re.split(r"(?<!\S)(?!NaN|NAN|Inf|INF)([A-Z]\w+)", re.sub('".*"', "", text))
    sections = list(zip(parts[::2], parts[1::2], strict=True))
    if not {"Dimension", "Vertices"} <= set(parts[::2]):
        raise ValueError("it lacks the Dimension or the Vertices of a Medit mesh")
    if parts[::2].count("Vertices") > 1:
        raise unsupported("several lists of Vertices", "save each mesh in a file of its own")

    def rows(body: str, width: int) -> Array:
        values = numbers(body)
        return table(values[1:], values[0] if len(values) else 1, width + 1)

    listing = MeshListing(rows(dict(sections)["Vertices"], int(dict(sections)["Dimension"]))[:, :-1], [])
    tags = [np.empty(0)]
    for keyword, body in sections:
        if keyword in _MEDIT:
            kind, width = _MEDIT[keyword]
            if by_gmsh and len(lines := body.split("\n", 3)) > 3:
                width = len(lines[2].split()) - 1  # it lists all the nodes that a cell has, whatever the keyword
                kind = kind_of(kind.rstrip("0123456789"), width)
            elements = rows(body, width)
            listing.blocks.append(Block(kind, elements[:, :-1] - 1))
            tags.append(elements[:, -1])
        elif keyword != "Vertices" and not HARMLESS.fullmatch(keyword):
            raise unsupported(f"the Medit keyword {keyword}")
    if "End" not in parts[::2]:
        listing.notes.append("it does not close with End, so it may be truncated: check its volume and its patches")
    listing.add_tags(np.concatenate(tags))
    if by_gmsh and listing.elements(3):
        left_out.check_wedges(listing, any(keyword.startswith("Edges") for keyword in parts[::2]))
    return listing
