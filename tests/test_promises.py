"""What a release promises: these names and flags keep working, and these files keep opening.

Add to this file and to its fixtures; change nothing that is already in them. The fixtures' flux.csv files are thinned.
"""

import dataclasses
import inspect
import json
import shutil

import pytest
import typer
from helpers import ROOT, numbers

import tcell_fem
from tcell_fem.cli.commands import app

FORMAT_1 = ROOT / "tests/fixtures/format1"

CALLS = {
    "load": "path changes",
    "statistics": "study",
    "simulate": "study store progress",
    "run": "study out report progress",
    "save_result": "result out report",
    "load_result": "folder",
    "sensitivity": "study",
    "sweep": "study vary out executor progress",
    "verify": "study",
    "fit": "study data free out sheet seed",
    "uncertainty": "study ranges samples out executor progress seed",
    "Study.replace": "self changes",
    "Study.to_dict": "self",
    "Statistics.to_dict": "self",
    "Fields.values": "self name snapshot",
    "Fields.at": "self name points snapshot",
    "Fields.integral": "self name snapshot",
    "Fields.index": "self time",
    "plot.flux": "result ax",
    "plot.cumulative": "result ax",
    "plot.occupancy": "result ax arm",
    "plot.profiles": "result name ax",
    "plot.radius_time": "result name ax",
    "plot.field_slice": "result name snapshot ax normal offset norm",
    "plot.sensitivity": "result ax outcome",
    "plot.sweep": "table column ax",
    "plot.save_gif": "result path",
    "reference.series_statistics": "study",
    "reference.series_flux": "study times outcome",
    "reference.series_density": "study r t",
    "reference.series_occupancy": "study times site",
    "plot.residence": "result ax",
    "reference.first_of": "study searchers outcome",
    "reference.out_of_reach": "study",
    "Study.as_written": "self",
    "Sweep.in_hours": "self column",
    "Fields.by_region": "self name snapshot",
    "plot.regions": "result ax",
    "plot.exits": "result ax",
    "plot.view": "result",
    "plot.save_figures": "result folder format",
    "plot.fitted": "fit ax quantity conditions",
    "plot.residuals": "fit ax quantity conditions",
    "plot.likelihood_profile": "fit key ax",
    "plot.distribution": "result ax statistic outcome",
    "plot.sobol": "result ax statistic outcome",
    "plot.flux_band": "result ax",
    "reference.Moments": "probability mean_time std_time",
    "reference.SiteMoments": "share visits mean_stay",
    "reference.SeriesStatistics": "outcomes terms sites",
}
ATTRIBUTES = {
    "Study": "units kinetics apc arms cells geometry boundary solver output",
    "Units": "length time",
    "Kinetics": "scheme stages binding unbinding forward backward cognate_unbinding cognate_ratio",
    "Apc": "noncognate cognate",
    "Arm": "name scheme stages activates binding unbinding forward backward density",
    "Cells": "diffusivity loss release",
    "Geometry": "shape radius semi_axes lengths file hull unit columns size",
    "Boundary": "kappa patches",
    "Solver": "rtol method max_dofs",
    "Output": "times searchers",
    "Circulation": "entry loss sites",
    "Site": "name entry residence changes",
    "Statistics": "study outcomes exit_by_patch specificity contact_time mesh accuracy warnings",
    "Result": "stepping first_of sensitivity flux fields",
    "Fields": "mesh times maps",
    "Sensitivity": "study elasticities fields warnings",
    "Sweep": "study axes columns",
    "Fit": "study parameters log_likelihood noise aic data curves residuals warnings",
    "Uncertainty": "study ranges statistics samples band warnings",
    "Verification": "comparisons convergence terms",
}
FLAGS = {
    "init": "--json",
    "run": "--out --report --no-report --set --json",
    "stats": "--set --json",
    "verify": "--set --json",
    "sensitivity": "--out --set --json",
    "sweep": "--vary --out --jobs --scheduler --set --json",
    "mesh": "--out --picture --no-picture --unit --set --json",
    "report": "--json",
    "fit": "--data --free --out --sheet --seed --set --json",
    "uncertainty": "--range --samples --out --jobs --scheduler --seed --set --json",
}
CLOSED_FORMS = {
    "multistage_probability": "stages binding forward backward cognate_ratio loss",
    "two_stage_mean_time": "binding forward backward cognate_ratio loss",
    "contact_time": "stages forward backward",
    "critical_backward": "binding cognate_ratio loss",
    "proofreading_probabilities": "stages binding forward cognate_unbinding cognate_ratio loss",
    "proofreading_mean_times": "stages binding forward cognate_unbinding cognate_ratio loss",
    "specificity": "stages forward cognate_unbinding cognate_ratio",
    "best_forward": "stages binding cognate_unbinding loss",
    "best_stages": "binding forward cognate_unbinding loss",
    "central_transform": "activation decay diffusivity kappa radius",
}


def public(name):
    found = tcell_fem
    for part in name.split("."):
        assert not inspect.ismodule(found) or part in found.__all__
        found = getattr(found, part)
    return found


