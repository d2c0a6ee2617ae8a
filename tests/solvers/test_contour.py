"""Inversion on a hyperbola, against time stepping and the series."""

import numpy as np
import pytest
from helpers import PROOFREADING, study

from tcell_fem import reference
from tcell_fem.ensembles.curves import Curves, for_curves
from tcell_fem.solvers.contour import Inversion

SITES = [{"name": "gut", "entry": 0.02, "residence": 50}, {"name": "copy", "entry": 0.01, "changes": {"cells.loss": 0}}]
TIMES = np.geomspace(0.3, 3000, 40)


@pytest.mark.parametrize(
    "changes",
    [
        {"boundary__kappa": "inf", "apc__cognate": "1 + 3*r", "cells__attraction": "r**2", "cells__egress": 1e-3},
        PROOFREADING | {"circulation": {"entry": 0.01, "loss": 1e-3, "sites": SITES}},
    ],
)
def test_every_column_is_that_of_time_stepping(changes):
    curves = Curves(case := study(**changes).replace(for_curves(1e-5)))
    stepped, found = curves.check(case, TIMES).own, curves(case, Inversion(TIMES, 12), route=1)
    assert found.keys() == stepped.keys()
    for name, values in stepped.items():
        assert found[name] == pytest.approx(values, abs=2e-5 * np.abs(values).max()), name


def test_a_long_one_way_chain_is_not_left_to_a_contour_that_misses_it():
    case = study(kinetics__stages=80, kinetics__backward=0, kinetics__forward=1, apc__noncognate=0)
    curves, inversion = Curves(case := case.replace(for_curves(1e-4))), Inversion(TIMES, 12)
    exact = reference.series_flux(case, TIMES)
    assert inversion(curves.body(case), 0.0) is None
    assert curves(case, inversion)["cognate"] == pytest.approx(exact, abs=1e-5 * exact.max())
