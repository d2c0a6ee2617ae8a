"""Every number that is printed has an error bar that covers its error, and a warning when that is too large."""

import math
from dataclasses import replace
from itertools import accumulate

import numpy as np
import pytest
from exact import shell_statistics
from families import draw
from helpers import PROOFREADING, meshes_of, numbers, study
from scipy.integrate import simpson
from scipy.stats import poisson
from verdicts import compare

import tcell_fem
from tcell_fem import StudyWarning, reference
from tcell_fem.adaptivity.adapt import adapt
from tcell_fem.adaptivity.estimate import jacobians, nodal
from tcell_fem.ensembles import row_errors
from tcell_fem.io.mesh_export import write_mesh
from tcell_fem.mesh.tetrahedron import FACES
from tcell_fem.meshing import shapes
from tcell_fem.solvers.moments import expand

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")]

PAPER = {"kinetics__forward": 1, "kinetics__backward": 1, "cells__diffusivity": 1.8e-4}
STATISTICS = ("probability", "mean_time", "std_time")


def ratios(found, exact):
    """The true errors, over the estimated ones."""
    return np.abs(np.subtract(numbers(found), exact[:3])) / numbers(found.error)


@pytest.mark.parametrize("size", [None, 0.3, 0.15])
def test_the_papers_ball_is_within_its_bar_and_not_far_within(size):
    case = study(**PAPER, geometry__shape="ball", geometry__size=size)
    found = ratios(
        tcell_fem.statistics(case).outcomes["cognate"], reference.series_statistics(case).outcomes["cognate"]
    )
    assert found[0] > 0.2 and found.max() < 1


def test_a_narrow_escape_is_within_its_bar(tmp_path):
    case = draw("exit by patch", 3, tmp_path)
    assert case.kind == "narrow escape"
    coarse = case.study.replace({"solver.max_dofs": 12_000})
    with pytest.warns(StudyWarning, match=r"exit_by_patch may be off by .* for patch"):
        result = tcell_fem.statistics(coarse)
    for found in (
        ratios(result.outcomes["cognate"], case.exact.outcomes["cognate"]),
        ratios(result.exit_by_patch["patch"], case.exact.exit_by_patch["patch"]),
    ):
        assert found[0] > 0.3 and found.max() < 1


def test_radial_rounding_is_within_its_bar():
    for diffusivity, kappa in [(3.0, 1e-3), (1e-3, 0.02), (1e-4, 100), (0.4, 1e4)]:
        case = study(cells__diffusivity=diffusivity, boundary__kappa=kappa, cells__release=[0.4, 0, 0])
        found = tcell_fem.statistics(case).outcomes["cognate"]
        assert ratios(found, shell_statistics(case).outcomes["cognate"]).max() < 1
        assert found.error.probability < 1e-9 * found.probability


def test_two_absorbing_patches_that_meet_share_the_exit_rightly(tmp_path):
    """One end of a box absorbs, and is tagged in two parts. The flux through it is a cosine series in y."""
    mesh = shapes.box(np.ones(3), (5, 6, 3))
    y = mesh.points[:, 1]
    mesh = replace(mesh, points=mesh.points + np.outer(0.4 * np.minimum(0.5 - y, 0.5 + y), [0, 1, 0]))
    upper = (mesh.patches == 1) & (y[mesh.cells[:, FACES]].mean(axis=-1) > 0)
    names = {"low": 1, "high": 7}
    write_mesh(replace(mesh, patches=(mesh.patches == 1) + 6 * upper, patch_names=names), tmp_path / "box.vtu")
    case = study(
        kinetics__stages=1,
        cells__release=[-0.1, 0.1, 0],
        geometry={"file": tmp_path / "box.vtu", "unit": "mm", "size": 0.4},
        boundary={"kappa": 0, "patches": dict.fromkeys(names, math.inf)},
    )
    waves = np.pi * np.arange(60)
    decays = np.sqrt((1 / 240 + 5e-3) / 1.8e-3 + waves**2)
    parts = np.append(0.7, 2 * np.sin(0.7 * waves[1:]) / waves[1:]) * np.cos(0.6 * waves)
    exact = parts @ (np.cosh(0.6 * decays) / np.cosh(decays))
    found = tcell_fem.statistics(case).exit_by_patch["low"]
    assert abs(found.probability - exact) < found.error.probability < 0.03 * exact

    meshes = meshes_of(case)  # and the signed estimate is near the error itself
    (node,) = adapt(case, meshes, "outcomes").nodes
    expansion = expand(node.system, adjoints=[node.system.rates.by_patch["low"]])
    sums, _ = meshes.estimator(node).signed(nodal(node.problem, node.system.rates, expansion), jacobians(expansion))
    assert sums[0, 0].sum() == pytest.approx(exact - found.probability, rel=0.4)


@pytest.mark.parametrize(("family", "seed"), [("exit by patch", 2), ("first of m", 0)])
def test_seeded_patches_and_firsts_are_within_their_bars(family, seed, tmp_path):
    found = compare(draw(family, seed, tmp_path))
    assert found and max(c.ratio for c in found) < 2 and not any(c.silent for c in found)


