"""The sections of a Gmsh file, and the nodes and elements that each version of the format keeps in them."""

import re
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.meshes.parsing import MAX_BYTES, element_types, name_of, numbers, table
from tcell_fem.sources import read_bytes
from tcell_fem.text import read_text

_NODES = {  # of each of Gmsh's type numbers, up to order 5, complete and incomplete
    "vertex": {15: 1},
    "line": {1: 2, 8: 3, 26: 4, 27: 5, 28: 6},
    "triangle": {2: 3, 9: 6, 20: 9, 21: 10, 22: 12, 23: 15, 24: 15, 25: 21},
    "quad": {3: 4, 10: 9, 16: 8, 36: 16, 37: 25, 38: 36, 39: 12, 40: 16, 41: 20},
    "tetra": {4: 4, 11: 10, 29: 20, 30: 35, 31: 56, 32: 22, 33: 28, 137: 16},
    "pyramid": {7: 5, 14: 14, 19: 13, 118: 30, 119: 55, 120: 91, 125: 21, 126: 29, 127: 37},
    "wedge": {6: 6, 13: 18, 18: 15, 90: 40, 91: 75, 106: 126, 111: 24, 112: 33, 113: 42},
    "hexahedron": {5: 8, 12: 27, 17: 20, 92: 64, 93: 125, 94: 216, 99: 32, 100: 44, 101: 56},
}
TYPES = element_types(_NODES)
_DIMENSIONS = {
    code: {"vertex": 0, "line": 1, "triangle": 2, "quad": 2}.get(shape, 3) for shape in _NODES for code in _NODES[shape]
}
_FIRST_NAMES = {"NOD": "Nodes", "NOE": "Nodes", "ELM": "Elements"}  # as format 1 calls them
_NO_TAGS = np.empty(0, dtype=np.int64)

Physical = dict[tuple[int, int], Array]  # the physical tags of each (dimension, entity)


class Elements(NamedTuple):
    """A run of elements of one type."""

    code: int
    labels: Array
    nodes: Array  # (elements, nodes of each), as labels
    tags: Array  # (elements, physical tags of each)
    entity: tuple[int, int] | None = None  # in format 4
    partitions: Array = _NO_TAGS  # in formats 2 and 3: the distinct ones, if the file tells


