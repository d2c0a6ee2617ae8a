"""Choosing a mesh file's reader."""

import errno
import logging
import re
from collections.abc import Callable
from pathlib import Path
from xml.etree.ElementTree import ParseError

import numpy as np

from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged, detail_of, refuse_lfs_pointer
from tcell_fem.readers.listing import MeshListing
from tcell_fem.readers.meshes.abaqus import read_abaqus
from tcell_fem.readers.meshes.cgns import read_cgns
from tcell_fem.readers.meshes.dolfin import read_dolfin
from tcell_fem.readers.meshes.dolfin_hdf5 import read_dolfin_hdf5
from tcell_fem.readers.meshes.exodus import read_exodus
from tcell_fem.readers.meshes.gambit import read_gambit
from tcell_fem.readers.meshes.gmsh import read_gmsh
from tcell_fem.readers.meshes.ls_dyna import read_ls_dyna
from tcell_fem.readers.meshes.med import read_med
from tcell_fem.readers.meshes.medit import read_medit
from tcell_fem.readers.meshes.meshio_formats import read_with_meshio
from tcell_fem.readers.meshes.nastran import read_nastran
from tcell_fem.readers.meshes.parsing import MAX_BYTES
from tcell_fem.readers.meshes.polygons import read_obj, read_off, read_ply2
from tcell_fem.readers.meshes.stated_space import stated_space
from tcell_fem.readers.meshes.su2 import read_su2
from tcell_fem.readers.meshes.tetgen import read_tetgen
from tcell_fem.readers.meshes.unv import read_unv
from tcell_fem.readers.meshes.xdmf import read_xdmf
from tcell_fem.sources import read_bytes

__all__ = ["read_listing", "stated_space"]

_READERS: dict[str, Callable[[Path], MeshListing]] = {
    ".inp": read_abaqus,
    ".mesh": read_medit,
    ".node": read_tetgen,
    ".ele": read_tetgen,
    ".off": read_off,
    ".obj": read_obj,
    ".ply2": read_ply2,
    ".unv": read_unv,
    ".neu": read_gambit,
    ".su2": read_su2,
    ".cgns": read_cgns,
    **dict.fromkeys([".med", ".mmed", ".rmed"], read_med),
    **dict.fromkeys([".bdf", ".nas", ".fem"], read_nastran),
    **dict.fromkeys([".key", ".k", ".dyn"], read_ls_dyna),
    **dict.fromkeys([".e", ".exo", ".ex2"], read_exodus),
}
_REFERRING = {  # their tags may be for another file's mesh
    ".xdmf": read_xdmf,
    ".xmf": read_xdmf,
    ".xml": read_dolfin,
    ".h5": read_dolfin_hdf5,
}
_AS_VOLUME = "save the mesh as .msh or .vtu"
_AS_SURFACE = "save the surface as .stl or .ply, for example with MeshLab"
_REFUSED_SUFFIXES = {
    "rad": ("Radioss", _AS_VOLUME),
    "diff": ("Diffpack", _AS_VOLUME),
    "ir3": ("Iridium", _AS_VOLUME),
    "mail": ("CEA or Code_Aster text", _AS_VOLUME),
    "p3d": ("Plot3D", _AS_VOLUME),
    "m": ("MATLAB script", _AS_VOLUME),
    "celum celum_f celum_s": ("CELUM", _AS_VOLUME),
    "pos": ("Gmsh post-processing", _AS_VOLUME),
    "wrl vrml": ("VRML", _AS_SURFACE),
    "x3d": ("X3D", _AS_SURFACE),
    "pvtu vtm pvd": ("VTK collection", "join its parts with ParaView's Merge Blocks filter, and save one .vtu"),
}
_REFUSED_HEADS = {
    rb"\AMFEM": "the MFEM format is not supported; convert it to .vtk or .vtu with MFEM's mesh-explorer",
    rb'DATASET POLYDATA|type="PolyData"': "VTK PolyData is not supported; save the surface as .stl or .ply",
    rb"\A\(-+Tochnog": f"the Tochnog format is not supported; {_AS_VOLUME}",
    rb"\A#!TDV": f"Tecplot's binary format is not supported; {_AS_VOLUME}",
}
_GMSH_HEAD = re.compile(rb"\$MeshFormat|\A\$(NO[DE]|Comments)\s")
_NASTRAN_HEAD = re.compile(rb"(?im)^(BEGIN BULK|CEND|SOL +\w|GRID[ ,*\t]+\d)")  # in a .dat, which may also be Tecplot
_ABAQUS_HEAD = re.compile(rb"(?im)^ *\*(NODE|ELEMENT|HEADING|INCLUDE)\b")  # in a .msh, as CalculiX's cgx names it
_MARKS = b"\xef\xbb\xbf\xfe\xff"  # the bytes of byte-order marks
_HEAD = 16384
_SLOW_BYTES = 20_000_000  # take long enough to read that a user is told
_OF_THE_CONTENT = None, errno.EINVAL, errno.ENAMETOOLONG  # HDF5's and gzip's errors, and a bad name of another file


