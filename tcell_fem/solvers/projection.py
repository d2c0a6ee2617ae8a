"""A basis that spans the whole evolution, grown until a residual test passes.

By Parseval's theorem the error in time is the error along the imaginary axis of s. The projected system is cheap to
solve there, so that is where its residual is tested, from the slowest rate of the search to the fastest of the mesh.
Where the test fails at s = iω, the full system is solved with that residual and the weights' magnitudes, which is
much like a real shift ω, and the solution joins the basis.
"""

import math
from collections.abc import Callable
from functools import partial
from itertools import chain

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import SolverError
from tcell_fem.fem.system import DIFFUSION, MASS, System, combine
from tcell_fem.solvers.basis import Basis
from tcell_fem.solvers.linear import approximate_inverse, factor
from tcell_fem.solvers.moments import Expansion
from tcell_fem.threads import in_threads

FLUX_SAFETY = 0.03  # of rtol, for the bound on each activation flux's error
MAX_ROUNDS = 100

_Correction = tuple[Array, float]  # a residual to solve with, and the tolerance that is enough for it


def project(system: System, stationary: Expansion, rtol: float, *, fields: bool = True) -> Basis:
    """`stationary` brings the solves at s = 0, with the adjoint of each activation.

    A flux's error is the product of two fields' errors, so without `fields` a much smaller basis will do.
    """
    operators, rates = system
    # Under the mass matrix alone, every vector would take on the constant's values at a nearly absorbing wall, and
    # their huge energy would swamp the rest.
    stiffest = rates.passive[DIFFUSION] * operators.stiffness.max()
    metric = rates.passive / stiffest
    metric[metric * (operators.diagonals / operators.diagonals[MASS]).max(axis=1) < 1] = 0
    metric[[DIFFUSION, MASS]] = 0, 1
    basis = Basis(operators, metric)
    basis.extend([*stationary.density, *chain(*stationary.adjoints[:, : rates.activations])], negligible=1e-10)
    each = partial(in_threads, worthwhile=operators.is_large)
    tests = list(each(lambda omega: _Test(system, stationary, omega), _frequencies(system, stationary, stiffest)))

    def in_fields(omega: float) -> float:
        """The slowest modes are a small part of a transform, but all there is to see in a late snapshot."""
        return max(rtol, 1e-7) * (0.05 if omega * stationary.series.scale < 30 else 1) if fields else rtol**0.5

    def mend(job: tuple[_Test, list[_Correction]]) -> list[Array]:
        solve = factor(operators, job[0].magnitudes)
        return [solve(*correction) for correction in job[1]]

    for _ in range(MAX_ROUNDS):
        results = each(lambda test: test.run(basis, in_fields(test.omega), FLUX_SAFETY * rtol), tests)
        ranked = sorted(zip(tests, results, strict=True), key=lambda pair: -pair[1][0])
        jobs: list[tuple[_Test, list[_Correction]]] = []
        for test, (excess, corrections) in ranked:
            if excess > 1 and all(abs(math.log10(test.omega / other.omega)) > 0.9 for other, _ in jobs):
                jobs.append((test, corrections))
        if not jobs:
            return basis
        tests = [test for test, (excess, _) in ranked if excess > 0.5]
        if not basis.extend(chain(*each(mend, jobs)), negligible=1e-10):
            break
    raise SolverError(f'the projection did not reach rtol = {rtol:g}; loosen it, or set solver.method = "full"')


def _frequencies(system: System, stationary: Expansion, stiffest: float) -> list[float]:
    """Two to a decade, but none where A(s) hardly differs from the last one."""
    operators, rates = system
    fastest = 10 * max(stiffest, rates.fastest)
    means = [stationary.moments(output).mean_time or 0.0 for output in range(len(rates.outcomes))]
    slowest = 0.1 / max(stationary.series.scale, *means)
    sizes, relevant = np.zeros(len(rates.passive)), [DIFFUSION, MASS, *(arm.term for arm in rates.arms)]
    sizes[relevant] = operators.diagonals[relevant].sum(axis=1)
    sizes[DIFFUSION] /= operators.size ** (2 / 3 if operators.is_large else 2)  # about its lowest mode
    chosen, last = [], np.zeros_like(sizes)
    for omega in 10 ** np.arange(math.log10(min(slowest, fastest)), math.log10(fastest) + 0.5, 0.5):
        weights = rates.weights(float(omega))
        if np.abs(weights - last) @ sizes > 0.05 * (weights @ sizes):
            chosen.append(float(omega))
            last = weights
    return chosen


class _Test:
    """The residuals of the density and of each activation's adjoint at one frequency."""

    def __init__(self, system: System, stationary: Expansion, omega: float) -> None:
        operators, rates = system
        self.omega, self.weights = omega, rates.weights(1j * omega)
        self.magnitudes = np.abs(self.weights)
        self.inverse: Callable[[Array], Array] = approximate_inverse(operators, self.magnitudes)
        # Flux errors count against the transform's size here, or against what its peak makes of it if that is more.
        floors: dict[int, float] = {}
        for arm in rates.arms:
            if arm.output is not None and (moments := stationary.moments(arm.output)).mean_time:
                gain = arm.rate * abs(arm.chain.response(1j * omega).activated)
                floor = moments.probability / (1 + omega * moments.mean_time) / (gain + 1e-300)
                floors[arm.term] = min(floor, floors.get(arm.term, math.inf))
        self.floors = np.array(list(floors.values()))
        self.sources = [operators.release, *(operators.totals[term] for term in floors)]

    def run(self, basis: Basis, in_fields: float, in_fluxes: float) -> tuple[float, list[_Correction]]:
        """The worst error as a fraction of what is allowed, and what would mend it."""
        loads = np.array([basis.vectors @ source for source in self.sources]).T
        solutions = np.linalg.solve(combine(basis.matrices, self.weights), loads)
        count = len(self.sources)
        parts = self.weights[:, None] * solutions[:, None]  # (vectors, terms, sources)
        residuals = basis.combined(-np.dstack([parts.real, parts.imag]))
        residuals[:count] += self.sources
        smoothed = np.array([self.inverse(residual) for residual in residuals])
        squares = np.abs(np.einsum("ij,ij->i", residuals, smoothed))
        errors = np.sqrt(squares[:count] + squares[count:])
        sizes = np.sqrt(np.abs((solutions.conj() * loads).sum(axis=0)))

        field = errors[0] / (in_fields * sizes[0] + 1e-300)
        transforms = np.maximum(np.abs(solutions[:, 0] @ loads[:, 1:]), self.floors)
        fluxes = errors[0] * errors[1:] / (in_fluxes * transforms + 1e-13 * sizes[0] * sizes[1:] + 1e-300)
        excess = max([field, *fluxes])
        corrections = []
        for source in np.flatnonzero(np.array([excess, *fluxes]) > 1):
            pair = residuals[source::count]  # real and imaginary, which are all but parallel
            leading = np.linalg.eigh(pair @ smoothed[source::count].T)[1][:, -1]
            corrections.append((leading @ pair, max(0.1 / excess, 1e-10)))
        return excess, corrections
