"""The examples run, and what they conclude is true. The committed meshes are what their script makes."""

import re
import runpy
import shutil
import sys

import numpy as np
import pytest
from helpers import ROOT
from PIL import Image
from scipy.integrate import simpson, solve_bvp

import tcell_fem
from tcell_fem import reference
from tcell_fem.mesh.inspection import describe
from tcell_fem.meshing import shapes
from tcell_fem.meshing.imported.files import read_mesh
from tcell_fem.meshing.levelset import tissue

pytestmark = pytest.mark.slow

EXAMPLES, MESHES = ROOT / "examples", ROOT / "meshes"


@pytest.fixture
def script(tmp_path, monkeypatch, capsys):
    """Run a script as its command does, and give back what it printed."""
    monkeypatch.setenv("TCELL_FEM_CACHE", str(tmp_path / "cache"))
    monkeypatch.syspath_prepend(EXAMPLES)

    def run(name, *args, folder=EXAMPLES, code=0):
        monkeypatch.setattr(sys, "argv", [name, "--out", str(tmp_path), *map(str, args)])
        status = 0
        try:
            runpy.run_path(str(folder / name), run_name="__main__")
        except SystemExit as stop:
            status = stop.code
        printed = capsys.readouterr()
        assert status == code, printed
        return printed.out + printed.err

    return run


def numbers(pattern, text):
    """The numbers that stand at each # of the pattern."""
    match = re.search(re.escape(pattern).replace(r"\#", r"(\d+(?:\.\d+)?)").replace("…", ".*?"), text)
    assert match, text
    return [float(number) for number in match.groups()]


def series_chance(**changes):
    study = tcell_fem.load(EXAMPLES / "lymph_node.toml")
    study = study.replace({key.replace("__", "."): value for key, value in changes.items()})
    return reference.series_statistics(study).outcomes["cognate"].probability


def write_box(path, millimetres, shift=0.0):
    """A surface in metres, moved along z."""
    box = shapes.box(np.array(millimetres, dtype=float), (1, 1, 1))
    points = [" ".join(map(str, 1e-3 * (point + np.array([0, 0, shift])))) for point in box.points]
    path.write_text("\n".join(["OFF", "8 12 0", *points, *(f"3 {a} {b} {c}" for a, b, c in box.wall_triangles), ""]))


def drawn(path):
    with Image.open(path) as picture:
        return np.asarray(picture.convert("L")).std() > 5


@pytest.mark.parametrize("name", ["lymph_node", "proofreading"])
def test_even_studies_match_the_series(name):
    study = tcell_fem.load(EXAMPLES / f"{name}.toml")
    found, exact = tcell_fem.statistics(study).outcomes, reference.series_statistics(study).outcomes
    assert found["cognate"].probability == pytest.approx(exact["cognate"].probability, rel=1e-3)
    assert found["cognate"].mean_time == pytest.approx(exact["cognate"].mean_time, rel=1e-3)


def test_a_hotspot_near_the_release_helps():
    result = tcell_fem.statistics(tcell_fem.load(EXAMPLES / "hotspot.toml"))
    assert not result.warnings
    mean_density = 0.1 + 5 * (0.125 * np.pi) ** 1.5 / (4 / 3 * np.pi)
    assert 2 * series_chance(apc__cognate=mean_density) < result.outcomes["cognate"].probability < 0.25


def test_cells_leave_the_kidney_only_by_its_hilum():
    result = tcell_fem.statistics(tcell_fem.load(EXAMPLES / "kidney.toml", {"solver.rtol": 0.05}))
    activated, left = (result.outcomes[name].probability for name in ("cognate", "exit"))
    assert (activated, left) == pytest.approx((0.20, 0.12), abs=0.01)
    assert result.exit_by_patch["hilum"].probability == pytest.approx(left)


