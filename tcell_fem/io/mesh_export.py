"""Saving a mesh so that its regions, patches, names, curvature and data all come back."""

import mmap
import re
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.atomic import replacing, writing_to
from tcell_fem.errors import InputError
from tcell_fem.mesh.tet_mesh import UNTAGGED, TetMesh
from tcell_fem.mesh.tetrahedron import FACE_NODES
from tcell_fem.readers.meshes.gmsh import TETRA10_ORDER

_GMSH_START = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n"
_DIGITS = "%.17g"


class _Elements(NamedTuple):
    """A mesh as files list it. A boundary triangle carries the cell data of its cell."""

    points: Array
    cells: Array
    triangles: Array
    patches: Array  # of the triangles
    owners: Array  # the cell of each triangle
    point_data: dict[str, Array]


def write_mesh(mesh: TetMesh, path: Path, space: str = "") -> None:
    """Write a .vtu or a Gmsh .msh file: the cells, and after them the tagged boundary faces as triangles.

    An anatomical `space`, such as "RAS", is stated in a comment.
    """
    writer = writer_for(path := Path(path))
    with writing_to(path), replacing(path) as draft:
        writer(mesh, draft, space)


def writer_for(path: Path) -> Callable[[TetMesh, Path, str], None]:
    writer = {".vtu": _write_vtu, ".msh": _write_gmsh}.get(path.suffix.lower())
    if writer is None:
        raise InputError(f"cannot write {path}: the suffix '{path.suffix}' is not supported; use .vtu or .msh")
    return writer


def is_our_mesh(path: Path) -> bool:
    """Whether a file is laid out just as these writers do it, and so may be saved over."""
    try:
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            return _is_our_vtu(data) or _is_our_gmsh(data)
    except (OSError, ValueError):
        return False


def _is_our_vtu(data: mmap.mmap) -> bool:
    """It has the arrays of tags, and no word of VTK's own writer, which would mean that ParaView saved it again."""
    return all(data.find(name) >= 0 for name in (b'Name="region"', b'Name="patch"')) and data.find(b"RangeMin=") < 0


def _is_our_gmsh(data: mmap.mmap) -> bool:
    """Gmsh writes fewer digits, and its triangles first."""
    nodes = re.search(rb"\$Nodes\n\d+\n([^$]{1,20000})\n", data)
    start = re.escape(_GMSH_START.encode()) + rb"(\$Comments\nSPACE=\w+\n\$EndComments\n)?\$PhysicalNames\n"
    if not nodes or not re.match(start, data):
        return False
    has_our_digits = all(_DIGITS % float(number) == number for number in nodes[1].decode().split())
    return has_our_digits and re.search(rb"\$Elements\n\d+\n1 (4|11) 2 ", data) is not None


def _elements(mesh: TetMesh) -> _Elements:
    owners, sides = np.nonzero(mesh.patches != UNTAGGED)
    points, cells, corners = mesh.points, mesh.cells, FACE_NODES[sides, :3]
    data = {name: values.astype(float) for name, values in mesh.point_data.items()}
    if mesh.midpoints is not None:
        points, cells, corners = mesh.nodes, mesh.cell_nodes, FACE_NODES[sides]
        data = {name: np.append(values, values[mesh.edges].mean(axis=1)) for name, values in data.items()}
    return _Elements(points, cells, cells[owners[:, None], corners], mesh.patches[owners, sides], owners, data)


def _write_vtu(mesh: TetMesh, path: Path, space: str) -> None:
    import meshio

    points, cells, triangles, patches, owners, point_data = _elements(mesh)
    kinds = ("tetra", "triangle") if mesh.midpoints is None else ("tetra10", "triangle6")
    blocks = [(kind, nodes) for kind, nodes in zip(kinds, (cells, triangles), strict=True) if len(nodes)]
    arrays = {name: values.astype(float) for name, values in mesh.cell_data.items()} | {"region": mesh.regions}
    parts = {name: [values, values[owners]] for name, values in arrays.items()}
    parts["patch"] = [np.full(len(cells), UNTAGGED), patches]
    cell_data = {_quoted(name): pair[: len(blocks)] for name, pair in parts.items()}
    point_data = {_quoted(name): values for name, values in point_data.items()}
    meshio.vtu.write(path, meshio.Mesh(points, blocks, point_data, cell_data))

    # meshio reads field data but does not write it. Each name holds its tag and dimension, as in Gmsh.
    tree, fields = ElementTree.parse(path), ElementTree.Element("FieldData")
    for noun, dimension, names in (("region", 3, mesh.region_names), ("patch", 2, mesh.patch_names)):
        for name, tag in names.items():
            attributes = {"type": "Int64", "Name": f"{noun}:{name}", "NumberOfTuples": "2", "format": "ascii"}
            ElementTree.SubElement(fields, "DataArray", attributes).text = f"{tag} {dimension}"
    if len(fields):
        tree.getroot()[0].insert(0, fields)
    if space:
        tree.getroot().insert(0, ElementTree.Comment(f" SPACE={space} "))
    if len(fields) or space:
        tree.write(path, encoding="utf-8", xml_declaration=True)


def _quoted(name: str) -> str:
    """A name fit for an XML attribute, where meshio puts it as it is."""
    return escape(name, {'"': "&quot;"}).encode("ascii", "xmlcharrefreplace").decode()


def _write_gmsh(mesh: TetMesh, path: Path, space: str) -> None:
    """Version 2.2 in ASCII, which the most programs read."""
    points, cells, triangles, patches, owners, point_data = _elements(mesh)
    blocks = [(4, cells, mesh.regions), (2, triangles, patches)]
    if mesh.midpoints is not None:
        blocks = [(11, cells[:, TETRA10_ORDER], mesh.regions), (9, triangles, patches)]
    names = [f'2 {tag} "{name}"\n' for name, tag in mesh.patch_names.items()]
    names += [f'3 {tag} "{name}"\n' for name, tag in mesh.region_names.items()]

    with path.open("w", encoding="utf-8", newline="\n") as file:

        def numbered(rows: Array, form: str, start: int = 1) -> None:
            table = np.column_stack([start + np.arange(len(rows)), rows])
            np.savetxt(file, table, fmt=["%d"] + [form] * (table.shape[1] - 1))

        file.write(_GMSH_START)
        if space:
            file.write(f"$Comments\nSPACE={space}\n$EndComments\n")
        file.write(f"$PhysicalNames\n{len(names)}\n{''.join(names)}$EndPhysicalNames\n$Nodes\n{len(points)}\n")
        numbered(points, _DIGITS)
        file.write(f"$EndNodes\n$Elements\n{len(cells) + len(triangles)}\n")
        for (code, nodes, tags), start in zip(blocks, (1, 1 + len(cells)), strict=True):
            entities = 1 + np.unique(tags, return_inverse=True)[1]
            numbered(np.column_stack([np.tile([code, 2], (len(tags), 1)), tags, entities, nodes + 1]), "%d", start)
        file.write("$EndElements\n")
        element_data = {name: np.append(values, values[owners]) for name, values in mesh.cell_data.items()}
        for section, data in (("NodeData", point_data), ("ElementData", element_data)):
            for name, values in data.items():
                file.write(f'${section}\n1\n"{name}"\n1\n0\n3\n0\n1\n{len(values)}\n')
                numbered(values, _DIGITS)
                file.write(f"$End{section}\n")
