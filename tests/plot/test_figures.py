"""Figures that suit the geometry, their legends, their files for a paper, and the study as it was written."""

import html
import json
import re
import shutil
import xml.etree.ElementTree as ET
from pathlib import Path

import numpy as np
import pytest
from helpers import ROOT, study
from matplotlib.figure import Figure
from PIL import Image
from tissues import SCRIPT, SIDES, TAG, block

import tcell_fem
from tcell_fem import plot
from tcell_fem.plot.quantities import ceiling, ringing
from tcell_fem.plot.saving import figures_of
from tcell_fem.plot.study_table import listed

pytestmark = pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")


@pytest.fixture(scope="module")
def tissue(tmp_path_factory):
    return tcell_fem.simulate(block(tmp_path_factory.mktemp("tissue"), cells__egress=1e-4))


def rows(page):
    """Of the report's table of the study, by key."""
    table = re.search(r'<table id="study">(.*?)</table>', Path(page).read_text(encoding="utf-8"), re.S)[1]
    cells = [html.unescape(cell) for cell in re.findall("<td>(.*?)</td>", table)]
    return {key: (written, physical) for key, written, physical in zip(*[iter(cells)] * 3, strict=True)}


@pytest.mark.slow
def test_profiles_need_a_centre_and_places_need_regions_or_patches(tissue):
    coarse = {"output__times": [50], "solver__rtol": 0.1, "geometry__size": 0.8}
    ball = tcell_fem.simulate(study(geometry__shape="ball", **coarse))
    lens = tcell_fem.simulate(study(geometry={"shape": "ellipsoid", "semi_axes": [1, 1, 0.5]}, **coarse))
    found = [figures_of(result).keys() & {"profiles", "places"} for result in (tissue, ball, lens)]
    assert found == [{"places"}, {"profiles"}, set()]


@pytest.mark.parametrize("degree", [2, 3])
def test_evenly_spread_cells_are_in_each_region_by_its_volume(tmp_path, degree):
    closed = {"boundary": {"kappa": 0}, "cells__release": "uniform", "apc__cognate": 1, "solver__degree": degree}
    result = tcell_fem.simulate(block(tmp_path, **closed))
    searching = np.interp(result.fields.times, result.flux["time"], result.flux["free"] + result.flux["bound"])
    lines = plot.regions(result, Figure().subplots()).lines
    assert [line.get_ydata() for line in lines] == [pytest.approx(part * searching, 1e-3) for part in (0.75, 0.25)]
    assert lines[0].get_xdata() == pytest.approx([1, 10, 45])


def test_a_field_is_integrated_over_each_region(tmp_path):
    """A quadratic is held exactly, and the regions meet at x = 5.3."""
    fields = tcell_fem.sensitivity(block(tmp_path, apc__cognate="x**2")).fields
    exact = np.diff(np.array([4.4, 5.3, 5.6]) ** 3) / 3 * SIDES[1] * SIDES[2]
    assert fields.by_region("apc_cognate") == pytest.approx(dict(zip(["_cortex", SCRIPT], exact, strict=True)))


@pytest.mark.slow
def test_the_exit_curves_hold_the_cells_that_leave_each_way(tissue):
    ax = plot.exits(tissue, Figure().subplots())
    shares = sorted((tissue.exit_by_patch[name].probability for name in (TAG, "top", "egress")), reverse=True)
    areas = [np.trapezoid(np.nan_to_num(line.get_ydata()), line.get_xdata()) for line in ax.lines]
    assert areas == pytest.approx(shares, rel=5e-3) and ax.get_ylabel() == "probability flux (1/h)"
    assert [text.get_text().rpartition(" ")[2] for text in ax.get_legend().texts] == [f"{100 * s:.2g}%" for s in shares]
    with pytest.raises(tcell_fem.InputError, match="through a patch"):
        plot.exits(tcell_fem.simulate(study(output__times=[])))


