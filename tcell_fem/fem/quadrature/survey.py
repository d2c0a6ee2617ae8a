"""Integrating a sharp coefficient over strata, by randomised quasi-Monte Carlo."""

from collections.abc import Callable
from functools import reduce
from itertools import combinations, pairwise
from math import comb, factorial
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.fem.quadrature.moment_fit import fitted, moments_of, seen_variance
from tcell_fem.fem.quadrature.rules import quadrature
from tcell_fem.fem.quadrature.strata import Strata
from tcell_fem.fem.reference_cell import ReferenceCell
from tcell_fem.fem.space import Coefficient
from tcell_fem.mesh.sample import Sample

ROWS = 32  # of 16 points (12 on the wall), for each quadratic element, and in proportion to its nodes for any other
SHARED_ROWS = 1024  # more, for the elements with the highest stakes
REPLICATES = 4  # independent samples of each stratum, whose scatter gives the error
SCREENING = 8.0  # elements and bubbles follow the response to a source from about 1/8 of `_sizes` outwards
SOLID_ANGLES = {2: 2 * np.pi, 3: 4 * np.pi}  # by dimension: a source on the wall has half the space
LINGERING = 2.0  # the elements' gradients around a release account for only half of the flux from it
PAIRED = 32  # points of each element, whose pairs give the oscillation
_NEIGHBOURS = 4  # tried around each of those
_ROWS_AT_ONCE = 1000  # so that temporaries stay in the cache
GOLDEN = {2: 1.324717957244746, 3: 1.2207440846057596}  # the roots of x^(d+1) = x + 1, whose powers scatter best


class Survey(NamedTuple):
    """What was found of one coefficient, in the elements where it is sharp."""

    elements: Array  # ascending
    least: Array  # value
    moments: Array  # of the coefficient's excess over that; see `moment_fit`
    error: Array  # of its mean: the standard error, with a random sign, so that a sum over elements is a fair sample
    inverse: Array  # the mean of its reciprocal
    oscillation: Array  # see `Missed`
    near_release: Array  # the mean of its unseen part times the unseen part of a point release's density, in unit D

    def among(self, chosen: Array) -> "Survey":
        """The same for some of the elements, numbered afresh."""
        kept = np.isin(self.elements, chosen)
        return Survey(np.searchsorted(chosen, self.elements[kept]), *(array[kept] for array in self[1:]))

    def at_release(self, release: "Survey | None", total: float, volumes: Array, reference: ReferenceCell) -> Array:
        """What a feature gains by lying in the peak of the density around the release, as an excess of its mean.

        The elements see that peak as at about half their size away. For a release that is a field with this `total`,
        the Cauchy–Schwarz inequality bounds the gain by the two oscillations.
        """
        gain = self.near_release.copy()
        if release is not None:
            _, own, other = np.intersect1d(self.elements, release.elements, return_indices=True)
            gain[own] += np.sqrt(self.oscillation[own] * release.oscillation[other]) / total
        sizes = _sizes(volumes[self.elements], reference.dimension, reference.degree)
        return gain * SOLID_ANGLES[reference.dimension] * sizes / 2

    def fitted(self, reference: ReferenceCell) -> Array:
        """(elements, points): values with which this rule gives the true moments."""
        return self.least[:, None] + fitted(self.moments, reference)


