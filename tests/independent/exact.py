"""Exact statistics for boxes and for balls made of shells. They share no arithmetic with the package."""

import math
from itertools import pairwise

import mpmath
import numpy as np
from scipy.optimize import brentq
from scipy.special import erfc, erfcx

from tcell_fem.reference import Moments, SeriesStatistics

mp = mpmath.MPContext()
mp.dps = 300
STEP = mp.mpf("1e-50")  # of the differences in s, which are right for times up to about 1e35
BOX_MODES = 40
BOX_SIDES = ("xmin", "xmax", "ymin", "ymax", "zmin", "zmax")


def arm_transforms(arm, s):
    """ℓ(s) and φ(s), by plain elimination in (s − G) u = e₁."""
    up, down, out = ([mp.mpf(rate) for rate in rates] for rates in arm.rates())
    if not up:
        return mp.one, mp.one
    pivots = [s + sum(rates) for rates in zip(up, down, out, strict=True)]
    for i in reversed(range(len(up) - 1)):
        pivots[i] -= up[i] * down[i + 1] / pivots[i + 1]
    flow, returned = mp.one, mp.zero
    for onward, off, pivot in zip(up, out, pivots, strict=True):
        returned += off * flow / pivot
        flow *= onward / pivot
    return 1 - returned, flow


def from_transforms(transforms, step=STEP):
    """The moments of each outcome, by differences of `transforms(s)`, a dict of Ĵ(s) by outcome."""
    samples = [transforms(n * step) for n in (1, 2, 3)]
    outcomes = {}
    for name in samples[0]:
        if not samples[0][name]:
            outcomes[name] = Moments(0.0, None, None)
            continue
        a, b, c = (mp.log(sample[name]) for sample in samples)
        variance = max(a - 2 * b + c, 0) / step**2
        outcomes[name] = Moments(float(samples[0][name]), float((a - b) / step), float(mp.sqrt(variance)))
    return outcomes


def _kinetics(study, transforms, s, value):
    """g(s) and the rate of each outcome but exit, where `value` evaluates a field."""
    arms = [
        (arm, arm.binding * value(arm.density), *pair) for arm, pair in zip(study.all_arms, transforms, strict=True)
    ]
    loss = value(study.cells.loss)
    rates = {arm.name: rate * activated for arm, rate, _, activated in arms if arm.activates}
    return s + loss + sum(rate * kept for _, rate, kept, _ in arms), {**rates, "lost": loss}


def shell_statistics(study, radii=(), step=STEP):
    """For a ball whose diffusivity, loss and densities are constant between `radii`. `terms` counts the shells."""
    edges = sorted({0, *radii, study.geometry.radius})
    return SeriesStatistics(from_transforms(lambda s: shell_transforms(study, radii, s), step), len(edges) - 1)


def shell_transforms(study, radii, s):
    """Ĵ(s) of each outcome: the solution of g u − ∇·(D ∇u) = rate, matched from shell to shell, at the release."""
    edges = [mp.mpf(r) for r in sorted({0, *radii, study.geometry.radius})]
    transforms = [arm_transforms(arm, s) for arm in study.all_arms]
    shells = [_Shell(study, transforms, s, *ends) for ends in pairwise(edges)]
    kappa, size = study.boundary.kappa, 2 * len(shells)
    a, b = (1, 0) if kappa == math.inf else (mp.mpf(kappa), 1)
    matrix = mp.zeros(size)
    matrix[0, 1] = 1  # the innermost shell has no singular part
    for j in range(2):
        for i, (inner, outer) in enumerate(pairwise(shells)):
            for column, shell, sign in (2 * i + j, inner, 1), (2 * i + 2 + j, outer, -1):
                matrix[2 * i + 1, column] = sign * shell.value(j, inner.end)
                matrix[2 * i + 2, column] = sign * shell.diffusivity * shell.slope(j, inner.end)
        matrix[size - 1, size - 2 + j] = a * shells[-1].value(j, edges[-1]) + b * shells[-1].slope(j, edges[-1])
    inverse = mp.inverse(matrix)

    results = {}
    for name in [*shells[0].rates, "exit"]:
        levels = [shell.rates.get(name, 0) / shell.g for shell in shells]
        jumps = [entry for inner, outer in pairwise(levels) for entry in (outer - inner, 0)]
        weights = inverse * mp.matrix([0, *jumps, a * ((name == "exit") - levels[-1])])
        parts = [(shell, levels[i], weights[2 * i], weights[2 * i + 1] if i else 0) for i, shell in enumerate(shells)]
        if isinstance(study.cells.release, tuple):
            r = min(mp.mpf(math.hypot(*study.cells.release)), edges[-1])
            shell, level, c0, c1 = next(part for part in parts if r <= part[0].end)
            results[name] = level + c0 * shell.value(0, r) + (c1 * shell.value(1, r) if c1 else 0)
            if kappa == math.inf and r == edges[-1]:
                results[name] = mp.mpf(name == "exit")
        else:
            results[name] = sum(shell.integral(*rest) for shell, *rest in parts) * 3 / edges[-1] ** 3
    return results


