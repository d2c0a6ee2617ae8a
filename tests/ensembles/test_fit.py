"""Fits, against the same likelihoods with the series in place of finite elements."""

import math

import numpy as np
import pytest
from scipy import optimize, stats
from walkers import Node, walk

import tcell_fem
from tcell_fem import InputError, SolverError, Study, reference
from tcell_fem.ensembles.fit import optimum

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")]

NODE = Node(1.0, 2e-3, 4e-3, stages=3, binding=1.0, unbinding=1.0, forward=2.0, backward=4.0, cognate_ratio=0.03)
TRUTH, CELLS = Study(**NODE.tables()), walk(NODE, 150, seed=3, until=200)
FORWARD, D, LOSS = "kinetics.forward", "cells.diffusivity", "cells.loss"
TIMES = np.array([0, 10, 30, 60, 100, 150, 250, 400.0])


def log_likelihood(case):
    total = 0.0
    for name in set(CELLS["outcome"]):
        times = CELLS["time"][CELLS["outcome"] == name]
        found = (
            reference.series_occupancy(case, times) if name == "censored" else reference.series_flux(case, times, name)
        )
        total += np.log(found).sum()
    return total


def remaining(case=TRUTH, **changes):
    return reference.series_occupancy(case.replace(changes), TIMES).clip(0, 1)


def test_cells_give_the_optimum_and_the_profile_of_the_series():
    result = tcell_fem.fit(TRUTH.replace({FORWARD: 30, D: 1e-4}), CELLS, [FORWARD, D])
    best = log_likelihood(result.study)
    assert result.log_likelihood == pytest.approx(best, abs=1e-3) and result.aic == pytest.approx(
        4 - 2 * best, abs=0.01
    )
    for key in (FORWARD, D):
        up, down = (log_likelihood(result.study.replace({key: result[key].value * f})) for f in (1.01, 1 / 1.01))
        assert abs(up - down) < 0.05 * (2 * best - up - down)

    at_end = result.study.replace({FORWARD: result[FORWARD].upper})
    found = optimize.minimize_scalar(
        lambda x: -log_likelihood(at_end.replace({D: math.exp(x)})), bounds=(-7, -5), options={"xatol": 3e-3}
    )
    assert best + found.fun == pytest.approx(1.92, abs=0.01) and not result.warnings


@pytest.mark.parametrize("errors", ["sd", "cells", None])
def test_curves_have_the_likelihood_that_their_errors_call_for(errors):
    observed = np.random.default_rng(0).binomial(200, remaining()) / 200
    table = {"time": TIMES, "remaining": observed} | (
        {errors: [{"sd": 0.03, "cells": 200}[errors]] * 8} if errors else {}
    )

    def exact(value):
        model = remaining(**{D: value})
        if errors == "cells":
            return stats.binom.logpmf(np.rint(200 * observed), 200, model).sum()
        return stats.norm.logpdf(observed, model, 0.03 if errors else math.sqrt(np.mean((observed - model) ** 2))).sum()

    result = tcell_fem.fit(TRUTH.replace({D: 0.01}), table, [D])
    found = result[D]
    assert result.log_likelihood == pytest.approx(exact(found.value), abs=1e-3)
    assert [result.log_likelihood - exact(end) for end in (found.lower, found.upper)] == pytest.approx(
        [1.92] * 2, abs=0.01
    )
    assert any("noise was fitted" in note for note in result.warnings) == bool(result.noise) == (errors is None)


@pytest.mark.parametrize(
    ("changes", "key", "value", "column"),
    [
        ({}, "geometry.radius", 1.0, "remaining"),
        ({"geometry.shape": "ball", "solver.rtol": 0.01, "cells.release": "uniform"}, D, 2e-3, "remaining"),
        ({"circulation": {"entry": 0.3, "loss": 1e-3}}, "circulation.entry", 0.3, "in_blood"),
    ],
    ids=["a radius", "3D", "a circulation"],
)
def test_exact_curves_under_two_conditions_give_back_the_truth(changes, key, value, column):
    case, losses = TRUTH.replace(changes), [1e-3, 0.01]
    site = "blood" if column == "in_blood" else "node"
    curves = [reference.series_occupancy(case.replace({LOSS: loss}), TIMES[1:], site) for loss in losses]
    table = {
        "time": np.tile(TIMES[1:], 2),
        column: np.concatenate(curves),
        LOSS: np.repeat(losses, 7),
        "sd": [3e-3] * 14,
    }
    found = tcell_fem.fit(case.replace({key: 1.4 * value}), table, {key: (value / 2, 2 * value)})[key]
    assert abs(found.value - value) < 0.03 * (found.upper - found.lower) < 0.01 * value