@pytest.mark.parametrize("size", [1.0, 0.25])
def test_the_first_of_m_has_a_bar_on_a_coarse_radial_mesh(size):
    case = study(**PAPER, cells__release=[0.8, 0, 0], boundary__kappa=math.inf, geometry__size=size)
    result = tcell_fem.simulate(case.replace({"output": {"searchers": [1, 10, 1000, 10**6], "times": []}}))
    for first in result.first_of:
        exact = np.array(reference.first_of(case, first.searchers))
        assert (np.abs(numbers(first) - exact) <= 2 * np.array(numbers(first.error)) + 1e-8 * exact).all()


@pytest.fixture(scope="module")
def far_from_the_apcs():
    """The first of a million cells takes 63.806 here, which no coarse mesh can tell."""
    return study(
        **PAPER,
        cells__release=[-0.3, 0.02, 0.03],
        geometry={"shape": "box", "lengths": [1.6, 0.6, 0.6], "size": 0.15},
        boundary__kappa=0,
        apc__cognate="where(x > 0, 2, 0)",
        output={"searchers": [10**6], "times": []},
    )


def test_a_fixed_mesh_turns_no_check_off(far_from_the_apcs):
    result = tcell_fem.simulate(far_from_the_apcs)
    (first,) = result.first_of
    assert 10 < abs(first.mean_time - 63.806) < first.error.mean_time < result.outcomes["cognate"].mean_time
    for start in ("the flux cognate", "first_of,"):
        assert any(note.startswith(start) and "geometry.size" in note for note in result.warnings), start


def test_at_the_limit_no_warning_hides_another(far_from_the_apcs, tmp_path):
    changes = {"geometry.size": None, "solver.max_dofs": 3000, "solver.rtol": 1e-6, "boundary.patches": {"xmin": 5}}
    result = tcell_fem.run(far_from_the_apcs.replace(changes), tmp_path / "out", report=False)
    for start in ("the accuracy", "the flux", "exit_by_patch", "first_of"):
        assert any(note.startswith(start) and "max_dofs" in note for note in result.warnings), start
    loaded = tcell_fem.load_result(tmp_path / "out")
    assert (loaded.first_of, loaded.exit_by_patch) == (result.first_of, result.exit_by_patch)
    assert [rows[0][0] for rows in loaded.tables() if "±" in rows[1][1]] == ["outcome", "exit through", "first of"]


def row_errors_of(case, vary, rows):
    table = tcell_fem.sweep(case, vary)
    true = []
    for row in rows:
        exact = reference.series_statistics(case.replace({key: table.columns[key][row] for key in vary})).outcomes
        arms = [arm.name for arm in case.all_arms if arm.activates]
        true += [max(abs(table[f"{a}.{key}"][row] / getattr(exact[a], key) - 1) for a in arms for key in STATISTICS)]
    return np.array(true), table["accuracy"][list(rows)]


def test_a_row_does_not_inherit_the_accuracy_of_a_reflecting_wall():
    case = study(**PROOFREADING, cells__diffusivity=1.8e-5, cells__release=[1, 0, 0], geometry__shape="ball")
    true, claimed = row_errors_of(case, {"boundary.kappa": [0, 1, 2, 4]}, range(4))
    assert (true <= claimed).all() and claimed.max() <= case.solver.rtol


@pytest.mark.parametrize(
    "vary", [{"boundary.kappa": np.geomspace(1e-3, 1e4, 60)}, {"cells.diffusivity": np.geomspace(0.1, 1e-5, 60)}]
)
def test_each_row_has_its_own_estimate_though_few_are_made_in_full(vary, monkeypatch):
    anchors, anchor = [], row_errors.RowErrors._anchor
    monkeypatch.setattr(row_errors.RowErrors, "_anchor", lambda *given: anchors.append(1) or anchor(*given))
    case = study(cells__release=[0.7, 0, 0], geometry__shape="ball", geometry__size=0.25)
    true, claimed = row_errors_of(case, vary, range(3, 60, 7))
    assert len(anchors) <= 6 and (true <= claimed).all() and np.median(claimed / true) < 5
    alone = tcell_fem.statistics(case.replace({key: values[38] for key, values in vary.items()}))
    assert 0.7 < claimed[5] / alone.accuracy < 2


def test_a_hopeless_row_is_warned_of_and_spoils_no_other():
    case = study(geometry__shape="ball", cells__release=[0.99, 0, 0], boundary__kappa=math.inf, solver__max_dofs=16_000)
    table = tcell_fem.sweep(case.replace({"solver.rtol": 2e-4}), {"cells.diffusivity": [1e-7, 1e-2]})
    assert table["accuracy"][0] > 2e-4 >= table["accuracy"][1]
    assert ["max_dofs" in text for text in table["warning"]] == [True, False]


