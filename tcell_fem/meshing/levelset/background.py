"""The mesh that is cut: an octree of Kuhn cubes, divided wherever an interface bends or comes close to itself."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.mesh.refine import refine
from tcell_fem.mesh.tet_mesh import TetMesh, signed_volumes
from tcell_fem.meshing import shapes

# In a flat window, an interface's vector area falls short of its area by less than this part. That is a window of 0.4
# of a ball's radius, or 0.55 of a tube's. The two sides of a thin feature cancel each other altogether.
FLAT = 0.013
_WIDTH = 2**15  # of the grid of boxes, whose three indices and interface make one integer


class Samples(NamedTuple):
    """Small pieces of one interface."""

    points: Array  # (pieces, 3)
    areas: Array  # (pieces, 3): along their normals


class Octree:
    """Of a box, with cubes from about the `coarsest` to the `finest` size."""

    def __init__(self, low: Array, high: Array, coarsest: float, finest: float, interfaces: Sequence[Samples]) -> None:
        self.low, self.lengths = low, high - low
        self.counts = np.ceil(self.lengths / coarsest).astype(int)
        self.cube = self.lengths / self.counts
        levels = np.clip(np.log2(self.cube.max() / finest) + 0.5, 0, np.log2(_WIDTH / self.counts.max()) - 2)
        inside = [Samples((points - low).clip(0, self.lengths) / self.cube, areas) for points, areas in interfaces]
        self._rough = _rough_cubes(inside, int(levels))

    @property
    def wanted(self) -> int:
        """How many cubes it would take dividing for every interface to look flat."""
        return sum(len(keys) for keys, _ in self._rough)

    def mesh(self, divisions: int) -> TetMesh:
        """With at most so many, that gain most. The box's sides are sheets; the cell data "size" is each cube's."""
        mesh, cube = shapes.box(self.lengths, tuple(self.counts)), self.cube
        ranked = np.sort(np.concatenate([np.zeros(divisions + 1), *(gains for _, gains in self._rough)]))
        for level, (keys, gains) in enumerate(self._rough):
            centres = (mesh.points / cube + self.counts / 2)[mesh.cells].mean(axis=1)
            done = np.rint(np.log2(cube.prod() / 6 / signed_volumes(mesh.points, mesh.cells))).astype(int)
            rough = np.isin(_keys(centres * 2**level), keys[gains > ranked[-divisions - 1]])
            mesh = refine(mesh, rough * (3 * (level + 1) - done))  # three bisections halve a cube
        sizes = cube.max() * np.cbrt(6 * signed_volumes(mesh.points, mesh.cells) / cube.prod())
        return replace(mesh, points=mesh.points + self.low + self.lengths / 2, cell_data={"size": sizes})


def _rough_cubes(interfaces: Sequence[Samples], levels: int) -> list[tuple[Array, Array]]:
    """For each level, the keys of the cubes to divide, and about the volume that curved faces would miss in each.

    Points are in units of the coarsest cube.
    """
    points, vectors = (np.vstack([np.zeros((0, 3)), *(each[part] for each in interfaces)]) for part in range(2))
    numbers = np.arange(len(interfaces)).repeat([len(each.points) for each in interfaces])
    boxes = np.column_stack([(points * 2**levels).astype(int), numbers])
    sums, found = np.column_stack([vectors, np.linalg.norm(vectors, axis=1)]), list[tuple[Array, Array]]()
    cubes, gains = np.zeros((0, 3), dtype=int), np.zeros(0)
    for level in range(levels if len(points) else 0):  # from the finest up
        first, _, sums = _summed(boxes, sums)
        boxes, cubes = boxes[first], cubes // 2
        for shift in (0, 1):  # a bend may lie just between two cubes
            _, window, total = _summed((boxes + shift * np.array([1, 1, 1, 0])) // [2, 2, 2, 1], sums)
            areas = total[window, 3] + 1e-300
            deficits = 1 - np.linalg.norm(total[window, :3], axis=1) / areas
            cubes = np.vstack([cubes, boxes[deficits > FLAT, :3] // 2])
            gains = np.append(gains, (2**level * areas * deficits**2)[deficits > FLAT])
        order = np.argsort(-gains, kind="stable")
        keys, first = np.unique(_keys(cubes[order]), return_index=True)
        cubes, gains, boxes = cubes[order[first]], gains[order[first]], boxes // [2, 2, 2, 1]
        found.insert(0, (keys, gains))
    return found


def _summed(boxes: Array, values: Array) -> tuple[Array, Array, Array]:
    """The first of each distinct box, which of those each is, and the sums of their values."""
    _, first, which = np.unique(boxes @ _WIDTH ** np.arange(4), return_index=True, return_inverse=True)
    return first, which, np.column_stack([np.bincount(which, column) for column in values.T])


def _keys(places: Array) -> Array:
    return places.astype(int) @ _WIDTH ** np.arange(3)
