"""Fuzzed files of meshes, surfaces and tags, in every format that has a reader or a check of its own."""

import io
import json
import shutil
from contextlib import redirect_stderr
from pathlib import Path

import h5py
import meshio
import numpy as np
import pytest
from fuzzing import assert_results_or_refusals
from gmsh_model import export, import_gmsh
from helpers import ROOT
from test_gmsh_exports import FORMATS
from test_mesh_files import PAIR
from test_other_formats import exodus

from tcell_fem.mesh.inspection import describe
from tcell_fem.meshing.imported.closed_surface import closed_surface
from tcell_fem.meshing.imported.files import checked_listing, read_mesh

pytestmark = pytest.mark.slow

CELLS = np.array([[0, 1, 2, 3], [0, 2, 1, 4]], np.int32)
WALL = np.array([[0, 1, 3], [1, 2, 3], [2, 0, 3], [1, 0, 4], [2, 1, 4], [0, 2, 4]], np.int32)
HDF5 = ".med", ".cgns", ".h5"
TYPED = {  # what neither Gmsh nor meshio writes
    "assembly.inp": """*Part, name=P
*System
1, 0, 0, 2, 0, 0
*Node, nset=all
1, 0, 0, 0
2, 1, 0, 0
3, 0, 1, 0
4, 0, 0, 1
*Element, type=C3D4
1, 1, 2, 3, 4
*Elset, elset=cortex, generate
1, 1, 1
*End Part
*Assembly, name=A
*Instance, name=I, part=P
1, 2, 3
0, 0, 0, 0, 0, 1, 90
*End Instance
*Nset, nset=top, instance=I
1, 2, 4
*Surface, name=hilum
I.cortex, S1
*Surface, name=capsule, type=node
top, 1
*End Assembly
""",
    "systems.bdf": "CORD2C,1,,5.,0.,0.,5.,1.,0.\n,6.,0.,0.\nGRID,1,1,0.,0.,0.\nGRID,2,1,1.,0.,0.\nGRID,3,1,1.,90.,0.\n"
    "GRID,4,1,0.,0.,1.\nCTETRA,1,7,1,2,3,4\nCTRIA3,2,9,1,2,3\nENDDATA\n",
    "tetgen.node": "4 3 1 0\n1 0 0 0 5\n2 1 0 0 5\n3 0 1 0 5\n4 0 0 1 6\n",
    "tetgen.ele": "1 4 1\n1 1 2 3 4 7\n",
    "tetgen.face": "2 1\n1 1 2 3 8\n2 1 2 4 9\n",
    "grid.vtk": "# vtk DataFile Version 3.0\n\nASCII\nDATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 2\nORIGIN 5 0 0\n"
    "SPACING 1 2 3\nCELL_DATA 2\nSCALARS region int\nLOOKUP_TABLE default\n1 2\n",
}


def write(name, block, data, **options):
    with redirect_stderr(io.StringIO()):  # meshio's advice
        meshio.write(name, meshio.Mesh(PAIR, [block], **data), **options)


def try_mesh(fuzz, data, path, **keys):
    with fuzz.case(path.name, keys, data):
        report = describe(read_mesh(path, **keys))
        assert report["volume"] > 0 and json.dumps(report, allow_nan=False)


def changes(fuzz, rounds, paths):
    """Yields each path, and what it holds for the time being."""
    for path in fuzz.rounds(rounds, paths):
        whole = path.read_bytes()
        if path.suffix in HDF5:
            yield path, changed_array(fuzz, path)
        else:
            path.write_bytes(data := (fuzz.overwritten if b"\0" in whole else fuzz.edited)(whole))
            yield path, data
        path.write_bytes(whole)


