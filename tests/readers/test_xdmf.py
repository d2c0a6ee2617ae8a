"""XDMF as FEniCS, DOLFINx, meshio, VTK and we ourselves write it, and the rest of its grammar."""

import h5py
import meshio
import numpy as np
import pytest
from fenics_box import CELLS, FACETS, FILES, PATCHES, POINTS, REGIONS, assert_box
from helpers import study

import tcell_fem
from tcell_fem.errors import InputError
from tcell_fem.mesh.inspection import describe
from tcell_fem.mesh.tetrahedron import EDGES
from tcell_fem.meshing.imported.files import read_mesh
from tcell_fem.sources import recording


def item(values, more=""):
    values = np.asarray(values)
    shape, text = " ".join(map(str, values.shape)), " ".join(map(str, values.ravel()))
    return f'<DataItem Dimensions="{shape}" {more}>{text}</DataItem>'


def topology(nodes=CELLS, kind="Tetrahedron", more=""):
    return f'<Topology TopologyType="{kind}" {more}>{item(nodes)}</Topology>'


def geometry(points=POINTS):
    return f"<Geometry>{item(points)}</Geometry>"


def attribute(values=REGIONS, name="region", centre="Cell"):
    return f'<Attribute Name="{name}" Center="{centre}">{item(values)}</Attribute>'


def grid(*content, more=""):
    return f"<Grid {more}>{''.join(content)}</Grid>"


def written(path, *content, head="", encoding="utf-8"):
    root = '<Xdmf Version="2.0" xmlns:xi="http://www.w3.org/2003/XInclude">'
    path.write_text(f"{head}{root}<Domain>{''.join(content)}</Domain></Xdmf>", encoding=encoding)
    return path


def piece(members, *content, more=""):
    used, nodes = np.unique(CELLS[members], return_inverse=True)
    return grid(topology(nodes.reshape(-1, 4)), geometry(POINTS[used]), *content, more=more)


WALL = topology(FACETS[PATCHES > 0], "Triangle") + attribute(PATCHES[PATCHES > 0], "ft")
WHOLE = grid(topology(), geometry())


@pytest.mark.parametrize(
    ("name", "regions", "patches", "note"),
    [
        ("dolfin_cells", False, False, 'set regions_from = "f"'),
        ("dolfin_collection", False, True, None),
        ("dolfin_together", True, True, None),
        ("dolfin_series", True, False, "2 time steps; the first, at time 0.5, is used"),
        ("dolfin_checkpoint", True, False, None),
        ("dolfinx", True, True, "2 time steps"),
        ("dolfinx_bricks", True, True, "4 hexahedra were split"),
    ],
)
def test_files_that_fenics_wrote(name, regions, patches, note):
    mesh = read_mesh(FILES / f"{name}.xdmf")
    assert_box(mesh, regions, patches)
    assert [note in each for each in mesh.notes] == [True] * bool(note)
    if name == "dolfinx":
        assert np.allclose(mesh.point_data["u"], 0.5) and list(mesh.cell_data) == ["ct"]


def test_second_order_cells_of_dolfinx_keep_their_curve():
    mesh = read_mesh(FILES / "dolfinx_curved.xdmf")
    flat = mesh.nodes - 0.2 * mesh.nodes[:, [1]] ** 2 * [0, 0, 1]
    assert mesh.midpoints is not None
    np.testing.assert_allclose(flat[mesh.cell_nodes[:, 4:]], flat[mesh.cells[:, EDGES]].mean(axis=2), atol=1e-12)
    assert {row["tag"]: row["volume"] for row in describe(mesh)["regions"]} == pytest.approx({1: 3, 2: 3})
    assert {row["tag"]: row["area"] for row in describe(mesh)["patches"]}[8] == pytest.approx(6)


@pytest.mark.parametrize("form", ["XML", "HDF", "Binary"])
def test_mixed_topology_of_meshio(tmp_path, form):
    blocks = [("vertex", [[0]]), ("line", [[0, 1]]), ("triangle", FACETS), ("tetra", CELLS)]
    given = meshio.Mesh(POINTS, blocks, cell_data={"gmsh:physical": [[5], [6], PATCHES, REGIONS]})
    meshio.xdmf.write(tmp_path / "a.xdmf", given, data_format=form)
    with recording() as files:
        assert_box(read_mesh(tmp_path / "a.xdmf"))
    assert set(files) == set(tmp_path.iterdir())


