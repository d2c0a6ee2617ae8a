"""On the wall, every field is its limit from inside."""

from dataclasses import replace

import numpy as np
import pytest
from exact import shell_statistics
from helpers import numbers, solved, study

import tcell_fem
from tcell_fem import StudyWarning
from tcell_fem.adaptivity.domain import prepare
from tcell_fem.analysis.recorder import Recorder
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.meshing import shapes

BOX = shapes.box(np.array([1.6, 1.0, 1.0]), (3, 2, 2))
SINGLE = replace(BOX, points=BOX.points.astype(np.float32).astype(float))
ELLIPSOID = shapes.ellipsoid(np.array([1.0, 0.8, 0.5]), 2)


def exit_chance(mesh, **changes):
    solution = solved(study(geometry__shape="ball", geometry__size=1, **changes), mesh)
    return solution.expansion.moments(2).probability, solution.errors[2, 0]


@pytest.mark.parametrize(
    "diffusivity",
    [
        "where(0.9 < r < 1, 1.8e-5, 1.8e-4)",
        lambda x, y, z: np.where(abs(x * x + y * y + z * z - 0.905) < 0.095, 1.8e-5, 1.8e-4),
    ],
)
def test_a_slow_rim_is_slow_at_the_wall(diffusivity):
    case = study(cells__diffusivity=diffusivity, cells__release=[0.8, 0, 0], boundary__kappa=5, solver__rtol=1e-9)
    exact = shell_statistics(case, [0.9]).outcomes["exit"]
    assert numbers(tcell_fem.statistics(case).outcomes["exit"]) == pytest.approx(list(exact), rel=1e-9)


@pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")
@pytest.mark.parametrize(("kappa", "limit"), [("r**40", 1), ("where(r < 1, r**40, 0)", 1), ("1 + sqrt(1 - r)", 1)])
def test_the_limit_costs_no_digits(kappa, limit):
    found, exact = (tcell_fem.statistics(study(boundary__kappa=k)).outcomes["exit"] for k in (kappa, limit))
    assert found.probability == pytest.approx(exact.probability, rel=1e-7 if "sqrt" in kappa else 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("mesh", "inside"),
    [
        (BOX, "abs(x) < 0.8"),
        (SINGLE, "abs(x) < 0.8"),
        (SINGLE, "abs(x) <= 0.8"),
        (shapes.ellipsoid(np.ones(3), 2), "r < 1"),
        (ELLIPSOID, "x**2 + (y/0.8)**2 + (z/0.5)**2 < 1"),
    ],
)
@pytest.mark.parametrize("outside", ["1", "-1", "log(-1)"])
def test_what_lies_beyond_the_wall_changes_neither_result_nor_estimate(mesh, inside, outside):
    plain = exit_chance(mesh, cells__diffusivity="2e-3 + 1e-3*y")
    found = exit_chance(mesh, cells__diffusivity=f"where({inside}, 2e-3 + 1e-3*y, {outside})")
    assert found[0] == pytest.approx(plain[0], rel=1e-7)
    assert found[1] == pytest.approx(plain[1], rel=1e-2)


def test_a_function_may_refuse_points_beyond_the_wall():
    def diffusivity(x, y, z):
        if np.abs(x).max() > 0.8:
            raise ValueError("out of bounds")
        return 2e-3 + 1e-3 * x

    expected = exit_chance(SINGLE, cells__diffusivity="2e-3 + 1e-3*x")[0]
    assert exit_chance(SINGLE, cells__diffusivity=diffusivity)[0] == pytest.approx(expected, rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("kappa", ["where(x >= 0.8, 5, 0)", "where(x > 0.8, 5, 0)"])
def test_a_kappa_that_jumps_on_the_wall_is_queried(kappa):
    case = study(geometry={"shape": "box", "lengths": [1.6, 1, 1]}, boundary__kappa=kappa)
    with pytest.warns(StudyWarning, match=r"boundary\.kappa jumps exactly on the wall.*boundary\.patches"):
        assert tcell_fem.statistics(case).outcomes["exit"].probability == 0


@pytest.mark.parametrize("kappa", ["where(x > 0.79, 5, 0)", "where(y > 0, 5, 0)", "(x - 0.8)**2", "sqrt(0.8 - x)"])
def test_other_kappas_are_not(kappa):
    assert prepare(study(geometry__shape="ball", boundary__kappa=kappa), BOX).notes == ()


def test_saved_densities_are_those_from_inside():
    case = study(geometry__shape="ball", geometry__size=1, apc__cognate="where(abs(x) < 0.8, 2 + y, 9)")
    fields = Recorder(solved(case, SINGLE).solution, 0, None).fields()
    assert fields.values("apc_cognate") == pytest.approx(2 + fields.mesh.points[:, 1], abs=1e-8)


def test_the_facets_of_a_cavity_stand_for_its_sphere():
    ball = shapes.ellipsoid(np.ones(3), 4)
    used, cells = np.unique(
        ball.cells[(np.linalg.norm(ball.points, axis=1) > 0.49)[ball.cells].all(axis=1)], return_inverse=True
    )
    hollow = TetMesh.untagged(ball.points[used], cells.reshape(-1, 4))

    def wall_total(diffusivity):
        domain = prepare(
            study(geometry__shape="ball", cells__diffusivity=diffusivity, cells__release="uniform"), hollow
        )
        return domain.discretise(hollow).operators.totals[-1].sum()

    assert wall_total("where(0.5 < r < 1, 1, 100)") == pytest.approx(wall_total("1 + 0*x"), rel=1e-9)
