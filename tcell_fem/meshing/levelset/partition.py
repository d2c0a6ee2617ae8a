"""Dividing a background mesh among the bodies that claim it, and keeping the tissue."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.mesh.graphs import components
from tcell_fem.mesh.tet_mesh import UNTAGGED, TetMesh, signed_volumes
from tcell_fem.meshing.interfaces import FIRST_WALL, Sheeted, neighbours
from tcell_fem.meshing.levelset.cut import Resolution, cut
from tcell_fem.meshing.levelset.thin_layers import with_vertices_in_layers
from tcell_fem.meshing.levelset.zeros import Level

OUTSIDE = 0  # the tag of space that nothing has claimed. Regions have positive ones, and a wall has minus its patch's


class Facet(NamedTuple):
    """A smooth part of a surface with sharp edges. Its zeros go on past its rim, so its neighbours' cross them."""

    level: Level
    distance: Level  # from the part itself


class Claim(NamedTuple):
    """The cells that have the tag `source`, and a negative level, get the `tag`. A level is about a distance."""

    level: Level
    source: int
    tag: int
    facets: Sequence[Facet] = ()

    @property
    def is_outline(self) -> bool:
        """Whether it makes the tissue's own wall."""
        return self.source == OUTSIDE and self.tag > OUTSIDE

    def holds(self, regions: Array) -> Array:
        """Whether the level is negative in each of these regions. All of them lie within the tissue's own wall."""
        return (regions == self.tag) | self.is_outline


def partition(
    mesh: TetMesh, claims: Sequence[Claim], resolution: Resolution, has_own_wall: bool = False
) -> tuple[Sheeted, dict[int, Claim]]:
    """The tissue, and the claim that made each sheet but the box's sides. A facet's has that facet's level.

    If the mesh has the wall's own vertices, they are on both sides of its thin parts, which need not be sought.
    """
    sheets = dict[int, Claim]()

    def cut_along(claim: Claim, among: Array, snap: bool) -> tuple[TetMesh, Array]:
        sheets[FIRST_WALL + len(sheets)] = claim
        return cut(mesh, claim.level, max(sheets), among, resolution, snap)

    for claim in claims:
        for facet in claim.facets:
            reached = _reached(mesh, mesh.regions == claim.source, facet.distance)
            mesh, _ = cut_along(claim._replace(level=facet.level), reached, snap=False)
        if not (has_own_wall and claim.is_outline):
            mesh = with_vertices_in_layers(mesh, claim.level, claim.source, resolution.finest, resolution.touching)
        mesh, signs = cut_along(claim, mesh.regions == claim.source, snap=True)
        sides = np.where(mesh.regions == claim.source, signs[mesh.cells].sum(axis=1), 1)
        sides[sides == 0] = claim.level(mesh.points[mesh.cells[sides == 0]].mean(axis=1))
        mesh = replace(mesh, regions=np.where(sides < 0, claim.tag, mesh.regions))
    return _tissue(_without_shards(mesh, resolution.shard)), sheets


def region_pieces(mesh: TetMesh, kinds: Array) -> Array:
    """(cells,): the piece of each, where faces join the cells of one kind."""
    across = neighbours(mesh)
    cells, faces = np.nonzero((across >= 0) & (kinds[across] == kinds[:, None]))
    return components(np.array([cells, across[cells, faces]]), len(kinds))


def _reached(mesh: TetMesh, among: Array, distance: Callable[[Array], Array]) -> Array:
    corners = mesh.points[mesh.cells[among]]
    centres, reached = corners.mean(axis=1), among.copy()
    reached[among] = distance(centres) < np.linalg.norm(corners - centres[:, None], axis=2).max(axis=1)
    return reached


def _without_shards(mesh: TetMesh, least: float) -> TetMesh:
    """Cutting leaves tiny pieces where level sets meet. Each takes the tag beyond the largest piece beside it."""
    pieces, across = region_pieces(mesh, np.maximum(mesh.regions, OUTSIDE)), neighbours(mesh)
    volumes = np.bincount(pieces, signed_volumes(mesh.points, mesh.cells))[pieces]
    cells, faces = np.nonzero((volumes < least)[:, None] & (across >= 0) & (volumes[across] >= least))
    heirs = across[cells, faces]
    order = np.argsort(volumes[heirs] * np.where(mesh.regions[heirs] > OUTSIDE, 1, 1e-9))  # tissue rather than none
    heir_of = np.full(pieces.max() + 1, -1)
    heir_of[pieces[cells[order]]] = heirs[order]
    regions = np.where(heir_of[pieces] >= 0, mesh.regions[heir_of[pieces]], mesh.regions)
    return mesh.lend_numbering(replace(mesh, regions=regions))


def _tissue(mesh: TetMesh) -> Sheeted:
    if not (kept := mesh.regions > OUTSIDE).any():
        raise InputError("no tissue is left to mesh: it is too thin, or lies within the walls")
    across = neighbours(mesh)[kept]
    sheets, beyond = mesh.patches[kept], mesh.regions[across]
    patches = np.where(across < 0, sheets, np.maximum(-beyond, UNTAGGED))
    interface = (across < 0) | (beyond != mesh.regions[kept, None])
    used, numbers = np.unique(mesh.cells[kept], return_inverse=True)
    data = {name: values[kept] for name, values in mesh.cell_data.items()}
    tissue = TetMesh(mesh.points[used], numbers.reshape(-1, 4), mesh.regions[kept], patches, cell_data=data)
    return Sheeted(tissue, sheets * interface)
