"""The error in the first activation among m cells.

It is decided by the earliest 1/m of the flux, which the flux's transform isolates at the shift where it has fallen to
about 1/m. Whatever the flux rises like, the relative error there is about that of the first time. For a rise like tⁿ
it is n times too much. For a rise like exp(−c/t), the time is set at about three times the shift, where the mesh's
dispersion has made the error 15 times larger, and a relative error in the flux moves that time a tenth as much.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from tcell_fem.adaptivity.estimate import Estimate
from tcell_fem.adaptivity.goals import Goal
from tcell_fem.arrays import Array
from tcell_fem.linalg.linear import TIGHTEST
from tcell_fem.model import Study
from tcell_fem.model.tables import RTOL_RANGE
from tcell_fem.results.types import FirstOf, Outcome, Passage
from tcell_fem.solvers.body import Body, Search, solve
from tcell_fem.solvers.moments import TOLERANCE
from tcell_fem.solvers.time.history import History

FIRST_OF = 5.0  # times rtol: the error allowed in each statistic of the first activation
OF_TIMES = np.array([1.5, 4.0])  # the relative errors of its mean time and its deviation, over that of the transform
UNRESOLVED = 0.3  # a transform with this relative error says nothing of the first activation
TIGHTER = 100  # each repeat of the time stepping divides its tolerance by this,
LEFT = 0.3  # and is taken to leave this much of the change that it made
LOOSEST = 1e-4  # at looser tolerances, steps are as long as they may grow, and two runs differ too little
RUNGS = 4  # to each doubling of the shift. Nearby numbers of cells share one
ROUGHER = 1e4  # times the solver's tolerance, while the rung is sought
STRIDE = 3 * RUNGS  # of the search, between whose steps the rung is interpolated


class Onset(NamedTuple):
    """The transform that stands for the first of m cells."""

    shift: float
    transform: float
    doubt: float  # its relative error
    latest: float  # the mean time of the earliest part of the flux that is resolved; the first activation is no later
    share: float  # how far the first activation is that of many cells, and not just any activation


class Onsets:
    """Finds them on one mesh, for an outcome that can happen."""

    def __init__(
        self, estimate: Callable[[Search], Estimate], body: Body, stationary: Search, output: int, rtol: float
    ) -> None:
        self.estimate, self.body, self.output, self.rtol = estimate, body, output, rtol
        self.probability, self.mean_time = stationary.moments(output).probability, stationary.moments(output)[1] or 0.0
        self._transform, self._estimate = cache(self._solve), cache(self._solve_with_adjoint)

    def __call__(self, searchers: int) -> tuple[Onset, Goal]:
        expected = searchers * self.probability
        level, share = self.probability / (1 + expected), expected / (1 + expected)
        tolerance = float(np.clip(10 ** math.floor(math.log10(0.01 * self.rtol / searchers)), TIGHTEST, TOLERANCE))
        rough = ROUGHER * tolerance
        rung = 0  # for fewer cells than that, the shift 1/τ* does no harm
        while self._transform(rung, rough) > level and self._shift(rung) < 1e250:
            rung += STRIDE
        if rung and (after := self._transform(rung, rough)) > 0:
            before = self._transform(rung - STRIDE, rough)
            rung -= int(STRIDE * np.clip(math.log(level / after) / math.log(before / after), 0, 1))

        transform, found = self._estimate(rung, tolerance)
        resolved = rung
        while resolved > 0 and self._doubt(resolved, tolerance) > UNRESOLVED:
            resolved -= RUNGS
        onset = Onset(
            self._shift(rung),
            transform,
            self._doubt(rung, tolerance),
            self._mean(resolved, tolerance) if resolved < rung else self.mean_time,
            share,
        )
        return onset, Goal(
            found, np.array(FIRST_OF * self.rtol / (OF_TIMES.max() * share) * max(transform, level / 10))
        )

    def _shift(self, rung: int) -> float:
        return 2 ** (rung / RUNGS) / self.mean_time

    def _solve(self, rung: int, tolerance: float) -> float:
        return float(solve(self.body, self._shift(rung), tolerance=tolerance).fluxes[0, self.output])

    def _solve_with_adjoint(self, rung: int, tolerance: float) -> tuple[float, Estimate]:
        search = solve(self.body, self._shift(rung), adjoints=[self.output], tolerance=tolerance)
        return float(search.fluxes[0, self.output]), self.estimate(search)

    def _doubt(self, rung: int, tolerance: float) -> float:
        transform, found = self._estimate(rung, tolerance)
        return float(found.errors[0, 0]) / transform if transform > 1e-300 else math.inf

    def _mean(self, rung: int, tolerance: float) -> float:
        """Of the flux weighted by exp(−st), which is the slope of the transform's logarithm."""
        if rung <= 0:
            return self.mean_time
        before, after = self._transform(rung - RUNGS, tolerance), self._transform(rung, tolerance)
        return math.log(before / after) / self._shift(rung - RUNGS) if before > after > 0 else self.mean_time


