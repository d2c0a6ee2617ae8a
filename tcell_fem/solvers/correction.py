"""The correction that one more degree would make, as in the hierarchical error estimators of Bank and Smith.

Taken one at a time, bubbles misjudge it, in size and even in sign: they are far from orthogonal to each other and to
the elements. So the system of elements and bubbles together is solved, as far as the outputs can tell.
"""

from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import islice

import numpy as np
from scipy.sparse import block_array, csr_array, triu

from tcell_fem.arrays import Array
from tcell_fem.linalg.cholesky import Cholesky
from tcell_fem.linalg.fronts import Front
from tcell_fem.linalg.linear import MAX_ITERATIONS, approximate_inverse, conjugate_gradients, definite
from tcell_fem.linalg.operators import Operators, combine
from tcell_fem.threads import in_threads

SETTLED = 0.05  # an output has converged when it stays this close, relative to its size and its scatter,
WINDOW = 5  # over this many iterations for each degree above the first
SMALLEST_ENERGY = 1e-20  # relative to the first; an output that still moves then is rounding


@dataclass(frozen=True, eq=False)
class EnrichedSpace:
    """The unknowns of a mesh, and after them its bubbles. See `Enrichment` and `Discretisation` for the parts."""

    operators: Operators
    degree: int
    free: Array
    absorbing: Array
    bubbles: Array  # (cells, bubbles)
    couplings: list[csr_array]
    among: list[csr_array]
    load: Array
    fixed: Array

    @cached_property
    def fronts(self) -> Front | None:
        """It is factorised if the elements alone are."""
        if not (self.operators.fronts and (dissection := self.operators.dissection)):
            return None
        bubbles = np.where(self.fixed[self.bubbles], -1, self.operators.size + self.bubbles)
        return dissection._replace(elements=np.hstack([dissection.elements, bubbles])).fronts()


class EnrichedSystem:
    """The matrix of the unknowns, bordered by the bubbles. Those that are `fixed` stay zero."""

    def __init__(self, space: EnrichedSpace, weights: Array) -> None:
        operators = space.operators
        self.size, self.window = operators.size, WINDOW * (space.degree - 1 if operators.is_3d else 1)
        self.contrast = operators.contrast**0.5  # enough for an estimate: more changes it by a few percent
        self.matrix, self.upper = combine(operators.matrices, weights), combine(space.among, weights)
        self.coupling = combine(space.couplings, weights)
        if self.size < self.coupling.shape[1]:
            self.coupling = self.coupling[:, space.free]
        self.transposes, self.diagonal = (self.coupling.T, self.upper.T), self.upper.diagonal()
        self.jacobi, self.direct = ~space.fixed / self.diagonal, space.fronts is not None
        self.inverse: Callable[[Array], Array]
        if space.fronts:
            among = csr_array(self.upper + triu(self.upper, 1).T)
            whole = block_array([[self.matrix, self.coupling.T.tocsr()], [self.coupling, among]], format="csr")
            self.inverse = Cholesky(definite(whole), space.fronts)
        else:
            self.inverse = approximate_inverse(operators, weights)

    def corrections(self, primal: Array, dual: Array) -> Array:
        """(orders, bubbles): their part of the solution for each residual, as far as its products with `dual` tell."""
        if self.direct:
            return self.inverse(np.pad(primal.T, ((self.size, 0), (0, 0))))[self.size :].T

        def solve(order: int) -> Array:
            return self._correction(primal[order], dual[: len(primal) - order].reshape(-1, primal.shape[1]))

        return np.array(list(in_threads(solve, range(len(primal)), worthwhile=self.size > 2000)))

    def solve(self, sources: list[Array], tolerance: float) -> list[Array]:
        """Each to that relative error in the energy norm."""
        if self.direct and sources:
            return list(self.inverse(np.column_stack(sources)).T)
        return [self._solve(source, tolerance) for source in sources]

    def _solve(self, source: Array, tolerance: float) -> Array:
        iterates = self._iterates(source.copy())
        x, first = next(iterates)
        return next((x for x, energy in iterates if abs(energy) <= (tolerance / self.contrast) ** 2 * first), x)

    def _correction(self, primal: Array, duals: Array) -> Array:
        if not (size := np.abs(primal).max()):
            return primal
        source = primal / size
        scatter = root_sum_square(duals * (source * self.jacobi))
        recent, least = deque[Array](maxlen=self.window), SMALLEST_ENERGY * (source**2 @ self.jacobi)
        for x, energy in self._iterates(np.append(np.zeros(self.size), source)):
            recent.append(duals @ x[self.size :])
            settled = (np.ptp(recent, axis=0) <= SETTLED * (np.abs(recent[-1]) + scatter)).all()
            if (settled and len(recent) == self.window) or abs(energy) <= least:
                break
        return size * x[self.size :]

    def _iterates(self, source: Array) -> Iterator[tuple[Array, float]]:
        return islice(conjugate_gradients(self.apply, self._precondition, source), MAX_ITERATIONS)

    def apply(self, x: Array) -> Array:
        nodes, bubbles = x[: self.size], x[self.size :]
        among = self.upper @ bubbles + self.transposes[1] @ bubbles - self.diagonal * bubbles
        return np.append(self.matrix @ nodes + self.transposes[0] @ bubbles, self.coupling @ nodes + among)

    def _precondition(self, residual: Array) -> Array:
        return np.append(self.inverse(residual[: self.size]), self.jacobi * residual[self.size :])


def root_sum_square(values: Array) -> Array:
    """Along the last axis, without underflow."""
    largest = np.abs(values).max(axis=-1, initial=1e-300)
    scaled = values / largest[..., None]
    return largest * np.sqrt(np.einsum("...i,...i->...", scaled, scaled))
