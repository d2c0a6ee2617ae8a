"""Snapshots, fluxes and maps in 3D, and their estimates: against the series, and radial runs that are far finer."""

import math
import re

import meshio
import numpy as np
import pytest
from helpers import ROOT, rounded_total, study

import tcell_fem
from tcell_fem import StudyWarning, reference

pytestmark = pytest.mark.slow

EDGES = np.unique([0, *np.geomspace(1e-3, 1, 100), *1 - np.geomspace(1e-4, 0.3, 40)])
RADII, VOLUMES = (EDGES[1:] + EDGES[:-1]) / 2, np.diff(EDGES**3) * 4 / 3 * np.pi
POINTS = np.random.default_rng(0).normal(size=(len(RADII), 20, 3))
POINTS *= RADII[:, None, None] / np.linalg.norm(POINTS, axis=-1, keepdims=True)

README = tcell_fem.load(ROOT / "examples/lymph_node.toml", {"output": None})
AT_A_WALL = README.replace({"cells.release": "uniform", "boundary.kappa": math.inf, "output.times": [1, 30, 1000]})
COARSE = study(geometry__shape="ball", geometry__size=0.25, apc__cognate="exp(-8*r**2)", output__times=[30, 100, 1000])


def misplaced(result):
    """The true L1 errors, (kinds, snapshots), of a study with spherical symmetry."""
    changes = {"geometry": {"shape": "radial", "radius": 1}, "solver": {"rtol": 1e-6}}
    exact = tcell_fem.simulate(result.study.replace(changes | {"output.times": list(result.fields.times)})).fields
    probes, errors = (result.fields.mesh.probe(POINTS), exact.mesh.probe(POINTS)), []
    for kind in ("free", "bound", "activated"):
        for snapshot in range(len(exact.times)):
            found, true = (f.probed(kind, p, snapshot) for f, p in zip((result.fields, exact), probes, strict=True))
            errors.append(VOLUMES @ np.abs(found - true).mean(axis=1) / exact.integral(kind, snapshot))
    return np.reshape(errors, (3, -1))


def estimates(result):
    return np.array([list(snapshot.error.values()) for snapshot in result.snapshots]).T


def flux_error(result, name, start=0.0):
    rows = np.flatnonzero(result.flux["time"] >= start)[::4]
    exact = reference.series_flux(result.study, result.flux["time"][rows], name)
    return np.abs(result.flux[name][rows] - exact).max() / exact.max()


def test_the_readme_ball_is_right_in_every_snapshot_and_flux_and_as_saved(tmp_path):
    result = tcell_fem.run(README, tmp_path / "out", report=False)
    assert not result.warnings and result.fields.times[0] <= 1 and result.mesh.degree > 2
    true = misplaced(result)
    assert true.max() < 0.01 and (true < 2 * estimates(result)).all() and np.median(estimates(result) / true) < 3
    series = reference.series_density(README, RADII, result.fields.times[:1])[0]
    assert (
        VOLUMES @ np.abs(result.fields.at("free", POINTS, 0) - series[:, None]).mean(axis=1) < 0.01 * VOLUMES @ series
    )
    for name in result.outcomes:
        assert flux_error(result, name) < min(0.01, 2 * result.flux_error[name] + 1e-6)
    assert result.flux["exit"].min() == 0 == result.flux["cumulative_exit"][0]

    loaded = tcell_fem.load_result(tmp_path / "out")
    assert loaded.to_dict() == result.to_dict() and loaded.snapshots == result.snapshots
    assert sum(file.stat().st_size for file in (tmp_path / "out").iterdir()) < 20e6
    row = np.flatnonzero(result.flux["time"] == result.fields.times[0])[0]
    assert loaded.fields.integral("free", 0) == pytest.approx(result.flux["free"][row], rel=rounded_total(README))
    with meshio.xdmf.TimeSeriesReader(tmp_path / "out/fields.xdmf") as reader:
        (points, (block,)), (_, values, _) = reader.read_points_cells(), reader.read_data(20)
    assert block.type == "tetra10" and np.linalg.det(points[block.data[:, 1:4]] - points[block.data[:, :1]]).min() > 0
    assert values["free"][::50] == pytest.approx(
        loaded.fields.at("free", points[::50], 20), abs=1e-5 * float(values["free"].max())
    )


def test_an_even_release_at_an_absorbing_wall_leaves_gradually_and_its_maps_hold_up_to_the_wall():
    result = tcell_fem.simulate(AT_A_WALL)
    assert not result.warnings and 0 < result.flux["cumulative_exit"][0] < 2e-3
    assert misplaced(result).max() < 0.01 and flux_error(result, "exit", start=0.1) < 0.01
    for r in (0.0, 0.7, 0.95, 0.99):
        exact = reference.series_statistics(README.replace({"cells.release": [r, 0, 0], "boundary.kappa": math.inf}))
        for name, value in zip(result.map_error, exact.outcomes["cognate"], strict=False):
            error = np.abs(result.fields.at(name, r * POINTS[0] / RADII[0]) / value - 1).max()
            assert error < 2 * result.map_error[name] < 0.04
    on_wall = result.fields.values("release_mean_time_cognate")[
        result.fields.values("release_probability_cognate") == 0
    ]
    assert on_wall == pytest.approx(np.full(len(on_wall), value), rel=0.05)


