"""Legacy and XML files as VTK itself writes them, with arrays of every type."""

import numpy as np
import pytest
from test_mesh_files import PAIR, tags

from tcell_fem.errors import InputError
from tcell_fem.meshing.imported.files import read_mesh
from tcell_fem.readers.meshes.mesh_file import read_listing, stated_space

pyvista = pytest.importorskip("pyvista")
core = pytest.importorskip("vtkmodules.vtkCommonCore")
legacy = pytest.importorskip("vtkmodules.vtkIOLegacy")
xml = pytest.importorskip("vtkmodules.vtkIOXML")

WHOLE = ["Char", "Short", "Int", "Long", "LongLong"]
TYPES = [*WHOLE, *(f"Unsigned{name}" for name in WHOLE), "SignedChar", "IdType", "Float", "Double"]
LEGACY = {
    f"{version}-{form}.vtk": {"SetFileVersion": [version], f"SetFileTypeTo{form}": []}
    for version in (42, 51)
    for form in ("ASCII", "Binary")
}
RAW = {"EncodeAppendedDataOff": []}
XML = {
    "appended.vtu": {},
    "text.vtu": {"SetDataModeToAscii": []},
    "inline.vtu": {"SetDataModeToBinary": [], "SetCompressorTypeToLZMA": []},
    "raw.vtu": RAW,
    "plain.vtu": {**RAW, "SetCompressorTypeToNone": [], "SetHeaderTypeToUInt64": [], "SetByteOrderToBigEndian": []},
}
REGIONS = {10: (None, 0.1667), 117: (None, 0.3333)}  # byte 10 is a line feed


def array(kind, name, values):
    made = getattr(core, f"vtk{kind}Array")()
    made.SetName(name)
    for value in values:
        made.InsertNextValue(chr(value) if kind == "Char" else value)
    return made


def tagged(kind="Int"):
    grid = pyvista.UnstructuredGrid({10: np.array([[0, 1, 2, 3], [0, 1, 2, 4]])}, np.array(PAIR, float))
    grid.GetCellData().AddArray(array(kind, "region", REGIONS))
    return grid


def written(grid, path, options=None):
    writer = legacy.vtkUnstructuredGridWriter() if path.suffix == ".vtk" else xml.vtkXMLUnstructuredGridWriter()
    writer.SetInputData(grid)
    writer.SetFileName(str(path))
    for method, arguments in (options or (LEGACY | XML)[path.name]).items():
        getattr(writer, method)(*arguments)
    assert writer.Write()
    return path


@pytest.mark.parametrize("name", LEGACY | XML)
@pytest.mark.parametrize("active", [False, True])
@pytest.mark.slow
def test_tags_of_every_type(tmp_path, name, active):
    for kind in TYPES:
        grid = tagged(kind)
        grid.GetCellData().SetActiveScalars("region" if active else None)
        assert tags(read_mesh(written(grid, tmp_path / name)), "regions") == REGIONS, kind


@pytest.mark.parametrize("name", LEGACY | XML)
def test_other_arrays_do_not_hide_the_tags(tmp_path, name):
    grid = tagged()
    cells, points = grid.GetCellData(), grid.GetPointData()
    grid.GetFieldData().AddArray(array("String", "Info", ["hello", "", "long " * 20, "longer " * 3000]))
    add = cells.SetPedigreeIds if name in LEGACY else cells.AddArray  # VTK's XML writer crashes on such ids
    add(array("String", "kind", ["T zone", ""]))
    cells.SetGlobalIds(array("IdType", "id", [7, 8]))
    points.AddArray(array("Bit", "flag", [1, 0, 0, 1, 1]))
    for setter, width in ((points.SetNormals, 3), (points.SetTCoords, 2), (points.SetTensors, 6)):
        setter(values := pyvista.convert_array(np.ones((5, width)), f"wide{width}", deep=True))
        values.SetComponentName(1, "second")
        values.GetRange(-1)  # which is then saved as metadata
    points.SetScalars(heights := array("Double", "height", grid.points[:, 2]))
    heights.CreateDefaultLookupTable()
    points.AddArray(array("Short", "last", [-2, -1, 0, 1, 2]))
    mesh = read_mesh(written(grid, tmp_path / name))
    assert tags(mesh, "regions") == REGIONS and "['kind'] are not read" in " ".join(mesh.notes)
    data = read_listing(tmp_path / name).point_data
    assert data["last"].tolist() == [-2, -1, 0, 1, 2] and np.array_equal(data["height"], grid.points[:, 2])
    assert name in XML or data["flag"].tolist() == [1, 0, 0, 1, 1]


@pytest.mark.parametrize("name", LEGACY)
def test_cells_of_every_shape_with_a_named_tag(tmp_path, name):
    cells = pytest.importorskip("pyvista.examples.cells")
    shapes = [cells.Wedge(), cells.Hexahedron(), cells.Pyramid(), cells.QuadraticTetrahedron()]
    grid = pyvista.merge([shape.translate([5 * i, 0, 0]) for i, shape in enumerate(shapes)])
    grid.cell_data["region"], grid.field_data["region:T zone"] = [1, 2, 3, 4], [2, 3]
    found = tags(read_mesh(written(grid, tmp_path / name)), "regions")
    volumes = abs(grid.compute_cell_sizes()["Volume"])
    assert [found[tag][1] for tag in (1, 2, 3, 4)] == pytest.approx(volumes, abs=1e-4) and found[2][0] == "T zone"


def test_a_long_of_four_bytes(tmp_path):
    path = written(tagged(), tmp_path / "51-Binary.vtk")
    content = path.read_bytes()
    assert content.count(b" int\n") == 1
    path.write_bytes(content.replace(b" int\n", b" long\n"))
    assert tags(read_mesh(path), "regions") == REGIONS


@pytest.mark.parametrize("name", ["42-Binary.vtk", "51-Binary.vtk", "51-ASCII.vtk", "raw.vtu"])
def test_a_file_cut_inside_its_last_array_is_damaged(tmp_path, name):
    path = written(tagged(), tmp_path / name)
    path.write_bytes(path.read_bytes()[: -40 if name in XML else -5])
    with pytest.raises(InputError, match="truncated, damaged"):
        read_mesh(path)


def test_lz4_is_refused_by_name(tmp_path):
    with pytest.raises(InputError, match=r"LZ4 compression.*ZLib"):
        read_mesh(written(tagged(), tmp_path / "a.vtu", {"SetCompressorTypeToLZ4": []}))


@pytest.mark.parametrize("name", [*LEGACY, *XML, "base64.vtu"])
def test_the_space_that_slicer_states(tmp_path, name):
    grid = pyvista.UnstructuredGrid({10: np.array([[0, 1, 2, 3]])}, np.eye(4, 3))
    grid.GetFieldData().AddArray(array("String", "SPACE", ["RAS"]))
    writer = legacy.vtkUnstructuredGridWriter() if name in LEGACY else xml.vtkXMLUnstructuredGridWriter()
    for method, arguments in (LEGACY | XML).get(name, {"SetCompressorTypeToNone": []}).items():
        getattr(writer, method)(*arguments)
    writer.SetInputData(grid)
    writer.SetFileName(str(tmp_path / name))
    writer.Write()
    assert stated_space(tmp_path / name) == "RAS"
    assert len(read_mesh(tmp_path / name).cells) == 1
