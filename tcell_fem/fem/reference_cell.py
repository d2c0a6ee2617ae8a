"""The reference triangle and tetrahedron: shape functions and bubbles of one degree, tabulated on a quadrature rule."""

from functools import cache, cached_property

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.coefficients.terms import Form
from tcell_fem.fem.bubbles import bubbles
from tcell_fem.fem.quadrature.rules import quadrature
from tcell_fem.fem.space import Entries
from tcell_fem.mesh import lagrange
from tcell_fem.mesh.lattice import subdivision

METRIC_ENTRIES = list(zip(*np.triu_indices(3), strict=True))
_ENTRY_OF = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])  # the metric, from those
LARGEST_TABLE = 2_000_000  # numbers. Beyond that, a table of products costs more to make and to read than it saves
_NUMBERS_AT_ONCE = 100_000  # so that the weighted trial functions stay in the cache


class ReferenceCell:
    """A simplex with the rule for its degree on each of its divisions^dimension parts."""

    def __init__(self, dimension: int, degree: int = 2, divisions: int = 1) -> None:
        self.dimension, self.degree, self.divisions = dimension, degree, divisions
        where, weights = quadrature(dimension, degree)
        self.where = (where @ subdivision(dimension, divisions) / divisions).reshape(-1, dimension + 1)
        self.weights = np.tile(weights, divisions**dimension) / divisions**dimension
        self.values = self.shapes(self.where)
        self.inset_nodes = 1e-3 / (dimension + 1) + (1 - 1e-3) * lagrange.lattice(dimension, degree) / degree
        self._functions, self._table = cache(self._tabulate), cache(self._products)
        self._integrals = cache(self._integrate)

    def divided(self, divisions: int) -> "ReferenceCell":
        return reference_cell(self.dimension, self.degree, divisions)

    def shapes(self, where: Array) -> Array:
        """(functions, points)"""
        return np.ascontiguousarray(lagrange.values(where, self.degree).T)

    def bubbles(self, where: Array) -> Array:
        """(bubbles, points)"""
        return (lagrange.values(where, self.degree + 1) @ bubbles(self.dimension, self.degree)).T

    @cached_property
    def slopes(self) -> Array:
        """(points, functions, axes)"""
        return lagrange.slopes(self.where, self.degree)

    @cached_property
    def gradients(self) -> Array:
        """(functions, points): a basis of one degree less."""
        return np.ascontiguousarray(lagrange.values(self.where, self.degree - 1).T)

    def uniform_matrices(self, form: Form, entries: Entries, geometry: Array) -> Array:
        """Of elements within which nothing varies. `geometry` is (elements, terms): the measure, or the metric."""
        return np.tensordot(geometry, self._integrals(form, entries), 1)

    def matrices(self, form: Form, entries: Entries, weighted: Array) -> Array:
        """`weighted` is (elements, terms, points): the same, times the coefficient and the rule's weights."""
        test, trial = self._functions(form, entries)
        if weighted[0].size * test.shape[-1] * trial.shape[-1] <= LARGEST_TABLE:
            return np.tensordot(weighted.reshape(len(weighted), -1), self._table(form, entries), 1)
        return self._without_table(form, entries, weighted)

    def _without_table(self, form: Form, entries: Entries, weighted: Array) -> Array:
        test, trial = self._functions(form, entries)
        local, step = np.empty((len(weighted), test.shape[-1], trial.shape[-1])), max(1, _NUMBERS_AT_ONCE // test.size)
        for part in (slice(start, start + step) for start in range(0, len(weighted), step)):
            factors = np.ascontiguousarray(weighted[part].transpose(0, 2, 1))
            left = factors[..., None] * test if form == "mass" else factors.take(_ENTRY_OF, axis=-1) @ test
            left = left.reshape(len(left), -1, test.shape[-1]).transpose(0, 2, 1)
            np.matmul(left, trial.reshape(-1, trial.shape[-1]), out=local[part])
        return _upper(local) if entries == "upper" else local

    def _tabulate(self, form: Form, entries: Entries) -> tuple[Array, Array]:
        """The test and the trial functions, or their slopes: (points, axes, functions)."""
        test = trial = self.values.T[:, None] if form == "mass" else self.slopes.transpose(0, 2, 1)
        if entries == "bubble":
            if form == "mass":
                test = self.bubbles(self.where).T[:, None]
            else:
                slopes = lagrange.slopes(self.where, self.degree + 1).transpose(0, 2, 1)
                test = np.tensordot(slopes, bubbles(self.dimension, self.degree), 1)
            trial = np.concatenate([trial, test], axis=-1)
        return np.ascontiguousarray(test), np.ascontiguousarray(trial)

    def _products(self, form: Form, entries: Entries) -> Array:
        """(geometry terms × points, *entries): of each test and trial function."""
        test, trial = self._functions(form, entries)
        v, u = test[..., None], trial[:, :, None]
        pairs = [(0, 0)] if form == "mass" else METRIC_ENTRIES
        table = np.concatenate([v[:, a] * u[:, b] + (0 if a == b else v[:, b] * u[:, a]) for a, b in pairs])
        return np.ascontiguousarray(_upper(table) if entries == "upper" else table)

    def _integrate(self, form: Form, entries: Entries) -> Array:
        """(geometry terms, *entries)"""
        terms = np.eye(1 if form == "mass" else len(METRIC_ENTRIES))
        return self._without_table(form, entries, terms[..., None] * self.weights)


def _upper(matrices: Array) -> Array:
    i, j = np.triu_indices(matrices.shape[-1])
    return matrices[:, i, j]


@cache
def _reference_cell(dimension: int, degree: int, divisions: int) -> ReferenceCell:
    return ReferenceCell(dimension, degree, divisions)


def reference_cell(dimension: int, degree: int = 2, divisions: int = 1) -> ReferenceCell:
    return _reference_cell(dimension, degree, divisions)
