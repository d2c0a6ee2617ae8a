"""The first activation among m independent cells."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from numbers import Integral

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError, SolverError
from tcell_fem.model import Study
from tcell_fem.reference.body import Body
from tcell_fem.reference.laplace import Inverse
from tcell_fem.reference.statistics import Moments, statistics_of

_NOISE = 1e-11  # a share of one cell's activations that the inversion cannot tell from none
_TOLERANCE = 1e-10
_MAX_PANELS = 5000


def first_of(study: Study, searchers: int, outcome: str = "cognate") -> Moments:
    """The chance that any of `searchers` cells comes to `outcome`, and the time of the first, given that one does.

    The conditional survival is split in two. The chance that just one cell ever succeeds, and has not yet, is
    integrated exactly by the statistics of one cell. The rest falls as the square of one cell's survival, so that a
    long faint tail, which the inverted flux cannot resolve, drops out of the quadrature.
    """
    if not isinstance(searchers, Integral) or searchers < 1:
        raise InputError(f"the number of searchers must be a whole number from 1 up, not {searchers!r}")
    body = Body.of(study)
    body.check_outcome(outcome)
    outcomes = statistics_of(body, outcome).outcomes
    success, mean, deviation = single = outcomes.pop(outcome)
    if searchers == 1 or not mean or not deviation:
        return single
    race = _Race(searchers, success, sum(other.probability for other in outcomes.values()))
    if searchers * success < 1e-13:
        return Moments(searchers * success, mean, deviation)
    done = Inverse(lambda s: body.flux_transform(s, outcome) / success / s, floor=1 / searchers, cycle=body.cycle)
    rms = math.hypot(mean, deviation)
    edges, unit, doubt = _span(race, done, mean, rms)

    def integrands(t: Array) -> Array:
        several = race.several(done(t * unit))
        return np.array([several, 2 * t * several])

    first, second = _integrate(integrands, [edge / unit for edge in edges])
    first += race.alone * mean / unit
    variance = second + (math.sqrt(race.alone) * rms / unit) ** 2 - first**2
    if not doubt < 1e-3 * unit * math.sqrt(max(variance, 0)):
        raise SolverError(f"the time of the first of {searchers} cells rests on a tail too faint for the series")
    return Moments(race.probability, first * unit, math.sqrt(variance) * unit)


@dataclass(frozen=True)
class _Race:
    """m cells, each with the same chances of success and failure. `done` is F(t) / P of one cell."""

    m: int
    success: float
    failure: float

    @property
    def log_failure(self) -> float:
        if self.success < 0.5:
            return math.log1p(-self.success)
        return math.log(self.failure) if self.failure else -math.inf

    @property
    def probability(self) -> float:
        return -math.expm1(self.m * self.log_failure)

    @property
    def alone(self) -> float:
        """The chance that just one cell succeeds, given that any does."""
        return self.m * self.success * math.exp((self.m - 1) * self.log_failure) / self.probability

    def survival(self, done: Array) -> Array:
        """((1 − F)^m − (1 − P)^m) / (1 − (1 − P)^m)."""
        done = np.minimum(done, 1 - 1e-16)
        pending = self.success * (1 - done)
        not_all_fail = -np.expm1(-self.m * np.log1p(pending / max(self.failure, 1e-300)))
        return np.exp(self.m * np.log1p(-self.success * done)) * not_all_fail / self.probability

    def several(self, done: Array) -> Array:
        """The part of the survival in which more than one cell succeeds in the end."""
        return self.survival(done) - self.alone * np.maximum(1 - done, 0)


def _span(race: _Race, done: Inverse, mean: float, rms: float) -> tuple[list[float], float, float]:
    """Panel edges; a lower bound on the first time's root mean square; and an upper bound on what lies past the end."""
    t = mean
    while race.survival(done(np.array([t])))[0] < 0.99:
        t /= 4
    edges, unit = [0.0], math.sqrt(race.alone) * rms
    while True:
        edges.append(t)
        share = np.minimum(done(np.array([t])), 1 - _NOISE)
        resolved = share[0] < 1 - _NOISE
        if resolved:
            unit = max(unit, t * math.sqrt(race.survival(share)[0]))
        doubt = rms * math.sqrt(abs(race.several(share)[0]) / (1 - share[0]))
        if doubt < 1e-6 * unit or not resolved:
            return edges, unit, doubt
        t *= 2


def _integrate(function: Callable[[Array], Array], edges: list[float]) -> list[float]:
    """Gauss quadrature of a few functions whose integrals are of order one, halving the panels that need it."""
    nodes, weights = np.polynomial.legendre.leggauss(12)

    def gauss(start: float, end: float) -> Array:
        half = (end - start) / 2
        return half * (function(start + half * (1 + nodes)) @ weights)

    panels = [(start, end, gauss(start, end)) for start, end in pairwise(edges)]
    parts = []
    for _ in range(_MAX_PANELS):
        start, end, whole = panels.pop()
        middle = (start + end) / 2
        left, right = gauss(start, middle), gauss(middle, end)
        if np.abs(left + right - whole).max() < _TOLERANCE:
            parts.append(left + right)
        else:
            panels += [(start, middle, left), (middle, end, right)]
        if not panels:
            return np.sum(parts, axis=0).tolist()
    raise SolverError("the quadrature for the first of many cells does not converge")
