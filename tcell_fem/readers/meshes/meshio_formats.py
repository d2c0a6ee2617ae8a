"""The formats that meshio reads, kept from exiting, printing, looping at the end of a file, or dropping cells."""

import gzip
import io
import math
import re
import warnings
from contextlib import ExitStack, redirect_stderr, redirect_stdout, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.listing import Block, Group, MeshListing
from tcell_fem.readers.meshes import meshio_checks
from tcell_fem.readers.meshes.legacy_vtk import read_legacy
from tcell_fem.readers.meshes.parsing import MAX_BYTES, unsupported
from tcell_fem.readers.meshes.tag_arrays import tag_names
from tcell_fem.readers.meshes.vtu import plain_vtu
from tcell_fem.sources import read_bytes
from tcell_fem.text import read_text

_EXCLUDED = (".svg", ".wkt")  # meshio cannot read the one, and never returns from the other if it is damaged
_LOOPING = {"ansys": "rb", "mdpa": "rb", "ply": "rb", "tecplot": "r", "permas": "r"}
_BINARY = ("cgns", "h5m", "hmf", "medit")  # the others may be text
_COMPRESSED = ("cgns", "h5m", "hmf", "vtu")  # in the others, every number takes at least a byte


class _Finite(io.BufferedReader):
    """A file that fails when it is read again and again at its end."""

    misses = 0

    def _counted(self, data: bytes) -> bytes:
        self.misses = 0 if data else self.misses + 1
        if self.misses > 100:
            raise Damaged("it ends too soon")
        return data

    def read(self, size: int | None = -1, /) -> bytes:
        return self._counted(super().read(size))

    def read1(self, size: int = -1, /) -> bytes:
        return self._counted(super().read1(size))

    def readline(self, size: int | None = -1, /) -> bytes:
        return self._counted(super().readline(size))


def read_with_meshio(path: Path) -> MeshListing:
    form = _format(path)
    content = _content(path, form)
    meshio_checks.check_content(form, content)
    if form == "h5m":
        meshio_checks.check_moab(path)
    content, notes = plain_vtu(content) if form == "vtu" else (content, [])
    mesh = _load(path, form, content)
    if form == "flac3d":  # its sets count through all blocks
        mesh.cell_sets = {name: [np.concatenate(parts)] for name, parts in mesh.cell_sets.items()}
    if form == "netgen":
        _join_namesakes(mesh, content)
    listing = _listing(mesh)
    listing.notes += mesh.notes if form == "vtk" else notes
    if unread := meshio_checks.unread_groups(form, path, content):
        listing.notes.append(f"its groups are not read ({', '.join(unread)}); to use them, save it as .msh or .exo")
    if form == "ansys" and not listing.elements(3):
        raise unsupported("cells given only by their faces, as Fluent writes them", "export it as .cgns")
    meshio_checks.check_ghosts(listing.element_data.get("vtkGhostType", np.empty(0)))
    return listing


def _listing(mesh: Any) -> MeshListing:
    blocks = [Block(block.type, block.data) for block in mesh.cells]
    listing = MeshListing(mesh.points, blocks, point_data=_scalars(mesh.point_data))
    columns = {name: parts for name, parts in mesh.cell_data.items() if len({np.shape(p)[1:] for p in parts}) == 1}
    listing.element_data = _scalars({name: np.concatenate(parts) for name, parts in columns.items()})
    listing.tag_names = tag_names(mesh.field_data)
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    for name, parts in mesh.cell_sets.items():
        members = [at + np.asarray(part, int) for at, part in zip(starts, parts, strict=False) if part is not None]
        if members and not name.startswith("gmsh:"):
            listing.groups.append(Group(np.concatenate(members), name=name))
    return listing


