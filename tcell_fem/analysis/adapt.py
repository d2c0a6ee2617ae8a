"""Solve, estimate, refine: until the activation statistics meet rtol, or the limit on unknowns is reached."""

import logging
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tcell_fem.analysis.domain import Domain
from tcell_fem.analysis.estimate import Estimate, estimate
from tcell_fem.arrays import Array
from tcell_fem.fem.assemble import Discretisation
from tcell_fem.fem.space import Mesh
from tcell_fem.fem.system import DIFFUSION, System
from tcell_fem.fem.terms import split
from tcell_fem.geometry.radial import MAX_SHELLS, RadialMesh
from tcell_fem.geometry.refine import refine
from tcell_fem.geometry.tags import patches_of
from tcell_fem.model import Study
from tcell_fem.solvers.moments import Expansion, expand

AIM = 0.6  # of rtol: at the edge of an absorbing patch, the estimate is about a third too low
MAX_ROUNDS = 40
MAX_GROWTH = 3.0
FAINTEST = 1e-100  # the smallest chance of loss or exit that a radial mesh is refined for
EARLY_FLUX = 2.0  # times rtol: the error allowed in a flux at an early time, relative to its peak
FIRST_OF = 5.0  # times rtol: the error allowed in the number of cells that have activated when the first is due

_Goal = tuple[Estimate, Array]  # some errors, and what each is allowed to be

log = logging.getLogger("tcell_fem")


class Solution(NamedTuple):
    """The stationary solves on the last mesh."""

    problem: Discretisation
    system: System
    expansion: Expansion
    errors: Array  # (outcomes, 3), absolute
    accuracy: float  # the largest relative error among the statistics that rtol speaks of
    notes: tuple[str, ...]


def adapt(
    study: Study, domain: Domain, *, in_time: bool = False, margin: float = AIM, start: Discretisation | None = None
) -> Solution:
    """`in_time` makes early fluxes accurate too. Refinement aims at `margin` times rtol.

    `start` is a mesh of this domain that is already assembled.
    """
    problem = start or domain.discretise(domain.mesh)
    for _ in range(MAX_ROUNDS):
        solution, finer = _round(study, domain, problem, in_time, margin)
        if finer is None:
            return solution
        del solution, problem  # before the next, larger ones are made
        problem = domain.discretise(finer)
    return _round(study, domain, problem, in_time, margin)[0]


def _round(
    study: Study, domain: Domain, problem: Discretisation, in_time: bool, margin: float
) -> tuple[Solution, Mesh | None]:
    """The solution on this mesh, and the next mesh if one is needed and allowed."""
    log.info("Solving on %s unknowns", f"{problem.space.size:,}")
    rtol, max_dofs, fixed = study.solver.rtol, study.solver.max_dofs, study.geometry.size is not None
    _, rates = split(study, patches_of(domain.mesh))
    system = System(problem.operators, rates)
    expansion = expand(system, adjoints=len(rates.outcomes))
    found = estimate(problem, rates, expansion)
    scales = _scales(expansion, found, rates.activations)
    goals = [(found, margin * rtol * scales)]
    if isinstance(domain.mesh, RadialMesh):  # where it costs next to nothing, loss and exit are resolved too
        chances = np.abs(expansion.fluxes[0, : len(rates.outcomes), None]) + FAINTEST
        goals.append((found, rtol * chances * [1, np.inf, np.inf]))
    early = list(_early_goals(study, problem, system, expansion)) if in_time and not fixed else []
    excess, urgency = _shortfall(goals + early)

    accuracy, notes = float(np.max(found.errors / scales)), list(domain.notes)
    limit = f"refinement stopped at {problem.space.size:,} unknowns, with solver.max_dofs = {max_dofs:,}"
    if accuracy > rtol:
        remedy = "reduce or remove geometry.size" if fixed else limit if excess > 1 else "rounding allows no better"
        notes.append(f"the accuracy reached is {accuracy:.1e}, short of rtol = {rtol:g}: {remedy}")
    elif early and (early_excess := _shortfall(early)[0]) > 1:
        notes.append(
            f"early fluxes and first activations may be off by {early_excess * EARLY_FLUX * rtol:.1e}: {limit}"
        )
    if accuracy > rtol and not isinstance(domain.mesh, RadialMesh) and domain.layout.terms[DIFFUSION].may_jump:
        notes.append(
            "a jump in cells.diffusivity inside elements converges slowly; `regions` of a fitted mesh do better"
        )
    finer = None if fixed or excess <= 1 else _refined(problem.space.mesh, urgency, excess, max_dofs)
    return Solution(problem, system, expansion, found.errors, accuracy, tuple(notes)), finer


