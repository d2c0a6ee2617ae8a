"""From a study's `{ image = … }` field to the voxels that lie on its mesh."""

import math
from itertools import product

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.coefficients.kernel.cell_density import SHARE_OF_RTOL, span
from tcell_fem.coefficients.voxels.field import VoxelField, bounds_in
from tcell_fem.errors import InputError
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.voxel_blocks import block_means, coarser_sides
from tcell_fem.model import ImageField, Units
from tcell_fem.model.tables import Solver
from tcell_fem.readers.frame import AS_WRITTEN, Frame
from tcell_fem.readers.image_source import image_of
from tcell_fem.readers.images.image_file import Image

MOST_VOXELS = 2**26  # around the domain, which take about 1.5 GB while they are prepared; more are binned
OVERHANG = 0.5  # voxels: a domain that goes no further than this beyond the image takes the values at its side
_A_SPECK = 1e-6  # of the domain: an image that covers less has its voxels in the wrong unit
_UNCOVERED = 1e-3  # of the domain: a smaller share cannot be told from the error of measuring it


def image_field(
    field: ImageField, mesh: TetMesh, units: Units, rtol: float = Solver().rtol, frame: Frame = AS_WRITTEN
) -> tuple[VoxelField, list[str]]:
    """The intensity above the background, and what a user should know about it."""
    name = field.image.name
    image = frame.image_in(mesh, image_of(field, units), name, units)
    notes = list(image.notes)
    to_space = image.from_corners(units.metres)
    corners = np.array(list(product(*((0, n) for n in image.values.shape), [1]))) @ to_space[:3].T
    places = f"the image spans {span(corners)}, and the domain {span(mesh.nodes)}, in [units]"
    missed = InputError(
        f"{name} misses the domain: {places}. Check its voxel size and origin" + "".join(f"; {note}" for note in notes)
    )
    low, high = bounds_in(mesh, to_voxels := np.linalg.inv(to_space))
    if (high <= 0).any() or (low >= image.values.shape).any():
        raise missed

    values, start, sides = _around(image, field.background, low, high)
    to_voxels[:3, 3] -= start
    to_voxels[:3] /= sides[:, None]
    if not np.isfinite(brightest := values.max()):
        raise InputError(f"{name} has voxels that are infinite, or too large to add up; mend them")
    if brightest:
        values /= brightest
    voxels = VoxelField(values, to_voxels, mesh, SHARE_OF_RTOL * rtol)
    if voxels.covered <= 0:
        raise missed
    if voxels.covered < _A_SPECK:
        raise InputError(f"{name} covers only {voxels.covered:.0e} of the domain: {places}. Check its unit", "voxel")
    if not voxels.unscaled_mean > 0:
        if field.background > 0:
            raise InputError(
                f"no voxel of {name} in the domain is brighter than {field.background:g}; lower it", "background"
            )
        raise InputError(f"{name} is zero all over the domain; check its channel, and that it lies right: {places}")

    if voxels.covered < 1 - _UNCOVERED:
        share = f"{100 * voxels.covered:.3g}%"
        notes.append(f"{name} covers only {share} of the domain, and the field is 0 in the rest: {places}")
    if sides.max() > 1:
        notes.append(
            f"{name} has more than {MOST_VOXELS:,} voxels around the domain, and is averaged in blocks of "
            f"{' × '.join(map(str, sides[::-1]))}; the estimated errors leave out anything finer"
        )
    if voxels.effect > SHARE_OF_RTOL * rtol:
        notes.append(
            f"the wall cuts through bright voxels of {name}, so its mean is only known to a relative "
            f"{voxels.effect:.0e}; the results may move by that, beyond their estimated errors"
        )
    return voxels, notes


def _around(image: Image, background: float, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """The intensity in a box around the domain; the voxel at which it starts; and how many each entry stands for."""
    shape = np.array(image.values.shape)
    start = np.clip(np.floor(low) - 1, -(low > -OVERHANG).astype(int), None).astype(int)
    stop = np.clip(np.ceil(high) + 1, None, shape + (high < shape + OVERHANG)).astype(int)
    sides = next(
        sides
        for sides in coarser_sides(stop - start, image.voxel[::-1])
        if math.prod(np.ceil((stop - start) / sides)) <= MOST_VOXELS
    )
    k, j, i = (np.clip(np.arange(a, b), 0, n - 1) for a, b, n in zip(start, stop, shape, strict=True))
    values = np.empty(-((start - stop) // sides), np.float32)
    with np.errstate(over="ignore", invalid="ignore"):
        for plane, slices in zip(values, np.split(k, range(sides[0], len(k), sides[0])), strict=True):
            block = image.values[slices].take(j, axis=1).take(i, axis=2)
            plane[:] = block_means(np.fmax(block - np.float64(background), 0), sides)[0]  # and NaN becomes 0
    return values, start, sides
