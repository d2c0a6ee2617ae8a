"""An image as a field on a domain: constant on each voxel, 0 beyond the image, and with a mean of 1."""

from functools import cached_property

import numpy as np
import scipy

from tcell_fem.arrays import Array
from tcell_fem.coefficients.voxels.shares import INSIDE, VoxelWall
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.triangles import enclosed_volume
from tcell_fem.mesh.voxel_blocks import at, block_means, coarser_sides, pyramid, reduced

GRAIN = 1 / 40  # of the domain's length: about the finest contrast that a first mesh's bubbles can follow
FEW_SPOTS = 20  # blocks of that size, which refinement can afford to resolve
COARSE_VOXELS = 2.5  # times that size: larger ones it can follow anywhere
FINE_SHARE = 0.35  # of the contrast within blocks four times as large: an edge has 1/4 of it, and noise nearly all
# The root mean square of that contrast from which sums are more accurate than samples. A survey finds where edges are.
ROUGH_GRAIN, ROUGH_EDGES = 0.15, 0.5
# The energy of a source within a block, over the square of its side and of its contrast. With it, the sum over all
# sizes of block gives a lone cube its Coulomb energy, 1.882 / 4π.
SELF_ENERGY = 0.086
FAINT = 500  # times the tolerance: a first mesh's own quadrature points average out jumps that are lower
_NEVER_FAINT = 0.1
_ORDERS = (5, 6, 9, 14, 21, 32)  # of the rules on the wall, until two agree
_MOST_WALL_POINTS = 8_000_000  # two seconds' work
_THREE_EACH_WAY = np.indices((3, 3, 3)).reshape(3, -1).T
_FAR = 1e15  # voxels: further than any array reaches, and still a whole number


