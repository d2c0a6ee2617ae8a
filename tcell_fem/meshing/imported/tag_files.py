"""A mesh's regions and patches, from where the study says that they are: its own file, a named array, another file."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from tcell_fem.errors import InputError
from tcell_fem.readers.listing import MeshListing
from tcell_fem.readers.meshes.mesh_file import read_listing
from tcell_fem.readers.overlay import merged, on_nodes_of, restricted
from tcell_fem.readers.tag_choice import add_patches, add_regions, cell_arrays, drop_spent_arrays, likely_tags, quoted


def tagged(listing: MeshListing, path: Path, regions_from: str | None, patches_from: Path | None) -> MeshListing:
    """The listing of the file `path`, with all its groups. What a key asks for replaces what the file has."""
    if not listing.elements(3):
        if regions_from is not None or patches_from:
            key = "patches_from" if patches_from else "regions_from"
            raise InputError(f"it is a surface, whose tags are not carried over; remove {key}", f"geometry.{key}")
        add_patches(replace(listing, notes=[]))  # only so that the mesher can say that they are lost
        drop_spent_arrays(listing)
        return listing

    second, parts = None, {}
    if patches_from:
        with _blaming("patches_from", patches_from):
            second = _read(patches_from, listing)
            parts[2] = _groups_in(second, listing, 2, regions_from)

    array = None
    if regions_from is None:
        array = add_regions(listing)
        if second and not restricted(listing, 3).groups and (unused := likely_tags(second, 3)):
            listing.notes.append(f'the file of patches has cell tags too; regions_from = "{unused[0]}" would use them')
    elif regions_from in cell_arrays(listing):
        with _blaming("regions_from"):
            own = restricted(listing, 3)
            _ungroup(listing, 3)
            array = add_regions(listing, regions_from)
            _note_replaced(listing, own, restricted(listing, 3), "regions_from")
    elif second and regions_from in cell_arrays(second):
        with _blaming("regions_from", patches_from):
            parts[3] = _groups_in(second, listing, 3, regions_from)
    else:
        with _blaming("regions_from", file := _file_of_regions(listing, path, regions_from, second)):
            parts[3] = _groups_in(_read(file, listing), listing, 3, None)
    add_patches(replace(listing, notes=[]) if second else listing, array)
    drop_spent_arrays(listing)

    for dimension, part in parts.items():
        _note_replaced(
            listing, restricted(listing, dimension), part, "patches_from" if dimension == 2 else "regions_from"
        )
        _ungroup(listing, dimension)
    return merged([listing, *parts.values()]) if parts else listing


@contextmanager
def _blaming(key: str, file: Path | None = None) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{key} {file}: {error.message}" if file else error.message, f"geometry.{key}") from None


def _read(path: Path, mesh: MeshListing) -> MeshListing:
    other = read_listing(path, mesh)
    other.check_arrays()
    other.points = np.pad(np.nan_to_num(other.points), ((0, 0), (0, 3 - other.points.shape[1])))
    return other


def _groups_in(other: MeshListing, mesh: MeshListing, dimension: int, array: str | None) -> MeshListing:
    """The cells or the facets of another file, with their groups, on the nodes of `mesh`."""
    noun, likely = "cells" if dimension == 3 else "facets", likely_tags(other, dimension)
    notes = list(other.notes)
    if dimension == 3 and array:
        _ungroup(other, 3)
        add_regions(other, array)
    elif not restricted(other, dimension).groups:
        sole = likely[0] if len(likely) == 1 else None
        if dimension == 2:
            add_patches(other, sole or array)
        elif not add_regions(other) and sole:
            other.notes = notes[:]
            add_regions(other, sole)
    part = restricted(other, dimension)
    if not part.groups and likely:
        usual = "region" if dimension == 3 else "patch"
        raise InputError(f"its {noun} have several arrays, {quoted(likely)}; save one alone, or name it '{usual}'")
    if not part.groups:
        cells = "; its tags are on cells, for regions_from" if dimension == 2 and likely_tags(other, 3) else ""
        raise InputError(f"it has no {noun} with tags, which are whole numbers other than 0{cells}")
    try:
        part = on_nodes_of(mesh, part)
    except InputError as error:
        raise InputError(f"it is for another mesh, or in another unit: {error.message}") from None
    part.notes, other.notes = [note for note in other.notes if note not in mesh.notes], []
    return part


def _file_of_regions(listing: MeshListing, path: Path, name: str, second: MeshListing | None) -> Path:
    with suppress(OSError, ValueError):
        if (path.parent / name).is_file():
            return path.parent / name
    names = [*cell_arrays(listing), *(cell_arrays(second) if second else ())]
    there = f"its cell arrays are {quoted(list(dict.fromkeys(names)))}" if names else "it has no cell arrays"
    if name in listing.point_data or name in listing.element_data:
        fault = f"is an array on {'nodes' if name in listing.point_data else 'facets'}, not on cells"
    else:
        fault = "is neither one of its cell arrays nor a file, taken from the mesh's folder"
    raise InputError(f"regions_from = '{name}' {fault}; {there}", "geometry.regions_from")


def _ungroup(listing: MeshListing, dimension: int) -> None:
    outside = listing.dimensions != dimension
    groups = [group._replace(members=group.members[outside[group.members]]) for group in listing.groups]
    listing.groups = [group for group in groups if len(group.members)]


def _note_replaced(listing: MeshListing, old: MeshListing, new: MeshListing, key: str) -> None:
    kept = {(group.tag, group.name) for group in new.groups}
    if lost := [group.name or str(group.tag) for group in old.groups if (group.tag, group.name) not in kept]:
        listing.notes.append(f"{key} replaces the tags in the mesh's own file, which are {quoted(lost)}")