def test_names_as_meshio_keeps_them(tmp_path):
    names = '<Information><![CDATA[<main><map key="cortex" dim="3">2</map></main>]]></Information>'
    path = written(tmp_path / "a.xdmf", grid(names, topology(), geometry(), attribute()))
    assert read_mesh(path).region_names == {"cortex": 2}


def test_time_series_of_meshio(tmp_path):
    with meshio.xdmf.TimeSeriesWriter(tmp_path / "a.xdmf", data_format="XML") as writer:
        writer.write_points_cells(POINTS, [("tetra", CELLS)])
        for time in (1, 2, 3):
            writer.write_data(time, cell_data={"region": [REGIONS * time]})
    mesh = read_mesh(tmp_path / "a.xdmf")
    assert_box(mesh, patches=False)
    assert mesh.notes == ("the mesh's file has 3 time steps; the first, at time 1, is used",)


def test_blocks_that_vtk_wrote(tmp_path):
    pyvista = pytest.importorskip("pyvista")
    writer = pytest.importorskip("vtkmodules.vtkIOXdmf2").vtkXdmfWriter()
    whole = pyvista.UnstructuredGrid({pyvista.CellType.TETRA: CELLS}, POINTS)
    whole["region"] = REGIONS
    writer.SetInputData(pyvista.MultiBlock([whole.extract_cells(tag == REGIONS) for tag in (1, 2)]))
    writer.SetFileName(str(tmp_path / "a.xmf"))
    writer.Write()
    assert_box(read_mesh(tmp_path / "a.xmf"), patches=False)


@pytest.mark.slow
def test_our_own_fields_come_back_as_one_mesh(tmp_path):
    source = written(tmp_path / "a.xdmf", grid(topology(), geometry(), attribute()))
    case = study(
        geometry={"file": source, "unit": "mm", "size": 2},
        cells__release="uniform",
        apc__cognate={"regions": {"1": 1.0, "2": 3.0}},
        solver__rtol=0.1,
    )
    tcell_fem.run(case, tmp_path / "out", report=False)
    with h5py.File(tmp_path / "out/fields.h5") as file:
        assert len(np.unique(file["mesh/points"], axis=0)) < len(file["mesh/points"])
    mesh = read_mesh(tmp_path / "out/fields.xdmf")
    assert_box(mesh, patches=False)
    assert not any("touch" in note for note in mesh.notes)

    tcell_fem.run(study(solver__rtol=0.1), tmp_path / "radial", report=False)
    with pytest.raises(InputError, match="radial study"):
        read_mesh(tmp_path / "radial/fields.xdmf")


def test_a_tag_grid_may_list_some_cells_in_any_order_on_its_own_nodes(tmp_path):
    some = np.flatnonzero(REGIONS == 2)[::-1]
    tags = grid(
        topology(len(POINTS) - 1 - CELLS[some, ::-1]), geometry(POINTS[::-1].round(4)), attribute(0 * some + 2, "a")
    )
    mesh = read_mesh(written(tmp_path / "a.xdmf", tags, WHOLE))
    np.testing.assert_array_equal(mesh.regions, np.where(REGIONS == 2, 2, 0))
    assert mesh.notes == ()


def test_two_tag_grids_are_not_guessed_between(tmp_path):
    grids = [grid(topology(), geometry(), attribute(values, "f")) for values in (REGIONS + 2, REGIONS)]
    path = written(tmp_path / "a.xdmf", WHOLE, *grids)
    assert "'f', 'f (2)' are not used" in read_mesh(path).notes[0]
    assert_box(read_mesh(path, regions_from="f (2)"), patches=False)


def test_pieces_are_joined_and_named_by_their_grids_or_sets(tmp_path):
    spatial = 'GridType="Collection" CollectionType="Spatial"'
    halves = [piece(tag == REGIONS, more=f'Name="{name}"') for tag, name in ((1, "cortex"), (2, "medulla"))]
    mesh = read_mesh(written(tmp_path / "a.xdmf", grid(*halves, more=spatial)))
    assert_box(mesh, patches=False)
    assert mesh.region_names == {"cortex": 1, "medulla": 2}

    def sets(regions):
        return [f'<Set Name="r{tag}" SetType="Cell">{item(np.flatnonzero(regions == tag))}</Set>' for tag in (1, 2)]

    pieces = [piece(slice(start, None, 2), *sets(REGIONS[start::2])) for start in (0, 1)]
    mesh = read_mesh(written(tmp_path / "a.xdmf", grid(*pieces, more=spatial)))
    assert_box(mesh, patches=False)
    assert mesh.region_names == {"r1": 1, "r2": 2}


