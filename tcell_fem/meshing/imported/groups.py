"""One tag for each cell and each boundary face, from groups of elements that may overlap."""

import re
from collections import defaultdict
from itertools import combinations, count

import numpy as np
from scipy.sparse import csr_array

from tcell_fem.arrays import Array
from tcell_fem.mesh.tags import part_name
from tcell_fem.mesh.tet_mesh import UNTAGGED, TetMesh
from tcell_fem.mesh.tetrahedron import FACES
from tcell_fem.readers.listing import Group, Inferred, MeshListing, Unasked, row_numbers

# The names, perhaps after an instance's, of the sets that Gmsh, CalculiX and FreeCAD make unasked,
_AUTOMATIC = re.compile(r"(.*\.)?((Volume|Surface)\d+|E(all|volumes|faces))", re.IGNORECASE)
# and those that Cubit and Abaqus/CAE give to a user's set by default.
_DEFAULT = re.compile(r"(.*\.)?((EB|Set-|Surf-)\d+|_.*)", re.IGNORECASE)


def regions(listing: MeshListing, elements: Array, cells: Array) -> tuple[Array, dict[str, int]]:
    """The tag of each cell, and the names of tags, where element `elements[i]` covers cell `cells[i]`."""
    return _resolved(_carried(listing, elements, cells), cells.max() + 1, "region", "cells", listing.notes)


def patches(listing: MeshListing, mesh: TetMesh, vertices: Array) -> tuple[Array, dict[str, int]]:
    """The (cells, 4) tags of faces, and their names. `vertices` is the vertex that each node of the file is, or -1."""
    elements, faces = _matched(listing, mesh, vertices)
    on_wall = np.bincount(mesh.cell_faces.ravel()) == 1
    surface, strays = listing.dimensions == 2, np.ones(len(listing.dimensions), dtype=bool)
    strays[elements] = False
    unnamed = surface & strays
    for group in listing.groups:
        unnamed[group.members] &= _automatic(group)
    for group in listing.groups:
        if lost := np.count_nonzero((unnamed if _automatic(group) else surface & strays)[group.members]):
            listing.notes.append(
                f"{lost:,} elements of surface {_title(group)} are not faces of any cell, and are ignored"
            )

    groups = []
    for group in _carried(listing, elements, faces):
        outer = group.members[on_wall[group.members]]
        if len(outer):
            groups.append(group._replace(members=outer))
        if (inner := len(group.members) - len(outer)) and not _automatic(group):
            listing.notes.append(
                f"{inner:,} faces of surface {_title(group)} lie inside the mesh, and are not in the patch"
                if len(outer)
                else f"surface {_title(group)} lies inside the mesh, so it is not a patch"
            )
    tags, names = _resolved(groups, len(on_wall), "patch", "faces", listing.notes)
    return tags[mesh.cell_faces], names


def _matched(listing: MeshListing, mesh: TetMesh, vertices: Array) -> tuple[Array, Array]:
    """Pairs of a surface element and a face that it covers. A quadrilateral may have been cut either way."""
    triangles, owners = [np.empty((0, 3), dtype=np.int64)], [np.empty(0, dtype=np.int64)]
    for (kind, nodes), members in listing.elements(2):
        for corners in combinations(range(3 if "triangle" in kind.lower() else min(4, nodes.shape[1])), 3):
            triangles.append(vertices[nodes[:, corners]])
            owners.append(members)
    given, elements = np.vstack(triangles), np.concatenate(owners)
    near = np.isin(mesh.cells, given)[:, FACES].all(axis=2)
    own = mesh.cells[:, FACES][near]
    first, numbers = row_numbers(np.vstack([own, given]) + 1)
    twins = first[numbers[len(own) :]]
    found = twins < len(own)
    return elements[found], mesh.cell_faces[near][twins[found]]


def _carried(listing: MeshListing, elements: Array, targets: Array) -> list[Group]:
    """The groups as sets of cells or faces, leaving out those that have none."""
    shape = (len(listing.dimensions), targets.max(initial=0) + 1)
    covers = csr_array((np.ones(len(elements), dtype=bool), (elements, targets)), shape=shape)
    groups = [group._replace(members=np.unique(covers[group.members].indices)) for group in listing.groups]
    return [group for group in groups if len(group.members)]


