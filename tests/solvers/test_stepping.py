"""The time stepper: against the assembled block system, in order and stability, and projected against full."""

import math

import numpy as np
import pytest
from helpers import PROOFREADING, numbers, orders, solved, study
from scipy.linalg import block_diag, expm

import tcell_fem
from tcell_fem import SolverError
from tcell_fem.linalg import linear
from tcell_fem.solvers.time import laguerre, stepper
from tcell_fem.solvers.time.dynamics import NodeDynamics
from tcell_fem.solvers.time.implicit import BackwardEuler, arm_rows, initial_state

UNEVEN = {"apc__noncognate": "1 + 0.5*z", "apc__cognate": "0.1 + 5*exp(-((x - 0.4)**2 + y**2 + z**2) / 0.125)"}
SMALL_BALL = {"geometry__shape": "ball", "geometry__size": 0.5, **UNEVEN}
SMALL_RADIUS = {"geometry__size": 0.5, "apc__cognate": "where(r < 0.5, 3, 0.2)", "cells__diffusivity": 2e-4}


def block_system(case, system):
    """The generator of all 2N+1 fields, written out from the model's equations in the physical densities b."""
    matrices = [matrix.toarray() for matrix in system.operators.matrices]
    inverse_mass, identity = np.linalg.inv(matrices[1]), np.eye(system.operators.size)
    generators, binding, returning = [], [], []
    for spec, arm in zip(case.all_arms, system.rates.arms, strict=True):
        n, proofreading = spec.stages, spec.scheme == "proofreading"
        moves = spec.forward * np.eye(n, k=-1) + (spec.backward or 0) * np.eye(n, k=1)
        frees = spec.unbinding * (np.ones(n) if proofreading else np.eye(n)[0])
        if spec.activates:
            moves[:, -1] = frees[-1] = 0
        generators.append(np.kron(moves - np.diag(moves.sum(axis=0) + frees), identity))
        binding.append(spec.binding * inverse_mass @ matrices[arm.term])
        returning.append(np.kron(frees, identity))
    free = -inverse_mass @ np.tensordot(system.rates.passive, matrices, 1) - sum(binding)
    entering = [np.kron(np.eye(spec.stages, 1), b) for spec, b in zip(case.all_arms, binding, strict=True)]

    def physical(state):
        parts = [state[0]]
        for rows, b in zip(arm_rows(system), binding, strict=True):
            parts += list(state[rows.stages.start : rows.stages.stop + (rows.absorbed is not None)] @ b.T)
        return np.concatenate(parts)

    return np.block([[free, np.hstack(returning)], [np.vstack(entering), block_diag(*generators)]]), physical


@pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")
@pytest.mark.parametrize(
    "changes",
    [
        SMALL_RADIUS,
        SMALL_RADIUS | PROOFREADING,
        SMALL_RADIUS | {"kinetics__stages": 1},
        SMALL_BALL | {"kinetics__stages": 3},
        SMALL_BALL | {"boundary__kappa": math.inf},
    ],
)
@pytest.mark.slow
def test_the_eliminated_solve_equals_the_assembled_block_system(changes):
    case = study(**changes)
    system = solved(case).system
    generator, physical = block_system(case, system)
    state = np.random.default_rng(0).random(initial_state(system, 1e-13).shape)
    expected = np.linalg.solve(np.eye(len(generator)) - generator / 0.3, physical(state))
    assert physical(BackwardEuler(system, 0.3)(state, 1e-13)) == pytest.approx(expected, rel=1e-9, abs=1e-11)


