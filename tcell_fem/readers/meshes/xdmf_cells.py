"""XDMF's topologies as blocks of elements. Its order of nodes is VTK's, and so meshio's."""

import re
from itertools import groupby

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.listing import Block

_KINDS = {  # by the number in a mixed topology: XDMF's name, meshio's, and the nodes, unless each element says
    1: ("polyvertex", "vertex", 0),
    2: ("polyline", "line", 0),
    3: ("polygon", "polygon", 0),
    4: ("triangle", "triangle", 3),
    5: ("quadrilateral", "quad", 4),
    6: ("tetrahedron", "tetra", 4),
    7: ("pyramid", "pyramid", 5),
    8: ("wedge", "wedge", 6),
    9: ("hexahedron", "hexahedron", 8),
    34: ("edge_3", "line3", 3),
    35: ("quadrilateral_9", "quad9", 9),
    36: ("triangle_6", "triangle6", 6),
    37: ("quadrilateral_8", "quad8", 8),
    38: ("tetrahedron_10", "tetra10", 10),
    39: ("pyramid_13", "pyramid13", 13),
    40: ("wedge_15", "wedge15", 15),
    41: ("wedge_18", "wedge18", 18),
    48: ("hexahedron_20", "hexahedron20", 20),
    49: ("hexahedron_24", "hexahedron24", 24),
    50: ("hexahedron_27", "hexahedron27", 27),
}
_POLYHEDRON = 16
_SHORT = {"tri": "triangle", "quad": "quadrilateral", "tet": "tetrahedron", "hex": "hexahedron"}


def blocks_of(name: str, arrays: list[Array], width: int) -> list[Block]:
    """The elements of a topology of this type, for which the file may state a `width` in nodes."""
    if name.endswith("mesh"):
        raise InputError(f"its structured grid ({name}) is not supported; apply ParaView's Tetrahedralize filter")
    if name == "mixed":
        return _mixed(arrays[0].ravel().astype(np.int64).tolist())
    spelt = re.sub("^[a-z]+", lambda word: _SHORT.get(word[0], word[0]), name)
    for known, kind, nodes in _KINDS.values():
        if known == spelt and kind == "vertex" and not arrays:
            return []
        if known == spelt:
            rows = arrays[0]
            if nodes and width not in (0, nodes):
                raise _unsupported(f"{name} cells of {width} nodes")
            return [_block(kind, rows.reshape(-1, nodes or width or (rows.shape[1] if rows.ndim > 1 else 1)))]
    raise _unsupported(f"{name} cells")


def _mixed(stream: list[int]) -> list[Block]:
    elements, at = [], 0
    while at < len(stream):
        if (code := stream[at]) not in _KINDS:
            raise _unsupported("polyhedron cells" if code == _POLYHEDRON else f"cells of XDMF type {code}")
        _, kind, width = _KINDS[code]
        start = at + (1 if width else 2)
        width = width or stream[at + 1]
        if not start < (at := start + width) <= len(stream):
            raise Damaged("its mixed topology ends inside an element")
        elements.append((kind, stream[start:at]))
    runs = groupby(elements, lambda element: (element[0], len(element[1])))
    return [_block(kind, np.array([nodes for _, nodes in run])) for (kind, _), run in runs]


def _block(kind: str, nodes: Array) -> Block:
    return Block({3: "triangle", 4: "quad"}.get(nodes.shape[1], kind) if kind == "polygon" else kind, nodes)


def _unsupported(cells: str) -> InputError:
    return InputError(f"its {cells} are not supported; mesh with tetrahedra of 4 or 10 nodes")
