"""A mesh that has been cut along the level sets on which a study's formulas jump."""

from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.mesh import lagrange
from tcell_fem.mesh.level_set import LevelSet
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.tetrahedron import NODES, SLOPES
from tcell_fem.model import Formula
from tcell_fem.model.formula.expression import value_of
from tcell_fem.model.formula.level_sets import Levels

STEP = 1e-6  # of the domain: for a level's gradient, between rounding and the smallest feature
_VALUES_AT_ONCE = 1_000_000


class Jumps(NamedTuple):
    """What a mesh is fitted to. It stays the same under refinement."""

    levels: Levels
    on_wall: frozenset[Formula]  # those that are read nowhere else
    floors: dict[Formula, float]  # the amplitude below which each one's jumps are ignored
    data: frozenset[str]  # the mesh's arrays that fields read, and so must stay where they are
    extent: float
    touching: float  # a vertex this close to a level is on it

    def level_set(self, level: int) -> LevelSet:
        return LevelSet(partial(value_of, self.levels.functions[level]), STEP * self.extent)


@dataclass(frozen=True, eq=False, kw_only=True)
class FittedMesh(TetMesh):
    """Its cells are parts of those of the `uncut` mesh. To change it, change that and cut again."""

    jumps: Jumps
    uncut: TetMesh
    parents: Array  # (cells,) in the uncut mesh. Each has a part with its own number
    sides: Array  # (cells, levels): −1 or 1 if the cell stands for that side, and 0 if the level may pass through it
    in_sheets: Array  # (vertices, levels): whether each lies between the two sides
    bent: Array  # (cells,) whether each is curved
    bent_nodes: Array  # (bent cells, nodes, 3) at the mesh's degree, with each cell's vertices in ascending order

    @cached_property
    def curved(self) -> Array:
        return self.bent

    @cached_property
    def on_shells(self) -> Array:
        """A vertex that divides an edge of the wall is a little off the true one."""
        return (self.radii > self.layered_from * (1 - 1e-9)) | np.isin(np.arange(len(self.points)), self.wall_triangles)

    @classmethod
    def of(cls, parts: TetMesh, **own: Any) -> "FittedMesh":
        """Of straight cells."""
        shared = {field.name: getattr(parts, field.name) for field in fields(TetMesh)}
        mesh = cls(**shared, **own, bent=np.zeros(len(parts.cells), dtype=bool), bent_nodes=np.zeros((0, 0, 3)))
        return parts.lend_numbering(mesh)

    def curved_to(self, cells: Array, nodes: Array) -> "FittedMesh":
        """With these cells, which ascend, as its curved ones. They include all that have a vertex which moves."""
        quadratic, bent = self.nodes.copy(), np.isin(np.arange(len(self.cells)), cells)
        vertices, edges = (numbers[cells] for numbers in self.ascending[:2])
        offsets = lagrange.values(NODES, self.degree) @ (nodes - nodes[:, :1])
        quadratic[np.hstack([vertices, len(self.points) + edges])] = nodes[:, :1] + offsets
        return self.lend_numbering(replace(self.with_nodes(quadratic), bent=bent, bent_nodes=nodes))

    def carried(self, whole: TetMesh, cells: Array, nodes: Array) -> "FittedMesh":
        """Its straight cells carried by their parents' maps, where these `cells` of the `whole` have these `nodes`."""
        parts = np.flatnonzero(np.isin(self.parents, cells))
        lattice = lagrange.lattice(3, self.degree) / self.degree
        carried = np.empty((len(parts), len(lattice), 3))
        for some in np.array_split(np.arange(len(parts)), 1 + len(parts) * len(lattice) ** 2 // _VALUES_AT_ONCE):
            parents = self.parents[parts[some]]
            maps, origins = nodes[np.searchsorted(cells, parents)], whole.points[whole.ascending[0][parents]]
            inverses = np.linalg.inv(origins[:, 1:] - origins[:, :1]) @ SLOPES.T
            corners = (self.points[self.ascending[0][parts[some]]] - origins[:, :1]) @ inverses + np.eye(4)[0]
            carried[some] = maps[:, :1] + lagrange.values(lattice @ corners, self.degree) @ (maps - maps[:, :1])
        return self.curved_to(parts, carried)
