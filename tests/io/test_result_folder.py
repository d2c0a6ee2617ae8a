"""Result folders: what is in them, who can read them, and that they appear whole or not at all."""

import json
import shutil
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import meshio
import numpy as np
import pytest
import pyvista
from helpers import rounded_total, study

import tcell_fem
from tcell_fem import InputError, StudyWarning, atomic

BALL = {
    "geometry__shape": "ball",
    "apc__cognate": "0.1 + 5*exp(-((x - 0.4)**2 + y**2 + z**2) / 0.125)",
    "output__times": [20, 200, 900],
    "output__searchers": [10],
    "solver__rtol": 3e-3,
}
SHELLS = {"apc__cognate": "where(r < 0.5, 4, 0)", "output__times": [20, 200, 900]}


@pytest.fixture(scope="module", params=[BALL, SHELLS], ids=["ball", "radial"])
def moved(request, tmp_path_factory):
    """A result in memory, and the same one run into a folder that was then moved."""
    home, case = tmp_path_factory.mktemp("results"), study(**request.param)
    tcell_fem.run(case, home / "first", report=False)
    return tcell_fem.simulate(case), (home / "first").rename(home / "moved ü")


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.mark.slow
def test_a_folder_gives_back_the_whole_result(moved):
    result, folder = moved
    loaded = tcell_fem.load_result(folder)
    assert loaded.to_dict() == result.to_dict() == json.loads((folder / "summary.json").read_text())
    assert loaded.study == result.study == tcell_fem.load(folder / "summary.json")
    assert {name: column.tolist() for name, column in loaded.flux.items()} == {
        n: c.tolist() for n, c in result.flux.items()
    }
    for name in [*result.fields.names, *result.fields.maps]:
        assert np.array_equal(loaded.fields.values(name, 1), result.fields.values(name, 1), equal_nan=True)
    assert np.isnan(loaded.fields.at("free", [[0, 0, 1.2]], 0)).all()
    assert "<td>cognate</td>" in loaded._repr_html_()


def test_integrals_of_the_saved_fields_are_the_totals_in_the_table(moved):
    result = tcell_fem.load_result(moved[1])
    for snapshot, row in enumerate(np.flatnonzero(np.isin(result.flux["time"], result.fields.times))):
        columns = {"free": "free", "bound": "bound", "cognate_4": "cumulative_cognate", "cognate_2": "bound_cognate_2"}
        for name, column in columns.items():
            total = pytest.approx(result.flux[column][row], rel=rounded_total(result.study))
            assert result.fields.integral(name, snapshot) == total


def test_vtk_reads_the_moved_fields_and_finds_the_same_totals(moved):
    result, folder = moved
    reader = pyvista.get_reader(folder / "fields.xdmf")
    assert reader.time_values == [20, 200, 900]
    reader.set_active_time_value(200)
    grid, row = reader.read(), result.flux["time"] == 200
    assert set(result.fields.names) <= set(grid.point_data)
    if result.fields.mesh.radial:
        grid["cognate_4"] = grid["cognate_4"] * 4 * np.pi * grid.points[:, 0] ** 2
    # VTK integrates a quadratic cell as several linear ones.
    assert grid.integrate_data()["cognate_4"][0] == pytest.approx(result.flux["cumulative_cognate"][row][0], rel=0.03)


def test_meshio_reads_the_moved_fields(moved):
    folder = moved[1]
    result = tcell_fem.load_result(folder)
    with meshio.xdmf.TimeSeriesReader(folder / "fields.xdmf") as reader:
        points, _ = reader.read_points_cells()
        when, fields, _ = reader.read_data(2)
    assert when == 900 and (points == result.fields.mesh.points).all()
    assert (fields["noncognate_3"] == result.fields.values("noncognate_3", 2)).all()


def test_bound_cells_are_only_where_their_apcs_are():
    fields = tcell_fem.simulate(study(**SHELLS)).fields
    inside, outside = fields.at("cognate_1", [[0.499, 0, 0], [0.501, 0, 0]], fields.index(200))
    assert inside > 0 == outside


@pytest.mark.slow
def test_memory_does_not_grow_with_the_snapshots(tmp_path):
    def peak(count):
        case = study(
            **BALL | {"output__times": np.linspace(50, 900, count), "output__searchers": [], "solver__rtol": 1e-2}
        )
        tracemalloc.start()
        held = []
        tcell_fem.run(
            case, tmp_path / "out", report=False, progress=lambda _: held.append(tracemalloc.get_traced_memory()[0])
        )
        tracemalloc.stop()
        return held[-1] - held[0]

    assert peak(40) < 0.1 * (tmp_path / "out/fields.h5").stat().st_size


@pytest.mark.slow
def test_a_result_with_a_python_function_opens_but_does_not_run_again(tmp_path):
    tcell_fem.save_result(
        tcell_fem.simulate(study(apc__cognate=lambda x, y, z: 2 + 0 * x)), tmp_path / "out", report=False
    )
    loaded = tcell_fem.load_result(tmp_path / "out")
    assert loaded.fields.values("apc_cognate") == pytest.approx(2)
    with pytest.raises(InputError, match=r"apc\.cognate: .*Python function"):
        tcell_fem.statistics(loaded.study)


@pytest.mark.slow
@pytest.mark.parametrize("atomic_exchange", [True, False])
def test_a_result_replaces_an_earlier_one(tmp_path, monkeypatch, atomic_exchange):
    if not atomic_exchange:
        monkeypatch.setattr(atomic, "_exchange", lambda a, b: False)
    first = tcell_fem.run(study(), tmp_path / "out", report=False)
    before = first.fields.values("free", 3)
    tcell_fem.run(study(cells__loss=0.1), tmp_path / "out", report=False)
    assert tcell_fem.load_result(tmp_path / "out").study.cells.loss == 0.1
    assert (first.fields.values("free", 3) == before).all()
    assert [path.name for path in tmp_path.iterdir()] == ["out"]