class _Shell:
    """The solutions sinh(zr) / r and exp(−zr) / r between two radii, scaled to be of order one."""

    def __init__(self, study, transforms, s, start, end):
        def value(field):
            middle, zero = np.array([float(start + end) / 2]), np.zeros(1)
            return mp.mpf(float(np.ravel(field(middle, zero, zero))[0]) if callable(field) else field)

        self.start, self.end, self.diffusivity = start, end, value(study.cells.diffusivity)
        self.g, self.rates = _kinetics(study, transforms, s, value)
        self.z = mp.sqrt(self.g / self.diffusivity)

    def value(self, j, r):
        if j:
            return mp.exp(self.z * (self.start - r)) / r
        return (mp.sinh(self.z * r) / r if r else self.z) / mp.sinh(self.z * self.end)

    def slope(self, j, r):
        return self.value(j, r) * ((-self.z if j else self.z * mp.coth(self.z * r)) - 1 / r)

    def integral(self, level, *weights):
        """The integral of r² u, which for the homogeneous part is the jump of r² u′ / z²."""
        ends = [(r, sign) for r, sign in ((self.end, 1), (self.start, -1)) if r]
        flux = sum(sign * c * r**2 * self.slope(j, r) for j, c in enumerate(weights) for r, sign in ends)
        return level * (self.end**3 - self.start**3) / 3 + flux / self.z**2


def box_statistics(study):
    """For a box with constant coefficients, and a κ for each side. `terms` counts the eigenmodes along each axis."""
    found = box_moments(study)
    return SeriesStatistics({name: found[name] for name in found if name not in BOX_SIDES}, BOX_MODES)


