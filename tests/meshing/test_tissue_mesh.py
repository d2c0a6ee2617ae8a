"""Images and several surfaces, made into meshes: against volumes and areas in closed form."""

import json
import re

import nibabel
import numpy as np
import pytest
import pyvista
import tifffile
from helpers import study
from scipy import ndimage

import tcell_fem
from tcell_fem import Geometry, InputError, Units
from tcell_fem.ensembles.sweep import Grid
from tcell_fem.io.fingerprint import Fingerprints
from tcell_fem.mesh.inspection import describe
from tcell_fem.mesh.locate import Locator
from tcell_fem.meshing import cache
from tcell_fem.meshing.build import mesher
from tcell_fem.meshing.levelset import thin_layers, tissue
from tcell_fem.meshing.levelset.images import blurred
from tcell_fem.meshing.validation import connection_notes, piece_notes, refuse_invalid

pytestmark = pytest.mark.slow

BALL = 4 / 3 * np.pi


def built(**keys):
    """A sound mesh, and its regions' volumes and patches' areas by name."""
    mesh = mesher(Geometry(**keys), Units(), 400_000)(1, 2)
    refuse_invalid(mesh)
    assert connection_notes(mesh) == piece_notes(mesh)  # no cells touch without sharing their nodes
    found = describe(mesh)
    volumes = {row["name"] or row["tag"]: row["volume"] for row in found["regions"]}
    return mesh, volumes, {row["name"] or row["tag"]: row["area"] for row in found["patches"]}


def stack(path, labels, shape, voxel=(1, 1, 1)):
    """`labels` is a function of the distances from near the image's centre. Both triples are x, y, z."""
    x, y, z = ((np.arange(n) - (n - 1) / 2 + 0.3) * side for n, side in zip(shape, voxel, strict=True))
    tifffile.imwrite(path, labels(x, y[:, None], z[:, None, None]).astype(np.uint8), photometric="minisblack")
    return {"image": path, "voxel": voxel}


def calls(monkeypatch, name):
    """The arguments of each call of one of the mesher's steps."""
    made, step = [], getattr(tissue, name)
    monkeypatch.setattr(tissue, name, lambda *given, **options: made.append(given) or step(*given, **options))
    return made


def radius(x, y, z):
    return np.sqrt(x**2 + y**2 + z**2)


def files(folder, **shapes):
    for name, shape in shapes.items():
        shape.triangulate().save(folder / f"{name}.stl")
    return {name: folder / f"{name}.stl" for name in shapes}


def sphere(size, centre=(0, 0, 0), count=60):
    return pyvista.Sphere(radius=size, center=centre, theta_resolution=count, phi_resolution=count)


@pytest.mark.parametrize("voxel", [(1, 1, 1), (1, 1, 2.5)])
def test_a_ball_forty_voxels_across_and_a_tube_six_thick(tmp_path, voxel):
    def labels(x, y, z):
        return (radius(x, y, z) < 20) * (1 + (radius(x, y, z) ** 2 - (0.6 * x + 0.8 * y) ** 2 < (3 * voxel[2]) ** 2))

    mesh, volumes, areas = built(**stack(tmp_path / "a.tif", labels, (46, 46, int(48 / voxel[2])), voxel))
    assert sum(volumes.values()) == pytest.approx(BALL * 20**3, rel=5e-3)
    assert areas == {0: pytest.approx(4 * np.pi * 20**2, rel=5e-3)}
    assert volumes[2] == pytest.approx(BALL * (20**3 - (20**2 - (3 * voxel[2]) ** 2) ** 1.5), rel=0.05)
    assert describe(mesh)["quality"]["min_dihedral_degrees"] > 5 and not mesh.notes
    for row in describe(mesh)["regions"]:
        assert row["voxels"] == (tifffile.imread(tmp_path / "a.tif") == row["tag"]).sum()
        assert row["voxel_volume"] == pytest.approx(row["voxels"] * voxel[2])


def test_a_binned_image_gives_the_same_ball(tmp_path, monkeypatch):
    monkeypatch.setattr(blurred, "MOST_VOXELS", 50_000)
    _, volumes, areas = built(**stack(tmp_path / "a.tif", lambda *p: 255 * (radius(*p) < 30), (67, 67, 67)))
    assert (volumes[255], areas[0]) == pytest.approx((BALL * 30**3, 4 * np.pi * 30**2), rel=5e-3)


