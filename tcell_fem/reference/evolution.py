"""Fluxes, densities and occupancies in time. The modes are summed in the Laplace domain, and the sum is inverted."""

import math
from collections.abc import Collection

import numpy as np
from numpy.typing import ArrayLike

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.model import Study
from tcell_fem.model.circulation import BLOOD, NODE
from tcell_fem.reference.body import Body
from tcell_fem.reference.laplace import Inverse
from tcell_fem.reference.statistics import statistics_of


def series_flux(study: Study, times: ArrayLike, outcome: str = "cognate") -> Array:
    """J(t) into an activating arm, "lost" or "exit", in the shape of `times`.

    The error is below 1e-9 of the peak, so values far smaller than that are noise, and may be negative.
    """
    body, t = Body.of(study), _checked(times, "times")
    body.check_outcome(outcome)
    probability, _, deviation = statistics_of(body, outcome).outcomes[outcome]
    flux = np.zeros(t.shape)
    if deviation is None:
        return flux
    flux[t == 0] = _first_flux(body, outcome)
    if t.any() and deviation:
        least_peak = probability / deviation / math.sqrt(12)
        inverse = Inverse(lambda s: body.flux_transform(s, outcome), floor=least_peak, cycle=body.cycle)
        flux[t > 0] = inverse(t[t > 0])
    return flux


def series_occupancy(study: Study, times: ArrayLike, site: str = NODE) -> Array:
    """The share of all cells that are in a site, free or bound, or in the "blood", in the shape of `times`.

    Without a circulation the only site is "node", and this is the share that is still in it.
    """
    body, t = Body.of(study), _checked(times, "times")
    _check_site(site, [*body.sites, BLOOD] if body.circulates else body.sites, "site")
    occupancy = np.zeros(t.shape)
    occupancy[t == 0] = site == (BLOOD if body.circulates else NODE)
    if t.any():
        occupancy[t > 0] = Inverse(lambda s: body.occupancy_transform(s, site), cycle=body.cycle)(t[t > 0])
    return occupancy


def series_density(study: Study, r: ArrayLike, t: ArrayLike, site: str = NODE) -> Array:
    """The free density ρ(r, t), with one row for each time. For an off-centre release, its average over directions.

    With a circulation it is that in the study's own node, or in the copy that `site` names. Cells then keep arriving,
    so at a central release it has a pole, and is infinite at r = 0.
    """
    _check_site(site, study.nodes, "node")
    body, times = Body.of(study, in_space=site), _checked(t, "times").ravel()
    node = body.sites[site]
    start, radii = node.ball.start, _checked(r, "radii").ravel() / node.radius
    if (radii > 1 + 1e-12).any():
        raise InputError(f"the radii must not exceed that of the ball, {node.radius}")
    radii = np.minimum(radii, 1)

    density = np.zeros((len(times), len(radii)))
    if not body.circulates:
        density[times == 0] = 3 / (4 * math.pi) if start is None else np.where(radii == start, math.inf, 0)
    if times.any() and site in body.entered:
        density[times > 0] = _later_density(body, site, radii, times[times > 0])
    return density / node.radius**3


def _later_density(body: Body, site: str, radii: Array, times: Array) -> Array:
    """In the unit ball. A pole is divided out for the inversion, whose tolerance is relative to its largest column."""
    node = body.sites[site]
    start = node.ball.start
    scales = np.maximum(radii, start) if body.circulates and start is not None else np.ones_like(radii)
    finite = scales > 0

    def transform(s: Array) -> Array:
        one_visit = node.density_transform(s, radii[finite], whole=body.circulates)
        return body.inflow_transform(s, site)[:, None] * one_visit * scales[finite]

    density = np.full((len(times), len(radii)), math.inf)
    if finite.any():
        density[:, finite] = Inverse(transform, floor=1e-30, cycle=body.cycle)(times) / scales[finite]
    return density


def _check_site(site: str, names: Collection[str], what: str) -> None:
    if site not in names:
        raise InputError(f"this study has no {what} called {site!r}; choose from {', '.join(names)}")


def _checked(values: ArrayLike, what: str) -> Array:
    array = np.asarray(values, float)
    if not (np.isfinite(array) & (array >= 0)).all():
        raise InputError(f"the {what} must be finite and not negative")
    return array


def _first_flux(body: Body, outcome: str) -> float:
    """The limit of J(t) as t → 0."""
    if body.circulates:
        return body.loss if outcome == "lost" else 0.0
    node = body.sites[NODE]
    if outcome == "lost":
        return node.loss
    if outcome != "exit":
        return sum(contact.rate for contact in node.contacts if contact.name == outcome and not contact.stages)
    if node.ball.start is None:
        return node.egress + 3 * node.ball.kappa / node.crossing_time
    return math.inf if node.ball.start == 1 and node.ball.kappa else node.egress
