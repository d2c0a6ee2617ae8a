"""`regions_from` and `patches_from`."""

import json
import shutil

import meshio
import numpy as np
import pytest
import tomli_w
from fenics_box import CELLS, FACETS, FILES, PATCHES, POINTS, REGIONS, assert_box, saved
from helpers import study

import tcell_fem
from tcell_fem.ensembles.sweep import Grid
from tcell_fem.errors import InputError
from tcell_fem.io.fingerprint import Fingerprints
from tcell_fem.meshing.build import build_mesh
from tcell_fem.meshing.imported.files import read_mesh


@pytest.fixture
def box(tmp_path):
    return saved(tmp_path / "box.vtu", "tetra", CELLS, region=REGIONS)


@pytest.mark.parametrize(
    ("mesh", "regions", "patches"),
    [
        ("dolfin_cells.xdmf", "f", "dolfin_facets.xdmf"),
        ("dolfin_cells.xdmf", "f", "dolfin_collection.xdmf"),
        ("dolfin_cells.xdmf", "cells.xml", "collection.xml"),
        ("plain.xml.gz", "cells.xml", "facets.xml.gz"),
        ("plain.xml.gz", "dolfin_cells.xdmf", "converted.xml"),
        ("plain.xml.gz", "f", "dolfin_together.xdmf"),
        ("plain.xml.gz", "smart.h5", "collection.h5"),
        ("converted.xml", None, "converted_facet_region.xml"),
        ("dolfinx.xdmf", "ct", "dolfinx_only_facets.xdmf"),
    ],
)
def test_files_that_fenics_wrote(mesh, regions, patches):
    mesh = read_mesh(FILES / mesh, regions_from=regions, patches_from=FILES / patches)
    assert_box(mesh)
    assert [note for note in mesh.notes if "time steps" not in note] == []


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf", ".msh"])
def test_regions_from_chooses_among_the_arrays_of_any_format(tmp_path, suffix):
    arrays = {"material": [REGIONS + 4.0], "f": [1.0 * REGIONS], "dc": [REGIONS / 3]}
    given = meshio.Mesh(POINTS, [("tetra", CELLS)], {"c": POINTS[:, 0]}, arrays)
    meshio.write(path := tmp_path / f"a{suffix}", given, "gmsh22" if suffix == ".msh" else None)
    assert "regions_from" in read_mesh(path).notes[0]
    assert_box(read_mesh(path, regions_from="f"), patches=False)
    for name, cause in (("F", "cell arrays are .*'f'"), ("dc", "not all its values are whole"), ("c", "on nodes")):
        with pytest.raises(InputError, match=cause):
            read_mesh(path, regions_from=name)


@pytest.mark.parametrize("suffix", [".vtu", ".xdmf", ".msh"])
def test_the_wall_may_have_its_own_nodes_in_another_order_and_precision(box, suffix):
    used, nodes = np.unique(FACETS[PATCHES > 0], return_inverse=True)
    points, nodes, tags = POINTS[used][::-1].round(3), len(used) - 1 - nodes.reshape(-1, 3), PATCHES[PATCHES > 0]
    name = "gmsh:physical" if suffix == ".msh" else "anything"
    wall = meshio.Mesh(points, [("triangle", nodes)], cell_data={name: [tags]}, field_data={"hilum": np.array([7, 2])})
    meshio.write(path := box.with_name(f"wall{suffix}"), wall, "gmsh22" if suffix == ".msh" else None)
    mesh = read_mesh(box, patches_from=path)
    assert_box(mesh)
    assert mesh.notes == () and mesh.patch_names == ({"hilum": 7} if suffix == ".msh" else {})


def test_inner_facets_and_a_tag_0_beside_the_largest_size_t_are_reported(box):
    x = POINTS[FACETS].mean(axis=1)[:, 0]
    tags = np.where(x == 0.5, 3, PATCHES).astype(np.uint64)
    tags[(tags == 0) & (x > 0)] = 2**64 - 1
    mesh = read_mesh(box, patches_from=saved(box.with_name("wall.xdmf"), "triangle", FACETS, f=tags))
    assert_box(mesh)
    assert "both 0 and the largest size_t" in mesh.notes[0] and "surface 3 lies inside" in mesh.notes[1]


