"""Signs that the points of a curve share their errors, although the likelihood takes them as independent."""

import math

import numpy as np
from scipy.special import gammaln, ndtr, xlogy

from tcell_fem.arrays import Array
from tcell_fem.ensembles.fit.likelihood import NO_CHANCE
from tcell_fem.model.observations import REMAINING, Observations

RULED_OUT = -2.0  # the log-likelihood ratio of a cohort to independent counts, below which the counts are no cohort
CONVINCING = 20.0  # the odds, for each series tried, from which one is a cohort whatever the others are
NOTICEABLE = 1.15  # a 95% interval that is too narrow by this factor holds the truth 91% of the time
BY_CHANCE = 0.02  # a serial correlation of the residuals with less chance than this gets a warning
FEWEST_NEIGHBOURS = 6  # pairs of points, to judge it by
NOISELESS = 0.1  # of their errors: residuals below this are those of computed data,
NUMERICAL = 3.0  # and so are those below this many times the model's own error
SAME_COUNT = 0.1  # relative: standard errors with two digits give one number of cells to within this,
FEWEST_ERRORS = 4  # which fewer of them may do by chance
ROUNDED = 0.011  # by which shares in whole percentages may miss their sum
_REMEDY = "give a row for each cell instead, with its time and outcome"


def dependence(
    data: Observations, predicted: Array, residuals: Array, scores: Array, covariance: Array, rtol: float
) -> list[str]:
    """Warnings on a fit to curves. The `residuals` and their derivatives, the `scores`, are in standard errors."""
    assert data.values is not None
    numerical = NUMERICAL * rtol * np.abs(data.values).max()
    is_noisy = _rms(residuals) > NOISELESS and _rms(data.values - predicted) > numerical
    counts = _as_counts(data) if is_noisy else data
    cohort = "" if counts.cells is None else _cohort_warning(counts, predicted, scores @ covariance)
    if is_noisy:
        cohort = cohort or _serial_correlation(data, residuals) or _unstated_cohort(data)
    return [f"{data.source}: {warning}" for warning in (cohort, _counted_twice(data)) if warning]


def _as_counts(data: Observations) -> Observations:
    """With the `cells` that its `sd` implies, if that is a count's standard error, as on a survival curve."""
    assert data.values is not None
    if data.sd is None or not np.ptp(data.sd):
        return data
    implied, cells = data.values * (1 - data.values) / data.sd**2, np.ones(len(data.sd))
    for rows in _rising(data, _series(data)):
        own = implied[rows][implied[rows] > 0]
        if len(own) < FEWEST_ERRORS or np.ptp(own) > SAME_COUNT * np.median(own):
            return data
        cells[rows] = np.median(own)
    return data._replace(cells=cells)


def _cohort_warning(data: Observations, predicted: Array, influences: Array) -> str:
    """`influences` (points, keys) is how far each standard error of a point moves each estimate."""
    assert data.cells is not None
    chances = predicted.clip(NO_CHANCE, 1 - NO_CHANCE)
    cohorts = _cohorts(data, chances)
    if not cohorts:
        return ""
    independent = np.square(influences).sum(axis=0)
    together = independent.copy()
    for rows in cohorts:
        together += _variance_in_a_cohort(influences[rows], chances[rows]) - np.square(influences[rows]).sum(axis=0)
    narrowness = math.sqrt(np.max(together / np.maximum(independent, 1e-300)))
    if narrowness < NOTICEABLE:
        return ""
    first = cohorts[0]
    return (
        f"from line {data.lines[first].min()} on, `{data.quantities[first[0]]}` is always counted among "
        f"{data.cells[first[0]]:,.0f} cells and never steps back, as when one cohort is followed over time. The fit "
        "takes each point to count other cells. If they are the same cells, the intervals are about "
        f"{narrowness:.1f} times too narrow; {_REMEDY}"
    )


def _cohorts(data: Observations, chances: Array) -> list[Array]:
    """The series that may each follow one set of cells."""
    assert data.values is not None and data.cells is not None
    series = _rising(data, _series(data, data.cells))
    evidence = [_log_likelihood_ratio(data.values[rows], chances[rows], data.cells[rows[0]]) for rows in series]
    if sum(evidence) > RULED_OUT:
        return series
    return [rows for rows, ratio in zip(series, evidence, strict=True) if ratio > math.log(CONVINCING * len(series))]


def _rising(data: Observations, series: list[Array]) -> list[Array]:
    """Those whose share can move only one way in a cohort, each in the order in which it rises."""
    return [
        rows[::-1] if data.quantities[rows[0]] == REMAINING else rows
        for rows in series
        if _only_accumulates(data.quantities[rows[0]])
    ]