def firsts_of(
    study: Study, one: Outcome, onsets: dict[int, Onset], history: History, step: Callable[[float], History]
) -> tuple[FirstOf, ...]:
    """The first of each number of cells. `one` is a single cell's stationary result, and `history` was made by `step`.

    Errors that are nothing beside the whole flux pile up in its earliest part, where no single step can see them. So
    the stepping is repeated at ever tighter tolerances, until two runs agree.
    """
    output, rtol = study.activations.index(study.focus), study.solver.rtol

    def moments(run: History) -> Array:
        found = [run.first_of(output, searchers) for searchers in study.output.searchers]
        return np.array([[value or 0.0 for value in each] for each in found])

    if not study.output.searchers:
        return ()
    tolerance, tightest, latest = min(rtol, LOOSEST), RTOL_RANGE[0] / 2, moments(history)
    change = np.abs(moments(step(TIGHTER * rtol)) - latest) if rtol / TIGHTER < tightest else np.inf + latest
    while (tolerance := tolerance / TIGHTER) >= tightest and (LEFT * change > rtol * np.abs(latest)).any():
        history, previous = step(tolerance), latest
        change = np.abs((latest := moments(history)) - previous)
    return tuple(
        _first_of(history, output, one, searchers, study.focus, onsets.get(searchers), LEFT * stepping[1:])
        for searchers, stepping in zip(study.output.searchers, change, strict=True)
    )


def _first_of(
    history: History, output: int, one: Outcome, searchers: int, name: str, onset: Onset | None, stepping: Array
) -> FirstOf:
    """`stepping` is what the time steps leave in its mean and deviation."""
    first, stepped = history.first_of(output, searchers), history.first_of(output)
    of_one = one.error.probability + abs(stepped.probability - one.probability)
    survive = math.exp((searchers - 1) * math.log1p(-float(np.clip(one.probability - of_one, 0, 1 - 1e-16))))
    probability = min(searchers * survive * of_one + 2e-16 * abs(first.probability), 1.0)
    if onset is None or not (one.mean_time and one.std_time and first.mean_time):
        return FirstOf(first.probability, None, None, searchers, name, Passage(probability, None, None))

    doubt = onset.doubt + abs(history.transform(output, onset.shift) - onset.transform) / max(onset.transform, 1e-300)
    if onset.share * doubt > UNRESOLVED or not first.std_time:
        return FirstOf(*first, searchers, name, Passage(probability, *[max(onset.latest, first.mean_time)] * 2))
    times, own, errors = (np.array([p.mean_time or 0.0, p.std_time or 0.0]) for p in (one, stepped, one.error))
    relative = (errors + np.abs(own - times)) / times * (1 - onset.share) + onset.share * doubt * OF_TIMES
    return FirstOf(*first, searchers, name, Passage(probability, *(relative * first[1:] + stepping).tolist()))
