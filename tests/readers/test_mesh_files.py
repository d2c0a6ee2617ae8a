"""Volume meshes from and to files, as they really come."""

import re
from dataclasses import replace
from itertools import product

import meshio
import numpy as np
import pytest
from helpers import SHARED, needs_shared
from skfem import MeshTet

from tcell_fem.errors import InputError
from tcell_fem.io.mesh_export import write_mesh
from tcell_fem.mesh.inspection import describe
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.tetrahedron import EDGES
from tcell_fem.meshing.imported import volume
from tcell_fem.meshing.imported.files import read_mesh

CORNERS = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])
PAIR = np.array([[0.0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1], [0, 0, -2]])  # two cells, of volumes 1/6 and 1/3


def cube(divisions=2):
    grid = MeshTet.init_tensor(*[np.linspace(0, 1, divisions + 1)] * 3)
    return TetMesh.untagged(grid.p.T, grid.t.T)


def tagged(curved=False):
    mesh = cube()
    patches = mesh.patches.copy()
    patches[mesh.wall] = np.where(mesh.points[mesh.wall_triangles, 2].max(axis=1) == 0, 1, 0)
    centres = mesh.points[mesh.cells].mean(axis=1)
    mesh = replace(
        mesh,
        regions=np.where(centres[:, 0] < 0.5, 1, 5),
        patches=patches,
        region_names={"T zone <α>": 1},
        patch_names={"hilum": 1},
        point_data={"CCL21 & µ": mesh.points[:, 1] / 3},
        cell_data={"dc": centres[:, 2] / 3},
    )
    return mesh.with_nodes(mesh.nodes + mesh.nodes[:, [1, 2, 0]] ** 2 / 7) if curved else mesh


def saved(path, points, cells, file_format=None, binary=None, **data):
    meshio.write(
        path, meshio.Mesh(points, cells, **data), file_format, **({} if binary is None else {"binary": binary})
    )
    return path


def from_text(path, text):
    path.write_text(text, encoding="utf-8-sig", newline="\r\n")
    return read_mesh(path)


def tags(mesh, kind):
    """Tag: (name, volume or area) of each region or patch."""
    measure = "volume" if kind == "regions" else "area"
    return {row["tag"]: (row["name"], round(row[measure], 4)) for row in describe(mesh)[kind] if row["tag"]}


def assert_same(mesh, other):
    for name in ("points", "cells", "regions", "patches", "nodes"):
        np.testing.assert_array_equal(getattr(mesh, name), getattr(other, name))
    for name in ("region_names", "patch_names", "point_data", "cell_data"):
        np.testing.assert_equal(getattr(mesh, name), getattr(other, name))


@pytest.mark.parametrize("name", ["a.vtu", "a.msh", "A.VTU", "A.MSH"])
@pytest.mark.parametrize("mesh", [cube(), tagged(), tagged(curved=True)], ids=["plain", "tagged", "curved"])
def test_what_is_written_is_read_back(tmp_path, capfd, name, mesh):
    write_mesh(mesh, tmp_path / name)
    back = read_mesh(tmp_path / name)
    assert_same(back, mesh)
    assert back.notes == () and (back.midpoints is None) == (mesh.midpoints is None)
    assert capfd.readouterr() == ("", "")
    assert [path.name for path in tmp_path.iterdir()] == [name]


def test_vtk_sees_the_tags_and_saves_them_again(tmp_path):
    pyvista = pytest.importorskip("pyvista")
    mesh = replace(tagged(curved=True), region_names={"T zone": 1}, point_data={})  # VTK does not escape names
    write_mesh(mesh, tmp_path / "a.vtu")
    grid = pyvista.read(tmp_path / "a.vtu")
    assert set(grid["region"]) == {1, 5} and grid["patch"].sum() == 8
    assert grid.field_data["patch:hilum"][0] == 1
    area = grid.compute_cell_sizes()["Area"].sum()
    assert area == pytest.approx(tags(mesh, "patches")[1][1], rel=1e-2)
    grid.save(tmp_path / "b.vtu")
    assert_same(read_mesh(tmp_path / "b.vtu"), mesh)


