"""The discretisation error of each statistic, and the cells that it comes from."""

from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.fem.assemble import Discretisation
from tcell_fem.fem.residuals import contributions
from tcell_fem.fem.system import Rates
from tcell_fem.solvers.moments import TOLERANCE, Expansion

# Bubbles taken one at a time see only part of the error, so their sum is scaled up. A sum can also cancel by chance
# where the true error does not, which the root of the sum of squares guards against.
SUM_FACTOR = 2.0
SCATTER_FACTOR = 2.0
QUADRATURE_FACTOR = 1.5


class Estimate(NamedTuple):
    """Absolute errors of each outcome's probability, mean time and deviation; or, at a shift, of its transform."""

    reducible: Array  # (outcomes, statistics): what refinement can remove
    rounding: Array  # (outcomes, statistics): what it cannot
    by_cell: Array  # (outcomes, statistics, cells)

    @property
    def errors(self) -> Array:
        return self.reducible + self.rounding


def nodal_adjoints(problem: Discretisation, rates: Rates, expansion: Expansion) -> Array:
    """(orders, outcomes, nodes). A cell that starts on an absorbing wall exits, so that adjoint is 1 there."""
    adjoints = problem.nodal(expansion.adjoints)
    adjoints[0] += rates.absorbs[: adjoints.shape[1]] @ problem.absorbing
    return adjoints


def estimate(problem: Discretisation, rates: Rates, expansion: Expansion) -> Estimate:
    orders, outcomes, _ = expansion.adjoints.shape
    series = expansion.series._replace(gains=expansion.series.gains[:, :outcomes])
    parts = contributions(problem, series, problem.nodal(expansion.density), nodal_adjoints(problem, rates, expansion))
    bubbles = problem.space.bubbles
    sharing = np.bincount(bubbles.ravel())

    reducible, rounding = np.zeros((2, outcomes, orders))
    by_cell = np.zeros((outcomes, orders, len(bubbles)))
    for outcome in range(outcomes):
        jacobian = _jacobian(expansion, outcome)
        elements, quadrature, wall = (jacobian @ part[:, outcome] for part in parts)
        for statistic in range(orders):
            by_cell[outcome, statistic] = (np.abs(elements[statistic]) / sharing)[bubbles].sum(axis=1)
        by_cell[outcome] += np.abs(quadrature) + np.abs(wall)
        reducible[outcome] = (
            SUM_FACTOR * np.abs(elements.sum(axis=1))
            + QUADRATURE_FACTOR * (np.abs(quadrature.sum(axis=1)) + np.abs(wall.sum(axis=1)))
            + SCATTER_FACTOR * (_root_sum_square(elements) + _root_sum_square(quadrature))
        )
        rounding[outcome] = (
            np.abs(jacobian) @ np.abs(expansion.fluxes[:, outcome]) * _rounding(problem, expansion, outcome)
        )
    return Estimate(reducible, rounding, by_cell)


def _jacobian(expansion: Expansion, outcome: int) -> Array:
    """The derivatives of probability, mean and deviation with respect to the Taylor coefficients."""
    if len(expansion.fluxes) == 1:
        return np.ones((1, 1))
    probability, mean, deviation = expansion.moments(outcome)
    if not mean or not deviation:
        return np.diag([1.0, 0.0, 0.0])
    scale = expansion.series.scale
    mean, deviation = mean / scale, deviation / scale
    of_times = np.array([[-mean, 1, 0], np.array([(mean**2 - deviation**2) / 2, -mean, 1]) / deviation])
    return np.vstack([[1, 0, 0], of_times * min(scale / probability, 1e300)])


def _rounding(problem: Discretisation, expansion: Expansion, outcome: int) -> float:
    """The relative error that the linear solver leaves. A direct solve shows it in the mass that it loses."""
    operators, value = problem.operators, expansion.fluxes[0, outcome]
    if not operators.is_large:
        defect = expansion.fluxes[0, : expansion.adjoints.shape[1]].sum() - 1  # only a defect at s = 0
        return 1e-14 + 2 * abs(defect) if len(expansion.fluxes) > 1 else 1e-12
    density, adjoint = expansion.density[0], expansion.adjoints[0, outcome]
    spread = abs(operators.release @ density) * np.abs(adjoint).max() / (np.abs(density).max() + 1e-300)
    return TOLERANCE * max(1.0, min(float(spread) / (abs(value) + 1e-300), 1 / TOLERANCE))


def _root_sum_square(values: Array) -> Array:
    largest = np.abs(values).max(axis=1, keepdims=True) + 1e-300
    return largest[:, 0] * np.linalg.norm(values / largest, axis=1)
