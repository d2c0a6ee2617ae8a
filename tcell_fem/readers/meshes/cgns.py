"""CGNS files in HDF5, with one unstructured zone. meshio reads only those that it wrote, which have no labels."""

from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.listing import Block, Group, MeshListing
from tcell_fem.readers.meshes.meshio_formats import read_with_meshio
from tcell_fem.readers.meshes.parsing import Labels, element_types, name_of, table, unsupported
from tcell_fem.sources import noted, read_bytes

_NODES = {  # of each ElementType_t
    "vertex": {2: 1},
    "line": {3: 2, 4: 3, 24: 4},
    "triangle": {5: 3, 6: 6, 25: 9, 26: 10},
    "quad": {7: 4, 8: 8, 9: 9, 27: 12, 28: 16},
    "tetra": {10: 4, 11: 10, 29: 16, 30: 20},
    "pyramid": {12: 5, 13: 14, 21: 13, 31: 21, 33: 30},
    "wedge": {14: 6, 15: 15, 16: 18, 34: 24, 36: 40},
    "hexahedron": {17: 8, 18: 20, 19: 27, 37: 32, 39: 64},
}
_TYPES = element_types(_NODES)
_MIXED = 20
_DATA = " data"


def read_cgns(path: Path) -> MeshListing:
    if b"ADF Database" in read_bytes(path, 32):
        raise unsupported("the ADF form of CGNS", "convert it to HDF5 with cgnsconvert")
    with h5py.File(noted(path), "r") as file:
        zones = [zone for base in _children(file, "CGNSBase_t") for zone in _children(base, "Zone_t")]
        if not zones and "Base/Zone1" in file:
            return read_with_meshio(path)
        if len(zones) != 1:
            raise unsupported(f"{len(zones)} zones", "save the mesh as one zone, without partitions")
        return _zone(zones[0])


def _children(node: h5py.Group, label: str) -> list[h5py.Group]:
    groups = [child for name, child in node.items() if not name.startswith(" ")]
    if any(name_of(bytes(child.attrs.get("type", b""))) == "LK" for child in groups):
        raise unsupported("links to other nodes or files", "copy them in with cgnsconvert -l")
    return [child for child in groups if name_of(bytes(child.attrs.get("label", b""))) == label]


def _text(node: h5py.Group, name: str = ".") -> str:
    return name_of(node[name][_DATA][()].tobytes()) if name in node else ""


def _title(node: h5py.Group) -> str:
    return node.name.rpartition("/")[2]


def _zone(zone: h5py.Group) -> MeshListing:
    if _text(zone, "ZoneType") != "Unstructured":
        raise unsupported("a structured zone")
    if _children(zone, "RigidGridMotion_t") or _children(zone, "ArbitraryGridMotion_t"):
        raise unsupported("a moving grid")
    axes = [zone["GridCoordinates"].get(f"Coordinate{axis}") for axis in "XYZ"]
    if any(axis is None or "DataConversion" in axis for axis in axes):
        raise unsupported("coordinates that are scaled (DataConversion), or are not X, Y and Z")
    listing = MeshListing(np.column_stack([axis[_DATA][()] for axis in axes]), [])
    sections: dict[str, Array] = {}
    for section in _children(zone, "Elements_t"):
        blocks = list(_blocks(section))
        listing.blocks += [block for block, _ in blocks]
        sections[_title(section)] = np.concatenate([labels for _, labels in blocks])
    labels = Labels(np.concatenate([np.empty(0, dtype=np.int64), *sections.values()]), "element")

    members: dict[str, list[Array]] = {}
    conditions = [each for folder in _children(zone, "ZoneBC_t") for each in _children(folder, "BC_t")]
    for subset in conditions + _children(zone, "ZoneSubRegion_t"):
        if len(elements := _members(subset, listing, labels)):
            for name in _names(subset, zone.parent):
                members.setdefault(name, []).append(elements)
    dimensions = listing.dimensions
    covered = [dimensions[part[0]] for parts in members.values() for part in parts]
    for name, part in sections.items():  # sections stand for groups where there are no others
        elements = labels.positions(part)
        members.setdefault(name, []).append(elements[~np.isin(dimensions[elements], covered)])
    groups = [Group(np.concatenate(parts), name=name) for name, parts in members.items()]
    listing.groups = [group for group in groups if len(group.members)]
    return listing


def _blocks(section: h5py.Group) -> Iterator[tuple[Block, Array]]:
    """A section's blocks, each with the labels of its elements."""
    code, (first, last) = int(section[_DATA][0]), section["ElementRange"][_DATA][()].ravel().tolist()
    words = section["ElementConnectivity"][_DATA][()].astype(np.int64)
    if code != _MIXED:
        kind, count = _type(code)
        yield Block(kind, table(words, last - first + 1, count) - 1), np.arange(first, last + 1)
        return
    starts, at = [], 0
    while at < len(words):
        starts.append(at)
        at += 1 + _type(words[at])[1]
    if at != len(words) or len(starts) != last - first + 1:
        raise Damaged(f"its section {_title(section)} does not have the elements that its range promises")
    for code in np.unique(words[starts]):
        (kind, count), chosen = _type(code), np.flatnonzero(words[starts] == code)
        yield Block(kind, words[np.array(starts)[chosen, None] + 1 + np.arange(count)] - 1), first + chosen


def _type(code: int) -> tuple[str, int]:
    if code not in _TYPES:
        raise unsupported(f"polyhedra, or other elements of CGNS type {code}")
    return _TYPES[code]


def _members(subset: h5py.Group, listing: MeshListing, labels: Labels) -> Array:
    """The elements of a boundary condition or subregion. One given by its nodes has the faces that they span."""
    key = next((key for key in ("PointRange", "PointList", "ElementRange", "ElementList") if key in subset), None)
    if not key:  # it only points to another
        return np.empty(0, dtype=np.int64)
    given = subset[key][_DATA][()].ravel()
    if key.endswith("Range"):
        first, last = given[:2].tolist()
        if last - first >= max(len(listing.points), len(labels.labels)):
            raise Damaged(f"the range of '{_title(subset)}' is longer than the mesh")
        given = np.arange(first, last + 1)
    if key.startswith("Element") or _text(subset, "GridLocation") not in ("", "Vertex"):
        return labels.positions(given)
    if not (faces := listing.elements(2)):
        raise unsupported(f"the boundary condition '{_title(subset)}' on nodes alone", "export it on faces")
    return np.concatenate([elements[np.isin(block.nodes + 1, given).all(axis=1)] for block, elements in faces])


def _names(subset: h5py.Group, base: h5py.Group) -> list[str]:
    """Its family's name, or its own. Gmsh makes a family of each entity, which in turn names the physical groups."""
    family = _text(subset, "FamilyName")
    parents = _children(base[family], "FamilyName_t") if family and family in base else []
    return [_text(parent) for parent in parents] or [family or _title(subset)]
