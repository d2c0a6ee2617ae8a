"""Maximum likelihood for some keys of a study: a search on a reduced model, and checks of it on refined ones."""

import logging
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.ensembles.fit.dependence import dependence
from tcell_fem.ensembles.fit.identifiability import intervals
from tcell_fem.ensembles.fit.likelihood import NO_CHANCE, likelihood_of
from tcell_fem.ensembles.fit.optimum import FLAT, LogLikelihood, Point
from tcell_fem.ensembles.fit.prediction import NEGLIGIBLE, Predictor
from tcell_fem.ensembles.fit.profiles import BETTER, BetterOptimum, Side, profile
from tcell_fem.ensembles.fit.visits import tied_times
from tcell_fem.ensembles.results import Fit
from tcell_fem.ensembles.scalars import bounds, scalar
from tcell_fem.errors import InputError, SolverError
from tcell_fem.model import Study
from tcell_fem.model.observations import CENSORED, Observations
from tcell_fem.model.section import is_list
from tcell_fem.threads import serial_blas

MAX_FREE = 12
REACH = math.log(1e4)  # each way from the study's value, for a key without bounds
SCATTER = math.log(30)  # each way, within which its other starts lie
CANDIDATES, STARTS = 32, 3  # quasi-random points, and how many of the likeliest start a local search
NEAR = math.log(4)  # after an optimum that is further from their centre, or misfits, more are scattered around it
MOST_SCATTERS, MOST_ROUNDS = 4, 6
HELD_BACK = 2.0  # the log-likelihood's slope at a bound, from which the data are said to contradict it
FEW_POINTS = 20  # more than the parameters: with fewer, a fitted noise level is itself much in doubt

log = logging.getLogger("tcell_fem")

Free = Mapping[str, Sequence[Any] | None]


class FreeKeys(NamedTuple):
    keys: list[str]
    start: Array  # the logarithms of their first values,
    bounds: Array  # (2, keys): and of their bounds
    given: Array  # whether each one's bounds are the user's


def read_free(study: Study, free: Free | Sequence[str]) -> FreeKeys:
    keys = [free] if isinstance(free, str) else list(free)
    if not 0 < len(keys) <= MAX_FREE:
        raise InputError(f"a fit frees from 1 to {MAX_FREE} keys, such as kinetics.forward; this has {len(keys)}")
    found = []
    for key in keys:
        value, ends = scalar(study, key), free[key] if isinstance(free, Mapping) else None
        if keys.count(key) > 1:
            raise InputError("is freed twice", key)
        if ends is None and not 0 < value < math.inf:
            raise InputError(f"is {value:g}, and a fit must start from a positive value; give it one, or bounds", key)
        if ends is None:
            found.append((math.log(value), math.log(value) - REACH, math.log(value) + REACH, False))
            continue
        if not is_list(ends) or len(ends) != 2:
            raise InputError("needs bounds (low, high), or None", key)
        low, high = bounds(study, key, ends)
        if low < 0:
            raise InputError("must have bounds that are not negative, since its logarithm is fitted", key)
        limits = math.log(low) if low else math.log(high) - 2 * REACH, math.log(high)
        inside = limits[0] <= math.log(value) <= limits[1] if value > 0 else False
        found.append((math.log(value) if inside else sum(limits) / 2, *limits, True))
    table = np.array(found).T
    return FreeKeys(keys, table[0], table[1:3], table[3] > 0)


def fit_to(study: Study, data: Observations, free: Free | Sequence[str], seed: int) -> Fit:
    with serial_blas():
        try:
            return _Fitting(study, data, free).result(seed)
        except np.linalg.LinAlgError as error:
            raise SolverError(
                f"the fit reached values at which the model cannot be solved ({error}); start nearer the answer, or "
                "give bounds"
            ) from None


def _sets(study: Study, changes: Mapping[str, Any], key: str, value: float) -> bool:
    """Whether the changes set this key, which can have this value. An arm or a site may go by its name or its index."""
    return key in changes or scalar(study.replace({key: value}).replace(changes), key) != value


