"""Stepping every field from the release until the search is over, with each step's length chosen by its error."""

import math
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import SolverError
from tcell_fem.solvers.body import Body
from tcell_fem.solvers.moments import Moments
from tcell_fem.solvers.time import laguerre
from tcell_fem.solvers.time.dynamics import Dynamics, dynamics_of
from tcell_fem.solvers.time.history import History

MAX_ATTEMPTS = 50_000
SAFETY = 0.1  # of rtol, for the error of one step
MIN_GROWTH, MAX_GROWTH = 0.2, 5.0  # from one step's length to the next, since the error's order holds only so far
CAUTION = 0.85  # of the length that would just meet the tolerance, so that few steps are rejected
STRETCH = 1.1  # a step may be this much longer to reach a stop, and leave no sliver before it
RAREST = 1e-5  # the flux of a less likely loss or exit is followed no more closely than this one's

AtStop = Callable[[float, list[Array], Array], None]
Record = tuple[Array, ...]  # of a `Step`, without its two states


class Step(NamedTuple):
    """The end of a step, the last term of its series, and the outputs of every term."""

    state: Array
    last_term: Array
    fluxes: Array
    cumulative: Array
    cells: Array


def take_step(dynamics: Dynamics, state: Array, reached: Array, length: float, tolerance: float) -> Step:
    """One step of `laguerre`'s method. `reached` holds each output's cumulative probability at its start."""
    shift = 1 / (laguerre.GAMMA * length)
    backward_euler = dynamics.backward_euler(shift, tolerance)
    end, rest, readings = np.zeros_like(state), state, []
    for weight in laguerre.END:
        share = _share(dynamics, rest, state) if dynamics.is_3d else 1.0  # a small term needs fewer iterations
        term = backward_euler(rest, tolerance / min(max(share, 1e3 * tolerance), 1.0))
        rest = rest - term
        end += weight * term
        readings.append(dynamics.outputs(term, -shift * rest))
    fluxes, cells = map(np.array, zip(*readings, strict=True))
    cumulative = np.diff(fluxes, axis=0, prepend=0) / shift
    cumulative[0] += reached
    return Step(end, term, fluxes, cumulative, cells)


def _share(dynamics: Dynamics, part: Array, state: Array) -> float:
    with np.errstate(over="ignore"):
        return float(np.max(dynamics.peaks(part) / (dynamics.peaks(state) + 1e-300)))


def evolve(
    body: Body,
    expected: Sequence[Moments],
    rtol: float,
    *,
    stops: Sequence[float] = (),
    until: float = 0.0,
    searchers: int = 1,
    at_stop: AtStop = lambda time, states, reached: None,
    progress: Callable[[float], None] = lambda fraction: None,
) -> History:
    """Step until what is left cannot move the moments, and past `until` and the `stops`, which are hit exactly.

    `at_stop` gets the time, each node's state and each output's cumulative probability.
    `expected` has each outcome's stationary moments. They only set the scale below which a flux is negligible.
    """
    dynamics = dynamics_of(body)
    control = _StepSizeController(dynamics, expected, rtol, searchers)
    tolerance = _solver_tolerance(rtol)
    state, at_once = dynamics.start(tolerance)
    reached = at_once
    start, pending = state, sorted(set(stops), reverse=True)
    times, length, searched = [0.0], control.first_step, None
    records: list[Record] = []

    for _ in range(MAX_ATTEMPTS):
        time = times[-1]
        if pending and pending[-1] == time:
            at_stop(pending.pop(), dynamics.nodes(state), reached)
        if searched and not pending and time >= until:
            first = _first_row(dynamics, start, at_once, times[1], tolerance)
            return _history(np.array(times), records, first, searched)

        end = pending[-1] if pending and time + STRETCH * length >= pending[-1] else time + length
        if not time < end < 1e305:
            break
        step = take_step(dynamics, state, reached, end - time, tolerance)
        error = control.error(step, end)
        growth = min(MAX_GROWTH, max(MIN_GROWTH, CAUTION * (error + 1e-300) ** (-1 / (laguerre.STAGES - 1))))
        cut_short = error <= 1 and end - time < 0.99 * length  # by a stop, which says nothing against the length
        length = max(length if cut_short else 0.0, (end - time) * growth)
        if error <= 1:
            state, reached = step.state, laguerre.END @ step.cumulative
            times.append(end)
            records.append(step[2:])
            progress(control.fraction_done(end))
            if not searched and control.is_over(step, times[-2], end):
                searched = len(records)
    raise SolverError(f"time stepping could not meet rtol = {rtol:g} beyond t = {times[-1]:.3g}; loosen solver.rtol")