def _only_accumulates(curve: str) -> bool:
    return curve == REMAINING or curve.startswith("cumulative_")


def _log_likelihood_ratio(shares: Array, chances: Array, cells: float) -> float:
    """Of one multinomial draw of the increments, to a binomial draw at each time."""
    increments = cells * np.diff(shares, prepend=0, append=1)
    if (increments < -1e-9 * cells).any():
        return -math.inf
    as_cohort = _log_multinomial(increments.clip(0), np.diff(chances, prepend=0, append=1).clip(NO_CHANCE))
    apart = _log_multinomial(cells * np.array([shares, 1 - shares]), np.array([chances, 1 - chances]))
    return float(as_cohort - apart.sum())


def _log_multinomial(counts: Array, chances: Array) -> Array:
    return gammaln(counts.sum(axis=0) + 1) + (xlogy(counts, chances) - gammaln(counts + 1)).sum(axis=0)


def _variance_in_a_cohort(influences: Array, chances: Array) -> Array:
    """Of each estimate, by the sandwich formula. A cell that is counted at one point is counted at all later ones."""
    of_a_count = influences / np.sqrt(chances * (1 - chances))[:, None]
    of_a_cell = np.cumsum(of_a_count[::-1], axis=0)[::-1]  # by the point at which it is first counted
    first_counted = np.diff(chances, prepend=0).clip(0)
    return first_counted @ of_a_cell**2 - (first_counted @ of_a_cell) ** 2


def _serial_correlation(data: Observations, residuals: Array) -> str:
    """The lag-one autocorrelation along each curve, as in Durbin and Watson's test."""
    series = _series(data)
    pairs = sum(len(rows) - 1 for rows in series)
    if pairs < FEWEST_NEIGHBOURS:
        return ""
    earlier = residuals[np.concatenate([rows[:-1] for rows in series])]
    later = residuals[np.concatenate([rows[1:] for rows in series])]
    correlation = float(np.mean(earlier * later)) / (_rms(earlier) * _rms(later) + 1e-300)
    fisher_z = math.atanh(float(np.clip(correlation, -0.999, 0.999)))
    if ndtr(-fisher_z * math.sqrt(pairs - 2)) > BY_CHANCE:
        return ""
    return (
        f"neighbouring times miss the fitted curves on the same side (a correlation of {correlation:.2f}). Either one "
        "cohort of cells was followed over time, or the model does not describe the data. The fit takes the errors "
        f"as independent, so the intervals are too narrow. For a cohort, {_REMEDY}"
    )


def _unstated_cohort(data: Observations) -> str:
    """A cohort's curve is smoother than it is precise, so a noise level that is fitted to it is far too low."""
    assert data.values is not None
    if data.sd is not None or data.cells is not None:
        return ""
    series = _rising(data, _series(data))
    if not series or any((np.diff(data.values[rows]) < 0).any() for rows in series):
        return ""
    return (
        f"`{data.quantities[series[0][0]]}` never steps back, as when one cohort is followed over time. If the points "
        f"count the same cells, the fitted noise is too low, and the intervals are far too narrow; {_REMEDY}"
    )


def _counted_twice(data: Observations) -> str:
    """If the shares in every row add up to 1, the last of them follows from the others."""
    assert data.values is not None
    if not all(map(_only_accumulates, set(data.quantities.tolist()))):
        return ""
    _, row, points = np.unique(data.lines, return_inverse=True, return_counts=True)
    misses = np.abs(np.bincount(row, data.values) - 1)
    if points.min() == 1 or misses.max() > ROUNDED or np.median(misses) > 1e-6:
        return ""
    return (
        "the shares in each row add up to 1, so they sort the same cells, and one column follows from the others. The "
        "fit takes them as independent, so the intervals may be up to 1.4 times too narrow; delete one of the columns"
    )


def _series(data: Observations, *alike: Array) -> list[Array]:
    """The points of each curve in each condition, by time. The nth replicate of each time is in the nth series."""
    curve = np.unique(data.quantities, return_inverse=True)[1]
    kind = _codes(data.condition, curve, *alike)
    point = _codes(kind, data.times)
    by_point = np.argsort(point, kind="stable")
    replicate = np.empty_like(point)
    replicate[by_point] = np.arange(len(point)) - np.searchsorted(point[by_point], point[by_point])
    series = _codes(kind, replicate)
    order = np.lexsort([data.times, series])
    return [rows for rows in np.split(order, np.flatnonzero(np.diff(series[order])) + 1) if len(rows) > 1]


def _codes(*columns: Array) -> Array:
    """A number for each distinct row."""
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()


def _rms(values: Array) -> float:
    return math.sqrt(np.mean(np.square(values)))
