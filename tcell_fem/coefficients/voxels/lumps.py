"""A field of voxels as point masses, which add up to its integral however fine and bright its speckles are.

Blocks are divided until each is light, and small beside the cells around it. A block's whole mass is then put at one
point of it, drawn in proportion to the field: stratified importance sampling, with strata whose masses are known.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.coefficients.voxels.field import VoxelField
from tcell_fem.coefficients.voxels.shares import INSIDE, OUTSIDE
from tcell_fem.mesh.voxel_blocks import at, finer_sides

LUMPS = 100_000  # none holds more than one such part of the whole
AT_THE_WALL = 8  # times lighter still are those that the wall crosses, since they fall in or out by chance


class Lumps(NamedTuple):
    points: Array  # (lumps, 3); a few are just outside the domain
    masses: Array
    lengths: Array  # of the block that each stands for
    on_wall: Array  # whether the wall may cross that block


def lumps_of(field: VoxelField, longest: Callable[[Array], Array], rng: np.random.Generator) -> Lumps:
    """`longest` gives the length of the largest block that will do at each of some points."""
    crossed = field.values[field.holds[0] == INSIDE | OUTSIDE].sum(dtype=float) * field.voxel_volume
    heaviest, found = max(field.volume, crossed) / LUMPS, []
    blocks, sides = np.zeros((1, 3), dtype=int), field.sides[-1]
    for level, finer in _descent(field):
        stored = (blocks * (sides / field.sides[level])).astype(int)
        masses = at(field.sums[level], stored) * (field.voxel_volume * sides.prod() / field.sides[level].prod())
        holds = at(field.holds[level], stored)
        wanted = (masses > 0) & (holds & INSIDE > 0)
        blocks, masses, on_wall = blocks[wanted], masses[wanted], holds[wanted] & OUTSIDE > 0
        done = masses <= heaviest / np.where(on_wall, AT_THE_WALL, 1)
        done[done] = field.length(sides) <= longest(_in_space(field, (blocks[done] + 0.5) * sides))
        points = _in_space(field, _drawn(field, blocks[done], level, sides, rng))
        found.append((points, masses[done], np.full(len(points), field.length(sides)), on_wall[done]))
        if done.all():
            break
        blocks, sides = _parts(blocks[~done], sides / finer).reshape(-1, 3), finer
    return Lumps(*map(np.concatenate, zip(*found, strict=True)))


def _descent(field: VoxelField) -> Iterator[tuple[int, Array]]:
    """For each size of block: the level that holds its values, and the sides of the next size. It has no end."""
    for level in range(len(field.sides) - 1, 0, -1):
        yield level, field.sides[level - 1]
    sides = field.sides[0]
    while True:
        yield 0, (sides := finer_sides(sides, field.voxel))


def _parts(blocks: Array, counts: Array) -> Array:
    """(blocks, parts, 3): the indices of so many parts along each axis."""
    counts = counts.astype(int)
    return (blocks * counts)[:, None] + np.indices(tuple(counts)).reshape(3, -1).T


def _drawn(field: VoxelField, blocks: Array, level: int, sides: Array, rng: np.random.Generator) -> Array:
    """A point in each block, in voxels, with a chance in proportion to the field there."""
    for finer in range(level - 1, -1, -1):
        parts, sides = _parts(blocks, sides / field.sides[finer]), field.sides[finer]
        running = at(field.sums[finer], parts).cumsum(axis=1, dtype=float)
        chosen = (running > running[:, -1:] * rng.random((len(blocks), 1))).argmax(axis=1)
        blocks = parts[np.arange(len(blocks)), chosen]
    return (blocks + rng.random(blocks.shape)) * sides


def _in_space(field: VoxelField, places: Array) -> Array:
    return places @ field.to_space[:3, :3].T + field.to_space[:3, 3]
