"""Inversion of Laplace transforms along a vertical line in the right half-plane.

Contours that bend to the left, such as Talbot's, meet the huge values that a long chain's near-delay has there. On a
vertical line the transform of a density is bounded. The trapezoidal rule turns the Bromwich integral into a Fourier
series, whose slow tail comes from t = 0 alone and is removed by a smooth filter. One line serves a band of times.
"""

import math
from collections.abc import Callable

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import SolverError

_BAND = 4.0  # the ratio of a band's last time to its first
_PERIOD = 6.0  # of the Fourier series, in last times
_DAMPING = 42.0  # over one period: later times alias with the weight exp(−42), and rounding grows by exp(42 / 6)
_NODES = 600  # the fewest whose filter hides t = 0 from a band's first time
_MAX_NODES = 100_000
_TOLERANCE = 2e-10


class Inverse:
    """The function of t > 0 whose transform is given. The transform may return one column for each of many functions.

    The number of frequencies is doubled until that changes nothing, relative to the function's size in the band or
    to `floor`, whichever is larger. A one-way loop of `cycle` states can ring at a frequency that doubling would
    not find, but no faster than cot(π / cycle) times its damping (Dmitriev and Dynkin), so those are all included.
    """

    def __init__(self, transform: Callable[[Array], Array], *, floor: float = 0.0, cycle: int = 0) -> None:
        self._transform = transform
        self._floor = floor
        self._nodes = _NODES + 8 * cycle
        self._bands: dict[int, Array] = {}

    def __call__(self, times: Array) -> Array:
        """One row for each time, of which there must be at least one."""
        if times.min() < 1e-100 or times.max() > 1e300:
            raise SolverError("the series can be inverted only for times between 1e-100 and 1e300")
        bands = np.ceil(np.log(times) / math.log(_BAND)).astype(int)
        order = np.argsort(bands, kind="stable")
        parts = []
        for band in np.unique(bands).tolist():
            if band not in self._bands:
                self._bands[band] = self._coefficients(_BAND**band)
            parts.append(_fourier_sum(self._bands[band], times[bands == band] / (_PERIOD * _BAND**band)))
        return np.concatenate(parts)[np.argsort(order)]

    def _coefficients(self, last: float) -> Array:
        period, nodes = _PERIOD * last, self._nodes
        while 2 * nodes <= _MAX_NODES:
            values = self._transform((_DAMPING + 2j * np.pi * np.arange(2 * nodes)) / period) * (2 / period)
            coarse, fine = _filtered(values[:nodes]), _filtered(values)
            rough, sharp = _across_band(coarse, 4 * nodes), _across_band(fine, 4 * nodes)
            size = max(self._floor, np.abs(sharp).max(), np.abs(values[0]).max() * _DAMPING / 2, 1e-300)
            if np.abs(sharp - rough).max() <= _TOLERANCE * size:
                return fine
            nodes *= 2
        raise SolverError(f"the inverse Laplace transform of the series does not converge near t = {last:.3g}")


def _filtered(values: Array) -> Array:
    """The values times a filter that falls from 1 to 0 over the last _NODES of them, or the last half if longer."""
    count = len(values)
    width = max(_NODES, count // 2)
    weights = np.ones(count)
    weights[-width:] = [math.erfc(u) / 2 for u in np.linspace(-6, 6, width).tolist()]
    weights[0] /= 2
    return (values.T * weights).T


def _across_band(coefficients: Array, count: int) -> Array:
    """The series at those of `count` even steps through its period that lie in the band."""
    steps = np.arange(int(count / _PERIOD / _BAND), int(count / _PERIOD) + 1)
    waves = np.fft.ifft(coefficients, count, axis=0, norm="forward")[steps].real
    return waves.T * np.exp(_DAMPING * steps / count)


def _fourier_sum(coefficients: Array, fractions: Array) -> Array:
    """The series at some fractions of its period. Frequency j + k is split in two, which saves most exponentials."""
    block = math.isqrt(len(coefficients))
    within, starts = _waves(fractions, np.arange(block)), np.arange(0, len(coefficients), block)
    total = np.zeros((*coefficients.shape[1:], len(fractions)), complex)
    for start, wave in zip(starts, _waves(fractions, starts), strict=True):
        part = coefficients[start : start + block]
        total += wave * (part.T @ within[: len(part)])
    return (total.real * np.exp(_DAMPING * fractions)).T


def _waves(fractions: Array, frequencies: Array) -> Array:
    """exp(2πi k x). Whole turns are removed exactly, or their rounding would be the largest error."""
    coarse = np.round(fractions * 2**30) / 2**30
    return np.exp(2j * np.pi * (np.outer(frequencies, coarse) % 1 + np.outer(frequencies, fractions - coarse)))
