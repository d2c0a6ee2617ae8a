"""Finding the elements in which a coefficient is sharp, and surveying them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.fem.quadrature.strata import Reader, stratify
from tcell_fem.fem.quadrature.survey import Survey, survey
from tcell_fem.fem.reference_cell import reference_cell
from tcell_fem.fem.space import Coefficient
from tcell_fem.mesh import lagrange
from tcell_fem.mesh.sample import Sample
from tcell_fem.mesh.tetrahedron import EDGES

ELEMENT_FOLDS = 10.0  # up to so many e-foldings to a degree, a finer Gauss rule measures the error of an element's own
STRATUM_FOLDS = 1.5  # and up to this many in a stratum, the Gauss rule is good to about 1e-5 unchecked
COVERED = 2000.0  # cubic bandwidths: in that volume, a survey puts eight points or more in the core of each bump
CROWDED = 256  # with bumps in more elements than this, that is enough: their sampling errors largely cancel
UNEXPLAINED = 0.02  # a Python function is sharp where it is this far from its interpolant
_ELEMENTS_AT_ONCE = 256  # whose strata can take 100 MB
_STRATA_AT_ONCE = 4096  # so that an enclosure's temporaries stay in the cache


@dataclass(frozen=True, eq=False)
class Elements:
    """Simplices that are each read at points of their own."""

    nodes: Array  # (elements, nodes, 3): the corners, and then the other nodes if they are curved
    cells: Array
    vertices: Array
    volumes: Array
    tolerance: float
    degree: int

    @property
    def dimension(self) -> int:
        return self.vertices.shape[1] - 1

    def at(self, chosen: Array, where: Array) -> Sample:
        """The points (chosen, points, corners), kept just off the faces."""
        corners, margins = self.dimension + 1, self._margins[chosen]
        flat = where.reshape(-1, corners).astype(float)
        near = np.flatnonzero(flat.ravel() < margins.max()) // corners
        inset = np.maximum(flat[near], margins[near // where.shape[1], None])
        flat[near] = inset / (inset @ np.ones((corners, 1)))
        where = flat.reshape(where.shape)
        shapes = lagrange.values(where, self.degree) if len(self._edges) else where
        return Sample(shapes @ self.nodes[chosen], self.cells[chosen], self.vertices[chosen], where)

    def nodes_of(self, chosen: Array, corners: Array) -> Sample:
        """Those of simplices within the chosen elements."""
        i, j = self._edges.T
        return self.at(chosen, np.concatenate([corners, (corners[:, i] + corners[:, j]) / 2], axis=1))

    @property
    def _edges(self) -> Array:
        return EDGES[: 3 * (self.dimension - 1) * (self.nodes.shape[1] > self.dimension + 1)]

    @cached_property
    def _margins(self) -> Array:
        """The tolerance, over about the least height."""
        longest = np.linalg.norm(self.nodes - self.nodes[:, :1], axis=-1).max(axis=1)
        return np.minimum(self.tolerance * longest ** (self.dimension - 1) / self.volumes, 1e-4)


def sharp_amplitudes(elements: Elements, coefficient: Coefficient) -> tuple[Array, Reader]:
    """Of what is too sharp for each element's own rule; and a function for those of strata within them."""

    def sharpness(chosen: Array, corners: Array, folds: float = STRATUM_FOLDS) -> Array:
        if not coefficient.bounded:
            return sampled[chosen]
        parts = (slice(start, start + _STRATA_AT_ONCE) for start in range(0, len(chosen), _STRATA_AT_ONCE))
        bounds = [coefficient.sharpness(elements.nodes_of(chosen[part], corners[part]), folds) for part in parts]
        return np.concatenate(bounds) + sampled[chosen]

    count = len(elements.cells)
    sampled = _sampled_sharpness(elements, coefficient) if coefficient.opaque else np.zeros(count)
    whole = np.tile(np.eye(elements.dimension + 1), (count, 1, 1))
    return sharpness(np.arange(count), whole, ELEMENT_FOLDS * elements.degree), sharpness


def find_features(elements: Elements, coefficient: Coefficient) -> Survey | None:
    """None if the coefficient is smooth in all of them."""

    def values(chosen: Array, where: Array) -> Array:
        return coefficient(elements.at(chosen, where))

    count, dimension = len(elements.cells), elements.dimension
    amplitudes, sharpness = sharp_amplitudes(elements, coefficient)
    suspects = np.flatnonzero(amplitudes)
    if not len(suspects):
        return None
    rng = np.random.default_rng([count, *elements.vertices[0]])
    crowded = dimension == 3 and len(suspects) > CROWDED
    found, covered = [], COVERED * crowded * (coefficient.bandwidth or 0.0) ** 3 / elements.volumes
    for some in np.array_split(suspects, -(-len(suspects) // _ELEMENTS_AT_ONCE)):
        strata = stratify(some, amplitudes[some], elements.vertices, values, sharpness, covered, rng)
        found.append(survey(strata, coefficient, elements.at, elements.volumes, elements.degree, rng))
    return Survey(*(np.concatenate(arrays) for arrays in zip(*found, strict=True)))


def _sampled_sharpness(elements: Elements, coefficient: Coefficient) -> Array:
    """How far the values at the Gauss points are from the polynomial through the nodes, where that is far."""
    reference, count = reference_cell(elements.dimension, elements.degree), len(elements.cells)
    where = np.tile(np.vstack([reference.inset_nodes, reference.where]), (count, 1, 1))
    at_nodes, values = np.hsplit(coefficient(elements.at(np.arange(count), where)), [len(reference.values)])
    unexplained = np.abs(at_nodes @ reference.values - values).max(axis=1)
    return np.where(unexplained > UNEXPLAINED * np.maximum(at_nodes.max(axis=1), 1e-3 * values.max()), unexplained, 0)
