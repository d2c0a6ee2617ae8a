"""One small basis for many values of the scalar parameters, grown wherever its residual is too large."""

from itertools import chain, islice, product, starmap

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import SolverError
from tcell_fem.fem.system import LOST, Rates, Series, System, convolve
from tcell_fem.linalg.linear import approximate_inverse
from tcell_fem.linalg.operators import DIFFUSION, MASS, Operators
from tcell_fem.solvers.moments import TOLERANCE, Expansion, expand
from tcell_fem.solvers.reduction.basis import Basis

RARE = 1e-2  # loss and exit are held to a relative error down to this probability, and an absolute one below
KNOWN = 1e-6  # a solution with less than this outside the basis adds nothing to it
_AT_ONCE = 16  # whole fields, as the Gram matrix grows


class ReducedModel:
    """A certified reduced basis: gives the Taylor series of the fluxes from a projected system, if that is enough.

    A flux's error is at most the product of the density's and the adjoint's residuals. Every residual is a
    combination of a few fixed vectors, so its norm comes from their Gram matrix, at a cost that is free of the mesh.
    """

    def __init__(self, operators: Operators, lowest_mode: float) -> None:
        """`lowest_mode` is about the smallest eigenvalue above zero of the diffusion term against the mass term."""
        self.full, self.basis = operators, Basis(operators)
        weights = np.zeros(len(operators.matrices))
        weights[[DIFFUSION, MASS]] = 1, lowest_mode
        self._inverse = approximate_inverse(operators, weights)
        self._fixed = np.vstack([operators.release, operators.totals, *operators.dirichlet_coupling])
        self._gram = np.zeros((0, 0))
        self._update(0)

    def expand(
        self, rates: Rates, series: Series, tolerance: float, rare: float = RARE
    ) -> tuple[Expansion, Array] | None:
        """The solution in the basis, and bounds (orders, outcomes) on its errors; None if they exceed the tolerance."""
        outcomes = range(len(rates.outcomes))
        try:
            expansion = expand(System(self._projected, rates), series, adjoints=outcomes)
        except SolverError:
            return None
        sizes = np.abs(expansion.fluxes[:, outcomes])
        bounds, scales = self._bounds(rates, expansion) + TOLERANCE * sizes, sizes.copy()
        scales[:, LOST:] = np.maximum(sizes[:, LOST:], rare * sizes.sum(axis=1, keepdims=True))
        return (expansion, bounds) if (bounds <= tolerance * scales + 1e-280).all() else None

    def learn(self, expansion: Expansion) -> None:
        """Add the solutions of the full system to the basis."""
        known = self.basis.count
        if self.basis.extend([*expansion.density, *expansion.adjoints.reshape(-1, self.full.size)], negligible=KNOWN):
            self._update(known)

    def _update(self, known: int) -> None:
        """The Gram matrix of the fixed vectors and then, for each basis vector, its image under each term."""
        self._projected, old = self.basis.operators(), len(self._gram)
        added = range(known, self.basis.count), range(len(self.full.matrices))
        fresh = chain([] if old else self._fixed, starmap(self.basis.image, product(*added)))
        gram = np.zeros((len(self._fixed) + self.basis.count * len(added[1]),) * 2)
        gram[:old, :old] = self._gram
        for start in range(old, len(gram), _AT_ONCE):
            smoothed = np.array([self._inverse(row) for row in islice(fresh, _AT_ONCE)])
            columns = np.vstack([self._fixed @ smoothed.T, *self.basis.products(smoothed)])
            gram[:, start : start + _AT_ONCE], gram[start : start + _AT_ONCE] = columns, columns.T
        self._gram, self._lengths = gram, np.sqrt(np.abs(gram.diagonal()))

    def _bounds(self, rates: Rates, expansion: Expansion) -> Array:
        weights, gains, _ = expansion.series
        orders, outcomes, _ = expansion.adjoints.shape
        terms, fixed = weights.shape[1], len(self._fixed)

        parts = np.zeros((orders, 1 + outcomes, len(self._gram)))
        parts[0, 0, 0] = 1
        parts[:, 1:, 1 : 1 + terms] = gains[:, :outcomes]
        if fixed > 1 + terms:
            absorbed = rates.absorbs[:outcomes, :, None] * weights[:, None, None]
            parts[:, 1:, 1 + terms : fixed] = -absorbed.reshape(orders, outcomes, -1)
        parts[:, :, fixed:] = -convolve(expansion.fields[..., None], weights).reshape(orders, 1 + outcomes, -1)
        sizes = np.abs(parts) @ self._lengths
        parts /= sizes[..., None] + 1e-300
        norms = sizes * np.sqrt(np.abs(((parts @ self._gram) * parts).sum(axis=-1)) + 1e-15)  # rounding has a floor

        return convolve(norms[:, 0], norms[:, 1:]) / weights[0, DIFFUSION]