def _format(path: Path) -> str:
    import meshio

    for suffix in ("".join(path.suffixes[-2:]).lower(), path.suffix.lower()):
        if suffix in meshio.extension_to_filetypes and suffix not in _EXCLUDED:
            return "ansys" if suffix == ".msh" else meshio.extension_to_filetypes[suffix][0]
    raise InputError(
        f"the suffix '{path.suffix}' is not that of a supported mesh format; save a volume mesh as .vtu, .msh, .vtk,"
        " .xdmf, .mesh, .med, .unv or .inp, and a surface as .stl, .obj, .ply or .off"
    )


def _content(path: Path, form: str) -> bytes:
    """The file unzipped, and if it is text, in UTF-8 with Unix line ends."""
    if path.suffix.lower() == ".gz":
        with gzip.open(io.BytesIO(read_bytes(path))) as file:
            return file.read()
    content = read_bytes(path)
    if form not in _BINARY and not re.search(rb"(?m)^(BINARY\s|format binary)|encoding=.raw", content[:1000]):
        with suppress(InputError):  # it is not text
            text = read_text(path, max_bytes=MAX_BYTES)
            return re.sub(r"\A\s*<\?xml.*?\?>", "", text).encode()  # which would declare the old encoding
    return content


def _load(path: Path, form: str, content: bytes) -> Any:
    import meshio
    from meshio._mesh import topological_dimension

    topological_dimension.update(wedge15=3, pyramid13=3)  # meshio reads these cells, and then fails to look them up
    printed = io.StringIO()
    with ExitStack() as stack:
        for context in (redirect_stdout(printed), redirect_stderr(printed), warnings.catch_warnings(action="ignore")):
            stack.enter_context(context)
        if form == "permas":  # meshio fails on the heading of a set, and would not return the set anyway
            content = re.sub(rb"(?im)^\$[EN]SET", b"$SET", content)
        if path.suffix == ".gz" or path.suffix != path.suffix.lower() or content != read_bytes(path):
            path = Path(stack.enter_context(TemporaryDirectory())) / path.name.lower().removesuffix(".gz")
            path.write_bytes(content)
        source: Any = str(path)
        if form in _LOOPING:
            source = stack.enter_context(_Finite(io.FileIO(path)))
            source = source if _LOOPING[form] == "rb" else io.TextIOWrapper(source, "utf-8", errors="replace")
        if form == "vtk":
            return read_legacy(path)
        try:
            mesh = getattr(meshio, form).read(source)
        except MemoryError as error:  # numpy's has the shape that was asked for
            if form not in _COMPRESSED and math.prod(getattr(error, "shape", ())) > len(content):
                raise Damaged("it is too short for an array that it promises") from None
            raise
    meshio_checks.check_warnings(printed.getvalue())
    return mesh


def _join_namesakes(mesh: Any, content: bytes) -> None:
    """Netgen gives one name to many faces or solids, and meshio keeps it for the last. They become one group."""
    for section, dimension in ((b"materials", 3), (b"bcnames", 2)):
        body = re.search(rb"(?m)^%b\s+\d+ *\n((?:[ \t]*\d.*\n)*)" % section, content)
        indices: dict[str, list[int]] = {}
        for index, name in re.findall(r"(\d+)[ \t]+(\S+)", body[1].decode() if body else ""):
            indices.setdefault(name, []).append(int(index))
        for name, same in indices.items():
            mesh.field_data.pop(name, None)
            if name == "default" and len(same) > 1:  # the name of whatever has none
                continue
            mesh.field_data[f"{'region' if dimension == 3 else 'patch'}:{name}"] = np.array([same[-1], dimension])
            for block, tags in zip(mesh.cells, mesh.cell_data["netgen:index"], strict=True):
                if block.dim == dimension:
                    tags[np.isin(tags, same)] = same[-1]


def _scalars(data: dict[str, Array]) -> dict[str, Array]:
    return {
        name: values.ravel().astype(float)
        for name, values in data.items()
        if values.dtype.kind in "biuf" and values.size == len(values)
    }
