"""Finite elements against the eigen-series: at random, at the extremes, and on the published points."""

import csv
import math

import numpy as np
import pytest
from helpers import PROOFREADING, SHARED, needs_shared, numbers, study
from seeded import log_uniform, random_kinetics, random_point

import tcell_fem
from tcell_fem import InputError, reference

pytestmark = pytest.mark.slow

EXTREMES = {
    "p = q": {"kinetics__forward": 4},
    "no loss": {"cells__loss": 0},
    "only activation ends it": {"cells__loss": 0, "boundary__kappa": 0},
    "no cognate APCs": {"kinetics__cognate_ratio": 0},
    "no forward rate": {"kinetics__forward": 0},
    "λ = 0": PROOFREADING | {"kinetics__cognate_unbinding": 0},
    "one stage": PROOFREADING | {"kinetics__stages": 1},
    "κ = 1e-9": {"boundary__kappa": 1e-9},
    "only κ = 1e-9 ends it": {
        "boundary__kappa": 1e-9,
        "cells__loss": 0,
        "kinetics__cognate_ratio": 0,
        "cells__diffusivity": 10,
    },
    "κ = 1e15": {"boundary__kappa": 1e15},
    "D = 1e-7": {"cells__diffusivity": 1e-7},
    "D = 10": {"cells__diffusivity": 10, "boundary__kappa": math.inf},
    "rare and nothing else": PROOFREADING | {"kinetics__stages": 30, "cells__loss": 0, "boundary__kappa": 0},
    "long detention": {"kinetics__stages": 12, "kinetics__forward": 10, "kinetics__backward": 1},
    "release on the wall": {"cells__release": [0.6, 0, 0.8]},
    "release on an absorbing wall": {"cells__release": [0, 0.6, 0.8], "boundary__kappa": math.inf},
}


def assert_agrees(result, rtol, stepped=True):
    for name, exact in reference.series_statistics(result.study).outcomes.items():
        for found in [result.outcomes[name], *([result.stepping.outcomes[name]] if stepped else [])]:
            if name in ("lost", "exit"):
                assert found.probability == pytest.approx(exact.probability, abs=rtol)
            else:
                assert numbers(found) == pytest.approx(numbers(exact), rel=rtol, abs=0)
    assert sum(outcome.probability for outcome in result.outcomes.values()) == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("name", EXTREMES)
@pytest.mark.parametrize(("shape", "rtol"), [("radial", 1e-7), ("ball", 1e-3)])
def test_extremes(shape, rtol, name):
    case = study(**EXTREMES[name], geometry__shape=shape, solver__rtol=rtol, output__times=[])
    assert_agrees(tcell_fem.simulate(case), rtol)


@pytest.mark.parametrize("changes", [{"kinetics__forward": 10, "kinetics__backward": 1}, {}, PROOFREADING])
def test_two_hundred_stages(changes):
    assert_agrees(
        tcell_fem.statistics(study(**changes | {"kinetics__stages": 200}, solver__rtol=1e-9)), 1e-9, stepped=False
    )


@pytest.mark.parametrize("seed", range(16))
def test_random_studies(seed):
    rng = np.random.default_rng(seed)
    shape, rtol = ("ball", 1e-3) if seed % 4 == 0 else ("radial", 1e-6)
    release = "uniform" if seed % 5 == 1 else random_point(rng, 0.9)
    times = sorted(log_uniform(rng, 2, 2000) for _ in range(3))
    case = study(
        **random_kinetics(rng), cells__release=release, geometry__shape=shape, solver__rtol=rtol, output__times=times
    )
    result = tcell_fem.simulate(case.replace({"solver.max_dofs": 16_000}))  # too few for fine snapshots, so quick
    assert_agrees(result, rtol)
    flux, rows = result.flux["cognate"], np.isin(result.flux["time"], times)
    assert flux[rows] == pytest.approx(reference.series_flux(case, times), abs=5 * rtol * flux.max())


def test_the_free_density_matches_the_series():
    case, r = study(cells__release=[0.4, 0, 0], output__times=[20, 300], solver__rtol=1e-7), np.linspace(0, 1, 23)
    fields = tcell_fem.simulate(case).fields
    for snapshot, exact in enumerate(reference.series_density(case, r, [20, 300])):
        assert fields.at("free", np.outer(r, [0, 0.6, 0.8]), snapshot) == pytest.approx(exact, abs=1e-6 * exact.max())


@pytest.mark.parametrize("changes", [{}, PROOFREADING, {"kinetics__stages": 1}])
def test_the_first_of_up_to_a_million(changes):
    case = study(**changes, output__searchers=[1, 30, 10**6], solver__rtol=1e-6)
    for first in tcell_fem.simulate(case).first_of:
        assert numbers(first) == pytest.approx(list(reference.first_of(case, first.searchers)), rel=2e-6)


def test_general_arms():
    shared = {"binding": 0.3, "unbinding": 1.0}
    arms = [
        {"name": "slow", "scheme": "multistage", "stages": 7, "activates": False, "forward": 1, "backward": 1.5},
        {
            "name": "dc1",
            "scheme": "multistage",
            "stages": 3,
            "activates": True,
            "forward": [0.1, 0.3],
            "backward": [2, 1],
        },
        {
            "name": "dc2",
            "scheme": "proofreading",
            "stages": 4,
            "activates": True,
            "forward": 0.2,
            "unbinding": [1, 2, 3],
        },
    ]
    result = tcell_fem.simulate(study(kinetics=None, arms=[shared | arm for arm in arms], solver__rtol=1e-7))
    assert_agrees(result, 1e-7)
    first, second = (result.outcomes[name].probability for name in ("dc1", "dc2"))
    assert result.specificity == pytest.approx(first / (first + second))
    assert result.contact_time["slow"] == pytest.approx(sum((1 / 1.5) ** i for i in range(7)))


@pytest.mark.parametrize("shape", ["radial", "ball"])
def test_a_study_that_cannot_end_says_so(shape):
    with pytest.raises(InputError, match="nothing can ever end"):
        tcell_fem.statistics(study(geometry__shape=shape, cells__loss=0, boundary__kappa=0, apc__cognate=0))


@pytest.mark.parametrize(("degree", "noise"), [(2, 1e-6), (None, 1e-4)])
def test_an_exit_too_rare_for_the_mesh_gets_no_time(degree, noise):
    """A high degree has few cells between the release and the wall, so more of its ringing gets there."""
    case = study(geometry__shape="ball", cells__diffusivity=1e-7, solver__degree=degree)
    exit = tcell_fem.statistics(case).outcomes["exit"]
    assert exit.mean_time is None and abs(exit.probability) <= exit.error.probability < noise


@needs_shared
def test_every_published_point():
    with (SHARED / "reference/published.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 494
    for row in rows:
        rates = {
            key: float(row[key])
            for key in ("stages", "forward", "backward", "cognate_unbinding", "cognate_ratio")
            if row[key]
        }
        case = study(
            kinetics={"scheme": row["scheme"], "binding": 1, "unbinding": 1, **rates},
            cells__diffusivity=float(row["diffusivity"]),
            boundary__kappa=float(row["kappa"]),
            solver__rtol=1e-7,
        )
        found = vars(tcell_fem.statistics(case).outcomes["cognate"])
        for key in ("probability", "mean_time", "std_time"):
            assert not row[key] or found[key] == pytest.approx(float(row[key]), rel=1e-6)
