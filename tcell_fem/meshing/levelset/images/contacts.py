"""What lies beyond each part of an image's wall, by a vote of the nearest voxel faces.

A patch so keeps its area however thin the label behind it is.
"""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from tcell_fem.arrays import Array
from tcell_fem.meshing.levelset.background import Samples
from tcell_fem.meshing.levelset.images.necks import clusters
from tcell_fem.meshing.levelset.partition import OUTSIDE

VOTERS = 12  # faces, which reach about two voxels
_MARGIN = 3  # voxels around a wall's box, which hold all the voters of a point within it


class Contacts:
    """The faces between tissue and the rest, within a box. `tags` has that of each class."""

    def __init__(self, classes: Array, tags: Array, box: tuple[slice, ...], voxel: Array) -> None:
        start = np.maximum([part.start - _MARGIN for part in box], 0)
        crop = classes[tuple(slice(first, part.stop + _MARGIN) for first, part in zip(start, box, strict=True))]
        self.low, self.high, self.size = start * voxel, (start + crop.shape) * voxel, float(np.cbrt(voxel.prod()))
        self.voxel = voxel
        tissue, points, beyond = (tags > OUTSIDE)[crop], [], []
        for axis, step in enumerate(np.eye(3, dtype=int)):
            before = np.argwhere(np.diff(tissue, axis=axis))
            points.append((start + before + 0.5 + step / 2) * voxel)
            beyond.append(np.minimum(tags[crop[tuple(before.T)]], tags[crop[tuple((before + step).T)]]))
        self.points, self.beyond = np.vstack(points), np.concatenate(beyond)
        self._tree = KDTree(self.points)
        self._can_vote = len(self.points) > VOTERS

    def level(self, tag: int, rivals: Sequence[int], points: Array) -> Array:
        """Negative where a wall has more of the votes than any of its rivals."""
        values = np.full(len(points), self.size)
        near = ((points >= self.low - self.size) & (points <= self.high + self.size)).all(axis=1)
        if self._can_vote and near.any():
            voters, weights = self._votes(points[near])
            own, *others = ((weights * (self.beyond[voters] == each)).sum(axis=1) for each in (tag, *rivals))
            values[near] *= np.where(own > 0, np.max(others, axis=0) - own, 1)
        return values

    def touches(self, tag: int, points: Array) -> Array:
        """Whether the voxel face that is nearest to each point is a wall's. Unlike a vote, that loses nothing."""
        if not len(self.points):
            return np.zeros(len(points), dtype=bool)
        near = ((points >= self.low) & (points <= self.high)).all(axis=1)
        near[near] = self.beyond[self._tree.query(points[near])[1]] == tag
        return near

    def parts(self, tag: int) -> list[Array]:
        """The faces of each connected part of a wall's patch."""
        faces = self.points[self.beyond == tag]
        numbers = clusters(faces / self.voxel)
        return [faces[numbers == number] for number in np.unique(numbers)]

    def rim(self, tag: int) -> Samples:
        """The outline of a wall's patch, as a ribbon that stands on the wall."""
        points = self.points[self.beyond == tag]
        if not self._can_vote or not len(points):
            return Samples(np.zeros((0, 3)), np.zeros((0, 3)))
        voters, weights = self._votes(points)
        outwards = np.einsum(
            "pv,pvx->px", weights * (self.beyond[voters] != tag), self.points[voters] - points[:, None]
        )
        at_rim = np.abs(outwards).max(axis=1) > 0
        return Samples(points[at_rim], outwards[at_rim] * self.size)

    def _votes(self, points: Array) -> tuple[Array, Array]:
        """The voters, and weights that fall to zero at the furthest, so that the vote is continuous."""
        distances, voters = self._tree.query(points, VOTERS + 1)
        weights = distances[:, -1:] ** 2 - distances[:, :-1] ** 2 + 1e-12 * self.size**2
        return voters[:, :-1], weights / weights.sum(axis=1, keepdims=True)
