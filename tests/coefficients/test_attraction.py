"""Drift, egress and entry by a patch, against closed forms."""

import math

import numpy as np
import pytest
import tifffile
from helpers import numbers, rounded_total, study
from scipy.integrate import quad

import tcell_fem
from tcell_fem import InputError, StudyWarning, reference

pytestmark = pytest.mark.slow

ACTIVATION, LOSS, D = 5e-3 / 4.5, 1 / 240, 1.8e-3  # of the base study; the first is f·k·φ(0)
BAR = {"geometry": {"shape": "box", "lengths": [2, 0.4, 0.4]}, "cells__release": {"patch": "xmin"}}
BAR |= {"boundary": {"kappa": 0, "patches": {"xmax": math.inf}}}
CLOSED = {"boundary__kappa": 0, "cells__loss": 0, "kinetics__cognate_ratio": 1e-9, "output__times": [1e5]}


def covered(found, exact):
    return (np.abs(np.subtract(numbers(found), numbers(exact))) <= 2 * np.array(numbers(found.error)) + 1e-12).all()


@pytest.mark.parametrize("attraction", ["-30*r**2", "30*r", "where(r < 0.5, 30, 0)", "where(r < 0.5, -3, 0) + r"])
def test_cells_settle_in_proportion_to_the_exponential_of_the_attraction(attraction):
    case = study(**CLOSED, cells__attraction=attraction, cells__release="uniform", solver__rtol=1e-6)
    result, r = tcell_fem.simulate(case), np.array([0.1, 0.4999, 0.5001, 0.8, 1])
    weight = lambda r: np.exp(case.cells.attraction(r, 0 * r, 0 * r))  # noqa: E731
    total = 4 * np.pi * quad(lambda r: r * r * weight(r), 0, 1, points=[0.5], epsrel=1e-10)[0]
    free = result.fields.at("free", r[:, None] * [1, 0, 0], 0) / result.fields.integral("free", 0)
    assert free == pytest.approx(weight(r) / total, rel=1e-4, abs=0)
    assert result.mesh.volume == pytest.approx(4 / 3 * np.pi) and result.stepping.mass_defect < 1e-9


def test_the_saved_density_jumps_with_the_attraction_in_3d():
    changes = {"cells__attraction": "where(x > 0.13, 2, 0) - z", "cells__release": "uniform", "solver__rtol": 1e-2}
    result = tcell_fem.simulate(study(**CLOSED, **changes, geometry={"shape": "box", "lengths": [1, 0.5, 0.5]}))
    points = np.array([[0.129, 0, 0], [0.131, 0, 0], [0.131, 0.1, 0.2]])
    for name in ("free", "bound"):
        values = result.fields.at(name, points, 0)
        assert values / values[0] == pytest.approx(np.exp([0, 2, 1.8]), rel=1e-3)
    (free,) = result.flux["free"][result.flux["time"] == 1e5]
    assert result.fields.integral("free", 0) == pytest.approx(free, rel=rounded_total(result.study))
    assert result.fields.values("apc_cognate") == pytest.approx(1)


@pytest.mark.parametrize("slope", [0, 15, -4])
def test_a_uniform_drift_carries_cells_from_one_end_of_a_bar_to_the_other(slope):
    """The chance of exit z(x) solves D (z'' + slope z') = (μ + a) z, with z' = 0 at the entry and z = 1 at the exit."""
    up, down = np.roots([D, D * slope, -LOSS - ACTIVATION])
    exact = (up - down) / (up * math.exp(2 * down) - down * math.exp(2 * up))
    found = tcell_fem.statistics(study(**BAR, cells__attraction=f"{slope}*x")).outcomes["cognate"]
    assert abs(found.probability - (1 - exact) * ACTIVATION / (LOSS + ACTIVATION)) < 2 * found.error.probability + 1e-9
    assert found.error.probability < 1e-3 * found.probability


