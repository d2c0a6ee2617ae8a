"""Diffusion in the unit ball with D = 1 and decay at the complex rate x = z²: the eigenmode series, summed.

Everything is built from f_k = i_k(z) / z^k, where i_k is a modified spherical Bessel function. These are entire in x,
with df_k/dx = f_(k+1) / 2, and are always held multiplied by exp(−z).
"""

import math
from dataclasses import dataclass

import numpy as np

from tcell_fem.arrays import Array

_SMALL = 2.0  # below this |z|, power series replace differences of exponentials
_ORDERS = np.arange(14)
_TAYLOR = np.array(
    [[1 / (2**n * math.factorial(n) * math.prod(range(2 * (n + k) + 1, 0, -2))) for n in range(14)] for k in range(3)]
)


def _power_series(z: Array, coefficients: Array) -> Array:
    return (np.vander(z * z, len(coefficients), increasing=True) * coefficients).sum(axis=1) * np.exp(-z)


def bessel(k: int, z: Array) -> Array:
    """f_k exp(−z), for k ≤ 2 and Re z ≥ 0."""
    small = np.abs(z) < _SMALL
    w = np.where(small, _SMALL, z)
    decay = np.exp(-2 * w)
    before, result = (1 + decay) / 2, (1 - decay) / (2 * w)
    for n in range(k):
        before, result = result, (before - (2 * n + 1) * result) / w / w
    result[small] = _power_series(z[small], _TAYLOR[k])
    return result


def _drop(z: Array, r: float) -> Array:
    """(f_0(z) − f_0(zr)) exp(−z) / z², with full relative accuracy as r → 1."""
    small, depth = np.abs(z) < _SMALL, 1 - r
    w = np.where(small, _SMALL, z)
    sines = -(1 + np.exp(-w * (1 + r))) * np.expm1(-w * depth) / (2 * w)
    result = (sines - depth * bessel(0, w * r) * np.exp(-w * depth)) / w / w
    result[small] = _power_series(z[small], _TAYLOR[0, 1:] * depth * (1 + r) * np.cumsum(r ** (2 * _ORDERS[:-1])))
    return result


@dataclass(frozen=True)
class Ball:
    """The wall's κ, and the radius at which cells start: `None` for a uniform release."""

    kappa: float
    start: float | None

    @property
    def wall(self) -> tuple[float, float]:
        """A and B of the wall condition A ρ + B ∂ρ/∂r = 0, which stay finite for every κ."""
        return (1.0, 0.0) if self.kappa == math.inf else (self.kappa / (1 + self.kappa), 1 / (1 + self.kappa))

    @property
    def exits_at_once(self) -> bool:
        return self.kappa == math.inf and self.start == 1

    def characteristic(self, z: Array) -> Array:
        """The function whose zeros z = iα are the eigenvalues."""
        a, b = self.wall
        return a * bessel(0, z) + b * z * (z * bessel(1, z))

    def slope(self, z: Array) -> Array:
        """The derivative of the characteristic function in x."""
        a, b = self.wall
        return (a / 2 + b) * bessel(1, z) + b * z * z * bessel(2, z) / 2

    def numerator(self, z: Array) -> Array:
        a, b = self.wall
        return a * (bessel(2, z) if self.start is None else _drop(z, self.start)) + b * bessel(1, z)

    def survival(self, z: Array) -> Array:
        """H = (1 − E) / x, the transform of the chance to be still inside."""
        return self.numerator(z) / self.characteristic(z)

    def log_exit(self, z: Array) -> Array:
        """The logarithm of E, the transform of the flux through the wall, for κ > 0."""
        scale = self.wall[0] / self.characteristic(z)
        if self.start is None:
            return np.log(3 * bessel(1, z) * scale)
        return np.log(bessel(0, z * self.start) * scale) - z * (1 - self.start)

    def density(self, z: Array, r: float, *, whole: bool = False) -> Array:
        """The transform of the density at radius r, averaged over directions, up to a term that is the same for all z.

        Near a central release that term is the pole 1/r, which would swamp the rest. It acts only while cells arrive,
        so an inflow that lasts beyond t = 0 needs the `whole` transform, for which r and the start cannot both be 0.
        """
        if self.start is None:
            return 3 * Ball(self.kappa, r).survival(z) / (4 * math.pi)
        a, b = self.wall
        inner, outer = sorted((r, self.start))
        regular = bessel(0, z * inner) * np.exp(z * (inner - outer)) / self.characteristic(z)
        if whole or outer * max(2, np.abs(z).min()) > 0.5:
            w, depth = z * (1 - outer), 1 - outer
            rising = a * depth * bessel(0, w) + b * (outer * bessel(0, w) + w * w * bessel(1, w))
            return regular * rising / (4 * math.pi * outer)
        echo = regular * bessel(0, z * outer) * np.exp(z * (2 * outer - 2)) * (b * (z + 1) - a)
        if outer == 0:
            return (echo - z) / (4 * math.pi)
        bulge = (z * inner) ** 2 * _drop(z * inner, 0.0) * np.exp(z * (inner - outer))
        return (echo + (bulge + np.expm1(-z * outer)) / outer) / (4 * math.pi)
