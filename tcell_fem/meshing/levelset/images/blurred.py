"""A set of voxels as a smooth function that is positive within it.

A Gaussian blur takes the steps out of a mask, but shrinks whatever is curved, and a thin tube most. So it is
*corrected*: the voxels whose centres are on the wrong side are blurred in turn, and added. A shape that is right has
none, so this does not bring back the steps. Last, the volume that is still missing nearby is *balanced* likewise.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from tcell_fem.arrays import Array
from tcell_fem.mesh.voxel_blocks import block_means, coarser_sides
from tcell_fem.meshing.levelset.background import Samples
from tcell_fem.meshing.levelset.images.necks import necks

MOST_VOXELS = 8_000_000  # around one set; more are binned
BLUR = 1.25, 0.7  # its standard deviation is the larger of these, times the longest side of a voxel and of a bin
CORRECTIONS, BALANCINGS = 4, 2
WIDER = 2.0  # times the blur, over which volume is balanced. The steps that this sees then cancel
SWALLOWED = 0.15  # a voxel that the blur alone puts this far on the wrong side is in a part that is too thin for it,
THIN_PART = 12  # if this many such voxels hang together. Around them, and any neck that closes, the blur is halved
FAR = -0.5  # the function's value far outside; far inside, it is the opposite
_MARGIN = 4  # standard deviations around the set

Box = tuple[slice, ...]


def bin_sides(shape: Sequence[int], box: Box, voxel: Array) -> Array:
    """In voxels: those of the least bins that leave few enough around a box."""
    for sides in coarser_sides(shape, voxel):
        start, stop = _padded(shape, box, _sigma(voxel, sides) / voxel)
        if math.prod((stop - start) / sides) <= MOST_VOXELS:
            break
    return sides


def _sigma(voxel: Array, sides: Array) -> Array:
    return np.full(3, max(BLUR[0] * voxel.max(), BLUR[1] * (voxel * sides).max()))


def _padded(shape: Sequence[int], box: Box, sigma: Array) -> tuple[Array, Array]:
    low, high = np.array([(part.start, part.stop) for part in box]).T
    margin = np.ceil(_MARGIN * sigma).astype(int)
    return np.maximum(low - margin, 0), np.minimum(high + margin, shape)


class Blurred:
    """The voxels of `classes` that are `wanted`, all within a box. Coordinates count from the array's outer corner."""

    def __init__(self, classes: Array, wanted: Array, box: Box, voxel: Array) -> None:
        sides = bin_sides(classes.shape, box, voxel)
        self.side, sigma = voxel * sides, _sigma(voxel, sides)
        start, stop = _padded(classes.shape, box, sigma / voxel)
        self.low, self.high = start * voxel, stop * voxel
        crop = classes[tuple(map(slice, start, stop))]
        slabs = np.split(crop, range(sides[0], len(crop), sides[0]))
        shares = np.vstack([block_means(wanted.astype(np.float32)[slab], sides) for slab in slabs])

        self.inside = shares > 0.5
        self.at_risk = np.zeros((0, 3), dtype=int)  # the bins of it that the blur puts outside
        self.has_thin_parts = False
        self.width = math.inf  # one over the function's slope at a flat wall, where that is steepest
        values = self._fitted(shares, sides, sigma)
        self.at_risk = np.unique(np.vstack([self.at_risk, np.argwhere(self.inside & (values < 0))]), axis=0)
        self.samples = self._samples(values)
        self._spline = ndimage.spline_filter(values, output=np.float32, mode="reflect")

    def __call__(self, points: Array) -> Array:
        """It is mirrored just beyond the sides of the image, so that it has a slope on them."""
        values = np.full(len(points), FAR)
        near = ((points >= self.low - self.side) & (points <= self.high + self.side)).all(axis=1)
        places = (points[near] - self.low) / self.side - 0.5
        values[near] = ndimage.map_coordinates(self._spline, places.T, float, mode="reflect", prefilter=False)
        return values

    def centres(self, bins: Array) -> Array:
        return self.low + (bins + 0.5) * self.side

    def overlaps(self, other: "Blurred") -> bool:
        return bool((other.low < self.high).all() and (self.low < other.high).all())

    def _fitted(self, shares: Array, sides: Array, sigma: Array) -> Array:
        def blur(values: Array, wider: float = 1.0) -> Array:
            return ndimage.gaussian_filter(values, wider * sigma / self.side, mode="nearest", truncate=3)

        self.width = math.sqrt(2 * math.pi) * float(sigma.min())
        values = blur(shares) + np.float32(FAR)
        self.at_risk = np.argwhere(self.inside & (values < 0))
        thin = _thin_parts(np.where(self.inside, -values, values) > SWALLOWED)
        for _ in range(CORRECTIONS if sides.min() == 1 else 1):  # bins hold shares, which have no steps
            values += blur(shares - _filled(values, np.sqrt(1 - 1 / sides**2))[0])
        for _ in range(BALANCINGS):  # by Newton's method: a thin layer has two sides, which both move
            filled, rates = _filled(values, np.ones(3))
            values += blur(shares - filled, WIDER) / np.maximum(blur(rates, WIDER), 1 / WIDER)
        for side in self.inside, ~self.inside:
            for neck in necks(side, np.argwhere(side & (self.inside != (values > 0)))):
                thin[tuple(neck.T)] = True
        self.has_thin_parts |= bool(thin.any())
        if thin.any() and ((narrower := np.maximum(sigma / 2, BLUR[1] * self.side)) < sigma).any():
            near = ndimage.maximum_filter(thin, 2 * np.ceil(sigma / self.side).astype(int) + 1)
            values += np.minimum(2 * blur(near.astype(np.float32)), 1) * (
                self._fitted(shares, sides, narrower) - values
            )
        return values

    def _samples(self, values: Array) -> Samples:
        """One between each two neighbours that differ in sign."""
        points, areas = [], []
        for axis, step in enumerate(np.eye(3, dtype=int)):
            before = np.argwhere(np.diff(values > 0, axis=axis))
            a, b = values[tuple(before.T)], values[tuple((before + step).T)]
            slopes = (_differences(values, before) + _differences(values, before + step)) / self.side
            normals = slopes / (np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-30)
            points.append(self.low + (before + 0.5 + np.outer(a / (a - b), step)) * self.side)
            areas.append(normals * np.abs(normals[:, [axis]]) * self.side.prod() / self.side[axis])
        return Samples(np.vstack(points), np.vstack(areas))