def test_meshio_reads_our_gmsh_file_as_we_do(tmp_path):
    mesh = replace(tagged(curved=True), cell_data={})  # meshio cannot share cell data between blocks
    write_mesh(mesh, tmp_path / "a.msh")
    other = meshio.read(tmp_path / "a.msh")
    np.testing.assert_array_equal(other.points[other.cells[0].data[:, 4:]], mesh.midpoints)
    for binary in (False, True):
        meshio.write(tmp_path / "b.msh", other, "gmsh22", binary=binary)
        assert_same(read_mesh(tmp_path / "b.msh"), mesh)


def test_a_failed_write_is_explained_and_leaves_nothing(tmp_path):
    (tmp_path / "folder.vtu").mkdir()
    for name, cause in (("a.stl", r"'\.stl' is not supported"), ("folder.vtu", "cannot write")):
        with pytest.raises(InputError, match=cause):
            write_mesh(cube(), tmp_path / name)
    assert [path.name for path in tmp_path.iterdir()] == ["folder.vtu"]


@pytest.mark.parametrize(("version", "binary"), list(product(["2.2", "4.0", "4.1"], [False, True])))
def test_every_gmsh_version(tmp_path, version, binary):
    mesh = tagged()
    given = meshio.Mesh(mesh.points, [("tetra", mesh.cells.astype(np.int32))], point_data={"c": mesh.points[:, 1]})
    meshio.gmsh.write(tmp_path / "a.msh", given, version, binary)
    assert_same(read_mesh(tmp_path / "a.msh"), replace(cube(), point_data=given.point_data))


