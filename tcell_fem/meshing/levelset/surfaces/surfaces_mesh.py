"""From closed surfaces to a mesh. The first is the domain; each later one, and then each wall, claims its inside."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np

from tcell_fem.arrays import position
from tcell_fem.errors import InputError
from tcell_fem.mesh.tet_mesh import UNTAGGED, TetMesh
from tcell_fem.meshing.cache import cached
from tcell_fem.meshing.imported.closed_surface import Surface
from tcell_fem.meshing.interfaces import FIRST_WALL
from tcell_fem.meshing.levelset.cut import Resolution
from tcell_fem.meshing.levelset.delaunay import Wall
from tcell_fem.meshing.levelset.measures import volume_errors
from tcell_fem.meshing.levelset.partition import OUTSIDE, Claim
from tcell_fem.meshing.levelset.surfaces.measured import DOMAIN, TOUCHING, measured, surface_gaps
from tcell_fem.meshing.levelset.surfaces.pieces import surface_topology
from tcell_fem.meshing.levelset.surfaces.solids import Solid, Triangles
from tcell_fem.meshing.levelset.tissue import Tissue, placed, tissue_mesh
from tcell_fem.meshing.levelset.topology import fault_notes

# Of the domain's diagonal:
FINEST = 1 / 1024, 1 / 256  # the range of the smallest cube,
THINNEST = 1 / 2048  # the thinnest layer that is sought between the vertices,
MARGIN = 0.02  # and the room around the domain
ACROSS = 0.4  # of a body's thickness: the smallest cube that it needs
SHARD = 1e-5, 0.1  # a piece with less of the volume, and of the least body's, was made by cutting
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
    tissue = _tissue(solids, names, domain)
    mesh, faults, unbalanced = tissue_mesh(tissue, size and size / domain.scale)
    if abs(change := volume_errors(unbalanced, tissue.measures.volumes)[0]) > MAX_ERROR:
        raise InputError(
            f"the meshed volume differs by {change:+.1%} from what it encloses; remove its very thin parts, or mesh "
            "its volume with another program"
        )
    if lost := [names[tag] for tag in tags if tag > DOMAIN and tag not in mesh.regions]:
        raise InputError("is too small or too thin to mesh; remove it", f"geometry.surfaces.{lost[0]}")
    words = {tag: name or "the tissue" for tag, name in names.items()} | {UNTAGGED: "the wall"}
    notes = (
        *mesh.notes,
        *fault_notes(faults, words, lambda point: position(domain.scale * point + domain.centre), "thicken it"),
        *tissue.measures.surface_notes(mesh, names),
    )
    mesh = replace(mesh, notes=notes)
    mesh = tissue.measures.named(
        mesh, {names[t]: t for t in tags if t > OUTSIDE}, {names[t]: -t for t in tags if t < OUTSIDE}
    )
    return placed(mesh, domain.scale * np.eye(3), domain.centre)


def _tissue(solids: Mapping[int, Solid], names: Mapping[int, str], first: Surface) -> Tissue:
    domain, regions = solids[DOMAIN], [tag for tag in solids if tag > DOMAIN]
    low, high = domain.points.min(axis=0) - MARGIN, domain.points.max(axis=0) + MARGIN
    spacings = {tag: float(np.clip(ACROSS * solid.thickness, *FINEST)) for tag, solid in solids.items()}
    parts = {tag: solid.parts(spacings[tag], low, high) for tag, solid in solids.items()}
    order = [*(tag for tag in solids if tag < OUTSIDE), DOMAIN, *reversed(regions)]
    claims = [Claim(solids[tag].level, DOMAIN if tag > DOMAIN else OUTSIDE, tag, parts[tag][0]) for tag in order]
    interfaces = [samples for tag in order if tag != DOMAIN for samples in parts[tag][1]]
    measures, sides = measured(solids, claims, low, high)
    if empty := [names[tag] for tag, volume in measures.volumes.items() if volume <= 1e-9 and tag != DOMAIN]:
        raise InputError(
            f"claims nothing: it lies outside {names[DOMAIN]}, the first surface, or within a later one or a wall; "
            "check their order, and that all have the same unit and origin",
            f"geometry.surfaces.{empty[0]}",
        )
    if not measures.volume > TOUCHING * measures.area or first.volume < TOUCHING / 2 * first.area:
        raise InputError("the surface encloses almost no volume; give the boundary of a solid")

    topology = surface_topology(sides, Triangles.joined(list(solids.values())), measures.volumes)
    shard = min(SHARD[0] * measures.volume, SHARD[1] * min(solid.volume for solid in solids.values()))
    resolution = Resolution(THINNEST, TOUCHING, shard)
    wall = Wall(domain.points, domain.creases(), domain.distance, parts[DOMAIN][1])
    gaps, finest = partial(surface_gaps, solids), min(spacings.values())
    return Tissue(low, high, claims, interfaces, measures, topology, gaps, finest, resolution, wall)
