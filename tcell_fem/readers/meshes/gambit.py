"""Gambit neutral files of first-order cells."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.listing import Group, MeshListing
from tcell_fem.readers.meshes.parsing import (
    CORNERS,
    MAX_BYTES,
    SIDES,
    Element,
    Labels,
    listing_by_kind,
    numbers,
    table,
    unsupported,
)
from tcell_fem.text import read_text

_SHAPES = {1: "line", 2: "quad", 3: "triangle", 4: "hexahedron", 5: "wedge", 6: "tetra", 7: "pyramid"}
_ORDERS = {"hexahedron": [0, 1, 3, 2, 4, 5, 7, 6], "pyramid": [0, 1, 3, 2, 4]}  # from Gambit's, which goes row by row
_FACES = SIDES | {  # in the order of their numbers, after that change
    "tetra": [[1, 0, 2], [0, 1, 3], [1, 2, 3], [2, 0, 3]],
    "pyramid": [[0, 3, 2, 1], [0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]],
}
_NAME_WIDTH = 32


def read_gambit(path: Path) -> MeshListing:
    text = read_text(path, max_bytes=MAX_BYTES)
    if "CONTROL INFO" not in text[:100]:
        raise InputError(
            "it is not a Gambit neutral file; those of Femap and Netgen are not supported, so save as .msh"
        )
    sections: dict[str, list[str]] = {}
    for part in text.split("ENDOFSECTION")[:-1]:
        title, _, body = part.strip().partition("\n")
        sections.setdefault(title.rstrip("0123456789. "), []).append(body)
    if not sections:
        raise Damaged("it ends inside its header")
    nodes, cells, groups, sets, dimension = map(int, sections["CONTROL INFO"][0].split("NDFVL")[1].split()[:5])
    promised = {"NODAL COORDINATES": 1, "ELEMENTS/CELLS": 1, "ELEMENT GROUP": groups, "BOUNDARY CONDITIONS": sets}
    for title, count in promised.items():
        if len(sections.setdefault(title, [])) != count:
            raise Damaged(f"it has {len(sections[title])} sections of {title} where its header promises {count}")

    rows = table(numbers(sections["NODAL COORDINATES"][0]), nodes, 1 + dimension)
    elements = {each.label: each for each in _elements(numbers(sections["ELEMENTS/CELLS"][0]).astype(int).tolist())}
    if len(elements) != cells:
        raise Damaged(f"it has {len(elements)} elements where its header promises {cells}")
    names = [body[:_NAME_WIDTH].strip() for body in sections["BOUNDARY CONDITIONS"]]
    faces = [
        face for tag, body in enumerate(sections["BOUNDARY CONDITIONS"], 1) for face in _faces(body, elements, tag)
    ]
    faces = [face._replace(label=-number) for number, face in enumerate(faces, 1)]
    listing, labels, tags = listing_by_kind(rows[:, 1:], Labels(rows[:, 0], "node"), [*elements.values(), *faces])
    listing.add_tags(tags, names=dict(enumerate(names, 1)))
    for body in sections["ELEMENT GROUP"]:
        header, name, rest = f"{body}\n".split("\n", 2)
        tag, count, _, flags = map(int, re.findall(r"-?\d+", header))
        members = table(numbers(rest)[flags:], count, 1)[:, 0]
        listing.groups.append(Group(labels.positions(members), tag or None, name.strip() or None))
    return listing


def _elements(words: list[int]) -> Iterator[Element]:
    at = 0
    while at < len(words):
        label, code, count = words[at : at + 3]
        shape, nodes, at = _SHAPES[code], words[at + 3 : at + 3 + count], at + 3 + count
        if count != CORNERS[shape]:  # Gmsh does not list their nodes in Gambit's order
            raise unsupported(f"higher-order elements ({shape} of {count} nodes) in Gambit's format")
        yield Element(shape, label, np.take(nodes, _ORDERS.get(shape, range(count))).tolist())


def _faces(body: str, elements: dict[int, Element], tag: int) -> Iterator[Element]:
    header, _, rest = body.partition("\n")
    on_cells, count, values = map(int, header[_NAME_WIDTH:].split()[:3])
    if not on_cells:
        raise unsupported(f"the boundary set '{header[:_NAME_WIDTH].strip()}' on nodes", "export it on element sides")
    for label, _, side in table(numbers(rest), count, 3 + values)[:, :3].astype(int).tolist():
        if (cell := elements[label]).kind in _FACES:
            if not 1 <= side <= len(_FACES[cell.kind]):
                raise Damaged(f"element {label} has no side {side}")
            corners = [cell.nodes[corner] for corner in _FACES[cell.kind][side - 1]]
            yield Element("triangle" if len(corners) == 3 else "quad", 0, corners, tag)
