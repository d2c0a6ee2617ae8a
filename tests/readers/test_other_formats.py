"""What other programs put in their formats, and Gmsh does not: it is honoured, or refused by name."""

import errno
import gzip

import h5py
import meshio
import numpy as np
import pytest
from scipy.io import netcdf_file
from test_mesh_files import CORNERS, PAIR, cube, from_text, saved, tags

from tcell_fem.errors import InputError
from tcell_fem.mesh.inspection import describe
from tcell_fem.meshing.imported.files import read_mesh
from tcell_fem.readers.meshes import mesh_file
from tcell_fem.sources import recording

CELLS = np.array([[0, 1, 2, 3], [0, 1, 2, 4]])
GRIDS = "GRID,1,,0.,0.,0.\nGRID,2,,1.,0.,0.\nGRID,3,,0.,1.,0.\nGRID,4,,0.,0.,1.\n"
TETRA = "CTETRA,1,7,1,2,3,4\nENDDATA\n"


def test_nastran_systems_includes_and_every_kind_of_field(tmp_path):
    (tmp_path / "nodes.bdf").write_text(
        "GRID           1       0      5.      0.      0.\n"
        "GRID\t2\t\t2.\t0.\t0.\n"  # cylindrical, by GRDSET
        "GRID*                  3               1           3.0+0            9.D1*G3\n*G3                  0.0\n"
        "grid,4,2,40.-1,0.,0.\n"  # spherical
    )
    deck = """SOL 101
CEND
SET 1 = 1,2
BEGIN BULK
$ system 1 has its origin at x = 5 and its z along the basic y; system 2 is given in system 1
CORD2C,1,,5.,0.,0.,5.,1.,0.,+C1
+C1,6.,0.,0.
CORD2S,2,1,0.,0.,0.,0.,0.,1.
,1.,0.,0.
GRDSET,,1
INCLUDE 'nod
   es.bdf'
CTRIA3,2,9,1,2,3,45.
"""
    with recording() as files:
        mesh = from_text(tmp_path / "a.dat", deck + TETRA)
    np.testing.assert_allclose(mesh.points, [[5, 0, 0], [7, 0, 0], [5, 0, -3], [5, 4, 0]], atol=1e-14)
    assert (tags(mesh, "regions"), tags(mesh, "patches")) == ({7: (None, 4)}, {9: (None, 3)})
    assert tmp_path / "nodes.bdf" in files


def test_ls_dyna_columns_parts_and_segments(tmp_path):
    nodes = "".join(f"{i + 1:8}{x:16}{y:16}{z:16}       0       0\n" for i, (x, y, z) in enumerate(CORNERS))
    wedges = [(1, 1, 1, 2, 6, 5, 3, 3, 7, 7), (2, 2, 1, 3, 7, 5, 4, 4, 8, 8)]
    solids = "".join(
        "".join(f"{n:8}" for n in row[:2]) + "\n" + "".join(f"{n:8}" for n in row[2:]) + "\n" for row in wedges
    )
    segment = "".join(f"{n:10}" for n in (1, 2, 6, 5))
    text = f"*KEYWORD\n*PART\n$# title\ncortex\n{1:10}{1:10}\n*NODE\n{nodes}*ELEMENT_SOLID\n{solids}"
    mesh = from_text(
        tmp_path / "a.k", f"{text}*SET_SEGMENT_TITLE\nhilum\n{4:10}       0.0\n{segment}       0.0\n*END\n"
    )
    assert tags(mesh, "regions") == {1: ("cortex", 0.5), 2: (None, 0.5)}
    assert tags(mesh, "patches") == {4: ("hilum", 1)}


def test_a_med_group_spans_its_families(tmp_path):
    points, cells = cube().points, cube().cells
    mesh = meshio.Mesh(points, [("tetra", cells)], cell_data={"cell_tags": [np.repeat([-1, -2, -3], 16)]})
    mesh.cell_tags = {-1: ["cortex"], -2: ["cortex"], -3: ["medulla"]}
    mesh.point_data["x"], mesh.cell_data["n"] = points[:, 0], [np.arange(48.0)]
    meshio.write(tmp_path / "a.med", mesh)
    back = read_mesh(tmp_path / "a.med")
    assert tags(back, "regions") == {-2: ("cortex", 0.6667), -3: ("medulla", 0.3333)}
    assert back.regions.tolist() == np.repeat([-1, -2, -3], 16).tolist()
    assert back.point_data["x"].tolist() == points[:, 0].tolist() and back.cell_data["n"].tolist() == list(range(48))
    with h5py.File(tmp_path / "a.med", "r+") as file:
        file["ENS_MAA/mesh"].attrs["REP"] = 1
    with pytest.raises(InputError, match="cylindrical"):
        read_mesh(tmp_path / "a.med")


