"""From closed surfaces to a mesh. The first is the domain; each later one, and then each wall, claims its inside."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.geometry.mesh import TetMesh
from tcell_fem.meshing.cache import cached
from tcell_fem.meshing.closed_surface import Surface
from tcell_fem.meshing.delaunay import Wall
from tcell_fem.meshing.measures import Measures, volume_errors
from tcell_fem.meshing.partition import OUTSIDE, Claim
from tcell_fem.meshing.sheets import Sheets
from tcell_fem.meshing.surface_levels import Solid
from tcell_fem.meshing.tissue import FIRST_WALL, Tissue, placed, tissue_mesh

# Of the domain's diagonal:
FINEST = 1 / 1024, 1 / 256  # the range of the smallest cube,
TOUCHING = 2e-4  # the distance within which two surfaces are one,
MARGIN = 0.02  # the room around the domain,
MEASURED = 1 / 100  # and the pieces in which surfaces are measured, where they cross
ACROSS = 0.4  # of a body's thickness: the smallest cube that it needs
DOMAIN = 1
MAX_ERROR = 0.02  # of the volume


def surfaces_mesh(regions: Mapping[str, Surface], walls: Mapping[str, Surface], size: float | None) -> TetMesh:
    """In the files' coordinates. Regions are numbered from 1, in their order."""
    surfaces = [*regions.values(), *walls.values()]
    arrays = [array for each in surfaces for array in (each.points, each.triangles, np.append(each.centre, each.scale))]
    return cached(lambda: _meshed(regions, walls, size), arrays, "surfaces", list(regions), list(walls), size)


def _meshed(regions: Mapping[str, Surface], walls: Mapping[str, Surface], size: float | None) -> TetMesh:
    domain = next(iter(regions.values()))
    tags = [*range(DOMAIN, DOMAIN + len(regions)), *range(-FIRST_WALL, -FIRST_WALL - len(walls), -1)]
    names, surfaces = dict(zip(tags, [*regions, *walls], strict=True)), [*regions.values(), *walls.values()]
    solids = {
        tag: Solid((each.points * each.scale + (each.centre - domain.centre)) / domain.scale, each.triangles)
        for tag, each in zip(tags, surfaces, strict=True)
    }
    tissue = _tissue(solids)
    if empty := [names[tag] for tag, volume in tissue.measures.volumes.items() if volume <= 1e-9 and tag != DOMAIN]:
        raise InputError(
            f"claims nothing: it lies outside {names[DOMAIN]}, the first surface, or within a later one or a wall; "
            "check their order, and that all have the same unit and origin",
            f"geometry.surfaces.{empty[0]}",
        )
    if not tissue.measures.volume > TOUCHING * tissue.measures.area or domain.volume < TOUCHING / 2 * domain.area:
        raise InputError("the surface encloses almost no volume; give the boundary of a solid")
    mesh = tissue_mesh(tissue, size and size / domain.scale)
    if abs(change := volume_errors(mesh, tissue.measures.volumes)[0]) > MAX_ERROR:
        raise InputError(
            f"the meshed volume differs by {change:+.1%} from what it encloses; remove its very thin parts, or mesh "
            "its volume with another program"
        )
    if lost := [names[tag] for tag in tags if tag > DOMAIN and tag not in mesh.regions]:
        raise InputError("is too small or too thin to mesh; remove it", f"geometry.surfaces.{lost[0]}")
    mesh = replace(mesh, notes=tuple(tissue.measures.surface_notes(mesh, names)))
    mesh = tissue.measures.named(
        mesh, {names[t]: t for t in tags if t > OUTSIDE}, {names[t]: -t for t in tags if t < OUTSIDE}
    )
    return placed(mesh, domain.scale * np.eye(3), domain.centre)


def _tissue(solids: Mapping[int, Solid]) -> Tissue:
    domain, regions = solids[DOMAIN], [tag for tag in solids if tag > DOMAIN]
    low, high = domain.points.min(axis=0) - MARGIN, domain.points.max(axis=0) + MARGIN
    spacings = {tag: float(np.clip(ACROSS * solid.thickness, *FINEST)) for tag, solid in solids.items()}
    parts = {tag: solid.parts(spacings[tag], low, high) for tag, solid in solids.items()}
    order = [*(tag for tag in solids if tag < OUTSIDE), DOMAIN, *reversed(regions)]
    claims = [Claim(solids[tag].level, DOMAIN if tag > DOMAIN else OUTSIDE, tag, parts[tag][0]) for tag in order]
    interfaces = [samples for tag in order if tag != DOMAIN for samples in parts[tag][1]]
    measures = _measures(solids, claims, low, high)
    wall = Wall(domain.points, domain.creases(), domain.distance, parts[DOMAIN][1])
    return Tissue(low, high, claims, interfaces, measures, min(spacings.values()), TOUCHING, wall)


def _measures(solids: Mapping[int, Solid], claims: Sequence[Claim], low: Array, high: Array) -> Measures:
    """Each region's volume, by the divergence theorem, and each patch's area. They owe nothing to the mesh."""

    def tags_at(points: Array) -> Array:
        tags = np.full(len(points), OUTSIDE)
        for claim in claims:
            among = np.flatnonzero(tags == claim.source)
            tags[among[solids[claim.tag].holds(points[among])]] = claim.tag
        return tags

    volumes, earlier = {tag: 0.0 for tag in solids if tag > OUTSIDE}, list[Solid]()
    patches = {-tag: 0.0 for tag in (OUTSIDE, *solids) if tag <= OUTSIDE}
    for solid in solids.values():
        points, areas = solid.samples(MEASURED, low, high)
        for other in earlier:  # where they touch, it has been counted
            apart = other.distance(points) > TOUCHING
            points, areas = points[apart], areas[apart]
        sizes, cones = np.linalg.norm(areas, axis=1), (points * areas).sum(axis=1) / 3
        step = areas * (TOUCHING * (1 if len(solids) > 1 else 0.05) / (sizes[:, None] + 1e-300))
        behind, before = tags_at(points - step), tags_at(points + step)
        for tag in volumes:
            volumes[tag] += float(cones[behind == tag].sum() - cones[before == tag].sum())
        for tag in patches:
            patches[tag] += float(
                sizes[(np.maximum(behind, before) > OUTSIDE) & (np.minimum(behind, before) == -tag)].sum()
            )
        earlier.append(solid)
    most = Sheets(solids[DOMAIN].triangles).count if len(patches) == 1 else 10**9  # a wall may divide the domain
    return Measures(volumes, patches, range(1, most + 1), exact=True)
