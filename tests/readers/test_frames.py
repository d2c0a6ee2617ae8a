"""Files of one tissue land in one place, whichever anatomical space each is saved in."""

import json
from itertools import product

import nibabel
import nrrd
import numpy as np
import pytest
import tifffile
from helpers import study

from tcell_fem.adaptivity.domain import prepare
from tcell_fem.io.mesh_export import is_our_mesh, write_mesh
from tcell_fem.meshing import shapes
from tcell_fem.meshing.build import build_mesh
from tcell_fem.meshing.imported import files as imported
from tcell_fem.model import CellDensity, Geometry, ImageField, Units
from tcell_fem.plot import backdrop
from tcell_fem.plot.mesh_sections import sections
from tcell_fem.readers.frame import frame_of
from tcell_fem.readers.image_source import image_of
from tcell_fem.readers.meshes.mesh_file import stated_space
from tcell_fem.readers.tables.cell_table import cells_of

SIGNS = {"LPS": np.array([1, 1, 1]), "RAS": np.array([-1, -1, 1]), "LAS": np.array([1, -1, 1])}
CUBE = np.array(list(product([-1.0, 1.0], repeat=3)))
FACES = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
SPOT = np.array([0.75, -0.25, 0.25])  # from the middle of the tissue, in LPS: the centre of the voxel (3, 1, 2)
CENTRED, ASIDE = np.zeros(3), np.array([5.0, 3.0, 1.0])


def stack():
    values = np.zeros((4, 4, 4), np.uint8)
    values[2, 1, 3] = 1
    return values


def write_nrrd(path, space, middle):
    steps, first = np.diag(SIGNS[space] * 0.5), SIGNS[space] * (middle - 0.75)
    header = {"space": space, "space directions": steps, "space origin": first, "space units": ["mm"] * 3}
    nrrd.write(str(path := path.with_suffix(".nrrd")), stack(), header, index_order="C")
    return {"image": path}


def write_nifti(path, space, middle):
    affine = nibabel.affines.from_matvec(np.diag(SIGNS[space] * 0.5), SIGNS[space] * (middle - 0.75))
    image = nibabel.Nifti1Image(stack().T, affine)
    image.header.set_xyzt_units("mm")
    nibabel.save(image, path := path.with_suffix(".nii"))
    return {"image": path}


def write_tiff(path, _, middle):
    origin = {f"{axis}origin": at for axis, at in zip("xyz", (1.5 - 2 * middle).tolist(), strict=True)}
    described = {"axes": "ZYX", "unit": "mm", "spacing": 0.5} | origin
    tifffile.imwrite(path := path.with_suffix(".tif"), stack(), imagej=True, resolution=(2, 2), metadata=described)
    return {"image": path}


def write_points(path, space, points):
    listed = [{"position": point} for point in (SIGNS[space] * points).tolist()]
    (path := path.with_suffix(".json")).write_text(
        json.dumps({"markups": [{"coordinateSystem": space, "controlPoints": listed}]})
    )
    return path


def write_cells(path, space, middle):
    return {"cells": write_points(path, space, [middle + SPOT]), "unit": "mm", "bandwidth": 0.5}


def write_table(path, space, middle):
    (path := path.with_suffix(".csv")).write_text("x,y,z\n{},{},{}\n".format(*SIGNS[space] * (middle + SPOT)))
    return {"cells": path, "unit": "mm", "bandwidth": 0.5}


def write_hull(path, space, middle):
    return {"hull": write_points(path, space, middle + CUBE), "unit": "mm"}


def write_surface(path, space, middle, stated=True, half=1.0):
    lines = [f"# 3D Slicer output. SPACE={space}"] * stated
    lines += ["v {} {} {}".format(*corner) for corner in SIGNS[space] * (middle + half * CUBE)]
    lines += ["f {} {} {} {}".format(*np.add(face, 1)) for face in FACES]
    (path := path.with_suffix(".obj")).write_text("\n".join(lines))
    return {"file": path, "unit": "mm"}


def write_bare_surface(path, space, middle):
    return write_surface(path, space, middle, stated=False)


def box(space, middle):
    mesh = shapes.box(np.full(3, 2.0), (2, 2, 2))
    return type(mesh)(mesh.points + SIGNS[space] * middle, mesh.cells, mesh.regions, mesh.patches)


def spots(geometry, mesh, *tables):
    """Where the bright voxel or the cell of each field lands, with its notes."""
    fields = [ImageField(**table) if "image" in table else CellDensity(**table) for table in tables]
    frame = frame_of(Geometry(**geometry), Units(), fields)
    for field in fields:
        if isinstance(field, CellDensity):
            (spot,), notes = frame.cells_in(mesh, cells_of(field.cells, field, Units()), "it", Units())
            yield spot, notes
        else:
            image = frame.image_in(mesh, image_of(field, Units()), "it", Units())
            yield 1e3 * (image.affine @ [3, 1, 2, 1])[:3], list(image.notes)


