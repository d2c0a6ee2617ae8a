"""A background mesh that has a rough wall's own vertices and creases: a conforming Delaunay tetrahedralisation.

Cutting a lattice would round off every crease of such a wall, and lose about 1% of its area.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.spatial import Delaunay, KDTree

from tcell_fem.arrays import Array
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.meshing.levelset.background import Samples
from tcell_fem.meshing.levelset.zeros import Level

ROUNDS = 3  # in which creases that are missing are halved. Each leaves about a quarter of them
CLEAR = 0.5  # of its cube: the lattice's points keep this far from the wall,
SCATTER = 0.1  # and are first moved by up to this much, since a cube's corners lie on one sphere


class Wall(NamedTuple):
    points: Array
    creases: Array  # (edges, 2)
    distance: Level
    samples: list[Samples]


def delaunay_mesh(wall: Wall, lattice: TetMesh, jitter: float) -> TetMesh:
    """Points are moved by up to `jitter`, since four on a circle would make a cell with no volume."""
    random, sizes = np.random.default_rng(0), np.zeros(len(lattice.points))
    np.maximum.at(sizes, lattice.cells, lattice.cell_data["size"][:, None])
    free = lattice.points + SCATTER * sizes[:, None] * random.uniform(-1, 1, lattice.points.shape)
    points, creases = np.vstack([wall.points, free[wall.distance(free) > CLEAR * sizes]]), wall.creases
    for _ in range(ROUNDS):
        shaken = points + jitter / 2 * random.uniform(-1, 1, points.shape)
        mesh = TetMesh.untagged(shaken, Delaunay(shaken - shaken.mean(axis=0)).simplices)
        wanted, present = (np.sort(edges, axis=1) @ [len(points), 1] for edges in (creases, mesh.edges))
        if not (missing := ~np.isin(wanted, present)).any():
            break
        halves = np.column_stack([creases[missing].ravel(), len(points) + np.arange(missing.sum()).repeat(2)])
        points, creases = (
            np.vstack([points, points[creases[missing]].mean(axis=1)]),
            np.vstack([creases[~missing], halves]),
        )
    nearest = KDTree(lattice.points).query(mesh.points[mesh.cells].mean(axis=1))[1]
    return replace(mesh, cell_data={"size": sizes[nearest]})
