"""Probabilities, means and deviations from stationary solves: the Taylor series of each flux's transform at s = 0."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError, SolverError
from tcell_fem.fem.system import Series, System, convolve
from tcell_fem.linalg.linear import Solve, factor, is_direct
from tcell_fem.linalg.operators import Operators
from tcell_fem.threads import in_threads

ORDERS = 3
TOLERANCE = 1e-10
ADJOINT_SLACK = 1e3  # adjoints only weigh errors and changes, so their tolerance is this much looser
LONGEST = 1e290


class Moments(NamedTuple):
    """The chance of an outcome, and the mean and standard deviation of its time, given that it happens."""

    probability: float
    mean_time: float | None
    std_time: float | None

    @classmethod
    def from_series(cls, coefficients: Array, scale: float) -> "Moments":
        """From E[(T/scale)^k; outcome]/k! for k = 0, 1, 2."""
        probability, first, second = coefficients.tolist()
        if not probability > 1e-300 or first < 0:
            return cls(0.0 if abs(probability) < 1e-12 and probability <= 0 else probability, None, None)
        mean = first / probability
        return cls(probability, mean * scale, math.sqrt(max(2 * second / probability - mean * mean, 0.0)) * scale)


class Expansion(NamedTuple):
    """The transforms of the free density and of the fluxes, as Taylor series about one shift."""

    series: Series
    fields: Array  # (orders, 1 + adjoints, unknowns)
    fluxes: Array  # (orders, outputs)
    outputs: list[int]  # those that have an adjoint
    tolerance: float  # of the solves
    outcomes: int  # how many of the outputs are

    @property
    def scale(self) -> float:
        return self.series.scale

    @property
    def density(self) -> Array:
        """(orders, unknowns)"""
        return self.fields[:, 0]

    @property
    def adjoints(self) -> Array:
        """(orders, adjoints, unknowns): f·adjoint is that output's flux, for any release f."""
        return self.fields[:, 1:]

    def moments(self, output: int) -> Moments:
        return Moments.from_series(self.fluxes[:, output], self.scale)


def expand(
    system: System, series: Series | None = None, *, adjoints: Sequence[int] = (), tolerance: float = TOLERANCE
) -> Expansion:
    """One solve for each order, all with one matrix; as many again for each output in `adjoints`.

    `series` is by default the one about s = 0 that gives the moments.
    """
    operators, rates = system
    series = series or moment_series(system)
    orders = len(series.weights)
    solve = factor(operators, series.weights[0])

    loads = np.zeros((orders, operators.size))
    loads[0] = operators.release
    jobs = [(loads, tolerance)]
    if outputs := list(adjoints):
        probes = series.gains[:, outputs] @ operators.totals
        if len(operators.dirichlet_release):
            probes -= rates.absorbs[outputs] @ (series.weights @ operators.dirichlet_coupling).transpose(1, 0, 2)
        jobs += [(probe, ADJOINT_SLACK * tolerance) for probe in probes.swapaxes(0, 1)]
    if not is_direct(operators):
        solutions = np.array(list(in_threads(lambda job: _orders(operators, series, solve, *job), jobs)))
    else:  # all the sources as columns of one solve
        columns = np.array([sources for sources, _ in jobs]).transpose(1, 2, 0)
        solutions = _orders(operators, series, solve, columns, tolerance).transpose(2, 0, 1)
    density = solutions[0]

    fluxes = convolve(series.gains, density @ operators.totals.T, np.matmul)
    if len(operators.dirichlet_release):
        absorbed = -convolve(series.weights, (operators.dirichlet_coupling @ density.T).transpose(2, 1, 0), np.matmul)
        absorbed[0] += operators.dirichlet_release
        fluxes += absorbed @ rates.absorbs.T
    if not np.isfinite(fluxes).all():
        raise SolverError("the moments overflowed; the study's rates are too far apart for double precision")
    return Expansion(series, solutions.swapaxes(0, 1), fluxes, outputs, tolerance, len(rates.outcomes))


def moment_series(system: System) -> Series:
    """About s = 0, in units of roughly how long the search lasts, so that no moment overflows."""
    operators, rates = system
    stays = [arm.chain.longest_stay() for arm in rates.arms]
    if not max(stays) < LONGEST:
        raise InputError(f"one contact lasts over {LONGEST:g} time units; use fewer stages or a larger backward rate")
    unit = max(*stays, 1e-50)
    series = rates.series(ORDERS, unit)
    ending, waiting = series.weights[:2] @ operators.piece_sums
    if not (ending > 0).all():
        where = "" if len(ending) == 1 else f" in {np.count_nonzero(ending <= 0)} of the mesh's {len(ending)} pieces"
        raise InputError(
            f"nothing can ever end{where}: no cell is activated, lost or let out. Make cells.loss, boundary.kappa "
            "or the binding and forward rates of an activating arm positive"
        )
    scale = float(abs(waiting.sum())) / float(ending.sum()) * unit + unit
    if not scale < LONGEST:
        raise InputError(f"the search lasts over {LONGEST:g} time units; make cells.loss or boundary.kappa larger")
    powers = (unit / scale) ** np.arange(ORDERS)
    return Series(series.weights * powers[:, None], series.gains * powers[:, None, None], scale)


def _orders(operators: Operators, series: Series, solve: Solve, sources: Array, tolerance: float) -> Array:
    """The Taylor coefficients of A(σ)⁻¹ source(σ)."""
    x = np.empty(sources.shape)
    for k, source in enumerate(sources):
        x[k] = solve(source - operators.apply(series.weights[k:0:-1], x[:k]) if k else source, tolerance)
    return x