def retrace(body: Body, times: Array, rtol: float, *, stops: Sequence[float], at_stop: AtStop) -> History:
    """Like `evolve`, but in the steps between these times, which include the `stops`."""
    dynamics, tolerance, wanted = dynamics_of(body), _solver_tolerance(rtol), set(stops)
    state, reached = dynamics.start(tolerance)
    first = _first_row(dynamics, state, reached, times[1], tolerance)
    records: list[Record] = []
    if 0 in wanted:
        at_stop(0.0, dynamics.nodes(state), reached)
    for start, end in pairwise(times.tolist()):
        step = take_step(dynamics, state, reached, end - start, tolerance)
        state, reached = step.state, laguerre.END @ step.cumulative
        records.append(step[2:])
        if end in wanted:
            at_stop(end, dynamics.nodes(state), reached)
    return _history(times, records, first, len(records))


def _solver_tolerance(rtol: float) -> float:
    return max(1e-5 * rtol, 1e-13)


def _first_row(
    dynamics: Dynamics, state: Array, at_once: Array, first_step: float, tolerance: float
) -> tuple[Array, Array, Array]:
    """The fluxes, cumulative probabilities and cells at t = 0."""
    shift = 1e3 / first_step
    slope = (dynamics.backward_euler(shift, tolerance)(state, tolerance) - state) * shift
    fluxes, cells = dynamics.outputs(state, slope)
    return fluxes, at_once, cells


def _history(times: Array, records: list[Record], first: tuple[Array, Array, Array], searched: int) -> History:
    fluxes, cumulative, cells = map(np.array, zip(*records, strict=True))
    return History(times, fluxes, cumulative, cells, first, searched)


class _StepSizeController:
    """Measures a step's error against each activation flux, however small, and against each group of fields."""

    def __init__(self, dynamics: Dynamics, expected: Sequence[Moments], rtol: float, searchers: int) -> None:
        self.dynamics, self.rtol, self.tolerance = dynamics, rtol, SAFETY * rtol
        self.noise = 10 * _solver_tolerance(rtol) if dynamics.is_3d else 1e-13
        self.floors: Array | float = 1e-280

        self.probabilities = np.array([abs(moments.probability) for moments in expected])
        self.durations = np.array([math.hypot(m.mean_time or 0.0, m.std_time or 0.0) for m in expected])
        self.lengths = self.durations.copy()  # which outlast the search, when `durations` become zero
        self.watched = np.flatnonzero(self.durations > 0)
        self.horizon = max(*self.durations, dynamics.longest_stay)
        self.negligible = 1e-2 * np.minimum(self.probabilities, 1 / searchers)
        self.second_moments = np.zeros(len(expected))  # so far, over each probability and squared duration
        self.first_step = float(0.1 / max([dynamics.fastest, *(searchers / self.durations[self.watched])]))

    def error(self, step: Step, time: float) -> float:
        """The error as a fraction of what is allowed."""
        dynamics = self.dynamics
        sizes, errors = dynamics.sizes(step.state), dynamics.sizes(step.last_term)
        worst = float(np.max(errors / (sizes + self.floors + 1e-20 * sizes.sum())))
        fluxes, rounding = laguerre.END @ step.fluxes, self.noise * dynamics.gross(step.state) / self.tolerance
        for output, duration in enumerate(self.durations[: dynamics.activations]):
            if duration > 0:
                span = min(duration + time, 1e15 * time)  # a flux that lasts this long adds its share of probability
                floor = self.negligible[output] / span * (duration / (duration + time)) ** 2
                allowed = abs(fluxes[output]) + floor + rounding[output] + 1e-300
                worst = max(worst, abs(step.fluxes[-1, output]) / allowed)
        others = self.watched[self.watched >= dynamics.activations]  # against their peaks, at the least
        peaks = np.maximum(self.probabilities[others], RAREST) / self.lengths[others] + np.abs(fluxes[others])
        peaks += rounding[others]
        worst = max(worst, np.max(np.abs(step.fluxes[-1, others]) / peaks, initial=0))
        error = worst * abs(laguerre.END[-1]) / self.tolerance
        return error if math.isfinite(error) else math.inf

    def is_over(self, step: Step, start: float, end: float) -> bool:
        """Whether the cells still searching could no longer move any outcome's second moment."""
        watched = self.watched
        fluxes = np.abs(laguerre.END @ step.fluxes[:, : len(self.durations)])
        gained = np.abs((laguerre.END - laguerre.START) @ step.cumulative)[watched]
        alive = np.abs(laguerre.END @ step.cells)[self.dynamics.alive].sum()
        shares = np.maximum(fluxes[watched] / (fluxes.sum() + 1e-300) / self.probabilities[watched], 1)
        with np.errstate(over="ignore", invalid="ignore"):
            self.second_moments[watched] += (
                gained / self.probabilities[watched] * (start / self.durations[watched]) ** 2
            )
            left = alive * shares * ((end + self.horizon) / self.durations[watched]) ** 2
        over = alive < 1e-250 or bool((left <= 1e-2 * self.rtol * np.minimum(self.second_moments[watched], 1)).all())
        if over:  # late snapshots are followed down to a level that no plot shows, and no further
            self.floors = self.floors + 1e-12 * self.dynamics.sizes(step.state)
            self.durations[:] = 0
        return over

    def fraction_done(self, time: float) -> float:
        return min(1.0, math.log1p(time / self.first_step) / math.log1p(30 * self.horizon / self.first_step + 1))