def test_every_public_name_is_pinned_and_documented():
    pinned = {name.split(".")[0] for name in CALLS | ATTRIBUTES} | {"InputError", "SolverError", "StudyWarning"}
    assert set(tcell_fem.__all__) == pinned | {"__version__"}
    assert all(public(name).__doc__ for name in pinned)


@pytest.mark.parametrize("name", CALLS)
def test_arguments(name):
    promised = CALLS[name].split()
    assert list(inspect.signature(public(name)).parameters)[: len(promised)] == promised


@pytest.mark.parametrize("name", ATTRIBUTES)
def test_keys_and_attributes(name):
    kind = public(name)
    present = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else kind.model_fields
    )
    assert set(ATTRIBUTES[name].split()) <= set(present)


@pytest.mark.parametrize("name", FLAGS)
def test_flags(name):
    options = typer.main.get_command(app).commands[name].params
    assert set(FLAGS[name].split()) <= {flag for option in options for flag in option.opts + option.secondary_opts}


@pytest.mark.parametrize(
    ("name", "added"),
    [
        ("Solver", "degree"),
        ("Result", "snapshots flux_error map_error copies"),
        ("Sensitivity", "map_error"),
        ("Study", "circulation"),
        ("Cells", "attraction egress"),
        ("Statistics", "sites"),
        ("Statistics", "tracks"),
        ("Geometry", "regions_from patches_from voxel select sheet surfaces walls"),
        ("Geometry", "image labels channel series frame threshold"),
    ],
)
def test_later_keys_and_attributes(name, added):
    kind = public(name)
    present = (
        [field.name for field in dataclasses.fields(kind)] if dataclasses.is_dataclass(kind) else kind.model_fields
    )
    assert set(added.split()) <= set(present)


@pytest.mark.parametrize("module", ["plot", "reference"])
def test_every_plot_and_reference_is_pinned_and_documented(module):
    names = {f"{module}.{name}" for name in getattr(tcell_fem, module).__all__}
    assert names - set(CALLS) <= {"reference.closed_forms"}
    assert all(public(name).__doc__ for name in names)


@pytest.mark.parametrize("name", CLOSED_FORMS)
def test_arguments_of_the_closed_forms(name):
    promised, function = CLOSED_FORMS[name].split(), getattr(public("reference.closed_forms"), name)
    assert list(inspect.signature(function).parameters)[: len(promised)] == promised


def test_later_arguments_and_flags():
    assert list(inspect.signature(public("reference.series_density")).parameters)[3] == "site"
    options = typer.main.get_command(app).commands["report"].params
    assert {"--format", "--out"} <= {flag for option in options for flag in option.opts}


@pytest.mark.parametrize(
    ("key", "field"),
    [
        ("apc.cognate", {"cells": "a.csv", "unit": "um", "bandwidth": 0.1, "mean": 2, "columns": ["a", "b", "c"]}),
        ("apc.cognate", {"cells": "a.xlsx", "voxel": [1, 1, 2], "bandwidth": 1, "select": {"a": "b"}, "sheet": "DC"}),
        ("cells.egress", {"image": "a.tif", "channel": 1, "series": 1, "frame": 1, "background": 5, "mean": 2}),
        ("cells.attraction", {"image": "a.tif", "voxel": [1, 1, 2]}),
        ("cells.release", {"patch": "hilum"}),
    ],
)
def test_keys_of_fields(key, field):
    table, name = key.split(".")
    study = tcell_fem.load(FORMAT_1 / "study.toml", {"geometry": {"shape": "box", "lengths": [1, 1, 1]}, key: field})
    assert set(field) <= set(study.to_dict()[table][name])


def paths(document, prefix=""):
    entries = (
        document.items() if isinstance(document, dict) else enumerate(document) if isinstance(document, list) else ()
    )
    return {prefix}.union(*(paths(value, f"{prefix}.{key}") for key, value in entries))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["radial", "box"])
def test_a_result_of_format_1_opens_whole_and_is_redrawn(name, cli, tmp_path):
    folder = shutil.copytree(FORMAT_1 / name, tmp_path / name)
    result, stored = tcell_fem.load_result(folder), json.loads((folder / "summary.json").read_text())
    assert paths(stored) <= paths(result.to_dict()) and result.to_dict()["outcomes"] == stored["outcomes"]
    assert result.fields.times.tolist() == [10, 40]
    assert result.fields.integral("cognate_2", 1) == pytest.approx(
        result.flux["cumulative_cognate"][result.flux["time"] == 40][0]
    )
    assert result.fields.at("free", [0.1, 0.2, 0.3], 0) > 0
    assert cli("report", name).code == 0
    again = tcell_fem.simulate(result.study)
    assert numbers(again.outcomes["cognate"]) == pytest.approx(numbers(result.outcomes["cognate"]), rel=1e-2)
    assert paths(stored) <= paths(again.to_dict()) and set(result.flux) <= set(again.flux)


def test_a_study_of_format_1_means_what_it_did():
    assert tcell_fem.load(FORMAT_1 / "study.toml") == tcell_fem.load(FORMAT_1 / "radial/summary.json")