def changed_array(fuzz, path):
    """An array is lost, cut short, or given another entry. Most of the bytes of such a file are the library's."""
    with h5py.File(path, "r+") as file:
        names = []
        file.visititems(lambda name, item: names.append(name) if getattr(item, "ndim", 0) and item.size else None)
        values, attributes = file[name := fuzz.choice(names)][()], dict(file[name].attrs)
        del file[name]
        if kind := fuzz.randrange(5):
            entry = fuzz.choice([0, 1, 3, -1, 100, np.nan if values.dtype.kind == "f" else 2**31 - 1])
            values.flat[fuzz.randrange(values.size)] = np.array(entry).astype(values.dtype)
            file[name] = values[:-1] if kind == 1 else values
            file[name].attrs.update(attributes)
    return name, kind, values


def gmsh_exports(fuzz):
    """Each as a mesh, and as the tags of another."""
    paths = [export(Path(name), **options) for name, (options, _) in FORMATS.items()]
    paths += [export(Path("a.inp")), export(Path("mixed.msh"), cells="mixed", order=2, partitions=2)]
    whole = export(Path("whole.msh"))
    for path, data in changes(fuzz, 5, paths):
        try_mesh(fuzz, data, path)
        try_mesh(fuzz, data, whole, **fuzz.choice([{"regions_from": path.name}, {"patches_from": path}]))


def other_meshes(fuzz):
    for name, text in TYPED.items():
        Path(name).write_text(text)
    for name in ["a.vtu", "a.vtk", "a.vol", "a.dat", "a.mdpa", "a.avs", "a.post", "a.f3grid", "a.meshb", "a.ugrid"]:
        data = {"cell_data": {"region": [[1, 2]]}, "point_data": {"c": PAIR[:, 0]}} if ".vt" in name else {}
        options = {"binary": False} if name == "a.vtu" else {}
        write(name, ("tetra", CELLS), data, **options)
    write("view.msh", ("tetra", CELLS), {"point_data": {"c": PAIR[:, 0]}}, file_format="gmsh22")
    exodus(Path("a.e"))
    for path, data in changes(fuzz, 12, sorted(Path().iterdir())):
        try_mesh(fuzz, data, path.with_suffix(".node") if path.suffix == ".face" else path)


def surfaces(fuzz):
    """As far as the closed surface, since filling it takes seconds."""
    for name in ["a.obj", "a.off", "a.ply", "a.stl"]:
        write(name, ("triangle", WALL), {})
    write("text.ply", ("triangle", WALL), {}, binary=False)
    write("binary.stl", ("triangle", WALL), {}, binary=True)
    Path("a.ply2").write_text("4\n4\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n3 0 2 1\n3 0 1 3\n3 1 2 3\n3 2 0 3\n")
    for path, data in changes(fuzz, 20, sorted(Path().iterdir())):
        with fuzz.case(path.name, data):
            assert np.isfinite(closed_surface(checked_listing(path), lenient=fuzz.random() < 0.5).volume)


def fenics_files(fuzz):
    """Each as a mesh, and as the tags of another."""
    files = ROOT / "tests/fixtures/fenics"
    names = ["dolfin_together.xdmf", "dolfin_checkpoint.xdmf", "dolfinx_bricks.xdmf", "domains.xml", "collection.xml"]
    others = ["smart.h5", "collection.h5", "dolfinx.xdmf", "dolfinx.h5", "cells.xml", "converted_facet_region.xml"]
    copies = [Path(shutil.copy(files / name, name)).resolve() for name in names + others]
    for path, data in changes(fuzz, 10, copies[: len(names)] * 11 + copies):
        path = path.with_suffix(".xdmf") if path.stem == "dolfinx" else path
        try_mesh(fuzz, data, path)
        keys = fuzz.choice([["regions_from"], ["patches_from"], ["regions_from", "patches_from"]])
        given = {key: str(path) if key == "regions_from" else path for key in keys}
        try_mesh(fuzz, data, files / "plain.xml.gz", **given)


TARGETS = gmsh_exports, other_meshes, surfaces, fenics_files


def test_every_input_gives_a_result_or_a_refusal():
    import_gmsh()
    assert_results_or_refusals(__file__, TARGETS)
