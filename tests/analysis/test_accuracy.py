"""Error estimates, refinement, maps over the release point, and sensitivities."""

import math

import numpy as np
import pytest
from exact import shell_statistics
from helpers import PROOFREADING, numbers, solved, study
from seeded import PLAIN_FAMILIES, with_exact_answer

import tcell_fem
from tcell_fem import StudyWarning, reference

pytestmark = pytest.mark.slow

HOTSPOT = "0.1 + 5*exp(-((x - 0.4)**2 + y**2 + z**2) / 0.125)"


def test_estimates_bound_the_error_without_exaggerating_it():
    ratios = []
    for family in PLAIN_FAMILIES:
        for seed, size in enumerate([0.5, 0.34, 0.34, 0.25]):
            case, exact = with_exact_answer(family, seed)
            solution = solved(case.replace({"geometry.size": size * (2 if family == "radial shells" else 1)}))
            for output, name in enumerate(solution.system.rates.outcomes):
                found = solution.expansion.moments(output)
                ratios += [abs(found[k] - exact[name][k]) / solution.errors[output, k] for k in (0, 1) if found[1]]
    assert np.mean(np.array(ratios) <= 2) >= 0.95
    assert np.median(ratios) >= 1 / 5


@pytest.mark.parametrize(
    ("changes", "rtol"),
    [
        ({"cells__release": [0.95, 0, 0], "boundary__kappa": math.inf, "cells__diffusivity": 1.8e-4}, 2e-4),
        ({"solver__degree": 3}, 4e-6),
    ],
)
def test_refinement_meets_rtol_and_keeps_the_wall_round(changes, rtol):
    case = study(**changes, geometry__shape="ball", solver__rtol=rtol)
    result = tcell_fem.statistics(case)
    start = tcell_fem.statistics(case.replace({"solver.rtol": 0.1})).mesh
    assert result.mesh.dofs > start.dofs
    assert numbers(result.outcomes["cognate"]) == pytest.approx(
        list(reference.series_statistics(case).outcomes["cognate"]), rel=rtol
    )
    assert abs(result.mesh.volume - 4 / 3 * math.pi) < abs(start.volume - 4 / 3 * math.pi)


@pytest.mark.parametrize("degree", [3, 4, 5])
@pytest.mark.parametrize("family", ["ball", "box"])
def test_estimates_hold_at_higher_degrees(family, degree):
    case, exact = with_exact_answer(family, degree)
    solution = solved(case.replace({"geometry.size": 0.5, "solver.degree": degree}))
    errors = np.abs(np.subtract(solution.expansion.moments(0), exact[solution.system.rates.outcomes[0]]))
    assert solution.problem.space.degree == degree and 0.05 < (errors / solution.errors[0]).max() < 2


def test_a_tight_tolerance_is_met_by_degree_on_few_unknowns():
    uneven = {"apc__noncognate": "1 + 0.5*z", "apc__cognate": HOTSPOT, "kinetics__stages": 6, "kinetics__backward": 1}
    result = tcell_fem.statistics(study(**uneven, geometry__shape="ball", solver__rtol=1e-6))
    assert numbers(result.outcomes["cognate"]) == pytest.approx(
        [0.179312923, 4837.68280, 6133.71952], rel=1e-6
    )  # NGSolve
    assert result.mesh.degree > 4 and result.mesh.dofs < 50_000


def test_a_density_that_falls_between_the_quadrature_points_is_found():
    peak = "1e4 * exp(-(r / 0.012)**2)"
    exact = tcell_fem.statistics(study(apc__cognate=peak, cells__release="uniform", solver__rtol=1e-8)).outcomes[
        "cognate"
    ]
    case = study(apc__cognate=peak, cells__release="uniform", geometry__shape="ball", solver__rtol=1e-2)
    with pytest.warns(StudyWarning, match="accuracy reached"):
        coarse = tcell_fem.statistics(case.replace({"geometry.size": 0.34, "solver.rtol": 1e-4})).outcomes["cognate"]
    assert abs(coarse.probability - exact.probability) < coarse.error.probability < exact.probability
    assert tcell_fem.statistics(case).outcomes["cognate"].probability == pytest.approx(exact.probability, rel=1e-2)


@pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")
@pytest.mark.parametrize(
    "diffusivity",
    [
        "where(abs(r - 0.4) < 0.005, 1e-6, 1.8e-4)",
        "1.8e-4 * (1 - 0.99*exp(-((r - 0.4) / 0.01)**2))",
        "where(r < 0.5, 1.8e-3, 1.8e-4)",
    ],
)
def test_the_estimate_sees_a_barrier_or_a_jump_inside_cells(diffusivity):
    case = study(cells__diffusivity=diffusivity, apc__cognate="r**2", cells__release=[0.3, 0, 0])
    exact = tcell_fem.statistics(case.replace({"solver.rtol": 1e-7})).outcomes["cognate"]
    found = tcell_fem.statistics(case.replace({"geometry.shape": "ball", "geometry.size": 0.15})).outcomes["cognate"]
    assert 0.01 * exact.probability < abs(found.probability - exact.probability) < 2 * found.error.probability


