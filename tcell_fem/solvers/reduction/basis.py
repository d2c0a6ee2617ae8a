"""A small basis of whole fields, and the Galerkin projection of a system on it."""

from collections.abc import Iterable

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.linalg.operators import MASS, Operators
from tcell_fem.threads import in_threads

MAX_VECTORS = 200
_MAX_CONSTANTS = 20
_FIRST_ROOM = 50  # vectors. Rows that are never written take no memory, but count against a cluster's limit on it


class Basis:
    """Vectors that are orthonormal, with their images under every term.

    The first are the constants on the mesh's pieces, so that the projected system conserves mass exactly.
    `metric` weighs the terms in the inner product; by default it is the mass matrix alone.
    """

    def __init__(self, operators: Operators, metric: Array | None = None) -> None:
        assert operators.pieces is not None
        self.full, self.count = operators, 0
        terms = len(operators.matrices)
        self.metric = np.eye(terms)[MASS] if metric is None else metric
        # A patch's term touches few unknowns, and a mesh may have hundreds of patches.
        self._supports = [slice(None) if d.all() else np.flatnonzero(d) for d in operators.diagonals]
        self._vectors = np.empty((_FIRST_ROOM, operators.size))
        self._images = [np.empty((_FIRST_ROOM, np.count_nonzero(diagonal))) for diagonal in operators.diagonals]
        self._matrices = np.empty((terms, MAX_VECTORS, MAX_VECTORS))
        groups = np.minimum(operators.pieces, _MAX_CONSTANTS - 1)
        for group in np.unique(groups):
            constant = (groups == group) / np.sqrt((self.metric @ operators.row_sums)[groups == group].sum())
            self._vectors[self.count] = constant
            for images, support, sums in zip(self._images, self._supports, operators.row_sums, strict=True):
                images[self.count] = (sums * constant)[support]
            self.count += 1
        self._project(0)

    @property
    def vectors(self) -> Array:
        """(vectors, unknowns)"""
        return self._vectors[: self.count]

    @property
    def matrices(self) -> Array:
        """(terms, vectors, vectors)"""
        return self._matrices[:, : self.count, : self.count]

    def extend(self, candidates: Iterable[Array], negligible: float) -> int:
        """Add what is new in each candidate, unless that is a `negligible` part of it. Returns how many were added."""
        start = self.count
        for candidate in candidates:
            if self.count == MAX_VECTORS or not candidate.any():
                continue
            vector = candidate / np.abs(candidate).max()
            for _ in range(2):  # Gram–Schmidt, for which twice is enough
                vector -= (self.vectors @ self._dual(vector)) @ self.vectors
            if np.abs(vector).max() > negligible:
                self._make_room()
                self._vectors[self.count] = vector / np.sqrt(vector @ self._dual(vector))
                self.count += 1

        def multiply(term: int) -> None:
            for row in range(start, self.count):
                self._images[term][row] = (self.full.matrices[term] @ self._vectors[row])[self._supports[term]]

        list(in_threads(multiply, range(len(self.metric)), worthwhile=self.full.is_3d))
        self._project(start)
        return self.count - start

    def image(self, vector: int, term: int) -> Array:
        image = np.zeros(self.full.size)
        image[self._supports[term]] = self._images[term][vector]
        return image

    def combined(self, parts: Array) -> Array:
        """(sums, unknowns): sums of the images, given their parts as (vectors, terms, sums)."""
        sums = np.zeros((parts.shape[-1], self.full.size))
        for term, (images, support) in enumerate(zip(self._images, self._supports, strict=True)):
            if parts[:, term].any():
                sums[:, support] += parts[:, term].T @ images[: self.count]
        return sums

    def products(self, others: Array) -> Array:
        """(vectors, terms, others): every image times each of these."""
        pairs = zip(self._images, self._supports, strict=True)
        return np.stack([images[: self.count] @ others[:, support].T for images, support in pairs], axis=1)

    def operators(self) -> Operators:
        full, columns = self.full, self.vectors.T
        release, totals, dirichlet_coupling = (
            vectors @ columns for vectors in (full.release, full.totals, full.dirichlet_coupling)
        )
        return Operators(
            self.matrices.copy(), release, totals, dirichlet_coupling, full.dirichlet_release, full.piece_sums
        )

    def _make_room(self) -> None:
        def longer(rows: Array) -> Array:
            room = np.empty((len(rows) + _FIRST_ROOM, rows.shape[1]))
            room[: len(rows)] = rows
            return room

        if self.count == len(self._vectors):
            self._vectors = longer(self._vectors)
            for term, images in enumerate(self._images):
                self._images[term] = longer(images)

    def _dual(self, vector: Array) -> Array:
        return self.full.apply(self.metric[None], vector[None])

    def _project(self, start: int) -> None:
        """Each entry comes from the earlier vector's image, which for a constant is exact."""
        columns = self.products(self.vectors[start:])
        for term, matrix in enumerate(self._matrices):
            matrix[: self.count, start : self.count] = columns[:, term]
            upper = np.triu(matrix[: self.count, : self.count])
            matrix[: self.count, : self.count] = upper + np.triu(upper, 1).T