class VoxelField:
    """`to_voxels` takes (x, y, z, 1) to coordinates in which the voxel [k, j, i] reaches from there to 1 beyond.

    `covered` is the share of the domain that the voxels fill, and `unscaled_mean` their mean over all of it. That is
    known to a relative `effect`, which is kept below `tolerance` if time allows.
    """

    bandwidth = 0.0  # it has features of every size

    def __init__(self, values: Array, to_voxels: Array, mesh: TetMesh, tolerance: float) -> None:
        """`values` are in single precision, and are scaled in place."""
        self.values, self.to_voxels, self.to_space = values, to_voxels, np.linalg.inv(to_voxels)
        self.voxel = np.linalg.norm(self.to_space[:3, :3], axis=0)
        self.voxel_volume, self.volume = abs(np.linalg.det(self.to_space)), enclosed_volume(mesh)
        self._faintest = min(FAINT * tolerance, _NEVER_FAINT)
        self.sides = list(coarser_sides(values.shape, self.voxel))
        low, high = bounds_in(mesh, to_voxels)
        wall, whole = VoxelWall(mesh, to_voxels, values.shape), (low >= 0).all() and (high <= values.shape).all()
        self.unscaled_mean, self.effect = np.inf, np.inf
        for order in _ORDERS:
            shares, self._holds = wall.shares(order)
            self.covered = 1.0 if whole else shares.sum(dtype=float) * self.voxel_volume / self.volume
            # As a ratio, so that the errors of the shares cancel where the image is even.
            mean = self.covered * (shares * values).sum(dtype=float) / max(shares.sum(dtype=float), 1e-300)
            self.unscaled_mean, self.effect = mean, abs(mean - self.unscaled_mean) / max(mean, 1e-30)
            if self.effect <= tolerance or (order > _ORDERS[0] and len(wall.triangles) * order**2 > _MOST_WALL_POINTS):
                break
        if self.unscaled_mean > 0:
            values /= self.unscaled_mean

    def __call__(self, points: Array) -> Array:
        return at(self.values, self._index(points)).astype(float)

    def sharpness(self, centres: Array, radii: Array) -> Array:
        """For each ball, a bound on the jumps from one voxel to the next within it."""
        middles, reach = self._in_voxels(centres), radii[:, None] * np.linalg.norm(self.to_voxels[:3, :3], axis=1)
        low, high = (np.floor(np.clip(middles + x, -1, self.values.shape)).astype(int) for x in (-reach, reach))
        amplitudes, left = np.zeros(len(radii)), np.flatnonzero((low != high).any(axis=1))
        for sides, level in zip(self.sides, [self.values, *self._jumps], strict=True):
            first, last = low[left] // sides, high[left] // sides
            fits = (last - first < 3).all(axis=1)
            found = at(level, np.minimum(first[fits, None] + _THREE_EACH_WAY, last[fits, None]))
            amplitudes[left[fits]] = np.ptp(found, axis=1) if level is self.values else found.max(axis=1)
            left = left[~fits]
        return np.where(amplitudes > self._faintest, amplitudes, 0)

    def response(self, points: Array, finest_seen: Array) -> Array:
        """Roughly, at each point, the potential in unit diffusivity of all contrast finer than a length.

        The contrast is split into Haar's wavelets, each of which acts only within its own block.
        """
        index, potential = self._index(points), np.zeros(len(points))
        finer = at(self.values, index)
        for level, sides in enumerate(self.sides[1:], start=1):
            if not (unseen := (length := self.length(self.sides[level - 1])) < finest_seen).any():
                break
            coarser = at(self.sums[level], index // sides) / sides.prod()
            potential += SELF_ENERGY * length**2 * (finer - coarser) * unseen
            finer = coarser
        return potential

    def length(self, sides: Array) -> float:
        """Of the cube that is as large as a block."""
        return float(np.cbrt(sides.prod() * self.voxel_volume))

    def blurred(self, points: Array) -> Array:
        """The mean of the tissue around each point, over about the spacing of a first mesh's nodes."""
        sides, sums, tissue = self._in_tissue
        places = np.moveaxis(self._in_voxels(points) / sides - 0.5, -1, 0)
        above, below = (
            scipy.ndimage.map_coordinates(x, places, float, order=1, mode="nearest") for x in (sums, tissue)
        )
        return above / np.maximum(below, 1e-300) * (at(self._holds, self._index(points)) > 0)  # 0 beyond the image

    @cached_property
    def grainy(self) -> bool:
        """Whether its contrast is noise, speckles or lone voxels, and not edges or a few spots to refine for."""
        if self.length(self.sides[0]) > COARSE_VOXELS * self._grain:
            return False
        fine = self._fine_contrast.sum() if self._widespread else self._contrast_of_neighbours()
        return bool(fine > FINE_SHARE * self._contrast(4 * self._grain).sum())

    @cached_property
    def speckled(self) -> bool:
        """Whether samples of it would scatter too much, so that it must be added up."""
        roughness = np.sqrt(self._fine_contrast.sum() / self.volume)
        return bool(roughness > ROUGH_GRAIN if self.grainy else roughness > ROUGH_EDGES and self._widespread)

    @cached_property
    def sums(self) -> list[Array]:
        """Of the values, over the blocks of each size."""
        return pyramid(self.values, self.sides, np.add)

    @cached_property
    def holds(self) -> list[Array]:
        """Whether each block has a part that is `INSIDE` the domain, and one that is `OUTSIDE`."""
        return pyramid(self._holds, self.sides, np.bitwise_or)

    @property
    def _grain(self) -> float:
        return GRAIN * float(np.cbrt(self.volume))

    @cached_property
    def _fine_contrast(self) -> Array:
        return self._contrast(self._grain)

    @property
    def _widespread(self) -> bool:
        return bool(self._fine_contrast.sum() ** 2 > FEW_SPOTS * np.square(self._fine_contrast).sum())

    def _level(self, length: float) -> int:
        """Of the blocks that are nearest to this length, and larger than a voxel."""
        return 1 + int(np.abs(np.log([self.length(sides) / length for sides in self.sides[1:]])).argmin())

    def _contrast(self, length: float) -> Array:
        """For each block of this length in the domain, the integral of the squared departure from its mean."""
        sides = self.sides[level := self._level(length)]
        variance = block_means(self.values**2, sides) - block_means(self.values, sides) ** 2
        return np.maximum(variance[self.holds[level] & INSIDE > 0], 0).astype(float) * self.length(sides) ** 3

    def _contrast_of_neighbours(self) -> float:
        """The same integral over the domain, as far as the jumps from voxel to voxel account for it."""
        squares = (
            np.square(np.diff(self.values, axis=axis)).sum(
                where=np.delete(self._holds, 0, axis) & INSIDE > 0, dtype=float
            )
            for axis in range(3)
        )
        return sum(squares) / 6 * self.voxel_volume

    @cached_property
    def _in_tissue(self) -> tuple[Array, Array, Array]:
        """The sides of some blocks, and their sums of the values and of the voxels that are in the domain."""
        sides, inside = self.sides[self._level(2 * self._grain)], (self._holds & INSIDE).astype(np.float32)
        return sides, reduced(self.values * inside, sides, np.add), reduced(inside, sides, np.add)

    @cached_property
    def _jumps(self) -> list[Array]:
        """For each size of block but a voxel's: the largest jump into a voxel of it from the one before."""
        jumps = np.zeros_like(self.values)
        for axis in range(3):
            values, found = np.moveaxis(self.values, axis, 0), np.moveaxis(jumps, axis, 0)
            np.maximum(found[1:], np.abs(np.diff(values, axis=0)), out=found[1:])
            if self.covered < 1:  # the image ends within the domain
                found[[0, -1]] = np.maximum(found[[0, -1]], values[[0, -1]])
        return pyramid(jumps, self.sides, np.maximum)[1:]

    def _index(self, points: Array) -> Array:
        return np.floor(self._in_voxels(points)).astype(int)

    def _in_voxels(self, points: Array) -> Array:
        return np.clip(points @ self.to_voxels[:3, :3].T + self.to_voxels[:3, 3], -_FAR, _FAR)


def bounds_in(mesh: TetMesh, to_voxels: Array) -> tuple[Array, Array]:
    """The corners of a box of voxels around the domain."""
    turn, shift = to_voxels[:3, :3], to_voxels[:3, 3]
    if mesh.semi_axes is not None:
        reach = np.linalg.norm(turn * mesh.semi_axes, axis=1)
        return shift - reach, shift + reach
    outline = mesh.control_points @ turn.T
    return shift + outline.min(axis=0), shift + outline.max(axis=0)
