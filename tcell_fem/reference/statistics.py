"""The probability of each outcome, and the mean and deviation of its time."""

import decimal
import math
from dataclasses import dataclass
from decimal import Decimal
from typing import NamedTuple

from tcell_fem.errors import SolverError
from tcell_fem.model import Study
from tcell_fem.reference.contact import ONE, ZERO, Fate
from tcell_fem.reference.modes import TERMS, free_times
from tcell_fem.reference.problem import Problem

_WIDE = decimal.Context(prec=28, rounding=decimal.ROUND_HALF_EVEN, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)


class Moments(NamedTuple):
    """An outcome's probability, and its time given that it happens. The times are `None` if it cannot."""

    probability: float
    mean_time: float | None
    std_time: float | None


@dataclass(frozen=True)
class SeriesStatistics:
    """One entry for each activating arm, then "lost" and "exit"; and the number of eigenmodes summed one by one."""

    outcomes: dict[str, Moments]
    terms: int


def series_statistics(study: Study) -> SeriesStatistics:
    """The statistics of every outcome, from the paper's Robin eigenmode series Ĵ = k φ(s) Σ c_n / (g(s) + D α_n²).

    The first `terms` modes are summed one by one. All the rest are summed by a contour integral, as in the Abel–Plana
    formula, which unlike Euler's transformation still works next to the wall, where the terms cease to alternate.
    An exit probability below 0.1 comes from the series' closed sum. Behind a reflecting wall one mode is exact.
    """
    return statistics_of(Problem.of(study))


def statistics_of(problem: Problem) -> SeriesStatistics:
    with decimal.localcontext(_WIDE):
        endings = {}
        decay, stretch, scatter = Decimal(problem.loss), ONE, ZERO  # g(0), g′(0) and −g″(0)
        for contact in problem.contacts:
            rate, (freed, activated) = Decimal(contact.rate), contact.fates()
            decay += rate * activated.mass
            stretch += rate * freed.first
            scatter += rate * freed.second
            if contact.activates:
                endings[contact.name] = Fate(rate).then(activated)
        endings["lost"] = Fate(Decimal(problem.loss))
        inside, exits = _free_fates(problem, decay)

        def with_contacts(free: Fate) -> Fate:
            return Fate(free.mass, stretch * free.first, stretch**2 * free.second + scatter * free.first)

        outcomes = {name: _moments(with_contacts(inside).then(ending)) for name, ending in endings.items()}
        outcomes["exit"] = _moments(with_contacts(exits))
    return SeriesStatistics(outcomes, TERMS if problem.ball.kappa else 1)


def _free_fates(problem: Problem, decay: Decimal) -> tuple[Fate, Fate]:
    """The chance to be inside, and the exit flux, on a clock that runs only while the cell is free."""
    if problem.ball.kappa == 0:
        return Fate(1 / decay, 1 / decay**2, 2 / decay**3), Fate(ZERO)
    if problem.ball.exits_at_once:
        return Fate(ZERO), Fate(ONE)
    unit = Decimal(problem.crossing_time)
    inside, exits = free_times(problem.ball, float(decay * unit))

    def fate(mass: Decimal, mean: float, deviation: float) -> Fate:
        first, spread = Decimal(mean) * unit, Decimal(deviation) * unit
        return Fate(mass, mass * first, mass * (first**2 + spread**2))

    too_rare_for_a_float = Decimal("1e-400")
    return fate(Decimal(inside.mass) * unit, *inside[1:]), fate(Decimal(exits.mass) or too_rare_for_a_float, *exits[1:])


def _moments(fate: Fate) -> Moments:
    if not fate.mass:
        return Moments(0.0, None, None)
    mean = fate.first / fate.mass
    deviation = (fate.second / fate.mass - mean**2).sqrt()
    if math.isinf(float(max(mean, deviation))):
        raise SolverError(f"times of {max(mean, deviation):.1e} are too long for floating point; use fewer stages")
    return Moments(min(float(fate.mass), 1.0), float(mean), float(deviation))
