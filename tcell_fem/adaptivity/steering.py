"""Refinement for what a run saves: its fluxes, its snapshots and its maps.

These can be far beyond any mesh's reach where the statistics are not, as at the edge of a cluster that the mesh does
not follow. So each is given up, and left to a warning, as soon as it is seen to need more unknowns than are allowed.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from itertools import tee
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from tcell_fem.adaptivity.adapt import AIM, MAX_ROUNDS, Scope, Solution, adapt, highest_degree
from tcell_fem.adaptivity.marking import Shortfall, refined
from tcell_fem.adaptivity.meshes import Meshes
from tcell_fem.fem.space import Space
from tcell_fem.mesh.sample import Mesh
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.model import Study

DEARER = 4  # an unknown costs about this many times as much here as for the statistics, so `max_dofs` is divided by it
FOR_MAPS = 2  # and by this as well for a map, whose worst place matters little to a run that it would slow down;
ALREADY_WARNED = 3  # or by this, for the rest of an output that will have a warning in any case
ROUGH_DEGREE = 4  # the fields gain from this degree even where a coefficient is sharp or an edge singular
TRIAL = 1.5  # times the unknowns: after that much refinement, an error's rate of convergence is known
DEGREE_GAIN = 3.0  # by which one more degree divides a smooth field's error, at the least


T = TypeVar("T")


class Target(NamedTuple):
    """An error that is too large. If it is out of reach, refinement aims at the `fallback` instead."""

    output: str  # such as "snapshots"
    name: Hashable
    mesh: int  # which of the `Meshes`
    shortfall: Shortfall
    fallback: "Target | None" = None


class Findings(NamedTuple, Generic[T]):
    found: T
    targets: Iterable[Target]
    notes: list[str]


Examiner = Callable[[Solution, Meshes], Findings[Any]]


def allowance(study: Study, output: str = "") -> int:
    return study.solver.max_dofs // DEARER // (FOR_MAPS if output == "maps" else 1)


def steered(
    study: Study, meshes: Meshes, scope: Scope, examiners: Sequence[Examiner]
) -> tuple[Solution, list[Findings[Any]]]:
    """The solution on the last meshes, and what each examiner found of it.

    One is only asked once those before it call for no finer mesh, so the cheapest should come first.
    """
    steering = [_Steering(study, place) for place in range(len(meshes.all))]
    while True:
        solution, findings, finer = adapt(study, meshes, scope), [], dict[int, Mesh]()
        for examine in examiners:
            findings.append(examine(solution, meshes))
            if not solution.limited:
                copies = zip(steering, tee(findings[-1].targets, len(steering)), strict=True)
                if finer := {s.place: mesh for s, targets in copies if (mesh := s.finer(solution, meshes, targets))}:
                    break
        if not finer:
            return solution, findings
        del solution, findings, copies
        meshes.use(finer)


class _Steering:
    """Of one mesh."""

    def __init__(self, study: Study, place: int) -> None:
        self.study, self.place, self.max_dofs, self.rounds = study, place, allowance(study), 0
        self.seen: dict[Hashable, list[tuple[int, float]]] = {}  # each target's excess, by the unknowns that it had
        self.given_up: set[Hashable] = set()
        self.warned: set[str] = set()  # outputs with an error that is out of reach

    def finer(self, solution: Solution, meshes: Meshes, targets: Iterable[Target]) -> Mesh | None:
        node = next(node for node in solution.nodes if node.mesh == self.place)
        if node.study.geometry.size is not None or self.rounds >= MAX_ROUNDS:
            return None
        space, highest = node.problem.space, highest_degree(self.study, meshes.estimator(node), ROUGH_DEGREE)
        shortfall = self.shortfall(space, (target for target in targets if target.mesh == self.place), highest)
        return shortfall and refined(space.mesh, shortfall, self.max_dofs, highest, spare=False)

    def shortfall(self, space: Space, targets: Iterable[Target], highest: int) -> Shortfall | None:
        """Of all the targets that are within reach, together."""
        wanted, self.rounds = list[tuple[Target, float]](), self.rounds + 1
        for first in targets:
            target: Target | None = first
            while target and (needed := self._needed(space, target, highest)) > allowance(self.study, target.output):
                self.given_up.add(target.name)
                target = target.fallback
            if target is None:
                self.warned.add(first.output)
            elif target.shortfall.excess > 1:
                wanted.append((target, needed))
        chosen = [
            target.shortfall
            for target, needed in wanted
            if target.output not in self.warned or needed <= self.max_dofs / ALREADY_WARNED
        ]
        if not chosen:
            return None
        worst = max(chosen, key=lambda each: each.excess ** (1 / each.order))
        indicators = np.max([each.indicators for each in chosen], axis=0) / AIM
        return Shortfall(indicators, worst.excess / AIM, worst.order)

    def _needed(self, space: Space, target: Target, highest: int) -> float:
        """The unknowns that it would take. Shells are so cheap that only a failure to converge counts against them."""
        _, excess, order = target.shortfall
        if target.name in self.given_up or excess <= 1:
            return math.inf if target.name in self.given_up else 0.0
        needed = space.size * target.shortfall.growth()
        if isinstance(mesh := space.mesh, TetMesh) and order > mesh.degree:
            for more in range(1, highest - mesh.degree + 1):
                left = Shortfall(
                    target.shortfall.indicators / DEGREE_GAIN**more, excess / DEGREE_GAIN**more, order + more
                )
                needed = min(needed, mesh.unknowns(mesh.degree + more) * left.growth())
        seen = self.seen.setdefault(target.name, [])
        if earlier := [(size, error) for size, error in seen if TRIAL * size <= space.size]:
            rate = math.log(earlier[-1][1] / excess) / math.log(space.size / earlier[-1][0])
            if rate * math.log(self.max_dofs / space.size) < math.log(excess):
                return math.inf
        seen.append((space.size, excess))
        return needed if isinstance(mesh, TetMesh) else 0.0