def test_overlapping_med_groups_and_the_families_of_nodes(tmp_path):
    mesh = meshio.Mesh(PAIR, [("tetra", CELLS)], {"point_tags": np.arange(5)}, {"cell_tags": [np.array([-1, -2])]})
    mesh.cell_tags = {-1: ["A"], -2: ["A", "B"]}
    meshio.write(tmp_path / "a.med", mesh)
    back = read_mesh(tmp_path / "a.med")
    assert back.region_names == {"A": -1, "A+B": -2, "B": -2} and "'A' means only the part" in back.notes[0]
    assert back.point_data["point_tags"].tolist() == list(range(5))


@pytest.mark.parametrize("name", ["physical_region", "mf3"])
def test_the_usual_arrays_beat_those_of_fenics(tmp_path, name):
    path = saved(tmp_path / "a.vtu", PAIR, [("tetra", CELLS)], cell_data={name: [[1, 2]], "zone": [[5, 7]]})
    assert read_mesh(path).regions.tolist() == [5, 7]


def test_su2_keeps_its_array_and_counts_on_from_the_last_marker(tmp_path):
    text = "NDIME= 3\nNELEM= 1\n10 0 1 2 3\nNPOIN= 4\n0 0 0\n1 0 0\n0 1 0\n0 0 1\nNMARK= 3\n"
    for tag, face in (("5", "0 1 2"), ("2", "0 1 3"), ("wall", "0 2 3")):
        text += f"MARKER_TAG= {tag}\nMARKER_ELEMS= 1\n5 {face}\n"
    (tmp_path / "a.su2").write_text(text)
    mesh = read_mesh(tmp_path / "a.su2")
    assert (mesh.patch_names, mesh.cell_data["su2:tag"].tolist(), mesh.notes) == ({"wall": 3}, [0], ())


@pytest.mark.parametrize("suffix", ["post", "mdpa", "h5m"])
def test_groups_that_are_not_read_are_named(tmp_path, suffix):
    meshio.write(path := tmp_path / f"a.{suffix}", meshio.Mesh(PAIR, [("tetra", CELLS)]))
    if suffix == "h5m":
        with h5py.File(path, "r+") as file:
            file["tstt/tags/MATERIAL_SET/id_list"] = [8]
    elif suffix == "post":
        path.write_text(path.read_text().replace("$END STRUCTURE", "$ESET NAME=cortex\n1\n$END STRUCTURE"))
    else:
        group = "Begin SubModelPart cortex\nBegin SubModelPartElements\n1\nEnd SubModelPartElements\nEnd SubModelPart\n"
        path.write_text(path.read_text() + group)
    mesh = read_mesh(path)
    assert describe(mesh)["volume"] == pytest.approx(0.5)
    assert ("MATERIAL_SET" if suffix == "h5m" else "cortex") in mesh.notes[0]


def test_med_tags_in_families_or_in_a_field(tmp_path):
    for array in ("cell_tags", "region"):
        path = saved(
            tmp_path / "a.med", PAIR, [("tetra", CELLS), ("triangle", [[0, 1, 3]])], cell_data={array: [[1, 2], [3]]}
        )
        mesh = read_mesh(path)
        assert tags(mesh, "regions") == {1: (None, 0.1667), 2: (None, 0.3333)}
        assert (tags(mesh, "patches"), mesh.notes) == ({3: (None, 0.5)}, ())


@pytest.mark.parametrize("binary", [False, True])
def test_a_structured_grid_as_vtk_writes_it(tmp_path, binary):
    grid = pytest.importorskip("pyvista").ImageData(dimensions=(3, 2, 2), spacing=(1, 2, 3), origin=(5, 0, 0))
    grid["region"] = np.array([1, 2], dtype=np.int32)
    grid.save(tmp_path / "a.vtk", binary=binary)
    assert tags(read_mesh(tmp_path / "a.vtk"), "regions") == {1: (None, 6), 2: (None, 6)}


