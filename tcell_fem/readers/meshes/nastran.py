"""Nastran bulk data in small, large or free fields. Property numbers are the tags.

meshio needs BEGIN BULK, and skips includes and coordinate systems.
"""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.listing import MeshListing
from tcell_fem.readers.meshes.parsing import CORNERS, MAX_BYTES, Element, Labels, kind_of, listing_by_kind, unsupported
from tcell_fem.text import read_text

_ELEMENTS = {  # the shape, and the most nodes that the card has
    "CTETRA": ("tetra", 10),
    **dict.fromkeys(["CPYRAM", "CPYRA"], ("pyramid", 13)),
    "CPENTA": ("wedge", 15),
    "CHEXA": ("hexahedron", 20),
    **dict.fromkeys(["CTRIA3", "CTRIAR", "CTRIA6"], ("triangle", 3)),
    **dict.fromkeys(["CQUAD4", "CQUADR", "CQUAD8", "CQUAD9", "CQUAD", "CSHEAR"], ("quad", 4)),
}
_UNREAD = re.compile(  # other solids and shells, and cards that copy, generate or move parts of the mesh
    r"C\w*(TET|PYR|PENT|WEDGE|HEX|TRIA|TRAX|QUAD)\w*|=.*|BEGIN.*|EGRID|GRID[BGU]|CGEN|SEBULK|SELOC|MDLOC|INSTNCE|RELOC"
)
_INCLUDE = re.compile(r"""(?im)^[ \t]*INCLUDE\b[ \t]*(?:'([^']*)'|"([^"]*)"|(\S+)).*""")
_MAX_DEPTH = 20  # of includes, and of coordinate systems defined in others: any more is a loop


def read_nastran(path: Path) -> MeshListing:
    labels, systems, points, elements = [], [], [], []
    frames: dict[int, tuple[str, list[str]]] = {}
    default = 0
    for name, fields in _cards(_bulk(path)):
        if _UNREAD.fullmatch(name) and name not in _ELEMENTS:
            raise unsupported(f"the Nastran card {name}")
        if (name == "GRID" or name in _ELEMENTS) and any(field.startswith(("=", "*")) for field in fields):
            raise unsupported(f"{name} cards that replicate others with = or *")
        if name == "GRID":
            labels.append(int(fields[0]))
            systems.append(int(fields[1] or -1))
            points.append([_real(field) for field in [*fields, ""][2:5]])
        elif name in _ELEMENTS:
            elements.append(_element(name, fields))
        elif name == "GRDSET":
            default = int(fields[1] or 0)
        elif name.startswith("CORD"):
            frames[int(fields[0])] = name, fields
    placed, system_of = np.array(points).reshape(-1, 3), np.where(np.array(systems) < 0, default, systems)
    for system in np.unique(system_of).tolist():
        placed[system_of == system] = _basic(placed[system_of == system], system, frames)
    listing, _, tags = listing_by_kind(placed, Labels(np.array(labels), "node"), elements)
    listing.add_tags(tags)
    return listing


def _bulk(path: Path) -> str:
    text = _included(path, path.parent, 0)
    begin = re.search(r"(?im)^[ \t]*BEGIN\s+BULK[ \t]*$", text)
    end = re.search(r"(?im)^[ \t]*ENDDATA", text)
    if not end:
        raise InputError("it has no ENDDATA, so it may be truncated; if it is whole, add ENDDATA as its last line")
    return text[begin.end() if begin else 0 : end.start()]


def _included(path: Path, folder: Path, depth: int) -> str:
    """The text without comments, and with each included file in its place."""

    def contents(match: re.Match[str]) -> str:
        name = re.sub(r"\s*\n\s*", "", match[1] or match[2] or match[3] or "").replace("\\", "/")
        file = next((file for file in (folder / name, path.parent / name) if file.is_file()), None)
        if not file:
            raise InputError(f"the file '{name}' of its INCLUDE is missing; copy that file too")
        if depth == _MAX_DEPTH:
            raise Damaged(f"'{name}' includes itself")
        return _included(file, folder, depth + 1)

    return _INCLUDE.sub(contents, re.sub(r"(?m)(\$|^#|^//).*", "", read_text(path, max_bytes=MAX_BYTES)))


