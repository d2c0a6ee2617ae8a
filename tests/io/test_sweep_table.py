"""A sweep's file: what its stamps cover, and what a spreadsheet may do to it."""

import csv
import io
import re
import shutil

import meshio
import numpy as np
import pint
import pytest
from helpers import study
from matplotlib.figure import Figure

import tcell_fem
from tcell_fem import InputError, StudyWarning, plot
from tcell_fem.meshing import shapes
from tcell_fem.meshing.imported import files as imported

pytestmark = pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")

BOX = shapes.box(np.ones(3), (2, 2, 2))
RATES = {"kinetics.forward": [1, 2]}
GRID = {"cells.loss": [1e-05, 1 / 300, 0.1 + 0.2], "apc.cognate": ["+1 + r", 2]}
RESULTS = slice(2, -3)


def computed(case, vary, out):
    """How many rows a sweep computes."""
    seen = []
    tcell_fem.sweep(case, vary, out=out, progress=seen.append)
    return len(seen)


def refused(case, vary, out, words):
    before = out.read_bytes()
    with pytest.raises(InputError, match=words):
        tcell_fem.sweep(case, vary, out=out)
    return out.read_bytes() == before


def on_mesh(path, **changes):
    return study(geometry={"file": path, "unit": "mm", "size": 2}, cells__release="uniform", **changes)


def numbered(rows, separator=" "):
    return "".join(separator.join(map(str, [label, *row])) + "\n" for label, row in enumerate(rows.tolist(), 1))


def abaqus(folder):
    (folder / "parts").mkdir()
    (folder / "parts/outer.inp").write_text("*NODE\n*INCLUDE, INPUT=inner.txt\n")
    (folder / "parts/inner.txt").write_text(numbered(BOX.points, ","))
    elements = "*ELEMENT, TYPE=C3D4\n" + numbered(BOX.cells + 1, ",")
    (folder / "box.inp").write_text("*INCLUDE, INPUT=parts/outer.inp\n" + elements)
    return "box.inp"


def tetgen(folder):
    (folder / "box.node").write_text(f"{len(BOX.points)} 3 0 0\n" + numbered(BOX.points))
    (folder / "box.ele").write_text(f"{len(BOX.cells)} 4 0\n" + numbered(BOX.cells + 1))
    faces = np.pad(BOX.wall_triangles + 1, ((0, 0), (0, 1)), constant_values=7)
    (folder / "box.face").write_text(f"{len(faces)} 1\n" + numbered(faces))
    return "box.ele"


def xdmf(folder, form="HDF"):
    meshio.xdmf.write(folder / "data.xdmf", meshio.Mesh(BOX.points, [("tetra", BOX.cells)]), data_format=form)
    (folder / "data.xdmf").rename(folder / "box.xdmf")
    return "box.xdmf"


def binary_xdmf(folder):
    return xdmf(folder, "Binary")


@pytest.mark.parametrize("varied", [False, True])
@pytest.mark.parametrize("write", [abaqus, tetgen, xdmf, binary_xdmf])
def test_a_study_moves_with_its_files_and_a_change_in_any_of_them_is_refused(tmp_path, write, varied):
    def sweep_in(folder):
        if varied:
            return on_mesh(tmp_path / "absent.vtu"), {"geometry.file": [folder / name], **RATES}, tmp_path / "s.csv"
        return on_mesh(folder / name), RATES, tmp_path / "s.csv"

    (tmp_path / "here").mkdir()
    name = write(tmp_path / "here")
    assert computed(*sweep_in(tmp_path / "here")) == 2
    there = (tmp_path / "here").rename(tmp_path / "there")
    assert computed(*sweep_in(there)) == 0
    files = [path for path in there.rglob("*") if path.is_file()]
    assert len(files) > 1
    for path in files:
        content = path.read_bytes()
        path.write_bytes(content + b"\n")
        assert refused(*sweep_in(there), "its files changed")
        path.write_bytes(content)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "wrap"),
    [
        ("apc.cognate", lambda table: table),
        ("apc", lambda table: {"cognate": table}),
        ("apc", lambda table: tcell_fem.Apc(cognate=table)),
        ("boundary", lambda table: {"kappa": 0, "patches": {"7": table}}),
    ],
)
def test_a_cell_table_deep_in_a_varied_value_is_covered_and_another_can_be_added(tmp_path, key, wrap):
    case, out = on_mesh(tmp_path / tetgen(tmp_path)), tmp_path / "s.csv"
    for name, x in (("a", 0.1), ("b", 0.2)):
        (tmp_path / f"{name}.csv").write_text(f"x,y,z\n0,0,0\n{x},0.1,0.1\n")
    values = [wrap({"cells": str(tmp_path / f"{name}.csv"), "unit": "mm", "bandwidth": 0.4}) for name in "ab"]
    assert [computed(case, {key: values[:count]}, out) for count in (1, 2, 2)] == [1, 1, 0]
    (tmp_path / "b.csv").write_text("x,y,z\n0,0,0\n0.3,0.1,0.1\n")
    assert refused(case, {key: values}, out, "its files changed|not in this grid")


