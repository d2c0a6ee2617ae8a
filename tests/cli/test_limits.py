"""The commands under the limits that clusters and full disks set, and with input that is nearly right."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from helpers import numbers, study

import tcell_fem
from tcell_fem import InputError, StudyWarning
from tcell_fem.io.mesh_export import write_mesh
from tcell_fem.meshing import shapes

posix = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's resource limits")


def limited(name, size, *arguments):
    import resource

    def prepare():
        resource.setrlimit(getattr(resource, name), (size, size))

    command = [sys.executable, "-B", "-m", "tcell_fem", *arguments]
    return subprocess.run(command, preexec_fn=prepare, capture_output=True, text=True, timeout=300)


@pytest.mark.slow
@posix
def test_small_files_are_read_and_run_under_a_limit_on_address_space(cli, tmp_path, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")  # each of its threads reserves memory too
    monkeypatch.setenv("TCELL_FEM_THREADS", "2")
    nodes = "*NODE\n1,0,0,0\n2,1,0,0\n3,0,1,0\n4,0,0,1\n"
    (tmp_path / "corner.inp").write_text(nodes + "*ELEMENT,TYPE=C3D4\n1,1,2,3,4\n")
    settings = ["--set", 'geometry={file="corner.inp", unit="mm"}', "--set", "cells.release=uniform"]
    for command in (["run", "study.toml", *settings, "--out", "out", "--no-report"], ["report", "out"]):
        done = limited("RLIMIT_AS", 2_000_000 * 1024, *command)
        assert done.returncode == 0, done.stderr


@pytest.mark.slow
@posix
@pytest.mark.parametrize(
    "command",
    [
        "init new.toml",
        "mesh study.toml --out new.vtu",
        "mesh study.toml --out new.msh",
        "sweep radial.toml --vary cells.loss=0,1 --out new.csv",
    ],
)
def test_a_full_disk_gives_exit_1_and_leaves_no_file(cli, tmp_path, command):
    before = set(tmp_path.iterdir())
    done = limited("RLIMIT_FSIZE", 50, *command.split())
    assert done.returncode == 1 and "new." in done.stderr and "Traceback" not in done.stderr
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize("command", ["init", "mesh study.toml --out", "run radial.toml --out"])
def test_a_path_that_cannot_be_written_is_bad_input(cli, command):
    done = cli(*command.split(), "study.toml/new.vtu")
    assert done.code == 2 and "cannot write" in done.err


def test_a_fraction_before_a_unit_has_the_reading_that_fits():
    case = study(
        geometry__radius="1/2 mm", boundary__kappa="1/2 mm", cells__loss="1/2 h", output__times=["1/2 h", "3 / 4 h"]
    )
    assert (case.geometry.radius, case.boundary.kappa, case.cells.loss, case.output.times) == (
        0.5,
        0.5,
        1 / 40,
        (10, 15),
    )
    assert study(cells__loss="1/2 Hz").cells.loss == 90
    with pytest.raises(InputError, match=r"read as 1/2 times / mm\) has the wrong dimension"):
        study(geometry__radius="1 / (2 mm)")


def test_mesh_says_how_many_cells_the_file_had(cli, tmp_path):
    write_mesh(shapes.box(np.ones(3), (1, 1, 1)), tmp_path / "cube.vtu")
    summary = cli("mesh", "cube.vtu", "--unit", "mm", "--json").json
    assert summary["source_cells"] == 6 < summary["cells"]
    assert "refined from 6 as imported" in " ".join(cli("mesh", "cube.vtu", "--unit", "mm").out.split())
    assert "refined" not in cli("mesh", "study.toml").out


@pytest.mark.slow
@pytest.mark.parametrize("curved", [True, False])
def test_a_release_just_outside_an_imported_wall_is_moved_onto_it(tmp_path, curved):
    ball = shapes.ellipsoid(np.ones(3), 2 if curved else 5)
    write_mesh(ball if curved else replace(ball, midpoints=None), tmp_path / "ball.vtu")
    direction = np.array([0.36, 0.48, 0.8])
    case = study(geometry={"file": tmp_path / "ball.vtu", "unit": "mm"}, cells__release=direction, solver__rtol=0.01)
    with pytest.warns(StudyWarning, match="is moved onto its wall"):
        found = tcell_fem.statistics(case).outcomes["cognate"]
        row = tcell_fem.sweep(case, {"kinetics.forward": [2]})["cognate.probability"][0]
    exact = tcell_fem.reference.series_statistics(study(cells__release=direction)).outcomes["cognate"]
    assert numbers(found) == pytest.approx(list(exact), rel=0.01) and row == pytest.approx(found.probability, rel=1e-4)
    with pytest.raises(InputError, match="outside the domain"):
        tcell_fem.statistics(case.replace({"cells.release": 1.03 * direction}))


def test_a_mesh_file_takes_the_keys_of_its_geometry(cli, tmp_path):
    cube = shapes.box(np.ones(3), (2, 1, 1))
    halves = 1.0 + (cube.points[cube.cells, 0].mean(axis=1) > 0)
    write_mesh(replace(cube, cell_data={"f": halves}), tmp_path / "cube.vtu")
    command = "mesh", "cube.vtu", "--unit", "mm", "--json", "--set"
    regions = cli(*command, "geometry.regions_from=f").json["regions"]
    assert {region["tag"]: region["volume"] for region in regions} == pytest.approx({1: 0.5, 2: 0.5})
    assert "geometry.regions_from" in cli(*command, "geometry.regions_from=g").err
    assert "needs a study file" in cli(*command, "cells.loss=1").err