@pytest.mark.slow
def test_no_legend_covers_any_axes_or_leaves_its_figure(tissue):
    arm = {"scheme": "proofreading", "stages": 2, "binding": 0.1, "unbinding": 1, "forward": 1, "activates": True}
    arms = [arm | {"name": f"a peptide with a rather long name {n}"} for n in range(7)]
    many = tcell_fem.simulate(study(kinetics=None, arms=arms, output__times=[10, 100]))
    swept = tcell_fem.sweep(study(), {"kinetics.forward": [1, 2, 4], "kinetics.backward": [1, 2]})
    body = tcell_fem.simulate(tcell_fem.load(ROOT / "examples/mouse.toml", {"output.times": []}))
    own = Figure(figsize=(10, 4))  # a user's, with no layout of its own
    for draw, ax in zip((plot.flux, plot.regions), own.subplots(1, 2), strict=True):
        draw(tissue, ax)
    figures = [own, *(figure for each in (tissue, many, swept, body) for figure in figures_of(each).values())]
    legends = [(figure, ax.get_legend()) for figure in figures for ax in figure.axes if ax.get_legend()]
    assert len(legends) > 20
    for figure, legend in legends:
        box = legend.get_window_extent()
        assert not any(box.overlaps(ax.bbox) for ax in figure.axes)
        assert figure.bbox.contains(*box.min) and figure.bbox.contains(*box.max)


@pytest.mark.slow
def test_figures_for_a_paper_are_vectors_with_their_text_and_replace_nothing(tissue, cli):
    tcell_fem.save_result(tissue, "out", report=False)
    saved = cli("report", "out", "--format", "svg", "--json").json["figures"]
    names = "flux", "places", "occupancy", "maps", "residence", "sensitivity"
    assert saved == [f"out-figures/{name}.svg" for name in names]
    texts = [text.text for text in ET.parse(saved[1]).iter("{http://www.w3.org/2000/svg}text")]
    assert "Where cells leave" in texts and any(text.startswith("</script>") for text in texts)
    assert any(text.endswith("_cortex") for text in texts)

    swept = tcell_fem.sweep(study(), {"kinetics.forward": [1, 2]})
    (first,) = plot.save_figures(swept, "paper")
    assert first.read_bytes().startswith(b"%PDF") and b"/Subtype /Image" not in first.read_bytes()
    first.write_text("edited")
    assert plot.save_figures(swept, "paper") == [Path("paper/sweep-2.pdf")] and first.read_text() == "edited"
    with Image.open(plot.save_figures(swept, "paper", "png")[0]) as picture:
        assert picture.info["dpi"] == pytest.approx((300, 300), abs=0.01) and picture.width > 3000
    refused = cli("report", "out", "--format", "eps")
    assert refused.code == 2 and "pdf, svg" in refused.err


@pytest.mark.slow
def test_the_report_shows_the_study_as_it_was_written_also_when_it_is_redrawn(cli):
    settings = ["cells.loss=2 / day", "kinetics.cognate_ratio=1/240", "boundary.kappa=1/3", "output.times=['6 h', 200]"]
    assert cli("run", "radial.toml", "--out", "out", *(f"--set={setting}" for setting in settings)).code == 0
    first = rows("out/report.html")
    assert first["cells.loss"] == ("2 / day", "0.0833 per h") and first["boundary.kappa"] == ("1/3", "0.333 per mm")
    assert first["kinetics.cognate_ratio"] == ("1/240", "") and first["output.times"] == ("6 h, 200", "6 h, 10 h")
    assert cli("report", "out").code == 0 and rows("out/report.html") == first
    page = Path("out/report.html").read_text(encoding="utf-8")
    Path("again.toml").write_text(html.unescape(re.search("<pre>(.*)</pre>", page, re.S)[1]), encoding="utf-8")
    assert "0.00416666" not in re.sub("<script.*?</script>", "", page, flags=re.S)
    assert tcell_fem.load("again.toml") == tcell_fem.load("out/summary.json")


@pytest.mark.slow
def test_a_saved_study_keeps_its_physical_values_when_its_units_change(cli):
    assert cli("run", "radial.toml", "--out", "out", "--no-report", "--set", "cells.loss=3 / day").code == 0
    minutes = {"units.time": "1 min"}
    loaded = tcell_fem.load("out/summary.json", minutes), tcell_fem.load_result("out").study.replace(minutes)
    assert [each.cells.loss for each in loaded] == pytest.approx([3 / 1440] * 2)
    assert loaded[0].as_written()["cells"]["loss"] == "3 / day"

    summary = json.loads(Path("out/summary.json").read_text())
    summary["study"]["cells"]["loss"] = 0.5
    Path("edited.json").write_text(json.dumps(summary))
    assert tcell_fem.load("edited.json").cells.loss == 0.5


