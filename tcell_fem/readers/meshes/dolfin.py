"""Dolfin XML: a mesh with its domains, and the mesh functions and value collections that are saved beside it.

meshio drops the domains, and takes any mesh function to be one of cells.
"""

import gzip
import re
import zlib
from array import array
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from xml.parsers import expat

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.listing import Block, MeshListing, row_numbers
from tcell_fem.readers.meshes.parsing import MAX_BYTES
from tcell_fem.readers.meshes.tag_arrays import tag_names
from tcell_fem.readers.overlay import merged, restricted, spread
from tcell_fem.readers.tag_choice import suggests_tags
from tcell_fem.sources import noted, read_bytes
from tcell_fem.text import read_text

_FACETS = [[1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2]]  # of a cell whose vertices are in rising order, as dolfin's are
_COLUMNS = {
    "vertex": ("index", "x", "y", "z"),
    "triangle": ("index", "v0", "v1", "v2"),
    "tetrahedron": ("index", "v0", "v1", "v2", "v3"),
    "entity": ("index", "value"),
    "value": ("cell_index", "local_entity", "value"),
}
_FUNCTIONS = ("mesh_function", "meshfunction", "mesh_value_collection")
_PASSED_OVER = ("dolfin", "mesh", "domains", "data", "data_entry", "array", "element")
_OLD_MARKERS = re.compile(r"boundary.*|.*indicators")  # arrays in which dolfin kept tags before it had domains
_WORDS = {"true": "1", "false": "0", None: "0"}  # a plane mesh has no z
_CLEARLY = 0.75  # scattered facets have borders of three edges each, and even a patch of four has half as many
_GZIP = b"\x1f\x8b"
_SUFFIX = re.compile(r"\.xml(\.gz)?$", re.IGNORECASE)


@dataclass
class _Table:
    """The children of an element that lists vertices, cells or values."""

    tag: str
    attributes: dict[str, str]
    name: str | None  # of the mesh's data entry that holds it
    complete: bool  # whether it should have a value for every entity
    row: str = ""
    values: array = field(default_factory=lambda: array("d"))

    @property
    def rows(self) -> Array:
        rows = np.reshape(self.values, (-1, len(_COLUMNS[self.row or "value"])))
        if len(rows) != int(self.attributes.get("size", len(rows))):
            raise Damaged(f"<{self.tag}> has {len(rows)} entries where it promises {self.attributes['size']}")
        return rows

    @property
    def indexed(self) -> Array:
        """The rows in the order of their index, without it."""
        rows = self.rows[np.argsort(self.rows[:, 0])]
        if (rows[:, 0] != np.arange(len(rows))).any():
            raise Damaged(f"the entries of <{self.tag}> are not numbered 0, 1, 2, …")
        return rows[:, 1:]


def read_dolfin(path: Path, mesh: MeshListing | None = None) -> MeshListing:
    """A file that has only values is taken to have them for `mesh`."""
    tables = _tables(path)
    functions = [table for table in tables if table.tag in _FUNCTIONS and table.row]
    lists = {table.tag: table for table in tables}
    if "vertices" in lists:
        cells = lists["cells"]
        block = Block("tetra" if cells.row == "tetrahedron" else "triangle", cells.indexed.astype(np.int64))
        bare = MeshListing(lists["vertices"].indexed, [block])
        if ((block.nodes < 0) | (block.nodes >= len(bare.points))).any():
            raise Damaged("its cells refer to vertices that it does not define")
        parts = [bare, *_beside(path, bare), *(_applied(table, bare, table.name or "domains") for table in functions)]
    elif mesh is None:
        raise InputError(
            "it holds no mesh; give a file of tags as patches_from or regions_from, beside the mesh's file"
        )
    elif [block.kind for block, _ in mesh.elements(3)] != ["tetra"]:
        raise InputError("it numbers the cells of a Dolfin mesh, and the mesh is not one list of four-node tetrahedra")
    else:
        bare = MeshListing(mesh.points, restricted(mesh, 3).blocks)
        parts = [bare, *(_applied(table, bare, table.attributes.get("name", "f")) for table in functions)]
    listing = merged(parts)
    listing.tag_names = tag_names({})
    return listing


def _tables(path: Path) -> list[_Table]:
    tables: list[_Table] = []
    within: list[tuple[str, dict[str, str]]] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        if not within and tag != "dolfin":
            raise InputError(f"it is XML, but not Dolfin's: it begins with <{tag}>")
        if tag in _COLUMNS:
            tables[-1].row = tag
            texts = (attributes.get(key) if key == "z" else attributes[key] for key in _COLUMNS[tag])
            tables[-1].values.extend([float(_WORDS.get(text, text or "")) for text in texts])
        elif tag in ("vertices", "cells", *_FUNCTIONS):
            entry = next((outer.get("name") for name, outer in within if name == "data_entry"), None)
            entry = entry or (attributes.get("name") if within[-1][0] == "data" else None)
            tables.append(_Table(tag, attributes, entry, within[-1][0] == "mesh_function"))
        elif tag == "array" and _OLD_MARKERS.fullmatch(name := attributes.get("name", within[-1][1].get("name", ""))):
            raise InputError(f"its tags in the array '{name}' are not supported; save them as a MeshFunction")
        elif tag not in _PASSED_OVER:
            raise InputError(f"its <{tag}> is not supported; save the mesh as XDMF")
        within.append((tag, attributes))

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = start, lambda _: within.pop()
    if read_bytes(path, 2) == _GZIP:
        with gzip.open(noted(path)) as file:
            parser.ParseFile(file)
    else:
        parser.Parse(read_text(path, max_bytes=MAX_BYTES).lstrip(), True)
    return tables


