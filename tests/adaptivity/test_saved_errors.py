"""Where a mesh is all but exact, the time steps and rounding are the error, and the estimates say so."""

import numpy as np
import pytest
from helpers import study
from scipy.linalg import expm

import tcell_fem
from tcell_fem import reference

EVEN = study(cells__release="uniform", boundary__kappa=0, kinetics__stages=2, output__times=[1, 30, 3000])
BOX = {"shape": "box", "lengths": [1, 1, 1], "size": 0.25}


def even_shares(time):
    """The free, bound and activated cells of EVEN. Its states are free, two non-cognate stages and two cognate ones."""
    rates = np.zeros((5, 5))
    rates[[1, 3, 0, 0, 2, 4, 1], [0, 0, 1, 3, 1, 3, 2]] = 1, 5e-3, 1, 1, 2, 2, 4
    rates -= np.diag(rates.sum(axis=0) + np.eye(5)[0] / 240)
    shares = expm(rates * time)[:, 0]
    return {"free": shares[0], "bound": shares[1:4].sum(), "activated": shares[4]}


def true_over_estimated(result, volume):
    """For each snapshot and kind, at the worst node."""
    return np.array(
        [
            np.abs(result.fields.values(kind, index) * volume / share - 1).max() / snapshot.error[kind]
            for index, snapshot in enumerate(result.snapshots)
            for kind, share in even_shares(snapshot.time).items()
        ]
    )


@pytest.mark.parametrize("rtol", [1e-2, 1e-4])
def test_the_steps_error_in_a_radial_snapshot(rtol):
    result = tcell_fem.simulate(EVEN.replace({"solver.rtol": rtol}))
    ratios = true_over_estimated(result, 4 / 3 * np.pi)
    estimates = np.array([error for snapshot in result.snapshots for error in snapshot.error.values()])
    is_of_steps = estimates > 1e-11  # below that, it is the rounding of the solves, which differs between libraries
    assert ratios[is_of_steps].min() > 0.5 and ratios.max() < 2


@pytest.mark.slow
@pytest.mark.parametrize("method", ["projected", "full"])
def test_a_uniform_density_is_saved_uniform_and_its_rounding_is_counted(method):
    result = tcell_fem.simulate(EVEN.replace({"geometry": BOX, "solver": {"rtol": 1e-2, "method": method}}))
    for name in result.fields.names:
        for snapshot in range(3):
            values = result.fields.values(name, snapshot)
            assert np.ptp(values) <= 2 * 0.03 * 1e-2 * values.max()
    assert 0.3 < true_over_estimated(result, 1.0).max() < 2


def test_the_volume_that_a_coarse_ball_lacks_is_counted():
    result = tcell_fem.simulate(EVEN.replace({"geometry.shape": "ball", "geometry.size": 0.5}))
    assert true_over_estimated(result, 4 / 3 * np.pi) == pytest.approx(1, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"solver.rtol": 1e-2},
        {"boundary.kappa": np.inf},
        {"solver.rtol": 1e-2, "circulation": {"entry": 0.01, "loss": 1e-3}},
        {"solver.rtol": 1e-2, "cells.release": "uniform", "boundary.kappa": 0, "geometry": BOX},
    ],
    ids=["leaky", "absorbing", "circulation", "3D"],
)
def test_the_steps_error_in_a_flux(changes):
    result = tcell_fem.simulate(study(output__times=[]).replace(changes))
    ball, rows = result.study.replace({"geometry": {"shape": "radial", "radius": 1}}), slice(None, None, 3)
    for name in (name for name, outcome in result.outcomes.items() if outcome.probability):
        exact = reference.series_flux(ball, result.flux["time"][rows], name)
        assert 0.3 < np.abs(result.flux[name][rows] - exact).max() / exact.max() / result.flux_error[name] < 2
    assert not result.warnings


@pytest.mark.slow
def test_the_mesh_is_not_refined_for_the_steps_error():
    """The first few cells through a long chain are followed loosely in time, and any mesh holds them exactly."""
    chain = {"scheme": "proofreading", "stages": 40, "forward": 6.0, "unbinding": 0.2, "binding": 1, "cognate_ratio": 1}
    case = EVEN.replace({"kinetics": chain, "solver.rtol": 1e-4, "output.times": [1.5, 2, 2.3, 3]})
    result = tcell_fem.simulate(case)
    assert max(snapshot.error["activated"] for snapshot in result.snapshots) > 10 * case.solver.rtol
    assert result.mesh.dofs == tcell_fem.simulate(case.replace({"output.times": []})).mesh.dofs