def test_exodus_blocks_as_vtk_writes_them(tmp_path):
    pyvista, exodus = pytest.importorskip("pyvista"), pytest.importorskip("vtkmodules.vtkIOExodus")
    grid = pyvista.UnstructuredGrid({10: CELLS}, PAIR)
    grid["ObjectId"], grid["x"] = np.array([3, 8], dtype=np.int32), PAIR[:, 0]
    writer = exodus.vtkExodusIIWriter()
    writer.SetFileName(str(tmp_path / "a.exo"))
    writer.SetInputData(grid)
    writer.Write()
    mesh = read_mesh(tmp_path / "a.exo")
    assert {tag: volume for tag, (_, volume) in tags(mesh, "regions").items()} == {3: 0.1667, 8: 0.3333}
    assert mesh.point_data["x"].tolist() == mesh.points[:, 0].tolist()


def exodus(path, **changes):
    arrays = {"coord": PAIR.T, "connect1": CELLS[:1] + 1, "connect2": np.array([[1, 3, 2, 5]]), "eb_prop1": [3, 8]}
    arrays |= {"ss_prop1": [5], "elem_ss1": [1, 2], "side_ss1": [2, 1], "ss_names": [list("hilum\0")]}
    with netcdf_file(path, "w") as file:
        for name, values in (arrays | changes).items():
            values = np.array(values, {"coord": "d", "ss_names": "c"}.get(name, "i"))
            for axis, size in enumerate(values.shape):
                file.createDimension(f"{name}{axis}", size)
            variable = file.createVariable(name, values.dtype, [f"{name}{axis}" for axis in range(values.ndim)])
            variable[:], variable.elem_type = values, "TETRA4"
    return path


def test_exodus_side_sets(tmp_path):
    assert tags(read_mesh(exodus(tmp_path / "a.e")), "patches") == {5: ("hilum", round(3**0.5 / 2 + 1, 4))}


def test_cgns_mixed_sections_and_conditions_on_nodes(tmp_path):
    def node(parent, name, label, data=None):
        group = parent.create_group(name)
        group.attrs["label"] = np.bytes_(label)
        if data is not None:
            group[" data"] = np.frombuffer(data, np.int8) if isinstance(data, bytes) else data
        return group

    with h5py.File(tmp_path / "a.cgns", "w") as file:
        zone = node(node(file, "Base", "CGNSBase_t"), "node", "Zone_t")
        node(zone, "ZoneType", "ZoneType_t", b"Unstructured")
        grid = node(zone, "GridCoordinates", "GridCoordinates_t")
        for axis, values in zip("XYZ", PAIR.T, strict=True):
            node(grid, f"Coordinate{axis}", "DataArray_t", values)
        section = node(zone, "tissue", "Elements_t", [20, 0])
        node(section, "ElementRange", "IndexRange_t", [1, 4])
        node(section, "ElementConnectivity", "DataArray_t", [10, 1, 2, 3, 4, 5, 1, 2, 4, 10, 1, 2, 3, 5, 5, 1, 3, 5])
        node(node(node(zone, "ZoneBC", "ZoneBC_t"), "hilum", "BC_t"), "PointList", "IndexArray_t", [[1], [3], [5]])
    mesh = read_mesh(tmp_path / "a.cgns")
    assert list(tags(mesh, "regions").values()) == [("tissue", 0.5)]
    assert list(tags(mesh, "patches").values()) == [("hilum", 1)]
    with h5py.File(tmp_path / "a.cgns", "r+") as file:
        del file["Base/node/ZoneBC/hilum/PointList"]
        node(file["Base/node/ZoneBC/hilum"], "PointRange", "IndexRange_t", [1, 10**14])
    with pytest.raises(InputError, match="range of 'hilum'"):
        read_mesh(tmp_path / "a.cgns")


@pytest.mark.parametrize("name", ["a.vol", "a.vol.gz"])
def test_a_netgen_name_covers_all_its_faces(tmp_path, name):
    points = "".join(f"{x} {y} {z}\n" for x, y, z in PAIR)
    faces = "1 1 1 0 3 1 2 4\n2 2 1 0 3 1 2 5\n3 3 1 0 3 1 3 4\n4 4 1 0 3 1 3 5\n"
    text = f"mesh3d\ndimension\n3\nsurfaceelements\n4\n{faces}volumeelements\n2\n1 4 1 2 3 4\n1 4 1 2 3 5\n"
    text += f"points\n5\n{points}materials\n1\n1 wall\nbcnames\n4\n1\twall\n2\twall\n3\tdefault\n4\tdefault\nendmesh\n"
    (tmp_path / name).write_bytes(gzip.compress(text.encode()) if name.endswith("gz") else text.encode())
    mesh = read_mesh(tmp_path / name)
    assert tags(mesh, "patches") == {2: ("wall", 1.5), 3: (None, 0.5), 4: (None, 1)}
    assert mesh.region_names == {"wall": 1}


