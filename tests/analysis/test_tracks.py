"""What a microscope would see, against simulated cells and closed forms; and values that no T cell has."""

import dataclasses

import numpy as np
import pytest
from helpers import ROOT, study
from scipy.integrate import quad
from walkers import Node, walk

import tcell_fem
from tcell_fem import Study

pytestmark = pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")

PAPER = {"kinetics__forward": 1.0, "kinetics__backward": 1.0}  # a non-cognate contact lasts 4
CLOSED = PAPER | {"boundary__kappa": 0, "kinetics__cognate_ratio": 0, "cells__release": "uniform"}
BODY = {"entry": "0.1 / h", "sites": [{"name": "other", "entry": "1 / h", "changes": {"apc.noncognate": 0.25}}]}


def tracks(**changes):
    return tcell_fem.statistics(study(**changes)).tracks["node"]


@pytest.mark.parametrize("units", [{}, {"length": "1 um", "time": "1 h"}])
def test_the_papers_cells_are_bound_four_fifths_of_the_time(units):
    rates = {f"kinetics__{key}": "20 / h" for key in ("binding", "unbinding", "forward", "backward")}
    found = tracks(**rates, units=units, cells__diffusivity="60 um^2/min", geometry__radius="1 mm")
    assert (found.bound_share, found.motility_um2_per_min) == pytest.approx((0.8, 12))
    assert found.motility == pytest.approx(720 if units else 3.6e-5)


def test_the_tutorials_conversion_gives_the_measured_motility_and_stay():
    found = tcell_fem.statistics(study(**CLOSED, cells__diffusivity="300 um^2/min", cells__loss="10 / day"))
    assert found.tracks["node"].motility_um2_per_min == pytest.approx(60)
    assert found.outcomes["lost"].mean_time * found.study.units.hours == pytest.approx(12)


@pytest.mark.slow
def test_simulated_cells_move_as_far_and_take_as_long():
    """Cells that all reach the wall have moved R from the centre, so R² = 6Mt on average."""
    node = Node(0.8, 0.03, 0.0, stages=3, binding=0.7, unbinding=1.3, forward=1.1, backward=1.9, cognate_ratio=0)
    found, times = tcell_fem.statistics(Study(**node.tables())).tracks["node"], walk(node, 5000, seed=0)["time"]
    assert found.motility == pytest.approx(node.radius**2 / (6 * times.mean()), rel=0.03)

    node = node._replace(loss=0.2, cognate_ratio=0.6)  # each unit of free time loses 0.2 of a cell
    found, cells = tcell_fem.statistics(Study(**node.tables())).tracks["node"], walk(node, 5000, seed=0)
    free = np.mean(cells["outcome"] == "lost") / node.loss
    assert found.with_leading_arm.bound_share == pytest.approx(1 - free / cells["time"].mean(), abs=0.015)
    assert found.bound_share < found.with_leading_arm.bound_share - 0.05


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["radial", "ball"])
def test_cells_that_have_settled_weigh_each_place_by_the_attraction(shape):
    def mean(field):
        weighted = [quad(lambda r, f=f: f(r) * r**2 * np.exp(-3 * r**2), 0, 1)[0] for f in (field, np.ones_like)]
        return weighted[0] / weighted[1]

    fields = {"cells__attraction": "-3*r**2", "cells__diffusivity": "1e-3 * (1 + 4*r**2)", "apc__noncognate": "2*r**2"}
    found = tracks(**CLOSED, **fields, cells__loss=1e-7, geometry__shape=shape)
    bound = 4 * mean(lambda r: 2 * r**2)
    assert found.bound_share == pytest.approx(bound / (1 + bound), rel=1e-3)
    assert found.motility == pytest.approx(mean(lambda r: 1e-3 * (1 + 4 * r**2)) / (1 + bound), rel=1e-3)


def test_cells_in_transit_weigh_each_place_by_their_time_there():
    """From the centre to an absorbing wall, the free time at r is r² ∫ ds / (D s²), from r to the wall."""
    uneven = {"cells__diffusivity": "where(r < 0.5, 1e-3, 4e-3)", "apc__noncognate": "where(r < 0.7, 3, 0)"}
    case = study(**PAPER, **uneven, kinetics__cognate_ratio=0, cells__loss=0, boundary__kappa=np.inf)
    found, time = tcell_fem.statistics(case), lambda r: r * r * (1 / r - 1) / 4e-3
    inner = quad(lambda r: r * r * ((1 / r - 2) / 1e-3 + 1 / 4e-3), 0, 0.5)[0]
    free, bound = inner + quad(time, 0.5, 1)[0], 12 * (inner + quad(time, 0.5, 0.7)[0])
    assert found.tracks["node"].bound_share == pytest.approx(bound / (free + bound), rel=1e-4)
    moved = 1e-3 * inner + 4e-3 * (free - inner)
    assert found.tracks["node"].motility == pytest.approx(moved / (free + bound), rel=1e-4)