STATED = [(write_nrrd, "LPS"), (write_nrrd, "RAS"), (write_nrrd, "LAS"), (write_nifti, "RAS")]
FIELDS = [*STATED, (write_cells, "LPS"), (write_cells, "RAS")]
GEOMETRIES = [*STATED, *product([write_surface, write_hull], ["LPS", "RAS"])]


@pytest.mark.parametrize(("write", "space"), GEOMETRIES)
def test_files_that_state_their_spaces_line_up_in_silence(tmp_path, write, space):
    for middle, (write_field, own) in product([CENTRED, ASIDE], FIELDS):
        geometry, field = write(tmp_path / "a", space, middle), write_field(tmp_path / "b", own, middle)
        ((spot, notes),) = spots(geometry, box(space, middle), field)
        assert (spot, notes) == (pytest.approx(SIGNS[space] * (middle + SPOT)), [])


@pytest.mark.parametrize(("write", "space"), [(write_tiff, "LPS"), *product([write_bare_surface], ["LPS", "RAS"])])
def test_a_geometry_that_states_no_space_is_met_where_it_is(tmp_path, write, space):
    for write_field, own in FIELDS:
        field = write_field(tmp_path / "b", own, ASIDE)
        ((spot, _),) = spots(write(tmp_path / "a", space, ASIDE), box(space, ASIDE), field)
        assert spot == pytest.approx(SIGNS[space] * (ASIDE + SPOT))
        ((_, (note,)),) = spots(
            write(tmp_path / "a", space, CENTRED), box(space, CENTRED), write_field(tmp_path / "b", own, CENTRED)
        )
        assert "would also meet the domain" in note


@pytest.mark.parametrize(("write", "own"), [(write_tiff, "LPS"), (write_table, "LPS"), (write_table, "RAS")])
def test_a_field_that_states_no_space_is_turned_only_if_it_would_miss(tmp_path, write, own):
    ((spot, notes),) = spots(
        write_nifti(tmp_path / "a", "RAS", ASIDE), box("RAS", ASIDE), write(tmp_path / "b", own, ASIDE)
    )
    assert spot == pytest.approx(SIGNS["RAS"] * (ASIDE + SPOT))
    assert ["would miss the domain as written" in note for note in notes] == [True] * (own == "LPS")
    field = write(tmp_path / "b", own, CENTRED)
    ((spot, (note,)),) = spots(write_nifti(tmp_path / "a", "RAS", CENTRED), box("RAS", CENTRED), field)
    assert spot == pytest.approx(SIGNS[own] * SPOT)
    assert "taken as written, but would also meet" in note


def test_in_a_shape_an_image_lies_as_written_unless_another_file_is_in_another_space(tmp_path):
    shape, mesh = {"shape": "box", "lengths": [2, 2, 2]}, box("LPS", CENTRED)
    stain = write_nifti(tmp_path / "a", "RAS", CENTRED)
    assert list(spots(shape, mesh, stain)) == [(pytest.approx(SIGNS["RAS"] * SPOT), [])]
    (first, notes), (second, _) = spots(shape, mesh, stain, write_cells(tmp_path / "b", "LPS", CENTRED))
    assert first == pytest.approx(SPOT) == second
    assert "taken with x and y negated" in notes[0]
    points = write_cells(tmp_path / "b", "RAS", CENTRED)
    assert next(spots(shape, mesh, points))[0] == pytest.approx(SPOT)
    assert next(spots(shape, mesh, points | {"columns": ["x", "y", "z"]}))[0] == pytest.approx(SIGNS["RAS"] * SPOT)


@pytest.mark.parametrize(("row", "voxel"), [("3.5,1.5,3", [0.5, 0.5, 0.5]), ("1.75,0.75,3", [1, 1, 0.5])])
def test_fijis_centroid_is_the_centre_of_its_voxel_in_pixels_or_in_lengths(tmp_path, row, voxel):
    middle = np.full(3, 0.75)
    (tmp_path / "b.csv").write_text(f" ,X,Y,Slice\n1,{row}\n")
    field = {"cells": tmp_path / "b.csv", "voxel": voxel, "bandwidth": 0.5}
    assert next(spots(write_tiff(tmp_path / "a", "", middle), box("LPS", middle), field))[0] == pytest.approx(
        middle + SPOT
    )


@pytest.mark.parametrize(
    ("write", "space", "middle", "text", "scale"),
    [
        (write_nifti, "RAS", CENTRED, "x,y,z\n3,1,2", {"voxel": [0.5, 0.5, 0.5]}),
        (write_nrrd, "LPS", ASIDE, "X,Y,Slice\n3.5,1.5,3", {"voxel": [0.5, 0.5, 0.5]}),
        (write_nrrd, "LPS", ASIDE, "x,y,z\n1.5,0.5,1", {"unit": "mm"}),
        (write_tiff, "LPS", CENTRED, "X,Y,Slice\n1,0,3", {"voxel": [1, 1, 0.5]}),  # Fiji applies the origin to X and Y
    ],
)
def test_a_table_that_counts_from_the_first_voxel_follows_the_images_origin(
    tmp_path, write, space, middle, text, scale
):
    (tmp_path / "b.csv").write_text(text)
    field = {"cells": tmp_path / "b.csv", "bandwidth": 0.5} | scale
    ((spot, notes),) = spots(write(tmp_path / "a", space, middle), box(space, middle), field)
    assert spot == pytest.approx(SIGNS[space] * (middle + SPOT))
    assert "from the first voxel" in notes[-1]