@pytest.mark.parametrize("name", ["notes.txt", "flux.csv", "summary.json"])
def test_a_folder_with_other_files_is_left_alone(tmp_path, name):
    (tmp_path / name).write_text("{}")
    with pytest.raises(InputError, match="not be overwritten"):
        tcell_fem.run(study(), tmp_path)
    assert contents(tmp_path) == {name: b"{}"}


@pytest.mark.slow
def test_files_that_come_during_a_run_are_kept_and_so_is_the_run(tmp_path):
    (tmp_path / "out").mkdir()
    with pytest.raises(InputError, match="The new result is in"):
        tcell_fem.run(study(), tmp_path / "out", report=False, progress=lambda _: (tmp_path / "out/notes.txt").touch())
    assert contents(tmp_path / "out") == {"notes.txt": b""}
    assert tcell_fem.load_result(next(tmp_path.glob("out-*"))).study == study()


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX signals and limits")
@pytest.mark.parametrize("fate", ["full disk", "SIGINT", "SIGTERM", "SIGKILL"])
def test_an_earlier_result_survives(cli, tmp_path, fate):
    import resource

    assert cli("run", "radial.toml", "--out", "out", "--no-report", "--set", "output.searchers=").code == 0
    before = contents(tmp_path / "out")

    def prepare():
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if fate == "full disk":
            resource.setrlimit(resource.RLIMIT_FSIZE, (600_000, 600_000))

    command = [sys.executable, "-m", "tcell_fem", "run", "study.toml", "--out", "out", "--set", "geometry.size=0.34"]
    command += ["--set", "output.searchers="]
    process = subprocess.Popen(command, preexec_fn=prepare, stderr=subprocess.PIPE, text=True)
    if fate != "full disk":
        while process.poll() is None and not any(p.stat().st_size > 3e5 for p in tmp_path.glob(".out.*/fields.h5")):
            time.sleep(0.01)
        process.send_signal(getattr(signal, fate))
    _, complaint = process.communicate(timeout=120)
    assert process.returncode == {"full disk": 1, "SIGINT": 130, "SIGTERM": 143, "SIGKILL": -9}[fate]
    assert "Traceback" not in complaint
    assert contents(tmp_path / "out") == before
    assert fate == "SIGKILL" or not list(tmp_path.glob(".out*"))


@pytest.mark.slow
def test_a_failed_picture_does_not_cost_the_result(tmp_path, monkeypatch):
    monkeypatch.setattr("tcell_fem.plot.figures.flux_figure", lambda result: 1 / 0)
    with pytest.warns(StudyWarning, match="without all its pictures"):
        tcell_fem.run(study(), tmp_path / "out")
    assert tcell_fem.load_result(tmp_path / "out").study == study()


def test_a_damaged_or_newer_result_is_refused_with_the_cause(moved, tmp_path):
    folder = shutil.copytree(moved[1], tmp_path / "copy")
    (folder / "fields.h5").write_bytes(b"cut short")
    with pytest.raises(InputError, match="damaged"):
        tcell_fem.load_result(folder)
    (folder / "summary.json").write_text(json.dumps(moved[0].to_dict() | {"format": 99}))
    with pytest.raises(InputError, match="format 99"):
        tcell_fem.load_result(folder)


@pytest.mark.slow
def test_warnings_are_saved_with_the_result(tmp_path):
    with pytest.warns(StudyWarning, match="check its unit"):
        tcell_fem.run(study(geometry__radius="1 um"), tmp_path / "out", report=False)
    assert "check its unit" in tcell_fem.load_result(tmp_path / "out").warnings[0]


@pytest.mark.slow
@pytest.mark.parametrize("litter", [".DS_Store", "Thumbs.db", "desktop.ini", "._flux.png"])
def test_what_a_file_manager_leaves_blocks_no_run(tmp_path, litter):
    (tmp_path / "out").mkdir()
    for loss in (0.1, 0.2):  # in an empty folder, and then beside a result
        (tmp_path / "out" / litter).write_bytes(b"\0")
        tcell_fem.run(study(cells__loss=loss), tmp_path / "out", report=False)
    assert tcell_fem.load_result(tmp_path / "out").study.cells.loss == 0.2


@pytest.mark.skipif(sys.platform != "linux", reason="looks in /proc")
def test_a_loaded_result_holds_no_file_open_and_outlives_its_folder(moved, tmp_path):
    folder = shutil.copytree(moved[1], tmp_path / "copy")
    loaded = tcell_fem.load_result(folder)
    assert (loaded.fields.values("free", 0) == moved[0].fields.values("free", 0)).all()
    assert not [link for link in Path("/proc/self/fd").iterdir() if link.resolve().parent == folder]
    shutil.rmtree(folder)
    assert (loaded.fields.values("bound", 2) == moved[0].fields.values("bound", 2)).all()
    del loaded
    assert str(folder) not in Path("/proc/self/maps").read_text()


@pytest.mark.parametrize("mapping", [True, False])
def test_fields_that_were_overwritten_are_not_misread(moved, tmp_path, monkeypatch, mapping):
    if not mapping:
        monkeypatch.setattr("tcell_fem.io.saved_arrays._mapped", lambda *_: None)
    folder = shutil.copytree(moved[1], tmp_path / "copy")
    loaded = tcell_fem.load_result(folder)
    (folder / "fields.h5").write_bytes(b"cut short")
    with pytest.raises(InputError, match="replaced since"):
        loaded.fields.values("free", 0)
