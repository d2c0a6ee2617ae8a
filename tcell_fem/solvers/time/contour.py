"""A small body's fluxes and cells at given times, by inverting their Laplace transforms.

This is Weideman and Trefethen's trapezoidal rule on a hyperbola (Math. Comp. 76, 2007), with one contour to a decade of
time. It is far quicker than stepping, and smooth in the rates, so it suits an optimiser. But cells that go round a
cycle in step can have a pole beyond the contour, unnoticed. What comes of it must therefore be checked by stepping.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from tcell_fem.arrays import Array
from tcell_fem.fem.system import EXIT, LOST, System
from tcell_fem.linalg.operators import MASS, Operators, combine
from tcell_fem.solvers.body import Body

SECTORS = 0.0, 0.8, 1.2  # radians about the negative axis, within which the poles may lie. A wider one takes more nodes
BAND = 10.0  # the ratio of a contour's last time to its first
OPENING = 0.66  # the hyperbola's angle, as a part of what the sector leaves: about the best, for such a band
SOLVED = 13  # digits of a transform that are right
EARLY = 0.3  # of that last time: the latest at which its error is probed
DOUBT = 0.5  # a contour is rejected if it seems to give less than this part of the digits. The estimate is cautious
RINGING = 1e-3  # the transform of loss or exit that is less than this is measured against this


class _Band(NamedTuple):
    rows: Array  # of the times
    shifts: Array  # from the real axis upwards. The conjugates need no solve
    weights: Array  # (rows, shifts)
    probe: Array  # (shifts,): the same at an early time, when a pole near the contour does most harm
    error: float  # that is aimed at


class Inversion:
    """For fixed times, which are positive, with errors of about 10^−digits of each function's size around then.

    Rounding leaves fewer digits on a wide contour, and in the flux through an absorbing wall.
    """

    def __init__(self, times: Array, digits: int) -> None:
        self.times, self.digits, self._bands = times, digits, cache(self._contours)

    def __call__(self, body: Body, sector: float) -> list[Array] | None:
        """As `History.at` gives them, for dense systems; or None if the contour is seen not to serve."""
        bands = self._bands(sector)
        shifts = np.concatenate([band.shifts for band in bands])
        with np.errstate(all="ignore"):
            fluxes, cells = transforms(body, shifts)
            whole, outputs = np.hstack([fluxes, fluxes / shifts[:, None], cells]), fluxes.shape[1]
            floors = np.where(np.arange(outputs) < body.nodes[0].rates.activations, RINGING**2, RINGING)
            floors *= np.where(floors < RINGING, np.abs(fluxes[:: len(bands[0].shifts)]).max(axis=0), 1)
            found = np.empty((len(self.times), whole.shape[1]))
            for band, own in zip(bands, np.split(whole, len(bands)), strict=True):
                found[band.rows] = (band.weights @ own).real
                if not self._is_accurate(band, own[:, :outputs], floors):
                    return None
        return np.hsplit(found, [outputs, 2 * outputs])

    def _is_accurate(self, band: _Band, fluxes: Array, floors: Array) -> bool:
        """Every other node leaves about the square root of the relative error."""
        gross = np.abs(band.probe) @ np.abs(fluxes) + 1e-300
        halved = np.abs((band.probe * (-1.0) ** np.arange(len(fluxes)) @ fluxes).real)
        sizes = (np.abs(fluxes[0]) + floors) * band.shifts[0].real
        return bool((halved * (halved / gross) + 1e-15 * gross <= band.error**DOUBT * sizes + 1e-299).all())

    def _contours(self, sector: float) -> list[_Band]:
        room = math.pi - 2 * sector
        angle = OPENING * room / 2
        reach = math.acosh(((room - 2 * angle) * BAND + 4 * angle - room) / ((4 * angle - room) * math.sin(angle)))
        rate = math.pi * (4 * angle - room) / reach  # of convergence, for each node
        digits = min(self.digits, SOLVED / (2 - math.sin(angle)))  # with more nodes, rounding would lose more than that
        count = math.ceil(digits * math.log(10) / rate)
        along = 1j * np.linspace(0, reach, count + 1) - angle
        decades, bands = np.floor(np.log(self.times.max() / self.times) / math.log(BAND)), []
        for decade in np.unique(decades):
            rows, size = np.flatnonzero(decades == decade), rate * count * BAND**decade / self.times.max()
            shifts, early = size * (1 + np.sin(along)), min(self.times[rows].min(), EARLY * rate * count / size)
            lengths = size * np.cos(along) * reach / count / math.pi * np.append(0.5, np.ones(count))
            weights = lengths * np.exp(np.outer(np.append(early, self.times[rows]), shifts))
            bands.append(_Band(rows, shifts, weights[1:], weights[0], 10.0**-digits))
        return bands


def transforms(body: Body, shifts: Array) -> tuple[Array, Array]:
    """(shifts, outputs) and (shifts, fields): of the fluxes and of the cells, as `Dynamics` lists them."""
    visits, blood = [_visit(system, shifts) for system in body.nodes], body.blood
    if blood is None:
        return visits[0][:2]
    in_blood = 1 / blood.leaving(shifts, np.array([kept for *_, kept in visits]))[:, None]
    fluxes = np.tensordot(blood.into_nodes, [own[:, : len(body.rates.outcomes)] for own, *_ in visits], 1)
    fluxes[:, LOST] += blood.loss
    fluxes[:, EXIT] = 0
    cells = [entry * own for entry, (_, own, _) in zip(blood.into_nodes, visits, strict=True)]
    organs = blood.into_organs / (shifts[:, None] + 1 / blood.residences)
    return in_blood * fluxes, in_blood * np.hstack([*cells, np.ones_like(in_blood), organs])


def _densities(operators: Operators, passive: Array, kept: Array) -> Array:
    """(shifts, unknowns). If the shift changes only the mass term's weight, one eigenproblem serves them all."""
    others = np.delete(kept, MASS, axis=1)
    if (others != others[0]).any():
        return np.linalg.solve(np.tensordot(passive + kept, operators.matrices, 1), operators.release)
    weights = passive + kept[0].real
    weights[MASS] = passive[MASS] + (least := np.abs(kept[:, MASS]).min())
    times, modes = eigh(operators.matrices[MASS], combine(operators.matrices, weights), check_finite=False)
    return (operators.release @ modes / (1 + np.outer(kept[:, MASS] - least, times))) @ modes.T