@pytest.mark.parametrize(
    ("attraction", "release"),
    [("12*r**2", [0, 0, 0]), ("where(r < 0.5, -30, 0)", "uniform"), ("-2*r**2", {"patch": 0})],
)
def test_a_ball_agrees_with_its_radial_mesh_within_its_error_bars(attraction, release):
    case = study(cells__attraction=attraction, cells__release=release, cells__egress="0.01*r**4", solver__rtol=1e-8)
    found = tcell_fem.statistics(case.replace({"geometry.shape": "ball", "solver.rtol": 1e-3}))
    assert covered(found.outcomes["cognate"], tcell_fem.statistics(case).outcomes["cognate"]) and not found.warnings


@pytest.mark.parametrize("key", ["cells__attraction", "cells__diffusivity"])
@pytest.mark.parametrize("shape", ["radial", "box"])
def test_the_time_to_cross_a_barrier_of_thirty_e_folds_keeps_its_digits(key, shape):
    """It is the barrier's resistance, times the volume of the well that the cells start in."""
    barrier, far = ("0.4 < r < 0.6", "r < 0.3") if shape == "radial" else ("abs(x) < 0.2", "x > 0.6")
    field = f"where({barrier}, -30, 0)" if key == "cells__attraction" else f"where({barrier}, {D}*exp(-30), {D})"
    changes = {key: field, "apc__cognate": f"where({far}, 1, 0)", "apc__noncognate": 0, "cells__release": [-0.8, 0, 0]}
    if shape == "box":
        changes |= {"geometry": {"shape": shape, "lengths": [2, 0.3, 0.3]}, "solver__degree": 3}
    found = tcell_fem.statistics(study(**changes, boundary__kappa=0, cells__loss=0)).outcomes["cognate"]
    exact = {"radial": (1 / 0.4 - 1 / 0.6) * (1 - 0.6**3) / 3, "box": 0.4 * 0.8}[shape]
    if key == "cells__diffusivity":  # the cells within the barrier count too
        within = quad(lambda r: (1 / 0.4 - 1 / r) * r * r, 0.4, 0.6)[0]
        exact += {"radial": within, "box": 0.4**2 / 2}[shape]
    assert abs(found.mean_time / (exact * math.exp(30) / D) - 1) < 1e-7 + 2 * found.error.mean_time / found.mean_time
    assert found.error.mean_time < 1e-3 * found.mean_time


def test_a_strong_drift_from_a_sheet_leaves_the_early_flux_whole():
    """Until cells reach the far end, it is that of a closed node."""
    case = study(**BAR, cells__attraction="15*x", solver__rtol=0.01, output__times=[])
    flux = tcell_fem.simulate(case).flux
    early = (flux["time"] > 0) & (flux["time"] < 10)
    exact = reference.series_flux(study(boundary__kappa=0), flux["time"][early])
    assert flux["cognate"][early] == pytest.approx(exact, abs=1e-3 * exact.max())


@pytest.mark.parametrize("same", ["1e20 + 3*r**2", "3*r**2 - 800", lambda x, y, z: 1e4 + 3 * (x * x + y * y + z * z)])
def test_an_added_constant_changes_nothing(same):
    one, other = (tcell_fem.statistics(study(cells__attraction=phi)).outcomes["cognate"] for phi in ("3*r**2", same))
    assert numbers(other) == pytest.approx(numbers(one), rel=1e-9)
    assert tcell_fem.statistics(study(cells__attraction=-1e25)).outcomes == tcell_fem.statistics(study()).outcomes


def test_images_serve_as_the_attraction_and_as_apcs_under_one(tmp_path):
    x = (np.arange(40) + 0.5) / 20
    speckles = np.random.default_rng(0).exponential(size=(40, 40, 40))
    for name, values in {"ramp": np.broadcast_to(x, speckles.shape), "speckles": speckles}.items():
        tifffile.imwrite(tmp_path / f"{name}.tif", values.astype(np.float32))
    tifffile.imwrite(tmp_path / "mask.tif", np.ones((40, 40, 40), np.uint8))
    ramp, stain, mask = ({"image": tmp_path / f"{n}.tif", "voxel": [0.05] * 3} for n in ("ramp", "speckles", "mask"))
    case = study(geometry=mask | {"size": 0.5}, cells__release="uniform", cells__attraction="-3*x", solver__rtol=0.01)
    changes = {}, {"cells.attraction": ramp | {"mean": -3}}, {"apc.cognate": stain}, {"cells.attraction": 0}
    exact, *same, even = (tcell_fem.statistics(case.replace(each)).outcomes["cognate"].probability for each in changes)
    assert same == pytest.approx([exact] * 2, rel=0.01) and even != pytest.approx(exact, rel=0.03)


