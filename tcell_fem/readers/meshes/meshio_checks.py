"""What meshio would skip or misread in a sound file, found so that it can be refused or reported by name."""

import re
from pathlib import Path

import h5py
import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.meshes.legacy_vtk import unread_cells
from tcell_fem.readers.meshes.medit import HARMLESS
from tcell_fem.readers.meshes.parsing import unsupported

_SKIPPED = {  # by format: a pattern in the file, and what it stands for
    "vtk": {rb"\nDIRECTION ": "a rotated grid (DIRECTION)"},
    "tecplot": {rb"(?ims)^\s*ZONE\b.*^\s*ZONE\b": "several zones"},
    "permas": {
        rb"(?ims)^\s*\$COOR.*^\s*\$COOR": "several $COOR blocks",
        rb"(?im)^\s*\$COOR.*(CYL|SPH|RSYS)": "coordinates in a local or curvilinear system ($COOR)",
        rb"(?im)^\s*\$(INCLUDE|INSERT)": "an $INCLUDE or $INSERT",
    },
    "mdpa": {
        rb"(?s)Begin Nodes.*Begin Nodes": "several blocks of Nodes",
        rb"Begin Geometries": "a block of Geometries",
    },
}
_GROUPS = {  # by format: the heading of a group that meshio passes over
    "permas": rb"(?im)^[ \t]*(\$(?:ESET|SURFACE|SFSET)\b.*)",
    "mdpa": rb"(?m)^[ \t]*Begin ((?:SubModelPart|Mesh)[ \t]+\S+)",
}
_HIDDEN = 32  # the bit of vtkGhostType for a cell that is not part of the mesh


def check_content(form: str, content: bytes) -> None:
    for pattern, what in _SKIPPED.get(form, {}).items():
        if re.search(pattern, content):
            raise unsupported(what)
    if form == "vtu" and len(re.findall(rb"<Piece\s", content)) > 1:
        raise InputError("it is saved in several pieces; join them with ParaView's Clean to Grid filter")
    if form == "mdpa":
        _check_kratos(content)


def unread_groups(form: str, path: Path, content: bytes) -> list[str]:
    """The groups that meshio passes over, as the file calls them."""
    found = re.findall(_GROUPS[form], content) if form in _GROUPS else []
    groups = [" ".join(heading.decode(errors="replace").split()) for heading in found]
    if form == "mdpa" and len(properties := set(_column(content, b"Elements", 1))) > 1:
        groups += [f"Properties {number}" for number in sorted(properties)]
    if form == "h5m":
        with h5py.File(path, "r") as file:
            tags = ("MATERIAL_SET", "NEUMANN_SET")
            groups += [tag for tag in tags if f"tstt/tags/{tag}/id_list" in file or f"tstt/sets/tags/{tag}" in file]
    return groups


def _column(content: bytes, block: bytes, index: int) -> list[int]:
    bodies = re.findall(rb"(?s)Begin %b[^\n]*\n(.*?)End %b" % (block, block), content)
    rows = (line.partition(b"//")[0].split() for body in bodies for line in body.splitlines())
    return [int(row[index]) for row in rows if row]


def _check_kratos(content: bytes) -> None:
    """meshio takes the nodes to be numbered 1, 2, 3, …."""
    if (labels := _column(content, b"Nodes", 0)) != list(range(1, len(labels) + 1)):
        raise unsupported("nodes that are not numbered 1, 2, 3, …")


def check_moab(path: Path) -> None:
    with h5py.File(path, "r") as file:
        if file["tstt/nodes/coordinates"].attrs.get("start_id", 1) != 1:
            raise unsupported("nodes that are not numbered from 1")


def check_warnings(printed: str) -> None:
    """meshio only warns of what it leaves out."""
    printed = " ".join(printed.split())
    if skipped := re.search(r"cannot handle \(type (\d+)", printed):
        raise unread_cells(skipped[1])
    if "before GmfEnd" in printed:
        raise Damaged("it stops before its End")
    for keyword in re.findall(r"doesn't know Gmf(\w+)", printed):
        if not HARMLESS.fullmatch(keyword):
            raise unsupported(f"the Medit keyword {keyword} in binary", "save it as .mesh")


def check_ghosts(flags: Array) -> None:
    if (flags.astype(np.int64) & _HIDDEN).any():
        raise unsupported("hidden cells (vtkGhostType)", "apply ParaView's Remove Ghost Information filter")
