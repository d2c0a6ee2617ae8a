"""The wall of a saved mesh and the interfaces between its regions, as flat triangles."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from tcell_fem.arrays import Array
from tcell_fem.mesh import lagrange
from tcell_fem.mesh.lattice import subdivision
from tcell_fem.mesh.tet_mesh import UNTAGGED, signed_volumes
from tcell_fem.mesh.tetrahedron import FACES
from tcell_fem.mesh.triangles import areas_of
from tcell_fem.results.fields import FieldMesh, numbered

NONE = -1  # the region beyond the wall, and the patch of a face that is in none
MOST_TRIANGLES = 30_000  # which a browser still turns smoothly
_SAME = 1e-11  # of the mesh's size: the distance within which two nodes are copies of one
_MERIDIANS = 64
_ASIDE = np.array([2**0.5, 3**0.5, 5**0.5]) * 1e-9  # of the mesh's size: it keeps a ray off the edges of round meshes


class Surfaces(NamedTuple):
    """Regions and patches are numbered by their places among the mesh's named ones."""

    points: Array  # (points, 3)
    triangles: Array  # (triangles, 3), anticlockwise from the outer side
    inner: Array  # (triangles,): the region on one side,
    outer: Array  # and on the other
    patches: Array

    @property
    def areas(self) -> Array:
        return areas_of(self.points[self.triangles])

    def where(self, chosen: Array | slice) -> "Surfaces":
        """Some of the triangles, and only their points."""
        used, triangles = np.unique(self.triangles[chosen], return_inverse=True)
        return Surfaces(self.points[used], triangles.reshape(-1, 3), *(tags[chosen] for tags in self[2:]))

    def simplified(self, most: int) -> "Surfaces":
        """By Rossignac and Borrel's vertex clustering, which leaves every region closed."""
        size, found = np.sqrt(2 * self.areas.sum() / most), self
        while len(found.triangles) > most:
            boxes = ((self.points - self.points.min(axis=0)) / size).astype(int)
            _, cluster = np.unique(np.ravel_multi_index(boxes.T, boxes.max(axis=0) + 1), return_inverse=True)
            points = np.column_stack([np.bincount(cluster, axis) / np.bincount(cluster) for axis in self.points.T])
            triangles = cluster[self.triangles]
            whole = (triangles != np.roll(triangles, 1, axis=1)).all(axis=1)
            found, size = self._replace(points=points, triangles=triangles).where(whole), 1.15 * size
        return found

    def encloses(self, axes: Sequence[Array]) -> Array:
        """(z, y, x): whether each point of a grid is within the wall, by the parity of the crossings before it.

        It spares the search of the mesh for points outside it, which are by far the slowest to locate.
        """
        low, high = self.points.min(axis=0), self.points.max(axis=0)
        middle, aside = (low + high) / 2, _ASIDE * (high - low)
        x, y, z = ((axis - m) * (1 - 1e-7) + shift for axis, m, shift in zip(axes, middle, aside, strict=True))
        corners = self.points[self.triangles[self.outer == NONE]] - middle
        (j0, j1), (k0, k1) = (
            axis.searchsorted([corners[..., i].min(axis=1), corners[..., i].max(axis=1)])
            for i, axis in ((1, y), (2, z))
        )
        counts = (j1 - j0) * (k1 - k0)  # of the rays that pass through the box about each triangle
        met = np.arange(len(corners)).repeat(counts)
        k, j = np.divmod(np.arange(len(met)) - (counts.cumsum() - counts)[met], (j1 - j0)[met])
        j, k = j + j0[met], k + k0[met]
        u, v = corners[met, :, 1] - y[j, None], corners[met, :, 2] - z[k, None]
        areas = np.roll(u, 1, axis=1) * np.roll(v, 2, axis=1) - np.roll(u, 2, axis=1) * np.roll(v, 1, axis=1)
        hit = (areas > 0).all(axis=1) | (areas < 0).all(axis=1)
        depths = (areas[hit] * corners[met[hit], :, 0]).sum(axis=1) / areas[hit].sum(axis=1)
        crossings = np.zeros((len(z), len(y), len(x) + 1), dtype=bool)
        np.logical_xor.at(crossings, (k[hit], j[hit], x.searchsorted(depths)), True)
        return np.logical_xor.accumulate(crossings, axis=2)[..., :-1]