def _cards(text: str) -> Iterator[tuple[str, list[str]]]:
    """The name and the fields of each card, with its continuation lines."""
    name, fields = "", []
    for line in filter(str.strip, text.upper().split("\n")):
        if "," in line[:10]:
            first, *given = (field.strip() for field in line.split(","))
            count = 4 if "*" in first else 8
            if len(given) > count and (not given[-1] or re.match(r"[+*](?![\d.]*\.)", given[-1])):
                given.pop()  # the mark of a continuation
            given += [""] * (count - len(given))
        else:
            line = line.expandtabs(8)
            first = line[:8].strip()
            width = 16 if "*" in first else 8
            given = [line[at : at + width].strip() for at in range(8, 72, width)]
        if first[:1] in ("", "+", "*"):
            fields += given
            continue
        if name:
            yield name, fields
        name, fields = first.rstrip("* "), given
        if " " in name and (name.split()[0] in _ELEMENTS or name.startswith("GRID ")):
            raise unsupported(f"a {name.split()[0]} card whose fields are neither in columns nor between commas")
    if name:
        yield name, fields


def _real(field: str) -> float:
    """Nastran may leave out the E of an exponent."""
    try:
        return float(field or 0)
    except ValueError:
        return float(re.sub(r"(?<=[\d.])([+-])", r"E\1", field.replace("D", "E")))


def _element(name: str, fields: list[str]) -> Element:
    shape, most = _ELEMENTS[name]
    if name == "CTRIA6" and all(fields[5:8]):
        most = 6
    elif shape not in ("triangle", "quad") and any(fields[2 + most :]):  # Gmsh lists all that a cell has
        most = sum(map(bool, fields[2:]))
    nodes = [int(field or 0) for field in fields[2 : 2 + most]]
    given = [node for node in nodes if node]
    if len(given) < CORNERS[shape] or not all(nodes[: CORNERS[shape]]):
        raise Damaged(f"{name} {fields[0]} lacks a corner")
    if len(given) not in (CORNERS[shape], most):
        raise unsupported(f"{name} cards with only some of their mid-side nodes", "give all of them, or none")
    return Element(kind_of(shape, len(given)), int(fields[0]), given, int(fields[1] or 0))


def _basic(points: Array, system: int, frames: dict[int, tuple[str, list[str]]], depth: int = 0) -> Array:
    """Points of a rectangular, cylindrical or spherical system, in the basic one."""
    if system == 0:
        return points
    name, fields = frames.get(system, ("", []))
    if name not in ("CORD2R", "CORD2C", "CORD2S"):
        raise unsupported(f"nodes in coordinate system {system}, {'a ' + name if name else 'with no CORD2 card'}")
    if depth == _MAX_DEPTH:
        raise Damaged(f"coordinate system {system} is defined by itself")
    given = np.array([_real(field) for field in [*fields, *[""] * 8][2:11]]).reshape(3, 3)
    origin, on_z, in_xz = _basic(given, int(fields[1] or 0), frames, depth + 1)
    z = on_z - origin
    y = np.cross(z, in_xz - origin)
    axes = np.array([np.cross(y, z), y, z])
    r, theta, phi = points[:, 0], np.radians(points[:, 1]), np.radians(points[:, 2])
    if name == "CORD2C":
        points = np.column_stack([r * np.cos(theta), r * np.sin(theta), points[:, 2]])
    elif name == "CORD2S":
        points = r[:, None] * np.column_stack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    return origin + points @ (axes / np.linalg.norm(axes, axis=1, keepdims=True))