def test_radial_refinement_reaches_a_distant_shell():
    case = study(
        apc__cognate="where(r < 0.3, 30, 0)", cells__release=[0.9, 0, 0], cells__diffusivity=1e-6, solver__rtol=1e-7
    )
    exact = shell_statistics(case, [0.3]).outcomes["cognate"]
    assert exact.probability < 1e-15
    assert numbers(tcell_fem.statistics(case).outcomes["cognate"]) == pytest.approx(list(exact), rel=1e-7, abs=0)


def test_refinement_stops_at_the_limit_and_says_what_it_reached():
    case = study(geometry__shape="ball", solver__rtol=1e-8, solver__max_dofs=20_000, solver__degree=2)
    with pytest.warns(StudyWarning, match=r"accuracy reached is \d\.\de-06.*solver\.max_dofs"):
        result = tcell_fem.statistics(case)
    assert 15_000 < result.mesh.dofs <= 20_000


def test_the_limit_holds_for_the_first_mesh_too():
    case = study(geometry__shape="ball", solver__rtol=0.05, solver__max_dofs=1000)
    assert tcell_fem.statistics(case).mesh.dofs <= 1000


@pytest.mark.parametrize(("shape", "rel"), [("radial", 1e-7), ("ball", 5e-3)])
def test_maps_give_the_statistics_of_any_release(shape, rel):
    case = study(geometry__shape=shape, boundary__kappa=math.inf)
    fields = tcell_fem.sensitivity(case).fields
    for point in ([0, 0, 0], [0.5, 0.1, 0], [0, -0.3, 0.8]):
        exact = reference.series_statistics(case.replace({"cells.release": point})).outcomes["cognate"]
        found = [fields.at(f"release_{name}_cognate", point) for name in ("probability", "mean_time")]
        assert found == pytest.approx(list(exact[:2]), rel=rel)
    assert np.isfinite(fields.values("release_mean_time_cognate")).all()


def test_the_gain_map_predicts_the_effect_of_more_apcs():
    bump = "exp(-((r - 0.6) / 0.2)**2)"
    case = study(cells__release="uniform", solver__rtol=1e-9)
    up, down = (
        tcell_fem.statistics(case.replace({"apc.cognate": f"1 + {e}*{bump}"})).outcomes["cognate"]
        for e in (1e-4, -1e-4)
    )
    fields = tcell_fem.sensitivity(case).fields
    change = fields.values("gain_cognate") * np.exp(-(((fields.mesh.points[:, 0] - 0.6) / 0.2) ** 2))
    assert fields.mesh.weights @ change == pytest.approx((up.probability - down.probability) / 2e-4, rel=1e-6)


ARMS = [
    {
        "name": "a",
        "scheme": "multistage",
        "stages": 3,
        "activates": True,
        "binding": 0.01,
        "unbinding": 1,
        "forward": [1, 2],
        "backward": 3,
    },
    {
        "name": "b",
        "scheme": "proofreading",
        "stages": 3,
        "activates": False,
        "binding": 1,
        "unbinding": 1,
        "forward": 0.5,
        "density": 2,
    },
]


def scaled(case, key, factor):
    """The study with the value at `key` multiplied, as a user would do it."""
    value = case.to_dict() | {"apc": {"cognate": 1, "noncognate": 1} | case.to_dict().get("apc", {})}
    value["arms"] = {arm["name"]: arm for arm in value.get("arms", [])}
    for part in key.split("."):
        value = value[int(part)] if isinstance(value, list) else value.get(part, value.get("unbinding"))
    return case.replace({key: f"{factor} * ({value})"})


@pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")
@pytest.mark.parametrize(
    ("changes", "count"),
    [
        ({}, 11),
        (PROOFREADING | {"boundary__kappa": math.inf}, 10),
        ({"kinetics": None, "arms": ARMS}, 13),
        ({"geometry__shape": "ball", "apc__cognate": HOTSPOT, "cells__diffusivity": "0.002 + 0.001*y"}, 11),
        ({"geometry": {"shape": "box", "lengths": [2, 1, 1]}, "boundary__patches": {"xmin": math.inf, "ymax": 3}}, 13),
    ],
)
def test_sensitivities_match_central_differences(changes, count):
    case, step = study(**changes).replace({"geometry.size": 0.34}), 1e-4
    found = tcell_fem.sensitivity(case)
    keys = list(found[case.focus]["probability"])
    assert len(keys) == count
    for key in keys:
        up, down = (tcell_fem.statistics(scaled(case, key, math.exp(sign * step))).outcomes for sign in (1, -1))
        for name, table in found.elasticities.items():
            for statistic, derivatives in table.items():
                difference = math.log(getattr(up[name], statistic) / getattr(down[name], statistic)) / (2 * step)
                assert derivatives[key] == pytest.approx(difference, abs=1e-6), (key, statistic)