def _scales(expansion: Expansion, found: Estimate, activations: int) -> Array:
    """(outcomes, 3): what each error is relative to. It is infinite for those that rtol does not speak of."""
    values = np.array([[abs(v or 0.0) for v in expansion.moments(outcome)] for outcome in range(len(found.errors))])
    values[:, 0] = np.maximum(values[:, 0], found.errors[:, 0])  # a probability that the mesh has missed outright
    if values[:activations, 0].any():
        values[activations:] = 0
    else:  # nothing activates, so the likelier of loss and exit is the result
        values[values[:, 0] < values[:, 0].max()] = 0
    return np.where(values > 0, values, np.inf)


def _early_goals(study: Study, problem: Discretisation, system: System, stationary: Expansion) -> Iterator[_Goal]:
    """What the moments do not see: the flux long before its mean time, and the first of many cells.

    A flux's transform at s = 1/t is about the chance of activation by the time t, so it stands for both.
    """
    count, rtol = system.rates.activations, study.solver.rtol
    moments = [stationary.moments(outcome) for outcome in range(count)]
    if not (means := [m.mean_time for m in moments if m.mean_time]):
        return

    def by(time: float, adjoints: int = count) -> Expansion:
        return expand(system, system.rates.series(1, time, shift=1 / time), adjoints=adjoints)

    early = min(means) / 20
    asked = min((time for time in study.output.times or () if time > 0), default=early)
    for time in [early, asked] if asked < early / 3 else [early]:
        expansion = by(time)
        at_peak = [m.probability / (1 + m.mean_time / time) if m.mean_time else np.inf for m in moments]
        scales = np.maximum(expansion.fluxes[0, :count], at_peak)
        yield estimate(problem, system.rates, expansion), EARLY_FLUX * rtol * scales[:, None]

    searchers, first, time = max(study.output.searchers, default=1), system.rates.outcomes.index(study.focus), early
    if searchers * moments[first].probability > 20:
        while searchers * by(time, adjoints=0).fluxes[0, first] > 3:
            time /= 4
        allowed = np.where(np.arange(count) == first, FIRST_OF * rtol / searchers, np.inf)
        yield estimate(problem, system.rates, by(time)), allowed[:, None]


def _shortfall(goals: list[_Goal]) -> tuple[float, Array]:
    """The largest ratio of error to what is allowed, and each cell's part in the errors that matter."""
    excess, urgency = 0.0, np.zeros(goals[0][0].by_cell.shape[-1])
    for found, allowed in goals:
        ratios = found.reducible / np.maximum(allowed - found.rounding, found.rounding + 1e-300)
        excess = max(excess, float(ratios.max()))
        for ratio, cells in zip(ratios.ravel(), found.by_cell.reshape(ratios.size, -1), strict=True):
            if ratio > 0.3:
                urgency += min(ratio, 1e100) * (cells / cells.sum())
    return excess, urgency


def _refined(mesh: Mesh, urgency: Array, excess: float, max_dofs: int) -> Mesh | None:
    """A finer mesh with the error spread evenly, or None if the limit leaves no room for one."""
    if isinstance(mesh, RadialMesh):
        cuts = (urgency > 0.01 * urgency.max()) & (np.diff(mesh.radii) > 1e-8 * mesh.radii[-1])
        shells = len(cuts) + cuts.sum()
        fits = cuts.any() and shells <= MAX_SHELLS and shells * mesh.degree < max_dofs
        return mesh.refined(cuts.astype(int)) if fits else None

    room = max_dofs / len(mesh.nodes)
    growth = min(MAX_GROWTH, max(1.3, (1.5 * excess) ** 0.75), room**0.7)  # the error falls as unknowns^(−4/3)
    while growth > 1.05:
        finer = refine(mesh, _cuts(urgency, growth))
        if len(finer.nodes) <= max_dofs:
            return finer
        growth **= 0.5
    return None


def _cuts(urgency: Array, growth: float) -> Array:
    """How often to bisect each cell, so that there are `growth` times as many and their errors are equal.

    A cell's error goes as the 7/3 power of its volume. Where a few cells hold nearly all of it, only those are cut.
    """
    ascending = np.sort(urgency)
    least = ascending[np.searchsorted(ascending.cumsum(), 0.1 * ascending.sum())]
    wanted = 3 / 7 * np.log2(urgency / urgency.max() + 1e-300)

    def cuts(level: float) -> Array:
        return np.where(urgency >= least, np.clip(np.ceil(wanted + level) - 1, 0, 4), 0).astype(int)

    low, high = 0.0, 100.0
    for _ in range(30):
        level = (low + high) / 2
        low, high = (level, high) if np.mean(2 ** cuts(level)) < growth else (low, level)
    return cuts(high)