def test_walls_and_sides_are_patches_in_the_place_that_the_file_states(tmp_path):
    i, j, _ = np.indices((24, 20, 16))
    labels = np.where(j >= 15, 3, np.where(i < 8, 1, 2)).astype(np.uint8)
    affine = np.array([[0, 0, -2, 100], [1, 0, 0, -50], [0, 1.5, 0, 7], [0, 0, 0, 1]])  # left-handed, and permuted
    image = nibabel.Nifti1Image(labels, affine)
    image.header.set_xyzt_units("mm")
    nibabel.save(image, tmp_path / "a.nii")
    mesh, volumes, areas = built(image=tmp_path / "a.nii", labels={"thin": 1, "thick": 2}, walls={"sinus": 3})
    assert describe(mesh)["bounds"] == [
        pytest.approx(end, abs=0.05) for end in ([69, -50.5, 6.25], [101, -26.5, 28.75])
    ]
    assert volumes == pytest.approx({"thin": 32 * 8 * 22.5, "thick": 32 * 16 * 22.5}, rel=5e-3)
    sides = {"xmin": 540, "xmax": 540, "ymin": 720, "ymax": 720, "zmin": 768, "sinus": 768}
    assert areas == pytest.approx(sides, rel=5e-3)
    for name, axis, place in ("xmin", 0, 69), ("ymax", 1, -26.5), ("zmin", 2, 6.25):
        on_side = mesh.wall_triangles[mesh.patches[mesh.wall] == mesh.patch_names[name]]
        assert mesh.points[on_side, axis] == pytest.approx(place)
    assert mesh.points[mesh.cells[mesh.regions == 1], 1].max() == pytest.approx(-42.5, abs=0.2)


def test_specks_go_and_large_islands_stay_and_both_are_reported(tmp_path):
    def labels(x, y, z):
        found = ((radius(x + 9, y, z) < 11) | (radius(x - 13, y, z) < 6)).astype(int)
        found[1, 1, 1], found[14, 14, 12:14], found[10, 14, 12] = 1, 0, 2
        return found

    mesh, volumes, _ = built(**stack(tmp_path / "a.tif", labels, (46, 28, 28)))
    assert volumes == {1: pytest.approx(BALL * (11**3 + 6**3), rel=0.01)}
    for part in "left out (1)", "filled (1)", "1 of label 2", "-100.0% for label 2", "2 disconnected pieces":
        assert part in " ".join(mesh.notes)


@pytest.mark.parametrize("seed", range(3))
def test_random_blobs_keep_their_volumes_and_places(tmp_path, seed):
    random = np.random.default_rng(seed)
    noise = ndimage.gaussian_filter(random.normal(size=(4, 18, 20, 24)), (0, 6, 6, 6))
    labels = np.where(noise[0] > np.quantile(noise[0], 0.4), 1 + noise[1:].argmax(axis=0), 0)
    mesh, volumes, _ = built(**stack(tmp_path / "a.tif", lambda *_: labels, labels.shape[::-1]))
    assert sum(volumes.values()) == pytest.approx((labels > 0).sum(), rel=0.01)
    assert volumes == pytest.approx({tag: (labels == tag).sum() for tag in volumes}, rel=0.05, abs=30)
    cells, _, inside = Locator(mesh.nodes, mesh.cell_nodes)(np.argwhere(labels >= 0)[::7, ::-1] * 1.0, slack=1e-6)
    assert np.mean(mesh.regions[cells] * inside == labels.ravel()[::7]) > 0.97


def test_the_same_image_gives_the_same_mesh_with_no_cache(tmp_path, monkeypatch):
    keys, meshes = stack(tmp_path / "a.tif", lambda *p: radius(*p) < 10, (24, 24, 24)), []
    for folder in "ab":
        monkeypatch.setenv("TCELL_FEM_CACHE", str(tmp_path / folder))
        meshes.append(built(**keys)[0])
    assert np.array_equal(meshes[0].nodes, meshes[1].nodes) and np.array_equal(meshes[0].cells, meshes[1].cells)


def test_a_finished_mesh_is_cached_for_its_voxels_keys_and_version(tmp_path, monkeypatch):
    monkeypatch.setattr(tissue, "remeshed", lambda sheeted, *_, **__: sheeted)
    cuts = calls(monkeypatch, "partition")

    def labels(x, y, z):
        return (radius(x, y, 0 * z) < 9) * 1 + 2 * (radius(x + 10, y + 10, z) < 1)

    keys = stack(tmp_path / "a.tif", labels, (24, 24, 4)) | {"labels": {"rod": [1, 2]}}
    first = built(**keys)[0]
    cuts.clear()
    again = built(**keys | stack(tmp_path / "b.tif", labels, (24, 24, 4)))[0]
    assert not cuts and first.curved.any() and np.array_equal(first.nodes, again.nodes)
    assert describe(again) == describe(first) and again.notes == first.notes != ()

    assert list(built(**keys | {"labels": {"core": [1, 2]}})[1]) == ["core"]
    assert built(**keys | {"voxel": (2, 2, 2)})[0].extent == pytest.approx(2 * first.extent, rel=0.01)
    moved = built(**keys | stack(tmp_path / "b.tif", lambda *p: labels(*p)[:, ::-1], (24, 24, 4)))[0]
    assert not np.array_equal(moved.nodes, first.nodes)
    cuts.clear()
    monkeypatch.setattr(cache, "__version__", "0.0")
    built(**keys)
    assert cuts