@pytest.mark.parametrize("bounds", [None, (0.02, 0.06)])
def test_a_product_is_named_and_gets_no_interval_even_between_bounds(bounds):
    free = {"kinetics.cognate_ratio": bounds, "apc.cognate": bounds and (0.8, 1.2)}
    result = tcell_fem.fit(TRUTH, CELLS, free)
    assert not any(each.determined for each in result.parameters) and "not determined" in repr(result)
    assert any(
        "only a combination" in note and "kinetics.cognate_ratio × apc.cognate," in note for note in result.warnings
    )


def test_close_bounds_on_one_key_narrow_the_interval_of_another():
    ratio = "kinetics.cognate_ratio"
    known, bounded = (tcell_fem.fit(TRUTH, CELLS, {FORWARD: None} | more) for more in ({}, {ratio: (0.029, 0.031)}))
    assert bounded[FORWARD].determined and not any("combination" in warning for warning in bounded.warnings)
    assert bounded[FORWARD].lower == pytest.approx(known[FORWARD].lower, rel=0.03)
    assert bounded[FORWARD].upper == pytest.approx(known[FORWARD].upper, rel=0.03)


def test_a_bound_that_the_data_contradict_is_named():
    assert "at a bound, 1, and the data call for" in tcell_fem.fit(TRUTH, CELLS, {FORWARD: (0.1, 1)}).warnings[0]


@pytest.mark.parametrize(("time", "outcome"), [(0.5, "exit"), (20_000, "cognate")])
def test_a_stray_cell_is_refused_with_its_line(time, outcome):
    table = {"time": [*CELLS["time"], time], "outcome": [*CELLS["outcome"], outcome]}
    with pytest.raises(InputError, match=f"line 15[12]: '{outcome}' at the time {time:g} .* too unlikely to compute"):
        tcell_fem.fit(TRUTH, table, [FORWARD, D])


def test_zeros_with_no_errors_are_refused():
    with pytest.raises(InputError, match="every value is 0"):
        tcell_fem.fit(TRUTH, {"time": TIMES, "cumulative_cognate": 0 * TIMES}, [FORWARD])


def test_a_key_that_a_condition_sets_is_refused_under_its_other_name():
    case = TRUTH.replace({"kinetics": None, "arms": TRUTH.all_arms})
    table = {"time": [50, 90, 90], "remaining": [0.7, 0.5, 0.4], "arms.cognate.forward": [1, 1, 3]}
    with pytest.raises(InputError, match=r"arms\.1\.forward: is set by line 2"):
        tcell_fem.fit(case, table, ["arms.1.forward"])


def test_a_long_chain_is_fitted():
    node = NODE._replace(stages=20, forward=4.0)
    found = tcell_fem.fit(Study(**node.tables()), walk(node, 300, seed=1, until=500), [FORWARD, D])[FORWARD]
    assert 3.5 < found.lower < 4 < found.upper < 4.5


def test_a_false_maximum_near_a_far_start_is_left():
    doses, rows = (0.3, 3.0), np.tile(TIMES[1:], 2)
    curves = [reference.series_occupancy(TRUTH.replace({"apc.cognate": dose}), TIMES[1:]) for dose in doses]
    table = {"time": rows, "remaining": np.concatenate(curves), "apc.cognate": np.repeat(doses, len(TIMES) - 1)}
    result = tcell_fem.fit(TRUTH.replace({D: 0.2}), table | {"sd": np.full(len(rows), 0.01)}, [FORWARD, D])
    assert [result[FORWARD].value, result[D].value] == pytest.approx([2, 2e-3], rel=2e-3)