def test_a_file_that_changes_under_a_sweep_stops_it(tmp_path):
    case, inner = on_mesh(tmp_path / abaqus(tmp_path)), tmp_path / "parts/inner.txt"

    def stretch(fraction):
        inner.write_text(numbered(2 * BOX.points, ","))

    with pytest.raises(InputError, match=r"inner\.txt changed during the sweep"):
        tcell_fem.sweep(case, {"geometry.size": [1, 2]}, out=tmp_path / "s.csv", progress=stretch)
    assert len((tmp_path / "s.csv").read_text().splitlines()) == 2


def test_a_finished_sweep_meshes_nothing(tmp_path, monkeypatch):
    meshio.write_points_cells(tmp_path / "box.off", BOX.points, [("triangle", BOX.wall_triangles)])
    meshed = []
    monkeypatch.setattr(imported, "surface_mesh", lambda *arguments: meshed.append(1) or BOX)
    assert [computed(on_mesh(tmp_path / "box.off"), RATES, tmp_path / "s.csv") for _ in range(2)] == [2, 0]
    assert len(meshed) == 1


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    out = tmp_path_factory.mktemp("table") / "s.csv"
    tcell_fem.sweep(study(solver__rtol=1e-4), GRID, out=out)
    return out


def resaved(path, varied=None, results=None, delimiter=","):
    """The table's text, with the numbers of its first column and of its results in these formats."""
    header, *lines = csv.reader(io.StringIO(path.read_text()))
    for line in lines:
        line[0] = format(float(line[0]), varied) if varied else line[0]
        line[RESULTS] = [format(float(cell), results) if cell and results else cell for cell in line[RESULTS]]
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows([header, *lines])
    return re.sub(r"(?<=\d)\.(?=\d)", ",", text.getvalue()) if delimiter == ";" else text.getvalue()


def reversed_rows(text):
    header, *lines = text.splitlines(keepends=True)
    return header + "".join(reversed(lines))


@pytest.mark.parametrize(
    "save",
    [
        lambda path: path.read_text().replace("\n1e-05", "\n0.00001"),
        lambda path: resaved(path, ".2E"),
        lambda path: resaved(path, ".15g"),
        lambda path: resaved(path, ".6f"),
        lambda path: path.read_text().replace("'", ""),
        lambda path: "\ufeff" + path.read_text().replace("\n", "\r\n").rstrip(),
        lambda path: reversed_rows(path.read_text()) + ",,,,\n\n",
        lambda path: "sep=;\n" + resaved(path, ".9G", delimiter=";") + ";;;\n",
        lambda path: resaved(path, delimiter="\t"),
    ],
)
def test_a_table_resumes_as_a_spreadsheet_saves_it(tmp_path, original, save):
    (tmp_path / "s.csv").write_bytes(save(original).encode())
    assert computed(study(solver__rtol=1e-4), GRID, tmp_path / "s.csv") == 0
    assert (tmp_path / "s.csv").read_text() == original.read_text()


def test_capital_booleans_are_the_same_points(tmp_path):
    arm = {"scheme": "proofreading", "stages": 2, "binding": 1, "unbinding": 1, "forward": 1, "activates": True}
    case = study(kinetics=None, arms=[{"name": "a", **arm}, {"name": "b", **arm}])
    vary, out = {"arms.b.activates": [True, False]}, tmp_path / "s.csv"
    assert computed(case, vary, out) == 2
    out.write_text(out.read_text().replace("True", "TRUE").replace("False", "FALSE"))
    assert computed(case, vary, out) == 0


