"""A mesh as files list it: nodes, blocks of elements and groups, before any of it is checked."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.mesh.tet_mesh import UNTAGGED

MAX_CELLS = 2_000_000


class Block(NamedTuple):
    """Elements of one kind, with meshio's name for it and meshio's order of nodes."""

    kind: str
    nodes: Array  # (elements, nodes of each)

    @property
    def dimension(self) -> int:
        kind = self.kind.lower()
        if re.search("tetra|hedron|wedge|pyramid", kind):
            return 3
        return 2 if re.search("triangle|quad|polygon", kind) else 1


class Group(NamedTuple):
    """A set of elements. Its volume elements may become a region, and its surface elements a patch."""

    members: Array  # element numbers, which run on through the blocks
    tag: int | None = None
    name: str | None = None


class Unasked(Group):
    """A group that a program made for its own needs, as a part of what the user named."""


class Inferred(Group):
    """A group whose members follow from others. It takes none from a group that lists its own."""


@dataclass
class MeshListing:
    points: Array
    blocks: list[Block]
    groups: list[Group] = field(default_factory=list)
    point_data: dict[str, Array] = field(default_factory=dict)  # each (points,)
    element_data: dict[str, Array] = field(default_factory=dict)  # each (elements of all blocks,); NaN if not given
    notes: list[str] = field(default_factory=list)
    tag_names: dict[int, dict[int, str]] | None = None  # by dimension and tag, if the format keeps tags in cell arrays
    tag_arrays: set[str] = field(default_factory=set)  # the cell arrays that the file itself presents as tags

    @property
    def dimensions(self) -> Array:
        """(elements,) 3 for a volume element, 2 for a surface element, 1 for anything less."""
        return np.repeat([block.dimension for block in self.blocks], [len(b.nodes) for b in self.blocks]).astype(int)

    def elements(self, dimension: int) -> list[tuple[Block, Array]]:
        """The blocks of one dimension that are not empty, each with the numbers of its elements."""
        ends = np.cumsum([len(block.nodes) for block in self.blocks])
        return [
            (block, np.arange(end - len(block.nodes), end))
            for block, end in zip(self.blocks, ends, strict=True)
            if block.dimension == dimension and len(block.nodes)
        ]

    def add_blocks(self, blocks: list[Block]) -> Array:
        """Returns the numbers of their elements, on which the arrays so far have no values."""
        before, count = (sum(len(block.nodes) for block in each) for each in (self.blocks, blocks))
        self.blocks += blocks
        self.element_data = {name: np.append(v, np.full(count, np.nan)) for name, v in self.element_data.items()}
        return before + np.arange(count)

    def check_arrays(self) -> None:
        """Make node numbers integers and coordinates floats, and refuse arrays that do not fit each other."""
        for _, nodes in self.blocks:
            if len(nodes) and (
                nodes.ndim != 2 or not whole(nodes) or ((nodes < 0) | (nodes >= len(self.points))).any()
            ):
                raise InputError("it is damaged: its elements refer to nodes that it does not define; export it again")
        self.blocks = [Block(kind, nodes.astype(np.int64)) for kind, nodes in self.blocks]
        with np.errstate(invalid="ignore"):  # a signalling NaN
            points = np.array(self.points, dtype=float)
        self.points = points.reshape(len(points), -1)[:, :3] if len(points) else np.empty((0, 3))
        for name, values in self.point_data.items():
            if len(values) != len(self.points):
                raise InputError(
                    f"it is damaged: its array '{name}' has {len(values):,} values for {len(self.points):,} nodes;"
                    " export it again"
                )

    def add_tags(self, tags: Array, members: Array | None = None, names: dict[int, str] | None = None) -> None:
        """Group the elements, or only `members`, by a tag that each has."""
        if not whole(tags):
            raise InputError("its region or patch tags are not whole numbers; number the groups 1, 2, 3, …")
        members = np.arange(len(tags)) if members is None else members
        names = names or {}
        order = np.argsort(tags, kind="stable")
        values, starts = np.unique(tags[order].astype(np.int64), return_index=True)
        for tag, part in zip(values.tolist(), np.split(members[order], starts[1:]), strict=False):
            if tag != UNTAGGED or tag in names:
                self.groups.append(Group(part, tag, names.get(tag)))


def whole(values: Array) -> bool:
    return bool((np.abs(values) < 2**53).all() and (values == np.round(values)).all())


def row_numbers(rows: Array) -> tuple[Array, Array]:
    """For rows taken as sets: where each distinct one first occurs, and which of those every row equals."""
    rows = np.sort(rows, axis=1)
    keys = rows[:, 0]
    for column in rows.T[1:]:
        _, first, keys = np.unique(keys * (rows.max(initial=0) + 1) + column, return_index=True, return_inverse=True)
    order = np.argsort(first)
    return first[order], np.argsort(order)[keys]
