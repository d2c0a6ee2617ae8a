"""A trial run on one mesh: the system stepped through the search, and compared with the next degree's."""

import logging
import math
from collections.abc import Mapping, Sequence
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from tcell_fem.adaptivity.adapt import Solution
from tcell_fem.adaptivity.arrival import NEVER
from tcell_fem.adaptivity.checks import by_node, check_fluxes, check_snapshots
from tcell_fem.adaptivity.evolution import Evolution, NextDegree, Stepped
from tcell_fem.adaptivity.first_mesh import first_snapshot, mean_diffusivity
from tcell_fem.adaptivity.flux_errors import flux_errors
from tcell_fem.adaptivity.meshes import Meshes, Node
from tcell_fem.adaptivity.steering import Findings
from tcell_fem.arrays import Array
from tcell_fem.coefficients.terms import Term
from tcell_fem.errors import SolverError
from tcell_fem.fem.system import System
from tcell_fem.linalg.operators import DIFFUSION
from tcell_fem.model import Study
from tcell_fem.results.columns import flux_names
from tcell_fem.results.outcomes import outcome
from tcell_fem.results.types import Snapshot
from tcell_fem.solvers.moments import Moments
from tcell_fem.solvers.reduction.basis import Basis
from tcell_fem.solvers.reduction.projection import frequencies, project
from tcell_fem.solvers.time.history import History
from tcell_fem.solvers.time.stepper import evolve, retrace

SNAPSHOTS = 30

log = logging.getLogger("tcell_fem")


class Trial(NamedTuple):
    """An evolution, and the errors that its mesh causes. If the projection failed, there is neither."""

    times: Sequence[float]
    bases: list[Basis | None]  # by node
    evolution: Evolution | None
    arrivals: Array
    snapshots: list[tuple[Snapshot, ...]]  # by node
    flux_error: dict[str, float | None]
    richer: History | None = None  # with elements of the next degree
    since: Mapping[str, float] = {}  # the time from which each flux's error counts


class Trials:
    """An `Examiner`. The first mesh that it is shown decides the default times of the snapshots."""

    def __init__(self, study: Study, until: float = 0.0, known: Sequence[Basis | None] = ()) -> None:
        """It steps at least `until` then, and extends any of the `known` bases that are of its meshes."""
        self.until, self.known = until, known
        self.study, self.times = study, None if study.output.times is None else sorted(set(study.output.times))

    def __call__(self, solution: Solution, meshes: Meshes) -> Findings[Trial]:
        study, nodes, body, expected = self.study, solution.nodes, solution.body, expected_moments(solution)
        times = self.times = _default_times(solution, expected) if self.times is None else self.times
        try:
            bases = bases_for(solution, times, self.known)
        except SolverError:
            if study.solver.method == "projected":
                raise
            notes = ["the fluxes and snapshots have no error estimate, since the projection failed"]
            never = np.full(len(body.rates.sinks), NEVER)
            return Findings(Trial(times, [None] * len(nodes), None, never, [()] * len(nodes), {}), (), notes)

        log.info("Stepping in time")
        rtol, searchers = study.solver.rtol, max(study.output.searchers, default=1)
        step = partial(evolve, expected=expected, rtol=rtol, stops=times, until=self.until, searchers=searchers)
        own = Evolution.of(list(map(stepped, nodes, bases)), body.blood, step)
        alike = partial(retrace, times=own.history.times, rtol=rtol, stops=times)
        next_degrees = [NextDegree(meshes.estimator(node), node.system.rates) for node in nodes]
        shifts = map(frequencies, body.nodes, solution.search.visits)
        richer = Evolution.of(list(map(NextDegree.stepped, next_degrees, bases, shifts)), body.blood, alike)

        errors = flux_errors(
            nodes[0].problem, body, own.history, richer.history, min(filter(None, times), default=math.inf)
        )
        fluxes = check_fluxes(study, solution, meshes, errors)
        parts = zip(nodes, next_degrees, own.nodes, richer.nodes, strict=True)
        snapshots = by_node([check_snapshots(solution, node, n, times, *runs) for node, n, *runs in parts], solution)
        since = dict(zip(flux_names(body.rates), errors.since.tolist(), strict=False))
        trial = Trial(times, bases, own, errors.arrivals, snapshots.found, fluxes.found, richer.history, since)
        return Findings(trial, chain(fluxes.targets, snapshots.targets), [*fluxes.notes, *snapshots.notes])


