"""Fluxes and densities in time. The modes are summed in closed form in the Laplace domain, and the sum is inverted."""

import math

import numpy as np
from numpy.typing import ArrayLike

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.model import Study
from tcell_fem.reference.laplace import Inverse
from tcell_fem.reference.problem import Problem
from tcell_fem.reference.statistics import statistics_of


def series_flux(study: Study, times: ArrayLike, outcome: str = "cognate") -> Array:
    """J(t) into an activating arm, "lost" or "exit", in the shape of `times`.

    The error is below 1e-9 of the peak, so values far smaller than that are noise, and may be negative.
    """
    problem, t = Problem.of(study), _checked(times, "times")
    problem.check_outcome(outcome)
    probability, _, deviation = statistics_of(problem).outcomes[outcome]
    flux = np.zeros(t.shape)
    if deviation is None:
        return flux
    flux[t == 0] = _first_flux(problem, outcome)
    if t.any() and not problem.ball.exits_at_once:
        least_peak = probability / deviation / math.sqrt(12)
        inverse = Inverse(lambda s: problem.flux_transform(s, outcome), floor=least_peak, cycle=problem.cycle)
        flux[t > 0] = inverse(t[t > 0])
    return flux


def series_density(study: Study, r: ArrayLike, t: ArrayLike) -> Array:
    """The free density ρ(r, t), with one row for each time. For an off-centre release, its average over directions."""
    problem, times = Problem.of(study, in_space=True), _checked(t, "times").ravel()
    ball, radii = problem.ball, _checked(r, "radii").ravel() / problem.radius
    if (radii > 1 + 1e-12).any():
        raise InputError(f"the radii must not exceed that of the ball, {problem.radius}")
    radii = np.minimum(radii, 1)

    def transform(s: Array) -> Array:
        z = np.sqrt(problem.decay(s)[0] * problem.crossing_time)
        return problem.crossing_time * np.column_stack([ball.density(z, radius) for radius in radii.tolist()])

    density = np.zeros((len(times), len(radii)))
    density[times == 0] = 3 / (4 * math.pi) if ball.start is None else np.where(radii == ball.start, math.inf, 0)
    if times.any() and radii.size:
        density[times > 0] = Inverse(transform, floor=1e-30, cycle=problem.cycle)(times[times > 0])
    return density / problem.radius**3


def _checked(values: ArrayLike, what: str) -> Array:
    array = np.asarray(values, float)
    if not (np.isfinite(array) & (array >= 0)).all():
        raise InputError(f"the {what} must be finite and not negative")
    return array


def _first_flux(problem: Problem, outcome: str) -> float:
    """The limit of J(t) as t → 0."""
    if outcome == "lost":
        return problem.loss
    if outcome != "exit":
        return sum(contact.rate for contact in problem.contacts if contact.name == outcome and not contact.stages)
    if problem.ball.start is None:
        return 3 * problem.ball.kappa / problem.crossing_time
    return math.inf if problem.ball.start == 1 else 0.0
