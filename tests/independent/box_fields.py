"""The free, bound and activated cells in a box with constant coefficients, by its eigenmodes.

Each mode's stages follow the well-mixed equations, in which free cells also decay at the mode's own rate.
"""

from typing import NamedTuple

import numpy as np
from exact import BOX_SIDES, slab_modes
from scipy.interpolate import CubicSpline
from scipy.linalg import expm
from spectral import gauss

KINDS = ("free", "bound", "activated")
MODES = 100, 160  # along each axis, at two resolutions
POINTS = 28  # along each axis
RATES = 400  # at which the stages are solved for, and between which they are interpolated


class KnownFields(NamedTuple):
    """At the points of a quadrature rule, by snapshot and kind."""

    points: np.ndarray
    weights: np.ndarray
    coarse: dict
    fine: dict
    interpolation = 1e-6  # the relative error that both resolutions share

    def misplaced(self, time, kind, values):
        """As the manual defines it: over the cells of that kind, but at least a billionth of the most there are."""
        exact = self.fine[time, kind]
        most = max(self.weights @ each for (_, other), each in self.fine.items() if other == kind)
        return float(self.weights @ np.abs(values - exact) / max(self.weights @ exact, 1e-9 * most))


def box_fields(study):
    """At the study's `output.times`."""
    release, halves = study.cells.release, np.divide(study.geometry.lengths, 2)
    starts = np.divide(release, halves) if isinstance(release, tuple) else [None] * 3
    own = study.boundary.patches or {}
    kappas = np.reshape([own.get(side, study.boundary.kappa) for side in BOX_SIDES], (3, 2)) * halves[:, None]
    rules = [_rule(start) for start in starts]
    axes = [_axis(*each) for each in zip(kappas, starts, (nodes for nodes, _ in rules), strict=True)]

    coarse, fine = {}, {}
    for count, found in zip(MODES, (coarse, fine), strict=True):
        x, y, z = (
            study.cells.diffusivity * (roots[:count] / half) ** 2 for (roots, _), half in zip(axes, halves, strict=True)
        )
        rates, shapes = x[:, None, None] + y[:, None] + z, [shape[:count] for _, shape in axes]
        for time in study.output.times:
            for kind, amplitudes in zip(KINDS, _amplitudes(study, rates, time), strict=True):
                field = np.einsum("abc,ax,by,cz->xyz", amplitudes, *shapes, optimize=True)
                found[time, kind] = field.ravel() / halves.prod()
    points = np.stack(np.meshgrid(*(nodes for nodes, _ in rules), indexing="ij"), axis=-1).reshape(-1, 3)
    return KnownFields(
        points * halves, np.einsum("x,y,z->xyz", *(weights for _, weights in rules)).ravel(), coarse, fine
    )


def _rule(start):
    """On (−1, 1), with points that crowd towards the walls and the release."""
    ends = np.array([-1, start or 0, 1])
    nodes, weights = gauss(POINTS // 2)
    return (ends[:-1, None] + np.diff(ends)[:, None] * nodes).ravel(), np.outer(np.diff(ends), weights).ravel()


def _axis(kappas, start, nodes):
    """The roots, and each mode at the nodes times its part in the release."""
    roots, (angles, _) = slab_modes(kappas, max(MODES))

    def modes(x):
        return np.cos(np.outer(roots, np.add(x, 1)) - angles[:, None])

    norms = 1 + np.cos(2 * (roots - angles)) * np.sinc(2 * roots / np.pi)
    parts = np.cos(roots - angles) * np.sinc(roots / np.pi) if start is None else modes([start])[:, 0]
    return roots, modes(nodes) * (parts / norms)[:, None]


def _amplitudes(study, rates, time):
    """Of each kind, in modes with these rates."""
    generator, kinds = _well_mixed(study)
    places = np.log1p((rates - rates.min()) * time)
    samples = np.linspace(0, places.max(), RATES)
    decay = np.diag(np.eye(len(generator))[0])
    slowest = time * (generator - rates.min() * decay)
    shares = [kinds @ expm(slowest - np.expm1(sample) * decay)[:, 0] for sample in samples]
    return [CubicSpline(samples, each)(places) for each in np.transpose(shares)]


def _well_mixed(study):
    """The rates from each state to each: free, activated, and then the stages. And which of them are of each kind."""
    moves, size = [], 2
    for arm in study.all_arms:
        ups, downs, outs = arm.rates()
        moves.append((0, size if ups else 1, arm.binding * arm.density))
        for stage, (up, down, out) in enumerate(zip(ups, downs, outs, strict=True), start=size):
            onward = stage + 1 if stage + 1 < size + len(ups) else 1
            moves += [(stage, onward, up), (stage, stage - 1, down), (stage, 0, out)]
        size += len(ups)
    generator = np.zeros((size, size))
    generator[0, 0] = -study.cells.loss
    for source, target, rate in moves:
        generator[target, source] += rate
        generator[source, source] -= rate
    states = np.arange(size)
    return generator, np.array([states == 0, states > 1, states == 1], dtype=float)