def test_a_sweep_of_format_1_resumes(cli, tmp_path):
    shutil.copy(FORMAT_1 / "sweep.csv", tmp_path)
    vary = ["--vary", "kinetics.forward=0.1,0.2,0.3", "--vary", "cells.loss=1/day,2/day"]
    assert cli("sweep", FORMAT_1 / "study.toml", *vary, "--out", "sweep.csv", "--json").json["rows"] == 6
    assert (tmp_path / "sweep.csv").read_text().startswith((FORMAT_1 / "sweep.csv").read_text())


def test_a_sweep_of_format_1_over_lists_and_functions_resumes_and_says_where_it_is_from(tmp_path):
    out = shutil.copy(FORMAT_1 / "functions.csv", tmp_path)
    case = tcell_fem.load(FORMAT_1 / "study.toml", {"apc.cognate": lambda x, y, z: 1 + x * x + y * y + z * z})
    vary = {"cells.release": [[0, 0, 0.5], "uniform"], "apc.noncognate": ["+1 + r", lambda x, y, z: 2 + 0 * x]}
    with pytest.warns(tcell_fem.StudyWarning, match="4 rows .* earlier release.* delete the rows") as told:
        tcell_fem.sweep(case, vary, out=out)
    assert len(told) == 1 and (tmp_path / "functions.csv").read_text() == (FORMAT_1 / "functions.csv").read_text()


@pytest.mark.slow
def test_a_sweep_of_format_1_resumes_only_while_its_included_file_gives_the_same_rows(cli, tmp_path):
    folder, before = FORMAT_1 / "included", (FORMAT_1 / "included/sweep.csv").read_text()
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    command = ["sweep", "study.toml", "--vary", "boundary.kappa=0,1,2,3", "--out", "sweep.csv"]
    nodes = (folder / "nodes.inp").read_text()
    (tmp_path / "nodes.inp").write_text(nodes.replace("0.5", "0.51"))
    refused = cli(*command)
    assert refused.code == 2 and "nodes.inp" in refused.err and (tmp_path / "sweep.csv").read_text() == before
    (tmp_path / "nodes.inp").write_text(nodes)
    for _ in range(2):
        assert cli(*command, "--json").json["rows"] == 4
        assert (tmp_path / "sweep.csv").read_text().startswith(before)


@pytest.mark.slow
def test_a_circulation_of_format_1_opens_whole_and_is_redrawn(cli, tmp_path):
    folder = shutil.copytree(FORMAT_1 / "circulation", tmp_path / "body")
    result, stored = tcell_fem.load_result(folder), json.loads((folder / "summary.json").read_text())
    assert paths(stored) <= paths(result.to_dict()) and result.to_dict()["sites"] == stored["sites"]
    assert list(result.study.nodes) == ["node", "other"] and result.study.as_written()["cells"]["loss"] == "2 / day"
    assert result.fields.by_region("free", 0) == pytest.approx({"paracortex": 0.07421604, "medulla": 0.05789423})
    nodes = result, result.copies["other"]
    assert [node.fields.at("free", [0.1, 0.2, 0.3], 0) for node in nodes] == pytest.approx([0.12793047, 0.02180931])
    assert cli("report", "body").code == 0
    assert files(folder) >= {"fields-other.xdmf", "residence.png", "places.png", "maps.png", "report.html"}
    view = tcell_fem.plot.view(result)
    view.save("view.html")
    assert "patch hilum" in view.html and (tmp_path / "view.html").read_text("utf-8") == view.html


@pytest.mark.slow
def test_samples_of_format_1_resume_and_fill_their_folder(cli, tmp_path):
    folder = shutil.copytree(FORMAT_1 / "uncertainty", tmp_path / "spread")
    ranges = ["--range", "kinetics.forward=0.05:0.5:log", "--range", "cells.loss=1/day:4/day"]
    assert cli("uncertainty", FORMAT_1 / "study.toml", *ranges, "--samples", 512, "--out", folder).code == 0
    assert (folder / "samples.csv").read_text().startswith((FORMAT_1 / "uncertainty/samples.csv").read_text())
    assert files(folder) >= {"uncertainty.json", "statistics.csv", "sobol.csv", "band.csv"}
    assert files(folder) >= {"uncertainty.html", "distributions.png", "sobol.png", "band.png"}


@pytest.mark.slow
def test_the_files_of_a_fit(tmp_path):
    data = {"time": [20, 40, 80], "cumulative_cognate": [0.015, 0.021, 0.023], "sd": [0.002] * 3}
    tcell_fem.fit(tcell_fem.load(FORMAT_1 / "study.toml"), data, ["kinetics.cognate_ratio"], out=tmp_path / "fit")
    assert files(tmp_path / "fit") >= {"fit.json", "fitted.toml", "estimates.csv"}
    assert files(tmp_path / "fit") >= {"fit.html", "fit.png", "residuals.png", "profiles.png"}


def files(folder):
    return {path.name for path in folder.iterdir()}