@pytest.mark.parametrize(("first", "later"), [("RAS", "LPS"), ("LPS", "RAS")])
@pytest.mark.parametrize(("middle", "stated"), [(CENTRED, True), (ASIDE, True), (ASIDE, False)])
def test_surfaces_and_walls_are_brought_to_the_first(tmp_path, monkeypatch, first, later, middle, stated):
    given = {}
    monkeypatch.setattr(imported, "surfaces_mesh", lambda a, b, _: given.update(a | b) or box(first, middle))
    node = write_surface(tmp_path / "a", first, middle, stated)["file"]
    follicle = write_surface(tmp_path / "b", later, middle + SPOT, half=0.2)["file"]
    sinus = write_surface(tmp_path / "c", later, middle - SPOT, half=0.2)["file"]
    mesh = imported.mesh_of(
        Geometry(surfaces={"node": node, "follicle": follicle}, walls={"sinus": sinus}, unit="mm"), 1
    )
    for name, offset in [("node", 0), ("follicle", SPOT), ("sinus", -SPOT)]:
        assert given[name].centre == pytest.approx(SIGNS[first] * (middle + offset))
    assert len(mesh.notes) == (0 if stated else 2)


@pytest.mark.slow
def test_a_study_and_its_picture_use_the_geometrys_space(tmp_path):
    geometry = write_hull(tmp_path / "a", "RAS", ASIDE) | {"size": 2.0}
    stain, cells = write_nrrd(tmp_path / "b", "LPS", ASIDE), write_cells(tmp_path / "c", "LPS", ASIDE)
    case = study(geometry=geometry, apc__cognate=stain, cells__release=cells)
    domain = prepare(case)
    assert domain.mesh.points.min(axis=0) == pytest.approx(SIGNS["RAS"] * ASIDE - 1)
    assert ["keeps the RAS coordinates" in note for note in domain.notes] == [True]
    (row,), notes = backdrop.backdrops(domain.mesh, sections(domain.mesh), case.geometry, case.image_fields, Units())
    assert ("miss" in row.title, notes) == (False, [])


@pytest.mark.parametrize(
    ("space", "middle", "typed", "note"),
    [
        ("LPS", ASIDE, "LPS", None),
        ("LPS", ASIDE, "RAS", "write that"),
        ("RAS", ASIDE, "LPS", "write that"),
        ("LPS", CENTRED, "LPS", "Slicer's screen"),
        ("RAS", CENTRED, "RAS", None),
    ],
)
def test_a_release_point_is_in_the_geometrys_space_unless_it_would_miss(tmp_path, space, middle, typed, note):
    geometry = write_surface(tmp_path / "a", space, middle)
    domain = prepare(study(geometry=geometry, cells__release=list(SIGNS[typed] * (middle + SPOT))), box(space, middle))
    assert domain.layout.release == pytest.approx(SIGNS[space] * (middle + SPOT))
    assert [note in each for each in domain.notes] == [True] * bool(note)


@pytest.mark.parametrize("suffix", [".vtu", ".msh"])
def test_a_saved_mesh_keeps_its_space(tmp_path, suffix):
    for space in ("RAS", ""):
        write_mesh(box("RAS", ASIDE), path := tmp_path / f"a{suffix}", space)
        assert (stated_space(path), is_our_mesh(path)) == (space, True)
        assert build_mesh(Geometry(file=path, unit="mm", size=2.0), Units()).notes == ()


@pytest.mark.slow
@pytest.mark.parametrize(("keys", "was_turned"), [({}, True), ({"columns": ["x", "y", "z"]}, False)])
def test_a_hull_that_an_earlier_release_turned_says_so(tmp_path, keys, was_turned):
    (note,) = build_mesh(Geometry(**write_hull(tmp_path / "a", "RAS", CENTRED) | keys), Units()).notes
    assert ("turned to LPS" in note) == was_turned


@pytest.mark.parametrize(
    ("names", "width", "told"),
    [("X,Y,Slice", "2 um", False), ("X,Y,Slice", "1 um", True), ("Centroid X µm,Centroid Y µm,Z index", "1 um", True)],
)
def test_centroids_in_lengths_are_in_doubt_without_the_images_pixel(tmp_path, names, width, told):
    (tmp_path / "b.csv").write_text(f"{names}\n30,20,3\n", encoding="utf-8")
    field = {"cells": tmp_path / "b.csv", "voxel": [width, width, "5 um"], "bandwidth": 0.5}
    for geometry, doubted in [({"shape": "ball", "radius": 1}, told), (write_tiff(tmp_path / "a", "", CENTRED), False)]:
        ((_, notes),) = spots(geometry, box("LPS", CENTRED), field)
        assert any("half a pixel off" in note for note in notes) == doubted