def test_replaced_patches_and_unused_cell_tags_are_reported(tmp_path):
    wall = read_mesh(FILES / "plain.xml.gz")
    path = saved(tmp_path / "a.vtu", "triangle", wall.wall_triangles[:1], wall.points, f=[4])
    mesh = read_mesh(FILES / "domains.xml", patches_from=path)
    assert set(mesh.patches.ravel()) == {0, 4} and "replaces the tags" in mesh.notes[0]
    mesh = read_mesh(FILES / "plain.xml.gz", patches_from=FILES / "dolfin_together.xdmf")
    assert 'regions_from = "f" would' in mesh.notes[0]


@pytest.mark.parametrize(
    ("wall", "cause"),
    [
        ({"points": 1000 * POINTS, "f": PATCHES}, r"another unit.*\(1000, 2000, 3000\).*\(1, 2, 3\)"),
        ({"points": POINTS + 0.1, "f": PATCHES}, "another mesh"),
        ({"points": np.abs(POINTS - [0, 2, 0]), "f": PATCHES}, "neither cells nor faces"),
        ({"f": PATCHES, "g": PATCHES + 1}, "several arrays, 'f', 'g'"),
        ({"f": 0 * PATCHES}, "no facets with tags"),
        ({"f": PATCHES / 3}, "no facets with tags"),
        ("dolfin_cells.xdmf", "on cells, for regions_from"),
        ("facets.xml.gz", "one value to each"),
        ("converted_facet_region.xml", "values for 64 facets"),
        ("dolfinx_only_facets.xdmf", "another mesh"),
        ("absent.xdmf", "No such file"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(box, wall, cause):
    path = FILES / wall if isinstance(wall, str) else saved(box.with_name("wall.vtu"), "triangle", FACETS, **wall)
    with pytest.raises(InputError, match=rf"patches_from .*{path.name}: .*{cause}"):
        read_mesh(box, patches_from=path)


def test_a_surface_takes_no_tags(box):
    with pytest.raises(InputError, match=r"is a surface.*remove patches_from"):
        read_mesh(saved(box.with_name("a.vtu"), "triangle", FACETS), patches_from=box)


@pytest.mark.slow
def test_the_keys_are_relative_to_the_study_and_last_through_a_summary(tmp_path):
    shutil.copytree(FILES, tmp_path / "meshes")
    tables = study(cells__release="uniform", solver__rtol=0.1).to_dict()
    tables["geometry"] = {"file": "meshes/plain.xml.gz", "unit": "mm", "size": 2, "regions_from": "cells.xml"}
    (tmp_path / "study.toml").write_text(tomli_w.dumps(tables))
    case = tcell_fem.load(tmp_path / "study.toml", {"geometry.patches_from": "meshes/dolfin_facets.xdmf"})
    tcell_fem.run(case, tmp_path / "out", report=False)
    assert json.loads((tmp_path / "out/summary.json").read_text())["study"]["geometry"]["regions_from"] == "cells.xml"
    again = tcell_fem.load(tmp_path / "out/summary.json")
    assert_box(build_mesh(again.geometry, again.units))


@pytest.mark.parametrize("varied", [None, "regions_from", "patches_from"])
@pytest.mark.parametrize("changed", ["cells.xml", "dolfin_facets.xdmf", "dolfin_facets.h5"])
def test_a_sweeps_stamp_covers_the_files_of_tags(tmp_path, varied, changed):
    def stamp(folder):
        keys = {"regions_from": "cells.xml", "patches_from": str(folder / "dolfin_facets.xdmf")}
        axes = {f"geometry.{varied}": [keys.pop(varied)]} if varied else {"cells.loss": [0.1]}
        case = study(geometry={"file": folder / "plain.xml.gz", "unit": "mm", **keys}, cells__release="uniform")
        return Fingerprints(Grid(case, axes)).stamp(0)

    copy = shutil.copytree(FILES, tmp_path / "copy")
    assert stamp(copy) == stamp(FILES)
    (copy / changed).write_bytes((copy / changed).read_bytes() + b"\n")
    assert stamp(copy) != stamp(FILES)


def test_a_node_so_far_away_that_its_distance_overflows(box):
    points = POINTS[FACETS[0]] + [[1e300], [0], [0]]
    meshio.write(
        path := box.with_name("wall.vtu"), meshio.Mesh(points, [("triangle", [[0, 1, 2]])], {}, {"patch": [[1]]})
    )
    with pytest.raises(InputError, match="1 of its 3 nodes are not nodes of the mesh"):
        read_mesh(box, patches_from=path)
