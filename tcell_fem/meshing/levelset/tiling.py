"""Measuring how far a mesh's faces are from their source: first to mend that, and then for the error estimate."""

from collections.abc import Callable

import numpy as np
from scipy.spatial import KDTree

from tcell_fem.arrays import Array
from tcell_fem.mesh.inspection import cell_volumes
from tcell_fem.mesh.misfit import Misfit
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.tetrahedron import shape_values
from tcell_fem.mesh.triangles import gauss_rule
from tcell_fem.meshing.interfaces import FIRST_WALL, Interfaces
from tcell_fem.meshing.levelset.balance import face_shifts, node_shifts
from tcell_fem.meshing.levelset.measures import Measures, patch_areas

GapsAt = Callable[[Interfaces, Array, Array], Array]  # (faces, points, 3) points, with their normals

TILES = 600  # about so many, however large the mesh, so that each row of a sweep can afford them
FEWEST = 8  # of any one interface
DEPTH = 0.002  # of a probe, as a part of its cell's height
# A disc of radius a absorbs in proportion to 4a. So a relative change of a patch's area acts as a gap that is this
# much of that change, times the root of its area.
RIM = np.sqrt(np.pi) / 8
_RULE = 3, 3  # Gauss points on each face
_SMALL = 1e-3  # of the gaps: so small a move changes the areas only to first order


class Gaps:
    """Between the faces of a mesh and its source. `pieces` has that of each cell."""

    def __init__(self, mesh: TetMesh, pieces: Array, gaps_at: GapsAt) -> None:
        self.mesh, self.pieces = mesh, pieces
        self.faces = Interfaces.of(mesh)
        points, vectors = gauss_rule(mesh.nodes[self.faces.nodes], _RULE)
        weights = np.linalg.norm(vectors, axis=-1)
        gaps = gaps_at(self.faces, points, vectors / weights[..., None])
        self.centres, self.areas = points.mean(axis=1), weights.sum(axis=1)
        self.volumes = np.where(self.faces.on_box, 0, (weights * gaps).sum(axis=1))  # (faces,)

    def closed_volumes(self) -> Array:
        """(pieces,): what each would measure with its gaps closed."""
        volumes, inner = np.bincount(self.pieces, cell_volumes(self.mesh)), self.faces.beyond >= 0
        np.add.at(volumes, self.pieces[self.faces.cells], self.volumes)
        np.subtract.at(volumes, self.pieces[self.faces.beyond[inner]], self.volumes[inner])
        return volumes

    def misfit(self, targets: Array, measures: Measures) -> Misfit:
        """`targets` are the pieces' true volumes. What the gaps do not show of those is spread over the faces."""
        faces = self.faces
        volumes = self.volumes + faces.areas * face_shifts(faces, self.pieces, targets - self.closed_volumes())
        sides = np.column_stack([self.pieces[faces.cells], self.pieces[faces.beyond]])
        sides[faces.beyond < 0, 1] = faces.tags[faces.beyond < 0, 1] - 1
        interfaces = np.unique(np.sort(sides, axis=1), axis=0, return_inverse=True)[1].ravel()
        seeds, tiles = self._tiles(interfaces)

        areas = np.bincount(tiles, self.areas)
        patches = np.where(faces.beyond[seeds] < 0, -faces.tags[seeds, 1], -1)
        sizes = np.sqrt(areas / np.bincount(tiles))  # of a tile's faces
        depths = np.bincount(tiles, volumes**2 / self.areas) / areas / sizes  # ripples act to second order
        stretches = np.zeros(len(seeds))
        for patch, stretch in self._stretches(volumes / self.areas, measures).items():
            own = patches == patch
            stretches[own] = stretch
            if patch >= FIRST_WALL:
                depths[own] += RIM * abs(stretch) * np.sqrt(areas[own].sum())
        return Misfit(
            interfaces=interfaces[seeds],
            patches=patches,
            probes=self._probes(seeds),
            normals=faces.normals[seeds],
            areas=areas,
            gaps=np.bincount(tiles, volumes) / areas,
            scatter=np.sqrt(np.bincount(tiles, volumes**2)) / areas,
            stretches=stretches,
            depths=depths,
        )

    def _stretches(self, gaps: Array, measures: Measures) -> dict[int, float]:
        """By patch: the relative area that closing the gaps would add, as far as the source's own area allows."""
        mesh = self.mesh
        before = patch_areas(mesh)
        after = patch_areas(mesh.with_nodes(mesh.nodes + _SMALL * node_shifts(mesh, self.faces, gaps)))
        gains = {patch: (after[patch] - area) / _SMALL for patch, area in before.items()}
        return {patch: measures.true_area(patch, area, gains[patch]) / area - 1 for patch, area in before.items()}

    def _tiles(self, interfaces: Array) -> tuple[Array, Array]:
        """A face in each tile, and the tile of each face: that of the nearest such seed that faces the same way."""
        random, seeds = np.random.default_rng(0), list[int]()
        tiles = np.zeros(len(interfaces), dtype=int)
        for own in np.split(np.argsort(interfaces), np.bincount(interfaces).cumsum()[:-1]):
            chosen = random.permutation(own)[: max(FEWEST, TILES * len(own) // len(interfaces))]
            spacing = np.sqrt(self.areas[own].sum() / len(chosen))
            places = self.centres[own], spacing * self.faces.normals[own]
            of_seeds = self.centres[chosen], spacing * self.faces.normals[chosen]
            tiles[own] = len(seeds) + KDTree(np.hstack(of_seeds)).query(np.hstack(places))[1]
            seeds += chosen.tolist()
        return np.array(seeds), tiles

    def _probes(self, seeds: Array) -> Array:
        mesh, faces = self.mesh, self.faces
        cells = np.column_stack([faces.cells[seeds], faces.beyond[seeds]])
        cells = np.where(cells < 0, cells[:, :1], cells)
        on_face = (mesh.cells[cells][..., None] == faces.nodes[seeds, None, None, :3]).any(axis=-1)
        where = np.where(on_face, (1 - DEPTH) / 3, DEPTH)
        return np.einsum("tsn,tsnx->tsx", shape_values(where), mesh.nodes[mesh.cell_nodes[cells]])
