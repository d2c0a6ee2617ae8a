"""Legacy VTK files of any version, as text or in binary.

meshio makes the cells of structured grids. Its readers lack most types of array, and drop tags beside a polygon.
"""

import math
import re
from itertools import groupby
from pathlib import Path
from types import SimpleNamespace
from typing import Any, BinaryIO
from urllib.parse import unquote

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.listing import MAX_CELLS
from tcell_fem.readers.meshes.parsing import kind_of, name_of, unsupported

_TYPES = {
    "line": (1, 2, 3, 4, 21, 35, 68),
    "triangle": (5, 22, 34, 69),
    "quad": (9, 23, 28, 70),
    "tetra": (10, 24, 71),
    "pyramid": (14, 27, 74),
    "wedge": (13, 26, 32, 73),
    "hexahedron": (12, 25, 29, 72),
}
_SHAPES = {code: shape for shape, codes in _TYPES.items() for code in codes}
_POLYGON = 7
_INTEGERS = {"char": 1, "short": 2, "int": 4, "long": 8}  # their bytes
_NUMBERS = {
    **{name: f"i{size}" for name, size in _INTEGERS.items()},
    **{f"unsigned_{name}": f"u{size}" for name, size in _INTEGERS.items()},
    **{f"vtktype{sign}int{8 * size}": f"{sign or 'i'}{size}" for sign in ("", "u") for size in _INTEGERS.values()},
    **{"signed_char": "i1", "vtkidtype": "i4", "bit": "u1", "float": "f4", "double": "f8"},
}
_COMPONENTS = {  # of the attributes that are headed by a name and a type
    **dict.fromkeys(["GLOBAL_IDS", "PEDIGREE_IDS", "EDGE_FLAGS"], 1),
    **{"VECTORS": 3, "NORMALS": 3, "TENSORS6": 6, "TENSORS": 9},
}
_HEADING = re.compile(rb"\n\s*(\Z|METADATA\n|[!-~]+ [ -~]+\n)")  # what follows a binary array


def unread_cells(code: object) -> InputError:
    return InputError(f"cells of VTK type {code} are not supported; apply ParaView's Tetrahedralize filter")


def unread_arrays(names: list[str]) -> list[str]:
    """The note on cell arrays that are not numbers, since they may have been meant as tags."""
    return [f"its cell arrays {names} are not read; to use them as tags, save them as whole numbers"] if names else []


def read_legacy(path: Path) -> Any:
    """The mesh, with the attributes of one of meshio's, and with `notes`."""
    from meshio.vtk import _vtk_42 as vtk

    info = vtk.Info()
    with path.open("rb") as file:
        version, _, form = (file.readline().strip().upper() for _ in range(3))
        if not version.startswith(b"# VTK") or form not in (b"ASCII", b"BINARY"):
            raise ValueError("it does not begin as a VTK file does")
        sections = _Sections(file, path.stat().st_size, form == b"BINARY", info)
        while words := sections.heading():
            sections.read(words)
    if (count := math.prod(max(length, 1) for length in info.dataset.get("DIMENSIONS", ()))) > MAX_CELLS:
        raise InputError(f"its grid has {count:,} points, and the limit is {MAX_CELLS:,} cells; resample it")
    vtk._check_mesh(info)

    nodes = info.connectivity.astype(np.int64)
    starts, counts = _extents(nodes, info.offsets)
    if len(starts) != len(info.types):
        raise Damaged("its CELLS and its CELL_TYPES do not agree")
    if any(len(values) != len(starts) for values in info.cell_data_raw.values()):
        raise Damaged("an array of its CELL_DATA does not have a value for each cell")
    info.cells, at = [], 0
    for (code, count), run in groupby(zip(info.types.tolist(), counts.tolist(), strict=True)):
        if code not in _SHAPES and code != _POLYGON:
            raise unread_cells(code)
        chosen = starts[at : (at := at + len(list(run)))]
        kind = "polygon" if code == _POLYGON else kind_of(_SHAPES[code], count)
        info.cells.append(SimpleNamespace(type=kind, data=nodes[chosen[:, None] + np.arange(count)]))
    info.cell_data, info.cell_sets = {name: [values] for name, values in info.cell_data_raw.items()}, {}
    info.field_data = {unquote(name): values for name, values in info.field_data.items()}  # the names of tags
    info.notes = unread_arrays(sections.unread)
    return info


def _extents(nodes: Array, offsets: Array | None) -> tuple[Array, Array]:
    """Where each cell's nodes start, and how many it has. Before version 5, that count stands ahead of them."""
    if offsets is None:
        ends = [0]
        while ends[-1] < len(nodes) and nodes[ends[-1]] > 0:
            ends.append(ends[-1] + 1 + int(nodes[ends[-1]]))
    bounds, ahead = (np.array(ends), 1) if offsets is None else (offsets.astype(np.int64), 0)
    if bounds[0] != 0 or bounds[-1] != len(nodes) or (np.diff(bounds) < 0).any():
        raise Damaged("its CELLS do not have the nodes that their header promises")
    return bounds[:-1] + ahead, np.diff(bounds) - ahead


