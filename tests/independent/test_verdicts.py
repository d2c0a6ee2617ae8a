"""The benchmark of the error estimate counts fairly."""

import math
from dataclasses import replace

import numpy as np
import pytest
from admissions import admits
from answers import Answers, Known
from box_fields import box_fields
from exact import box_statistics, shell_statistics
from families import FAMILIES, draw
from helpers import study
from one_axis import one_axis_statistics
from verdicts import Comparison, compare, compare_result, compare_rows

import tcell_fem


def test_the_doubt_of_the_reference_counts_against_no_one():
    unseen, seen = Comparison("P", 1e-7, 1e-12, 2e-7, 1e-9), Comparison("P", 7e-7, 1e-7, 2e-7, 4e-7)
    assert (unseen.telling, unseen.ratio, unseen.silent) == (False, 0, False)
    assert (seen.telling, seen.ratio, seen.silent) == (True, pytest.approx(5), True)


def test_a_wrong_number_is_silent_unless_a_warning_admits_it(tmp_path):
    case = draw("radial shells", 4, tmp_path)
    result = tcell_fem.statistics(case.study)
    assert not any(c.silent for c in compare_result(case, result))
    wrong = replace(result.outcomes["cognate"], std_time=1.01 * result.outcomes["cognate"].std_time)
    others = ["check its unit", "the flux cognate may be off by 1% of its peak", "lost is not resolved on this mesh"]
    for warning, silent in *((other, ["cognate.std_time"]) for other in others), ("the accuracy reached is 0.1", []):
        found = compare_result(case, replace(result, outcomes=result.outcomes | {"cognate": wrong}, warnings=[warning]))
        assert [c.name for c in found if c.silent] == silent
        assert max(c.true for c in found) == pytest.approx(0.01, rel=1e-3)


@pytest.mark.parametrize(
    ("warning", "judged", "named", "others"),
    [
        ("exit_by_patch may be off by 1e-2 for xmin, hev, where", "exit_by_patch", ["xmin", "hev"], ["xmax", "he"]),
        ("first_of, the first of 10 to 1,000 cells, may be off", "first_of", [10, 1000], [2, 10_000]),
        ("the statistics of the site node may be off by 1%", "sites", ["node"], ["spleen"]),
        ("the flux noncognate may be off by 1% of its peak", "flux", ["noncognate"], ["cognate"]),
        ("lost, exit: too rare for this mesh to resolve the flux over time", "flux", ["exit"], ["cognate"]),
        (
            "the snapshots at t = 1.5, 20 may have 3% of the free and bound cells in the wrong place",
            "snapshots",
            [(1.5, "free"), (20, "bound")],
            [(2, "free"), (20, "activated")],
        ),
    ],
)
def test_a_warning_excuses_only_the_numbers_that_it_names(warning, judged, named, others):
    assert [name for name in named + others if admits(warning, judged, name)] == named
    assert not admits(warning, "outcomes", "cognate")


def test_one_axis_agrees_with_the_shells_and_with_a_uniform_drift():
    ball = study(apc__cognate="where(r < 0.4, 3, 0.5)", cells__diffusivity="where(r < 0.4, 1e-3, 4e-3)")
    for name, known in one_axis_statistics(ball, [0.4]).outcomes.items():
        assert known[:3] == pytest.approx(shell_statistics(ball, [0.4]).outcomes[name], rel=1e-8)
    bar = study(
        geometry={"shape": "box", "lengths": [2, 1, 1]},
        boundary={"kappa": 0, "patches": {"xmax": math.inf}},
        cells={"diffusivity": 1e-3, "loss": 2e-3, "release": {"patch": "xmin"}, "attraction": "3*x"},
        kinetics__cognate_ratio=0,
    )
    up, down = np.roots([1, 3, -2])
    exact = (up - down) / (up * math.exp(2 * down) - down * math.exp(2 * up))
    assert one_axis_statistics(bar).outcomes["exit"].probability == pytest.approx(exact, rel=1e-9)


@pytest.mark.parametrize("release", ["uniform", [0.2, -0.1, 0.3]])
def test_a_boxs_modes_end_with_the_cells_that_its_transform_activates(release):
    box = {"shape": "box", "lengths": [1, 0.8, 1.2]}
    case = study(geometry=box, cells__release=release, boundary__patches={"xmin": math.inf}, output__times=[1e5])
    known = box_fields(case)
    activated = known.weights @ known.fine[1e5, "activated"] * math.prod(box["lengths"]) / 8
    assert activated == pytest.approx(box_statistics(case).outcomes["cognate"].probability, rel=1e-3)


def test_a_row_is_judged_by_its_worst_number(tmp_path):
    case = draw("sweep rows", 0, tmp_path)
    assert max(c.true for c in compare(case)) < 0.1
    exact = Answers({name: Known.to_within((0.5, 10, 20), 1e-9) for name in ("cognate", "noncognate")})
    columns = {
        f"{name}.{key}": [getattr(known, key)] for name, known in exact.outcomes.items() for key in Known._fields
    }
    columns |= {"noncognate.mean_time": [11], "accuracy": [0.02], "boundary.kappa": [1], "error": [""], "warning": [""]}
    (row,) = compare_rows(case._replace(exact=[exact]), columns)
    assert (row.ratio, row.silent) == (pytest.approx(5), True)


@pytest.mark.parametrize(
    "family", [name for name in FAMILIES if name not in ("sweep rows", "small clusters", "snapshots")]
)
def test_the_outcomes_of_a_drawn_study_add_up(family, tmp_path):
    outcomes = draw(family, 2, tmp_path).exact.outcomes
    assert math.fsum(known.probability for known in outcomes.values()) == pytest.approx(1, abs=1e-9)
