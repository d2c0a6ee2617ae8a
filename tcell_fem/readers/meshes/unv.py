"""I-deas universal files, as Salome, Gmsh and NX write them."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.listing import Group, MeshListing
from tcell_fem.readers.meshes import left_out
from tcell_fem.readers.meshes.parsing import MAX_BYTES, Element, Labels, kind_of, listing_by_kind, numbers, unsupported
from tcell_fem.text import read_text

_NODES, _ELEMENTS, _SYSTEMS = 2411, 2412, 2420  # the numbers of datasets
_GROUPS = dict.fromkeys([2435, 2452, 2467, 2477], 4) | dict.fromkeys([2417, 2429, 2430, 2432], 2)  # numbers to a member
_OBSOLETE = (15, 18, 71, 752, 780, 781)  # nodes, systems, elements and groups in older layouts
_ELEMENT = 8  # the code for this kind of member of a group
_BEAMS, _SHELLS, _SOLIDS = range(11, 33), range(41, 97), range(101, 120)  # descriptors of elements
_LINEAR = {91: "triangle", 94: "quad", 111: "tetra", 112: "wedge", 115: "hexahedron", 312: "pyramid"}
_SOLID_SHAPES = {
    118: "tetra",
    **dict.fromkeys([101, 102, 113], "wedge"),
    **dict.fromkeys([104, 105, 116], "hexahedron"),
}
_SHELL_SHAPES = {3: "triangle", 6: "triangle", 4: "quad", 8: "quad"}  # by their nodes
_CORNERS = {  # where they stand among the nodes of a parabolic element
    "triangle6": [0, 2, 4],
    "quad8": [0, 2, 4, 6],
    "tetra10": [0, 2, 4, 9],
    "wedge15": [0, 2, 4, 9, 11, 13],
    "hexahedron20": [0, 2, 4, 6, 12, 14, 16, 18],
}
_ORDERS = {kind: [*at, *sorted(set(range(int(re.sub(r"\D", "", kind)))) - set(at))] for kind, at in _CORNERS.items()}


def read_unv(path: Path) -> MeshListing:
    datasets = list(_datasets(read_text(path, max_bytes=MAX_BYTES)))
    present = {number for number, _ in datasets}
    if obsolete := present.intersection(_OBSOLETE):
        raise unsupported(f"the obsolete dataset {min(obsolete)}")
    if not {_NODES, _ELEMENTS} <= present:
        raise InputError(
            f"it lacks the nodes or the elements of a mesh (datasets {_NODES} and {_ELEMENTS}); export both"
        )

    def values(wanted: int) -> Array:
        return _reals(" ".join(body for number, body in datasets if number == wanted))

    if len(nodes := values(_NODES)) % 7:
        raise Damaged("its list of nodes breaks off")
    nodes = nodes.reshape(-1, 7)
    for number, body in datasets:
        if number == _SYSTEMS:
            _refuse_local(body, nodes[:, 1])
    elements = _elements(values(_ELEMENTS).astype(np.int64).tolist())
    listing, labels, properties = listing_by_kind(nodes[:, 4:], Labels(nodes[:, 0], "node"), elements)
    left_out.check_pyramids(listing)
    for number, body in datasets:
        if number in _GROUPS:
            listing.groups += _groups(body, _GROUPS[number], labels, listing)
    if not listing.groups:
        for dimension in (2, 3):
            members = np.flatnonzero(listing.dimensions == dimension)
            if len(np.unique(properties[members])) > 1:
                listing.add_tags(properties[members], members)
    return listing


def _datasets(text: str) -> Iterator[tuple[int, str]]:
    parts = re.split(r"(?m)^ {0,4}-1 *$\n?", text)
    if len(parts) % 2 == 0 or parts[-1].strip():
        raise Damaged("it ends inside a dataset")
    for part in parts[1::2]:
        number, _, body = part.partition("\n")
        yield int(number[:6]), body


def _reals(text: str) -> Array:
    return numbers(text.upper().replace("D", "E"))


def _refuse_local(body: str, used: Array) -> None:
    """Programs disagree on whether a node's system applies to its coordinates, so it must make no difference."""
    lines = body.splitlines()[2:]
    for at in range(0, len(lines) - 5, 6):
        label, form = numbers(lines[at])[:2]
        if label in used and (form or not np.allclose(_reals(" ".join(lines[at + 2 : at + 6])), np.eye(4, 3).ravel())):
            raise unsupported(f"nodes in the local coordinate system {label:.0f}", "export them in the global one")


def _elements(words: list[int]) -> Iterator[Element]:
    at = 0
    while at < len(words):
        if at + 6 > len(words):
            raise Damaged("its list of elements breaks off")
        label, descriptor, physical, _, _, count = words[at : at + 6]
        start = at + (9 if descriptor in _BEAMS else 6)
        nodes, at = words[start : start + count], start + count
        if len(nodes) != count:
            raise Damaged("its list of elements breaks off")
        if descriptor not in _SHELLS and descriptor not in _SOLIDS and descriptor < 300:  # a beam, a spring or a mass
            yield Element("vertex", label, nodes[:1])
            continue
        if descriptor in _LINEAR:  # Gmsh also uses these for cells that the format lacks, with the corners first
            yield Element(kind_of(_LINEAR[descriptor], count), label, nodes, physical)
            continue
        shape = _SHELL_SHAPES.get(count) if descriptor in _SHELLS else _SOLID_SHAPES.get(descriptor)
        if not shape or ((kind := kind_of(shape, count)) != shape and kind not in _ORDERS):
            raise unsupported(f"elements of type {descriptor} with {count} nodes")
        yield Element(kind, label, [nodes[i] for i in _ORDERS[kind]] if kind in _ORDERS else nodes, physical)


def _groups(body: str, width: int, labels: Labels, listing: MeshListing) -> Iterator[Group]:
    lines, at = body.splitlines(), 0
    while at + 1 < len(lines):
        tag, *_, count = map(int, lines[at].split())
        name, end = lines[at + 1].strip(), at + 2 + max(0, -(-count * width // 8))  # eight numbers fill a line
        members = numbers(" ".join(lines[at + 2 : end]))
        if len(members) != count * width:
            raise Damaged(f"the group '{name}' does not have the {count} members that its header promises")
        members = members[1::width][members[::width] == _ELEMENT]
        written = np.isin(members, labels.labels)
        if written.any() and not written.all():
            raise InputError(f"its group '{name}' has elements that it lacks; {left_out.CAUSE.format('pyramids')}")
        if not written.all():  # Gmsh writes no point elements either, and those leave no holes
            left_out.check_pyramids(listing, sides_too=True)
        elif len(members):
            yield Group(labels.positions(members), tag or None, name or None)
        at = end