class _Sections:
    """Reads a file, heading by heading, into meshio's `Info`."""

    def __init__(self, file: BinaryIO, size: int, binary: bool, info: Any) -> None:
        self.file, self.size, self.binary, self.info = file, size, binary, info
        self.data, self.rows = info.field_data, 0  # where arrays now go, and their length
        self.unread: list[str] = []

    def heading(self) -> list[str]:
        """The words of the next line that has any."""
        while (line := self.file.readline()).isspace():
            pass
        return name_of(line).split()

    def read(self, words: list[str]) -> None:
        info = self.info
        match [key := words[0].upper(), *words[1:]]:
            case ["DATASET", kind]:
                info.dataset["type"] = kind.upper()
            case ["DIMENSIONS" | "ORIGIN" | "SPACING" | "ASPECT_RATIO", x, y, z]:
                info.dataset[key] = list(map(int if key == "DIMENSIONS" else float, (x, y, z)))
            case ["X_COORDINATES" | "Y_COORDINATES" | "Z_COORDINATES", count, kind]:
                info.dataset[key] = self._numbers(kind, int(count))
            case ["POINTS", count, kind]:
                info.points = self._numbers(kind, int(count), 3)
            case ["CELLS", count, length]:
                if offsets := self._optional(b"OFFSETS"):
                    info.offsets = self._numbers(offsets[1], int(count))
                info.connectivity = self._numbers(self.heading()[1] if offsets else "int", int(length))
            case ["CELL_TYPES", count]:
                info.types = self._numbers("int", int(count))
            case ["POINT_DATA" | "CELL_DATA", count]:
                self.data, self.rows = info.point_data if key == "POINT_DATA" else info.cell_data_raw, int(count)
            case ["SCALARS", name, kind, *width]:
                self._optional(b"LOOKUP_TABLE")
                self._array(name, kind, self.rows, int(width[0]) if width else 1)
            case ["COLOR_SCALARS", name, width]:  # as VTK saves active scalars of one byte, even if they are tags
                self.data[name] = self._colours(self.rows, int(width))
            case ["LOOKUP_TABLE", _, count]:
                self._colours(int(count), 4)
            case ["TEXTURE_COORDINATES", name, width, kind]:
                self._array(name, kind, self.rows, int(width))
            case [_, name, kind] if key in _COMPONENTS:
                self._array(name, kind, self.rows, _COMPONENTS[key])
            case ["FIELD", _, count]:
                for _ in range(int(count)):
                    if (words := self.heading()) != ["NULL_ARRAY"]:
                        self._array(words[0], words[3], int(words[2]), int(words[1]))
            case _:
                raise ValueError(f"the line {' '.join(words)[:60]!r} is not understood")

    def _optional(self, keyword: bytes) -> list[str]:
        """The next heading, if it begins so."""
        at = self.file.tell()
        present = self.file.read(64).lstrip().upper().startswith(keyword)
        self.file.seek(at)
        return self.heading() if present else []

    def _array(self, name: str, kind: str, rows: int, width: int) -> None:
        if kind.lower() not in ("string", "utf8_string", "variant"):
            self.data[name] = self._numbers(kind, rows, width)
            return
        for _ in range(rows * width):
            if not (self._string() if self.binary and kind.lower() != "variant" else self.file.readline()):
                raise Damaged(f"its array '{name}' breaks off")
        self._skip_metadata(width)
        if self.data is self.info.cell_data_raw:
            self.unread.append(name)

    def _string(self) -> bytes:
        """A string follows its length, whose first two bits say whether that has 8, 4, 2 or 1 bytes."""
        if first := self.file.read(1):
            length = bytes([first[0] & 0x3F]) + self.file.read((8 >> (first[0] >> 6)) - 1)
            return first + self.file.read(min(int.from_bytes(length), self.size))
        return b""

    def _colours(self, rows: int, width: int) -> Array:
        if self.binary:
            return self._numbers("unsigned_char", rows, width)
        return np.rint(255 * self._numbers("float", rows, width))

    def _numbers(self, kind: str, rows: int, width: int = 1) -> Array:
        if (kind := kind.lower()) not in _NUMBERS:
            raise unsupported(f"an array of the type '{kind}'")
        count, dtype = rows * width, np.dtype(_NUMBERS[kind])
        if not 0 <= count <= 8 * self.size:
            raise Damaged("it is too short for an array that it promises")
        if not self.binary:
            values = np.fromfile(self.file, dtype, count, sep=" ")
        elif kind == "bit":
            values = np.unpackbits(np.fromfile(self.file, dtype, -(-count // 8)))[:count]
        else:
            if kind.endswith("long") and self._ends_after(4 * count):  # as on Windows
                dtype = np.dtype(f"{dtype.kind}4")
            values = np.fromfile(self.file, dtype.newbyteorder(">"), count).astype(dtype)
        if len(values) != count or (self.binary and self.file.readline().strip()):
            raise Damaged("an array does not have the length that its header promises")
        self._skip_metadata(width)
        return values if width == 1 else values.reshape(rows, width)

    def _ends_after(self, length: int) -> bool:
        at = self.file.tell()
        self.file.seek(at + length)
        following = self.file.read(1024)
        self.file.seek(at)
        return bool(_HEADING.match(following))

    def _skip_metadata(self, width: int) -> None:
        """It ends at a blank line, but a component's name may be blank too."""
        if self._optional(b"METADATA"):
            while line := self.file.readline().strip():
                for _ in range(width if line == b"COMPONENT_NAMES" else 0):
                    self.file.readline()
