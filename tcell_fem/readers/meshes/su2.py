"""SU2 files. meshio drops the names of their markers, and keeps only the last zone."""

import re
from collections.abc import Iterator
from itertools import count
from pathlib import Path

import numpy as np

from tcell_fem.mesh.tet_mesh import UNTAGGED
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.listing import MeshListing
from tcell_fem.readers.meshes.parsing import MAX_BYTES, Element, Labels, element_types, listing_by_kind, unsupported
from tcell_fem.text import read_text

_NODES = {  # of each of VTK's type numbers. Only Gmsh writes the quadratic ones.
    "line": {3: 2, 21: 3},
    "triangle": {5: 3, 22: 6},
    "quad": {9: 4, 23: 8, 28: 9},
    "tetra": {10: 4, 24: 10},
    "pyramid": {14: 5, 27: 13},
    "wedge": {13: 6, 26: 15, 32: 18},
    "hexahedron": {12: 8, 25: 20, 29: 27},
}
_TYPES = element_types(_NODES)


def read_su2(path: Path) -> MeshListing:
    _, *parts = re.split(r"(?m)^[ \t]*(\w+)[ \t]*=(.*)", re.sub("%.*", "", read_text(path, max_bytes=MAX_BYTES)))
    keywords, values = parts[::3], dict(zip(parts[::3], parts[1::3], strict=True))
    if keywords.count("NPOIN") > 1 or int(values.get("NZONE", 1)) > 1:
        raise unsupported("several zones (NZONE)", "save the zone that you want in a file of its own")
    if missing := [keyword for keyword in ("NDIME", "NPOIN", "NELEM") if keyword not in values]:
        raise Damaged(f"it lacks {missing[0]}")
    if (found := keywords.count("MARKER_ELEMS")) != int(values.get("NMARK", found)):
        raise Damaged(f"it has {found} markers where NMARK promises {values['NMARK'].strip()}")

    elements: list[Element] = []
    names, tag = dict[int, str](), 0
    markers = [value for keyword, value in zip(keywords, parts[1::3], strict=True) if keyword == "MARKER_TAG"]
    numbered = {marker: int(marker) for marker in markers if re.fullmatch(r"\s*-?\d+\s*", marker)}
    for keyword, value, body in zip(keywords, parts[1::3], parts[2::3], strict=True):
        if keyword == "NPOIN":
            points = np.array([row[: int(values["NDIME"])] for row in _rows(body, keyword, value)], dtype=float)
        elif keyword in ("NELEM", "MARKER_ELEMS"):
            elements += _elements(_rows(body, keyword, value), 0 if keyword == "NELEM" else tag)
        elif keyword == "MARKER_TAG" and value in numbered:
            tag = numbered[value]
        elif keyword == "MARKER_TAG":
            taken = {UNTAGGED, *names, *numbered.values()}
            tag = next(free for free in count(tag + 1) if free not in taken)
            names[tag] = value.strip()
    listing, _, tags = listing_by_kind(points, Labels(np.arange(len(points)), "node"), elements)
    listing.add_tags(tags, names=names)
    listing.element_data["su2:tag"] = np.where(listing.dimensions == 3, tags, np.nan)
    if "NMARK" not in values:
        listing.notes.append("it has no NMARK, so it may be truncated: check its volume and its patches")
    return listing


def _rows(body: str, keyword: str, value: str) -> list[list[str]]:
    rows = [row for row in map(str.split, body.split("\n")) if row]
    if [str(len(rows))] != value.split()[:1]:
        raise Damaged(f"it has {len(rows)} lines where {keyword} promises {value.strip() or 'no number'}")
    return rows


def _elements(rows: list[list[str]], tag: int) -> Iterator[Element]:
    for code, *nodes in (map(int, row) for row in rows):
        kind, size = _TYPES.get(code, ("", 0))
        if len(nodes) < size:
            raise Damaged(f"a {kind} element has only {len(nodes)} nodes")
        if not kind or len(nodes) > size + 1:  # the element's own number may follow
            raise unsupported(f"elements of type {code} with {len(nodes)} numbers")
        yield Element(kind, 0, nodes[:size], tag)
