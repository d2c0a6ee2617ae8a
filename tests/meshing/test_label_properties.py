"""Seeded label images, in cubic and in flat voxels: the mesh has their volumes, their pieces and their neighbours."""

import re
from itertools import combinations

import numpy as np
import pytest
import pyvista
import tifffile
from helpers import study
from scipy import ndimage
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

import tcell_fem
from tcell_fem import Geometry, Units
from tcell_fem.mesh.inspection import cell_volumes
from tcell_fem.mesh.locate import Locator
from tcell_fem.meshing.build import mesher
from tcell_fem.meshing.levelset import thin_layers, tissue
from tcell_fem.meshing.levelset.images import blurred
from tcell_fem.meshing.validation import refuse_invalid

pytestmark = pytest.mark.slow

CUBIC, FLAT = (1.0, 1.0, 1.0), (2.5, 1.0, 1.0)  # z, y, x


def centres(lengths, voxel):
    """(z, y, x, 3), from the middle of the image."""
    counts = np.rint(np.divide(lengths, voxel)).astype(int)
    return (np.moveaxis(np.indices(counts), 0, -1) + 0.5 - counts / 2) * voxel


def heights(random, voxel, tilt):
    """Above a plane that is nearly across the image's long axis, in voxels."""
    axis = random.integers(3)
    normal = np.eye(3)[axis] + tilt * random.uniform(-1, 1, 3)
    lengths = np.where(np.arange(3) == axis, 36 * voxel[axis], 16)
    return centres(lengths, voxel) @ normal / np.linalg.norm(normal * voxel)


def band(random, voxel):
    """Three to six voxels thick, with the same region on both sides."""
    return 1 + (np.abs(heights(random, voxel, 0.2) - random.uniform(-2, 2)) < random.uniform(1.5, 3))


def layers(random, voxel):
    floors = np.cumsum(random.uniform(3, 6, 4))
    return 1 + random.permutation(5)[np.searchsorted(floors - floors.mean(), heights(random, voxel, 0.05))]


