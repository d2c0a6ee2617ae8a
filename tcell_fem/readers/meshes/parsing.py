"""What the readers of meshes share: the shapes of elements, numbers in text, and the labels of nodes and elements."""

import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.listing import Block, MeshListing
from tcell_fem.text import read_text

MAX_BYTES = 2_000_000_000
CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
SIDES = {  # of each shape, in the order in which Exodus numbers them
    "tetra": [[0, 1, 3], [1, 2, 3], [0, 3, 2], [0, 2, 1]],
    "pyramid": [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4], [0, 3, 2, 1]],
    "wedge": [[0, 1, 4, 3], [1, 2, 5, 4], [0, 3, 5, 2], [0, 2, 1], [3, 4, 5]],
    "hexahedron": [[0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [0, 4, 7, 3], [0, 3, 2, 1], [4, 5, 6, 7]],
}


def unsupported(what: str, remedy: str = "save the mesh as .msh or .vtu") -> InputError:
    """The refusal of a sound file, for something in it that could change the geometry or the tags."""
    return InputError(f"it has {what}, which cannot be read; {remedy}")


def kind_of(shape: str, nodes: int) -> str:
    """meshio's name for an element."""
    return shape if nodes == CORNERS[shape] else f"{shape}{nodes}"


def element_types(nodes: dict[str, dict[int, int]]) -> dict[int, tuple[str, int]]:
    """The kind and the number of nodes of each of a format's type numbers, which are given shape by shape."""
    return {code: (kind_of(shape, count), count) for shape, codes in nodes.items() for code, count in codes.items()}


def name_of(raw: bytes) -> str:
    """A name in a binary file, without its padding."""
    raw = raw.partition(b"\0")[0].strip()
    try:
        return raw.decode()
    except UnicodeDecodeError:
        return raw.decode("cp1252", errors="replace")


def text_of(path: Path) -> str:
    """A text file without its # comments."""
    return re.sub("#.*", "", read_text(path, max_bytes=MAX_BYTES))


def numbers(text: str | bytes) -> Array:
    """All the numbers in a text that holds nothing else."""
    try:
        with warnings.catch_warnings(action="error"):  # numpy before 2.3 only warns, and returns what came first
            return np.fromstring(text, sep=" ") if text.strip() else np.empty(0)
    except (ValueError, DeprecationWarning):
        raise Damaged("there is text where numbers belong") from None


def table(values: Array, rows: float, columns: float) -> Array:
    """Exactly as many values as a header promised, in rows."""
    if len(values) != rows * columns:
        raise Damaged(f"a table has {len(values)} numbers where its header promises {int(rows * columns)}")
    return values.reshape(int(rows), int(columns))


class Labels:
    """The numbers, in any order and with any gaps, by which a file refers to its nodes or elements."""

    def __init__(self, labels: Array, noun: str) -> None:
        self.order = np.argsort(labels, kind="stable")
        self.labels = labels[self.order]
        self.noun = noun

    def positions(self, wanted: Array) -> Array:
        if (np.diff(self.labels) == 0).any():
            raise Damaged(f"two {self.noun}s have the same number")
        found = np.searchsorted(self.labels, wanted)
        missing = np.append(self.labels, np.nan)[found] != wanted
        if missing.any():
            raise Damaged(f"it refers to {self.noun} {wanted[missing][0]:.0f}, which it does not define")
        return self.order[found]


class Element(NamedTuple):
    """One element of a file that lists them one by one."""

    kind: str
    label: int
    nodes: Sequence[int]  # their labels
    tag: int = 0


def listing_by_kind(points: Array, nodes: Labels, elements: Iterable[Element]) -> tuple[MeshListing, Labels, Array]:
    """A listing with one block for each kind and no groups, with the labels and the tags of its elements."""
    kinds: dict[str, list[Element]] = {}
    for element in elements:
        kinds.setdefault(element.kind, []).append(element)
    blocks = [Block(kind, nodes.positions(np.array([each.nodes for each in run]))) for kind, run in kinds.items()]
    labels, tags = np.array([(each.label, each.tag) for run in kinds.values() for each in run], int).reshape(-1, 2).T
    return MeshListing(points, blocks), Labels(labels, "element"), tags