def stepped(node: Node, basis: Basis | None) -> Stepped:
    if basis is None:
        return Stepped(node.system, node.problem.nodal)
    vectors = basis.vectors
    return Stepped(System(basis.operators(), node.system.rates), lambda parts: node.problem.nodal(parts @ vectors))


def expected_moments(solution: Solution) -> list[Moments]:
    """Of each outcome, from the stationary solves. One that is lost in its error has no times."""
    outcomes = (outcome(solution.search.moments(output), solution.errors[output]) for output in solution.search.outputs)
    return [Moments(each.probability, each.mean_time, each.std_time) for each in outcomes]


def bases_for(solution: Solution, times: Sequence[float], known: Sequence[Basis | None]) -> list[Basis | None]:
    """By node, for those that are to be projected."""
    bases = list[Basis | None]()
    for place, node in enumerate(solution.nodes):
        wanted = node.system.operators.is_3d or node.study.solver.method == "projected"
        bases.append(basis_for(solution, place, times, node.study.solver.rtol, [*known, *bases]) if wanted else None)
    return bases


def basis_for(
    solution: Solution, place: int, times: Sequence[float], rtol: float, known: Sequence[Basis | None]
) -> Basis:
    """For one node. It extends the last of the `known` bases that is on the same mesh."""
    log.info("Projecting")
    node, visit, first = solution.nodes[place], solution.search.visits[place], 0.0
    if not node.problem.layout.is_spread:  # a spread release may give a wall its largest flux at once
        means = (moments.mean_time or math.inf for moments in expected_moments(solution))
        first = min(*filter(None, times), min(means) / 100, _time_to_exit(node))
        first = min(first, visit.scale / 100) if solution.body.blood else first
    shared = next((basis for basis in reversed(known) if basis and basis.full is node.system.operators), None)
    onsets = {onset.shift for onset in solution.onsets.values()}
    return project(node.system, visit, rtol, first=first, onsets=onsets, shared=shared)


def _time_to_exit(node: Node) -> float:
    """Before this, next to no cell has come from the release to a wall that lets it out."""
    problem, (operators, rates), layout = node.problem, node.system, node.problem.layout
    leaky = problem.nodal((rates.sinks[rates.exit] * layout.walls) @ operators.diagonals) > 0
    walls = problem.space.nodes[leaky | problem.absorbing.any(axis=0)]
    if isinstance(layout.release, Term):
        starts = problem.space.nodes[problem.release != 0]
    else:
        starts = np.array([layout.release if operators.is_3d else (math.hypot(*layout.release), 0, 0)])
    distance = KDTree(starts).query(walls)[0].min(initial=np.inf)
    diffusivity = mean_diffusivity(problem.space, layout, rates, problem.coefficients)
    return float(distance**2 / ((20 + 4 * math.log(operators.contrast)) * diffusivity))  # a drift may bring them sooner


def _default_times(solution: Solution, expected: list[Moments]) -> list[float]:
    """From the first contacts, or from when a fixed mesh resolves the release, until few cells are still searching."""
    study, (operators, rates) = solution.nodes[0].study, solution.nodes[0].system
    relevant = [m for i, m in enumerate(expected) if m.mean_time and (i < rates.activations or m.probability > 0.01)]
    last = max(((m.mean_time or 0.0) + 4 * (m.std_time or 0.0) for m in relevant), default=1.0)
    first = 1 / (1 / first_snapshot(study, rates) + 1 / last)
    if study.geometry.size is not None:
        near = np.abs(operators.release) + 1e-300
        first = max(first, 30 / (rates.passive[DIFFUSION] * near @ operators.stiffness / near.sum()))
    return [float(f"{time:.3g}") for time in np.geomspace(min(first, last / 100), last, SNAPSHOTS)]
