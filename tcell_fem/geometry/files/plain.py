"""The plain-text formats of which meshio reads only a part: Medit, TetGen, OFF and OBJ."""

import re
from itertools import groupby
from pathlib import Path

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.geometry.files.raw import Block, Labels, RawMesh, numbers, table, text_of, whole
from tcell_fem.geometry.tetrahedron import EDGES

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
}


def read_medit(path: Path) -> RawMesh:
    _, *parts = re.split(r"(?<!\S)(?!NaN|NAN|Inf|INF)([A-Z]\w+)", text_of(path))
    sections = list(zip(parts[::2], parts[1::2], strict=True))
    if not {"Dimension", "Vertices"} <= set(parts[::2]):
        raise ValueError("it lacks the Dimension or the Vertices of a Medit mesh")

    def rows(body: str, width: int) -> Array:
        values = numbers(body)
        return table(values[1:], values[0], width + 1)

    raw = RawMesh(rows(dict(sections)["Vertices"], int(dict(sections)["Dimension"]))[:, :-1], [])
    tags = [np.empty(0)]
    for keyword, body in sections:
        if keyword in _MEDIT:
            elements = rows(body, _MEDIT[keyword][1])
            raw.blocks.append(Block(_MEDIT[keyword][0], elements[:, :-1] - 1))
            tags.append(elements[:, -1])
        elif re.fullmatch(r"(Tetrahedra|Pyramids|Prisms|Hexahedra)[PQ]\d", keyword):
            raise InputError(f"its {keyword} are not supported; mesh with tetrahedra of order 1 or 2")
    raw.add_tags(np.concatenate(tags))
    return raw


def read_tetgen(path: Path) -> RawMesh:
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
    raw = RawMesh(points, [Block(kind, _in_edge_order(points, corners) if width == 10 else corners)])
    raw.point_data = {f"attribute_{i + 1}": nodes[:, 1 + dimension + i] for i in range(attributes)}
    raw.element_data = {f"attribute_{i + 1}": values for i, values in enumerate(cells.T[1 + width :])}
    if raw.element_data and whole(raw.element_data["attribute_1"]):
        raw.add_tags(raw.element_data.pop("attribute_1"))
    if ".face" in beside and (faces := numbers(text_of(beside[".face"])))[:2].all():
        faces = faces[2:].reshape(int(faces[0]), -1)
        raw.blocks.append(Block("triangle", index.positions(faces[:, 1:4])))
        raw.add_tags(faces[:, 7 if width == 10 and faces.shape[1] > 7 else 4], len(cells) + np.arange(len(faces)))
    return raw


def _in_edge_order(points: Array, cells: Array) -> Array:
    """Ten-node cells with each edge given the node nearest its middle, in whatever order the file lists them."""
    middles, given = points[cells[:, EDGES]].mean(axis=2), points[cells[:, 4:]]
    distances = [np.linalg.norm(given - middles[:, [edge]], axis=2).sum(axis=0) for edge in range(6)]
    return cells[:, [0, 1, 2, 3, *(4 + np.argmin(distances, axis=1))]]


def read_off(path: Path) -> RawMesh:
    header = re.match(r"\s*(?:ST)?C?N?OFF\s*(\d+)\s+(\d+).*", text := text_of(path))
    if not header:
        raise ValueError("it does not begin with OFF and the numbers of vertices and faces")
    lines = [line.split() for line in text[header.end() :].splitlines() if line.strip()]
    vertices, faces = int(header[1]), int(header[2])
    if len(lines) < vertices + faces or any(len(line) <= int(line[0]) for line in lines[vertices : vertices + faces]):
        raise ValueError(f"it ends before the {vertices} vertices and {faces} faces that its header promises")
    polygons = [[int(word) for word in line[1 : 1 + int(line[0])]] for line in lines[vertices : vertices + faces]]
    return _surface([line[:3] for line in lines[:vertices]], polygons)


def read_obj(path: Path) -> RawMesh:
    points, polygons = [], []
    for keyword, *words in filter(None, map(str.split, text_of(path).replace("\\\n", " ").splitlines())):
        if keyword == "v":
            points.append(words[:3])
        elif keyword == "f":
            corners = [int(word.partition("/")[0]) for word in words]
            polygons.append([corner + len(points) if corner < 0 else corner - 1 for corner in corners])
    return _surface(points, polygons)


def _surface(points: list[list[str]], polygons: list[list[int]]) -> RawMesh:
    blocks = [Block("polygon", np.array(list(run))) for _, run in groupby(sorted(polygons, key=len), key=len)]
    return RawMesh(np.array(points, dtype=float), blocks)
