"""A label image as runs of equal voxels along its rows, of which there are far fewer than voxels."""

from collections.abc import Iterable, Iterator
from itertools import product

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.mesh.graphs import components

Links = tuple[Array, Array]  # the two runs of each pair

_BESIDE = (0, 1, 0), (0, -1, 0), (1, 0, 0), (-1, 0, 0), (0, 0, -1)
_AROUND = [step for step in product((-1, 0, 1), (-1, 0, 1), (-1, 0)) if any(step)]


class Runs:
    """Of any two runs that touch, one starts next to the other. So only the voxels around each start are looked at."""

    def __init__(self, classes: Array) -> None:
        self.shape = classes.shape
        starts, values = [], []
        for number, plane in enumerate(classes):
            changes = np.ones(plane.shape, dtype=bool)
            changes[:, 1:] = plane[:, 1:] != plane[:, :-1]
            starts.append(number * plane.size + np.flatnonzero(changes))
            values.append(plane[changes])
        self.starts, self.values = np.concatenate(starts), np.concatenate(values)
        self.lengths = np.diff(self.starts, append=classes.size)
        self.first_voxels = np.array(np.unravel_index(self.starts, self.shape), dtype=np.int32)  # (3, runs)

    def __len__(self) -> int:
        return len(self.starts)

    def at(self, voxels: Array) -> Array:
        """The run that holds each of (3, n) voxels."""
        return np.searchsorted(self.starts, np.ravel_multi_index(tuple(voxels), self.shape), side="right") - 1

    def links(self, diagonal: bool) -> Iterator[Links]:
        """The pairs that share a face of a voxel; or, if `diagonal`, at least a corner. Some come twice."""
        for step in _AROUND if diagonal else _BESIDE:
            voxels = self.first_voxels + np.array(step, dtype=np.int32)[:, None]
            within = np.flatnonzero(((voxels >= 0) & (voxels < np.array(self.shape)[:, None])).all(axis=0))
            yield within, self.at(voxels[:, within])

    def on_sides(self) -> Iterator[Array]:
        """For the near and the far side along each axis: how many of each run's voxels are on it."""
        for axis, size in enumerate(self.shape[:2]):
            yield self.lengths * (self.first_voxels[axis] == 0)
            yield self.lengths * (self.first_voxels[axis] == size - 1)
        yield (self.first_voxels[2] == 0).astype(int)
        yield (self.first_voxels[2] + self.lengths == self.shape[2]).astype(int)

    def pieces(self, kinds: Array, links: Iterable[Links]) -> Array:
        """(runs,): the connected piece of each, if the links join runs of one kind."""
        numbers = np.arange(len(self))
        for one, other in links:
            joins = (kinds[one] == kinds[other]) & (numbers[one] != numbers[other])
            numbers = components(np.array([numbers[one[joins]], numbers[other[joins]]]), numbers.max() + 1)[numbers]
        return numbers

    def sizes(self, pieces: Array) -> Array:
        """(pieces,): their numbers of voxels."""
        return np.bincount(pieces, self.lengths)

    def paint(self, classes: Array, chosen: Array) -> None:
        """Write the values of some runs into the image."""
        lengths = self.lengths[chosen]
        voxels = self.first_voxels[:, chosen].repeat(lengths, axis=1)
        voxels[2] += np.arange(lengths.sum()) - (lengths.cumsum() - lengths).repeat(lengths)
        classes[tuple(voxels)] = self.values[chosen].repeat(lengths)
