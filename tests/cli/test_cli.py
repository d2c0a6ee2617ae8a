"""The commands, as a user meets them."""

import json
import shutil
import subprocess
import sys

import pytest

from tcell_fem import reference


@pytest.mark.slow
def test_run_prints_what_it_saves(cli, tmp_path):
    summary = cli("run", "radial.toml", "--out", "out", "--json", "--no-report", "--set", "boundary.kappa=0").json
    assert summary == json.loads((tmp_path / "out/summary.json").read_text())
    assert summary["outcomes"]["cognate"]["probability"] == pytest.approx(3 / 13)
    assert summary["outcomes"]["exit"]["mean_time"] is None
    assert [first["searchers"] for first in summary["first_of"]] == [1, 10, 1000]
    assert (tmp_path / "out/flux.csv").read_text().startswith("time,cognate,lost,exit,cumulative_cognate,")
    assert (tmp_path / "out/flux.png").exists() and not (tmp_path / "out/report.html").exists()
    assert cli("report", "out").code == 0 and (tmp_path / "out/report.html").exists()
    for name, outcome in cli("stats", "out/summary.json", "--json").json["outcomes"].items():  # on a mesh of its own
        for key in ("probability", "mean_time", "std_time"):
            assert (outcome[key] or 0) == pytest.approx(summary["outcomes"][name][key] or 0, rel=1e-10)


@pytest.mark.slow
def test_figures_are_the_same_whichever_process_draws_them(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("TCELL_FEM_THREADS", "1")
    assert cli("run", "radial.toml", "--out", "alone").code == 0
    monkeypatch.setenv("TCELL_FEM_THREADS", "2")
    with monkeypatch.context() as patch:
        patch.setattr("tcell_fem.plot.report.further_pictures", lambda result: pytest.fail("drawn here"))
        assert cli("run", "radial.toml", "--out", "assisted").code == 0
    monkeypatch.setattr(sys, "executable", shutil.which("false"))
    assert cli("run", "radial.toml", "--out", "let down").code == 0
    assert len({(tmp_path / out / "report.html").read_bytes() for out in ("alone", "assisted", "let down")}) == 1


def test_stats_shows_times_in_model_units_and_hours(cli):
    row = next(line for line in cli("stats", "radial.toml").out.splitlines() if line.startswith("cognate"))
    assert "905.19885 ± 1e-05" in row and "45.26" in row


def test_set_changes_and_removes_keys(cli):
    settings = ["kinetics.scheme=proofreading", "kinetics.backward=", "cells.loss=1 / day", "cells.release=[0.5, 0, 0]"]
    summary = cli("stats", "radial.toml", "--json", *(f"--set={setting}" for setting in settings)).json
    assert summary["study"]["cells"] == {"diffusivity": 1.8e-4, "loss": pytest.approx(1 / 480), "release": [0.5, 0, 0]}
    assert summary["specificity"] == pytest.approx(5e-3 / 1.005)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["stats", "missing.toml"], "cannot read missing.toml"),
        (
            ["stats", "radial.toml", "--set", "kinetics.foward=1"],
            "radial.toml: kinetics.foward: unknown key; did you mean",
        ),
        (["stats", "radial.toml", "--set", "forward"], "--set takes key=value"),
        (["stats", "radial.toml", "--set", "cells.release=[2, 0, 0]"], "radial.toml: cells.release"),
        (["run", "radial.toml", "--out", "study.toml"], "is a file"),
        (["run", "radial.toml", "--out", "."], "working directory"),
        (["verify", "study.toml", "--set", "apc.cognate=1 + x"], "outside the series' reach"),
        (["init"], "will not be overwritten"),
        (["report", "."], "not a result folder"),
        (["mesh", "node.msh"], "--unit"),
        (["sweep", "radial.toml", "--vary", "cells.loss=0:1:1e12", "--out", "s.csv"], "limit of 1,000,000"),
        (["sweep", "radial.toml", "--vary", "cells.loss=0:1", "--out", "s.csv"], "start:stop:count"),
        (["sweep", "radial.toml", "--vary", "cells.loss=0,1", "--out", "study.toml"], "It is left as it is"),
    ],
)
def test_bad_input_exits_with_2_and_the_cause(cli, arguments, words):
    done = cli(*arguments, "--json")
    assert (done.code, done.out) == (2, "") and words in done.err