def test_entry_site(script, tmp_path):
    even, near, slow, fast, far = numbers(
        "raises P* from # to # … from # h to # h; … P* = #", script("entry_site.py", "--quick")
    )
    assert even == pytest.approx(series_chance(cells__release=[0.5, 0, 0]), abs=2e-3)
    assert far == pytest.approx(series_chance(cells__release=[0.5, 0, 0], apc__cognate=0.5), abs=0.01)
    assert near > 3 * even
    assert fast < slow / 3
    assert drawn(tmp_path / "entry_site.png")


def test_shape(script, tmp_path):
    ball, disc, cigar, leaky_disc, leaky_cigar = numbers(
        "P* is # in the ball, #% less … and #% less … cost #% and #%", script("shape.py", "--quick")
    )
    assert ball == pytest.approx(series_chance(boundary__kappa=np.inf), abs=2e-3)
    assert disc > cigar > leaky_disc > leaky_cigar > 0
    assert drawn(tmp_path / "shape.png")


def test_specificity(script, tmp_path):
    even, cognate, noncognate, both = numbers(
        "Specificity is # … it is # if the cognate … # if the non-cognate … # if both",
        script("specificity.py", "--quick"),
    )
    exact = reference.closed_forms.specificity(stages=6, forward=0.1, cognate_unbinding=0.2, cognate_ratio=0.01)
    assert noncognate < both == even == round(exact, 3) < cognate
    assert drawn(tmp_path / "specificity.png")


def test_atlas_node_with_boxes_for_its_surfaces(tmp_path, monkeypatch):
    monkeypatch.setattr(tissue, "FEWEST_CELLS", 50)
    (tmp_path / "atlas").mkdir()
    write_box(tmp_path / "atlas/Yao_capsule_of_lymph_node.off", [1, 1, 1])
    write_box(tmp_path / "atlas/Yao_paracortex.off", [1, 1, 0.5], shift=-0.25)
    write_box(tmp_path / "atlas/Yao_follicles.off", [1, 1, 0.25], shift=0.375)
    study = tcell_fem.load(shutil.copy(EXAMPLES / "atlas_node.toml", tmp_path))
    result = tcell_fem.statistics(study.replace({"geometry.size": 0.5}))
    assert not result.warnings
    even = series_chance(boundary__kappa=0)
    assert 0.8 * even < result.outcomes["cognate"].probability < even


def test_real_node_from_a_surface(script, tmp_path):
    write_box(tmp_path / "node.off", [2, 1, 0.5])
    volume, chance, in_ball = numbers(
        "surface of # mm³ P* is #, against #", script("real_node.py", "--quick", "--surface", tmp_path / "node.off")
    )
    assert volume == pytest.approx(1, abs=0.01)
    radius = (3 / (4 * np.pi)) ** (1 / 3)
    assert in_ball == pytest.approx(series_chance(cells__release="uniform", geometry__radius=radius), abs=2e-3)
    assert 0.8 * in_ball < chance < in_ball
    assert drawn(tmp_path / "real_surface.png")


def test_real_node_from_cells(script, tmp_path):
    rng = np.random.default_rng(0)
    positions = np.vstack([1000 * np.indices((2, 2, 2)).reshape(3, -1).T, rng.uniform(100, 400, (200, 3))])
    np.savetxt(tmp_path / "dc.csv", positions, delimiter=",", header="Position_X,Position_Y,Position_Z", comments="")
    volume, clustered, even = numbers(
        "hull of # mm³ P* is #, against #",
        script("real_node.py", "--quick", "--cells", tmp_path / "dc.csv", "--bandwidth", "150 um"),
    )
    assert volume == pytest.approx(1, abs=0.01)
    assert 0 < clustered < even < series_chance(boundary__kappa=0)
    assert drawn(tmp_path / "real_cells.png")


def test_real_node_says_what_is_missing(script, tmp_path):
    assert "give --surface, --cells or both" in script("real_node.py", code=2)
    assert "absent.csv" in script("real_node.py", "--cells", tmp_path / "absent.csv", code=2)