def box_moments(study):
    """The moments of each outcome, and of exit through each of the `BOX_SIDES`.

    The chance to be inside after a time u of free motion is a product over the axes. Its moments against exp(−g u)
    are integrated in log u, and are the Taylor coefficients in g of the triple eigenmode series.
    """
    diffusivity, release, lengths = study.cells.diffusivity, study.cells.release, study.geometry.lengths
    own = study.boundary.patches or {}
    kappas = np.reshape([own.get(side, study.boundary.kappa) for side in BOX_SIDES], (3, 2)) * np.c_[list(lengths)] / 2
    point = [2 * release[k] / lengths[k] if isinstance(release, tuple) else None for k in range(3)]
    speeds = [diffusivity * (2 / size) ** 2 for size in lengths]

    def kinetics(s):
        return _kinetics(study, [arm_transforms(arm, s) for arm in study.all_arms], s, mp.mpf)

    origin, rates = kinetics(STEP)
    for i, side in enumerate(BOX_SIDES):
        if kappas.flat[i] == math.inf and point[i // 2] == (-1, 1)[i % 2]:
            impossible = dict.fromkeys([*rates, *BOX_SIDES], Moments(0.0, None, None))
            return impossible | dict.fromkeys(["exit", side], Moments(1.0, 0.0, 0.0))
    slowest = float(origin) + sum(speeds[k] * slab_modes(kappas[k])[0][0] ** 2 for k in range(3))
    u = np.exp(np.arange(-110, 7, 0.02)) / slowest
    stays, leaves = zip(*(_slab(kappas[k], point[k], speeds[k] * u) for k in range(3)), strict=True)
    leaving = [speeds[k] * flux * stays[k - 1] * stays[k - 2] for k in range(3) for flux in leaves[k]]
    weights = 0.02 * u * np.exp(-float(origin) * u)
    taylor = [[mp.mpf(float(np.sum(weights * f * (-u) ** k))) for k in range(3)] for f in (math.prod(stays), *leaving)]

    def transforms(s):
        g, rates = kinetics(s)
        free, *exits = (c0 + c1 * (g - origin) + c2 * (g - origin) ** 2 / 2 for c0, c1, c2 in taylor)
        by_side = {side: max(flux, 0) for side, flux in zip(BOX_SIDES, exits, strict=True)}
        return {**{name: rate * free for name, rate in rates.items()}, "exit": sum(exits), **by_side}

    return from_transforms(transforms)


def slab_modes(kappas, count=BOX_MODES):
    """The roots of 2α = nπ + θ₋ + θ₊, where tan θ = κ / α at each wall, and those angles."""

    def mismatch(angle, turn):
        return 2 * angle - sum(math.atan2(kappa, turn + angle) for kappa in kappas)

    turns = np.pi / 2 * np.arange(count)
    roots = turns + [brentq(mismatch, 0, 2, (turn,), xtol=1e-300, rtol=1e-15, maxiter=500) for turn in turns]
    return roots, np.arctan2(np.c_[kappas], roots)


def _slab(kappas, x, t):
    """The chance to be in (−1, 1) with D = 1, and the flux through each wall, from x or, for `None`, from all."""
    if not kappas.any():
        return np.ones_like(t), np.zeros((2, len(t)))
    roots, angles = slab_modes(kappas)
    sines = np.sin(angles) * np.c_[[1, -1]] ** np.arange(BOX_MODES)  # of the modes cos(α (x + 1) − θ₋)
    at_release = sines.sum(axis=0) / (2 * roots) if x is None else np.cos(roots * (x + 1) - angles[0])
    terms = at_release / (roots + np.sin(2 * angles).sum(axis=0) / 4) * np.exp(-np.outer(t, roots**2))
    stays, leaves = terms @ sines.sum(axis=0), (sines * roots**2) @ terms.T

    early = t < 1 / 40  # until then the two walls act apart, to exp(−40)
    stays[early] = 1
    for wall, sign in enumerate((1, -1)):
        gone, leaves[wall, early] = _half_line(kappas[wall], None if x is None else 1 + sign * x, np.sqrt(t[early]))
        stays[early] -= gone
    return stays, leaves


def _half_line(kappa, depth, root):
    """The chance to have left through a lone wall by the time root², and its flux. `None` is a density of 1/2."""
    y = min(kappa, 1e100) * root
    if depth is None:
        small, large = np.minimum(y, 0.1), np.maximum(y, 0.1)
        series = sum((-small) ** n / math.gamma(n / 2 + 2) for n in range(16)) * small
        gone = root * np.where(y < 0.1, series, (erfcx(large) - 1) / large + 2 / math.sqrt(math.pi))
        return gone / 2, y * erfcx(y) / root / 2
    xi = depth / (2 * root)
    w, bell = xi + y, np.exp(-(xi**2))
    v = 1 / (2 * np.maximum(w, 100) ** 2)
    asymptotic = v * (1 - 3 * v + 15 * v**2 - 105 * v**3) / math.sqrt(math.pi)
    deficit = np.where(w > 100, asymptotic, 1 / math.sqrt(math.pi) - w * erfcx(w))
    return erfc(xi) - bell * erfcx(w), y * bell * (deficit + xi * erfcx(w)) / root**2
