"""Several listings of one mesh made into one: its pieces, and the grids or files that hold its tags."""

import re
from dataclasses import replace
from itertools import count

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from tcell_fem.arrays import Array, position
from tcell_fem.errors import InputError
from tcell_fem.readers.listing import Block, Group, MeshListing, row_numbers

_CORNERS = {"triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
_ROUNDING = 0.05  # of the way to the nearest other corner: more than text or single precision moves a usable node
_AT_ONCE = 100_000  # facets, each of which meets some 50 cells


def welded(parts: list[MeshListing]) -> list[MeshListing]:
    """The parts on one list of nodes, in which those at exactly the same place are one."""
    points, numbers = np.unique(np.vstack([part.points for part in parts]), axis=0, return_inverse=True)
    ends = np.cumsum([len(part.points) for part in parts])
    return [
        replace(
            part,
            points=points,
            blocks=[Block(kind, own[nodes]) for kind, nodes in part.blocks],
            point_data={name: spread(values, own, len(points)) for name, values in part.point_data.items()},
        )
        for part, own in zip(parts, np.split(numbers.ravel(), ends[:-1]), strict=True)
    ]


def merged(parts: list[MeshListing]) -> MeshListing:
    """Parts that have the same nodes, as one. A cell that several of them list is one element."""
    stacked = MeshListing(parts[0].points, [block for part in parts for block in part.blocks])
    sizes = [len(part.dimensions) for part in parts]
    owners, twins, elements = np.repeat(np.arange(len(parts)), sizes), _twins(stacked), np.arange(sum(sizes))
    kept = owners[twins] == owners
    numbers = (np.cumsum(kept) - 1)[np.where(kept, elements, twins)]
    masks = np.split(kept, np.cumsum([len(block.nodes) for block in stacked.blocks]))
    blocks = [Block(kind, nodes[mask]) for (kind, nodes), mask in zip(stacked.blocks, masks, strict=False)]

    listing = MeshListing(stacked.points, blocks, tag_names=parts[0].tag_names)
    sets: dict[tuple[type[Group], int | None, str | None], list[Array]] = {}
    for part, own in zip(parts, np.split(numbers, np.cumsum(sizes)), strict=False):
        for group in part.groups:
            sets.setdefault((type(group), group.tag, group.name), []).append(own[group.members])
        listing.notes += part.notes
        for name, values in part.point_data.items():
            listing.point_data[name] = np.where(np.isnan(values), listing.point_data.get(name, np.nan), values)
        for name, values in part.element_data.items():
            stored = _store(listing.element_data, name, spread(values, own, int(kept.sum())))
            listing.tag_arrays |= {stored} if name in part.tag_arrays else set()
    listing.groups = [kind(np.concatenate(members), tag, name) for (kind, tag, name), members in sets.items()]
    return listing


def on_nodes_of(mesh: MeshListing, part: MeshListing) -> MeshListing:
    """Some cells and facets of `mesh`, numbered as it numbers its nodes. Any other element is refused."""
    blocks = [_corners(block) for block in part.blocks]
    if not np.array_equal(part.points, mesh.points, equal_nan=True):
        nodes = _nearest_corners(mesh, part)
        blocks = [Block(kind, nodes[corners]) for kind, corners in blocks]
    part = replace(part, points=mesh.points, blocks=blocks, point_data={})

    own = len(mesh.dimensions)
    strays = np.zeros(len(part.dimensions), dtype=bool)
    if part.elements(3):
        strays = (_twins(MeshListing(mesh.points, mesh.blocks + blocks))[own:] >= own) & (part.dimensions == 3)
    if mesh.elements(3):
        cells = [_incidence(_corners(block).nodes, len(mesh.points)).T.tocsr() for block, _ in mesh.elements(3)]
        for (_, corners), members in part.elements(2):
            for start in range(0, len(members), _AT_ONCE):
                facets = _incidence(corners[start : start + _AT_ONCE], len(mesh.points))
                shared = np.max([(facets @ each).max(axis=1).toarray().ravel() for each in cells], axis=0)
                strays[members[start : start + _AT_ONCE]] = shared < 3
    if strays.any():
        raise InputError(f"{strays.sum():,} of its {len(strays):,} elements are neither cells nor faces of the mesh")
    return part


def restricted(listing: MeshListing, dimension: int) -> MeshListing:
    """Only the elements of one dimension, with their groups."""
    inside = listing.dimensions == dimension
    numbers = np.cumsum(inside) - 1
    groups = [group._replace(members=numbers[group.members[inside[group.members]]]) for group in listing.groups]
    blocks = [block for block, _ in listing.elements(dimension)]
    return MeshListing(listing.points, blocks, [group for group in groups if len(group.members)])


def spread(values: Array, places: Array, size: int) -> Array:
    """An array with these values at these places, and NaN elsewhere."""
    full = np.full(size, np.nan)
    full[places] = values
    return full


def _store(arrays: dict[str, Array], name: str, values: Array) -> str:
    """Complete the array of this name, or begin another if the two disagree. Returns the name used."""
    for number in count(2):
        there = arrays.get(name, values)
        if ((there == values) | np.isnan(there) | np.isnan(values)).all():
            break
        name = re.sub(r"( \(\d+\))?$", f" ({number})", name, count=1)
    arrays[name] = np.where(np.isnan(values), there, values)
    return name


def _corners(block: Block) -> Block:
    kind = next((kind for kind in _CORNERS if kind in block.kind.lower()), None)
    return Block(kind, block.nodes[:, : _CORNERS[kind]]) if kind else block


def _twins(listing: MeshListing) -> Array:
    """For each volume element the first with the same corners, and for any other element itself."""
    twins = np.arange(len(listing.dimensions))
    solids = [(_corners(block).nodes, members) for block, members in listing.elements(3)]
    for width in {corners.shape[1] for corners, _ in solids}:
        corners, members = map(np.concatenate, zip(*(s for s in solids if s[0].shape[1] == width), strict=True))
        first, numbers = row_numbers(corners)
        twins[members] = members[first[numbers]]
    return twins


def _incidence(corners: Array, nodes: int) -> csr_array:
    rows = np.repeat(np.arange(len(corners)), corners.shape[1])
    return csr_array((np.ones(corners.size, dtype=np.int8), (rows, corners.ravel())), shape=(len(corners), nodes))


def _used(listing: MeshListing) -> Array:
    corners = [_corners(block).nodes.ravel() for block in listing.blocks if block.dimension > 1]
    return np.unique(np.concatenate([np.empty(0, dtype=np.int64), *corners]))


def _nearest_corners(mesh: MeshListing, part: MeshListing) -> Array:
    """The node of `mesh` that each corner of `part` is, to within rounding."""
    own, given = _used(restricted(mesh, 3) if mesh.elements(3) else mesh), _used(part)
    tree, points = KDTree(mesh.points[own]), part.points[given]
    distances, nearest = tree.query(points, k=2)
    astray = np.isinf(distances[:, 0]) | (distances[:, 0] > _ROUNDING * distances[:, 1])
    if astray.any():
        raise InputError(
            f"{astray.sum():,} of its {len(given):,} nodes are not nodes of the mesh, the first at"
            f" {position(points[astray][0])}: it spans {position(points.min(axis=0))} to"
            f" {position(points.max(axis=0))}, and the mesh {position(tree.mins)} to {position(tree.maxes)}"
        )
    nodes = np.zeros(len(part.points), dtype=np.int64)
    nodes[given] = own[nearest[:, 0]]
    return nodes
