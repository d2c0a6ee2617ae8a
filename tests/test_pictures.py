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
from tcell_fem import plot
from tcell_fem.geometry import shapes
from tcell_fem.geometry.files import write_mesh
from tcell_fem.geometry.mesh import TetMesh
from tcell_fem.plot.movie import frames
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


def test_a_sweep_over_quantities_has_a_numeric_axis():
    ax = plot.sweep(tcell_fem.sweep(study(), {"cells.loss": ["4 / day", "1.5 / day"]}), ax=Figure().subplots())
    assert (ax.lines[0].get_xdata().tolist(), ax.get_xlabel()) == ([1.5, 4], "cells.loss (per day)")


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
    text = re.sub(
        r'src="[^"]*"|<pre>.*</pre>', "", (tmp_path / "out/report.html").read_text(encoding="utf-8"), flags=re.S
    )
    assert "<h1>" in text and not re.search(r"\b(nan|None|inf)\b", text)
