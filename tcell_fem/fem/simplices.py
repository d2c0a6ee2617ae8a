"""Quadratic triangles and tetrahedra, straight or curved, integrated by matrix products.

Every element matrix of a block is one product: (coefficient × geometry at each quadrature point) times a table of
shape-function products that all elements share.
"""

from functools import cache, cached_property
from itertools import combinations, permutations
from math import factorial

import numpy as np
from skfem import ElementTetP2, ElementTriP2
from skfem.quadrature import get_quadrature

from tcell_fem.arrays import Array
from tcell_fem.fem.forms import Form
from tcell_fem.fem.space import Entries, Sample
from tcell_fem.geometry.lattice import subdivision
from tcell_fem.geometry.tetrahedron import EDGES

_PAIRS = list(zip(*np.triu_indices(3), strict=True))  # the six entries of a symmetric metric


def quadrature(dimension: int) -> tuple[Array, Array]:
    """Barycentric points and weights, exact to degree 5 at least.

    scikit-fem's small rules for tetrahedra have a negative weight, which can make a mass matrix indefinite, or points
    on the faces, where a density may jump. Walkington's fourteen points have neither.
    """
    if dimension == 2:
        points, weights = get_quadrature(ElementTriP2.refdom, 6)
        return np.column_stack([1 - points.sum(axis=0), *points]), weights
    a, b, c = 0.3108859192633006, 0.09273525031089123, 0.04550370412564965
    orbits = {
        (a, a, a, 1 - 3 * a): 0.018781320953002642,
        (b, b, b, 1 - 3 * b): 0.012248840519393658,
        (c, c, 0.5 - c, 0.5 - c): 0.007091003462846911,
    }
    rule = {point: weight for orbit, weight in orbits.items() for point in permutations(orbit)}
    return np.array(list(rule)), np.array(list(rule.values()))


class Reference:
    """The reference simplex: a quadrature rule, and shape functions and cubic bubbles tabulated on it."""

    def __init__(self, dimension: int) -> None:
        self.dimension = dimension
        self.element = ElementTetP2() if dimension == 3 else ElementTriP2()
        self.edges = EDGES[: 3 * (dimension - 1)]
        self.triangles = list(combinations(range(dimension + 1), 3))[::-1]  # face i is opposite vertex i
        self.where, self.weights = quadrature(dimension)
        self.values, self.slopes = self.shapes(self.where)

    def shapes(self, where: Array) -> tuple[Array, Array]:
        """Values (functions, points) and slopes (functions, axes, points) of the quadratic shape functions."""
        count = self.dimension + 1 + len(self.edges)
        values, slopes = zip(*(self.element.lbasis(where[:, 1:].T, i) for i in range(count)), strict=True)
        return np.array(values), np.array(slopes)

    def bubbles(self, where: Array) -> Array:
        """(bubbles, points): an odd cubic on each edge and a hump on each triangle. All vanish at every node."""
        at = where.T
        odd = [at[i] * at[j] * (at[i] - at[j]) for i, j in self.edges]
        return np.array(odd + [at[i] * at[j] * at[k] for i, j, k in self.triangles])

    @cache  # noqa: B019  (there are two references, and they live for good)
    def table(self, form: Form, entries: Entries) -> Array:
        """(geometry terms × points, *entries)"""
        trial = self.values[:, None] if form == "mass" else self.slopes
        test = trial
        if entries == "bubble":
            steps = 1e-30j * np.column_stack([-np.ones(self.dimension), np.eye(self.dimension)])
            slopes = np.stack([self.bubbles(self.where + step).imag * 1e30 for step in steps], axis=1)
            test = self.bubbles(self.where)[:, None] if form == "mass" else slopes

        def products(v: Array, u: Array) -> Array:
            pairs = [(0, 0)] if form == "mass" else _PAIRS
            terms = [(v[..., a, :] * u[..., b, :] + v[..., b, :] * u[..., a, :]) / (1 + (a == b)) for a, b in pairs]
            return np.moveaxis(np.concatenate(terms, axis=-1), -1, 0)

        table = products(test[:, None], trial[None])
        if entries == "bubble":
            table = np.concatenate([table, products(test, test)[..., None]], axis=-1)
        return np.ascontiguousarray(table[:, *np.triu_indices(len(trial))] if entries == "upper" else table)

    @cache  # noqa: B019
    def composite(self, n: int) -> tuple[Array, Array, Array]:
        """The quadrature rule on each of n^d parts: barycentric points, weights, and shape functions there."""
        where = (self.where @ subdivision(self.dimension, n) / n).reshape(-1, self.dimension + 1)
        weights = np.tile(self.weights, n**self.dimension) * factorial(self.dimension) / n**self.dimension
        return where, weights, self.shapes(where)[0]


