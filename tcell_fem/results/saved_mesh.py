"""The mesh that fields are saved on. Viewers know no tetrahedron above degree 2, so elements are divided for them."""

from collections.abc import Callable
from functools import cache, partial

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.coefficients.attraction import MAX_RANGE
from tcell_fem.fem.radial_space import RadialSpace, lobatto
from tcell_fem.fem.space import Space
from tcell_fem.fem.tet_space import TetSpace
from tcell_fem.mesh import lagrange
from tcell_fem.mesh.jacobian import measure, tangents
from tcell_fem.mesh.lattice import subdivision
from tcell_fem.mesh.sample import Sample
from tcell_fem.mesh.tetrahedron import EDGES
from tcell_fem.results.fields import FieldMesh, evenly_spaced_shapes

INSIDE = 1e-3  # of the way to a cell's middle
_RUNS = 4  # to a shell, so that straight lines between the saved points look like the profile
_INSET = 1e-9  # a density is read this far inside each cell, where it has one value
_MIRRORED = [0, 2, 1, 3, 6, 5, 4, 7, 9, 8]  # the ten nodes of a cell that is turned inside out


def interpolation(space: Space, cells: Array) -> tuple[Sample, Callable[[Array], Array]]:
    """The saved nodes of some cells, and their shape functions. A radial mesh saves more than these."""
    if isinstance(space, RadialSpace):
        return space.sample_at(np.clip(lobatto(space.degree).nodes, _INSET, 1 - _INSET)), space.shapes
    degree = saved_degree(space)
    where = lagrange.lattice(3, degree) / degree
    where += _INSET * (0.25 - where)
    sample = Sample(space.shapes(where) @ space.nodes[space.dofs[cells]], cells, space.dofs[cells, :4], where)
    return sample, partial(lagrange.values, degree=degree)


def saved_degree(space: Space) -> int:
    """The next even one, whose nodes are those of quadratic parts."""
    return space.degree + space.degree % 2


class SavedMesh:
    """A `FieldMesh`, and the way to its nodes from the space's. `densities` are the factors of the fields.

    They are each arm's APCs, and last the attraction's weight.
    """

    def __init__(self, space: Space, densities: Callable[[Sample], Array]) -> None:
        self.space = space
        sample, numbers, self._shapes = _saved_nodes(space)
        at_nodes = densities(sample)
        numbers = _split_at_jumps(numbers, np.concatenate([at_nodes[:-1], MAX_RANGE + np.log(at_nodes[-1:])]))
        first = np.unique(numbers, return_index=True)[1]
        self._sources = space.dofs.take(first) if self._shapes is None else first
        self.densities = at_nodes.reshape(len(at_nodes), -1)[:, first]
        points = np.array([self.interpolate(axis) for axis in space.nodes.T]).T
        self.mesh = _tetrahedra(space, numbers, points) if isinstance(space, TetSpace) else _runs(numbers, points)
        self._numbers, self._where = numbers, sample.where

    def interpolate(self, nodal: Array) -> Array:
        if self._shapes is None:
            return nodal.take(self._sources)
        return (nodal[self.space.dofs] @ self._shapes.T).take(self._sources)

    def just_inside(self, nodal: Array) -> Array:
        """At each node, the sum over its cells of the values a little way `INSIDE` them."""
        shapes = self.space.shapes(self._where + INSIDE * (1 / self._where.shape[1] - self._where))
        return np.bincount(self._numbers.ravel(), (nodal[self.space.dofs] @ shapes.T).ravel())


def _saved_nodes(space: Space) -> tuple[Sample, Array, Array | None]:
    """The points to save in each cell, their numbers, and the shape functions there unless they are its own nodes."""
    if isinstance(space, RadialSpace):
        count = _RUNS * space.degree
        fractions = np.linspace(0, 1, count + 1)
        numbers = count * np.arange(len(space.dofs))[:, None] + np.arange(count + 1)
        return space.sample_at(np.clip(fractions, _INSET, 1 - _INSET)), numbers, lobatto(space.degree).values(fractions)
    assert isinstance(space, TetSpace)
    sample, degree = interpolation(space, np.arange(len(space.dofs)))[0], saved_degree(space)
    if degree == space.degree:
        return sample, space.dofs, None
    return sample, space.numbered_at(degree), space.shapes(lagrange.lattice(3, degree) / degree)


def _split_at_jumps(numbers: Array, densities: Array) -> Array:
    """New numbers, in the same order, that cells share only where they agree on every density."""
    nodes, values = numbers.ravel(), densities.reshape(len(densities), -1)
    copy, left = np.zeros(len(nodes), dtype=int), np.arange(len(nodes))
    tolerance = 1e-6 * values.max(axis=1, keepdims=True)
    while len(left):
        _, first, group = np.unique(nodes[left], return_index=True, return_inverse=True)
        left = left[(np.abs(values[:, left] - values[:, left[first][group]]) > tolerance).any(axis=0)]
        copy[left] += 1
    return np.unique(nodes * (copy.max() + 1) + copy, return_inverse=True)[1].reshape(numbers.shape)


def _tetrahedra(space: TetSpace, numbers: Array, points: Array) -> FieldMesh:
    degree, weights, shapes = saved_degree(space), np.zeros(len(points)), None
    for block in (make() for make in space.cell_blocks()):
        shapes = lagrange.values(block.sample.where, degree) if shapes is None else shapes
        np.add.at(weights, numbers[block.cells], block.weights @ shapes)
    cells = numbers[:, _quadratic_parts(degree)]
    inverted = measure(tangents(points[numbers], lagrange.slopes(np.full((1, 4), 0.25), degree)))[:, 0] < 0
    cells[inverted] = cells[inverted][..., _MIRRORED]
    mesh, elements = space.mesh, numbers if degree > 2 else cells[:, 0]
    regions, patches = mesh.regions.repeat(cells.shape[1]), None
    if mesh.patches.any():  # `numbers` has the vertices in ascending order, and a mirrored cell has not
        places = (elements[:, :4, None] == numbers[:, None, :4]).argmax(axis=2)
        patches = np.take_along_axis(mesh.patches, np.take_along_axis(np.argsort(mesh.cells), places, 1), 1)
    tags = patches, mesh.region_names, mesh.patch_names
    return FieldMesh(points, cells.reshape(-1, 10), regions, weights, False, numbers if degree > 2 else None, *tags)


@cache
def _quadratic_parts(degree: int) -> Array:
    """(parts, 10): their nodes among those of an element. They are oriented as it is."""
    corners = subdivision(3, degree // 2)
    corners = np.where((np.linalg.det(corners) < 0)[:, None, None], corners[:, [0, 2, 1, 3]], corners)
    return lagrange.node_numbers(np.hstack([2 * corners, corners[:, EDGES].sum(axis=2)]), degree)


def _runs(numbers: Array, points: Array) -> FieldMesh:
    degree, weights = (numbers.shape[1] - 1) // _RUNS, np.zeros(len(points))
    runs = numbers[:, degree * np.arange(_RUNS)[:, None] + np.arange(degree + 1)].reshape(-1, degree + 1)
    where, rule = np.polynomial.legendre.leggauss(degree)
    shapes, r = evenly_spaced_shapes((where + 1) / 2, degree + 1), points[runs, 0]
    np.add.at(weights, runs, (2 * np.pi * (r @ shapes.T) ** 2 * rule * (r[:, -1:] - r[:, :1])) @ shapes)
    return FieldMesh(points, runs, np.zeros(len(runs), dtype=int), weights, radial=True)
