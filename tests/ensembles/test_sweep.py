"""Sweeps: their accuracy, their files, and the executors that run them."""

import csv
import math
import os
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from helpers import numbers, study

import tcell_fem
from tcell_fem import InputError, StudyWarning, reference
from tcell_fem.cli.vary import parse_axes
from tcell_fem.ensembles import batch, sweep
from tcell_fem.io.mesh_export import write_mesh
from tcell_fem.meshing import shapes

STATISTICS = ("probability", "mean_time", "std_time")
GRID = {"kinetics.forward": [0.5, 1, 2, 4], "kinetics.stages": [2, 4, 6]}


def read(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("changes", "vary"),
    [
        (
            {"solver__rtol": 1e-7, "cells__release": [0.7, 0, 0]},
            {
                "boundary.kappa": [0, 1e-9, 1, 1e9, math.inf],
                "cells.diffusivity": np.geomspace(1e-7, 10, 9),
                "kinetics.stages": [1, 30],
            },
        ),
        (
            {"geometry__shape": "ball", "cells__release": [0.8, 0, 0], "boundary__kappa": math.inf},
            {"cells.diffusivity": np.geomspace(1e-2, 1e-4, 7), "kinetics.forward": np.geomspace(0.1, 10, 5)},
        ),
        (
            {},
            {"geometry.radius": [0.5, "2 mm"], "cells.loss": [0, "1 / day"], "cells.release": ["uniform", [0.2, 0, 0]]},
        ),
    ],
)
def test_every_row_meets_rtol(changes, vary):
    case = study(**changes)
    table = tcell_fem.sweep(case, vary)
    assert len(table) == math.prod(map(len, vary.values())) and table["accuracy"].max() <= case.solver.rtol
    for row in range(len(table)):
        exact = reference.series_statistics(case.replace({key: table.columns[key][row] for key in vary})).outcomes
        found = [table[f"cognate.{key}"][row] for key in STATISTICS]
        assert found == pytest.approx(list(exact["cognate"]), rel=case.solver.rtol, abs=0)
        assert table["exit.probability"][row] == pytest.approx(exact["exit"].probability, abs=case.solver.rtol)


@pytest.mark.slow
def test_a_kinetic_sweep_shares_one_mesh_and_needs_few_full_solves(monkeypatch):
    learned, learn = [], batch.ReducedModel.learn
    monkeypatch.setattr(batch.ReducedModel, "learn", lambda model, found: learned.append(learn(model, found)))
    case = study(geometry__shape="ball", geometry__size=0.15, apc__cognate="exp(2*x)", apc__noncognate="1 + 0.5*z")
    table = tcell_fem.sweep(case, {"kinetics.forward": np.geomspace(0.1, 10, 200)})
    assert len(learned) <= 6
    alone = tcell_fem.statistics(case.replace({"kinetics.forward": table["kinetics.forward"][137]}))
    assert [table[f"cognate.{key}"][137] for key in STATISTICS] == pytest.approx(
        numbers(alone.outcomes["cognate"]), rel=1e-5
    )


def test_an_interrupted_sweep_resumes_to_the_same_file(tmp_path):
    def interrupt(fraction):
        if fraction > 0.4:
            raise KeyboardInterrupt

    tcell_fem.sweep(study(), GRID, out=tmp_path / "whole.csv")
    with pytest.raises(KeyboardInterrupt):
        tcell_fem.sweep(study(), GRID, out=tmp_path / "cut.csv", progress=interrupt)
    assert len(read(tmp_path / "cut.csv")) == 5
    with (tmp_path / "cut.csv").open("a") as file:
        file.write("1,6,0.03")
    seen = []
    tcell_fem.sweep(study(), GRID, out=tmp_path / "cut.csv", progress=seen.append)
    assert len(seen) == 7
    assert (tmp_path / "cut.csv").read_text() == (tmp_path / "whole.csv").read_text()


def test_a_grid_can_be_widened_but_another_studys_file_is_refused(tmp_path):
    out = tmp_path / "sweep.csv"
    tcell_fem.sweep(study(), {"kinetics.forward": [1, 2]}, out=out)
    assert tcell_fem.sweep(study(), {"kinetics.forward": np.array([1.0, 1.5, 2.0])}, out=out)[
        "cognate.probability"
    ].all()
    before = out.read_bytes()
    for case, vary, words in [
        (study(cells__loss=0.1), {"kinetics.forward": [1, 1.5, 2]}, "another study"),
        (study(), {"kinetics.backward": [1, 1.5, 2]}, "other columns"),
        (study(), {"kinetics.forward": [1, 2]}, r"row \(1\.5\) that is not in this grid"),
    ]:
        with pytest.raises(InputError, match=words):
            tcell_fem.sweep(case, vary, out=out)
    assert out.read_bytes() == before


def test_a_failed_point_is_recorded_and_text_stays_text(tmp_path):
    with pytest.warns(StudyWarning, match="3 of 5 points failed"):
        tcell_fem.sweep(study(), {"apc.cognate": [1, -1, "-r", "=1+1", "+2*r"]}, out=tmp_path / "sweep.csv")
    rows = read(tmp_path / "sweep.csv")
    assert [row["apc.cognate"] for row in rows] == ["1", "-1", "'-r", "'=1+1", "'+2*r"]
    assert (
        [bool(row["cognate.probability"]) for row in rows]
        == [not row["error"] for row in rows]
        == [True, False, False, False, True]
    )


