"""When cells first reach each outcome.

Continuous elements carry a signal across the mesh at once, so a flux far from the release rings before any cell can
have got there. The true flux rises from zero. Its *arrival* is the last time before that rise at which neither the flux
nor its integral can be told from zero, given their estimated errors. Until then the flux is zero, and cells that the
mesh has let out are still free. The valley after an early hump, which the mesh barely resolves, is no such time.
"""

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.fem.system import Rates

NEVER = -1.0  # the arrival of a flux that is there from the start
ROUGHLY, LONG = 3.0, 4.0  # ringing does not keep two degrees' totals within this factor, while time grows by that one
NOISE = 1e-9  # of a flux's whole integral: less may be the time stepping's error, which both degrees share


def hump(times: Array, total: Array, better_total: Array) -> float:
    """The first time by which both degrees have long agreed that some cells have arrived, however roughly."""
    apart = (np.minimum(total, better_total) <= np.maximum(total, better_total) / ROUGHLY) | (
        total <= NOISE * total[-1]
    )
    since = np.maximum.accumulate(np.where(apart, times, 0))
    return float(times[times > LONG * since].min(initial=np.inf))


def arrival(times: Array, flux: Array, flux_error: Array, total: Array, total_error: Array, latest: float) -> float:
    halfway = np.flatnonzero((total < total[-1] / 2) & (times < latest)).max(initial=-1)
    last = np.flatnonzero(((flux <= flux_error) & (total <= 3 * total_error))[: halfway + 1]).max(initial=-1)
    rises = last >= 0 and flux_error[last] < flux[last + 1 :].max(initial=0) / 2
    return float(times[last]) if rises else NEVER


def after_arrival(rates: Rates, arrivals: Array, times: Array, values: Array) -> Array:
    """(times, outputs), with zeros before each arrival. Exit stays the sum of its patches."""
    values = np.where(times[:, None] <= arrivals, 0.0, values)
    if rates.by_patch:
        values[:, rates.exit] = values[:, len(rates.outcomes) :].sum(axis=1)
    return values


def too_early(rates: Rates, arrivals: Array, times: Array, cumulative: Array) -> Array:
    """(times,): the cells that the mesh has lost or let out before any can have arrived."""
    excess = (cumulative - after_arrival(rates, arrivals, times, cumulative))[:, [rates.lost, rates.exit]]
    return np.where(times <= arrivals.max(), excess.sum(axis=1), 0)


def causal(rates: Rates, arrivals: Array, times: Array, fluxes: Array, cumulative: Array, cells: Array) -> list[Array]:
    """A history's three records, without what comes before the arrivals."""
    early, lost = too_early(rates, arrivals, times, cumulative), rates.lost
    fluxes, totals = (after_arrival(rates, arrivals, times, values) for values in (fluxes, cumulative))
    totals[:, :lost] = cumulative[:, :lost]  # activated cells are a field's, and stay as that has them
    at_once = [lost, *(arm.output for arm in rates.arms if arm.output is not None and not arm.chain)]
    fluxes[:, at_once] *= 1 + np.divide(early, cells[:, 0], out=np.zeros(len(times)), where=cells[:, 0] != 0)[:, None]
    return [fluxes, totals, np.column_stack([cells[:, 0] + early, cells[:, 1:]])]
