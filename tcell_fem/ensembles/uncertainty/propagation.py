"""How far the answer could move, when some keys are known only to within a range; and which of them move it."""

import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.ensembles.batch import Row
from tcell_fem.ensembles.results import Distribution, Range, SobolIndex, Uncertainty
from tcell_fem.ensembles.scalars import bounds, scalar
from tcell_fem.ensembles.uncertainty.samples import FEWEST, REPLICATES, FluxSamples, Samples
from tcell_fem.errors import InputError, SolverError
from tcell_fem.model import Study
from tcell_fem.model.section import is_list
from tcell_fem.solvers.moments import Moments

MAX_RANGES, MAX_SAMPLES = 30, 1_000_000
FIRST_DRAWS = 2 * FEWEST  # of each replicate
MOST_BY_DEFAULT = 200_000  # samples, beyond which none are added unasked
GOOD = 0.005  # the standard error of an index, and the relative one of a mean: twice that is the 1% that is aimed at
NUMERICAL = 3.0  # a statistic that varies by less than this many times its error has no indices
QUANTILES = 0.5, 0.025, 0.975
BAND_TIMES = 160
BAND_START, BAND_END = 300, 6  # it runs from a low mean time over the one, to so many deviations past a high one

log = logging.getLogger("tcell_fem")


def read_ranges(study: Study, ranges: Mapping[str, Sequence[Any]]) -> list[Range]:
    if not isinstance(ranges, Mapping) or not 0 < len(ranges) <= MAX_RANGES:
        raise InputError(f'give from 1 to {MAX_RANGES} ranges, such as {{"kinetics.forward": (1, 4, "log")}}')
    if taken := {"ranges", "samples", "warnings"}.intersection(study.activations):
        raise InputError(f"{taken.pop()!r} is taken by a key of uncertainty.json; choose another name", "arms")
    found = []
    for key, given in ranges.items():
        if not is_list(given) or len(given) < 2 or list(given[2:]) not in ([], ["log"]):
            raise InputError('needs a range (low, high), or (low, high, "log")', key)
        scalar(study, key)
        found.append(Range(key, *bounds(study, key, given[:2]), len(given) > 2))
        if found[-1].log and found[-1].low <= 0:
            raise InputError("needs positive ends for a logarithmic range", key)
    return found


def propagate(
    samples: Samples,
    missing: Callable[[], Iterator[Row]],
    rows: dict[int, Row],
    count: int | None,
    executor: Executor | None,
    progress: Callable[[float], None],
) -> Uncertainty:
    """`missing` solves the samples that are not yet among the `rows`. With no `count`, they double until enough."""
    study, each_draw = samples.study, REPLICATES * samples.per_draw
    if count is not None and (isinstance(count, bool) or count not in range(1, MAX_SAMPLES + 1)):
        raise InputError(f"the number of samples must be a whole number from 1 to the limit of {MAX_SAMPLES:,}")
    draws = FIRST_DRAWS if count is None else FEWEST * math.ceil(count / each_draw / FEWEST)
    while True:
        samples.grow(draws)
        log.info("Solving %s samples", f"{samples.size:,}")
        for row in missing():
            rows[row.place] = _solved(samples, row)
            progress(min(len(rows) / samples.size, 1.0))
        columns = {
            name: np.array([rows[place].values.get(name) for place in range(samples.size)], dtype=float)
            for name in samples.columns
        }
        statistics = {
            outcome: {
                key: _distribution(samples, columns[f"{outcome}.{key}"], columns["accuracy"]) for key in Moments._fields
            }
            for outcome in (name.removesuffix(".probability") for name in columns if name.endswith(".probability"))
        }
        worst = _sampling_error(statistics[study.focus])
        if count is not None or worst <= GOOD or 2 * samples.size > MOST_BY_DEFAULT:
            break
        draws *= 2

    band, notes = _band(samples, rows, statistics[study.focus], executor)
    notes = [*_row_notes(samples, rows, columns), *notes]
    if worst > GOOD and count is None:
        notes.append(
            f"after {samples.size:,} samples, a mean or an index is only good to about {2 * worst:.0%}, since a few "
            "samples dominate it; narrow the ranges, ask for more samples, or go by the median"
        )
    points = [samples.point(place) for place in range(samples.size)]
    drawn = {each.key: np.array([point[each.key] for point in points]) for each in samples.ranges}
    return Uncertainty(study, samples.ranges, statistics, drawn | columns, band, tuple(notes))


