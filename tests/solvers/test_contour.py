"""Inversion on a hyperbola, against time stepping and the series."""

import numpy as np
import pytest
from helpers import PROOFREADING, study

from tcell_fem import reference
from tcell_fem.ensembles.curves import RADIAL_RTOL, Curves, for_curves
from tcell_fem.solvers.body import solve
from tcell_fem.solvers.time.contour import SECTORS, Inversion
from tcell_fem.solvers.time.stepper import evolve

SITES = [{"name": "gut", "entry": 0.02, "residence": 50}, {"name": "copy", "entry": 0.01, "changes": {"cells.loss": 0}}]
TIMES = np.geomspace(0.3, 3000, 40)


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"boundary__kappa": "inf", "apc__cognate": "1 + 3*r", "cells__attraction": "r**2", "cells__egress": 1e-3},
        PROOFREADING | {"circulation": {"entry": 0.01, "loss": 1e-3, "sites": SITES}},
    ],
)
def test_every_column_is_that_of_time_stepping(changes):
    curves = Curves(case := study(**changes).replace(for_curves(1e-5)))
    whole, body, inversion = curves.check(case, TIMES).own, curves.body(case), Inversion(TIMES, 12)
    expected = [solve(body).moments(output) for output in range(len(body.rates.outcomes))]
    stepped = evolve(body, expected, 1e-7, stops=TIMES).at(TIMES)
    rtol = 3e-5 if body.rates.absorbs.any() else 1e-6  # an absorbing wall's flux is what is left of large terms
    for inverted, values in zip(inversion(body, SECTORS[1]), stepped, strict=True):  # on the same basis
        assert (np.abs(inverted - values) <= rtol * np.abs(values).max(axis=0) + 1e-12).all()
    found = curves(case, inversion, route=1)
    assert found.keys() == whole.keys()
    for name, values in whole.items():
        assert found[name] == pytest.approx(values, abs=RADIAL_RTOL * np.abs(values).max()), name


def test_a_long_one_way_chain_is_not_left_to_a_contour_that_misses_it():
    case = study(kinetics__stages=80, kinetics__backward=0, kinetics__forward=1, apc__noncognate=0)
    curves, inversion = Curves(case := case.replace(for_curves(1e-4))), Inversion(TIMES, 12)
    exact = reference.series_flux(case, TIMES)
    assert inversion(curves.body(case), 0.0) is None
    assert curves(case, inversion)["cognate"] == pytest.approx(exact, abs=1e-5 * exact.max())