@pytest.mark.parametrize(
    "suffix", [".vtk", ".xdmf", ".mesh", ".meshb", ".node", ".inp", ".med", ".vol", ".bdf", ".dat", ".mdpa", ".xml"]
)
def test_other_formats_whole_and_truncated(tmp_path, capfd, suffix):
    path = saved(tmp_path / f"a{suffix}", cube().points, [("tetra", cube().cells)])
    capfd.readouterr()
    assert describe(read_mesh(path))["volume"] == pytest.approx(1)
    content = path.read_bytes()
    for length in (0, 7, 40, len(content) // 3):
        path.write_bytes(content[:length])
        with pytest.raises(InputError, match=rf"a\{suffix}"):
            read_mesh(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("curved", [False, True])
def test_an_untidy_file_gives_the_clean_mesh(tmp_path, curved):
    mesh = replace(tagged(curved), region_names={}, patch_names={}, point_data={}, cell_data={})
    mesh = mesh.with_nodes(mesh.nodes * 1e-3 + 100)
    cells = mesh.cell_nodes + 1
    cells[::2] = cells[::2][:, [0, 2, 1, 3, 6, 5, 4, 7, 9, 8]]
    marked = mesh.wall_triangles[mesh.patches[mesh.wall] == 1] + 1
    blocks = [("tetra10", cells[:30]), ("triangle", marked), ("line", [[0, 1]]), ("tetra10", cells[20:])]
    values = [1.0 * mesh.regions[:30], np.ones(8), [9.0], 1.0 * mesh.regions[20:]]
    back = read_mesh(
        saved(tmp_path / "a.vtu", np.vstack([[np.nan] * 3, mesh.nodes]), blocks, cell_data={"Material": values})
    )
    assert back.notes == ("10 repeated cells are counted once",)
    assert (back.midpoints is not None) == curved
    np.testing.assert_allclose(back.nodes, mesh.nodes, rtol=1e-15)
    assert_same(replace(back, cell_data={}).with_nodes(mesh.nodes), mesh)


GMSH = """$MeshFormat
4.1 0 8
$EndMeshFormat
$PhysicalNames
4
2 1 "top"
2 2 "between"
3 1 "all"
3 2 "top"
$EndPhysicalNames
$Entities
0 0 4 2
1 0 0 0 1 1 1 1 1 0
2 0 0 0 1 1 1 1 2 0
3 0 0 0 1 1 1 0 0
4 0 0 0 1 1 1 1 9 0
1 0 0 0 1 1 1 2 1 2 0
2 0 0 0 1 1 1 1 1 0
$EndEntities
$Nodes
1 5 10 50
3 1 0 5
50 20 30 40 10
0 0 -2 1 0 0 0 1 0 0 0 1 0 0 0
$EndNodes
$Elements
6 6 1 6
2 1 2 1
1 10 20 40
2 2 2 1
2 10 20 30
2 3 2 1
3 10 30 40
2 4 2 1
4 10 20 50
3 1 4 1
6 10 20 30 40
3 2 4 1
5 10 20 30 50
$EndElements
$ElementData
1
"dc"
0
3
0
1
2
5 0.5
6 0.25
$EndElementData
"""


def test_partial_overlapping_inner_and_unnamed_gmsh_groups(tmp_path):
    mesh = from_text(tmp_path / "a.msh", GMSH)
    assert tags(mesh, "regions") == {1: (None, 0.3333), 2: ("top", 0.1667)}
    assert tags(mesh, "patches") == {1: ("top", 0.5), 9: (None, 1)}
    assert (mesh.region_names, mesh.patch_names) == ({"top": 2}, {"top": 1})
    assert mesh.cell_data["dc"].tolist() == [0.25, 0.5]
    assert "'all' overlaps" in mesh.notes[0] and "'between' lies inside" in mesh.notes[1]


def test_gmsh_2_repeats_an_element_for_each_group(tmp_path):
    nodes = "".join(f"{i + 1} {x} {y} {z}\n" for i, (x, y, z) in enumerate(PAIR))
    elements = "1 2 0 1 2 4\n2 4 2 7 1 1 2 3 4\n3 4 2 8 1 1 2 3 4\n4 4 1 7 1 2 3 5\n"
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n5\n{nodes}$EndNodes\n$Elements\n4\n{elements}$EndElements\n"
    assert tags(from_text(tmp_path / "a.msh", text), "regions") == {7: (None, 0.3333), 8: (None, 0.1667)}


def test_abaqus_sets_and_surfaces(tmp_path):
    (tmp_path / "nodes.inp").write_text("*Node\n1, 0, 0, 0\n2, 1, 0, 0\n3, 0, 1, 0\n")
    text = """*Include, input=nodes.inp
*Node
4, 0, 0, 1
** a comment
9, 0, 0, -2
*Element, type=DC3D4
7, 1, 2, 3, 4
*Element, type=C3D4, elset=Lower
8, 1, 2, 3, 9
*Elset, elset=_picked, internal, generate
7, 7, 1
*Elset, elset=Upper
_PICKED
*Surface, type=ELEMENT, name=hilum
lower, S2
"""
    mesh = from_text(tmp_path / "A.INP", text)
    assert tags(mesh, "regions") == {1: ("Lower", 0.3333), 2: ("Upper", 0.1667)}
    assert tags(mesh, "patches") == {1: ("hilum", 1)}


def test_medit_references_keep_double_precision(tmp_path):
    vertices = "".join(f"{x + 1e8} {y} {z} 0\n" for x, y, z in PAIR)
    text = f"MeshVersionFormatted 1\nDimension\n3\n# a comment\nVertices 5\n{vertices}RequiredTriangles\n1\n1\n"
    mesh = from_text(tmp_path / "a.mesh", text + "Triangles\n1\n1 2 4 6\nTetrahedra\n2\n1 2 3 4 3\n1 2 3 5 0\nEnd\n")
    assert (tags(mesh, "regions"), tags(mesh, "patches")) == ({3: (None, 0.1667)}, {6: (None, 0.5)})


def test_tetgen_attributes_markers_and_second_order(tmp_path):
    points = np.vstack([PAIR[:4], PAIR[EDGES[[5, 3, 0, 1, 4, 2]]].mean(axis=1)])
    with pytest.raises(InputError, match=r"also needs a\.node"):
        from_text(tmp_path / "a.ele", "1 10 1\n0 0 1 2 3 4 5 6 7 8 9 -2.0\n# made by tetgen\n")
    (tmp_path / "a.face").write_text("1 1\n0 0 1 3 4\n")
    mesh = from_text(
        tmp_path / "a.node", "10 3 1 0\n" + "".join(f"{i} {x} {y} {z} {x}\n" for i, (x, y, z) in enumerate(points))
    )
    assert (tags(mesh, "regions"), tags(mesh, "patches")) == ({-2: (None, 0.1667)}, {4: (None, 0.5)})
    assert mesh.midpoints is None and mesh.point_data["attribute_1"].tolist() == [0, 1, 0, 0]


@pytest.mark.parametrize("seed", range(8))
def test_mixed_cells_are_split_conformingly_however_nodes_are_numbered(tmp_path, seed):
    shifts = np.array([[0, 0, 0], [0, 1, 0], [1, 0, 0], [0, 0, 1], [0, 1, 1]])
    points, boxes = np.unique((CORNERS + shifts[:, None]).reshape(-1, 3), axis=0, return_inverse=True)
    order = np.random.default_rng(seed).permutation(len(points))
    points, boxes = points[order], np.argsort(order)[boxes.reshape(5, 8)]
    blocks = [
        ("hexahedron", boxes[:2]),
        ("tetra", boxes[2][[[0, 1, 2, 6], [0, 2, 3, 6], [0, 3, 7, 6], [0, 7, 4, 6], [0, 4, 5, 6], [0, 5, 1, 6]]]),
        ("wedge", boxes[3][[[0, 1, 2, 4, 5, 6], [0, 2, 3, 4, 6, 7]]]),
        ("pyramid", boxes[4][[[0, 1, 2, 3, 6], [0, 1, 5, 4, 6], [0, 3, 7, 4, 6]]]),
        ("quad", boxes[:2, :4]),
    ]
    data = {"region": [np.full(len(nodes), tag) for tag, (_, nodes) in enumerate(blocks, 1)]}
    mesh = read_mesh(saved(tmp_path / "a.vtu", points, blocks, cell_data=data, point_data={"x": points[:, 0]}))
    assert describe(mesh)["wall_area"] == pytest.approx(20)
    assert tags(mesh, "regions") == {1: (None, 2), 2: (None, 1), 3: (None, 1), 4: (None, 1)}
    assert tags(mesh, "patches") == {5: (None, 2)}
    assert mesh.point_data["x"] == pytest.approx(mesh.points[:, 0])
    assert all("were split" in note for note in mesh.notes)


@pytest.mark.parametrize(("divisions", "shift", "touch"), [(2, 1, True), (3, 1, True), (2, 0.6, True), (2, 1.1, False)])
def test_pieces_and_unjoined_halves_are_reported(tmp_path, divisions, shift, touch):
    one, other = cube(), cube(divisions)
    points = np.vstack([one.points, other.points + np.array([shift, 0, 0])])
    mesh = read_mesh(saved(tmp_path / "a.vtu", points, [("tetra", np.vstack([one.cells, other.cells + 27]))]))
    assert "2 disconnected pieces" in mesh.notes[0] and len(mesh.points) == len(points)
    assert any("without sharing" in note for note in mesh.notes) == touch


def test_a_joint_at_one_vertex_is_reported(tmp_path):
    path = saved(tmp_path / "a.vtu", np.vstack([PAIR[:4], -PAIR[1:4]]), [("tetra", [[0, 1, 2, 3], [0, 4, 5, 6]])])
    assert "joined only at a vertex" in read_mesh(path).notes[0]


@pytest.mark.parametrize(
    ("points", "kind", "cells", "cause"),
    [
        (CORNERS, "triangle", [[0, 1, 2], [0, 2, 3]], "flat"),
        (CORNERS, "tetra", [[0, 1, 2, 3]], "flat"),
        (CORNERS, "tetra", [[0, 1, 2, 3], [0, 1, 2, 6]], "1 of its cells are degenerate"),
        (CORNERS, "tetra", [[0, 1, 2, 4], [0, 1, 2, 6]], "tangled"),
        (CORNERS, "tetra", [[0, 1, 2, 4], [0, 1, 2, 5], [0, 1, 2, 6]], "shared by three"),
        (CORNERS, "tetra", [[0, 1, 2, 8]], "nodes that it does not define"),
        (CORNERS, "line", [[0, 1]], "no volume or surface elements"),
        (CORNERS, "VTK_LAGRANGE_HEXAHEDRON", [np.arange(12) % 8], "HEXAHEDRON cells are not supported"),
        (np.where(PAIR == 1, np.inf, PAIR), "tetra", [[0, 1, 2, 3]], "3 of its nodes .* not finite"),
        (np.vstack([PAIR[:4], [0.5, 0, 2], PAIR[EDGES[1:]].mean(axis=1)]), "tetra10", [np.arange(10)], "inside out"),
    ],
)
def test_an_unusable_mesh_is_refused_with_its_cause(tmp_path, points, kind, cells, cause):
    with pytest.raises(InputError, match=rf"a\.vtu.*{cause}.*; "):
        read_mesh(saved(tmp_path / "a.vtu", points, [(kind, np.array(cells))]))


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.mesh", "MFEM mesh v1.0\n", "MFEM format"),
        ("a.msh", " \n", "empty"),
        ("a.msh", GMSH[:400], r"truncated.*ends inside the section \$Elements"),
        ("a.msh", GMSH.replace("30 50", "30 60"), "refers to node 60"),
        ("a.ply", "ply\nformat ascii 1.0\n", "truncated"),
        ("a.off", "OFF\n", "truncated"),
        ("a.vtu", "not a mesh", r"not a \.vtu mesh"),
        ("a.step", "ISO-10303-21;", r"suffix '\.step'"),
    ],
)
def test_an_unreadable_file_is_refused_with_its_cause(tmp_path, name, text, cause):
    with pytest.raises(InputError, match=f"{name}.*{cause}"):
        from_text(tmp_path / name, text)


