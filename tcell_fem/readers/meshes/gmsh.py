"""Gmsh files of versions 1 to 4.1, ASCII or binary, whole or partitioned.

meshio fails on partly tagged files, keeps one group of each element, and ignores the numbers in data sections.
"""

import re
from dataclasses import dataclass, field
from itertools import count, takewhile
from pathlib import Path

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.listing import Block, Group, MeshListing
from tcell_fem.readers.meshes import gmsh_sections
from tcell_fem.readers.meshes.gmsh_sections import TYPES, Elements, Physical, Section
from tcell_fem.readers.meshes.parsing import Labels, unsupported

TETRA10_ORDER = [0, 1, 2, 3, 4, 5, 6, 7, 9, 8]  # from Gmsh's to VTK's, and back
_SHARE = re.compile(r"_part\{[\d,]+\}_physical\{(\d+)\}_dim\{(\d)\}")  # Gmsh's name for a partition's share of a group


@dataclass
class _Contents:
    """What has been read so far, of one file or of the several files of a partitioned mesh."""

    nodes: list[tuple[Array, Array]] = field(default_factory=list)
    elements: list[Elements] = field(default_factory=list)
    names: dict[tuple[int, int], str] = field(default_factory=dict)
    data: list[Section] = field(default_factory=list)
    pieces: Physical = field(default_factory=dict)  # the partitioned entities
    partitions: int = 0
    node_sections: int = 0

    def read(self, path: Path) -> None:
        version, sections = gmsh_sections.sections_of(path)
        physical: Physical = {}
        for section in sorted(sections, key=lambda section: section.name == "Elements"):
            match section.name:
                case "PhysicalNames":
                    self.names |= _names(section)
                case "Entities":
                    physical |= gmsh_sections.entities(section, version)
                case "PartitionedEntities":
                    self.partitions, self.pieces = gmsh_sections.partitioned_entities(section, version)
                case "Nodes" | "ParametricNodes":
                    self.nodes += gmsh_sections.nodes(section, version)
                    self.node_sections += 1
                case "Elements":
                    runs = gmsh_sections.elements(section, version, known := physical | self.pieces)
                    self.elements += [run for run in runs if not self.pieces or run.entity in known]  # not the ghosts
                case "NodeData" | "ElementData":
                    self.data.append(section)
        if not any(section.name == "Elements" for section in sections) or not self.node_sections:
            if any(section.name.endswith("Data") for section in sections):
                raise InputError("it holds a post-processing view without its mesh; give the file that has the mesh")
            raise Damaged("it has no $Nodes or no $Elements section")

    def lacks_pieces(self) -> bool:
        """Whether a piece of a volume that Gmsh would have saved has no elements here."""
        present = {run.entity for run in self.elements}
        volumes = {entity: len(tags) for entity, tags in self.pieces.items() if entity[0] == 3}
        all_saved = any(not tagged and entity in present for entity, tagged in volumes.items())
        return any(entity not in present and (tagged or all_saved) for entity, tagged in volumes.items())


def read_gmsh(path: Path) -> MeshListing:
    contents = _Contents()
    contents.read(path)
    others = _other_partitions(path, contents)
    for other in others:
        contents.read(other)
    if contents.lacks_pieces():
        raise _incomplete()

    nodes, points = _nodes(contents)
    listing = _assembled(points, nodes, contents.elements, contents.names)
    if others:
        listing.notes.append(f"it is one partition of a mesh, and was joined to the {len(others)} more beside it")
    if contents.names and not listing.groups:
        listing.notes.append("it names physical groups, but no element is in one: save it in format 4.1 to keep them")
    _add_data(listing, contents, nodes)
    return listing


def _names(section: Section) -> dict[tuple[int, int], str]:
    rows = [re.fullmatch(r'(?:(\d)\s+)?(-?\d+)\s+"?(.*?)"?', line) for line in section.lines()]
    if not all(rows):
        raise Damaged("a line of $PhysicalNames is not a dimension, a tag and a name")
    return {  # format 2.0 gives no dimension
        (int(dimension), int(row[2])): row[3] for row in rows if row for dimension in row[1] or "23"
    }


