"""OFF, PLY2 and OBJ files, whose polygons meshio reads only in part."""

import re
from itertools import groupby
from pathlib import Path

import numpy as np

from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.listing import Block, MeshListing
from tcell_fem.readers.meshes.parsing import text_of, unsupported
from tcell_fem.sources import read_bytes


def read_off(path: Path) -> MeshListing:
    if variant := re.match(rb"\W*(\w*[4n]OFF|\w*OFF\s+BINARY)", read_bytes(path, 40)):
        raise unsupported(f"the header {variant[1].decode()}", "save it as plain OFF, or as .stl")
    header = re.match(r"\s*(?:ST)?C?N?OFF\s*(\d+)\s+(\d+).*", text := text_of(path))
    if not header:
        raise ValueError("it does not begin with OFF and the numbers of vertices and faces")
    return _counted(text[header.end() :], int(header[1]), int(header[2]))


def read_ply2(path: Path) -> MeshListing:
    vertices, faces, rest = text_of(path).split(maxsplit=2)
    return _counted(rest, int(vertices), int(faces))


def _counted(text: str, vertices: int, faces: int) -> MeshListing:
    lines = [line.split() for line in text.splitlines() if line.strip()]
    if len(lines) < vertices + faces or any(len(line) <= int(line[0]) for line in lines[vertices : vertices + faces]):
        raise Damaged(f"it ends before the {vertices} vertices and {faces} faces that its header promises")
    if any(len(line) > 3 for line in lines[vertices + faces :]):  # shorter lines are edges
        raise Damaged(f"it has more than the {faces} faces that its header promises")
    polygons = [[int(word) for word in line[1 : 1 + int(line[0])]] for line in lines[vertices : vertices + faces]]
    return _surface([line[:3] for line in lines[:vertices]], polygons)


def read_obj(path: Path) -> MeshListing:
    points, polygons = [], []
    for keyword, *words in filter(None, map(str.split, text_of(path).replace("\\\n", " ").splitlines())):
        if keyword == "v":
            points.append(words[:3])
        elif keyword == "f":
            corners = [int(word.partition("/")[0]) for word in words]
            polygons.append([corner + len(points) if corner < 0 else corner - 1 for corner in corners])
        elif keyword in ("surf", "call"):
            raise unsupported(f"the OBJ statement '{keyword}'", "export the whole surface as polygons, in one file")
    return _surface(points, polygons)


def _surface(points: list[list[str]], polygons: list[list[int]]) -> MeshListing:
    blocks = [Block("polygon", np.array(list(run))) for _, run in groupby(sorted(polygons, key=len), key=len)]
    return MeshListing(np.array(points, dtype=float), blocks)
