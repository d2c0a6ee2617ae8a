"""The series with egress and a circulation, against answers found in other ways."""

import math

import numpy as np
import pytest
from exact import from_transforms, mp, shell_transforms
from helpers import PROOFREADING, study
from scipy.linalg import block_diag, expm
from test_reference import BOX, generator, race, talbot

from tcell_fem.errors import InputError
from tcell_fem.reference import (
    first_of,
    out_of_reach,
    series_density,
    series_flux,
    series_occupancy,
    series_statistics,
)

SPLEEN = {"name": "spleen", "entry": 0.05, "residence": 120.0}
IDLE = {"cells.loss": 0, "kinetics.cognate_ratio": 0}
TRAP = {**IDLE, "boundary.kappa": 0}


def copy(changes, entry=0.03):
    return {"name": "other", "entry": entry, "changes": changes}


def body(*sites, entry=0.01, loss=0.001, **changes):
    return study(circulation={"entry": entry, "loss": loss, "sites": list(sites)}, **changes)


OTHER = {"geometry.radius": 0.5, "kinetics.stages": 2, "cells.release": "uniform", "cells.egress": 0.01}
BALLS = body(SPLEEN, copy(OTHER | {"boundary.kappa": math.inf}))
MIXED = body(SPLEEN, copy(OTHER), boundary__kappa=0, cells__egress=0.02, **PROOFREADING)


def visit_transforms(node, s):
    """To a free cell egress is more loss, so the two share that flux in proportion."""
    loss, egress = mp.mpf(node.cells.loss), mp.mpf(node.cells.egress)
    found = shell_transforms(node.replace({"cells.loss": node.cells.loss + node.cells.egress}), (), s)
    by_egress = found["lost"] * egress / (loss + egress) if egress else 0
    return found | {"lost": found["lost"] - by_egress, "exit": found["exit"] + by_egress}


def body_transforms(case, s):
    """B(s) as it is defined, with the subtraction, and the fluxes."""
    entries, loss = case.circulation.entries, case.circulation.loss
    visits = {name: visit_transforms(node, s) for name, node in case.nodes.items()}
    visits |= {organ.name: {"exit": 1 / (1 + s * organ.residence)} for organ in case.circulation.organs}
    blood = 1 / (s + loss + sum(entries[name] * (1 - visit["exit"]) for name, visit in visits.items()))
    fluxes = {
        outcome: blood * sum(entries[name] * visit.get(outcome, 0) for name, visit in visits.items())
        for outcome in (*case.activations, "lost")
    }
    return blood, fluxes | {"lost": fluxes["lost"] + loss * blood, "exit": 0}


def chain(case):
    """The rate matrix of a well-mixed body, whose first state is the blood; each site's states; and its flux rows."""
    parts = {name: (*generator(node), node.cells.egress) for name, node in case.nodes.items()}
    parts |= {organ.name: (np.zeros((1, 1)), {}, 1 / organ.residence) for organ in case.circulation.organs}
    matrix = block_diag(-case.circulation.loss, *(part[0] for part in parts.values()))
    states, first = {"blood": slice(0, 1)}, 1
    for name, (block, _, egress) in parts.items():
        entry = case.circulation.entries[name]
        matrix[np.ix_([0, first], [0, first])] += [[-entry, egress], [entry, -egress]]
        states[name] = slice(first, first := first + len(block))
    rows = {name: part[1] for name, part in parts.items()}
    return matrix, states, {"blood": {"lost": [case.circulation.loss]}, **rows}


def assert_moments(found, expected):
    assert list(found) == list(expected)
    for name, moments in expected.items():
        assert found[name] == (pytest.approx(moments, rel=1e-11, abs=0) if moments.mean_time else moments), name


@pytest.mark.parametrize(
    ("case", "key"),
    [
        (study(cells__attraction="-r**2"), "cells.attraction"),
        (study(cells__egress="r", boundary__kappa=0), "cells.egress"),
        (study(**BOX, cells__release={"patch": "xmin"}), "geometry.shape"),
        (study(cells__release={"patch": "hev"}), "cells.release"),
        (study(geometry={"image": "labels.tif"}), "geometry.image"),
        (study(geometry={"surfaces": {"capsule": "a.stl"}, "unit": "um"}), "geometry.surfaces"),
        (body(copy({}), cells__loss="r"), "cells.loss"),
        (body(copy({"cells.egress": "r"})), "circulation.sites.other.changes.cells.egress"),
    ],
)
def test_obstacles(case, key):
    assert f": {key} " in out_of_reach(case)
    with pytest.raises(InputError) as refusal:
        series_statistics(case)
    assert refusal.value.key == key