def _other_partitions(path: Path, contents: _Contents) -> list[Path]:
    """The other files, if Gmsh saved each partition in its own: name_1.msh, name_2.msh, …"""
    if not (numbered := re.fullmatch(r"(.*_)(\d+)", path.stem)):
        return []
    own = {int(partition) for run in contents.elements for partition in run.partitions}
    if not (contents.lacks_pieces() or own == {int(numbered[2])}):
        return []
    files = list(takewhile(Path.is_file, (path.with_stem(f"{numbered[1]}{number}") for number in count(1))))
    if len(files) < max(2, contents.partitions, int(numbered[2])):
        raise _incomplete()
    return [file for file in files[: contents.partitions or None] if file != path]


def _incomplete() -> InputError:
    return InputError(
        "it holds only some partitions of its mesh; keep all of name_1.msh, name_2.msh, … in one folder,"
        " or save the mesh with Mesh.PartitionSplitMeshFiles = 0"
    )


def _nodes(contents: _Contents) -> tuple[Labels, Array]:
    labels = np.concatenate([np.empty(0, dtype=np.int64), *(run[0] for run in contents.nodes)])
    points = np.vstack([np.empty((0, 3)), *(run[1] for run in contents.nodes)])
    if contents.node_sections > 1:  # each repeats the nodes that it shares
        labels, first, same = np.unique(labels, return_index=True, return_inverse=True)
        if not np.array_equal(points[first][same], points, equal_nan=True):
            raise unsupported("several meshes that use the same node numbers", "save each in a file of its own")
        points = points[first]
    return Labels(labels, "node"), points


def _assembled(
    points: Array, nodes: Labels, elements: list[Elements], names: dict[tuple[int, int], str]
) -> MeshListing:
    listing, start = MeshListing(points, []), 0
    members: dict[tuple[int, int], list[Array]] = {}
    for code, _, labels, tags, *_ in elements:
        kind = TYPES[code][0]
        block = Block(kind, nodes.positions(labels[:, TETRA10_ORDER] if kind == "tetra10" else labels))
        for tag in np.unique(tags).tolist():
            key = (block.dimension, tag)
            if share := _SHARE.fullmatch(names.get(key, "")):
                key = (int(share[2]), int(share[1]))
            if key[0] == block.dimension:
                members.setdefault(key, []).append(start + np.flatnonzero((tags == tag).any(axis=1)))
        listing.blocks.append(block)
        start += len(labels)
    listing.groups = [
        Group(np.concatenate(parts), key[1], names.get(key)) for key, parts in members.items() if key[1] or key in names
    ]
    return listing


def _add_data(listing: MeshListing, contents: _Contents, nodes: Labels) -> None:
    """The scalar views at their last step, NaN wherever they give no value. A step may come in several sections."""
    elements = np.concatenate([np.empty(0, dtype=np.int64), *(run.labels for run in contents.elements)])
    steps: dict[tuple[str, str], str] = {}
    for section in contents.data:
        strings, _, integers = section.lines(), section.lines(), section.lines()
        if int(integers[1]) != 1 or not strings:
            continue
        name, on_nodes = strings[0].strip('"'), section.name == "NodeData"
        data = listing.point_data if on_nodes else listing.element_data
        labels = nodes.labels[np.argsort(nodes.order)] if on_nodes else elements
        if (step := steps.get((section.name, name))) != integers[0]:
            steps[section.name, name], data[name] = integers[0], np.full(len(labels), np.nan)
            if step and (note := f"the view '{name}' has several steps, and the last is taken") not in listing.notes:
                listing.notes.append(note)
        where, given = section.records(int(integers[2]), ("i4", 1), ("f8", 1))
        where, first = np.unique(where, return_index=True)
        covered = np.isin(labels, where)  # a view may also cover elements that were not saved
        data[name][covered] = given[first[np.searchsorted(where, labels[covered])], 0]