def read_listing(path: Path, mesh: MeshListing | None = None) -> MeshListing:
    """What a file and those that it refers to hold, neither checked nor meshed. It may hold only tags for `mesh`."""
    reader = _reader(path)
    referring = _REFERRING.get(Path(path.name.lower().replace(".xml.gz", ".xml")).suffix)
    try:
        with np.errstate(all="ignore"):
            return referring(path, mesh) if referring and reader is not read_gmsh else reader(path)
    except (InputError, MemoryError):
        raise
    except (Exception, SystemExit) as error:  # a parser may fail in any way
        if isinstance(error, OSError) and error.errno not in _OF_THE_CONTENT:
            raise
        raise InputError(_diagnosis(error, path.suffix)) from None


def _diagnosis(error: BaseException, suffix: str) -> str:
    detail = detail_of(error)
    cut = isinstance(error, EOFError) or "truncated file" in detail  # as gzip and HDF5 say it
    if cut or isinstance(error, Damaged) or (isinstance(error, ParseError) and error.position > (1, 0)):
        return f"it is truncated, damaged, or not a {suffix} mesh{detail}; export it again"
    return (
        f"it cannot be read{detail}: it may be truncated, or not a {suffix} mesh, or use a part of that format that is"
        " not supported; export it again, for example as .msh or .vtu"
    )


def _reader(path: Path) -> Callable[[Path], MeshListing]:
    try:
        length = path.stat().st_size
        if not path.is_file():
            raise InputError("it is not a file; give the path of the mesh file itself")
        head = read_bytes(path, _HEAD).replace(b"\0", b"").lstrip(_MARKS).lstrip()  # ASCII, in whatever encoding
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(f"{getattr(error, 'strerror', error)}; check the path") from None
    suffix, gmsh = path.suffix.lower(), _GMSH_HEAD.search(head)
    for suffixes, (name, remedy) in _REFUSED_SUFFIXES.items():
        if suffix[1:] in suffixes.split() and not gmsh:
            raise InputError(f"the {name} format ({suffix}) is not supported; {remedy}")
    if not head and length <= _HEAD:
        raise InputError("the file is empty; export it again")
    if length > MAX_BYTES:
        raise InputError(f"it is larger than the limit of {MAX_BYTES:,} bytes; mesh it more coarsely")
    refuse_lfs_pointer(head)
    for pattern, message in _REFUSED_HEADS.items():
        if re.search(pattern, head):
            raise InputError(message)
    if length > _SLOW_BYTES:
        logging.getLogger("tcell_fem").info("Reading %s (%.0f MB)", path.name, length / 1e6)
    if suffix == ".dat" and _NASTRAN_HEAD.search(head.replace(b"\r", b"\n")):
        return read_nastran
    if suffix == ".msh" and not gmsh and _ABAQUS_HEAD.search(head.replace(b"\r", b"\n")):
        return read_abaqus
    return read_gmsh if gmsh else _READERS.get(suffix, read_with_meshio)