@pytest.mark.slow
def test_verify_agrees_and_shows_the_order(cli):
    found = cli(
        "verify", "study.toml", "--json", "--set", "cells.diffusivity=0.0018", "--set", "output.searchers="
    ).json
    assert {row["quantity"].partition("(")[0] for row in found["comparisons"]} >= {
        "J",
        "exit J",
        "lost J",
        "free cells",
    }
    assert found["agree"] and found["convergence"][-1]["order"] == pytest.approx(4, abs=1)
    assert "They agree." in cli("verify", "radial.toml").out


@pytest.mark.slow
def test_verify_keeps_its_meshes_small_for_a_thin_ellipsoid(cli):
    thin = ["--set", 'geometry={shape = "ellipsoid", semi_axes = [3, 2, 0.1]}', "--set", "boundary.kappa=0"]
    thin += ["--set", "output={times = []}"]
    found = cli("verify", "study.toml", "--json", *thin).json
    assert found["agree"] and found["convergence"][-1]["dofs"] < 30_000


@pytest.mark.slow
def test_verify_exits_with_1_when_they_differ(cli, monkeypatch):
    flux = reference.series_flux
    monkeypatch.setattr(reference, "series_flux", lambda *arguments: 1.1 * flux(*arguments))
    done = cli("verify", "radial.toml")
    assert done.code == 1 and "DIFFERS" in done.out


@pytest.mark.slow
def test_sensitivity_is_ranked_and_saved(cli, tmp_path):
    table = cli("sensitivity", "radial.toml", "--json", "--out", "what", "--set", "boundary.kappa=0").json
    assert table["cognate"]["probability"]["cells.loss"] == pytest.approx(-10 / 13)
    assert {"sensitivity.png", "maps.png", "fields.xdmf"} < {path.name for path in (tmp_path / "what").iterdir()}
    assert cli("sensitivity", "radial.toml", "--out", "what").out.splitlines()[2].startswith("kinetics.forward")


@pytest.mark.slow
def test_a_saved_mesh_reads_back_with_its_tags(cli):
    box = ["--set", 'geometry={shape = "box", lengths = [2, 1, 1]}', "--set", "boundary.patches.xmin=inf"]
    box += ["--set", "solver.degree=2"]
    described = cli("mesh", "study.toml", *box, "--out", "box.vtu", "--json").json
    assert described["volume"] == pytest.approx(2) and described["patches"][0]["name"] == "xmin"
    assert "zmax" in cli("mesh", "box.vtu", "--unit", "mm").out
    built = cli("stats", "study.toml", *box, "--json").json
    read = cli("stats", "study.toml", *box, "--set", 'geometry={file = "box.vtu", unit = "1 mm"}', "--json").json
    for key in ("probability", "mean_time", "std_time"):
        assert read["exit_by_patch"]["xmin"][key] == pytest.approx(built["exit_by_patch"]["xmin"][key], rel=1e-9)


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals")
def test_a_request_to_stop_is_not_lost_in_a_finaliser():
    code = """
import signal, time, tcell_fem.cli
tcell_fem.cli._stop_in_good_order()
class Doomed:
    def __del__(self):
        signal.raise_signal(signal.SIGTERM)
Doomed()
for _ in range(500):
    time.sleep(0.01)
"""
    assert subprocess.run([sys.executable, "-c", code]).returncode == 143


def test_help_imports_nothing_slow():
    code = "import sys, tcell_fem.cli; print(sorted({'numpy', 'scipy', 'pydantic', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"