def _visit(system: System, shifts: Array) -> tuple[Array, Array, Array]:
    """Its fluxes and its cells; and 1 − E(s), with no subtraction."""
    operators, rates = system
    kept = np.tile(rates.sinks[rates.lost].astype(complex), (len(shifts), 1))
    kept[:, MASS] += shifts
    occupancies = [arm.chain.occupancy(shifts) for arm in rates.arms]
    responses = [arm.chain.response(shifts, own) for arm, own in zip(rates.arms, occupancies, strict=True)]
    for arm, response in zip(rates.arms, responses, strict=True):
        kept[:, arm.term] += arm.rate * response.kept
    passive = rates.passive - rates.sinks[rates.lost]
    density, weights = _densities(operators, passive, kept), passive + kept
    totals = density @ operators.totals.T
    absorbed = operators.dirichlet_release - (operators.dirichlet_coupling @ density.T * weights.T).sum(axis=1).T
    fluxes, cells = totals @ rates.sinks.T + absorbed @ rates.absorbs.T, [totals[:, MASS]]
    for arm, occupancy, response in zip(rates.arms, occupancies, responses, strict=True):
        cells += [arm.rate * totals[:, arm.term] * stage for stage in occupancy]
        if arm.output is not None:
            fluxes[:, arm.output] = arm.rate * totals[:, arm.term] * response.activated
            cells.append(fluxes[:, arm.output] / shifts)
    return fluxes, np.column_stack(cells), (kept * totals).sum(axis=1)