def _solved(samples: Samples, row: Row) -> Row:
    """To leave a failure out would bias every number."""
    if not row.problem:
        return row
    point = ", ".join(f"{key} = {value:.4g}" for key, value in samples.point(row.place).items())
    raise (InputError if row.refused else SolverError)(f"at {point}: {row.problem}")


def _distribution(samples: Samples, values: Array, accuracy: Array) -> Distribution | None:
    if np.isnan(values).any():
        return None
    size = float(np.abs(values).max()) or 1.0  # so that no square overflows
    by_replicate, indices = samples.by_replicate(values / size), list[SobolIndex]()
    if np.std(values / size) > NUMERICAL * np.sqrt(np.mean((np.maximum(accuracy, 1e-12) * values / size) ** 2)):
        found, errors = _jackknife(_sobol_indices, by_replicate)
        indices = [
            SobolIndex(r.key, *numbers)
            for r, numbers in zip(samples.ranges, np.vstack([found, errors]).T.tolist(), strict=True)
        ]
    mean, error = (size * float(each) for each in _jackknife(np.mean, by_replicate))
    median, low, high = np.quantile(values, QUANTILES).tolist()
    return Distribution(mean, median, low, high, error, tuple(indices))


def _sobol_indices(values: Array) -> Array:
    """(2, keys): the first-order ones by Saltelli's estimator (2010), and the total ones by Jansen's."""
    a, b, *mixed = values - values.mean()
    changes = np.array(mixed) - a
    return np.mean([b * changes, changes**2 / 2], axis=(2, 3)) / (np.mean([a**2, b**2]) + 1e-300)


def _jackknife(statistic: Callable[[Array], Any], values: Array) -> tuple[Array, Array]:
    """The statistic of all the replicates, and its standard error from leaving out each in turn."""
    without = np.array([statistic(np.delete(values, replicate, axis=1)) for replicate in range(REPLICATES)])
    return statistic(values), np.sqrt((REPLICATES - 1) * without.var(axis=0))


def _sampling_error(found: dict[str, Distribution | None]) -> float:
    """The largest, for the probability and the mean time."""
    errors = [0.0]
    for each in filter(None, (found["probability"], found["mean_time"])):
        errors.append(each.mean_error / (abs(each.mean) or 1.0))
        errors += [error for index in each.sobol for error in (index.first_error, index.total_error)]
    return max(errors)


def _row_notes(samples: Samples, rows: dict[int, Row], columns: dict[str, Array]) -> Iterator[str]:
    if warned := [rows[place].warning for place in range(samples.size) if rows[place].warning]:
        yield f"{len(warned):,} of {samples.size:,} samples have a warning; the first: {warned[0]}"
    for name in samples.study.activations:
        if 0 < (lacking := np.isnan(columns[f"{name}.mean_time"]).sum()) < samples.size:
            yield f"{name} is too rare to have a time in {lacking:,} samples, so its times have no distribution"


def _band(
    samples: Samples, rows: dict[int, Row], found: dict[str, Distribution | None], executor: Executor | None
) -> tuple[dict[str, Array], list[str]]:
    if not ((mean := found["mean_time"]) and (deviation := found["std_time"])):
        return {}, []
    log.info("Solving for the band around J*(t)")
    times = np.geomspace(mean.low / BAND_START, mean.high + BAND_END * deviation.high, BAND_TIMES)
    try:
        curves = sorted(FluxSamples(samples, rows, times).rows(executor), key=lambda row: row.place)
    except Exception as error:  # the samples may have taken hours, and no statistic needs the band
        return {}, [f"J*(t) has no band, since its curves failed: {str(error) or type(error).__name__}"]
    if failed := [row.problem for row in curves if row.problem]:
        return {}, [f"J*(t) has no band, since some of its curves failed: {failed[0]}"]
    fluxes = np.array([list(row.values.values()) for row in curves], dtype=float).reshape(-1, REPLICATES, 2, len(times))
    quantiles, errors = _jackknife(lambda values: np.quantile(values, QUANTILES, axis=(0, 1, 2)), fluxes)
    names = "median", "low", "high"
    band = {"time": times} | dict(zip(names, quantiles.clip(0), strict=True))
    band |= {f"{name}_error": error for name, error in zip(names, errors, strict=True)}
    return band, [f"in the band, {row.warning}" for row in curves if row.warning][:1]
