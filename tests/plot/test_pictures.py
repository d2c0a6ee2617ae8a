"""Plots and the report."""

import math
import re
from dataclasses import replace

import numpy as np
import pytest
from helpers import study
from matplotlib.figure import Figure
from PIL import Image

import tcell_fem
from tcell_fem import plot, reference
from tcell_fem.io.mesh_export import write_mesh
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.meshing import shapes
from tcell_fem.plot.figures import map_offset
from tcell_fem.plot.movie import frames
from tcell_fem.plot.shells import shells_of
from tcell_fem.plot.slices import PIXELS

HOSTILE = '<img src=x onerror=alert(1)>$\\bad{$"'


@pytest.fixture(scope="module")
def result():
    return tcell_fem.simulate(study(output__times=[20, 200, 900], units__length="100 um"))


@pytest.mark.parametrize(
    "draw", ["flux", "cumulative", "occupancy", "profiles", "radius_time", "field_slice", "sensitivity"]
)
def test_a_plot_draws_on_the_axes_it_is_given(result, draw):
    ax = Figure().subplots()
    assert getattr(plot, draw)(result, ax=ax) is ax
    assert ax.has_data() and ax.get_xlabel()


def test_axes_are_in_physical_units(result):
    ax = plot.flux(result, Figure().subplots())
    hours, per_hour = ax.lines[0].get_data()
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (h)", "probability flux (1/h)")
    assert hours[-1] == pytest.approx(result.flux["time"][-1] / 20)
    assert np.trapezoid(np.nan_to_num(per_hour), hours) == pytest.approx(
        result.outcomes["cognate"].probability, rel=1e-3
    )
    image = plot.field_slice(result, "free", 1, Figure().subplots()).images[0]
    assert image.get_extent() == pytest.approx([-100, 100, -100, 100])
    assert image.get_array().max() == pytest.approx(1e3 * result.fields.at("free", [0, 0, 0], 1), rel=0.02)  # per mm³


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")
@pytest.mark.parametrize(
    ("shape", "height", "tolerance"), [("ball", 0.9, 0.04), ("ball", 0, 0.04), ("radial", 0.9, 2e-3)]
)
def test_profiles_are_the_shell_averages_of_the_series(shape, height, tolerance):
    times = [1, 10, 50]
    case = study(geometry__shape=shape, cells__release=[0, 0, height], output__times=times)
    found = tcell_fem.simulate(
        case.replace({"solver.rtol": 0.02 if shape == "ball" else 1e-3, "solver.max_dofs": 60_000})
    )
    edges, (where, rule) = np.linspace(0, 1, 101), np.polynomial.legendre.leggauss(2)
    r = edges[:-1, None] + (where + 1) / 200
    for snapshot, line in enumerate(plot.profiles(found, ax=Figure().subplots()).lines):
        density = reference.series_density(case, r.ravel(), times[snapshot]).reshape(r.shape)
        exact = (density * r**2) @ rule / (r**2 @ rule)
        assert line.get_ydata() == pytest.approx(exact, abs=tolerance * exact.max())
        total = line.get_ydata() @ np.diff(4 / 3 * np.pi * edges**3)
        assert total == pytest.approx(found.fields.integral("free", snapshot), rel=tolerance / 2)
    assert snapshot == 2


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")
@pytest.mark.parametrize(
    "geometry",
    [
        {"shape": "ball", "radius": 1, "size": 0.5},
        {"shape": "box", "lengths": [2, 2, 2], "size": 2},
        {"shape": "box", "lengths": [2, 2, 2]},
    ],
)
def test_shells_conserve_and_average_a_polynomial_on_coarse_and_graded_meshes(geometry):
    case = study(geometry=geometry, cells__release=[0.3, 0.3, 0.4], solver__rtol=0.1)
    mesh = tcell_fem.sensitivity(case).fields.mesh
    shells, (x, y, z) = shells_of(mesh, 100), mesh.points.T
    rough = np.random.default_rng(0).random(len(x))
    assert shells.average(rough) @ shells.volumes == pytest.approx(mesh.weights @ rough, rel=1e-12)
    whole = shells.edges[1:] < 0.98
    assert shells.volumes[whole][3:] == pytest.approx(np.diff(4 / 3 * np.pi * shells.edges**3)[whole][3:], rel=0.06)
    squares = 0.6 * np.diff(shells.edges**5) / np.diff(shells.edges**3)
    averages = shells.average(1 + x + 3 * z * z - x * y)
    assert np.isfinite(averages).all() and averages[whole] == pytest.approx(1 + squares[whole], rel=0.025)


@pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")
def test_the_maps_are_cut_through_a_cluster_that_the_usual_section_misses():
    cluster = "0.1 + 5*exp(-(x**2 + y**2 + (z - 0.6)**2) / 0.05)"
    found = tcell_fem.sensitivity(study(geometry__shape="ball", geometry__size=0.25, apc__cognate=cluster))
    assert [map_offset(found, name) for name in ("apc_cognate", "release_probability_cognate")] == pytest.approx(
        [0.6, 0.6], abs=0.1
    )
    assert map_offset(found, "apc_noncognate") is map_offset(found, "gain_cognate") is None


def test_a_sweep_over_quantities_has_a_numeric_axis():
    ax = plot.sweep(tcell_fem.sweep(study(), {"cells.loss": ["4 / day", "1.5 / day"]}), ax=Figure().subplots())
    assert (ax.lines[0].get_xdata().tolist(), ax.get_xlabel()) == ([1.5, 4], "cells.loss (per day)")


@pytest.mark.slow
def test_a_slice_and_the_movie_leave_a_bay_blank(tmp_path):
    box = shapes.box(np.ones(3), (4, 4, 4))
    cells = box.cells[(box.points[box.cells].mean(axis=1)[:, :2] < 0).any(axis=1)]
    write_mesh(TetMesh.untagged(box.points, cells), tmp_path / "bay.vtu")
    case = study(geometry={"file": tmp_path / "bay.vtu", "unit": "mm"}, cells__release="uniform", output__times=[50])
    found = tcell_fem.simulate(case)
    blank = np.ma.getmaskarray(plot.field_slice(found, "bound", 0, Figure().subplots()).images[0].get_array())
    assert blank[PIXELS // 2 :, PIXELS // 2 :].all() and blank.mean() == 0.25
    panel = np.asarray(frames(found)[0].convert("RGB"))[:, :300]
    rows, columns = np.nonzero((np.ptp(panel, axis=-1) > 30)[:, :250])
    assert panel[rows.min() + 5, columns.max() - 5].tolist() == [255, 255, 255]  # the bay is at the top right


@pytest.mark.slow
def test_the_report_is_one_file_that_leads_with_the_answer_and_keeps_names_as_text(tmp_path):
    box = shapes.box(np.ones(3), (3, 3, 3))
    write_mesh(replace(box, patch_names={HOSTILE: 1}), tmp_path / "box.vtu")
    boundary = {"kappa": 0, "patches": {HOSTILE: 2.0}}
    case = study(geometry={"file": tmp_path / "box.vtu", "unit": "mm"}, boundary=boundary, output__times=[20, 200, 900])
    found = tcell_fem.run(case, tmp_path / "out")
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert f"activation is {100 * found.outcomes['cognate'].probability:.3g}%" in re.search("<h1>.*</h1>", page)[0]
    assert "&lt;img src=x" in page and "<img src=x" not in page
    assert set(re.findall(r'(?:src|href)="(.{5})', page)) == {"data:"}
    assert page.count("data-time=") == Image.open(tmp_path / "out/evolution.gif").n_frames == 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")
@pytest.mark.parametrize(
    "changes",
    [
        {"kinetics__cognate_ratio": 0, "output__times": [0]},
        {"kinetics__stages": 1, "output__times": [5]},
        {"cells__release": [1, 0, 0], "boundary__kappa": math.inf},
        {"kinetics__stages": 40, "kinetics__forward": 100, "kinetics__backward": 0.01, "output__times": []},
    ],
)
def test_odd_results_get_a_report_too(tmp_path, changes):
    tcell_fem.run(study(**changes), tmp_path / "out")
    unread = r'src="[^"]*"|<script.*?</script>|<pre>.*</pre>|<td>boundary.kappa</td><td>inf</td>'
    text = re.sub(unread, "", (tmp_path / "out/report.html").read_text(encoding="utf-8"), flags=re.S)
    assert "<h1>" in text and not re.search(r"\b(nan|None|inf)\b", text)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")
def test_masking_hides_no_real_cloud():
    clouds = "(hypot(x, y, z - 0.8) < 0.01) + 0.4 * (hypot(x - 0.2, y, z) < 0.01)"
    result = tcell_fem.simulate(
        study(cells__release=clouds, geometry__shape="ball", geometry__size=0.2, output__times=[1, 3])
    )
    for snapshot, line in enumerate(tcell_fem.plot.profiles(result).lines):
        radii, profile = line.get_data()
        drawn = np.nansum(4 * np.pi * radii**2 * profile) * (radii[1] - radii[0])
        assert drawn == pytest.approx(result.fields.integral("free", snapshot), rel=0.05)