@pytest.mark.slow
@pytest.mark.parametrize("name", ["places.png", "residence.png"])
def test_a_users_picture_in_an_older_folder_is_kept(cli, name):
    mine = shutil.copytree(ROOT / "tests/fixtures/format1/box", Path("out")) / name
    Image.new("RGB", (2, 2)).save(mine)
    before = mine.read_bytes()
    redrawn, refused = cli("report", "out"), cli("run", "radial.toml", "--out", "out")
    assert redrawn.code == 0 and f"{name} was not drawn by tcell-fem" in redrawn.err
    assert refused.code == 2 and name in refused.err and mine.read_bytes() == before


def test_a_sweep_over_the_unit_of_time_is_drawn_in_hours():
    case, units = study(cells__loss="2 / day"), ["1 min", "10 min"]
    table = tcell_fem.sweep(case, {"units.time": [*units, "1 kg"]})
    alone = [tcell_fem.statistics(case.replace({"units.time": unit})).outcomes["cognate"].mean_time for unit in units]
    ax = plot.sweep(table, "cognate.mean_time", Figure().subplots())
    assert ax.lines[0].get_ydata()[:2] == pytest.approx([alone[0] / 60, alone[1] / 6], rel=1e-4)
    assert "each row's own" in repr(table)


def test_a_sweeps_legend_names_its_keys_and_their_units():
    sites = [{"name": name, "entry": 1, "residence": 5} for name in ("spleen", "liver")]
    vary = {"cells.loss": ["1/day", "2 / day", "4 /day"]}
    vary |= {"circulation.sites.spleen.entry": ["1/h"], "circulation.sites.liver.entry": [2, 3]}
    ax = plot.sweep(tcell_fem.sweep(study(circulation={"entry": 1, "sites": sites}), vary), ax=Figure().subplots())
    assert (ax.lines[0].get_xdata().tolist(), ax.get_xlabel()) == ([1, 2, 4], "cells.loss (per day)")
    assert ax.get_legend().get_title().get_text() == "spleen.entry,\nliver.entry\n(per 3 min)"
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["1/h, 2", "1/h, 3"]


def test_ringing_is_hidden_but_not_a_faint_tail_that_holds_many_cells():
    peak, waves = np.full(10, 100.0), 0.9 * np.cos(np.arange(1000))
    assert ringing(np.concatenate([peak, waves])) == pytest.approx(1.8, rel=1e-3)
    tail = np.linspace(0, 1, 1000)
    level = ringing(np.concatenate([peak, tail, [-1.0]]))
    assert tail[tail < level].sum() == pytest.approx(0.01 * (1000 + 500), rel=0.02)


def test_a_release_by_region_has_no_unit(tmp_path):
    def physical(release):
        return {
            key: shown for key, _, shown in listed(block(tmp_path, cells__release=release)).rows if "release" in key
        }

    assert set(physical({"regions": {"_cortex": 1, SCRIPT: 2}}).values()) == set(physical(2).values()) == {""}
    assert physical([5, -3, 0.25]) == {"cells.release": "5000, -3000, 250 µm"}


def test_a_spike_in_a_mean_time_does_not_take_up_its_scale(tissue):
    """As where P* rings about zero, in a follicle of a large node."""
    name = "release_mean_time_cognate"
    plain = plot.field_slice(tissue, name, ax=Figure().subplots()).images[0]
    assert plain.colorbar.extend == "neither" and plain.norm.vmax == plain.get_array().max()
    spiked = np.append(np.linspace(40, 50, 999), [5000, np.nan])
    assert ceiling(name, spiked) == pytest.approx(49.9, abs=0.05) and ceiling("apc_cognate", spiked) == np.inf


def test_a_sites_changes_and_values_by_region_are_remembered_as_written(tmp_path):
    sites = [{"name": "far", "entry": "1 / h", "changes": {"cells.loss": "3 / day", "cells.release": np.zeros(3)}}]
    written = study(circulation={"entry": 0.5, "sites": sites}).as_written()["circulation"]
    assert written["sites"] == [sites[0] | {"changes": {"cells.loss": "3 / day", "cells.release": [0, 0, 0]}}]
    by_region = {"regions": {"_cortex": "60 um^2/min", SCRIPT: 0.001}}
    assert block(tmp_path, cells__diffusivity=by_region).as_written()["cells"]["diffusivity"] == by_region
