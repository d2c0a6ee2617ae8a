"""A closed surface as a level set: its signed distance, and its facets if it has sharp edges."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.mesh.graphs import components
from tcell_fem.mesh.triangles import SIDES, normals_of
from tcell_fem.meshing.levelset.background import Samples
from tcell_fem.meshing.levelset.partition import Facet
from tcell_fem.readers.listing import row_numbers

CREASE = 17.0  # degrees: a sharper edge would never look flat to the background mesh, however fine that is
SQUARELY = 1 - 1e-6  # the least squared cosine between a normal and the way to a point that is straight above
PLANE = 0.01  # a facet whose normals differ by less needs no samples
MOST_FACETS = 128  # a surface that has more between such edges is rough, and not a polyhedron. Its facets are then
SHARP, LARGE = 40.0, 0.005  # those between edges of this many degrees, that hold this much of its area


class Triangles:
    """Anticlockwise from outside."""

    def __init__(self, points: Array, triangles: Array) -> None:
        import igl

        self.points, self.triangles = np.ascontiguousarray(points), np.ascontiguousarray(triangles, dtype=np.int64)
        self.areas, self._tree = normals_of(points[triangles]) / 2, igl.AABB()
        self.normals = self.areas / (np.linalg.norm(self.areas, axis=1, keepdims=True) + 1e-300)
        self._tree.init(self.points, self.triangles)

    @staticmethod
    def joined(parts: Sequence["Triangles"]) -> "Triangles":
        starts = np.cumsum([0, *(len(each.points) for each in parts)])
        triangles = [each.triangles + start for each, start in zip(parts, starts, strict=False)]
        return Triangles(np.vstack([each.points for each in parts]), np.vstack(triangles))

    def nearest(self, points: Array) -> tuple[Array, Array, Array]:
        """The squared distance, the triangle and the point on it."""
        if not len(points):
            return np.zeros(0), np.zeros(0, dtype=int), points
        return self._tree.squared_distance(self.points, self.triangles, np.ascontiguousarray(points))

    def distance(self, points: Array) -> Array:
        return np.sqrt(self.nearest(points)[0])

    def height(self, points: Array) -> Array:
        """Above the plane of the nearest triangle."""
        _, triangles, nearest = self.nearest(points)
        return ((points - nearest) * self.normals[triangles]).sum(axis=1)

    def first_hits(self, starts: Array, directions: Array) -> tuple[Array, Array]:
        """For each ray, the triangle that it meets first and after how many of its steps; or else −1 and infinity."""
        if not len(starts):
            return np.zeros(0, dtype=int), np.zeros(0)
        rays = np.ascontiguousarray(starts), np.ascontiguousarray(directions)
        hits, steps, _ = self._tree.intersect_ray_first(self.points, self.triangles, *rays)
        return hits, np.where(hits < 0, np.inf, steps)

    def are_clear(self, starts: Array, ends: Array) -> Array:
        """Whether each line between two points crosses none of them."""
        return self.first_hits(starts, ends - starts)[1] > 1

    def samples(self, spacing: float, low: Array, high: Array) -> Samples:
        """Within a box. Each triangle is halved across its longest side until its pieces are that small."""
        corners, areas, done = self.points[self.triangles], self.areas, list[tuple[Array, Array]]()
        while len(corners):
            within = ((corners.max(axis=1) >= low) & (corners.min(axis=1) <= high)).all(axis=1)
            corners, areas = corners[within], areas[within]
            lengths = np.linalg.norm(corners - np.roll(corners, -1, axis=1), axis=2)
            small = (lengths.max(axis=1) <= spacing) | (np.linalg.norm(areas, axis=1) < spacing**2 / 16)
            done.append((corners[small].mean(axis=1), areas[small]))
            turned = (lengths[~small].argmax(axis=1)[:, None] + np.arange(3)) % 3
            a, b, c = np.moveaxis(np.take_along_axis(corners[~small], turned[..., None], axis=1), 1, 0)
            corners = np.vstack([np.stack([end, (a + b) / 2, c], axis=1) for end in (a, b)])
            areas = np.tile(areas[~small] / 2, (2, 1))
        return Samples(*map(np.vstack, zip(*done, strict=True)))


class Solid(Triangles):
    """What a surface encloses, by its generalised winding number (Jacobson et al. 2013; Barill et al. 2018).

    That is clear even where the surface passes through itself.
    """

    def __init__(self, points: Array, triangles: Array) -> None:
        import igl

        super().__init__(points, triangles)
        self._winding = igl.FastWindingNumberBVH()
        self._winding.init(self.points, self.triangles)

    @property
    def volume(self) -> float:
        return float((self.points[self.triangles[:, 0]] * self.areas).sum() / 3)

    @property
    def thickness(self) -> float:
        """Twice its volume over its area: a tube's radius."""
        return float(2 * self.volume / np.linalg.norm(self.areas, axis=1).sum())

    def holds(self, points: Array) -> Array:
        return self._winding.winding_number(np.ascontiguousarray(points)) > 0.5 if len(points) else np.zeros(0, bool)

    def level(self, points: Array) -> Array:
        """The winding number is slow. A point straight above or below an outer triangle does not need it."""
        squares, triangles, nearest = self.nearest(points)
        heights = ((points - nearest) * self.normals[triangles]).sum(axis=1)
        is_inside, unsure = heights < 0, (heights**2 < SQUARELY * squares) | self._crosses_itself
        is_inside[unsure] = self.holds(points[unsure])
        return np.sqrt(squares) * np.where(is_inside, -1, 1)

    @cached_property
    def _crosses_itself(self) -> bool:
        lift = 1e-3 * np.sqrt(np.linalg.norm(self.areas, axis=1, keepdims=True)) * self.normals
        return bool(self.holds(self.points[self.triangles].mean(axis=1) + lift).any())

    def parts(self, spacing: float, low: Array, high: Array) -> tuple[list[Facet], list[Samples]]:
        """Its facets; and the samples of each curved one, and of the rest."""
        if len(np.unique(numbers := self._between(CREASE, 0.0))) > MOST_FACETS:
            numbers = self._between(SHARP, LARGE)
        facets = [Triangles(self.points, self.triangles[numbers == n]) for n in np.unique(numbers[numbers >= 0])]
        if len(facets) < 2:
            return [], [self.samples(spacing, low, high)]
        rest = [Triangles(self.points, self.triangles[numbers < 0])] if (numbers < 0).any() else []
        curved = [each for each in facets if np.ptp(each.normals, axis=0).max() > PLANE]
        samples = [each.samples(spacing, low, high) for each in curved + rest]
        return [Facet(each.height, each.distance) for each in facets], samples

    def creases(self) -> Array:
        """(edges, 2): those at which it turns by more than `CREASE`."""
        return self._sides[~self._smooth(CREASE)[2]]

    @property
    def _sides(self) -> Array:
        return self.triangles[:, SIDES].reshape(-1, 2)

    def _smooth(self, degrees: float) -> tuple[Array, Array, Array]:
        """For each side: its triangle, the first on the same edge, and whether they meet at less than this angle."""
        first, edges = row_numbers(self._sides)
        one, other = np.arange(len(edges)) // 3, first[edges] // 3
        cosines = (self.normals[one] * self.normals[other]).sum(axis=1)
        return one, other, (cosines > math.cos(math.radians(degrees))) | (one == other)

    def _between(self, degrees: float, least: float) -> Array:
        """For each triangle, the number of its facet; or −1, unless that and a neighbour have this much of the area."""
        one, other, smooth = self._smooth(degrees)
        numbers = components(np.array([one[smooth], other[smooth]]), len(self.triangles))
        sizes = np.linalg.norm(self.areas, axis=1)
        large = np.bincount(numbers, sizes)[numbers] > max(least, 1e-12) * sizes.sum()
        rims = (numbers[one] != numbers[other]) & large[one] & large[other]
        return np.where(np.isin(numbers, numbers[np.append(one[rims], other[rims])]), numbers, -1)
