"""Nothing of a user's is replaced, no two runs mix, no part passes for the whole, and no name belies its file."""

import shutil
from pathlib import Path

import meshio
import numpy as np
import pytest
import typer
from helpers import study

import tcell_fem
from tcell_fem import InputError, StudyWarning
from tcell_fem.cli.messages import reporting
from tcell_fem.ensembles import curves
from tcell_fem.ensembles.uncertainty import samples
from tcell_fem.io.inference_folders import FIT_FILES, UNCERTAINTY_FILES
from tcell_fem.io.mesh_export import is_our_mesh, write_mesh
from tcell_fem.io.result_folder import check_replaceable
from tcell_fem.meshing import shapes
from tcell_fem.plot.scene.view import View
from tcell_fem.solvers.time import contour

CLOSED = study(kinetics__stages=1, apc__noncognate=0, boundary__kappa=0, geometry__size=1, cells__release="uniform")
LOSS = {"cells.loss": (0.001, 0.01)}
FORMAT_1 = Path(__file__).parent.parent / "fixtures" / "format1"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def singular(*arguments, **keys):
    raise np.linalg.LinAlgError("Singular matrix")


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    home = tmp_path_factory.mktemp("saved")
    tcell_fem.fit(CLOSED, {"time": [9, 80, 200], "outcome": ["lost"] * 3}, ["cells.loss"], out=home / "fit")
    tcell_fem.uncertainty(CLOSED, LOSS, samples=1, out=home / "uncertainty")
    tcell_fem.run(study(), home / "run", report=False)
    return home


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "files"), [("fit", FIT_FILES), ("uncertainty", UNCERTAINTY_FILES)])
def test_a_users_file_is_not_taken_for_ours_by_its_name(saved, tmp_path, kind, files):
    check_replaceable(saved / kind, files)
    for name in files.keys() - {"samples.csv"}:
        folder = shutil.copytree(saved / kind, tmp_path / name)
        (folder / name).write_text('{"parameters": [1, 2]}')
        with pytest.raises(InputError, match=rf"holds other files \({name}\)"):
            check_replaceable(folder, files)


@pytest.mark.parametrize(
    ("name", "command"),
    [
        ("mine/fit.json", "fit radial.toml --data data.csv --free cells.loss --out mine"),
        ("mine/sensitivity.json", "sensitivity radial.toml --out mine"),
        ("mine/node.msh", "mesh study.toml --out mine/node.msh"),
    ],
)
def test_commands_leave_a_users_file(cli, name, command):
    Path("data.csv").write_text("time,outcome\n9,lost\n")
    Path("mine").mkdir()
    Path(name).write_text('{"mouse": {"probability": 1}}')
    done = cli(*command.split())
    assert done.code == 2 and "will not be overwritten" in done.err
    assert list(contents(Path("mine")).values()) == [b'{"mouse": {"probability": 1}}']


def test_a_users_report_or_picture_in_a_result_is_kept(cli, saved):
    folder = shutil.copytree(saved / "run", Path("out"))
    for name in ("maps.png", "report.html"):
        (folder / name).write_text("mine")
        assert name in cli("run", "radial.toml", "--out", "out").err
    assert "report.html was not written by tcell-fem" in cli("report", "out").err
    assert (folder / "maps.png").read_text() == (folder / "report.html").read_text() == "mine"


@pytest.mark.parametrize(("suffix", "options"), [(".vtu", {}), (".msh", {"file_format": "gmsh22", "binary": False})])
def test_our_meshes_are_told_from_others(tmp_path, suffix, options):
    box, path = shapes.box(np.ones(3), (3, 3, 3)), tmp_path / f"box{suffix}"
    write_mesh(box, path)
    assert is_our_mesh(path)
    meshio.write(path, meshio.Mesh(box.points, [("tetra", box.cells)]), **options)
    assert not is_our_mesh(path)


@pytest.mark.parametrize(
    ("compute", "keys", "other"),
    [(tcell_fem.uncertainty, LOSS, (0.1, 1)), (tcell_fem.sweep, {"cells.loss": [1, 2]}, [1, 2, 3])],
)
def test_a_second_run_is_refused_while_the_first_is_writing(tmp_path, compute, keys, other):
    def second_run(fraction):
        with pytest.raises(InputError, match="another run is writing"):
            compute(CLOSED, {"cells.loss": other}, out=tmp_path / "out")
        raise KeyboardInterrupt

    for _ in range(2):  # the lock goes with the run
        with pytest.raises(KeyboardInterrupt):
            compute(CLOSED, keys, out=tmp_path / "out", progress=second_run)
    assert not list(tmp_path.rglob("*.lock"))