def test_transit_time(script, tmp_path):
    transit, one, first, best, shortest, best_for_first, shortest_for_first = numbers(
        "transit of # h, one cell takes # h … first of 100 takes # h. … transit of # h (# h; … transit of # h (# h;",
        script("transit_time.py", "--quick"),
    )
    # A visit of mean length T activates with the chance 1 - x / sinh x, where x² = 6kT.
    transits = np.arange(1, 100, 0.5)
    x = np.sqrt(6 * transits / 8)
    waits = (1 + 1.425 * transits + 6) / (0.075 * (1 - x / np.sinh(x))) + 8
    assert transit == 13.5
    assert one == pytest.approx(np.interp(transit, transits, waits), abs=1)
    assert (best, shortest) == pytest.approx((transits[waits.argmin()], waits.min()), abs=1)

    mouse = tcell_fem.load(EXAMPLES / "mouse.toml")
    at_best = mouse.replace({"geometry.radius": f"{np.sqrt(6 * 6000 * best_for_first)} um"})
    assert first == pytest.approx(reference.first_of(mouse, 100).mean_time, abs=0.006)
    assert shortest_for_first == pytest.approx(reference.first_of(at_best, 100).mean_time, rel=0.01)
    assert best < best_for_first < transit
    assert drawn(tmp_path / "transit_time.png")


def test_transit_time_claims_no_optimum_at_the_end_of_its_range(monkeypatch):
    monkeypatch.syspath_prepend(EXAMPLES)
    from transit_time import verdict

    transits = np.array([1.0, 10.0, 100.0])
    assert verdict(transits, 1 / transits) == verdict(transits, transits) == "has no best transit between 1.0 and 100 h"


def chance_with_a_pull(strength, reach):
    """P* in attraction.py's ball, from the backward equation. One cognate contact in four activates."""
    diffusivity, loss, r = 1.8e-4, 1 / 240, np.linspace(0, 1, 201)
    rate = 5e-3 / 4 / simpson(3 * r**2 * np.exp(-(r**2) / (2 * 0.15**2)), x=r)

    def slopes(r, u):
        pull = -strength * r / reach**2 * np.exp(-(r**2) / (2 * reach**2))
        activation = rate * np.exp(-(r**2) / (2 * 0.15**2))
        return np.array([u[1], (loss * u[0] - activation * (1 - u[0])) / diffusivity - pull * u[1]])

    found = solve_bvp(slopes, lambda a, b: [a[1], b[1] + b[0]], r, np.zeros((2, r.size)), S=np.diag([0, -2]))
    return simpson(3 * r**2 * found.sol(r)[0], x=r)


def test_attraction(script, tmp_path):
    unpulled, even, near, drift, far = numbers(
        "gives P* = # … even APCs give P* = #. … P* = # … at most # µm/min), or P* = #",
        script("attraction.py", "--quick"),
    )
    assert even == pytest.approx(series_chance(cells__release="uniform"), abs=6e-4)
    exact = [chance_with_a_pull(0, 1), chance_with_a_pull(1, 0.15), chance_with_a_pull(1, 0.4)]
    assert [unpulled, near, far] == pytest.approx(exact, abs=6e-4)
    assert drift == pytest.approx(60 / 150 * np.exp(-0.5), abs=0.006)
    assert drawn(tmp_path / "attraction.png")


@pytest.fixture
def slab_tables(tmp_path):
    """A cube with even APCs, whose vessels are at the far side from its medulla."""
    lattice = 50 + 100 * np.indices((5, 5, 5)).reshape(3, -1).T
    corners = 500 * np.indices((2, 2, 2)).reshape(3, -1).T
    tables = {
        "BloodVessels__CD31High": np.vstack([corners, lattice[lattice[:, 0] < 200]]),
        "Myeloid__SC_Medulla": lattice[lattice[:, 0] > 400],
        "Myeloid__RescDC1": lattice,
        "Myeloid__RescDC2": lattice,
    }
    for name, positions in tables.items():
        path = tmp_path / f"export_Statistics_{name}.csv"
        jitter = np.random.default_rng(0).uniform(-1, 1, positions.shape)
        np.savetxt(path, positions + jitter, delimiter=",", header="Position_X,Position_Y,Position_Z", comments="")
    return tmp_path


