"""The Robin eigenmode series of the unit ball, H(x) = Σ c_n / (x + α_n²), and the moments in time that it gives."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import SolverError
from tcell_fem.reference.ball import Ball

TERMS = 16
_TOLERANCE = 1e-11
_STEP = 0.2
_TAIL = _STEP * np.arange(560)
_CIRCLE = np.exp(2j * np.pi * np.arange(48) / 48)


class Spread(NamedTuple):
    """The integral of a density in time, with its mean and its standard deviation."""

    mass: float
    mean: float
    deviation: float


@lru_cache(maxsize=256)
def eigenvalues(kappa: float) -> Array:
    """The first TERMS + 1 roots of α cot α = 1 − κ, for κ > 0."""
    middles = np.pi * (np.arange(TERMS + 1) + 0.5)
    roots = middles
    for _ in range(20):  # contracts by 0.11 or better, but for the first root when κ < 1
        roots = middles + np.arctan2(kappa - 1, roots)
    ball, x = Ball(kappa, None), 0.0
    for _ in range(10):  # Newton's method cannot overshoot the last zero of a function whose zeros are all real
        z = np.sqrt(np.array([x], complex))
        x -= (step := float((ball.characteristic(z) / ball.slope(z)).real[0]))
        if step < -1e-9 * x:
            break
    roots[0] = math.sqrt(-x)
    return roots


@lru_cache(maxsize=256)
def _modes(ball: Ball) -> tuple[Array, Array]:
    """Rates λ and weights w, such that the real part of Σ w F(λ) is the whole series Σ c_n F(α_n²).

    The first TERMS are α_n² and c_n. The others are the residues of H(−λ) F(λ) to the right of a line between two
    eigenvalues, so their sum is an integral along that line, as in the Abel–Plana formula.
    """
    roots = eigenvalues(ball.kappa)
    z = 1j * roots[:-1]
    gap = (roots[-1] ** 2 - roots[-2] ** 2) / 2
    line = roots[-2] ** 2 + gap * (1 + 1j * np.sinh(_TAIL))
    tail = _STEP / np.pi * gap * np.cosh(_TAIL) * ball.survival(np.sqrt(-line))
    tail[0] /= 2
    return np.concatenate([roots[:-1] ** 2, line]), np.concatenate([(ball.numerator(z) / ball.slope(z)).real, tail])


def free_times(ball: Ball, x: float) -> tuple[Spread, Spread]:
    """The chance to be inside, and the flux through the wall, of cells that diffuse and decay at the rate x."""
    rates, weights = _modes(ball)
    slowest = x + float(rates[0].real)
    ratios = slowest / (x + rates)
    s1, s2, s3 = (float((weights * ratios**k).real.sum()) for k in (1, 2, 3))
    if not abs(s1 - slowest * ball.survival(np.sqrt(np.array([x], complex))).real[0]) <= _TOLERANCE * s1:
        raise SolverError(f"the eigenmode series does not converge where (decay rate) × radius² / D is {x:.3g}")
    inside = _spread(s1 / slowest, s2 / s1, 2 * s3 / s1, slowest)
    share = x / slowest
    if (exits := 1 - share * s1) > 0.1:
        return inside, _spread(exits, (s1 - share * s2) / exits, 2 * (s2 - share * s3) / exits, slowest)
    return inside, _rare_exit(ball, x)


def _spread(mass: float, first: float, second: float, rate: float) -> Spread:
    return Spread(mass, first / rate, math.sqrt(second - first**2) / rate)


def _rare_exit(ball: Ball, x: float) -> Spread:
    """Where the terms of 1 − xH cancel, Cauchy's integrals of the summed series give the cumulants instead."""
    logs = ball.log_exit(np.sqrt(x * (1 + _CIRCLE / 2)))
    c0, c1, c2 = (float((logs / _CIRCLE**k).real.mean()) for k in range(3))
    return Spread(math.exp(c0), -2 * c1 / x, 2 * math.sqrt(2 * c2) / x)