@pytest.mark.parametrize(("matrix", "name"), [(1, "label 2"), (0, "the tissue")])
def test_rods_too_fine_for_the_cells_allowed_keep_their_volume_with_a_warning(tmp_path, monkeypatch, matrix, name):
    monkeypatch.setattr(tissue, "DIVISIONS", (1, 5000))
    monkeypatch.setattr(tissue, "MOST_CUBES", 1000)
    monkeypatch.setattr(tissue, "MOST_CUT", 10_000)
    cuts = calls(monkeypatch, "partition")

    def labels(x, y, z):
        return np.where(np.hypot((x + 0.2 * z) % 13 - 6.5, (y + 0.1 * z) % 11 - 5.5) < 2, 2, matrix)

    mesh, volumes, _ = built(**stack(tmp_path / "a.tif", labels, (52, 44, 20)))
    assert len({len(background.cells) for background, *_ in cuts}) == 1
    assert volumes[2] == pytest.approx(mesh.region_voxels[2][1], rel=0.05 if matrix else 0.01)
    assert re.search(rf"too fine to mesh, which would change the volume by \S+ for {name}", " ".join(mesh.notes))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"labels": {"core": 5}}, r"geometry.labels.core.*no voxel with the label 5; it has 1, 2"),
        ({"labels": {"a": [1, 2], "b": 2}}, "label 2 is given to a and b"),
        ({"walls": {"a": [1, 2]}}, "geometry.walls.*none is tissue"),
        ({"walls": {"xmin": 2}}, "needs for itself"),
        ({"labels": {"a": 0}}, "other than 0"),
        ({"voxel": None}, "geometry.voxel"),
        ({"unit": "um"}, "no meaning for an image geometry; remove it, or give voxel"),
    ],
)
def test_bad_keys_are_refused_by_name(tmp_path, keys, message):
    image = stack(tmp_path / "a.tif", lambda *p: (radius(*p) < 5) + 1 * (radius(*p) < 3), (12, 12, 12))
    with pytest.raises(InputError, match=message):
        built(**image | keys)


def test_boxes_that_touch_and_nest_are_exact_however_they_are_turned(tmp_path):
    boxes = {"all": (0, 3, 0, 2, 0, 1), "end": (2, 4, 0, 2, 0, 1), "in": (1, 2, 0.5, 1, 0.2, 0.7)}
    boxes["lid"] = (-1, 1, -1, 3, 1, 2)
    paths = files(tmp_path, **{name: pyvista.Box(ends).rotate_x(20).rotate_z(35) for name, ends in boxes.items()})
    _, volumes, areas = built(walls={"lid": paths.pop("lid")}, surfaces=paths, unit="mm")
    assert volumes == pytest.approx({"all": 3.75, "end": 2, "in": 0.25}, rel=1e-3)
    assert areas == pytest.approx({0: 20, "lid": 2}, rel=1e-3)


def test_a_later_surface_claims_only_the_domain_and_a_wall_cuts_into_it(tmp_path):
    paths = files(tmp_path, node=sphere(1), lens=sphere(1, (1.2, 0, 0)), bite=sphere(1, (-1.5, 0, 0)))
    _, volumes, areas = built(walls={"bite": paths.pop("bite")}, surfaces=paths, unit="mm")
    lens, bite = (np.pi * (4 + apart) * (2 - apart) ** 2 / 12 for apart in (1.2, 1.5))
    assert volumes == pytest.approx({"node": BALL - lens - bite, "lens": lens}, rel=0.01)
    assert areas == pytest.approx({0: 3.5 * np.pi, "bite": 0.5 * np.pi}, rel=0.01)