def test_beside_an_absorbing_wall_the_exit_flux_starts_from_zero():
    changes = {"cells.release": [0.8, 0, 0], "boundary.kappa": math.inf, "output.times": [], "solver.rtol": 0.01}
    result = tcell_fem.simulate(README.replace(changes))
    assert not result.warnings and result.flux["exit"].min() >= 0 == result.flux["exit"][0]
    for name in result.outcomes:
        assert flux_error(result, name) < min(0.05, 2 * result.flux_error[name] + 1e-6)
    assert result.stepping.mass_defect < 1e-9


@pytest.mark.parametrize("degree", [2, 3])
def test_on_a_fixed_mesh_the_estimates_cover_the_errors_and_the_snapshots_are_named(degree):
    with pytest.warns(StudyWarning) as told:
        result = tcell_fem.simulate(COARSE.replace({"solver.degree": degree, "geometry.size": 0.125 * degree}))
    ratios = misplaced(result) / estimates(result)
    assert ratios.min() > 0.2 and ratios.max() < 2
    assert any("snapshots at t = 30, 100" in str(warning.message) for warning in told)


def test_a_cluster_that_the_mesh_does_not_follow_is_owned_up_to_without_endless_refinement():
    cluster = {"cognate": lambda x, y, z: 30.0 * (x * x + y * y + z * z < 0.09)}
    case = study(geometry__shape="ball", cells__release="uniform", apc=cluster)
    with pytest.warns(StudyWarning, match="snapshot at t = 300 may have .* of the activated cells"):
        result = tcell_fem.simulate(case.replace({"output.times": [300], "solver.rtol": 3e-3}))
    assert 0.5 < misplaced(result)[2, 0] / result.snapshots[0].error["activated"] < 2 and result.mesh.dofs < 40_000


def test_a_cluster_that_the_mesh_is_cut_along_is_saved_sharp():
    case = study(geometry__shape="ball", cells__release="uniform", apc__cognate="where(r < 0.3, 30, 0)")
    result = tcell_fem.simulate(case.replace({"output.times": [300], "solver.rtol": 3e-3}))
    assert not result.warnings and misplaced(result).max() < 0.03


def test_a_flux_that_is_too_rare_says_so():
    with pytest.warns(StudyWarning) as told:
        result = tcell_fem.simulate(COARSE.replace({"cells.diffusivity": 1e-6, "output.times": []}))
    assert result.flux_error["exit"] is None and any(
        re.match("exit.* too rare", str(warning.message)) for warning in told
    )


def test_a_snapshot_of_the_point_itself_is_flagged():
    with pytest.warns(StudyWarning, match="snapshot at t = 0 shows the point"):
        result = tcell_fem.simulate(study(output__times=[0, 10]))
    assert result.snapshots[0].error["free"] >= 1 > 0.01 > result.snapshots[1].error["free"]


def test_the_valley_after_an_early_hump_is_not_taken_for_the_arrival():
    spot = {"kinetics.stages": 1, "apc.cognate": "0.1*exp(-(r/0.01)**2) + 3*r**8", "output.times": []}
    with pytest.warns(StudyWarning, match="the flux cognate may be off"):
        flux = tcell_fem.simulate(README.replace(spot | {"solver.rtol": 1e-2, "solver.max_dofs": 20_000})).flux
    early = flux["time"] < 10
    assert flux["cognate"][0] > flux["cognate"][~early].max()
    total = np.trapezoid(flux["cognate"][early], flux["time"][early])
    assert total == pytest.approx(flux["cumulative_cognate"][early][-1], rel=1e-2)


def test_a_map_has_its_largest_error_just_under_an_absorbing_wall():
    case = README.replace({"boundary.kappa": math.inf, "solver.degree": 3, "geometry.size": 0.34})
    with pytest.warns(StudyWarning):
        result = tcell_fem.sensitivity(case)
    exact = reference.series_statistics(case.replace({"cells.release": [0.9899, 0, 0]})).outcomes["cognate"].mean_time
    found = result.fields.at("release_mean_time_cognate", 0.9899 * POINTS / RADII[:, None, None])
    assert 0.02 < np.abs(found / exact - 1).max() < result.map_error["release_mean_time_cognate"]


def test_a_layer_too_thin_for_either_degree_is_counted_in_the_exit_flux():
    leaky = {"cells.release": "uniform", "boundary.kappa": 100, "geometry.size": 0.2, "output.times": []}
    with pytest.warns(StudyWarning):
        result = tcell_fem.simulate(README.replace(leaky))
    assert 0.03 < flux_error(result, "exit") < 1.5 * result.flux_error["exit"]


def test_errors_at_the_release_do_not_cancel_those_elsewhere_in_the_bar():
    two = {"kinetics.stages": 1, "apc.cognate": "0.1*exp(-(r/0.02)**2) + 100*exp(-((r - 1)/0.15)**2)"}
    exact = tcell_fem.statistics(README.replace(two | {"geometry.shape": "radial"})).outcomes["cognate"]
    found = tcell_fem.statistics(README.replace(two | {"solver.degree": 3, "solver.rtol": 3e-3})).outcomes["cognate"]
    assert abs(found.mean_time - exact.mean_time) < 2 * found.error.mean_time