@pytest.mark.parametrize(
    "pointer",
    [
        '<xi:include xpointer="element(/1/1/1/2)"/>',
        '<xi:include href="parts/b.xmf" xpointer="xpointer(//Geometry)"/>',
        '<Geometry Reference="/Xdmf/Domain/Grid[1]/Geometry"/>',
        '<Geometry><DataItem Reference="XML">/Xdmf/Domain/Grid/Geometry/DataItem</DataItem></Geometry>',
    ],
)
def test_every_way_to_point_at_the_nodes(tmp_path, pointer):
    (tmp_path / "parts").mkdir()
    written(tmp_path / "parts/b.xmf", WHOLE)
    with recording() as files:
        assert_box(read_mesh(written(tmp_path / "a.xdmf", WHOLE, grid(pointer, WALL))), regions=False)
    assert (tmp_path / "parts/b.xmf" in files) == ("href" in pointer)


def test_hyperslabs_offsets_entities_and_big_endian_data(tmp_path):
    table = np.column_stack([REGIONS, CELLS + 1]).astype(">i4")
    (tmp_path / "ü.bin").write_bytes(b"header" + table.tobytes())
    stored = (
        f'<DataItem Dimensions="{len(table)} 5" Format="Binary" NumberType="Int" Endian="Big" Seek="6">&f;</DataItem>'
    )

    def columns(start, count):
        return f'<DataItem ItemType="HyperSlab">{item([[0, start], [1, 1], [len(table), count]])}{stored}</DataItem>'

    content = grid(
        f'<Topology Type="TETRAHEDRON" BaseOffset="1">{columns(1, 4)}</Topology>',
        f'<Geometry Type="X_Y_Z">{"".join(map(item, POINTS.T))}</Geometry>',
        f'<Attribute Name="region" Center="Cell">{columns(0, 1)}</Attribute>',
    )
    head = '<?xml version="1.0" encoding="UTF-16"?><!DOCTYPE Xdmf SYSTEM "Xdmf.dtd" [<!ENTITY f "ü.bin">]>'
    assert_box(read_mesh(written(tmp_path / "a.xdmf", content, head=head, encoding="utf-16")), patches=False)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (grid('<Topology TopologyType="3DCoRectMesh" Dimensions="2 2 2"/>'), "structured grid"),
        (grid(topology(more='Order="1 0 2 3"'), geometry()), "Order"),
        (grid(topology([16, 4, 3], "Mixed"), geometry()), "polyhedron"),
        (grid(topology(), f'<Geometry Origin="1 0 0">{item(POINTS)}</Geometry>'), "Origin"),
        (grid(topology(), '<Geometry><DataItem ItemType="Function" Function="2*$0"/></Geometry>'), "Function"),
        (
            grid(topology(), '<Geometry><DataItem Format="HDF">b.h5:/x</DataItem></Geometry>'),
            r"b\.h5, which is missing",
        ),
        (grid(topology(), geometry(), attribute(centre="Face")), "Face"),
        (grid(topology(), geometry(), '<Set Name="a" SetType="Face"/>'), "Set 'a'"),
        (WHOLE + grid(more='GridType="Subset"'), "Subset"),
        (WHOLE + grid(topology(), geometry(POINTS + 0.2), more='Name="other"'), "several meshes.*'other'"),
        (grid(WALL), "patches_from"),
        (grid(topology(CELLS - 1), geometry()), "damaged.*nodes"),
        (grid(topology(), geometry(), attribute(REGIONS[1:])), "damaged.*71 values for 72 cells"),
    ],
    ids=lambda value: value[:20],
)
def test_what_is_not_honoured_is_refused_by_name(tmp_path, content, cause):
    with pytest.raises(InputError, match=cause) as caught:
        read_mesh(written(tmp_path / "a.xdmf", content))
    assert ("damaged" in str(caught.value)) == ("damaged" in cause)