def test_results_are_not_joined_to_the_samples_of_another_analysis(saved, tmp_path):
    folder = shutil.copytree(saved / "uncertainty", tmp_path / "out")
    (folder / "samples.csv").write_text("")
    before = contents(folder)
    with pytest.raises(InputError, match="results whose samples are gone"):
        tcell_fem.uncertainty(CLOSED, {"cells.loss": (0.1, 1)}, out=folder)
    assert contents(folder) == before


@pytest.mark.parametrize("name", ["flux.csv", "summary.json", "fields.h5"])
@pytest.mark.parametrize("old", [False, True])
def test_a_result_that_was_cut_short_is_refused(saved, tmp_path, name, old):
    folder = shutil.copytree(FORMAT_1 / "radial" if old else saved / "run", tmp_path / "out")
    whole = (folder / name).read_bytes()
    lengths = [0, len(whole) // 2, len(whole) - 3]
    if name == "flux.csv":
        line_ends = [place + 1 for place, byte in enumerate(whole) if byte == ord("\n")]
        lengths += [line_ends[0], line_ends[len(line_ends) // 3], *([] if old else [line_ends[-2]])]
    for length in lengths:
        (folder / name).write_bytes(whole[:length])
        with pytest.raises(InputError, match="flux.csv is cut short" if name == "flux.csv" else "damaged|no readable"):
            tcell_fem.load_result(folder)


@pytest.mark.slow
def test_the_flux_of_another_run_is_refused(saved, tmp_path):
    tcell_fem.run(study(cells__loss=0.005), tmp_path / "other", report=False)
    shutil.copy(saved / "run" / "flux.csv", tmp_path / "other")
    with pytest.raises(InputError, match=r"flux\.csv"):
        tcell_fem.load_result(tmp_path / "other")


def test_no_file_is_written_under_the_suffix_of_another_format(cli, saved, tmp_path):
    result, before = tcell_fem.load_result(saved / "run"), set(tmp_path.iterdir())
    with pytest.raises(InputError, match=r"animated GIF, and no \.mp4 file; end its name with \.gif"):
        tcell_fem.plot.save_gif(result, "movie.MP4")
    with pytest.raises(InputError, match=r"end its name with \.html"):
        View("").save("view.png")
    assert "end its name with .csv" in cli("sweep", "radial.toml", "--vary", "cells.loss=1,2", "--out", "a.xlsx").err
    assert "end its name with .toml" in cli("init", "study.json").err
    assert set(tmp_path.iterdir()) == before


def test_curves_are_stepped_where_a_contour_cannot_be_solved(monkeypatch):
    case = CLOSED.replace(curves.for_curves(1e-4))
    model, times = curves.Curves(case), np.array([10.0, 100.0])
    monkeypatch.setattr(contour, "transforms", singular)
    found = model(case, contour.Inversion(times, 8))["cognate"]
    assert found == pytest.approx(5e-3 * np.exp(-(5e-3 + 1 / 240) * times), rel=1e-3)


def test_the_statistics_outlive_a_band_that_fails(saved, tmp_path, monkeypatch):
    folder = shutil.copytree(saved / "uncertainty", tmp_path / "out")
    monkeypatch.setattr(samples, "Curves", singular)
    with pytest.warns(StudyWarning, match="has no band.*Singular matrix"):
        tcell_fem.uncertainty(CLOSED, LOSS, samples=1, out=folder)
    before, after = contents(saved / "uncertainty"), contents(folder)
    assert after["statistics.csv"] == before["statistics.csv"]
    assert before.keys() - after.keys() == {"band.csv", "band.png"}


@pytest.mark.slow
def test_a_mesh_is_saved_over_an_empty_file(cli):
    Path("made.vtu").touch()
    cli("mesh", "radial.toml", "--set", "geometry.shape=ball", "--out", "made.vtu")
    assert is_our_mesh(Path("made.vtu"))


def test_a_singular_matrix_is_an_error_in_plain_words(capsys):
    with pytest.raises(typer.Exit) as stop, reporting():
        singular()
    assert stop.value.exit_code == 1 and "cannot be solved" in capsys.readouterr().err


def test_rows_from_before_files_were_lined_up_are_kept_with_a_warning(tmp_path):
    write_mesh(shapes.box(np.ones(3), (2, 2, 2)), tmp_path / "a.vtu")
    geometry = {"file": tmp_path / "a.vtu", "unit": "mm", "size": 2.0}
    case, table = study(geometry=geometry, cells__release="uniform", solver__rtol=1e-2), tmp_path / "a.csv"
    tcell_fem.sweep(case, {"kinetics.forward": [1]}, out=table)
    table.write_text(earlier := table.read_text().replace("-r3-", "-r2-"))
    with pytest.warns(StudyWarning, match="1 rows .* earlier release.* lining up"):
        tcell_fem.sweep(case, {"kinetics.forward": [1, 2]}, out=table)
    assert table.read_text().startswith(earlier) and table.read_text().count("-r3-") == 1
