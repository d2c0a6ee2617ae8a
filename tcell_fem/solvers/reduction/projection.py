"""A rational Krylov basis that spans the whole evolution, enriched until a check of its residuals passes.

By Parseval's theorem the error in time is the error along the imaginary axis of s. The Galerkin projection is cheap to
solve there, so that is where its residual is checked, from the slowest rate of the search to the fastest of the mesh.
Where the check fails at s = iω, the full system is solved with that residual and the weights' magnitudes, which is
much like a real shift ω, and the solution joins the basis. The earliest part of a flux is checked likewise, along a
line further to the right, where it is all that counts.
"""

import math
from collections.abc import Iterable
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import SolverError
from tcell_fem.fem.system import System
from tcell_fem.linalg.linear import approximate_inverse, factor
from tcell_fem.linalg.operators import DIFFUSION, MASS, combine
from tcell_fem.solvers.moments import Expansion
from tcell_fem.solvers.reduction.basis import MAX_VECTORS, Basis
from tcell_fem.threads import in_threads

FLUX_SAFETY = 0.03  # of rtol, for the bound on each activation flux's error
MAX_ROUNDS = 100
# The slowest modes are a small part of a transform, but all there is to see in a late snapshot. So below this
# frequency, in units of the whole search's rate, the density is held to this much of rtol.
SLOW, SLOW_SAFETY = 30, 0.05
EARLY = 60  # over the first time that matters: faster frequencies have died away by then
EARLY_SLACK = 30  # times rtol: the error allowed in the density at those frequencies
CELLS_SAFETY = 0.5  # of rtol, for the density's error in the L1 norm
FINEST_FIELD = 1e-7  # the relative residual below which rounding takes over
APART = 0.9  # decades: one new vector also serves the checks that are closer to it than this
NEARLY = 0.5  # of what is allowed: a check that passes by less is repeated with the next basis
ENRICHED_TO = 0.05  # of what is allowed: the error that the solve for a new vector may leave
KNOWN = 1e-10  # a vector with less than this outside the basis is rounding
DISTINCT = 0.05  # a frequency whose A(s) differs less than this from the last one's needs no check of its own
ONSET_LINE = 0, 1, 3, 10  # the frequencies checked at the shift of an onset, in units of that shift

POLES_APART = 1.25  # decades: where factorisations are used, the checks within this span share one


class _Verdict(NamedTuple):
    check: "_ResidualCheck"
    excess: float  # the worst error, as a fraction of what is allowed
    corrections: list[tuple[Array, Array]]  # residuals to solve with, and their rough solutions


