"""What closed surfaces measure, by their own triangles; and how far a mesh's faces are from them."""

from collections.abc import Mapping, Sequence

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.meshing.interfaces import Interfaces
from tcell_fem.meshing.levelset.measures import Measures
from tcell_fem.meshing.levelset.partition import OUTSIDE, Claim
from tcell_fem.meshing.levelset.surfaces.pieces import Sides
from tcell_fem.meshing.levelset.surfaces.solids import Solid

DOMAIN = 1  # the tag of the first surface
# Of the domain's diagonal:
TOUCHING = 2e-4  # the distance within which two surfaces are one,
MEASURED = 1 / 100  # and the parts in which surfaces are measured
UNSURE = 0.5  # of a part that another surface may cross: at most so much is counted on the wrong side of that


def measured(solids: Mapping[int, Solid], claims: Sequence[Claim], low: Array, high: Array) -> tuple[Measures, Sides]:
    """Each region's volume, by the divergence theorem, and each patch's area. They owe nothing to the mesh."""
    sides, is_crossed = _sides(solids, claims, low, high)
    sizes = np.linalg.norm(sides.areas, axis=1)
    middles = sides.points.mean(axis=1)
    volumes, areas, slack = dict[int, float](), dict[int, float](), dict[int, float]()
    for tag in (tag for tag in solids if tag > OUTSIDE):
        outwards = (sides.tags == tag) @ np.array([1, -1])
        centre = middles[outwards != 0].mean(axis=0) if outwards.any() else 0.0
        cones = outwards * ((middles - centre) * sides.areas).sum(axis=1) / 3
        volumes[tag] = float(cones.sum())
        slack[tag] = UNSURE * float(np.abs(cones[is_crossed]).sum())
    for tag in (tag for tag in (OUTSIDE, *solids) if tag <= OUTSIDE):
        on_patch = (sides.tags.max(axis=1) > OUTSIDE) & (sides.tags.min(axis=1) == tag)
        areas[-tag] = float(sizes[on_patch].sum())
        slack[tag] = UNSURE * float(sizes[on_patch & is_crossed].sum())
    return Measures(volumes, areas, exact=True, slack=slack, specks={}), sides


def surface_gaps(solids: Mapping[int, Solid], faces: Interfaces, points: Array, _: Array) -> Array:
    """(faces, points): how far beyond each point the surface lies. It is that of the far side, if that has one."""
    gaps = np.zeros(points.shape[:2])
    for tag in np.unique(faces.tags[:, 1]).tolist():
        own = faces.tags[:, 1] == tag
        distances = solids[DOMAIN if tag == OUTSIDE else tag].level(points[own].reshape(-1, 3))
        gaps[own] = distances.reshape(-1, points.shape[1]) * (-1 if tag == OUTSIDE else 1)
    return gaps


def _sides(solids: Mapping[int, Solid], claims: Sequence[Claim], low: Array, high: Array) -> tuple[Sides, Array]:
    """Small parts of all the surfaces, and whether another surface may cross each."""

    def tags_at(points: Array) -> Array:
        tags = np.full(len(points), OUTSIDE)
        for claim in claims:
            among = np.flatnonzero(tags == claim.source)
            tags[among[solids[claim.tag].holds(points[among])]] = claim.tag
        return tags

    parts, depth = [], TOUCHING * (1 if len(solids) > 1 else 0.05)
    for place, solid in enumerate(solids.values()):
        points, areas = solid.samples(MEASURED, low, high)
        sizes = np.linalg.norm(areas, axis=1, keepdims=True) + 1e-300
        is_new, is_crossed = np.ones(len(points), dtype=bool), np.zeros(len(points), dtype=bool)
        for other_place, other in enumerate(solids.values()):
            if other is not solid:
                distances = other.distance(points)
                is_new &= (distances > TOUCHING) | (other_place > place)  # where two touch, the first is counted
                is_crossed |= distances < np.minimum(2 * np.sqrt(sizes[:, 0]), MEASURED)
        beside = points[is_new, None] + depth * np.array([[-1], [1]]) * (areas / sizes)[is_new, None]
        parts.append((beside, tags_at(beside.reshape(-1, 3)).reshape(-1, 2), areas[is_new], is_crossed[is_new]))
    *sides, is_crossed = map(np.concatenate, zip(*parts, strict=True))
    return Sides(*sides), is_crossed