class Section:
    """The body of a section, read from front to back: first any lines of text, then numbers."""

    def __init__(self, name: str, body: bytes, order: str, size: str) -> None:
        self.name, self.body, self.size = name, body, size
        self.order = order  # of bytes: "<" or ">", or "" for text
        self.at = 0
        self.values: Array | None = None

    def line(self) -> str:
        start, self.at = self.at, self.body.find(b"\n", self.at) + 1
        if not self.at:
            raise Damaged(f"its section ${self.name} is shorter than its header promises")
        return name_of(self.body[start : self.at])

    def lines(self) -> list[str]:
        return [self.line() for _ in range(int(self.line()))]

    def take(self, kind: str, count: int) -> Array:
        return self.records(count, (kind, 1))[0][:, 0]

    def one(self, kind: str = "i4") -> int:
        return int(self.take(kind, 1)[0])

    def count(self) -> int:
        return self.one(self.size)

    def integers(self) -> Array:
        """All that is left, as integers."""
        if self.order:
            return self.take("i4", (len(self.body) - self.at) // 4)
        return numbers(self.body[self.at :]).astype(np.int64)

    def records(self, count: int, *fields: tuple[str, int]) -> list[Array]:
        """One (count, width) array for each (type, width) of a record."""
        count, widths = int(count), [int(width) for _, width in fields]
        if self.order:
            record = np.dtype([("", self.order + kind, (int(width),)) for kind, width in fields])
            rows = np.frombuffer(self._next(memoryview(self.body), count * record.itemsize), record)
            columns = [rows[name] for name in record.names or ()]
        else:
            if self.values is None:
                self.values, self.at = numbers(self.body[self.at :]), 0
            rows = np.reshape(self._next(self.values, count * sum(widths)), (count, sum(widths)))
            columns = np.split(rows, np.cumsum(widths)[:-1], axis=1)
        return [c.astype(float if kind == "f8" else np.int64) for c, (kind, _) in zip(columns, fields, strict=True)]

    def finish(self) -> None:
        if self.body[self.at :].strip() if self.values is None else self.at < len(self.values):
            raise Damaged(f"its section ${self.name} is longer than its header promises")

    def _next(self, source: Array | memoryview, length: int) -> Array | memoryview:
        start, self.at = self.at, self.at + length
        if not start <= self.at <= len(source):
            raise Damaged(f"its section ${self.name} is shorter than its header promises")
        return source[start : self.at]


def sections_of(path: Path) -> tuple[float, list[Section]]:
    """The version of the format, and the sections. One that is repeated word for word is given once."""
    content = read_bytes(path)
    if not re.search(rb"\$MeshFormat\s+\S+\s+1\s", content):
        content = read_text(path, max_bytes=MAX_BYTES).encode()
        content = re.sub(rb"np\.\w+\(([^)]*)\)", rb"\1", content)  # meshio under numpy 2 writes np.float64(…)
    bodies = list(dict.fromkeys(_bodies(content)))
    header, _, one = dict(bodies).get("MeshFormat", b"1 0 8").strip(b" \r\n").partition(b"\n")
    version, mode, size = header.decode("latin-1").split()[:3]
    if not 1 <= float(version) <= 4.1:
        raise InputError(f"Gmsh format {version} is not supported; save it in format 4.1 or 2.2")
    order = "" if mode == "0" else ">" if one.startswith(b"\0\0\0\1") else "<"
    return float(version), [Section(_FIRST_NAMES.get(name, name), body, order, f"u{size}") for name, body in bodies]


def _bodies(content: bytes) -> Iterator[tuple[str, bytes]]:
    opening, at = re.compile(rb"\$(\w+)[ \t\r]*\n"), 0
    while match := opening.search(content, at):
        end = re.compile(rb"\$E(?:nd|ND)" + match[1]).search(content, match.end())
        if not end:
            raise Damaged(f"it ends inside the section ${match[1].decode()}")
        yield match[1].decode(), content[match.end() : end.start()]
        at = end.end()


def _width(code: int) -> int:
    if code not in TYPES:
        raise InputError(f"Gmsh element type {code} is not supported; mesh with tetrahedra of order 1 or 2")
    return TYPES[code][1]


def entities(section: Section, version: float) -> Physical:
    if version < 4:  # text even in a binary file: a tag, the bounding entities, and the physical tags
        section.order, section.size = "", "i4"
    physical = {}
    for dimension, count in enumerate(section.take(section.size, 4)):
        for _ in range(count):
            entity = section.one()
            if version >= 4:
                physical[dimension, entity] = _physical(section, dimension, version)
                continue
            section.take("i4", section.count() if dimension else 0)
            physical[dimension, entity] = np.abs(section.take("i4", section.count()))
    return physical


def partitioned_entities(section: Section, version: float) -> tuple[int, Physical]:
    """The number of partitions, and the physical tags of the pieces into which they cut the entities."""
    partitions, physical = section.count(), {}
    section.take("i4", 2 * section.count())  # the ghost entities
    for dimension, count in enumerate(section.take(section.size, 4)):
        for _ in range(count):
            entity, parent_dimension, _ = section.take("i4", 3).tolist()
            section.take("i4", section.count())
            tags = _physical(section, dimension, version)
            physical[dimension, entity] = tags if parent_dimension == dimension else _NO_TAGS  # a cut is no patch
    return partitions, physical


def _physical(section: Section, dimension: int, version: float) -> Array:
    """The tags that stand between an entity's bounding box and its bounding entities."""
    section.take("f8", 6 if dimension or version == 4 else 3)
    tags = np.abs(section.take("i4", section.count()))  # the sign is an orientation
    section.take("i4", section.count() if dimension else 0)
    return tags


def nodes(section: Section, version: float) -> Iterator[tuple[Array, Array]]:
    """Runs of labels and points."""
    if version >= 4:
        yield from _nodes_4(section, version == 4)
    elif version < 2:  # parameters may follow, unannounced
        count, rows = (
            int(section.line()),
            [line.split()[:4] for line in section.body[section.at :].strip().splitlines()],
        )
        values = table(numbers(b" ".join(word for row in rows for word in row)), count, 4)
        yield values[:, 0].astype(np.int64), values[:, 1:]
        return
    elif version < 3 and section.name == "Nodes":
        labels, points = section.records(int(section.line()), ("i4", 1), ("f8", 3))
        yield labels[:, 0], points
    else:  # each node is followed by its entity and by its parameters there
        for _ in range(int(section.line())):
            label, point, first = section.records(1, ("i4", 1), ("f8", 3), ("i4", 1))
            second = section.one() if version < 3 or first.item() else 0
            parameters = first.item() % 3 if version < 3 else second
            section.take("i4" if parameters == 3 else "f8", parameters)  # in a volume, Gmsh writes integer zeros
            yield label[0], point
    section.finish()


def _nodes_4(section: Section, old: bool) -> Iterator[tuple[Array, Array]]:
    for _ in range(section.take(section.size, 2 if old else 4)[0]):
        header, count = section.take("i4", 3), section.count()
        width = 3 + (header[1 if old else 0] if header[2] else 0)  # parametric coordinates follow x, y, z
        if old:
            label, point = section.records(count, ("i4", 1), ("f8", width))
        else:
            label, point = section.take(section.size, count), section.records(count, ("f8", width))[0]
        yield label.ravel(), point[:, :3]


def elements(section: Section, version: float, physical: Physical) -> list[Elements]:
    if version >= 4:
        return list(_elements_4(section, physical, version == 4))
    count = int(section.line())
    if 2 <= version < 3:
        runs = list((_binary_elements_2 if section.order else _ascii_elements_2)(section))
    else:
        runs = list(_elements_1_3(section.integers(), physical if version >= 3 else None))
    if (found := sum(len(run.labels) for run in runs)) != count:
        raise Damaged(f"it has {found} elements where its header promises {count}")
    return runs


def _elements_1_3(words: Array, physical: Physical | None) -> Iterator[Elements]:
    """Format 1 lists label, type, physical tag, entity, count and nodes. Format 3 has no tag, and adds partitions."""
    head, starts, at = 5 if physical is None else 4, [], 0
    while at + head <= len(words) and words[at + head - 1] > 0:
        starts.append(at)
        at += head + words[at + head - 1]
    if at != len(words):
        raise Damaged("its list of elements breaks off")
    for (code, owner, *_, length), run in groupby(starts, key=lambda at: words[at + 1 : at + head].tolist()):
        rows, end = words[np.array(list(run))[:, None] + np.arange(head + length)], head + _width(code)
        tags = np.array([owner]) if physical is None else physical.get((_DIMENSIONS[code], owner), _NO_TAGS)
        partitions = np.unique(rows[:, end + 1 : end + 2])
        yield Elements(code, rows[:, 0], rows[:, head:end], np.tile(tags, (len(rows), 1)), partitions=partitions)


def _elements_2(code: int, labels: Array, rest: Array, tags: int) -> Elements:
    """The tags are the physical one, the entity, a number of partitions, and those."""
    return Elements(code, labels, rest[:, tags:], rest[:, : min(tags, 1)], None, np.unique(rest[:, 3 : min(tags, 4)]))


def _ascii_elements_2(section: Section) -> Iterator[Elements]:
    lines = filter(bytes.strip, section.body[section.at :].splitlines())
    for key, run in groupby(lines, key=lambda line: line.split(maxsplit=3)[1:3]):
        (code, tags), given = map(int, key), list(run)
        rows = table(numbers(b" ".join(given)), len(given), 3 + tags + _width(code)).astype(np.int64)
        yield _elements_2(code, rows[:, 0], rows[:, 3:], tags)


def _binary_elements_2(section: Section) -> Iterator[Elements]:
    words, runs, at = section.integers(), [], 0  # Gmsh gives every element a header of its own
    while at + 3 <= len(words):
        code, count, tags = words[at : at + 3].tolist()
        if count < 0 or tags < 0:
            raise Damaged("an element header has a negative count")
        end = at + 3 + count * (1 + tags + _width(code))
        runs.append((code, tags, table(words[at + 3 : end], count, 1 + tags + _width(code))))
        at = end
    for (code, tags), run in groupby(runs, key=lambda each: each[:2]):
        rows = np.vstack([each[2] for each in run])
        yield _elements_2(code, rows[:, 0], rows[:, 1:], tags)


def _elements_4(section: Section, physical: Physical, old: bool) -> Iterator[Elements]:
    for _ in range(section.take(section.size, 2 if old else 4)[0]):
        first, second, code = section.take("i4", 3).tolist()
        (rows,) = section.records(section.count(), ("i4" if old else section.size, 1 + _width(code)))
        entity = (second, first) if old else (first, second)
        yield Elements(code, rows[:, 0], rows[:, 1:], np.tile(physical.get(entity, _NO_TAGS), (len(rows), 1)), entity)
    section.finish()