def _beside(path: Path, bare: MeshListing) -> list[MeshListing]:
    """The values in each file MESH_NAME.xml, as the array NAME. Those of another mesh, MESH_MORE.xml, are left."""
    prefix, parts = _SUFFIX.sub("_", path.name), []
    files = [file for file in sorted(path.parent.iterdir()) if file.name.startswith(prefix) and file.is_file()]
    names = {file: _SUFFIX.sub("", file.name).removeprefix(prefix) for file in files if _SUFFIX.search(file.name)}
    holds = {file: _first_element(file) for file in names}
    others = tuple(f"{names[file]}_" for file in names if holds[file] == "mesh")
    for file, name in names.items():
        if name.startswith(others) or not (holds[file] in _FUNCTIONS or (suggests_tags(name) and not holds[file])):
            continue
        try:
            parts += [_applied(table, bare, name) for table in _tables(file) if table.row]
        except (ValueError, LookupError, EOFError, OSError, zlib.error, expat.ExpatError) as error:
            if suggests_tags(name):
                raise InputError(f"{file.name}, beside it, cannot be used: {error}; replace or remove it") from None
            bare.notes.append(f"{file.name}, beside the mesh, is not read: {error}")
    return parts


def _first_element(path: Path) -> str | None:
    """What a Dolfin file holds. A look at a neighbour that is then left does not count as reading it."""
    head = b""
    with suppress(OSError, EOFError, zlib.error), path.open("rb") as file:
        packed = file.peek(2).startswith(_GZIP)
        head = (gzip.GzipFile(fileobj=file) if packed else file).read(4096).replace(b"\0", b"")
    found = re.search(rb"<dolfin[^>]*>\s*(?:<!--.*?-->\s*)*<(\w+)", head, re.DOTALL)
    return found[1].decode() if found else None


def _applied(table: _Table, bare: MeshListing, name: str) -> MeshListing:
    """The entities to which a table gives values, with those values as the array `name`."""
    (block,) = bare.blocks
    dimension, part = int(table.attributes["dim"]), MeshListing(bare.points, [])
    if dimension == block.dimension:
        entities, numbers = block.nodes, np.arange(len(block.nodes))[:, None]
    elif dimension == 2:
        entities, numbers = _facets(block.nodes)
    elif dimension == 0:
        entities, numbers = bare.points, np.sort(block.nodes, axis=1)
    else:
        part.notes.append(f"the values '{name}' are on entities of dimension {dimension}, and are not read")
        return part
    noun = {0: "vertices", 2: "facets", 3: "cells"}[dimension]

    if table.row == "entity":
        values = table.indexed[:, 0]
        if len(values) != len(entities):
            raise InputError(f"it has values for {len(values):,} {noun}, and the mesh has {len(entities):,}")
        if dimension == 2 < block.dimension:
            values = _in_facet_order(values, entities, numbers, part.notes)
    else:
        where, given = table.rows[:, :2].astype(np.int64), table.rows[:, 2]
        if ((where < 0) | (where >= numbers.shape)).any():
            raise InputError(f"it refers to {noun} that the mesh, of {len(numbers):,} cells, does not have")
        places = numbers[tuple(where.T)]
        values = spread(given, places, len(entities))
        if table.complete and not (
            np.array_equal(values[places], given) and len(set(places)) == len(np.unique(numbers))
        ):
            raise InputError(f"it does not give one value to each of the mesh's {len(entities):,} {noun}")

    if dimension == 0:
        return MeshListing(bare.points, [], point_data={name: values})
    given = ~np.isnan(values)
    part.blocks, part.element_data = (
        [Block("tetra" if dimension == 3 else "triangle", entities[given])],
        {name: values[given]},
    )
    return part


def _facets(cells: Array) -> tuple[Array, Array]:
    """The facets in dolfin's order, which is that of their sorted vertices, and the four of each cell."""
    corners = np.sort(cells, axis=1)[:, _FACETS].reshape(-1, 3)
    first, numbers = row_numbers(corners)
    order = np.lexsort(corners[first].T[::-1])
    return corners[first[order]], np.argsort(order)[numbers].reshape(-1, 4)


def _in_facet_order(values: Array, facets: Array, of_cells: Array, notes: list[str]) -> Array:
    """Older dolfins numbered facets as they met them, cell by cell, and a file does not say which wrote it.

    The wrong numbering scatters the tags, so the older is taken only if it gives patches clearly shorter borders.
    """
    older = spread(values, np.argsort(np.unique(of_cells, return_index=True)[1]), len(values))
    if _borders(facets, older) < _CLEARLY * _borders(facets, values):
        notes.append("the facets are taken to be numbered cell by cell, as older dolfins did; check the patches")
        return older
    return values


def _borders(facets: Array, values: Array) -> int:
    """The edges at which a patch ends, leaving out the commonest value, which marks the untagged."""
    _, tags, counts = np.unique(values, return_inverse=True, return_counts=True)
    marked = tags != counts.argmax()
    edges = facets[marked][:, [[0, 1], [0, 2], [1, 2]]].reshape(-1, 2)
    _, numbers = row_numbers(np.column_stack([edges, facets.max() + 1 + np.repeat(tags[marked], 3)]))
    return int(np.count_nonzero(np.bincount(numbers) == 1))
