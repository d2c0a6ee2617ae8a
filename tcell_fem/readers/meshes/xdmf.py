"""XDMF 2 and 3: grids of cells, facets and tags, in collections over space and time.

meshio reads only a file of one plain grid.
"""

from dataclasses import replace
from pathlib import Path

import numpy as np
from lxml import etree

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.listing import Block, Group, MeshListing, whole
from tcell_fem.readers.meshes.parsing import numbers
from tcell_fem.readers.meshes.tag_arrays import tag_names
from tcell_fem.readers.meshes.xdmf_cells import blocks_of
from tcell_fem.readers.meshes.xdmf_items import Document, Element, setting
from tcell_fem.readers.overlay import merged, on_nodes_of, welded

_OWN_POINTS = "Domain/Grid[@Name='fields']/Grid[@Name='fields']/Geometry/DataItem[contains(., ':/mesh/points')]"


def read_xdmf(path: Path, mesh: MeshListing | None = None) -> MeshListing:
    """Grids that have no nodes of their own are taken to have those of `mesh`."""
    reader = _Reader(path, mesh)
    domains = list(reader.children(reader.root, "Domain"))
    if reader.root.tag != "Xdmf" or not domains:
        raise Damaged("it has no Xdmf element with a Domain")
    if len(domains) > 1:
        raise InputError(f"it has {len(domains)} Domain elements, and only one can be used; save that one alone")
    listing = reader.collection(domains[0])
    if reader.root.xpath(_OWN_POINTS):
        listing = _own_fields(listing)
    return replace(listing, notes=[*dict.fromkeys(reader.notes), *listing.notes], tag_names=tag_names(reader.names))


def _own_fields(listing: MeshListing) -> MeshListing:
    """The mesh of a result, whose file repeats the nodes where a density jumps."""
    if not listing.elements(3):
        raise InputError('it holds the fields of a radial study, along one line, and no 3D mesh; use shape = "ball"')
    note = "a result's fields keep the numbers of regions, but no names or patches; `tcell-fem mesh --out` saves those"
    return replace(welded([listing])[0], notes=[note])


def _group_by_grid(parts: list[MeshListing], names: list[str | None]) -> None:
    """Where nothing else tags them, a named grid of some of the cells is a region, and one of facets is a patch."""
    cells = np.count_nonzero(merged(parts).dimensions == 3)
    for dimension in (3, 2):
        own = [
            (part, name) for part, name in zip(parts, names, strict=True) if part.dimensions.max(initial=0) == dimension
        ]
        tagged = any(part.groups or any(map(whole, part.element_data.values())) for part, _ in own)
        if not tagged and len({name for _, name in own}) == len(own):
            for part, name in own:
                members = np.flatnonzero(part.dimensions == dimension)
                if name and (dimension == 2 or len(members) < cells):
                    part.groups.append(Group(members, name=name))