def test_steps_converge_at_seventh_order():
    case = study(**SMALL_RADIUS, cells__release="uniform")
    system = solved(case).system
    generator, physical = block_system(case, system)
    start, dynamics, counts, errors = initial_state(system, 0), NodeDynamics(system), np.array([4, 8]), []
    for count in counts:
        state = start
        for _ in range(count):
            state = stepper.take_step(dynamics, state, np.zeros(len(system.rates.sinks)), 1 / count, 0).state
        errors.append(np.abs(physical(state) - expm(generator) @ physical(start)).max())
    assert orders(1 / counts, errors) == pytest.approx([7], abs=0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")
@pytest.mark.parametrize("method", ["full", "projected"])
def test_a_circulation_follows_the_exponential_of_its_assembled_generator(method):
    copy = {"name": "copy", "entry": 0.2, "changes": {"kinetics.stages": 2, "cells.egress": 0.05}}
    circulation = {"entry": 0.1, "loss": 0.01, "sites": [copy, {"name": "organ", "entry": 0.3, "residence": 4}]}
    changes = {"cells__attraction": "r**2", "cells__diffusivity": 0.05, "cells__release": "uniform"}
    case = study(**SMALL_RADIUS | changes, circulation=circulation, output__times=[3, 40], solver__rtol=1e-9)
    blocks, inflows, outflows, counts = [], [], [], []
    for node in case.nodes.values():
        operators, rates = system = solved(node).system
        blocks.append(block_system(node, system)[0])
        fields = np.eye(len(blocks[-1]) // operators.size)
        inflows.append(np.kron(fields[0], np.linalg.solve(operators.matrices[1].toarray(), operators.release)))
        outflows.append(np.kron(fields[0], rates.sinks[rates.exit] @ operators.totals))
        counts.append(np.kron([fields[:-1].sum(axis=0), fields[-1]], operators.totals[1]))  # searching; activated
    generator = block_diag(*blocks, [[-0.61, 1 / 4], [0.3, -1 / 4]])
    generator[:-2, -2], generator[-2, :-2] = np.append(0.1 * inflows[0], 0.2 * inflows[1]), np.concatenate(outflows)

    flux = tcell_fem.simulate(case.replace({"solver.method": method})).flux
    for time in case.output.times:
        node, activated, copy, also, blood, organ = block_diag(*counts, np.eye(2)) @ expm(time * generator)[:, -2]
        columns = ["in_node", "in_copy", "in_blood", "in_organ", "cumulative_cognate"]
        found = [flux[column][flux["time"] == time][0] for column in columns]
        assert found == pytest.approx([node, copy, blood, organ, activated + also], rel=1e-8)


def test_the_method_is_l_stable():
    def growth(z):
        x = 1 / (1 - laguerre.GAMMA * z)
        return np.abs(x * np.polynomial.polynomial.polyval(1 - x, laguerre.END))

    assert growth(1j * np.geomspace(1e-3, 1e6, 20001)).max() <= 1 + 1e-13  # and its one pole is on the right
    assert growth(-1e12) < 1e-10


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")
@pytest.mark.parametrize("kappa", [1.0, 1e9, math.inf])
def test_projected_equals_full_in_flux_and_fields(kappa):
    times = [0.5, 5.0, 100.0, 1000.0]
    changes = {"boundary__kappa": kappa, "cells__release": [0.3, 0.2, 0], "output__times": times, "solver__rtol": 1e-5}
    case = study(**SMALL_BALL | changes | {"geometry__size": 0.34})
    full, projected = (tcell_fem.simulate(case.replace({"solver.method": method})) for method in ("full", "projected"))
    assert projected.stepping.unknowns < full.stepping.unknowns / 4
    for name in full.outcomes:
        fluxes = [result.flux[name][np.isin(result.flux["time"], times)] for result in (full, projected)]
        assert fluxes[1] == pytest.approx(fluxes[0], abs=1e-5 * np.abs(full.flux[name]).max())
    for snapshot in range(len(times)):
        for name in full.fields.names:
            values = full.fields.values(name, snapshot)
            assert projected.fields.values(name, snapshot) == pytest.approx(values, abs=1e-4 * values.max())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")
@pytest.mark.parametrize("release", ["uniform", [0.9, 0, 0]])
@pytest.mark.parametrize("kappa", [0.0, 3.0, math.inf])
@pytest.mark.parametrize("shape", [{}, SMALL_BALL], ids=["radial", "ball"])
def test_mass_balances_at_every_time(shape, kappa, release):
    result = tcell_fem.simulate(study(**shape, boundary__kappa=kappa, cells__release=release))
    flux = result.flux
    ended = sum(flux[f"cumulative_{name}"] for name in result.outcomes)
    assert np.abs(ended + flux["free"] + flux["bound"] - 1).max() == pytest.approx(
        result.stepping.mass_defect, abs=1e-15
    )
    assert result.stepping.mass_defect < 1e-10
    assert (np.diff(flux["time"]) > 0).all()
    for name, outcome in result.outcomes.items():
        assert numbers(result.stepping.outcomes[name]) == pytest.approx(numbers(outcome), rel=1e-4)
        integral = np.trapezoid(flux[name], flux["time"]) + flux[f"cumulative_{name}"][0]
        assert integral == pytest.approx(outcome.probability, rel=3e-3)


@pytest.mark.slow
def test_requested_times_are_hit_exactly_however_awkward():
    times = [0.0, 1e-9, 0.1 + 0.2, 0.3, 1e30]
    result = tcell_fem.simulate(study(output__times=times[::-1]))
    assert result.fields.times.tolist() == sorted(times)
    assert np.isin(times, result.flux["time"]).all()


@pytest.mark.slow
def test_a_snapshot_that_the_mesh_cannot_resolve_is_named_and_not_clipped():
    case = study(**SMALL_BALL, cells__release=[0.3, 0.1, 0.2], output__times=[1e-4, 3000], solver__rtol=0.01)
    with pytest.warns(tcell_fem.StudyWarning, match=r"the snapshots? at t = 0\.0001.* in the wrong place"):
        result = tcell_fem.simulate(case)
    assert result.snapshots[0].error["free"] > 0.5 > result.snapshots[1].error["free"]
    free = result.fields.values("free", 0)
    assert result.stepping.undershoot == pytest.approx(-free.min() / free.max()) and free.min() < -0.05 * free.max()


def test_a_solver_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(stepper, "MAX_ATTEMPTS", 10)
    with pytest.raises(SolverError, match="time stepping"):
        tcell_fem.simulate(study())
    monkeypatch.setattr(linear, "MAX_ITERATIONS", 3)
    with pytest.raises(SolverError, match="did not converge"):
        tcell_fem.statistics(study(**SMALL_BALL))