@pytest.mark.slow
def test_a_changed_function_is_another_study(tmp_path):
    def spot(height):
        return study(
            geometry__shape="ball", apc__cognate=lambda x, y, z: 1 + height * ((x - 0.4) ** 2 + y * y + z * z < 0.01)
        )

    for _ in range(2):
        tcell_fem.sweep(spot(1), {"kinetics.forward": [1]}, out=tmp_path / "sweep.csv")
    with pytest.raises(InputError, match="another study"):
        tcell_fem.sweep(spot(2), {"kinetics.forward": [1]}, out=tmp_path / "sweep.csv")


def test_a_sweep_with_no_usable_point_is_bad_input_and_blocks_no_retry(tmp_path):
    with pytest.raises(InputError, match=r"no point .* cells\.release"):
        tcell_fem.sweep(study(cells__release=[2, 0, 0]), GRID, out=tmp_path / "sweep.csv")
    assert tcell_fem.sweep(study(), GRID, out=tmp_path / "sweep.csv").failures == 0


@pytest.mark.slow
def test_schemes_and_faint_exits_can_be_swept():
    vary = {"kinetics.scheme": ["multistage", "proofreading"], "boundary.kappa": [0.1, 1e-9]}
    table = tcell_fem.sweep(study(geometry__shape="ball"), vary)
    assert np.isnan(table["specificity"]).tolist() == [True, True, False, False]
    assert np.isfinite(table["exit.mean_time"][:2]).all()


def test_a_misspelt_key_or_a_huge_grid_is_refused_at_once(tmp_path):
    with pytest.raises(InputError, match="did you mean 'forward'"):
        tcell_fem.sweep(study(), {"kinetics.foward": [1, 2]}, out=tmp_path / "sweep.csv")
    with pytest.raises(InputError, match="at most 1,000,000 points"):
        tcell_fem.sweep(
            study(), {key: range(1, 10_001) for key in ("kinetics.forward", "kinetics.backward", "cells.loss")}
        )
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("2:6:3", [2, 4, 6]),
        ("0.1:10:3:log", [0.1, 1, 10]),
        ("1 / h:2 / h:3", ["1.0 / h", "1.5 / h", "2.0 / h"]),
        ("0, .5,inf", [0, 0.5, math.inf]),
        ("[0, 0, 0],uniform,where(r < 1, 2, 3)", [[0, 0, 0], "uniform", "where(r < 1, 2, 3)"]),
    ],
)
def test_values_on_the_command_line(tmp_path, text, values):
    assert parse_axes([f"a.b={text}"], tmp_path) == {"a.b": values}


@pytest.mark.slow
def test_a_worker_needs_none_of_the_studys_files(tmp_path):
    write_mesh(shapes.box(np.ones(3), (3, 3, 3)), tmp_path / "box.vtu")
    (tmp_path / "dc.csv").write_text("x,y,z\n0,0,0\n0.2,0.1,0.1\n")
    density = {"cells": tmp_path / "dc.csv", "unit": "mm", "bandwidth": 0.3}
    case = study(geometry={"file": tmp_path / "box.vtu", "unit": "mm"}, apc__cognate=density)
    expected = tcell_fem.sweep(case, GRID).columns

    class Elsewhere(ThreadPoolExecutor):
        def submit(self, work, task):
            for path in case.files:
                path.unlink()
            return super().submit(work, pickle.loads(pickle.dumps(task)))

    with Elsewhere() as executor:
        assert tcell_fem.sweep(case, GRID, executor=executor).columns == expected


@pytest.mark.slow
def test_local_processes_give_the_same_file(cli, tmp_path):
    vary = ["--vary", "geometry.radius=0.5:1.5:3", "--vary", "kinetics.forward=1,2"]
    assert cli("sweep", "radial.toml", *vary, "--out", "one.csv").code == 0
    assert cli("sweep", "radial.toml", *vary, "--out", "two.csv", "--jobs", 2, "--json").json["rows"] == 6
    assert (tmp_path / "one.csv").read_text() == (tmp_path / "two.csv").read_text()
    assert list(read(tmp_path / "one.csv")[0])[:4] == [
        "geometry.radius",
        "kinetics.forward",
        "cognate.probability",
        "cognate.mean_time",
    ]
    assert (tmp_path / "two.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_a_users_picture_is_not_drawn_over(cli, tmp_path):
    (tmp_path / "s.png").write_text("mine")
    for _ in range(2):
        assert (
            cli("sweep", "radial.toml", "--vary", "cells.loss=0,1", "--out", "s.csv", "--json").json["picture"]
            == "s-2.png"
        )
    assert (tmp_path / "s.png").read_text() == "mine"


@pytest.mark.slow
def test_a_dask_cluster_loses_no_row_when_a_worker_is_killed(cli, tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    vary = ["--vary", "geometry.radius=0.5:1.5:16", "--vary", "kinetics.forward=0.5:4:5"]
    assert cli("sweep", "radial.toml", *vary, "--out", "alone.csv").code == 0
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster, Client(cluster) as client:
        victims, rows = list(client.run(os.getpid).values())[:1], sweep.Grid.rows

        def killing(*arguments, **keywords):
            for count, row in enumerate(rows(*arguments, **keywords)):
                if count == 10:
                    os.kill(victims.pop(), signal.SIGKILL)
                yield row

        monkeypatch.setattr(sweep.Grid, "rows", killing)
        done = cli("sweep", "radial.toml", *vary, "--out", "cluster.csv", "--scheduler", cluster.scheduler_address)
    assert done.code == 0 and not victims
    assert (tmp_path / "cluster.csv").read_text() == (tmp_path / "alone.csv").read_text()