def equal_regions(random, voxel):
    count, axis = random.integers(3, 7), random.integers(3)
    places = np.indices(np.where(np.arange(3) == axis, 6 * count, 10))[axis]
    return 1 + random.permutation(count)[places // 6]


def follicles(random, voxel):
    """In the smaller of two layers, and far from the larger."""
    points = centres((20, 18, 60), voxel)
    labels = 1 + (points[..., 2] > -3)
    for x in (8, 21):
        centre = np.array([0, 0, x]) + random.uniform(-1, 1, 3)
        labels[np.linalg.norm(points - centre, axis=-1) < random.uniform(3.2, 4)] = 3
    return np.where(labels < 3, 3 - labels, 3)


def saved(path, labels, voxel):
    tifffile.imwrite(path, labels.astype(np.uint8), photometric="minisblack")
    return {"image": path, "voxel": tuple(voxel[::-1])}


def mesh_of(keys):
    mesh = mesher(Geometry(**keys), Units(), 400_000)(1, 2)
    refuse_invalid(mesh)
    return mesh


def piece_volumes(mesh, tag):
    """Cells that share a vertex are in one piece, since T cells can cross there."""
    cells = mesh.cells[mesh.regions == tag]
    links = coo_array((np.ones(cells.size), (cells[:, 0].repeat(4), cells.ravel())), (len(mesh.points),) * 2)
    pieces = np.unique(connected_components(links, directed=False)[1][cells[:, 0]], return_inverse=True)[1]
    return sorted(np.bincount(pieces, cell_volumes(mesh)[mesh.regions == tag]))


def touch(mesh, one, other):
    return bool(np.intersect1d(mesh.cells[mesh.regions == one], mesh.cells[mesh.regions == other]).size)


@pytest.mark.parametrize("voxel", [CUBIC, FLAT], ids=["cubic", "flat"])
@pytest.mark.parametrize(
    ("draw", "seed"),
    [*((band, seed) for seed in range(4)), (layers, 0), (layers, 1), (equal_regions, 0), (follicles, 0)],
)
def test_volumes_pieces_and_neighbours_are_those_of_the_voxels(tmp_path, draw, seed, voxel):
    labels = draw(np.random.default_rng([seed, voxel == FLAT]), np.array(voxel))
    mesh, tags = mesh_of(saved(tmp_path / "a.tif", labels, voxel)), np.unique(labels)
    assert not mesh.notes
    for tag in tags:
        counts = np.bincount(ndimage.label(labels == tag)[0].ravel())[1:]
        assert piece_volumes(mesh, tag) == pytest.approx(np.sort(counts) * np.prod(voxel), rel=1e-3)
    for one, other in combinations(tags, 2):
        assert touch(mesh, one, other) == (ndimage.binary_dilation(labels == one) & (labels == other)).any()


@pytest.mark.filterwarnings("ignore:.*refinement cannot mend")
@pytest.mark.parametrize(("draw", "voxel"), [(layers, CUBIC), (equal_regions, FLAT)])
def test_renumbering_and_mirroring_change_no_result_beyond_its_error(tmp_path, draw, voxel):
    labels = draw(np.random.default_rng(2), np.array(voxel))
    order = [int(tag) for tag in dict.fromkeys(labels.ravel())]

    def by_region(*values, others):
        return {"regions": {f"r{place}": [*values, *[others] * 6][place] for place in range(len(order))}}

    def outcomes(image, numbers):
        geometry = saved(tmp_path / "a.tif", numbers[image], 0.02 * np.array(voxel))
        geometry["labels"] = {f"r{place}": int(numbers[tag]) for place, tag in enumerate(order)}
        changes = {"cells__diffusivity": by_region(2e-3, 2e-4, others=2e-3), "cells__release": by_region(1, others=0)}
        changes |= {"apc__cognate": by_region(0, 0, others=5), "solver__rtol": 1e-2}
        return tcell_fem.statistics(study(geometry=geometry, **changes)).outcomes

    first = outcomes(labels, np.arange(8))
    for name, other in outcomes(labels[::-1, ::-1, ::-1], np.arange(8)[::-1] + 10).items():
        for key in ("probability", "mean_time", "std_time"):
            error = max(getattr(each.error, key) for each in (first[name], other))
            assert getattr(other, key) == pytest.approx(getattr(first[name], key), abs=error)
            assert error < 0.05 * getattr(other, key)


def thin_floor(folder, source):
    if source == "image":
        labels = np.searchsorted([-1, 1], centres((60, 24, 24), CUBIC) @ [1, 0.15, 0.1]) + 1
        return saved(folder / "a.tif", labels, CUBIC) | {"labels": {"deep": 1, "floor": 2, "top": 3}}
    discs = {"floor": (0.0, 0.02), "top": (0.8, 1.58)}  # their centres and heights
    pyvista.Sphere(radius=1, theta_resolution=24, phi_resolution=24).save(folder / "deep.stl")
    for name, (centre, height) in discs.items():
        disc = pyvista.Cylinder(center=(centre, 0, 0), radius=2, height=height, resolution=4)
        disc.triangulate().rotate_z(10).save(folder / f"{name}.stl")
    return {"surfaces": {name: folder / f"{name}.stl" for name in ("deep", *discs)}, "unit": "mm"}


@pytest.mark.parametrize("source", ["image", "surfaces"])
def test_a_thin_floor_keeps_two_regions_apart(tmp_path, source):
    mesh = mesh_of(thin_floor(tmp_path, source))
    assert touch(mesh, 1, 2) and touch(mesh, 2, 3) and not touch(mesh, 1, 3)
    assert not [note for note in mesh.notes if note.startswith("near")]


def test_a_hole_in_a_floor_is_never_passed_in_silence(tmp_path, monkeypatch):
    monkeypatch.setattr(thin_layers, "ROUNDS", 0)
    monkeypatch.setattr(tissue, "DIVISIONS", (0, 1))
    mesh = mesh_of(thin_floor(tmp_path, "image"))
    assert touch(mesh, 1, 3)
    assert any(words in " ".join(mesh.notes) for words in ("deep touches top", "top touches deep"))


def test_a_thin_shell_of_surfaces_is_one_piece_with_its_volume(tmp_path):
    shapes = {"node": 1.0, "shell": 0.43, "core": 0.4}
    balls = {name: pyvista.Icosphere(radius, nsub=2) for name, radius in shapes.items()}
    for name, ball in balls.items():
        ball.save(tmp_path / f"{name}.stl")
    mesh = mesh_of({"surfaces": {name: tmp_path / f"{name}.stl" for name in shapes}, "unit": "mm"})
    assert piece_volumes(mesh, 2) == pytest.approx([balls["shell"].volume - balls["core"].volume], rel=1e-3)
    assert not touch(mesh, 1, 3)


def sheet_with_a_wide_hole(shape, sheet):
    labels = np.ones(shape, dtype=int)
    labels[sheet] = 0
    labels[:, : shape[1] // 4, : shape[2] // 4] = 1
    return labels


def test_a_slit_stays_open_though_its_two_sides_are_joined_elsewhere(tmp_path):
    labels = sheet_with_a_wide_hole((11, 24, 40), slice(4, 7))
    labels[..., 20:23] = 1
    mesh = mesh_of(saved(tmp_path / "a.tif", labels, (5, 1, 1)))
    through = [[21, 16, z] for z in np.linspace(15, 35, 21)]
    assert Locator(mesh.nodes, mesh.cell_nodes)(np.array(through)).inside.all() and not mesh.notes


def test_a_pinhole_that_closes_is_named_with_its_place(tmp_path, monkeypatch):
    monkeypatch.setattr(blurred, "necks", lambda *_: [])  # so that the blur is not narrowed around it
    labels = sheet_with_a_wide_hole((24, 20, 20), slice(10, 14))
    labels[:, 14, 12] = 1
    (note,) = mesh_of(saved(tmp_path / "a.tif", labels, CUBIC)).notes
    assert re.match(r"near \(12, 14, 1[0-3]\), a neck of label 1 is too thin to mesh", note)


def test_pores_of_a_wall_that_are_lost_are_named_and_count_in_its_area(tmp_path):
    labels = np.ones((12, 24, 24), dtype=int)
    labels[8:] = 0
    labels[8:, :8, :8] = labels[8:, 14::5, 3::5] = 2
    notes = " ".join(mesh_of(saved(tmp_path / "a.tif", labels, CUBIC) | {"walls": {"sinus": 2}}).notes)
    assert "a part of the wall sinus is too small to mesh" in notes and "9 more" in notes
    assert "the area of sinus is -14% off" in notes  # ten of its 74 faces


def test_a_slab_that_crosses_a_box_is_exact_and_gets_no_warning(tmp_path):
    for name, ends in {"box": (0, 0.5, 0, 0.5, 0, 0.6), "slab": (-0.1, 0.6, -0.1, 0.6, 0.3, 0.31)}.items():
        pyvista.Box(ends).triangulate().save(tmp_path / f"{name}.stl")
    mesh = mesh_of({"surfaces": {name: tmp_path / f"{name}.stl" for name in ("box", "slab")}, "unit": "mm"})
    assert piece_volumes(mesh, 2) == pytest.approx([0.0025], rel=1e-4) and not mesh.notes
