"""Triangles and tetrahedra of any degree, straight or curved, integrated by matrix products.

At low degree, every element matrix of a block is one product: (coefficient × geometry at each quadrature point) times
a table of shape-function products that all elements share.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.coefficients.terms import Form
from tcell_fem.fem.quadrature.features import Elements, find_features, sharp_amplitudes
from tcell_fem.fem.quadrature.survey import Survey
from tcell_fem.fem.reference_cell import METRIC_ENTRIES, ReferenceCell, reference_cell
from tcell_fem.fem.space import Block, Coefficient, Entries, Missed, Spread
from tcell_fem.mesh import jacobian
from tcell_fem.mesh.sample import Sample
from tcell_fem.mesh.tetrahedron import SLOPES

SURVEYED_DIVISIONS = 2  # the coarsest rule that holds a survey's moments; a curved quadratic element needs one more
_POINTS_AT_ONCE = 30_000  # so that a formula's temporaries stay in the cache


@dataclass(frozen=True, eq=False)
class Simplices:
    """A `Block` of tetrahedra or of wall triangles."""

    nodes: Array
    dofs: Array
    cells: Array
    bubbles: Array
    divisions: Array  # of each element, for the finer quadrature of `missed`
    beyond: Array  # (elements, 4): the volume between each face of the cell and the true wall
    curved: bool
    reference: ReferenceCell
    surveys: dict[int, Survey] = field(default_factory=dict)  # by the key of their coefficient

    @cached_property
    def sample(self) -> Sample:
        return self._sample_at(slice(None), self.reference.where, self.reference.values)

    def resolving(self, coefficients: list[Coefficient]) -> Iterator["Simplices"]:
        surveys = {each.key: found for each in coefficients if (found := self._survey(each)) is not None}
        if not surveys:
            yield self
            return
        sharp = np.unique(np.concatenate([found.elements for found in surveys.values()]))
        if len(sharp) < len(self.cells):
            yield self._part(np.setdiff1d(np.arange(len(self.cells)), sharp), self.reference, {})
        finer = self.reference.divided(SURVEYED_DIVISIONS + (self.curved and self.reference.degree == 2))
        for chosen in _chunks(sharp, len(finer.weights) // 2):
            yield self._part(chosen, finer, {key: found.among(chosen) for key, found in surveys.items()})

    def is_smooth(self, coefficient: Coefficient) -> bool:
        if (name := self.dofs.tobytes()) not in coefficient.memo and (coefficient.bounded or coefficient.opaque):
            if sharp_amplitudes(self._elements(coefficient), coefficient)[0].any():
                return False
            coefficient.memo[name] = None
        return coefficient.memo.get(name) is None

    def values(self, coefficient: Coefficient) -> Array:
        found = self.surveys.get(coefficient.key)
        if found is None:
            return coefficient(self.sample)
        values = np.empty(self.weights.shape) if len(found.elements) == len(self.cells) else coefficient(self.sample)
        values[found.elements] = found.fitted(self.reference)
        return values

    def missed(self, form: Form, coefficient: Coefficient, values: Array) -> Missed:
        rule = self.reference.weights / self.reference.weights.sum()
        mean, oscillation, resistance = np.zeros((3, len(self.cells)))
        divisions = np.maximum(self.divisions, self.reference.divisions + 1)
        if (found := self.surveys.get(coefficient.key)) is not None:
            divisions[found.elements], mean[found.elements] = 0, found.error
            key, total = coefficient.release if isinstance(coefficient.release, Spread) else (-1, 1.0)
            volumes, dimension = self.weights.sum(axis=1), self.reference.dimension
            mean[found.elements] += found.at_release(self.surveys.get(key), total, volumes, self.reference)
            if form == "stiffness":
                fit = values[found.elements]
                resistance[found.elements] = _unseen_resistance(fit, found.inverse, self.reference)
            else:
                oscillation[found.elements] = found.oscillation
                if dimension == 3:
                    mean[found.elements] += self._in_the_gap(coefficient, found.elements)
        for n in np.unique(divisions[divisions > 0]).tolist():
            finer = self.reference.divided(n)
            weights = finer.weights / finer.weights.sum()
            for chosen in _chunks(np.flatnonzero(divisions == n), len(weights)):
                dense = coefficient(self._sample_at(chosen, finer.where, finer.values))
                mean[chosen] = dense @ weights - values[chosen] @ rule
                if form == "stiffness":
                    resistance[chosen] = _unseen_resistance(dense, (1 / dense) @ weights, finer)
        if coefficient.grainy:
            return Missed(mean, 0 * oscillation, oscillation - resistance)
        return Missed(mean - resistance, oscillation)

    def _in_the_gap(self, coefficient: Coefficient, chosen: Array) -> Array:
        """What a thin layer on a round wall has beyond the mesh, which moving the wall's Gauss points cannot tell."""
        gains, (face, plain) = np.zeros(len(chosen)), (reference_cell(d, self.reference.degree) for d in (2, 3))
        for corner in np.flatnonzero(self.beyond[chosen].any(axis=0)):
            on_wall = np.flatnonzero(self.beyond[chosen, corner])
            where, some = np.vstack([np.insert(face.where, corner, 0, axis=1), plain.where]), chosen[on_wall]
            difference = np.append(face.weights / face.weights.sum(), -plain.weights / plain.weights.sum())
            excess = coefficient(self._sample_at(some, where, plain.shapes(where))) @ difference
            gains[on_wall] += excess * self.beyond[some, corner] / self.weights[some].sum(axis=1)
        return gains

    def _survey(self, coefficient: Coefficient) -> Survey | None:
        if coefficient.averaged is not None:
            return coefficient.averaged().among(self.cells)
        if not (coefficient.bounded or coefficient.opaque):
            return None
        if (name := self.dofs.tobytes()) not in coefficient.memo:
            coefficient.memo[name] = find_features(self._elements(coefficient), coefficient)
        return coefficient.memo[name]

    def _elements(self, coefficient: Coefficient) -> Elements:
        corners = self.dofs[:, : self.reference.dimension + 1]
        nodes, volumes = self.nodes[self.dofs if self.curved else corners], self.weights.sum(axis=1)
        return Elements(nodes, self.cells, corners, volumes, coefficient.tolerance, self.reference.degree)

    def _part(self, chosen: Array, reference: ReferenceCell, surveys: dict[int, Survey]) -> "Simplices":
        numbers = {name: getattr(self, name)[chosen] for name in ("dofs", "cells", "bubbles", "divisions", "beyond")}
        return replace(self, reference=reference, surveys=surveys, **numbers)

    def _sample_at(self, chosen: Array | slice, where: Array, shapes: Array) -> Sample:
        points = (self._coordinates[:, chosen].reshape(-1, len(shapes)) @ shapes).reshape(3, -1, len(where))
        vertices = self.dofs[chosen, : self.reference.dimension + 1]
        return Sample(np.moveaxis(points, 0, -1), self.cells[chosen], vertices, where)

    @cached_property
    def weights(self) -> Array:
        return self._measure * self.reference.weights

    def matrices(self, form: Form, coefficient: Array | float, entries: Entries) -> Array:
        if not isinstance(coefficient, np.ndarray) and not self.curved:
            return self.reference.uniform_matrices(form, entries, coefficient * self._geometry(form)[..., 0])
        return self.reference.matrices(form, entries, self._weighted(form, coefficient))

    def change_since(self, before: "Simplices", form: Form, values: Callable[[Block], Array | float]) -> Array:
        """In the full matrices, from those of the same elements with their nodes elsewhere."""
        weighted = self._weighted(form, values(self)) - before._weighted(form, values(before))
        return self.reference.matrices(form, "full", weighted)

    def _geometry(self, form: Form) -> Array:
        """(elements, terms, points or 1)"""
        return self._measure[:, None] if form == "mass" else self._metric

    def _weighted(self, form: Form, coefficient: Array | float) -> Array:
        return self._geometry(form) * (coefficient * self.reference.weights)[..., None, :]

    @cached_property
    def _coordinates(self) -> Array:
        """(3, elements, nodes)"""
        return np.stack([self.nodes[:, axis][self.dofs] for axis in range(3)])

    @cached_property
    def _tangents(self) -> Array:
        """The Jacobian's columns at each quadrature point, or at one if it is constant."""
        dimension, nodes = self.reference.dimension, np.moveaxis(self._coordinates, 0, -1)
        if self.curved:
            return jacobian.tangents(nodes, self.reference.slopes)
        return jacobian.tangents(nodes[:, : dimension + 1], SLOPES[None, : dimension + 1, :dimension])

    @cached_property
    def _measure(self) -> Array:
        return np.abs(jacobian.measure(self._tangents))

    @cached_property
    def _metric(self) -> Array:
        """|J| J⁻¹ J⁻ᵀ"""
        rows = jacobian.cofactors(self._tangents)
        return np.stack([jacobian.dot(rows[i], rows[j]) / self._measure for i, j in METRIC_ENTRIES], axis=1)


def _unseen_resistance(diffusivity: Array, resistance: Array, reference: ReferenceCell) -> Array:
    """How much too well each element conducts, as an excess of diffusivity.

    A steady flux meets the resistance ∫1/D, by way of a gradient that is steep wherever D is low. An element's gradient
    is a polynomial, so across a jump or a thin barrier it finds less resistance than there is.
    """
    gradients, weights = reference.gradients, reference.weights / reference.weights.sum()
    moments, means = (gradients * (diffusivity * weights)[:, None]) @ gradients.T, gradients @ weights
    moments += 1e-13 * np.trace(moments, axis1=1, axis2=2)[:, None, None] * np.eye(len(means))
    seen = np.linalg.solve(moments, means) @ means
    return np.maximum(resistance - seen, 0) / seen**2


def _chunks(chosen: Array, points_each: int) -> list[Array]:
    size = max(1, _POINTS_AT_ONCE // points_each)
    return [chosen[start : start + size] for start in range(0, len(chosen), size)]