@pytest.mark.parametrize(
    ("case", "key"),
    [
        (body(copy(TRAP)), "circulation.sites.other.changes.boundary.kappa"),
        (body(SPLEEN).replace(TRAP), "boundary.kappa"),
        (body(SPLEEN, loss=0).replace(IDLE), "circulation.loss"),
        (body(SPLEEN, entry=0, loss=0), "circulation.loss"),
        (body(loss=0, boundary__kappa=math.inf, cells__release=[1, 0, 0]), "circulation.loss"),
        (
            body(copy({"geometry.radius": 0.5}), cells__release=[0.7, 0, 0]),
            "circulation.sites.other.changes.cells.release",
        ),
    ],
)
def test_bodies_that_are_refused(case, key):
    with pytest.raises(InputError) as refusal:
        series_statistics(case)
    assert refusal.value.key == key


def test_sites_that_are_refused():
    with pytest.raises(InputError, match="no site called 'blood'"):
        series_occupancy(study(), [1.0], "blood")
    with pytest.raises(InputError, match="no node called 'spleen'"):
        series_density(BALLS, [0.1], [1.0], site="spleen")


def test_a_constant_attraction_changes_nothing():
    assert series_statistics(study(cells__attraction=-700.0)) == series_statistics(study())


@pytest.mark.parametrize(
    ("kappa", "release", "first"),
    [(0, [1, 0, 0], 2**-6), (1, "uniform", 2**-6 + 3 * 1.8e-3), (math.inf, [0.3, 0, 0], 2**-6)],
)
def test_egress(kappa, release, first):
    case = study(cells__egress=2**-6, cells__loss=2**-8, boundary__kappa=kappa, cells__release=release)
    found = series_statistics(case)
    assert_moments(found.outcomes, from_transforms(lambda s: visit_transforms(case, s)))
    assert found.sites == {}
    later = talbot(lambda s: visit_transforms(case, s)["exit"], 90)
    assert series_flux(case, [0, 90], "exit") == pytest.approx([first, later], rel=1e-9)
    lossy = case.replace({"cells.egress": 0, "cells.loss": 2**-6 + 2**-8})
    assert series_density(case, [0.5], [90]) == pytest.approx(series_density(lossy, [0.5], [90]), rel=1e-9)


def test_residence_in_one_node():
    case = study(cells__egress=2**-6, cells__loss=2**-8)
    inside = talbot(lambda s: (1 - sum(visit_transforms(case, s).values())) / s, 150)
    assert series_occupancy(case, [0, 150], "node") == pytest.approx([1, inside], rel=1e-9)


def test_a_well_mixed_body_against_its_rate_matrix():
    matrix, states, rows = chain(MIXED)
    times = np.array([0, 0.5, 30, 400, 5000])
    shares = np.array([expm(t * matrix)[:, 0] for t in times])
    spent = np.linalg.inv(-matrix)[:, 0]

    def flux(state, site, outcome):
        return state[..., states[site]] @ rows[site][outcome] if outcome in rows[site] else 0

    for outcome in ("noncognate", "cognate", "lost"):
        expected = sum(flux(shares, site, outcome) for site in states)
        assert series_flux(MIXED, times, outcome) == pytest.approx(expected, rel=0, abs=1e-10 * expected.max())
    assert not series_flux(MIXED, times, "exit").any()
    for site, own in states.items():
        assert series_occupancy(MIXED, times, site) == pytest.approx(shares[:, own].sum(axis=1), rel=0, abs=1e-11)
    free = series_density(MIXED, [0.2], times, site="other")[:, 0] * math.pi / 6
    assert free == pytest.approx(shares[:, states["other"].start], rel=0, abs=1e-11)

    sites, activated = series_statistics(MIXED).sites, sum(flux(spent, site, "cognate") for site in states)
    assert list(sites) == ["node", "other", "spleen"]
    for site, found in sites.items():
        visits = MIXED.circulation.entries[site] * spent[0]
        expected = flux(spent, site, "cognate") / activated, visits, spent[states[site]].sum() / visits
        assert found == pytest.approx(expected, rel=1e-11, abs=0)