def test_flac3d_groups_across_blocks(tmp_path):
    points = "".join(f"G {i + 1} {x} {y} {z}\n" for i, (x, y, z) in enumerate([*CORNERS[:5], [0, 0, -3]]))
    zones = 'Z P5 1 1 2 4 5 3\nZ T4 2 1 2 4 6\nZGROUP "low" SLOT 1\n2\n'
    assert list(tags(from_text(tmp_path / "a.f3grid", points + zones), "regions").values()) == [("zone:low:1", 0.5)]


def test_cgx_names_its_abaqus_file_msh(tmp_path):
    nodes = "** cgx\n*NODE, NSET=Nall\n1,0,0,0\n2,3,0,0\n3,0,2,0\n4,0,0,1\n"
    mesh = from_text(tmp_path / "all.msh", nodes + "*ELEMENT, TYPE=C3D4, ELSET=Ecortex\n1,1,2,3,4\n")
    assert tags(mesh, "regions") == {1: ("Ecortex", 1)}


def test_legacy_vtk_keeps_its_tags_beside_a_polygon(tmp_path):
    blocks = [("tetra", CELLS), ("polygon", [[0, 1, 3]])]
    path = saved(tmp_path / "a.vtk", PAIR, blocks, "vtk42", cell_data={"region": [[1, 2], [3]]})
    assert tags(read_mesh(path), "regions") == {1: (None, 0.1667), 2: (None, 0.3333)}


def test_a_thin_curved_quadratic_wedge_in_vtks_order(tmp_path):
    corners = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 0.01], [1, 0, 0.01], [0, 1, 0.01]])
    edges = [[0, 1], [1, 2], [2, 0], [3, 4], [4, 5], [5, 3], [0, 3], [1, 4], [2, 5]]
    points = np.vstack([corners, corners[edges].mean(axis=1)])
    points[:, 2] += 0.2 * (points[:, :2] ** 2).sum(axis=1)  # a shear, which keeps the volume
    pyvista = pytest.importorskip("pyvista")
    pyvista.UnstructuredGrid([15, *range(15)], [26], points).save(tmp_path / "a.vtu")
    mesh = read_mesh(tmp_path / "a.vtu")
    assert describe(mesh)["volume"] == pytest.approx(0.005) and mesh.midpoints is not None


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".vol", ".dat", ".mdpa", ".avs", ".post", ".f3grid"])
def test_meshios_text_formats_in_any_encoding(tmp_path, suffix):
    binary = False if suffix in (".vtu", ".vtk") else None
    text = saved(tmp_path / f"a{suffix}", PAIR, [("tetra", CELLS)], binary=binary).read_text()
    for encoding, newline in (("utf-16", "\r\n"), ("utf-8-sig", "\r"), ("utf-16-be", "\n")):
        declared = text.replace('<?xml version="1.0"', f'<?xml version="1.0" encoding="{encoding}"')
        (tmp_path / f"a{suffix}").write_text(declared, encoding=encoding, newline=newline)
        assert describe(read_mesh(tmp_path / f"a{suffix}"))["volume"] == pytest.approx(0.5)