def test_slab(script, slab_tables, tmp_path):
    activated, left, enter_anywhere, leave_anywhere, left_anywhere = numbers(
        "#% activate, … and #% leave … anywhere, #% would … everywhere, #% would, and #% would leave",
        script("slab.py", "--quick", "--data", slab_tables, "--bandwidth", "200 um"),
    )
    even = series_chance(boundary__kappa=0, cells__egress="1 / (13.5 h)")
    assert leave_anywhere == pytest.approx(100 * even, abs=0.2)
    assert activated > enter_anywhere > leave_anywhere
    assert 0 < left < left_anywhere
    assert drawn(tmp_path / "slab.png")


def test_the_readmes_picture(script, slab_tables, tmp_path):
    (activated,) = numbers("#% activate", script("readme_picture.py", "--quick", "--data", slab_tables))
    assert 0 < activated < 100 * series_chance(boundary__kappa=0)
    assert drawn(tmp_path / "real_tissue.png")
    assert (EXAMPLES / "real_tissue.png").stat().st_size < 80_000


def test_slab_says_what_is_missing(script, tmp_path):
    assert "--data" in script("slab.py", code=2)
    assert "export_Statistics_" in script("slab.py", "--data", tmp_path, code=2)


def test_paper_figures(script, tmp_path):
    gaps = re.findall(r"^figure +(\d+) +(\S+)", script("paper_figures.py", "--quick"), re.MULTILINE)
    assert [int(number) for number, _ in gaps] == list(range(2, 12))
    for number, gap in gaps:
        assert float(gap) < 1e-6
        assert drawn(tmp_path / f"figure_{number:0>2}.png")


def test_paper_figures_fail_beyond_the_tolerance(script, monkeypatch):
    import paper_layouts

    monkeypatch.setattr(paper_layouts, "FIGURES", {11: paper_layouts.FIGURES[11]})
    assert "0 of 1 figures agree" in script("paper_figures.py", "--quick", "--tolerance", "1e-18", code=1)


def test_committed_meshes_are_what_the_script_makes(script, tmp_path):
    script("make_meshes.py", folder=MESHES)
    paths = sorted(MESHES.glob("*.vtu"))
    assert [path.name for path in paths] == sorted(path.name for path in tmp_path.glob("*.vtu"))
    assert sum(path.stat().st_size for path in paths) < 600_000
    for path in paths:
        committed, made = read_mesh(path), read_mesh(tmp_path / path.name)
        for name in ("cells", "regions", "patches", "region_names", "patch_names"):
            np.testing.assert_equal(getattr(committed, name), getattr(made, name))
        np.testing.assert_allclose(committed.nodes, made.nodes, atol=0.011)
        assert committed.point_data.keys() == made.point_data.keys()
        for name, values in made.point_data.items():
            np.testing.assert_allclose(committed.point_data[name], values, atol=1e-4)
        assert describe(committed)["quality"]["min"] > 0.4


def test_the_shells_mesh_has_the_parts_that_its_readme_names():
    mesh = read_mesh(MESHES / "shells.vtu")
    volumes = {region["name"]: region["volume"] / (4e9 / 3 * np.pi) for region in describe(mesh)["regions"]}
    assert volumes == pytest.approx({"core": 1 / 8, "rim": 7 / 8}, rel=5e-3)
    np.testing.assert_allclose(mesh.point_data["antigen"], 1 + mesh.points[:, 0] / 1000)