def test_a_rate_that_is_never_seen_has_only_an_upper_limit():
    """With no cell lost, the log-likelihood falls as the rate times the cells' free time."""
    kept = walk(NODE._replace(loss=0.0, binding=1e-12), 100, seed=0)
    result = tcell_fem.fit(TRUTH.replace({"kinetics.binding": 0}), kept, [LOSS])
    assert result[LOSS].lower is None and result[LOSS].upper == pytest.approx(1.92 / kept["time"].sum(), rel=0.01)
    assert "only show that cells.loss is below" in result.warnings[0]


def test_a_model_that_misses_the_points_gets_a_warning():
    table = {"time": TIMES, "remaining": remaining(**{LOSS: 0.02}), "sd": [0.005] * 8}
    assert "does not describe them" in tcell_fem.fit(TRUTH, table, [D]).warnings[-1]


def test_a_fit_that_does_not_converge_is_an_error(monkeypatch):
    monkeypatch.setattr(optimum.LogLikelihood, "maximise", lambda surface, start, *_, **__: surface.at(start))
    with pytest.raises(SolverError, match="did not converge"):
        tcell_fem.fit(TRUTH.replace({FORWARD: 30}), CELLS, [FORWARD, D])


def test_the_command_saves_a_study_that_runs(cli, tmp_path):
    exact = reference.series_occupancy(tcell_fem.load("radial.toml", {LOSS: "3 / day"}), 20 * np.array([6, 24, 48]))
    rows = "".join(
        f"{hours};{share:.6f};0,01\n".replace(".", ",") for hours, share in zip((6, 24, 48), exact, strict=True)
    )
    (tmp_path / "data.csv").write_text("Time (h);Remaining;SD\n" + rows)
    done = cli("fit", "radial.toml", "--data", "data.csv", "--free", "cells.loss=1/day:9/day", "--out", "fit", "--json")
    assert done.json["parameters"][0]["value"] == pytest.approx(3 / 480, rel=1e-4)
    assert (
        cli("stats", "fit/fitted.toml", "--json").json["study"]["cells"]["loss"] == done.json["parameters"][0]["value"]
    )
    assert {"fit.html", "profiles.png", "estimates.csv"} < {path.name for path in (tmp_path / "fit").iterdir()}
    for option, words in [("cells.loss=1:9/day", "a unit on one end"), ("cells.loss=1", "--free takes")]:
        refused = cli("fit", "radial.toml", "--data", "data.csv", "--free", option)
        assert refused.code == 2 and words in refused.err


@pytest.mark.parametrize(
    ("changes", "table", "free", "message"),
    [
        ({}, {}, ["kinetics.stages"], "kinetics.stages: is not a scalar"),
        ({}, {}, ["cells.release"], "cells.release: is not a scalar"),
        ({"apc.cognate": "1 + r"}, {}, ["apc.cognate"], "apc.cognate: is not a scalar"),
        ({}, {}, ["solver.rtol"], "solver.rtol: is not a parameter"),
        ({}, {}, ["kinetics.foward"], "did you mean 'forward'"),
        ({}, {}, ["boundary.kappa"], "boundary.kappa: is inf, and a fit must start"),
        ({}, {}, {FORWARD: (3, 1)}, "the lower one first"),
        ({}, {}, {"apc.cognate": (None, 4)}, "apc.cognate: needs two finite numbers .* not 'None' and '4'"),
        ({}, {}, {FORWARD: ("1 h", "2 h")}, "wrong dimension"),
        ({}, {}, [FORWARD, D, LOSS], "more parameters than data: 3 against 2"),
        ({}, {FORWARD: [1, 2]}, [FORWARD], "kinetics.forward: is set by line 2"),
        ({"boundary.kappa": 0}, {}, [FORWARD], "line 3: 'exit' .* never happens"),
        ({}, {"time": [0, 90]}, [LOSS], "line 2: 'cognate' at the time 0 .* is impossible"),
    ],
)
def test_refusals(changes, table, free, message):
    with pytest.raises(InputError, match=message):
        tcell_fem.fit(TRUTH.replace(changes), {"time": [30, 90], "outcome": ["cognate", "exit"]} | table, free)
