"""Exodus II files, as Cubit and MOOSE write them. meshio drops the numbers of blocks, and all side sets."""

import io
from pathlib import Path

import h5py
import numpy as np
from scipy.io import netcdf_file

from tcell_fem.arrays import Array
from tcell_fem.readers.listing import Block, Group, MeshListing
from tcell_fem.readers.meshes.parsing import SIDES, kind_of, name_of, unsupported
from tcell_fem.sources import noted, read_bytes

_SHAPES = {"TET": "tetra", "PYR": "pyramid", "WED": "wedge", "HEX": "hexahedron", "TRI": "triangle"}
_SHAPES |= dict.fromkeys(["QUA", "SHE"], "quad") | dict.fromkeys(["BAR", "BEA", "TRU", "EDG", "SPH", "CIR"], "vertex")


def read_exodus(path: Path) -> MeshListing:
    arrays, types = _variables(path)
    axes = arrays["coord"] if "coord" in arrays else [arrays[f"coord{x}"] for x in "xyz" if f"coord{x}" in arrays]
    listing = MeshListing(np.array(axes, dtype=float).T, [])
    numbers = []
    for number, tag, name in _entries(arrays, "eb"):
        if (nodes := arrays.get(f"connect{number}")) is not None:
            given = types[f"connect{number}"]
            if not (shape := _SHAPES.get(given[:3].upper())):
                raise unsupported(f"elements of type {given}")
            _add(listing, [Block(kind_of(shape, nodes.shape[1]), nodes.astype(np.int64) - 1)], tag, name)
            numbers.append(number)
    solids = listing.elements(3)
    for number, tag, name in _entries(arrays, "ss"):
        if (elements := arrays.get(f"elem_ss{number}")) is not None:
            _add(listing, faces := _faces(solids, elements - 1, arrays[f"side_ss{number}"] - 1), tag, name)
            if solids and (lost := len(elements) - sum(len(block.nodes) for block in faces)):
                listing.notes.append(
                    f"{lost:,} sides of the side set {name or tag!r} are not faces of any cell, and are ignored"
                )
    _add_variables(listing, arrays, numbers)
    return listing


def _variables(path: Path) -> tuple[dict[str, Array], dict[str, str]]:
    """The arrays of a netCDF file, and the type of element of those that have one."""
    if (mark := read_bytes(path, 4)) == b"CDF\5":
        raise unsupported("the CDF-5 form of netCDF", "convert it with nccopy -k nc4")
    if mark.startswith(b"CDF"):
        with netcdf_file(io.BytesIO(read_bytes(path))) as file:  # a file would reserve whatever its header promises
            found = {name: (each.data, getattr(each, "elem_type", b"")) for name, each in file.variables.items()}
    else:
        with h5py.File(noted(path), "r") as file:
            found = {name: (each[()], each.attrs.get("elem_type", b"")) for name, each in file.items()}
    types = {name: kind if isinstance(kind, str) else name_of(kind) for name, (_, kind) in found.items()}
    return {name: array for name, (array, _) in found.items()}, types


def _names(arrays: dict[str, Array], key: str) -> list[str]:
    return [name_of(row.tobytes()) for row in arrays.get(key, ())]


def _entries(arrays: dict[str, Array], prefix: str) -> list[tuple[int, int, str]]:
    """The place in the file, the tag and the name of each block or side set."""
    count = sum(name.startswith("connect" if prefix == "eb" else "elem_ss") for name in arrays)
    tags = list(arrays.get(f"{prefix}_prop1", ()))
    names = _names(arrays, f"{prefix}_names")
    return [
        (at + 1, int(tags[at]) if at < len(tags) else 0, names[at] if at < len(names) else "")
        for at in range(max(count, len(tags)))
    ]


def _add(listing: MeshListing, blocks: list[Block], tag: int, name: str) -> None:
    members = listing.add_blocks(blocks)
    if tag or name:
        listing.groups.append(Group(members, tag or None, name or None))


def _faces(solids: list[tuple[Block, Array]], elements: Array, sides: Array) -> list[Block]:
    faces = []
    for (kind, nodes), members in solids:
        inside = (members[0] <= elements) & (elements <= members[-1])
        for side, corners in enumerate(SIDES[kind.rstrip("0123456789")]):
            chosen = nodes[elements[inside & (sides == side)] - members[0]]
            faces.append(Block("triangle" if len(corners) == 3 else "quad", chosen[:, corners]))
    return faces


def _add_variables(listing: MeshListing, arrays: dict[str, Array], numbers: list[int]) -> None:
    """The results at the first time, NaN on elements that have none."""
    for at, name in enumerate(_names(arrays, "name_nod_var")):
        values = arrays["vals_nod_var"][:, at] if "vals_nod_var" in arrays else arrays[f"vals_nod_var{at + 1}"]
        if len(values):
            listing.point_data[name] = values[0].astype(float)
    for at, name in enumerate(_names(arrays, "name_elem_var")):
        parts = [np.full(len(block.nodes), np.nan) for block in listing.blocks]
        for part, number in zip(parts, numbers, strict=False):
            if len(values := arrays.get(f"vals_elem_var{at + 1}eb{number}", np.empty(0))):
                part[:] = values[0]
        listing.element_data[name] = np.concatenate(parts)
