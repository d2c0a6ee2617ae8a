"""A basis that spans the whole evolution, grown until a residual test passes.

By Parseval's theorem the error in time is the error along the imaginary axis of s. The projected system is cheap to
solve there, so that is where its residual is tested, from the slowest rate of the search to the fastest of the mesh.
Where the test fails at s = iω, the full system is solved at the real shift ω and the solution joins the basis.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import SolverError
from tcell_fem.fem.system import DIFFUSION, MASS, System, combine
from tcell_fem.solvers.basis import Basis
from tcell_fem.solvers.linear import approximate_inverse, factor
from tcell_fem.solvers.moments import Expansion
from tcell_fem.threads import in_threads

FLUX_SAFETY = 0.03  # of rtol, for the bound on each activation flux's error
_GOLDEN = (5**0.5 - 1) / 2


def project(system: System, stationary: Expansion, rtol: float, *, fields: bool = True) -> Basis:
    """`stationary` brings the solves at s = 0, with the adjoint of each activation.

    A flux's error is the product of two fields' errors, so without `fields` a much smaller basis will do.
    """
    in_fields = max(rtol, 1e-7) if fields else rtol**0.5
    operators, rates = system
    # Under the mass matrix alone, every vector would take on the constant's values at a nearly absorbing wall, and
    # their huge energy would swamp the rest.
    stiffest = rates.passive[DIFFUSION] * operators.stiffness.max()
    metric = rates.passive / stiffest
    metric[[DIFFUSION, MASS]] = 0, 1
    basis, tolerance = Basis(operators, metric), min(1e-3 * rtol, 1e-6)
    basis.extend([*stationary.density, *stationary.adjoints[0, : rates.activations]], negligible=1e-10)
    each = partial(in_threads, worthwhile=operators.is_large)
    tests = list(each(lambda omega: _Test(system, stationary, omega), _frequencies(system, stationary, stiffest)))

    def solve(job: tuple[float, list[Array]]) -> list[Array]:
        inverse = factor(operators, rates.weights(job[0]))
        return [inverse(source, tolerance) for source in job[1]]

    for attempt in range(100):
        results = list(each(lambda test: test.run(basis, in_fields, FLUX_SAFETY * rtol), tests))
        failed = sorted(zip(tests, results, strict=True), key=lambda pair: -pair[1][0])
        jobs: list[tuple[float, list[Array]]] = []
        for test, (excess, sources) in failed:
            if excess > 1 and all(abs(math.log10(test.omega / shift)) > 0.9 for shift, _ in jobs):
                jobs.append((test.omega * 3 ** ((attempt * _GOLDEN + 0.5) % 1 - 0.5), sources))  # never twice the same
        if not jobs:
            return basis
        tests = [test for test, (excess, _) in failed if excess > 0.3]
        solutions = [vector for vectors in each(solve, jobs) for vector in vectors]
        if not basis.extend(solutions, negligible=1e-13):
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

    def run(self, basis: Basis, in_fields: float, in_fluxes: float) -> tuple[float, list[Array]]:
        """The worst error as a fraction of what is allowed, and the sources whose solutions would mend it."""
        loads = np.array([basis.vectors @ source for source in self.sources]).T
        solutions = np.linalg.solve(combine(basis.matrices, self.weights), loads)
        count = len(self.sources)
        residuals = np.zeros((2 * count, basis.full.size))
        residuals[:count] = self.sources
        for weight, images in zip(self.weights, basis.images, strict=True):
            if weight:
                residuals -= np.hstack([(weight * solutions).real, (weight * solutions).imag]).T @ images
        squares = np.abs([residual @ self.inverse(residual) for residual in residuals])
        errors = np.sqrt(squares[:count] + squares[count:])
        sizes = np.sqrt(np.abs((solutions.conj() * loads).sum(axis=0)))

        field = errors[0] / (in_fields * sizes[0] + 1e-300)
        transforms = np.maximum(np.abs(solutions[:, 0] @ loads[:, 1:]), self.floors)
        fluxes = errors[0] * errors[1:] / (in_fluxes * transforms + 1e-13 * sizes[0] * sizes[1:] + 1e-300)
        wanted = [self.sources[0], *(source for source, flux in zip(self.sources[1:], fluxes, strict=True) if flux > 1)]
        return max(field, *fluxes, 0.0), wanted