ZONE = "ZONE NODES=4, ELEMENTS=1, DATAPACKING=POINT, ZONETYPE=FETETRAHEDRON\n0 0 0\n1 0 0\n0 1 0\n0 0 1\n1 2 3 4\n"
MEDIT = "MeshVersionFormatted 2\nDimension 3\nVertices 1\n0 0 0 0\n"
UNV = "    -1\n  2411\n1 2 2 11\n0 0 0\n    -1\n    -1\n  2412\n    -1\n"
VTK = "# vtk DataFile Version 3.0\n\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 1 float\n0 0 0\n"


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.bdf", GRIDS.replace("4,,", "4,3,") + "CORD1R,3,1,2,3\n" + TETRA, "system 3, a CORD1R"),
        ("a.bdf", GRIDS + "=,*1,,*1.,==\n" + TETRA, "card ="),
        ("a.bdf", GRIDS + "BEGIN SUPER=1\n" + TETRA, "BEGIN SU"),
        ("a.bdf", GRIDS + "CHEXA1,1\n" + TETRA, "CHEXA1"),
        ("a.bdf", GRIDS + TETRA.replace("4\n", "4,5\n"), "some of their mid-side"),
        ("a.bdf", "INCLUDE 'b.bdf'\n" + TETRA, "INCLUDE is missing"),
        ("a.k", "*KEYWORD\n*INCLUDE_TRANSFORM\nb.k\n*END\n", r"\*INCLUDE_TRANSFORM"),
        ("a.unv", UNV + "    -1\n  2420\n1\npart\n2 0 0\nmoved\n1 0 0\n0 1 0\n0 0 1\n5 0 0\n    -1\n", "system 2"),
        ("a.unv", UNV + "    -1\n   752\n    -1\n", "dataset 752"),
        ("a.su2", "NZONE= 2\n", "several zones"),
        ("a.dat", 'VARIABLES = "X", "Y", "Z"\n' + 2 * ZONE, "several zones"),
        ("a.mesh", MEDIT + "TetrahedraP2Ordering 0\nEnd\n", "TetrahedraP2Ordering"),
        ("a.mesh", MEDIT + "Polyhedra 0\nEnd\n", "Polyhedra"),
        ("a.vtk", VTK + "CELLS 1 4\n3 0 0 0\nCELL_TYPES 1\n6\n", "VTK type 6"),
        ("a.vtk", "# vtk DataFile Version 5.1\n\nASCII\nDATASET STRUCTURED_POINTS\nDIRECTION 0 1 0\n", "DIRECTION"),
        ("a.mdpa", "Begin Nodes\n2 0 0 0\n1 1 0 0\nEnd Nodes\n", "not numbered 1, 2"),
        ("a.post", "$COOR CYL\n1 0 0 0\n$FIN\n", r"\$COOR"),
        ("a.obj", "v 0 0 0\ncall other.obj\n", "'call'"),
        ("a.off", "4OFF\n0 0 0\n", "4OFF"),
        ("a.msh", "$MeshFormat\n5 0 8\n$EndMeshFormat\n", "format 5"),
        ("a.msh", "(2 3)\n(10 (1 1 3 1 3)(\n0 0 0\n1 0 0\n0 1 1\n))\n(13 (2 1 1 3 3)(\n1 2 3 1 0\n))\n", "Fluent"),
    ],
)
def test_what_would_change_the_mesh_is_refused_by_name(tmp_path, name, text, cause):
    with pytest.raises(InputError, match=f"{name}: .*{cause}") as refusal:
        from_text(tmp_path / name, text)
    assert "damaged" not in str(refusal.value)


def test_a_readers_own_failure_is_not_blamed_on_the_file(tmp_path, monkeypatch):
    def fail(error):
        def reader(path):
            raise error

        monkeypatch.setitem(mesh_file._READERS, ".off", reader)
        from_text(tmp_path / "a.off", "OFF")

    for error in (MemoryError(), OSError(errno.EIO, "Input/output error")):
        with pytest.raises(type(error)):
            fail(error)
    with pytest.raises(InputError, match="not supported") as refusal:
        fail(ValueError("a slip"))
    assert "damaged" not in str(refusal.value)


def test_a_named_su2_marker_does_not_take_a_later_ones_number(tmp_path):
    text = "NDIME= 3\nNELEM= 1\n10 0 1 2 3\nNPOIN= 4\n0 0 0\n1 0 0\n0 1 0\n0 0 1\nNMARK= 2\n"
    text += "MARKER_TAG= hilum\nMARKER_ELEMS= 1\n5 0 1 2\nMARKER_TAG= 1\nMARKER_ELEMS= 1\n5 0 1 3\n"
    assert tags(from_text(tmp_path / "a.su2", text), "patches") == {1: (None, 0.5), 2: ("hilum", 0.5)}


def test_tetgen_attributes_beside_a_file_of_faces(tmp_path):
    (tmp_path / "a.node").write_text("4 3 0 0\n1 0 0 0\n2 1 0 0\n3 0 1 0\n4 0 0 1\n")
    (tmp_path / "a.face").write_text("1 1\n1 1 2 3 8\n")
    mesh = from_text(tmp_path / "a.ele", "1 4 2\n1 1 2 3 4 7 0.25\n")
    assert (tags(mesh, "regions"), tags(mesh, "patches")) == ({7: (None, 0.1667)}, {8: (None, 0.5)})
    assert mesh.cell_data["attribute_2"].tolist() == [0.25]


