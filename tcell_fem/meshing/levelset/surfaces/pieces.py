"""The connected pieces of the regions that some surfaces enclose, and which of them touch.

Two points are in one piece if the line between them crosses no surface. Such lines are sought among the edges of a
Delaunay mesh of points that lie just off the surfaces, on both sides.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay, KDTree

from tcell_fem.arrays import Array
from tcell_fem.mesh.graphs import components
from tcell_fem.mesh.tetrahedron import EDGES
from tcell_fem.meshing.levelset.partition import OUTSIDE
from tcell_fem.meshing.levelset.surfaces.solids import Triangles
from tcell_fem.meshing.levelset.topology import NOWHERE, Topology

SPACING = 1 / 60  # of the domain's diagonal: how far apart the points are
NEIGHBOURS = 8  # that a point of the mesh tries to see
FEWEST = 4  # points in a piece. Fewer have only failed to see the rest of theirs


class Sides(NamedTuple):
    """Small parts of the surfaces, each seen from behind and from the front."""

    points: Array  # (parts, 2, 3): just off it
    tags: Array  # (parts, 2): at those points
    areas: Array  # (parts, 3): along the normal


def surface_topology(sides: Sides, surfaces: Triangles, volumes: dict[int, float]) -> Topology:
    """`volumes` are those of the regions, which their pieces share by area."""
    points, tags, areas = _thinned(sides)
    hidden = np.flatnonzero(tags[:, 0] == tags[:, 1])  # within a later surface
    points, kinds = points.reshape(-1, 3), tags.ravel()
    links = [np.array([2 * hidden, 2 * hidden + 1])]
    for tag in volumes:
        own = np.flatnonzero(kinds == tag)
        edges = own[_candidates(points[own])]
        links.append(edges[surfaces.are_clear(points[edges[:, 0]], points[edges[:, 1]])].T)
    numbers = components(np.hstack(links), len(points))
    kept = np.flatnonzero((kinds > OUTSIDE) & (np.bincount(numbers)[numbers] >= FEWEST))
    _, first, pieces = np.unique(numbers[kept], return_index=True, return_inverse=True)
    owners = np.full(len(points), NOWHERE)
    owners[kept] = pieces

    piece_tags, sizes = kinds[kept][first], np.bincount(pieces, areas.repeat(2)[kept])
    shares = [volumes[tag] * size / sizes[piece_tags == tag].sum() for tag, size in zip(piece_tags, sizes, strict=True)]
    known = ((owners != NOWHERE) | (kinds <= OUTSIDE)).reshape(-1, 2).all(axis=1)
    pairs = np.sort(np.where(kinds > OUTSIDE, owners, kinds - 1).reshape(-1, 2)[known], axis=1)
    touching = {(a, b) if a >= 0 else (b, a) for a, b in np.unique(pairs, axis=0).tolist() if b >= 0 and a != b}
    trees = {tag: (own := kept[kinds[kept] == tag], KDTree(points[own])) for tag in np.unique(piece_tags).tolist()}

    def piece_at(places: Array, regions: Array) -> Array:
        found = np.full(len(places), NOWHERE)
        for tag, (own, tree) in trees.items():
            left = np.flatnonzero(regions == tag)
            nearest = own[tree.query(places[left], range(1, min(NEIGHBOURS, len(own)) + 1))[1]]
            for rank in range(nearest.shape[1]):
                seen = surfaces.are_clear(places[left], points[nearest[:, rank]])
                found[left[seen]] = owners[nearest[seen, rank]]
                left, nearest = left[~seen], nearest[~seen]
        return found

    return Topology(piece_tags, np.array(shares), points[kept][first], touching, touching, piece_at)


def _thinned(sides: Sides) -> tuple[Array, Array, Array]:
    """The largest part in each small cube, of those with the same tags that face the same way; with their area."""
    sizes = np.linalg.norm(sides.areas, axis=1)
    parts = np.argsort(-sizes)
    parts = parts[(sides.tags[parts] > OUTSIDE).any(axis=1)]
    axes = np.abs(sides.areas[parts]).argmax(axis=1)
    directions = 2 * axes + (sides.areas[parts, axes] > 0)
    keys = np.column_stack([np.floor(sides.points[parts, 0] / SPACING), sides.tags[parts], directions]).astype(int)
    _, first, which = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    return sides.points[parts[first]], sides.tags[parts[first]], np.bincount(which.ravel(), sizes[parts])


def _candidates(points: Array) -> Array:
    """(edges, 2)"""
    if len(points) < 2 * NEIGHBOURS:
        return np.column_stack(np.triu_indices(len(points), 1))
    shaken = points + 1e-3 * SPACING * np.random.default_rng(0).normal(size=points.shape)
    ends = np.sort(Delaunay(shaken).simplices[:, EDGES].reshape(-1, 2).astype(int), axis=1)
    return np.column_stack(np.divmod(np.unique(ends @ [len(points), 1]), len(points)))