def test_what_meshio_would_drop_is_refused(tmp_path):
    text = saved(tmp_path / "a.vtu", PAIR, [("tetra", [[0, 1, 2, 3], [0, 1, 2, 4]])], binary=False).read_text()
    with pytest.raises(InputError, match="several pieces"):
        from_text(tmp_path / "a.vtu", re.sub(r"(?s)<Piece.*</Piece>", r"\g<0>\g<0>", text))
    with pytest.raises(InputError, match="VTK type 11"):
        from_text(tmp_path / "a.vtu", text.replace("10\n10\n", "10\n11\n"))


def test_missing_files_and_too_many_cells(tmp_path, monkeypatch):
    with pytest.raises(InputError, match=r"a\.vtu.*check the path"):
        read_mesh(tmp_path / "a.vtu")
    write_mesh(cube(), tmp_path / "a.vtu")
    monkeypatch.setattr(volume, "MAX_CELLS", 47)
    with pytest.raises(InputError, match="48 cells, and the limit is 47"):
        read_mesh(tmp_path / "a.vtu")


@needs_shared
@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("abaqus_tet.inp", 0.6666667),
        ("beam_h5t12.mesh", 0.007),
        ("cuubat.msh", 2),
        ("hybrid_tetwedge.msh", 1.81242037),
        ("mesh-3d-box-innersphere_bin.msh", 1),
        ("octahedron.ele", 256 / 3),
        ("quadratic_sphere_tet.msh", 0.52351864),
        ("unit_ball.mesh", 4.10663305),
    ],
)
def test_published_meshes_have_their_volumes(name, expected):
    assert describe(read_mesh(SHARED / "data" / "meshes" / name))["volume"] == pytest.approx(expected, rel=1e-7)