@pytest.mark.parametrize("changes", [{"side_ss1": [2, 5]}, {"elem_ss1": [1, 3]}])
def test_exodus_sides_that_no_cell_has_are_reported(tmp_path, changes):
    mesh = read_mesh(exodus(tmp_path / "a.e", **changes))
    assert mesh.notes == ("1 sides of the side set 'hilum' are not faces of any cell, and are ignored",)


def test_a_netcdf_header_that_promises_terabytes_is_refused(tmp_path):
    data = exodus(tmp_path / "a.e").read_bytes()
    (tmp_path / "a.e").write_bytes(
        data.replace(b"coord1\0\0\0\0\0\5", b"coord1\0\0\x7f\0\0\0").replace(
            b"coord0\0\0\0\0\0\3", b"coord0\0\0\0\1\0\0"
        )
    )
    with pytest.raises(InputError, match="truncated"):
        read_mesh(tmp_path / "a.e")


def test_gambit_has_no_side_0(tmp_path):
    text = (
        "CONTROL INFO\nNDFVL\n4 1 0 1 3 3\nENDOFSECTION\n"
        "NODAL COORDINATES\n1 0 0 0\n2 1 0 0\n3 0 1 0\n4 0 0 1\nENDOFSECTION\n"
        "ELEMENTS/CELLS\n1 6 4 1 2 3 4\nENDOFSECTION\n"
        f"BOUNDARY CONDITIONS\n{'hilum':>32} 1 1 0\n1 6 SIDE\nENDOFSECTION\n"
    )
    assert tags(from_text(tmp_path / "a.neu", text.replace("SIDE", "1")), "patches") == {1: ("hilum", 0.5)}
    with pytest.raises(InputError, match="no side 0"):
        from_text(tmp_path / "a.neu", text.replace("SIDE", "0"))


FOUR = "DATASET UNSTRUCTURED_GRID\nPOINTS 4 float\n0 0 0 1 0 0 0 1 0 0 0 1\nCELLS 1 5\n4 0 1 2 3\nCELL_TYPES 1\n10\n"
KRATOS = "Begin Nodes\n1 0 0 0\n2 1 0 0\n3 0 1 0\n4 0 0 1\nEnd Nodes\n"
KRATOS += "Begin Elements Tetrahedra3D4\n1 0 1 2 3 {}\nEnd Elements\n"


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.vtk", FOUR + "POINT_DATA 3\nSCALARS c float\n1 2 3\n", "'c' has 3 values for 4 nodes"),
        ("a.vtk", FOUR + "POINT_DATA 5\nSCALARS c float\n1 2 3 4 5\n", "'c' has 5 values for 4 nodes"),
        ("a.vtk", f"DATASET STRUCTURED_POINTS\nDIMENSIONS 3 2 {10**14}\nORIGIN 0 0 0\nSPACING 1 1 1\n", "limit"),
        ("a.mdpa", KRATOS.format(10**30), "nodes that it does not define"),
    ],
)
def test_sizes_that_cannot_be_are_refused(tmp_path, name, text, cause):
    with pytest.raises(InputError, match=cause):
        from_text(tmp_path / name, "# vtk DataFile Version 3.0\n\nASCII\n" * name.endswith("vtk") + text)


def test_a_signalling_nan_is_refused_without_a_warning(tmp_path):
    points = PAIR.astype(np.float32)
    points.view(np.uint32)[0, 0] = 0x7F800001
    with pytest.raises(InputError, match="not finite"):
        read_mesh(saved(tmp_path / "a.vtu", points, [("tetra", CELLS)]))


def test_a_file_that_names_another_by_too_long_a_name(tmp_path):
    with pytest.raises(InputError, match=r"a\.bdf"):
        from_text(tmp_path / "a.bdf", f"INCLUDE '{'b' * 5000}'\n" + TETRA)


def test_a_binary_header_that_promises_more_than_any_memory(tmp_path):
    path = saved(tmp_path / "a.meshb", PAIR, [("tetra", CELLS.astype(np.int64))])
    path.write_bytes(path.read_bytes().replace(np.int64(len(PAIR)).tobytes(), np.int64(10**14).tobytes(), 1))
    with pytest.raises(InputError, match="too short"):
        read_mesh(path)
