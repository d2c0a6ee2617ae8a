"""Regions and patches from cell arrays: the one that the study names, or else the one that plainly holds tags."""

import re

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.mesh.tet_mesh import UNTAGGED
from tcell_fem.readers.listing import MeshListing, whole

_REGION = re.compile(
    r"regions?(_?ids?)?|mat(erials?)?_?(ids?)?|(sub)?domains?|labels?|(cell_?)?(tags?|markers?)|zones?|attribute"
    r"|cellentityids|name_to_read|gmsh:physical|\w+:(ref|material|index|tag)|physical_region|mf3",
    re.IGNORECASE,
)
_PATCH = re.compile(
    r"patch(es)?(_?ids?)?|boundary(_?ids?)?|facet?_?(tags?|markers?|ids?)|facet_region|mf2", re.IGNORECASE
)
_LAST_RESORT = re.compile(r"physical_region|facet_region|mf[23]", re.IGNORECASE)  # any other usual name beats these
_BOOKKEEPING = re.compile(r"gmsh:.*|\w+:ref|vtk[A-Z].*")
_UNSET = (2.0**32 - 1, 2.0**64)  # the largest size_t, which is FEniCS's mark for an entity without a tag
_MOST_TAGS = 100  # an array with more distinct values than this is taken for counts, or for the numbers of cells


def suggests_tags(name: str) -> bool:
    return bool(_REGION.fullmatch(name) or _PATCH.fullmatch(name))


def cell_arrays(listing: MeshListing, dimension: int = 3) -> dict[str, Array]:
    """The values that each array has for the elements of one dimension, if it has any."""
    inside = listing.dimensions == dimension
    return {name: values[inside] for name, values in listing.element_data.items() if not np.isnan(values[inside]).all()}


def likely_tags(listing: MeshListing, dimension: int) -> list[str]:
    """The arrays that would tag some elements of this dimension."""
    arrays = _tags(listing, dimension)
    return [name for name, tags in arrays.items() if tags.any() and not _BOOKKEEPING.fullmatch(name)]


def add_regions(listing: MeshListing, name: str | None = None) -> str | None:
    """Group the cells by this array, or by the usual one. Returns the array that was used."""
    arrays, choices = _tags(listing, 3), _choices(listing, 3)
    if name is None:
        for unfit in filter(suggests_tags, sorted(cell_arrays(listing).keys() - arrays.keys())):
            listing.notes.append(f"the cell array '{unfit}' is kept as data, not as tags: not all its values are whole")
        name = next(iter(choices), None)
        if name != "region":
            _note_unused(listing, name, choices, arrays)
    elif name not in arrays:
        raise InputError(f"the cell array '{name}' cannot hold tags: not all its values are whole")
    if name is not None:
        _add(listing, 3, name, named=name in (choices[:1] or [name]))
    return name


def add_patches(listing: MeshListing, fallback: str | None = None) -> None:
    """Group the facets by the usual array, or else by `fallback`."""
    likely, choices = likely_tags(listing, 2), _choices(listing, 2)
    choices = choices or [name for name in likely if name == fallback]
    if choices:
        _add(listing, 2, choices[0], named=True)
    on_cells = cell_arrays(listing)
    unused = [name for name in likely if name not in choices[:1] and not (choices and name in on_cells)]
    if unused and choices:
        listing.notes.append(f"patches are taken from the array '{choices[0]}', and not from {quoted(unused)}")
    elif unused:
        remedy = "give this file as patches_from too" if len(unused) == 1 else "name the one to use 'patch'"
        listing.notes.append(f"the facets' values in {quoted(unused)} are not used as patches; {remedy}")


def drop_spent_arrays(listing: MeshListing) -> None:
    """Leave only what is data on the cells or the nodes."""
    if listing.tag_names is None:
        return
    spent = {"region", "patch"} & {name for dimension in (2, 3) for name in _tags(listing, dimension)}
    if listing.elements(3):
        spent |= listing.element_data.keys() - cell_arrays(listing).keys()
    for data, names in ((listing.point_data, set()), (listing.element_data, spent)):
        for name in names | set(filter(_BOOKKEEPING.fullmatch, data)):
            del data[name]


def quoted(names: list[str]) -> str:
    return ", ".join(f"'{name}'" for name in names)


def _tags(listing: MeshListing, dimension: int) -> dict[str, Array]:
    arrays = cell_arrays(listing, dimension)
    arrays = {name: np.where(np.isnan(v) | np.isin(v, _UNSET), UNTAGGED, v) for name, v in arrays.items()}
    return {name: tags for name, tags in arrays.items() if whole(tags)}


def _choices(listing: MeshListing, dimension: int) -> list[str]:
    """The arrays whose names suggest tags, best first; or else the only one that the file presents as tags."""
    if listing.tag_names is None:
        return []
    arrays, on_cells = _tags(listing, dimension), cell_arrays(listing)
    choices = sorted(filter(_REGION.fullmatch, arrays), key=lambda name: name != "region")
    if dimension == 2:
        choices = sorted(filter(_PATCH.fullmatch, arrays), key=lambda name: name != "patch") + choices
    choices.sort(key=lambda name: bool(_LAST_RESORT.fullmatch(name)))
    plain = [name for name in likely_tags(listing, dimension) if name in listing.tag_arrays or name not in on_cells]
    return choices or (plain if len(plain) == 1 else [])


def _note_unused(listing: MeshListing, used: str | None, choices: list[str], arrays: dict[str, Array]) -> None:
    def might(name: str) -> bool:
        return name in listing.tag_arrays or 1 < len(np.unique(arrays[name])) <= _MOST_TAGS

    others = [name for name in dict.fromkeys([*choices, *filter(might, likely_tags(listing, 3))]) if name != used]
    if others and used:
        listing.notes.append(
            f"regions are taken from the cell array '{used}', and not from {quoted(others)}; regions_from chooses"
        )
    elif others and not any((listing.dimensions[group.members] == 3).any() for group in listing.groups):
        listing.notes.append(
            f"the whole numbers in the cell array {quoted(others)} are not used as regions;"
            f' if they are tags, set regions_from = "{others[0]}"'
        )


def _add(listing: MeshListing, dimension: int, name: str, named: bool) -> None:
    values, names = cell_arrays(listing, dimension)[name], (listing.tag_names or {}).get(dimension) if named else None
    if np.isin(values, _UNSET).any() and (values == UNTAGGED).any():
        listing.notes.append(f"in the array '{name}', both 0 and the largest size_t mean untagged; number tags from 1")
    listing.add_tags(_tags(listing, dimension)[name], np.flatnonzero(listing.dimensions == dimension), names)