def test_egress_counts_as_exit_and_is_listed_beside_the_patches():
    case = study(cells__egress="1 / day", solver__rtol=1e-8, output__times=[])
    result, exact = tcell_fem.simulate(case), reference.series_statistics(case).outcomes
    assert numbers(result.outcomes["exit"]) == pytest.approx(list(exact["exit"]), rel=1e-8)
    assert result.exit_by_patch["egress"].probability == pytest.approx(exact["lost"].probability / 2, rel=1e-8)
    assert result.flux["exit_egress"] == pytest.approx(result.flux["lost"] / 2, abs=1e-12)
    assert result.flux["exit"] == pytest.approx(result.flux["exit_egress"] + result.flux["exit_untagged"])
    assert tcell_fem.verify(case.replace({"solver.rtol": 1e-4})).agree


def test_a_release_on_the_whole_wall_of_a_ball_is_one_at_its_radius():
    case = study(cells__release={"patch": "untagged"}, solver__rtol=1e-5)
    result, point = tcell_fem.simulate(case), case.replace({"cells.release": [1, 0, 0]})
    times = result.flux["time"][100::100]
    assert numbers(result.outcomes["cognate"]) == pytest.approx(reference.series_statistics(point).outcomes["cognate"])
    assert result.flux["cognate"][100::100] == pytest.approx(reference.series_flux(point, times), abs=5e-9)
    with pytest.warns(StudyWarning, match="leave as soon as they start"):
        assert tcell_fem.statistics(case.replace({"boundary.kappa": "inf"})).outcomes["exit"].probability == 1


@pytest.mark.parametrize("changes", [{"boundary__kappa": math.inf}, BAR | {"geometry__size": 0.2, "solver__rtol": 0.1}])
def test_sensitivities_to_the_attraction_and_the_egress(changes):
    def scaled(attraction=1.0, egress=1.0):
        fields = {"cells__attraction": f"{attraction}*(7 + 2*r**2)", "cells__egress": f"{egress}*0.003*r**2"}
        return study(**changes, **fields)

    found = tcell_fem.sensitivity(scaled())["cognate"]
    for key in ("attraction", "egress"):
        up, down = (tcell_fem.statistics(scaled(**{key: 1 + step})).outcomes["cognate"] for step in (1e-4, -1e-4))
        slopes = np.log(np.divide(numbers(up), numbers(down)))[:2] / 2e-4
        assert [found[name][f"cells.{key}"] for name in ("probability", "mean_time")] == pytest.approx(slopes, abs=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"cells__attraction": "40*r**2"}, "cells.attraction: varies by .* the limit is 36"),
        ({"cells__attraction": "60*exp(-((r - 0.4321)/0.002)**2)"}, "cells.attraction: varies by"),
        ({"cells__attraction": "sqrt(r - 0.5)"}, "cells.attraction: is nan"),
        ({"cells__attraction": "2*(1e15 + r)"}, "cells.attraction: .* subtract its constant"),
        ({"cells__attraction": "2 / day"}, "cells.attraction: .* a pure number"),
        ({"cells__attraction": "x"}, "cells.attraction: must depend on r alone"),
        ({"cells__egress": "r - 0.5"}, "cells.egress: is -"),
        (BAR | {"cells__release": {"patch": "hev"}}, "cells.release.patch: the mesh has no patch 'hev'; it has xmin"),
        ({"cells__release": {"patch": ["a", "b"]}}, "cells.release.patch: must be the name"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        tcell_fem.statistics(study(**changes))