def _thin_parts(swallowed: Array) -> Array:
    if swallowed.sum() < THIN_PART:
        return np.zeros_like(swallowed)
    parts, _ = ndimage.label(swallowed, np.ones((3, 3, 3)))
    return swallowed & (np.bincount(parts.ravel()) >= THIN_PART)[parts]


def _filled(values: Array, widths: Array) -> tuple[Array, Array]:
    """The share in which the function is positive, of a box of these widths about each entry; and its derivative."""
    filled, rates = (values > 0).astype(np.float32), np.zeros_like(values)
    if widths.any():
        near = np.argwhere(np.abs(values) < 0.4)
        spread = np.linalg.norm(_differences(values, near) * widths, axis=1) + 1e-6
        shares = 0.5 + values[tuple(near.T)] / spread
        filled[tuple(near.T)] = shares.clip(0, 1)
        rates[tuple(near.T)] = (np.abs(shares - 0.5) < 0.5) / spread
    return filled, rates


def _differences(values: Array, places: Array) -> Array:
    """(places, 3): central ones."""
    last = np.array(values.shape) - 1
    ends = ((np.minimum(places + step, last), np.maximum(places - step, 0)) for step in np.eye(3, dtype=int))
    return np.column_stack([values[tuple(after.T)] - values[tuple(before.T)] for after, before in ends]) / 2
