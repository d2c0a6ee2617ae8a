"""The error in each flux over time, from the same flux with elements of the next degree."""

from typing import NamedTuple

import numpy as np

from tcell_fem.adaptivity.arrival import NEVER, arrival, causal, hump
from tcell_fem.arrays import Array
from tcell_fem.coefficients.terms import Term
from tcell_fem.fem.assemble import Discretisation
from tcell_fem.fem.system import Rates
from tcell_fem.linalg.operators import DIFFUSION
from tcell_fem.results.sites import occupancy
from tcell_fem.solvers.body import Body
from tcell_fem.solvers.time.history import History

SATURATION = 1.5  # the whole error, over the part that the next degree finds
STEEP, UNSEEN = 0.3, 3.0  # a wall that outweighs diffusion at a node by this much hides that many times the error
SAMPLES = 8  # times in each step
BURST = 0.1  # a flux that is infinite at t = 0 is measured from when this share of its cells has gone, at the latest


class FluxErrors(NamedTuple):
    """By output."""

    arrivals: Array  # see `arrival`
    errors: Array  # the largest, relative to the peak
    worst: Array  # when that is
    since: Array  # from when the flux counts, which is 0 unless it is infinite then
    of_sites: dict[str, float]  # the same errors for the share of cells in each site, by its column


def flux_errors(problem: Discretisation, body: Body, own: History, richer: History, first: float) -> FluxErrors:
    """`first` is the time of the first snapshot after the release, and `problem` is the first node's."""
    rates, times = body.rates, own.table(SAMPLES)[0]
    raw, raw_better = own.at(times), richer.at(times)
    misses, slips = (SATURATION * np.abs(raw[k] - raw_better[k]) for k in (0, 1))
    latest = np.array([hump(times, *totals) for totals in zip(raw[1].T, raw_better[1].T, strict=True)])
    if not problem.layout.is_spread:  # a point or a sheet rings most at a wall, and the first mesh is graded for that
        latest[rates.exit :] = np.inf
    if body.blood:  # cells that a mesh loses too early could not be given back to the right node
        latest[rates.activations :] = -np.inf
    columns = zip(raw[0].T, misses.T, raw[1].T, slips.T, latest, strict=True)
    arrivals = np.array([arrival(times, *each) for each in columns])
    rings = np.any((raw[0] < 0) & (times[:, None] <= arrivals), axis=0)
    arrivals[: rates.activations][~rings[: rates.activations]] = NEVER  # its doubt may be the next degree's fault
    (fluxes, totals, _), (better, _, _) = (causal(rates, arrivals, times, *values) for values in (raw, raw_better))

    errors, quiet = SATURATION * np.abs(fluxes - better), (times[:, None] <= arrivals).sum(axis=0)
    if problem.layout.is_spread:
        errors[:, rates.exit :] *= _beyond_reach(problem, rates, times)[:, None]
    for output in np.flatnonzero(quiet):  # what is left out is no more than the flux at its arrival
        errors[quiet[output] - 1, output] += abs(raw_better[0][quiet[output] - 1, output])
    errors /= np.maximum(np.minimum(fluxes.max(axis=0), better.max(axis=0)), 1e-300)
    since = np.zeros(len(arrivals))
    for output in np.flatnonzero(_bursts(problem, rates) & (arrivals == NEVER) & (totals[-1] > 0)):
        later = (times >= first) | (totals[:, output] >= BURST * totals[-1, output])
        since[output] = times[later.argmax()]
        peak = max(fluxes[later, output].max(), 1e-300)
        errors[:, output] = np.maximum(misses[:, output] * later / peak, slips[:, output] / totals[-1, output])
    shares, better_shares = occupancy(body, raw[2]), occupancy(body, raw_better[2])
    of_sites = {
        name: float(SATURATION * np.abs(share - better_shares[name]).max() / max(share.max(), 1e-300))
        for name, share in shares.items()
    }
    worst = np.maximum(times[errors.argmax(axis=0)], own.times[1])
    return FluxErrors(arrivals, errors.max(axis=0), worst, since, of_sites)


def _beyond_reach(problem: Discretisation, rates: Rates, times: Array) -> Array:
    """(times,): what the next degree's change in an exit flux is multiplied by, for the degrees beyond it.

    Cells that start against a very leaky wall are drained from a layer that is at first too thin for either degree.
    """
    operators, walls = problem.operators, problem.layout.walls
    leak = (rates.passive * walls) @ operators.diagonals / (rates.passive[DIFFUSION] * operators.diagonals[DIFFUSION])
    slowest = rates.passive[DIFFUSION] * operators.stiffness[leak > STEEP].min(initial=np.inf)
    return np.where(times < 1 / slowest, UNSEEN, 1.0)


def _bursts(problem: Discretisation, rates: Rates) -> Array:
    """(outputs,): whether each is infinite at t = 0, for a release on its wall or against an absorbing one."""
    released, layout = problem.release != 0, problem.layout
    absorbed = rates.absorbs @ (problem.absorbing @ released) > 0
    if layout.is_spread:
        return absorbed
    on_wall = problem.nodal((rates.sinks * layout.walls) @ problem.operators.diagonals)[:, released] > 0
    return np.asarray(on_wall.any(axis=1) | absorbed if isinstance(layout.release, Term) else on_wall.all(axis=1))