def _resolved(groups: list[Group], size: int, noun: str, parts: str, notes: list[str]) -> tuple[Array, dict[str, int]]:
    """Groups without a number are numbered in their order. Where groups overlap, the smaller prevails."""
    used = {group.tag for group in groups}
    free = (tag for tag in count(1) if tag not in used)
    numbered = [(next(free) if group.tag is None else group.tag, group) for group in groups]
    numbered = [(tag, group) for tag, group in numbered if not _straddles(group, groups)]
    tags = np.full(size, UNTAGGED)
    for tag, group in sorted(numbered, key=lambda pair: _precedence(pair[1]))[::-1]:
        tags[group.members] = tag

    owners, sizes = dict(numbered), dict(zip(*np.unique(tags, return_counts=True), strict=True))
    meanings: list[tuple[Group, list[int]]] = []
    for tag, group in numbered:
        held = np.unique(tags[group.members]).tolist()
        exact = group.tag is None and group.name and sum(sizes[each] for each in held) == len(group.members)
        parted = not _automatic(group) and all(each == tag or _automatic(owners[each]) for each in held)
        if held == [tag] or (exact and (len(held) == 1 or parted or isinstance(group, Inferred))):
            meanings.append((group, held))
        elif not _automatic(group):
            notes.append(f"{noun} {_title(group)} {_loss(group, tag, tags, parts)}")
    return tags, _names(meanings, noun, notes)


def _loss(group: Group, tag: int, tags: Array, parts: str) -> str:
    """What became of a group that loses its name, which would now mislead."""
    lost = np.count_nonzero(tags[group.members] != tag)
    if lost == len(group.members):
        why = "which prevail" if isinstance(group, Inferred) else "no larger"
        return f"is dropped: all its {parts} are also in other groups, {why}"
    return (
        f"overlaps other groups, which keep {lost:,} of its {len(group.members):,} {parts};"
        f" the rest have the tag {tag}, and no name"
    )


def _names(meanings: list[tuple[Group, list[int]]], noun: str, notes: list[str]) -> dict[str, int]:
    """The names of groups that are exactly one tag or several. Of a tag's names, the one to show comes last."""
    single: dict[str | None, set[int]] = defaultdict(set)
    for group, held in meanings:
        single[group.name].update(held if len(held) == 1 else [])
    names: dict[str, int] = {}
    for group, held in sorted(meanings, key=lambda pair: _prominence(pair[0])):
        if not group.name:
            continue
        if len(held) > 1 and single[group.name]:
            notes.append(f"{noun} '{group.name}' means only the part of that group which is in no other")
        elif len(held) > 1:
            names |= {part_name(group.name, tag): tag for tag in held}
        elif len(single[group.name]) > 1:
            notes.append(f"{noun} {held[0]} shares the name '{group.name}' with another; refer to it by number")
        else:
            names[group.name] = held[0]
    return dict(sorted(names.items(), key=lambda pair: -pair[1])[::-1])


def _precedence(group: Group) -> tuple[bool, int, bool]:
    return isinstance(group, Inferred), len(group.members), group.name is None


def _prominence(group: Group) -> tuple[bool, int, bool]:
    """Least for the group whose name a tag is shown by."""
    return _automatic(group), len(group.members), group.tag is None and bool(_DEFAULT.fullmatch(group.name or ""))


def _automatic(group: Group) -> bool:
    """A name alone does not make it so, if the group has a number of its own."""
    return isinstance(group, Unasked) or (group.tag is None and bool(_AUTOMATIC.fullmatch(group.name or "")))


def _straddles(group: Group, groups: list[Group]) -> bool:
    """Whether a set that only carries a surface's faces lies across the edge of a user's set, and would spoil it."""
    if not isinstance(group, Unasked) or group.tag is not None:
        return False
    larger = (other for other in groups if not _automatic(other) and len(other.members) >= len(group.members))
    return any(0 < np.isin(group.members, other.members).sum() < len(group.members) for other in larger)


def _title(group: Group) -> str:
    return f"'{group.name}'" if group.name else str(group.tag)