def test_first_of_circulating_cells():
    case = body(SPLEEN, boundary__kappa=0, cells__egress=0.02, kinetics__stages=1)
    matrix, states, rows = chain(case)
    rates, modes = np.linalg.eig(matrix)
    weights = rows["node"]["cognate"] @ modes[states["node"]] * np.linalg.inv(modes)[:, 0] / rates
    expected = race(lambda t: (weights @ np.expm1(rates * t)).real, -weights.sum().real, 100, np.geomspace(1, 1e5, 12))
    assert first_of(case, 100) == pytest.approx(expected, rel=2e-7)


def test_recirculation_between_balls():
    assert_moments(series_statistics(BALLS).outcomes, from_transforms(lambda s: body_transforms(BALLS, s)[1]))
    assert series_flux(BALLS, 700) == pytest.approx(
        talbot(lambda s: body_transforms(BALLS, s)[1]["cognate"], 700), rel=1e-9
    )


def test_very_many_visits_lose_no_digits():
    case = body(SPLEEN, loss=0, cells__loss=2**-50, kinetics__cognate_ratio=1e-14)
    found = series_statistics(case)
    assert found.sites["node"].visits > 1e12
    assert_moments(found.outcomes, from_transforms(lambda s: body_transforms(case, s)[1]))
    probability, mean, _ = found.outcomes["cognate"]  # after so many visits, the time is exponential
    assert series_flux(case, mean) == pytest.approx(probability / mean / math.e, rel=1e-9, abs=0)
    inside = sum(series_occupancy(case, mean, site) for site in ("blood", "node", "spleen"))
    assert inside == pytest.approx(1 / math.e, rel=1e-9)


def test_the_mouse_takes_350_hours_to_reach_a_draining_node():
    """From the centre, a cell takes a² / 6D = 13.5 h to the wall. In a draining node it is activated at once."""
    case = body(
        {"name": "other", "entry": "1.425 / h", "changes": {"kinetics.binding": 0}},
        {"name": "spleen", "entry": "1 / h", "residence": "6 h"},
        entry="0.075 / h",
        loss=0,
    ).replace(
        {
            "units.time": "1 h",
            "kinetics.stages": 1,
            "kinetics.cognate_ratio": 1e12,
            "apc.noncognate": 0,
            "cells.diffusivity": 1 / (6 * 13.5),
            "cells.loss": 0,
            "circulation.sites.other.changes.boundary.kappa": math.inf,
            "boundary.kappa": 0,
        }
    )
    found = series_statistics(case)
    assert found.outcomes["cognate"][:2] == pytest.approx((1, (1 + 1.425 * 13.5 + 6) / 0.075), rel=1e-11)
    assert found.sites["other"] == pytest.approx((0, 19, 13.5), rel=1e-11)


def test_sites_that_are_never_entered():
    found = series_statistics(body(SPLEEN, copy(TRAP, entry=0)))
    assert found.outcomes == series_statistics(body(SPLEEN)).outcomes
    assert found.sites["other"] == (0, 0, math.inf)
    case = body(entry=0, loss=0.25)
    found = series_statistics(case)
    assert found.outcomes == {"cognate": (0, None, None), "lost": (1, 4, 4), "exit": (0, None, None)}
    assert found.sites["node"][:2] == (None, 0)
    assert not series_density(case, [0, 0.5], [0, 9]).any()
    assert not series_occupancy(case, [0, 9], "node").any()


@pytest.mark.parametrize("start", [0, 0.01, 0.5])
def test_density_under_an_inflow_integrates_to_the_flux_of_loss(start):
    case, times = body(SPLEEN, loss=0, cells__release=[start, 0, 0]), [30.0, 2000.0]
    nodes, weights = np.polynomial.legendre.leggauss(20)
    edges = np.unique([0, start, 0.5, 1])
    halves = np.diff(edges)[:, None] / 2
    r = (edges[:-1, None] + halves * (nodes + 1)).ravel()
    free = series_density(case, r, times) @ (4 * np.pi * r**2 * (halves * weights).ravel())
    assert free / 240 == pytest.approx(series_flux(case, times, "lost"), rel=1e-9)


def test_an_inflow_at_the_centre_keeps_its_pole():
    before, (centre, near) = series_density(BALLS, [0, 1e-12], [0, 300])
    inflow = 0.01 * series_occupancy(BALLS, 300, "blood")
    assert not before.any()
    assert (centre, near) == pytest.approx((math.inf, inflow / (4 * math.pi * 1.8e-3 * 1e-12)), rel=1e-9)