@lru_cache(maxsize=2)
def surfaces_of(mesh: FieldMesh) -> Surfaces:
    """Curved faces are divided at their nodes, as far as `MOST_TRIANGLES` allows."""
    if mesh.radial:
        return _sphere(mesh.bounds[1][0])
    nodes, regions = mesh.element_nodes, numbered(mesh.element_regions, mesh.named_regions)
    tags = np.full((len(nodes), 4), UNTAGGED) if mesh.patches is None else mesh.patches
    beyond = np.append(regions, NONE)[_neighbours(mesh)]
    beyond[tags != UNTAGGED] = NONE  # the two sides of a slit
    elements, faces = np.nonzero(beyond < regions[:, None])
    patches = numbered(tags[elements, faces], mesh.named_patches | {"\0": [UNTAGGED]})
    patches[patches == len(mesh.named_patches)] = NONE

    degree = lagrange.degree_of(nodes.shape[1])
    fitting = (n for n in range(1, degree + 1) if degree % n == 0 and n * n * len(faces) <= MOST_TRIANGLES)
    parts = _parts(degree, max(fitting, default=1) if mesh.curved else 1)
    triangles = nodes[elements[:, None, None], parts[faces]]
    inverted = signed_volumes(mesh.points, nodes[elements]) < 0
    triangles[inverted] = triangles[inverted, :, ::-1]
    sides = (each.repeat(parts.shape[1]) for each in (regions[elements], beyond[elements, faces], patches))
    return Surfaces(mesh.points, triangles.reshape(-1, 3), *sides).where(slice(None))


def _neighbours(mesh: FieldMesh) -> Array:
    """(elements, 4): the one beyond each face, or −1. A saved mesh repeats its nodes at a jump, so they are joined."""
    used, corners = np.unique(mesh.element_nodes[:, :4], return_inverse=True)
    points, first = mesh.points[used], np.arange(len(used))
    copies = scipy.spatial.KDTree(points).query_pairs(_SAME * np.abs(points).max(), output_type="ndarray")
    np.minimum.at(first, copies[:, 1], copies[:, 0])
    faces = np.sort(first[corners.reshape(-1, 4)][:, FACES].reshape(-1, 3), axis=1)
    order = np.lexsort([faces[:, 2], faces[:, 0] * len(used) + faces[:, 1]])
    pairs = np.flatnonzero((np.diff(faces[order], axis=0) == 0).all(axis=1))
    beyond = np.full(len(faces), -1)
    beyond[order[pairs]], beyond[order[pairs + 1]] = order[pairs + 1] // 4, order[pairs] // 4
    return beyond.reshape(-1, 4)


def _parts(degree: int, count: int) -> Array:
    """(4 faces, count², 3): the nodes of the triangles that divide each face of an element, all facing outwards."""
    steps = subdivision(2, count) * (degree // count)
    steps = np.where((np.linalg.det(steps) < 0)[:, None, None], steps[:, ::-1], steps)
    return np.array([lagrange.node_numbers(steps @ np.eye(4, dtype=int)[face], degree) for face in FACES])


def _sphere(radius: float) -> Surfaces:
    rings = _MERIDIANS // 2
    polar, around = np.mgrid[: rings + 1, :_MERIDIANS].reshape(2, -1) * np.pi / rings
    points = radius * np.column_stack([np.sin(polar) * np.cos(around), np.sin(polar) * np.sin(around), np.cos(polar)])
    here = np.arange(rings * _MERIDIANS)
    east = np.roll(here.reshape(rings, -1), -1, axis=1).ravel()
    quads = np.column_stack([here, here + _MERIDIANS, east + _MERIDIANS, east])
    triangles = np.vstack([quads[:-_MERIDIANS, :3], quads[_MERIDIANS:, [0, 2, 3]]])
    return Surfaces(points, triangles, *(np.full(len(triangles), tag) for tag in (0, NONE, NONE)))