class _Fitting:
    def __init__(self, study: Study, data: Observations, free: Free | Sequence[str]) -> None:
        self.study, self.data, self.predictor = study, data, Predictor(study, data)
        self.keys, self.start, limits, self.given = read_free(study, free)
        self.likelihood = likelihood_of(data, self.predictor.is_flux, study.solver.rtol)
        self.surface = LogLikelihood(self.likelihood, self._predicted, limits)
        self.unknowns = len(self.keys) + len(set(self.likelihood.noise(np.zeros(len(data.times))).values()))
        if self.unknowns > len(data.times):
            noise = ", with the noise level," * (self.unknowns > len(self.keys))
            raise InputError(
                f"{data.source}: there are more parameters{noise} than data: {self.unknowns} against "
                f"{len(data.times)}; free fewer keys"
            )
        if data.values is not None and data.sd is None and data.cells is None and not data.values.any():
            raise InputError(f"{data.source}: every value is 0, which shows no noise level; add `cells` or `sd`")
        for index, changes in enumerate(data.conditions):
            if both := [key for key, value in self._values(self.start).items() if _sets(study, changes, key, value)]:
                line = data.lines[data.condition == index][0]
                raise InputError(f"is set by line {line} of {data.source}, and so cannot be fitted too", both[0])

    def result(self, seed: int) -> Fit:
        floors = self.predictor.with_floors(self._values(self.start))[1]
        self._refuse(floors == 0, "never happens in this study, since its rate is zero")
        best, sides = self._converged(seed)
        predicted = self.surface.predicted(best.x)
        parameters, notes = intervals(self.keys, best, sides, self.given, self.surface.pressed(best.x) > HELD_BACK)
        noise, values = self.likelihood.noise(predicted), self._values(best.x)
        notes = [*self.data.notes, *self.predictor.notes, *notes, *self._notes(predicted, noise)]
        residuals = self.likelihood.deviations(predicted) / self.likelihood.unit(predicted)
        if self.likelihood.is_squares:
            scores, covariance = self.surface.scores(best.x), self.surface.covariance(best.x)
            notes += dependence(self.data, predicted, residuals, scores, covariance, self.study.solver.rtol)
        else:
            notes += tied_times(self.data, self.study.units)
        return Fit(
            study=self.study.replace(values),
            parameters=parameters,
            log_likelihood=best.log_likelihood,
            noise=noise,
            aic=2 * self.unknowns - 2 * best.log_likelihood,
            data=self.data,
            curves=tuple(self.predictor.curves(values)),
            residuals=residuals if self.likelihood.is_squares else None,
            warnings=tuple(notes),
        )

    def _converged(self, seed: int) -> tuple[Point, list[tuple[Side, Side]]]:
        """An optimum and its profiles, of a model that refined solves bear out there and at the intervals' ends."""
        maxima, searched, checked = [self.surface.at(self.start)], False, False
        for _ in range(MOST_ROUNDS):
            if not searched:
                log.info("Searching from several starts")
                maxima, searched = self._maxima(maxima[0].x, seed), True
            log.info("Checking the optimum on a refined solve")
            if self._changed_at(maxima[0].x, closely=True):
                searched = checked
                maxima, checked = [self.surface.maximise(point.x) for point in maxima[: None if searched else 1]], True
                maxima.sort(key=lambda point: -point.log_likelihood)
                continue
            self._refuse_the_impossible(maxima[0].x)
            if (best := self.surface.converged_maximum(maxima[0].x)) is None:
                break
            log.info("Profiling")
            try:
                sides = profile(self.surface, best, [self.surface.at(point.x) for point in maxima[1:]])
            except BetterOptimum as better:
                maxima = [self.surface.maximise(better.point.x), best, *maxima[1:]]
                continue
            maxima[0], ends = best, [side.end.x for both in sides for side in both if side.end and not side.held]
            if not [x for x in ends if self._changed_at(x, closely=False)]:
                return best, sides
        self._refuse_the_impossible(maxima[0].x)
        reached = ", ".join(f"{key} = {value:.4g}" for key, value in self._values(maxima[0].x).items())
        raise SolverError(
            f"the fit did not converge; it had reached {reached}. Start nearer the answer, give bounds, free fewer "
            "keys, or tighten solver.rtol"
        )

    def _maxima(self, start: Array, seed: int) -> list[Point]:
        """The best first."""
        from scipy.stats import qmc

        engine, found, centre = qmc.Sobol(len(start), rng=seed), [self.surface.maximise(start)], start
        for again in range(MOST_SCATTERS):
            around = np.clip(centre + np.array([[-SCATTER], [SCATTER]]), *self.surface.bounds)
            low, high = np.where(self.given & (not again), self.surface.bounds, around)
            scattered = map(self.surface.at, low + (high - low) * engine.random(CANDIDATES))
            starts, before = sorted(scattered, key=lambda point: -point.log_likelihood)[:STARTS], found[0]
            found += [self.surface.maximise(point.x) for point in starts]
            best = (found := sorted(found, key=lambda point: -point.log_likelihood))[0]
            gained = not again or best.log_likelihood > before.log_likelihood + BETTER
            far = gained and np.abs(best.x - centre).max() > NEAR
            if not (far or self.likelihood.misfit(self.surface.predicted(best.x), self.unknowns)):
                break
            centre = best.x
        return found[: STARTS + 1]

    def _changed_at(self, x: Array, closely: bool) -> bool:
        """Whether a refined solve there has changed the model. Only what moves the estimates counts as a change."""
        scores, unit = self.surface.scores(x), self.likelihood.unit(self.surface.predicted(x))
        directions, sizes, _ = np.linalg.svd(scores, full_matrices=False)
        directions *= sizes / np.sqrt(sizes**2 + FLAT)

        def shift(one: Array, other: Array) -> float:
            change = self.likelihood.deviations(one) - self.likelihood.deviations(other)
            return float(np.linalg.norm(change @ directions)) / unit

        changed = self.predictor.check(self._values(x), shift, closely)
        self.surface.forget()
        return changed

    def _values(self, x: Array) -> dict[str, float]:
        return dict(zip(self.keys, np.exp(x).tolist(), strict=True))

    def _predicted(self, x: Array) -> Array:
        """Values that cannot be solved for explain nothing."""
        try:
            predicted = self.predictor(self._values(x))
        except (InputError, SolverError, np.linalg.LinAlgError):
            return np.zeros(len(self.data.times))
        return np.clip(np.nan_to_num(predicted), -1e100, 1e100)

    def _refuse_the_impossible(self, x: Array) -> None:
        data, (predicted, floors) = self.data, self.predictor.with_floors(self._values(x))
        cause = "is impossible in the model, or too unlikely to compute, even at the best fit"
        if data.values is None:
            self._refuse((predicted < 2 * floors) | self.predictor.doubtful, cause)
        elif data.cells is not None:
            none, every = predicted < NO_CHANCE, predicted > 1 - NO_CHANCE
            self._refuse((none & (data.values > 0)) | (every & (data.values < 1)), cause)

    def _refuse(self, rows: Array, cause: str) -> None:
        if rows.any():
            data, row, more = self.data, rows.argmax(), np.count_nonzero(rows) - 1
            what = (
                "a cell that is still searching"
                if data.quantities[row] == CENSORED
                else repr(str(data.quantities[row]))
            )
            what += "" if data.values is None else f" = {data.values[row]:g}"
            raise InputError(
                f"{data.source}: line {data.lines[row]}{f' and {more:,} more' * bool(more)}: {what} at the time "
                f"{data.times[row]:g} × {self.study.units.time} {cause}; check the row, its unit and the study"
            )

    def _notes(self, predicted: Array, noise: dict[str, float]) -> Iterator[str]:
        if noise:
            fluxes = set(self.data.quantities[self.predictor.is_flux].tolist())
            per = {name: f" per {self.study.units.time}" * (name in fluxes) for name in noise}
            levels = ", ".join(f"{level:.2g}{per[name]} for {name}" for name, level in noise.items())
            few = len(predicted) < self.unknowns + FEW_POINTS
            yield (
                f"the curves have no `sd` or `cells`, so their noise was fitted too: a standard deviation of {levels}"
                + ". From so few points, it makes the intervals somewhat too narrow" * few
            )
        if misfit := self.likelihood.misfit(predicted, self.unknowns):
            yield misfit
        if self.predictor.shift > NEGLIGIBLE:
            yield (
                f"the model's numerical error may move the estimates by {self.predictor.shift:.1g} standard errors; "
                "raise solver.max_dofs, tighten solver.rtol, or remove geometry.size"
            )
