"""Closed surfaces: reading, orienting, meshing and caching."""

import logging
import os
import signal
import subprocess
import sys
import threading
import time

import meshio
import numpy as np
import pytest
import pyvista
from helpers import SHARED, needs_shared

from tcell_fem.errors import InputError
from tcell_fem.mesh.inspection import describe
from tcell_fem.meshing import remesh
from tcell_fem.meshing.imported import files as imported
from tcell_fem.meshing.imported.closed_surface import closed_surface
from tcell_fem.meshing.imported.files import read_mesh
from tcell_fem.meshing.levelset.surfaces import surfaces_mesh as surfaces
from tcell_fem.readers.listing import Block, MeshListing

CORNERS = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0, 0, 1], [1, 0, 1], [1, 1, 1], [0, 1, 1]])
QUADS = np.array([[0, 3, 2, 1], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]])
TRIANGLES = np.vstack([QUADS[:, :3], QUADS[:, [0, 2, 3]]])


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("TCELL_FEM_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache"


@pytest.fixture
def enclosed(monkeypatch):
    """The volume that a file's surface encloses, without meshing it."""
    monkeypatch.setattr(imported, "surface_mesh", lambda raw, *_: closed_surface(raw))
    return lambda path: (surface := read_mesh(path)).volume * surface.scale**3


@pytest.fixture
def runs(monkeypatch):
    """The calls of MMG."""
    calls, run = [], remesh._run
    monkeypatch.setattr(remesh, "_run", lambda *given: calls.append(given) or run(*given))
    return calls


def cubes(path, *corners, triangles=TRIANGLES, **options):
    corners = corners or [CORNERS]
    cells = np.vstack([triangles + 8 * i for i in range(len(corners))]).astype(np.int32)
    meshio.write(path, meshio.Mesh(np.vstack(corners), [("triangle", cells)]), **options)
    return path


@pytest.mark.parametrize("name", ["a.stl", "a.STL", "a.obj", "a.ply", "a.off", "a.vtu", "a.mesh"])
def test_each_format_gives_the_surface_however_its_triangles_turn(tmp_path, enclosed, name):
    mixed = np.vstack([TRIANGLES[:7, ::-1], TRIANGLES[7:], TRIANGLES[:1], [[0, 0, 1]]])
    with np.errstate(invalid="ignore"):
        path = cubes(tmp_path / name, 2 * CORNERS, triangles=mixed)
    assert enclosed(path) == pytest.approx(8)


def test_polygons_colours_textures_and_repeated_vertices(tmp_path, enclosed):
    rows = ["{} {} {}".format(*corner) for corner in CORNERS[QUADS].reshape(-1, 3)]
    obj = "vt 0 0\n" + "".join(f"v {row}\n" + "f -4/1 -3/1 -2/1 -1/1\n" * (i % 4 == 3) for i, row in enumerate(rows))
    off = "COFF\n# a cube\n24 6 0\n" + "".join(f"{row} 9 9 9 1\n" for row in rows)
    off += "".join(f"4 {i} {i + 1} {i + 2} {i + 3} 255 0 0\n" for i in range(0, 24, 4))
    for name, text in (("a.obj", obj), ("a.off", off)):
        (tmp_path / name).write_text(text, encoding="utf-8-sig", newline="\r\n")
        assert enclosed(tmp_path / name) == pytest.approx(1)


def test_shells_are_tissue_and_cavity_by_turns(tmp_path, enclosed):
    assert enclosed(cubes(tmp_path / "a.off", 5 * CORNERS, 3 * CORNERS + 1, CORNERS + 2)) == pytest.approx(125 - 27 + 1)
    assert enclosed(cubes(tmp_path / "a.off", CORNERS, CORNERS + np.array([1, 1, 0]))) == pytest.approx(2)


@pytest.mark.parametrize(
    ("corners", "triangles", "cause"),
    [
        ([CORNERS], TRIANGLES[1:], "not closed: it has 3 open edges"),
        ([CORNERS], np.vstack([TRIANGLES, [[0, 2, 6], [0, 6, 4]]]), "branches at 4 edges"),
        ([CORNERS, CORNERS + 0.4], TRIANGLES, "cross or overlap"),
        ([CORNERS * [1, 1, 0]], TRIANGLES, "flat"),
        ([CORNERS * [1, 1, 1e-5]], TRIANGLES, "almost no volume"),
    ],
)
def test_a_surface_without_one_inside_is_refused(tmp_path, corners, triangles, cause):
    with pytest.raises(InputError, match=rf"a\.off.*{cause}"):
        read_mesh(cubes(tmp_path / "a.off", *corners, triangles=triangles))


def measures(corners, kind="triangle"):
    """The volume and area within faces that are given by their corners, as in an STL file."""
    corners = np.asarray(corners, dtype=float)
    nodes = np.arange(corners.size // 3).reshape(corners.shape[:2])
    surface = closed_surface(MeshListing(corners.reshape(-1, 3), [Block(kind, nodes)]))
    return surface.volume * surface.scale**3, surface.area * surface.scale**2


def scrambled(corners, seed=0):
    rng = np.random.default_rng(seed)
    return rng.permutation(np.where(rng.random((len(corners), 1, 1)) < 0.5, corners, corners[:, ::-1]))


def both_ways(corners):
    return np.vstack([corners, corners[:, ::-1]])


CUBE, X = CORNERS[TRIANGLES], np.array([1, 0, 0])
MIRRORED = (CUBE * [-1, 1, 1])[:, ::-1]  # its face x = 0 is cut as the cube's is
FIN = np.array([[[0, 0, 0], [1, 0, 0], [0.5, -1, -1]]])
SLIVER = np.array([[[0, 0, 0], [0.5, 0, 0], [1, 0, 0]]])
TOUCHING = {
    "a fin": ([CUBE, both_ways(FIN)], 1, 6),
    "a fin and a repeat": ([CUBE, both_ways(FIN), CUBE[:5]], 1, 6),
    "a loose sheet": ([CUBE, both_ways(FIN + 3)], 1, 6),
    "a loose sliver": ([CUBE, SLIVER], 1, 6),
    "a fold": ([CUBE, both_ways(CUBE[:1])], 1, 6),
    "given twice": ([CUBE, CUBE], 1, 6),
    "two-sided": ([both_ways(CUBE)], 1, 6),
    "two-sided and hollow": ([both_ways(3 * CUBE), both_ways(CUBE + 1)], 26, 60),
    "one of two is two-sided": ([both_ways(CUBE), CUBE + 2], 2, 12),
    "at a vertex": ([CUBE, CUBE + 1], 2, 12),
    "at a face": ([CUBE, MIRRORED], 2, 10),
    "at a face, twice": ([CUBE, MIRRORED, CUBE, MIRRORED], 2, 10),
    "at a face, one twice": ([CUBE, MIRRORED, CUBE], 2, 10),
    "at a face cut two ways": ([CUBE, CUBE + X], 2, 10),
    "across a gap that the weld closes": ([CUBE, MIRRORED - 1e-8 * X], 2, 10),
    "a ring that meets at edges": ([CUBE + at for at in ([1, 0, 0], [0, 1, 0], [2, 1, 0], [1, 2, 0])], 4, 24),
}


@pytest.mark.parametrize("case", TOUCHING)
def test_twins_cancel_and_repeats_count_once_however_they_face(case):
    parts, volume, area = TOUCHING[case]
    for corners in (np.vstack(parts), *(scrambled(np.vstack(parts), seed) for seed in range(3))):
        assert measures(corners) == pytest.approx((volume, area))


def test_a_filled_cavity_is_tissue_and_a_repeated_one_is_not():
    assert measures(np.vstack([3 * CUBE, both_ways(CUBE + 1)])) == pytest.approx((27, 54))
    assert measures(both_ways(np.vstack([3 * CUBE, both_ways(CUBE + 1)]))) == pytest.approx((27, 54))
    assert measures(np.vstack([3 * CUBE, CUBE + 1, CUBE + 1])) == pytest.approx((26, 60))


def test_two_sided_polygons_and_a_body_that_stands_on_another():
    assert measures(both_ways(CORNERS[QUADS]), "quad") == pytest.approx((1, 6))
    assert measures(scrambled(np.vstack([3 * CUBE, CUBE + np.array([1, 1, 3])])))[0] == pytest.approx(28)


def test_twins_hide_neither_holes_nor_overlaps():
    for corners in (both_ways(CUBE[1:]), np.vstack([CUBE[1:], CUBE[1:]]), np.vstack([CUBE[1:], both_ways(FIN)])):
        with pytest.raises(InputError, match="it has 3 open edges"):
            measures(corners)
    bar = np.vstack([np.delete(CORNERS[QUADS], 3, axis=0), np.delete(CORNERS[QUADS], 5, axis=0) + X])
    with pytest.raises(InputError, match="cross or overlap"):
        measures(np.vstack([bar, bar + X]), "quad")


@pytest.mark.slow
def test_joining_bodies_is_reported(tmp_path, runs):
    mesh = read_mesh(cubes(tmp_path / "a.stl", CORNERS, CORNERS + X))
    assert describe(mesh)["wall_area"] == pytest.approx(10)
    assert len(mesh.notes) == 1 and "back to back" in mesh.notes[0]


def marching_cubes(seed, levels, method, size=7):
    """The surface where random whole numbers are 1, and the volume within it by the divergence theorem."""
    values = np.pad(np.random.default_rng(seed).choice(levels, (size,) * 3), 1).astype(float)
    found = pyvista.ImageData(dimensions=values.shape).contour([1], values.ravel(), method=method)
    corners = np.asarray(found.points, dtype=float)[found.regular_faces]
    return corners, abs(np.linalg.det(corners).sum()) / 6


@pytest.mark.parametrize("method", ["marching_cubes", "flying_edges"])
@pytest.mark.parametrize("levels", [(0, 2), (0, 1), (0, 1, 2), (0, 1, 1, 1, 3)])
def test_marching_cubes_is_closed_even_with_values_at_the_level(levels, method):
    for seed in range(3):
        corners, volume = marching_cubes(seed, levels, method)
        assert measures(corners)[0] == pytest.approx(volume)
        assert measures(scrambled(corners))[0] == pytest.approx(volume)
        assert measures(both_ways(corners))[0] == pytest.approx(volume)


@pytest.mark.slow
def test_a_hollow_body_and_an_island_far_from_the_origin_are_meshed_in_silence(tmp_path, capfd, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parts = [3 * CORNERS, CORNERS + 1, CORNERS + np.array([4, 0, 0])]
    mesh = read_mesh(cubes(tmp_path / "a.off", *(1e-3 * part + 50 for part in parts)))
    found = describe(mesh)
    assert found["volume"] == pytest.approx(27e-9, rel=1e-3, abs=0)
    assert found["wall_area"] == pytest.approx(66e-6, rel=1e-3)
    assert found["bounds"][0] == pytest.approx([50] * 3, abs=1e-5)
    assert "cavities (1)" in mesh.notes[-2] and "2 disconnected pieces" in mesh.notes[-1]
    assert capfd.readouterr() == ("", "")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.off", "cache"]


@pytest.mark.slow
def test_size_sets_the_length_of_edges(tmp_path):
    path = cubes(tmp_path / "a.stl", 100 * CORNERS)
    mesh = read_mesh(path, size=11)
    assert np.median(np.linalg.norm(np.diff(mesh.points[mesh.edges], axis=1), axis=2)) == pytest.approx(11, rel=0.3)
    with pytest.raises(InputError, match="more than 2,000,000 cells"):
        read_mesh(path, size=0.1)


@pytest.mark.slow
def test_the_cache_goes_by_content_and_survives_damage(tmp_path, cache, runs, caplog):
    with caplog.at_level(logging.INFO, "tcell_fem"):
        first = read_mesh(cubes(tmp_path / "a.off"))
        again = read_mesh(cubes(tmp_path / "b.off"))
    assert len(runs) == caplog.text.count("Improving") == 1
    assert np.array_equal(first.cells, again.cells) and first.notes == again.notes
    (stored,) = cache.iterdir()
    stored.write_bytes(stored.read_bytes()[:200])
    read_mesh(tmp_path / "a.off")
    read_mesh(tmp_path / "a.off")
    assert len(runs) == 2
    read_mesh(cubes(tmp_path / "a.off", CORNERS * [1, 1, 2]))
    assert len(runs) == 3


@pytest.mark.slow
def test_an_unwritable_cache_is_not_fatal(tmp_path, cache, runs):
    cache.write_text("a file, not a folder")
    assert describe(read_mesh(cubes(tmp_path / "a.off")))["volume"] == pytest.approx(1)


@pytest.mark.slow
def test_a_wrong_volume_is_refused(tmp_path, monkeypatch):
    sound = surfaces.tissue_mesh
    monkeypatch.setattr(
        surfaces, "tissue_mesh", lambda *given: sound(*given)._replace(unbalanced=sound(*given).mesh.scaled(0.9))
    )
    with pytest.raises(InputError, match=r"differs by -27\.1%"):
        read_mesh(cubes(tmp_path / "a.off"))


@pytest.mark.slow
def test_the_cut_mesh_serves_if_the_remesher_crashes(tmp_path, monkeypatch):
    run = subprocess.run
    monkeypatch.setattr(subprocess, "run", lambda _, **options: run([sys.executable, "-c", "exit(3)"], **options))
    found = describe(read_mesh(cubes(tmp_path / "a.off")))
    assert (found["volume"], found["wall_area"]) == pytest.approx((1, 6), rel=1e-9)


@pytest.mark.slow
@pytest.mark.skipif(os.name == "nt", reason="needs POSIX signals")
def test_ctrl_c_stops_the_meshing(tmp_path, cache):
    path, start = cubes(tmp_path / "a.off"), time.monotonic()
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = threading.Timer(0.7, signal.pthread_kill, [threading.get_ident(), signal.SIGINT])
    timer.start()
    try:
        with pytest.raises(KeyboardInterrupt):
            read_mesh(path, size=0.025)
    finally:
        timer.cancel()
        signal.signal(signal.SIGINT, previous)
    assert time.monotonic() - start < 5 and not cache.exists()


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize(("name", "volume"), [("paracortex", 265.458454), ("capsule_of_lymph_node", 850.20546)])
def test_the_atlas_surfaces_are_closed(enclosed, name, volume):
    assert 1e9 * enclosed(SHARED / "data" / "anatomy" / f"Yao_{name}.off") == pytest.approx(volume)