def test_rounded_results_own_to_it_or_are_computed_again(tmp_path, original):
    case, out = study(solver__rtol=1e-4), tmp_path / "s.csv"
    exact = tcell_fem.sweep(case, GRID)
    out.write_text(resaved(original, results=".15g"))
    assert tcell_fem.sweep(case, GRID, out=out).columns["warning"] == exact.columns["warning"]
    out.write_text(resaved(original, results=".5E"))
    with pytest.warns(StudyWarning, match="6 of 6 points .* rounded"):
        table = tcell_fem.sweep(case, GRID, out=out)
    errors = abs(table["cognate.probability"] / exact["cognate.probability"] - 1)
    assert (errors > 0).all() and (errors <= table["accuracy"]).all()
    once = out.read_text()
    assert computed(case, GRID, out) == 0 and out.read_text() == once

    out.write_text(re.sub(r",0\.0\d{12,}", ",0.02", resaved(original, results=".15g")))
    table = tcell_fem.sweep(case, GRID, out=out)
    assert table["cognate.probability"] == pytest.approx(exact["cognate.probability"], rel=1e-13)

    def interrupt(fraction):
        raise KeyboardInterrupt

    out.write_text(resaved(original, results=".2f"))
    with pytest.raises(KeyboardInterrupt):
        tcell_fem.sweep(case, GRID, out=out, progress=interrupt)
    assert len(out.read_text().splitlines()) == 1 + 6 + 1  # no row goes before its successor has come
    with pytest.warns(StudyWarning, match="5 rows .* computed again"):
        tcell_fem.sweep(case, GRID, out=out)
    assert out.read_text() == original.read_text()


def test_a_row_is_never_taken_for_its_neighbours(tmp_path, original):
    case, out = study(solver__rtol=1e-4), tmp_path / "s.csv"
    shutil.copy(original, out)
    assert refused(case, GRID | {"cells.loss": [1.2e-05, 1 / 300, 0.1 + 0.2]}, out, "not in this grid")
    out.write_text(resaved(original, ".2E"))
    assert refused(case, GRID | {"cells.loss": [1.001e-05, *GRID["cells.loss"]]}, out, "any of several points")
    out.write_text(original.read_text().replace("0.30000000000000004", "1e-05"))
    assert refused(case, GRID, out, "two different rows")


def test_a_last_line_cut_anywhere_is_computed_again(tmp_path, original):
    for lost in (2, 13, 14, 19, 20, 60):
        (tmp_path / "s.csv").write_text(original.read_text()[:-lost])
        assert computed(study(solver__rtol=1e-4), GRID, tmp_path / "s.csv") == 1
        assert (tmp_path / "s.csv").read_text() == original.read_text()


def test_pint_quantities_are_saved_resumed_and_drawn(tmp_path):
    units, out = pint.UnitRegistry(), tmp_path / "s.csv"
    vary = {
        "cells.loss": np.array([1, 2.5, 1 / 3]) / units.day,
        "cells.diffusivity": [600 * units("um**2/min")],
        "cells.release": [[0, 0, 100] * units.um],
    }
    assert [computed(study(), vary, out) for _ in range(2)] == [3, 0]
    table = tcell_fem.sweep(study(), vary, out=out)
    alone = tcell_fem.statistics(study(cells={"loss": 1 / 1440, "diffusivity": 1.8e-3, "release": [0, 0, 0.1]}))
    assert table["cognate.probability"][2] == pytest.approx(alone.outcomes["cognate"].probability, rel=1e-6)
    assert table["cells.loss"][1] == 2.5 / units.day
    ax = plot.sweep(table, ax=Figure().subplots())
    assert (ax.lines[0].get_xdata().tolist(), ax.get_xlabel()) == ([1 / 3, 1, 2.5], "cells.loss (per day)")
    with pytest.raises(InputError, match="list of values"):
        tcell_fem.sweep(study(), {"cells.loss": 1 / units.day})


@pytest.mark.slow
def test_functions_that_differ_in_a_small_spot_are_told_apart(tmp_path):
    def spot(height):
        return lambda x, y, z: 1 + height * (x * x + y * y + z * z < 0.002**2)

    tcell_fem.sweep(study(apc__cognate=spot(0)), {"kinetics.forward": [1]}, out=tmp_path / "one.csv")
    with pytest.raises(InputError, match="another study"):
        tcell_fem.sweep(study(apc__cognate=spot(1e7)), {"kinetics.forward": [1]}, out=tmp_path / "one.csv")
    both = [tcell_fem.sweep(study(), {"apc.cognate": [spot(0), spot(1e7)]}, out=tmp_path / "two.csv") for _ in range(2)]
    assert both[0]["cognate.probability"].tolist() == both[1]["cognate.probability"].tolist()
    with pytest.raises(InputError, match=r"not in this grid|another study"):
        tcell_fem.sweep(study(), {"apc.cognate": [spot(0), spot(2e7)]}, out=tmp_path / "two.csv")
