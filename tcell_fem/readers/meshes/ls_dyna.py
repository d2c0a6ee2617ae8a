"""LS-DYNA keyword files. Sets are the groups, or where there are none, the parts."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tcell_fem.errors import InputError
from tcell_fem.readers.listing import Group, MeshListing
from tcell_fem.readers.meshes import left_out
from tcell_fem.readers.meshes.parsing import MAX_BYTES, Element, Labels, kind_of, listing_by_kind, unsupported
from tcell_fem.text import read_text

_SET = re.compile(r"SET_(SOLID|SHELL|SEGMENT)(?:_LIST)?(_TITLE)?")
_UNREAD = re.compile(  # what else makes, moves or groups nodes, solids and shells, or widens the columns
    r"INCLUDE.*|NODE\W*(_TRANSFORM|_MERGE|[+%]).*|ELEMENT_T?(SOLID|SHELL).*|PART_(MOVE|DUPLICATE).*"
    r"|SET_T?(SOLID|SHELL|SEGMENT).*|KEYWORD.*(LONG|I10) *= *Y.*"
)


def read_ls_dyna(path: Path) -> MeshListing:
    text = "\n".join(map(str.rstrip, read_text(path, max_bytes=MAX_BYTES).split("\n")))
    by_gmsh = "created by Gmsh" in text[:100]
    if by_gmsh:  # it names a set in a comment, and continues a line after a comma
        text = re.sub(r"(?m)^(\*SET_S\w+)\n\$# ", r"\1_TITLE\n", text).replace(",\n", ",")
    text, *rest = re.split(r"(?im)^\*END\b", re.sub(r"(?m)^\$.*\n", "", text))
    if not rest:
        raise InputError("it has no *END, so it may be truncated; if it is whole, add *END as its last line")

    nodes, sets = [], []
    elements: list[Element] = []
    parts: dict[int, str] = {}
    for keyword, *lines in (block.rstrip().split("\n") for block in re.split(r"(?m)^\*", text)[1:]):
        keyword = keyword.strip().upper()
        if keyword == "NODE":
            nodes += [[*_fields(line, (8, 16, 16, 16)), 0, 0, 0][:4] for line in lines if line.strip()]
        elif keyword == "ELEMENT_SOLID":
            elements += _solids(lines, by_gmsh)
        elif keyword == "ELEMENT_SHELL":
            elements += [_face(row[2:6], -row[0], row[1]) for row in map(_integers, lines) if row]
        elif keyword == "PART":
            parts |= {
                _integers(line, 10, 1)[0]: title.strip() for title, line in zip(lines[::2], lines[1::2], strict=True)
            }
        elif match := _SET.fullmatch(keyword):
            sets.append((match[1], lines.pop(0).strip() if match[2] else "", lines))
        elif _UNREAD.fullmatch(keyword):
            raise unsupported(f"the LS-DYNA keyword *{keyword}")

    groups, last = [], max((element.label for element in elements), default=0)
    for kind, title, (header, *lines) in sets:
        if kind == "SEGMENT":
            faces = [_face(_integers(line, 10, 4), last + at) for at, line in enumerate(lines, 1)]
            elements, last, members = elements + faces, last + len(faces), [face.label for face in faces]
        else:  # shells are numbered apart from solids, and here have negative labels
            members = [label if kind == "SOLID" else -label for line in lines for label in _integers(line, 10) if label]
        groups.append((members, _integers(header, 10, 1)[0], title))
    rows = np.array(nodes).reshape(-1, 4)
    listing, labels, tags = listing_by_kind(rows[:, 1:], Labels(rows[:, 0], "node"), elements)
    if by_gmsh:
        left_out.check_pyramids(listing, sides_too=True)
    listing.groups = [
        Group(labels.positions(np.array(some)), tag, title or None) for some, tag, title in groups if some
    ]
    loose = np.setdiff1d(np.arange(len(tags)), np.concatenate([[], *(group.members for group in listing.groups)]))
    taken = {group.tag for group in listing.groups}
    for part in np.unique(tags[loose]).tolist():
        if part:
            listing.groups.append(Group(np.flatnonzero(tags == part), None if part in taken else part, parts.get(part)))
    return listing


def _fields(line: str, widths: tuple[int, ...]) -> list[float]:
    ends = np.cumsum(widths).tolist()
    fields = line.split(",") if "," in line else [line[end - n : end] for n, end in zip(widths, ends, strict=True)]
    return [float(field.strip() or 0) for field in fields]


def _integers(line: str, width: int = 8, count: int | None = None) -> list[int]:
    """A line's first fields, without the empty ones at its end."""
    fields = line.split(",") if "," in line else [line[at : at + width] for at in range(0, len(line), width)]
    return np.trim_zeros([int(field.strip() or 0) for field in fields[:count]], "b")


def _face(corners: list[int], label: int, part: int = 0) -> Element:
    corners = list(dict.fromkeys(filter(None, corners)))
    return Element("triangle" if len(corners) == 3 else "quad", label, corners, part)


def _solids(lines: list[str], by_gmsh: bool) -> Iterator[Element]:
    """All are listed as hexahedra, with repeated nodes, except ten-node tetrahedra."""
    rows = filter(None, map(_integers, lines))
    for label, part, *nodes in rows:
        nodes = nodes or next(rows, [])  # they may have a line of their own
        distinct = list(dict.fromkeys(nodes))
        if len(distinct) in (4, 10):
            yield Element(kind_of("tetra", len(distinct)), label, distinct, part)
        elif len(nodes) != 8:
            raise unsupported(f"solids of {len(nodes)} nodes in LS-DYNA's format")
        elif by_gmsh and len(distinct) == 6:  # it lists a wedge triangle by triangle, as LS-DYNA does not
            yield Element("wedge", label, distinct, part)
        else:
            yield Element("hexahedron", label, nodes, part)
