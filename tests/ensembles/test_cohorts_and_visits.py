"""Data that break the likelihoods' assumptions get a warning, and data that keep them seldom do."""

import re

import numpy as np
import pytest
from helpers import study
from scipy.optimize import minimize_scalar

import tcell_fem
from tcell_fem.ensembles.fit.dependence import dependence
from tcell_fem.ensembles.fit.likelihood import likelihood_of
from tcell_fem.ensembles.fit.visits import tied_times
from tcell_fem.readers.tables.observations import read_observations

pytestmark = pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")

# Cells only die, at the rate 1 / h.
DECAY = study(units__time="1 h", kinetics__cognate_ratio=0, apc__noncognate=0, boundary__kappa=0, geometry__size=1)
DECAY = DECAY.replace({"cells.loss": 1.0, "cells.release": "uniform"})


def counts(rng, points, *, cohort, errors="cells", cells=200):
    times = np.linspace(0, 2.5, points + 1)[1:]
    chances = np.exp(-times)
    alive = (rng.exponential(size=(cells, 1)) > times).sum(axis=0) if cohort else rng.binomial(cells, chances)
    stated = {"cells": {"cells": [cells] * points}, "sd": {"sd": np.sqrt(chances * (1 - chances) / cells)}, None: {}}
    return {"time": times, "remaining": alive / cells} | stated[errors]


def fitted(table):
    """The rate's logarithm, its standard error and the warnings, with the closed form in place of the model."""
    data = read_observations(table, DECAY)
    likelihood = likelihood_of(data, np.zeros(len(data.times), dtype=bool), 1e-4)

    def model(x):
        alive = np.exp(-np.exp(x) * data.times)
        return np.where(data.quantities == "remaining", alive, 1 - alive)

    x = minimize_scalar(lambda x: -likelihood.log(model(x)), bounds=(-2, 2), options={"xatol": 1e-3}).x
    unit = likelihood.unit(model(x))
    residuals = likelihood.deviations(model(x)) / unit
    scores = (likelihood.deviations(model(x + 1e-6)) / unit - residuals)[:, None] / 1e-6
    covariance = np.linalg.inv(scores.T @ scores)
    return x, covariance.item() ** 0.5, " ".join(dependence(data, model(x), residuals, scores, covariance, 1e-4))


@pytest.mark.slow
@pytest.mark.parametrize(("errors", "points", "least"), [("cells", 12, 37), ("sd", 24, 32), (None, 24, 40)])
def test_cohorts_are_told_from_independent_counts(errors, points, least):
    rng = np.random.default_rng(0)

    def warned(cohort):
        return sum("cohort" in fitted(counts(rng, points, cohort=cohort, errors=errors))[2] for _ in range(40))

    assert warned(cohort=True) >= least
    assert warned(cohort=False) <= 4


@pytest.mark.slow
def test_the_stated_factor_is_that_by_which_the_estimates_scatter():
    rng = np.random.default_rng(1)
    estimates, errors, warnings = zip(*(fitted(counts(rng, 16, cohort=True)) for _ in range(150)), strict=True)
    factors = [float(factor) for factor in re.findall(r"about (\S+) times", " ".join(warnings))]
    assert np.mean(factors) == pytest.approx(np.std(estimates) / np.mean(errors), rel=0.15)


def test_replicate_cohorts_are_found_in_any_order_of_rows():
    rng = np.random.default_rng(2)
    mice = [counts(rng, 8, cohort=True, cells=cells) for cells in (100, 100, 150)]
    by_mouse = {name: np.concatenate([mouse[name] for mouse in mice]) for name in mice[0]}
    by_time = {name: column.reshape(3, 8).T.ravel() for name, column in by_mouse.items()}
    assert "one cohort is followed" in fitted(by_mouse)[2] and "one cohort is followed" in fitted(by_time)[2]


def test_counts_among_different_numbers_of_cells_are_no_cohort():
    table = {"time": [0.5, 1, 2], "remaining": [0.6, 0.37, 0.14]}
    assert "cohort" in fitted(table | {"cells": [100, 100, 100]})[2]
    assert not fitted(table | {"cells": [100, 200, 300]})[2]


def test_a_column_that_follows_from_the_others_gets_a_warning():
    table = {"time": [0.5, 1, 2], "remaining": [0.6, 0.37, 0.14], "cells": [100, 200, 300]}
    assert "add up to 1" in fitted(table | {"cumulative_lost": [0.4, 0.63, 0.86]})[2]
    assert not fitted(table | {"cumulative_lost": [0.42, 0.6, 0.87]})[2]


@pytest.mark.slow
@pytest.mark.parametrize("cells", [30, 600])
def test_visits_are_told_from_rounded_times_and_a_common_end(cells):
    def warned(times):
        table = {"time": times.clip(0, 2), "outcome": np.where(times > 2, "censored", "lost")}
        return any(tied_times(read_observations(table, DECAY), DECAY.units))

    for times in np.random.default_rng(3).exponential(size=(10, cells)):
        assert warned(np.ceil(3 * times) / 3) and warned(np.where(times < 2, 2, times))
        assert not warned(times) and not warned(times.round(2))


@pytest.mark.slow
def test_a_fit_gives_both_warnings():
    rng = np.random.default_rng(4)
    [warning] = tcell_fem.fit(DECAY, counts(rng, 12, cohort=True), ["cells.loss"]).warnings
    assert "among 200 cells and never steps back, as when one cohort" in warning
    visits = {"time": np.ceil(2 * rng.exponential(size=40)).clip(0, 3) / 2, "outcome": ["lost"] * 40}
    [warning] = tcell_fem.fit(DECAY, visits, ["cells.loss"]).warnings
    assert "37 of 40 times are tied" in warning and "about 30 min apart" in warning


def test_a_survival_curves_standard_errors_stand_for_its_cells():
    table = counts(np.random.default_rng(0), 6, cohort=True, errors=None)
    sd = np.sqrt(table["remaining"] * (1 - table["remaining"]) / 200)
    assert "one cohort is followed" in fitted(table | {"sd": sd.round(3)})[2]