class _Reader(Document):
    def __init__(self, path: Path, mesh: MeshListing | None) -> None:
        super().__init__(path)
        self.mesh = mesh
        self.notes: list[str] = []
        self.names: dict[str, tuple[int, int]] = {}

    def collection(self, parent: Element) -> MeshListing:
        """The grids of a Domain or a collection as one mesh."""
        grids = self._first_step(parent, list(self.children(parent, "Grid")))
        parts = [self._grid(grid) for grid in grids]
        if len(parts) < 2:
            return parts[0] if parts else MeshListing(np.empty((0, 3)), [])
        base = max(parts, key=lambda part: sum(block.nodes.size for block, _ in part.elements(3)))
        for grid, part in zip(grids, parts, strict=True):
            lasting = self.child(grid, "Time") is None and self.child(grid, "Grid") is None
            if part is not base and lasting and (parent.tag == "Domain" or not part.elements(3)):
                part.tag_arrays |= part.element_data.keys()
        pairs = sorted(zip(grids, parts, strict=True), key=lambda pair: pair[1] is not base)  # its cells prevail
        grids, parts = [grid for grid, _ in pairs], [part for _, part in pairs]
        if parent.tag != "Domain" and not all(np.array_equal(part.points, base.points) for part in parts):
            self.notes.append(f"the mesh's {len(parts)} pieces are joined where their nodes coincide")
            parts = welded(parts)
        else:
            parts = [self._fitted(part, base, grid) for part, grid in zip(parts, grids, strict=True)]
        if base.elements(3):
            _group_by_grid(parts, [grid.get("Name") for grid in grids])
        return merged(parts)

    def _fitted(self, part: MeshListing, base: MeshListing, grid: Element) -> MeshListing:
        if np.array_equal(part.points, base.points, equal_nan=True):
            return part
        try:
            return on_nodes_of(base, part)
        except InputError as error:
            raise InputError(
                f"it holds several meshes, and its grid '{grid.get('Name', '')}' is not part of the largest"
                f" ({error.message}); save one mesh alone, or make them one Spatial collection"
            ) from None

    def _first_step(self, parent: Element, grids: list[Element]) -> list[Element]:
        times = [None if (time := self.child(grid, "Time")) is None else time.get("Value") for grid in grids]
        stated = list(dict.fromkeys(float(time) for time in times if time))
        if setting(parent, "CollectionType") == "temporal":
            steps, first = len(grids), grids[:1]
        else:
            steps = len(stated)
            first = [grid for grid, time in zip(grids, times, strict=True) if not time or float(time) == stated[0]]
        if steps > 1:
            when = f", at time {stated[0]:g}," if stated else ""
            self.notes.append(f"the mesh's file has {steps:,} time steps; the first{when} is used")
        return first

    def _grid(self, grid: Element) -> MeshListing:
        for information in self.children(grid, "Information"):
            if "<map" in (information.text or ""):  # meshio's names of tags
                for entry in etree.fromstring(information.text.strip().encode()).iter("map"):
                    self.names[entry.get("key")] = int(entry.text), int(entry.get("dim"))
        kind = setting(grid, "GridType", "Type", default="uniform")
        if kind in ("collection", "tree"):
            return self.collection(grid)
        if kind != "uniform":
            raise InputError(f"its grid of type {kind.title()} is not supported; save it from ParaView as .vtu")
        listing = MeshListing(np.empty((0, 3)), self._blocks(grid))
        listing.points = self._points(grid)
        if any(((nodes < 0) | (nodes >= len(listing.points))).any() for _, nodes in listing.blocks):
            if self.child(grid, "Geometry") is None:
                raise InputError("it is for another mesh, with more nodes")
            raise Damaged("its elements refer to nodes that it does not define")
        for attribute in self.children(grid, "Attribute"):
            self._add_attribute(listing, attribute)
        for members in self.children(grid, "Set"):
            self._add_set(listing, members)
        return listing

    def _blocks(self, grid: Element) -> list[Block]:
        if (topology := self.child(grid, "Topology")) is None:
            raise Damaged("a grid has no Topology")
        if topology.get("Order"):
            raise InputError("its Topology's Order is not supported; list the nodes in XDMF's own order")
        kind, width = setting(topology, "TopologyType", "Type"), int(topology.get("NodesPerElement") or 0)
        arrays = self.arrays(topology)
        if not all(map(whole, arrays)):
            raise Damaged("its node numbers are not whole")
        blocks, offset = blocks_of(kind, arrays, width), int(setting(topology, "BaseOffset", "Offset", default="0"))
        stated = topology.get("NumberOfElements", "").strip()
        if blocks and stated.isdigit() and int(stated) != (count := sum(len(block.nodes) for block in blocks)):
            raise Damaged(f"a Topology has {count} elements where it promises {stated}")
        return [Block(kind, nodes.astype(np.int64) - offset) for kind, nodes in blocks]

    def _points(self, grid: Element) -> Array:
        if (geometry := self.child(grid, "Geometry")) is None:
            if self.mesh is None:
                raise InputError("it has a grid without nodes (Geometry); give a file of tags as patches_from")
            return self.mesh.points
        kind, arrays = setting(geometry, "GeometryType", "Type", default="xyz"), self.arrays(geometry)
        if kind not in ("xyz", "xy", "x_y_z", "x_y"):
            raise InputError(f"its geometry of type {kind.upper()} is not supported; save the nodes as XYZ")
        if numbers(geometry.get("Origin", "")).any():
            raise InputError("its Geometry's Origin is not supported; add it to the coordinates")
        if unit := geometry.get("Units"):
            self.notes.append(f"the mesh's file gives its unit as '{unit}'; check that geometry.unit agrees")
        if "_" in kind:
            points = np.column_stack([array.ravel() for array in arrays])
        else:
            points = arrays[0].reshape(-1, 2 if arrays[0].shape[1:] == (2,) else len(kind))
        return np.pad(points.astype(float), ((0, 0), (0, 3 - points.shape[1])))

    def _add_attribute(self, listing: MeshListing, attribute: Element) -> None:
        name, centre = attribute.get("Name", ""), setting(attribute, "Center", default="node")
        items = list(self.children(attribute, "DataItem"))
        text = any(setting(item, "NumberType", "DataType") == "string" for item in items)
        if text or setting(attribute, "AttributeType", "Type").startswith(("vector", "tensor")) or centre == "edge":
            return
        if centre == "face":
            raise InputError(f"its array '{name}' with Center=\"Face\" is not supported; save facets as their own grid")
        count = len(listing.points if centre == "node" else listing.dimensions)
        if setting(attribute, "ItemType") == "finiteelementfunction":
            if attribute.get("ElementDegree") != "0":
                self.notes.append(f"the finite element function '{name}' in the mesh's file is not read")
                return
            unknowns, values, *_ = self.arrays(attribute)
            values = values.ravel()[unknowns.ravel().astype(np.int64)]
        else:
            values = self.arrays(attribute)[0].ravel()
        if centre == "grid":
            values = np.repeat(values, count if len(values) == 1 else 0)
        elif count and len(values) % count:
            raise Damaged(f"the array '{name}' has {len(values)} values for {count} {centre}s")
        if len(values) == count and values.dtype.kind in "biuf":
            (listing.point_data if centre == "node" else listing.element_data)[name] = values.astype(float)

    def _add_set(self, listing: MeshListing, element: Element) -> None:
        name, kind = element.get("Name"), setting(element, "SetType", "Type")
        if kind == "face":
            raise InputError(f"its Set '{name}' of type Face is not supported; save facets as their own grid")
        if kind == "cell":
            members = self.arrays(element)[0].ravel().astype(np.int64)
            if ((members < 0) | (members >= len(listing.dimensions))).any():
                raise Damaged(f"the Set '{name}' refers to cells that it does not define")
            listing.groups.append(Group(members, name=name))
        elif kind == "node":
            self.notes.append(f"the Set '{name}' holds nodes, so it is neither a region nor a patch")