reference = cache(Reference)


class Simplices:
    """A block of tetrahedra or wall triangles. `divisions` says how finely to sample each for `dense_samples`."""

    def __init__(
        self, nodes: Array, dofs: Array, cells: Array, bubbles: Array, divisions: Array, *, curved: bool
    ) -> None:
        self.nodes, self.dofs, self.cells, self.bubbles = nodes, dofs, cells, bubbles
        self.divisions, self.curved = divisions, curved
        self.reference = reference(3 if dofs.shape[1] == 10 else 2)
        self.rule = self.reference.weights / self.reference.weights.sum()

    @cached_property
    def sample(self) -> Sample:
        return self.sample_at(slice(None), self.reference.where, self.reference.values)

    def sample_at(self, chosen: Array | slice, where: Array, shapes: Array) -> Sample:
        points = self._combine(self._coordinates[:, chosen], shapes)
        vertices = self.dofs[chosen, : self.reference.dimension + 1]
        return Sample(np.moveaxis(points, 0, -1), self.cells[chosen], vertices, where)

    def dense_samples(self) -> list[tuple[Array, Sample, Array]]:
        groups = []
        for n in np.unique(self.divisions):
            chosen = np.flatnonzero(self.divisions == n)
            where, weights, shapes = self.reference.composite(int(n))
            groups.append((chosen, self.sample_at(chosen, where, shapes), weights))
        return groups

    @cached_property
    def weights(self) -> Array:
        return self._measure * self.reference.weights

    def matrices(self, form: Form, coefficient: Array | float, entries: Entries) -> Array:
        table = self.reference.table(form, entries)
        shape, table = table.shape[1:], table.reshape(len(table), -1)
        geometry = self._measure[:, None] if form == "mass" else self._metric  # (elements, terms, points or 1)
        weighted = np.asarray(coefficient * self.reference.weights)
        if weighted.ndim == 1 and not self.curved:  # nothing varies within an element: sum over the points first
            local = geometry[..., 0] @ (weighted @ table.reshape(geometry.shape[1], len(weighted), -1))
        else:
            local = (geometry * weighted[..., None, :]).reshape(len(geometry), -1) @ table
        local = local.reshape(-1, *shape)
        if entries == "bubble":  # neighbours must agree on the sign of an odd bubble
            i, j = self.reference.edges.T
            local[:, : len(i), :-1] *= np.sign(self.dofs[:, j] - self.dofs[:, i])[..., None]
        return local

    @cached_property
    def _coordinates(self) -> Array:
        """(3, elements, nodes)"""
        return np.stack([self.nodes[:, axis][self.dofs] for axis in range(3)])

    @staticmethod
    def _combine(coordinates: Array, table: Array) -> Array:
        return (coordinates.reshape(-1, len(table)) @ table).reshape(3, coordinates.shape[1], -1)

    @cached_property
    def _tangents(self) -> list[Array]:
        """The columns of the Jacobian, each (3, elements, points), or (3, elements, 1) if it is constant."""
        offsets = self._coordinates - self._coordinates[..., :1]
        axes = range(self.reference.dimension)
        if self.curved:
            return [self._combine(offsets, self.reference.slopes[:, axis]) for axis in axes]
        return [offsets[..., axis + 1, None] for axis in axes]

    @cached_property
    def _measure(self) -> Array:
        normal = _cross(*self._tangents[:2])
        if self.reference.dimension == 2:
            return np.sqrt(_dot(normal, normal))
        return np.abs(_dot(normal, self._tangents[2]))

    @cached_property
    def _metric(self) -> Array:
        """|J| J⁻¹ J⁻ᵀ"""
        a, b, c = self._tangents
        rows = _cross(b, c), _cross(c, a), _cross(a, b)
        return np.stack([_dot(rows[i], rows[j]) / self._measure for i, j in _PAIRS], axis=1)


def _cross(a: Array, b: Array) -> Array:
    return np.stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])


def _dot(a: Array, b: Array) -> Array:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