def test_every_arm_but_the_leading_one_counts():
    def arm(name, binding, unbinding):
        kind = {"scheme": "multistage", "stages": 1, "activates": False}
        return kind | {"name": name, "binding": binding, "unbinding": unbinding}

    cognate = arm("cognate", 0.5, 0.1) | {"stages": 2, "activates": True, "forward": 0.025, "backward": 0}
    found = tcell_fem.statistics(study(kinetics=None, arms=[arm("a", 1, 2), cognate, arm("b", 1, 0.4)]))
    assert found.tracks["node"].bound_share == pytest.approx(3 / 4)
    assert found.tracks["node"].with_leading_arm.bound_share == pytest.approx(7 / 8)
    assert "cognate contacts too, cells are bound 88% of the time, with a motility coefficient of 75 µm" in repr(found)


def test_each_node_of_a_circulation_has_its_own():
    found = tcell_fem.statistics(study(**PAPER, circulation=BODY))
    assert {name: each.bound_share for name, each in found.tracks.items()} == pytest.approx({"node": 0.8, "other": 0.5})
    assert "cells in other bound 50% of the time, with a motility coefficient of 300 µm²/min" in repr(found)


def test_cells_that_leave_at_once_have_no_tracks():
    assert tcell_fem.statistics(study(cells__release=[1, 0, 0], boundary__kappa=np.inf)).tracks == {}


@pytest.mark.slow
def test_it_is_printed_saved_and_reported(cli, tmp_path):
    words = "bound 80% of the time, with a motility coefficient of 12 µm²/min"
    assert words in cli("stats", "radial.toml").out
    assert words in cli("run", "radial.toml", "--out", "out", "--set", "output.times=[]").out
    assert words in (tmp_path / "out/report.html").read_text("utf-8")
    saved, printed = tcell_fem.load_result("out").tracks["node"], cli("stats", "radial.toml", "--json").json["tracks"]
    assert dataclasses.asdict(saved).keys() == printed["node"].keys()
    assert saved.with_leading_arm.bound_share == pytest.approx(printed["node"]["with_leading_arm"]["bound_share"])
    assert tcell_fem.load_result(ROOT / "tests/fixtures/format1/radial").tracks == {}


@pytest.mark.parametrize(
    ("changes", "start"),
    [
        ({"cells.diffusivity": 60}, "cells.diffusivity comes to 2e+07 µm²/min"),
        ({"cells.diffusivity": "where(r < 0.5, 60, 60.1)"}, "cells.diffusivity comes to 2e+07 µm²/min"),
        ({"cells.diffusivity": "60 nm^2/min", "cells.release": "uniform"}, "cells.diffusivity comes to 6e-05 µm²/min"),
        ({"cells.loss": 2}, "cells.loss comes to 40 per h"),
        ({"cells.egress": 0.5}, "cells.egress comes to 10 per h"),
        ({"kinetics.binding": 20}, "kinetics.binding comes to 400 per h"),
        ({"circulation": BODY, "circulation.entry": 1.5}, "circulation.entry comes to 30 per h"),
        ({"circulation": BODY, "circulation.loss": 1}, "circulation.loss comes to 20 per h"),
        ({"circulation": BODY, "cells.loss": 2}, "cells.loss comes"),
        ({"circulation": BODY, "circulation.sites.other.changes.cells.loss": 2}, "circulation.sites.other.changes.c"),
    ],
)
def test_a_value_that_no_t_cell_has_gets_one_warning(changes, start):
    (note,) = (note for note in tcell_fem.statistics(study().replace(changes)).warnings if "T cell" in note)
    assert note.startswith(start) and "1 mm and 3 min" in note


@pytest.mark.parametrize(
    "changes",
    [
        {"cells.diffusivity": "6000 um^2/min", "boundary.kappa": 1e4},
        {"cells.diffusivity": "where(abs(r - 0.5) < 0.01, 1e-9, 1e-3)", "cells.egress": "where(r > 0.99, 2, 0)"},
        {"units": {"length": "1 um", "time": "1 min"}, "geometry.radius": 500, "cells.diffusivity": 60},
    ],
)
def test_a_barrier_a_sinus_and_other_units_get_none(changes):
    assert not [note for note in tcell_fem.statistics(study().replace(changes)).warnings if "T cell" in note]


def test_sweeps_and_sensitivities_warn_too():
    rows = tcell_fem.sweep(study(), {"cells.diffusivity": ["60 um^2/min", 60]})["warning"]
    assert ["2e+07 µm²/min" in row for row in rows] == [False, True]
    assert "2e+07 µm²/min" in tcell_fem.sensitivity(study(cells__diffusivity=60)).warnings[0]
    (row,) = tcell_fem.sweep(study().replace({"circulation": BODY}), {"circulation.entry": [1.5]})["warning"]
    assert "circulation.entry comes to 30 per h" in row


@pytest.mark.slow
@pytest.mark.parametrize(("diffusivity", "count"), [("60 um^2/min", 0), (60, 1)])
def test_a_fit_judges_its_estimates_and_not_its_start(tmp_path, diffusivity, count):
    times = np.random.default_rng(0).exponential(1000, 20)
    (tmp_path / "a.csv").write_text("time,outcome\n" + "".join(f"{time},lost\n" for time in times))
    start = study(cells__diffusivity=diffusivity, cells__loss=2, boundary__kappa=0)
    notes = tcell_fem.fit(start, tmp_path / "a.csv", ["cells.loss"]).warnings
    assert [note.split()[0] for note in notes if "T cell" in note] == ["cells.diffusivity"] * count