def project(
    system: System,
    stationary: Expansion,
    rtol: float,
    *,
    first: float = 0.0,
    onsets: Iterable[float] = (),
    shared: Basis | None = None,
) -> Basis:
    """`stationary` brings the solves at s = 0, with the adjoint of each outcome.

    The fields are to be accurate from the time `first` on. A flux's error is the product of two fields' errors, so
    before that a much smaller basis will do. `onsets` are real shifts at which the fluxes' transforms must be accurate,
    however small they are there. A `shared` basis, made for other rates, is extended if it has room.
    """
    operators, basis = system.operators, _first_basis(system, stationary, shared)
    each = partial(in_threads, worthwhile=operators.is_3d)
    shifts = [1j * omega for omega in frequencies(system, stationary)]
    shifts += [onset * (1 + 1j * omega) for onset in _thinned(onsets) for omega in ONSET_LINE]
    checks, direct = [_ResidualCheck(system, stationary, shift) for shift in shifts], operators.fronts is not None
    poles = _poles(checks, POLES_APART if direct else 0.0)
    firsts = list(dict.fromkeys(poles.values()))
    inverses = dict(
        zip(firsts, each(lambda pole: approximate_inverse(operators, pole.magnitudes), firsts), strict=True)
    )

    def in_fields(shift: complex) -> tuple[float, float]:
        if shift.real or abs(shift) * first > EARLY:
            return rtol**0.5 if shift.real else min(rtol**0.5, EARLY_SLACK * max(rtol, FINEST_FIELD)), math.inf
        slow = abs(shift) * stationary.series.scale < SLOW
        return max(rtol, FINEST_FIELD) * (SLOW_SAFETY if slow else 1), max(rtol, FINEST_FIELD) * CELLS_SAFETY

    def run(pole: _ResidualCheck) -> list[_Verdict]:
        group = [check for check in checks if poles[check] is pole]
        residuals = np.vstack([check.residuals(basis) for check in group])
        smoothed = inverses[pole](np.ascontiguousarray(residuals.T)).T
        parts = zip(group, np.vsplit(residuals, len(group)), np.vsplit(smoothed, len(group)), strict=True)
        return [check.judge(basis, r, e, in_fields(check.shift), FLUX_SAFETY * rtol) for check, r, e in parts]

    def enrich(job: _Verdict) -> list[Array]:
        if direct:  # the inverse was exact, if for a nearby shift
            return [smoothed for _, smoothed in job.corrections]
        solve = factor(operators, job.check.magnitudes)
        tolerance = (
            max(ENRICHED_TO / job.excess, 1e-10) * operators.contrast
        )  # the checks will tell if that is too rough
        return [solve(residual, tolerance) for residual, _ in job.corrections]

    for _ in range(MAX_ROUNDS):
        verdicts = chain(*each(run, dict.fromkeys(poles[check] for check in checks)))
        ranked, jobs = sorted(verdicts, key=lambda verdict: -verdict.excess), list[_Verdict]()
        for verdict in (verdict for verdict in ranked if verdict.excess > 1):
            if all(abs(math.log10(abs(verdict.check.shift / job.check.shift))) > APART for job in jobs):
                jobs.append(verdict)
        if not jobs:
            return basis
        checks = [verdict.check for verdict in ranked if verdict.excess > NEARLY]
        if not basis.extend(chain(*each(enrich, jobs)), negligible=KNOWN):
            break
    raise SolverError(f'the projection did not reach rtol = {rtol:g}; loosen it, or set solver.method = "full"')


def _first_basis(system: System, stationary: Expansion, shared: Basis | None) -> Basis:
    operators, rates = system
    # Under the mass matrix alone, every vector would take on the constant's values at a nearly absorbing wall, and
    # their huge energy would swamp the rest.
    metric = rates.passive / (rates.passive[DIFFUSION] * operators.stiffness.max())
    metric[metric * (operators.diagonals / operators.diagonals[MASS]).max(axis=1) < 1] = 0
    metric[[DIFFUSION, MASS]] = 0, 1
    basis = shared if shared and shared.count <= MAX_VECTORS // 2 else Basis(operators, metric)
    adjoints = stationary.adjoints[:, [*range(rates.activations), rates.exit]]
    basis.extend([*stationary.density, *chain(*adjoints)], negligible=KNOWN)
    return basis


def _poles(checks: list["_ResidualCheck"], span: float) -> dict["_ResidualCheck", "_ResidualCheck"]:
    """For each check, the one in the middle of its group, whose matrix it is measured by."""
    poles, left = dict[_ResidualCheck, _ResidualCheck](), sorted(checks, key=lambda check: abs(check.shift))
    while left:
        group = [check for check in left if abs(check.shift) <= abs(left[0].shift) * 10**span]
        middle = abs(group[0].shift * group[-1].shift) ** 0.5
        poles |= dict.fromkeys(group, min(group, key=lambda check: abs(math.log(abs(check.shift) / middle))))
        left = left[len(group) :]
    return poles


def _thinned(shifts: Iterable[float]) -> list[float]:
    """The largest in each octave."""
    return list({math.floor(math.log2(shift)): shift for shift in sorted(shifts)}.values())


def frequencies(system: System, stationary: Expansion) -> list[float]:
    """Two to a decade, but none where A(s) hardly differs from the last one."""
    operators, rates = system
    fastest = 10 * system.fastest
    means = [stationary.moments(output).mean_time or 0.0 for output in range(len(rates.outcomes))]
    slowest = 0.1 / max(stationary.series.scale, *means)
    sizes, relevant = np.zeros(len(rates.passive)), [DIFFUSION, MASS, *(arm.term for arm in rates.arms)]
    sizes[relevant] = operators.diagonals[relevant].sum(axis=1)
    sizes[DIFFUSION] /= operators.size ** (2 / 3 if operators.is_3d else 2)  # about its lowest mode
    chosen, last = [], np.zeros_like(sizes)
    for omega in 10 ** np.arange(math.log10(min(slowest, fastest)), math.log10(fastest) + 0.5, 0.5):
        weights = rates.weights(float(omega))
        if np.abs(weights - last) @ sizes > DISTINCT * (weights @ sizes):
            chosen.append(float(omega))
            last = weights
    return chosen