def survey(
    strata: Strata,
    coefficient: Coefficient,
    place: Callable[[Array, Array], Sample],
    volumes: Array,
    degree: int,
    rng: np.random.Generator,
) -> Survey:
    """`place` is a `Reader` of samples, and `volumes` are by element."""
    strata = strata.smooth_within(1 / (degree - 1))  # or their Gauss points would not integrate the elements
    counts = strata.allotted(ROWS * comb(degree + 3, 3) // 10, SHARED_ROWS)
    starts = np.flatnonzero(np.diff(strata.elements, prepend=-1))
    groups = (counts.cumsum() - counts)[starts] // _ROWS_AT_ONCE
    found = []
    for start, end in pairwise([*starts[np.flatnonzero(np.diff(groups, prepend=-1))], len(counts)]):
        some, repeats = strata.take(slice(start, end)), counts[start:end]
        where, weights = _rule(some, repeats, rng)
        sample = place(some.elements.repeat(repeats), where)
        found.append(_summary(some, repeats, sample, weights, coefficient, volumes, degree, rng))
    return Survey(*(np.concatenate(arrays) for arrays in zip(*found, strict=True)))


def _rule(strata: Strata, repeats: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """Rows of barycentric points, and their weights. A smooth stratum has one row: its Gauss points.

    In a sharp one, each row continues every replicate's shifted Kronecker sequence by one point, taken in all its
    cyclic orders so that a linear background is integrated exactly.
    """
    corners = strata.corners.shape[-1]
    rows = np.repeat(np.arange(len(repeats)), repeats)
    sharp, number = strata.amplitudes[rows] > 0, np.arange(len(rows)) - (repeats.cumsum() - repeats)[rows]
    cube = rng.random((len(repeats), REPLICATES, corners - 1))[rows[sharp]]
    cube += number[sharp, None, None] * GOLDEN[corners - 1] ** -np.arange(1.0, corners)
    cube -= np.floor(cube)
    ordered: list[Array | float] = [0, *_sorted(*np.moveaxis(cube, -1, 0)), 1]
    scattered = np.stack([b - a for a, b in pairwise(ordered)], axis=-1)  # uniform in the simplex
    turns = np.hstack([np.roll(np.eye(corners), turn, axis=0) for turn in range(corners)])

    gauss, rule = quadrature(corners - 1)
    size = REPLICATES * corners
    local = np.empty((len(rows), size, corners))
    local[sharp] = (scattered.reshape(-1, corners) @ turns).reshape(-1, size, corners)
    local[~sharp] = np.resize(gauss, (size, corners))
    weights = np.where(sharp[:, None], 1 / size, np.pad(rule / rule.sum(), (0, size - len(rule))))
    return local @ strata.corners[rows].astype(float), weights * (strata.shares / repeats)[rows, None]


def _sorted(*arrays: Array) -> list[Array]:
    """Entry by entry, which for two or three is far quicker than `np.sort`."""
    ordered = list(arrays)
    for i, j in combinations(range(len(ordered)), 2):
        ordered[i], ordered[j] = np.minimum(ordered[i], ordered[j]), np.maximum(ordered[i], ordered[j])
    return ordered


def _summary(
    strata: Strata,
    repeats: Array,
    sample: Sample,
    weights: Array,
    coefficient: Coefficient,
    volumes: Array,
    degree: int,
    rng: np.random.Generator,
) -> Survey:
    values, dimension = coefficient(sample), strata.corners.shape[-1] - 1
    elements, owners = np.unique(strata.elements, return_inverse=True)
    by_stratum = np.add.reduceat(values * weights, repeats.cumsum() - repeats)
    replicates = by_stratum.reshape(len(repeats), REPLICATES, -1).sum(axis=-1) * REPLICATES
    means = np.bincount(owners, replicates.mean(axis=1))
    replicates[strata.amplitudes == 0] = 0
    error = np.sqrt(np.bincount(owners, replicates.var(axis=1, ddof=1)) / REPLICATES)
    error *= rng.choice([-1, 1], len(error))

    sizes = np.bincount(owners, repeats).astype(int) * values.shape[1]
    values, weights, starts = values.ravel(), weights.ravel(), sizes.cumsum() - sizes
    least = np.minimum.reduceat(values, starts)
    excess, deviations = values - least.repeat(sizes), values - means.repeat(sizes)
    moments = moments_of(sample.where.reshape(len(values), -1), excess * weights, starts, degree)
    inverse = np.add.reduceat(weights / np.maximum(values, 1e-300), starts)

    oscillation, near_release = np.zeros((2, len(elements)))
    variance = np.add.reduceat(weights * deviations**2, starts)
    unseen = np.maximum(variance - seen_variance(moments, dimension, degree), 0)
    reach, lengths = _sizes(volumes[elements], dimension, degree) / SCREENING, _sizes(volumes[elements], dimension, 2)
    sources: Array = deviations
    if coefficient.form == "stiffness":  # cells linger where the resistance is high
        sources = LINGERING * deviations / np.maximum(values, 1e-300) * means.repeat(sizes)
    elif coefficient.bandwidth and dimension == 3:
        oscillation = unseen / (1 / (2 * coefficient.bandwidth**2) + 1 / reach**2)
    else:
        energy = _self_energy(sample, weights, deviations, starts, reach, lengths, rng)
        oscillation = energy * volumes[elements] / np.maximum(variance, 1e-300) * unseen
    if isinstance(coefficient.release, np.ndarray):
        points = sample.points.reshape(-1, 3)
        if (np.linalg.norm(points[starts] - coefficient.release, axis=1) < 3 * lengths).any():
            distances = np.linalg.norm(points - coefficient.release, axis=1)
            green = _green(distances, weights, reach.repeat(sizes), lengths.repeat(sizes), dimension)
            near_release = np.add.reduceat(weights * sources * green, starts) * unseen / (variance + 1e-300)
    return Survey(elements, least, moments, error, inverse, oscillation, near_release)


def _sizes(volumes: Array, dimension: int, degree: int) -> Array:
    """Of the quadratic elements that resolve as much."""
    return (factorial(dimension) * volumes) ** (1 / dimension) * 3 / (degree + 1)


def _green(distances: Array, weights: Array, reach: Array, lengths: Array, dimension: int) -> Array:
    """The screened Green's function. A point stands for a small volume, so nothing is nearer than half its width."""
    widths = lengths * (weights / factorial(dimension)) ** (1 / dimension)
    distances = np.maximum(distances, widths / 2 + 1e-300)
    return np.exp(-distances / reach) / (SOLID_ANGLES[dimension] * distances)


def _self_energy(
    sample: Sample,
    weights: Array,
    sources: Array,
    starts: Array,
    reach: Array,
    lengths: Array,
    rng: np.random.Generator,
) -> Array:
    """The mean of s(x) G(x − y) s(y) over pairs of points in each element, for the screened Green's function G.

    Pairs are drawn by importance, with a power of the source that favours a small spot over a sloping background.
    """
    points, where = sample.points.reshape(len(sources), 3), sample.where.reshape(len(sources), -1)
    sizes, dimension = np.diff(starts, append=len(sources)), where.shape[1] - 1
    chances = weights * np.abs(sources) * np.sqrt(np.abs(sources)) + 1e-300 * weights
    chances /= np.add.reduceat(chances, starts).repeat(sizes)
    draws = np.arange(len(starts))[:, None] + rng.random((len(starts), PAIRED))
    drawn = np.minimum(np.searchsorted(chances.cumsum(), draws), (starts + sizes - 1)[:, None])
    charges = weights[drawn] * sources[drawn] / np.maximum(chances[drawn], 1e-300)
    i, j = np.triu_indices(PAIRED, 1)
    distances = np.sqrt(sum(np.square(axis[:, i] - axis[:, j]) for axis in np.moveaxis(points[drawn], -1, 0)))
    green = _green(
        distances, (weights[drawn[:, i]] + weights[drawn[:, j]]) / 2, reach[:, None], lengths[:, None], dimension
    )
    energies = charges[:, i] * charges[:, j] * green
    typical = np.abs(energies * distances).sum(axis=1) / (np.abs(energies).sum(axis=1) + 1e-300)
    return np.maximum(energies.mean(axis=1), 0) / _share_inside(where[drawn], typical / lengths, rng)


def _share_inside(where: Array, distances: Array, rng: np.random.Generator) -> Array:
    """Of the points at these relative distances from each element's own. This is Ripley's edge correction.

    Without it, a spot on a vertex would lose the pairs between the twenty elements that share it.
    """
    steps = rng.normal(size=(_NEIGHBOURS, 1, *where.shape[1:]))
    steps -= steps.mean(axis=-1, keepdims=True)
    steps *= np.sqrt(2) / np.linalg.norm(steps, axis=-1, keepdims=True)  # as long as an edge
    lowest = reduce(np.minimum, np.moveaxis(where + distances[:, None, None] * steps, -1, 0))
    return np.maximum((lowest > 0).mean(axis=(0, 2)), 1 / PAIRED)