def test_small_holes_are_closed_and_shells_that_cross_are_joined(tmp_path):
    holed = sphere(1).remove_cells([700, 701, 3000]).extract_surface(algorithm=None)
    mesh, volumes, areas = built(surfaces=files(tmp_path, two=holed.merge(sphere(1, (1.2, 0.01, 0)))), unit="mm")
    assert volumes["two"] == pytest.approx(2 * BALL - np.pi * 5.2 * 0.8**2 / 12, rel=5e-3)
    assert areas[0] == pytest.approx(6.4 * np.pi, rel=5e-3)
    assert "two.stl: its holes (2) are closed" in mesh.notes[0]


def test_a_bowl_and_a_surface_elsewhere_are_refused(tmp_path):
    paths = files(tmp_path, bowl=sphere(1, count=12).clip(), node=pyvista.Cube(), far=pyvista.Cube(center=(5, 0, 0)))
    with pytest.raises(InputError, match=r"geometry\.surfaces\.bowl.*no clear inside"):
        built(surfaces=paths, unit="mm")
    with pytest.raises(InputError, match=r"geometry\.surfaces\.far.*claims nothing"):
        built(surfaces={name: paths[name] for name in ("node", "far")}, unit="mm")


def test_a_rough_wall_keeps_its_own_area(tmp_path, monkeypatch):
    monkeypatch.setattr(tissue, "DIVISIONS", (100, 100, 100))
    remeshings = calls(monkeypatch, "remeshed")
    rough = pyvista.Icosphere(nsub=3)
    rough.points *= np.random.default_rng(0).uniform(0.95, 1.05, (rough.n_points, 1))
    _, volumes, areas = built(file=files(tmp_path, rough=rough)["rough"], unit="mm")
    assert rough.area > 1.03 * 4 * np.pi
    assert (volumes[0], areas[0]) == pytest.approx((rough.volume, rough.area), rel=3e-3)
    assert not remeshings


def test_a_study_file_names_its_surfaces_beside_it_and_their_order_is_part_of_it(tmp_path):
    files(tmp_path, a=pyvista.Cube(), b=pyvista.Cube(center=(0.5, 0, 0)))
    (tmp_path / "s.json").write_text(json.dumps({"study": study().to_dict()}))
    stamps = set()
    for names in "ab", "ba":
        geometry = {"surfaces": {name: f"{name}.stl" for name in names}, "walls": {"w": "b.stl"}, "unit": "mm"}
        loaded = tcell_fem.load(tmp_path / "s.json", {"geometry": geometry})
        assert loaded.files == [tmp_path / f"{name}.stl" for name in names + "b"]
        assert tcell_fem.Study(**loaded.to_dict()) == loaded
        stamps.add(Fingerprints(Grid(loaded, {"kinetics.forward": [1.0]})).stamp(0))
    assert len(stamps) == 2


def test_a_patch_keeps_its_area_however_thin_its_label(tmp_path):
    def labels(x, y, z):
        return np.where(z < 0, 1, 2 * (z < 1) * (np.hypot(x, y) < 6))

    _, _, areas = built(**stack(tmp_path / "a.tif", labels, (18, 18, 8)), walls={"hev": 2})
    assert areas["hev"] == pytest.approx(36 * np.pi, rel=0.04)


def test_a_small_wall_in_a_large_domain_keeps_its_area(tmp_path):
    paths = files(tmp_path, node=pyvista.Cube(), vessel=sphere(0.005, (0.1, 0.2, 0), 30))
    _, _, areas = built(walls={"vessel": paths.pop("vessel")}, surfaces=paths, unit="mm")
    assert areas["vessel"] == pytest.approx(4 * np.pi * 0.005**2, rel=0.04)


def test_a_gap_that_the_mesh_closes_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr(thin_layers, "ROUNDS", 0)
    monkeypatch.setattr(tissue, "DIVISIONS", (0, 1, 2))
    remeshings = calls(monkeypatch, "remeshed")
    mesh, _, _ = built(**stack(tmp_path / "a.tif", lambda x, y, z: np.abs(x + 0 * y * z - 1) > 0.5, (60, 30, 30)))
    assert mesh.pieces.max() == 0 and "separate pieces of label 1 are joined" in " ".join(mesh.notes)
    assert len(remeshings) == 1  # the later attempts close it too


def test_a_barrier_one_voxel_thick_keeps_its_neighbours_apart(tmp_path):
    def labels(x, y, z):
        return 2 + np.sign(np.rint(x + 0.3 * y + 0 * z))

    mesh, volumes, _ = built(**stack(tmp_path / "a.tif", labels, (24, 16, 8)))
    assert volumes[2] == pytest.approx(16 * 8, rel=0.1)
    assert not np.intersect1d(mesh.cells[mesh.regions == 1], mesh.cells[mesh.regions == 3]).size
