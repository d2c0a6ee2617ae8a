"""MED files, as Salome and Gmsh write them. meshio gives families, of which one group may span several."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.readers.listing import Block, Inferred, MeshListing, Unasked
from tcell_fem.readers.meshes.parsing import kind_of, name_of, unsupported
from tcell_fem.sources import noted

_SHAPES = {
    "vertex": "PO1",
    "line": "SE2 SE3 SE4",
    "triangle": "TR3 TR6 TR7",
    "quad": "QU4 QU8 QU9",
    "tetra": "TE4 T10",
    "pyramid": "PY5 P13",
    "wedge": "PE6 P15 P18",
    "hexahedron": "HE8 H20 H27",
}
_SHAPE_OF = {code: shape for shape, codes in _SHAPES.items() for code in codes.split()}
_NAME_BYTES = 80


def read_med(path: Path) -> MeshListing:
    with h5py.File(noted(path), "r") as file:
        name, mesh = _only(file.get("ENS_MAA", {}), "meshes")
        if mesh.attrs.get("TYP") or mesh.attrs.get("REP"):
            raise unsupported("a structured grid" if mesh.attrs.get("TYP") else "cylindrical or spherical coordinates")
        step = mesh if "NOE" in mesh else _only(mesh, "time steps of its mesh")[1]
        if "TRF" in step or "MTF" in step:
            raise unsupported("a transformation of its coordinates")
        listing = MeshListing(step["NOE/COO"][()].reshape(int(mesh.attrs.get("ESP", 3)), -1).T, [])
        families, cells = [np.empty(0, dtype=np.int64)], step.get("MAI", {})
        for code, part in cells.items():
            if code not in _SHAPE_OF or "NOD" not in part:
                raise unsupported(f"polygons, polyhedra or other elements of MED's type {code}")
            nodes = part["NOD"][()].reshape(-1, int(part["NOD"].attrs["NBR"])).T - 1
            listing.blocks.append(Block(kind_of(_SHAPE_OF[code], nodes.shape[1]), nodes))
            families.append(part["FAM"][()] if "FAM" in part else np.zeros(len(nodes), dtype=np.int64))
        named = mesh.get("FAS") or file.get(f"FAS/{name}", {})
        _add_groups(listing, np.concatenate(families), dict(_families(named.get("ELEME", named))))
        if any("FAM" in part for part in cells.values()):
            listing.element_data["cell_tags"] = np.where(listing.dimensions == 3, np.concatenate(families), np.nan)
        if "FAM" in step["NOE"]:
            listing.point_data["point_tags"] = step["NOE/FAM"][()].astype(float)
        _add_fields(listing, file, list(cells))
    if not listing.groups or "region" in listing.element_data:  # meshio saves tags as a field
        listing.groups, listing.tag_names = [], {2: {}, 3: {}}
    return listing


def _only(group: h5py.Group, plural: str) -> tuple[str, h5py.Group]:
    if len(group) != 1:
        raise unsupported(f"{len(group)} {plural}", "export exactly one")
    return next(iter(group.items()))


def _families(folder: h5py.Group) -> Iterator[tuple[int, list[str]]]:
    """The number of each family, and the groups that its elements are in."""
    for family in folder.values():
        if "GRO" in family:
            raw = family["GRO/NOM"][()].tobytes()
            yield (
                int(family.attrs["NUM"]),
                [name_of(raw[at : at + _NAME_BYTES]) for at in range(0, len(raw), _NAME_BYTES)],
            )


def _add_groups(listing: MeshListing, families: Array, groups: dict[int, list[str]]) -> None:
    """Each family is a tag, which is called `A+B` if it alone is in just those groups. A group spans its families."""
    dimensions = listing.dimensions
    for dimension in (2, 3):
        own = np.flatnonzero(dimensions == dimension)
        titles = {tag: "+".join(groups[tag]) for tag in np.unique(families[own]).tolist() if groups.get(tag)}
        uses = Counter(titles.values())
        for tag, title in titles.items():
            name = title if uses[title] == 1 else None
            listing.groups.append(Unasked(own[families[own] == tag], tag, name))
    for name in dict.fromkeys(name for names in groups.values() for name in names):
        members = np.flatnonzero(np.isin(families, [number for number, names in groups.items() if name in names]))
        listing.groups.append(Inferred(members, name=name))
    rest = np.flatnonzero(~np.isin(families, list(groups)))
    listing.add_tags(families[rest], rest)


def _add_fields(listing: MeshListing, file: h5py.File, codes: list[str]) -> None:
    """The fields that have one value to a node or an element, NaN wherever they give none."""
    for title, steps in file.get("CHA", {}).items():
        for number, step in enumerate(steps.values()):
            name = title if len(steps) == 1 else f"{title}[{number}] - {step.attrs['PDT']:g}"
            if not np.isnan(values := _values(file, step.get("NOE"), len(listing.points))).all():
                listing.point_data[name] = values
            parts = [
                _values(file, step.get(f"MAI.{code}"), len(block.nodes))
                for code, block in zip(codes, listing.blocks, strict=True)
            ]
            if not all(np.isnan(part).all() for part in parts):
                listing.element_data[name] = np.concatenate(parts)


def _values(file: h5py.File, support: h5py.Group | None, size: int) -> Array:
    values = np.full(size, np.nan)
    for profile, part in (support or {}).items():
        where = file[f"PROFILS/{profile}/PFL"][()] - 1 if f"PROFILS/{profile}" in file else np.arange(size)
        if part["CO"].size == len(where):
            values[where] = part["CO"][()]
    return values