class _ResidualCheck:
    """The residuals of the density and of each activation's adjoint at one complex shift."""

    def __init__(self, system: System, stationary: Expansion, shift: complex) -> None:
        operators, rates = system
        self.shift, self.weights = shift, rates.weights(shift)
        self.on_real_axis = rates.weights(shift.real) if shift.real else None
        self.magnitudes = np.abs(self.weights)
        # Flux errors count against the transform's size here, or against what its peak makes of it if that is more.
        floors: dict[int, float] = {}
        for arm in rates.arms:
            if arm.output is not None and (moments := stationary.moments(arm.output)).mean_time:
                gain = arm.rate * abs(arm.chain.response(shift).activated)
                floor = moments.probability / (1 + abs(shift) * moments.mean_time) / (gain + 1e-300)
                floors[arm.term] = min(floor, floors.get(arm.term, math.inf))
        self.floors = np.array(list(floors.values()))
        self.sources = [operators.release, *(operators.totals[term] for term in floors)]

    def _solved(self, basis: Basis) -> tuple[Array, Array]:
        loads = np.array([basis.vectors @ source for source in self.sources]).T
        return loads, np.linalg.solve(combine(basis.matrices, self.weights), loads)

    def residuals(self, basis: Basis) -> Array:
        """The real part for each source, and then the imaginary ones."""
        parts = self.weights[:, None] * self._solved(basis)[1][:, None]  # (vectors, terms, sources)
        residuals = basis.combined(-np.dstack([parts.real, parts.imag]))
        residuals[: len(self.sources)] += self.sources
        return residuals

    def judge(
        self, basis: Basis, residuals: Array, smoothed: Array, in_fields: tuple[float, float], in_fluxes: float
    ) -> _Verdict:
        """`in_fields` is the relative error allowed in the energy norm, and in the L1 norm."""
        (loads, solutions), count = self._solved(basis), len(self.sources)
        squares = np.abs(np.einsum("ij,ij->i", residuals, smoothed))
        errors = np.sqrt(squares[:count] + squares[count:])
        sizes = np.sqrt(np.abs((solutions.conj() * loads).sum(axis=0)))

        field = errors[0] / (in_fields[0] * sizes[0] + 1e-300)
        if in_fields[1] < math.inf:  # beside a point's peak, a faint error everywhere has no energy but many cells
            volumes = basis.full.volumes
            density = np.array([solutions[:, 0].real, solutions[:, 0].imag]) @ basis.vectors
            misplaced, cells = (
                volumes @ np.sqrt(np.square(parts).sum(axis=0)) for parts in (smoothed[::count], density)
            )
            field = max(field, misplaced / (in_fields[1] * cells + 1e-300))
        floors = self.floors
        if self.on_real_axis is not None:  # an onset's own transform takes the place of the probability
            density = np.linalg.solve(combine(basis.matrices, self.on_real_axis), loads[:, 0])
            floors = np.minimum(floors, np.abs(density @ loads[:, 1:]))
        transforms = np.maximum(np.abs(solutions[:, 0] @ loads[:, 1:]), floors)
        fluxes = errors[0] * errors[1:] / (in_fluxes * transforms + 1e-13 * sizes[0] * sizes[1:] + 1e-300)
        excess = max([field, *fluxes])
        corrections = []
        for source in np.flatnonzero(np.array([excess, *fluxes]) > 1):
            pair = residuals[source::count]  # real and imaginary, which are all but parallel
            leading = np.linalg.eigh(pair @ smoothed[source::count].T)[1][:, -1]
            corrections.append((leading @ pair, leading @ smoothed[source::count]))
        return _Verdict(self, excess, corrections)
