"""The probability of each outcome, and the mean and deviation of its time."""

import decimal
import math
from dataclasses import dataclass, field
from decimal import Decimal
from typing import NamedTuple

from tcell_fem.errors import SolverError
from tcell_fem.model import Study
from tcell_fem.model.circulation import NODE
from tcell_fem.reference.body import Body
from tcell_fem.reference.contact import ONE, ZERO, Fate
from tcell_fem.reference.modes import TERMS, free_times
from tcell_fem.reference.problem import Problem

_WIDE = decimal.Context(prec=28, rounding=decimal.ROUND_HALF_EVEN, Emin=decimal.MIN_EMIN, Emax=decimal.MAX_EMAX)


class Moments(NamedTuple):
    """An outcome's probability, and its time given that it happens. The times are `None` if it cannot."""

    probability: float
    mean_time: float | None
    std_time: float | None


class SiteMoments(NamedTuple):
    """A site's share of the activations by the study's focus, the mean number of visits, and the mean length of one.

    The share is `None` if there are no such activations anywhere. A node that is never entered may hold a visitor for
    ever, and then its stay is infinite.
    """

    share: float | None
    visits: float
    mean_stay: float


@dataclass(frozen=True)
class SeriesStatistics:
    """One entry for each activating arm, then "lost" and "exit"; and the number of eigenmodes summed one by one.

    With a circulation, `sites` has the study's node, its copies, and then the organs.
    """

    outcomes: dict[str, Moments]
    terms: int
    sites: dict[str, SiteMoments] = field(default_factory=dict)


def series_statistics(study: Study) -> SeriesStatistics:
    """The statistics of every outcome, from the paper's Robin eigenmode series Ĵ = k φ(s) Σ c_n / (g(s) + D α_n²).

    The first `terms` modes are summed one by one. All the rest are summed by a contour integral, as in the Abel–Plana
    formula, which unlike Euler's transformation still works next to the wall, where the terms cease to alternate.
    An exit probability below 0.1 comes from the series' closed sum. Behind a reflecting wall one mode is exact.

    With a circulation, outcomes are summed over all nodes and timed from the start in the blood, and none is "exit".
    """
    return statistics_of(Body.of(study), study.focus)


def statistics_of(body: Body, focus: str) -> SeriesStatistics:
    """`focus` is the outcome that is shared out among the sites."""
    with decimal.localcontext(_WIDE):
        visits = {name: _visit(site) for name, site in body.sites.items() if not site.is_trap}
        fates, sites = _circulated(body, visits, focus) if body.circulates else (visits[NODE], {})
        outcomes = {name: _moments(fate) for name, fate in fates.items()}
    return SeriesStatistics(outcomes, TERMS if any(site.ball.kappa for site in body.sites.values()) else 1, sites)


def _visit(problem: Problem) -> dict[str, Fate]:
    """The outcomes of one visit."""
    endings, returns = {}, []
    for contact in problem.contacts:
        binding, (freed, activated) = Fate(Decimal(contact.rate)), contact.fates()
        returns.append(binding.then(freed))
        if contact.activates:
            endings[contact.name] = binding.then(activated)
    endings |= {"lost": Fate(Decimal(problem.loss)), "exit": Fate(Decimal(problem.egress))}
    decay, detours = Fate.any_of(endings.values()).mass, Fate.any_of(returns)
    free, through_wall = (_with_detours(fate, detours) for fate in _free_fates(problem, decay))
    fates = {name: free.then(ending) for name, ending in endings.items()}
    return fates | {"exit": Fate.any_of([fates["exit"], through_wall])}


def _circulated(
    body: Body, visits: dict[str, dict[str, Fate]], focus: str
) -> tuple[dict[str, Fate], dict[str, SiteMoments]]:
    """The outcomes of all visits together. The blood is like a well-mixed node, with the sites for its contacts."""

    def flow(site: str, outcome: str) -> Fate:
        return Fate(Decimal(body.entries[site])).then(visits.get(site, {}).get(outcome, Fate(ZERO)))

    endings = {name: Fate.any_of(flow(site, name) for site in body.sites) for name in body.outcomes}
    endings["lost"] = Fate.any_of([endings["lost"], Fate(Decimal(body.loss))])
    detours, endings["exit"] = endings["exit"], Fate(ZERO)
    blood = _with_detours(_well_mixed(Fate.any_of(endings.values()).mass), detours)
    sites = {
        site: SiteMoments(
            share=float(flow(site, focus).mass / endings[focus].mass) if endings[focus].mass else None,
            visits=float(Decimal(entry) * blood.mass),
            mean_stay=float(Fate.any_of(visits[site].values()).first) if site in visits else math.inf,
        )
        for site, entry in body.entries.items()
    }
    return {name: blood.then(ending) for name, ending in endings.items()}, sites


def _with_detours(fate: Fate, detours: Fate) -> Fate:
    """From a clock that stops during detours to real time. `detours` is their rate times the fate of coming back."""
    stretch = 1 + detours.first
    return Fate(fate.mass, stretch * fate.first, stretch**2 * fate.second + detours.second * fate.first)


def _well_mixed(decay: Decimal) -> Fate:
    return Fate(1 / decay, 1 / decay**2, 2 / decay**3)


def _free_fates(problem: Problem, decay: Decimal) -> tuple[Fate, Fate]:
    """The chance to be inside, and the flux through the wall, on a clock that runs only while the cell is free."""
    if problem.ball.kappa == 0:
        return _well_mixed(decay), Fate(ZERO)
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