def test_a_mesh_so_poor_that_a_variance_is_negative_still_has_bars_on_its_times():
    """Nearly every cell is caught at once by the dense core that it starts in."""
    case = study(**PAPER, apc__cognate="300 * exp(-(r / 0.1)**2)", cells__release=[0, 0, 0.017])
    exact = tcell_fem.statistics(case).outcomes["cognate"]
    poor = case.replace({"geometry.shape": "ball", "geometry.size": 0.25})
    found = tcell_fem.statistics(poor).outcomes["cognate"]
    assert found.std_time == 0 and ratios(found, numbers(exact)).max() < 2
    assert tcell_fem.sweep(poor, {"kinetics.forward": [1]})["accuracy"][0] > 0.99


def test_the_first_of_a_billion_after_a_hundred_stages_is_stepped_accurately():
    """With a reflecting wall the model is a Markov chain, which uniformisation solves."""
    stages, rate, searchers = 100, 100.0, 10**9
    chain = np.zeros((2 * stages + 1,) * 2)
    chain[0, [1, stages + 1]] = 1
    for stage in (*range(1, stages), *range(stages + 1, 2 * stages)):
        chain[stage, [0, stage + 1]] = 1, rate
    jump = np.eye(len(chain)) + (chain - np.diag(chain.sum(axis=1))) / (rate + 2)
    reached = [state[stages] for state in accumulate([jump] * 300, np.matmul, initial=np.eye(len(chain))[0])]
    times = np.linspace(0, 0.8, 2001)
    none_yet = np.exp(searchers * np.log1p(-poisson.pmf(np.arange(301), (rate + 2) * times[:, None]) @ reached))
    mean = simpson(none_yet, x=times)
    exact = [1.0, mean, math.sqrt(simpson(2 * times * none_yet, x=times) - mean**2)]

    kinetics = {"scheme": "proofreading", "stages": stages, "forward": rate, "binding": 1, "unbinding": 1}
    case = study(kinetics=kinetics | {"cognate_ratio": 1}, cells__loss=0, boundary__kappa=0, cells__release="uniform")
    (first,) = tcell_fem.simulate(case.replace({"output": {"searchers": [searchers], "times": []}})).first_of
    assert numbers(first) == pytest.approx(exact, rel=case.solver.rtol) and ratios(first, exact).max() < 1


def test_a_slow_spot_around_the_release_is_in_the_bar():
    case = study(**PAPER | {"cells__diffusivity": "where(r < 0.002, 1.8e-7, 1.8e-3)"})
    exact = tcell_fem.statistics(case).outcomes["cognate"]
    with pytest.warns(StudyWarning, match="accuracy reached"):
        found = tcell_fem.statistics(case.replace({"geometry.shape": "ball", "geometry.size": 0.2}))
    assert 0.1 < ratios(found.outcomes["cognate"], numbers(exact))[0] < 2


def test_a_spot_beside_a_plain_jump_is_found():
    """So well mixed that P* is 1/2, of which the spot makes a third."""
    case = study(kinetics__stages=1, cells__diffusivity=1e3, cells__loss=2.25 * 5e-3, boundary__kappa=0)
    spot = "1.40625e8 * (hypot(x - 0.192, y - 0.455, z - 0.183) < 0.002)"
    changes = {"geometry.shape": "ball", "solver.max_dofs": 4000, "apc.cognate": f"where(r < 0.5, 2, 1) + {spot}"}
    found = tcell_fem.statistics(case.replace(changes | {"cells.release": "uniform"})).outcomes["cognate"]
    assert abs(found.probability - 0.5) < 2 * found.error.probability < 0.1


@pytest.mark.parametrize(
    "changes",
    [
        {"cells__diffusivity": 1.8e-5, "kinetics__stages": 1, "kinetics__cognate_ratio": 10, "boundary__kappa": 600},
        {"cells__diffusivity": 1e-9, "boundary__kappa": 2000},
        {"cells__diffusivity": 1.8e-5, "cells__loss": 1, "boundary__kappa": 30},
    ],
)
def test_a_thin_layer_at_a_leaky_wall_is_in_the_bar(changes):
    case = study(**PAPER | changes, cells__release="uniform", geometry__shape="ball", geometry__size=0.2)
    exact = reference.series_statistics(case).outcomes["cognate"]
    found = ratios(tcell_fem.statistics(case).outcomes["cognate"], exact)
    assert found[0] > 0.3 and found.max() < 1.2


def test_a_row_in_which_nothing_activates_is_held_to_rtol_like_any_other():
    case = study(geometry__shape="ball", geometry__size=0.2, apc__cognate="where(r < 0.2, 50, 0)")
    table = tcell_fem.sweep(case, {"kinetics.cognate_ratio": [5e-3, 1e-7, 0]})
    alone = tcell_fem.statistics(case.replace({"kinetics.cognate_ratio": 0}))
    assert table["cognate.probability"][2] == 0 and 0.5 < table["accuracy"][2] / alone.accuracy < 3
