"""A body stepped through the whole search, and the same with elements of a higher degree, to compare it with."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from tcell_fem.adaptivity.estimate import Estimator, nodal
from tcell_fem.arrays import Array
from tcell_fem.fem.assemble import Discretisation, assemble
from tcell_fem.fem.radial_space import BUBBLES, RadialSpace
from tcell_fem.fem.reference_cell import reference_cell
from tcell_fem.fem.residuals import residuals
from tcell_fem.fem.system import Rates, System
from tcell_fem.mesh.radial import RadialMesh
from tcell_fem.solvers.body import Blood, Body
from tcell_fem.solvers.functionals import OutputFunctionals
from tcell_fem.solvers.moments import Expansion, expand
from tcell_fem.solvers.reduction.basis import Basis
from tcell_fem.solvers.reduction.enriched_basis import enriched_projection
from tcell_fem.solvers.time.dynamics import fields_by_site
from tcell_fem.solvers.time.history import History
from tcell_fem.solvers.time.implicit import arm_rows

KEPT_STATES = 2e7  # numbers. If the snapshots' states have more, they are stepped again to be saved

Stepper = Callable[..., History]  # of a body, and `at_stop`


class Stepped(NamedTuple):
    """A node's system as it is stepped."""

    system: System
    nodal: Callable[[Array], Array]  # from the unknowns, along the last axis, to the coefficients of the functions


class NodeEvolution(NamedTuple):
    kinds: Array  # (snapshots, 1 + 2·arms, unknowns): the free cells, and then each arm's bound and activated ones
    nodal: Callable[[Array], Array]
    most: Array  # the most free, bound and activated cells that it ever has


@dataclass(frozen=True, eq=False)
class Evolution:
    history: History
    nodes: list[NodeEvolution]
    states: list[tuple[float, list[Array], Array]] | None  # what `at_stop` was called with

    @classmethod
    def of(cls, nodes: Sequence[Stepped], blood: Blood | None, step: Stepper) -> "Evolution":
        body, kept = Body(tuple(node.system for node in nodes), blood), list[tuple[float, list[Array], Array]]()
        kinds: list[list[Array]] = [[] for _ in nodes]

        def keep(time: float, states: list[Array], reached: Array) -> None:
            for so_far, system, state in zip(kinds, body.nodes, states, strict=True):
                so_far.append(_kinds(system, state))
            if len(kinds[0]) * sum(state.size for state in states) <= KEPT_STATES:
                kept.append((time, states, reached))

        history = step(body, at_stop=keep)
        cells, found = history.table(1)[3], []
        for node, system, snapshots, fields in zip(nodes, body.nodes, kinds, fields_by_site(body), strict=False):
            own, alive = cells[:, fields], OutputFunctionals(system).alive
            most = np.max([own[:, 0], own[:, 1:] @ alive[1:], own @ ~alive], axis=1).clip(0)
            shape = len(snapshots), 1 + 2 * len(system.rates.arms), system.operators.size
            found.append(NodeEvolution(np.reshape(snapshots, shape), node.nodal, most))
        return cls(history, found, kept if len(kept) == len(kinds[0]) else None)


def _kinds(system: System, state: Array) -> Array:
    rows = [state[0]]
    for arm, stages, absorbed in arm_rows(system):
        rows += [arm.rate * state[stages].sum(axis=0), arm.rate * (absorbed is not None) * state[absorbed or 0]]
    return np.array(rows)


class NextDegree:
    """The elements and their bubbles together. Its functions are numbered by `dofs`, and given by `shapes`.

    In 3D they are the estimator's own. A radial mesh is small enough to be assembled afresh.
    """

    def __init__(self, estimator: Estimator, rates: Rates) -> None:
        self.estimator, self.problem, self.rates = estimator, estimator.problem, rates

    @cached_property
    def _radial(self) -> Discretisation | None:
        problem, mesh = self.problem, self.problem.space.mesh
        if not isinstance(mesh, RadialMesh):
            return None
        return assemble(RadialSpace(replace(mesh, degree=mesh.degree + BUBBLES)), problem.layout, problem.coefficients)

    @cached_property
    def dofs(self) -> Array:
        space = self.problem.space
        return self._radial.space.dofs if self._radial else np.hstack([space.dofs, space.size + space.bubbles])

    def shapes(self, where: Array) -> Array:
        """(points, functions)"""
        if self._radial:
            return self._radial.space.shapes(where)
        space = self.problem.space
        return np.hstack([space.shapes(where), reference_cell(3, space.degree).bubbles(where).T])

    @cached_property
    def tails(self) -> Array:
        """(cells,): the whole error in each, over the part of it that this degree finds."""
        return self.estimator.enrichment.tails[self.problem.space.bubbles].min(axis=1)

    def stepped(self, basis: Basis | None, shifts: list[float]) -> Stepped:
        """In 3D it is projected on the elements' basis, with corrections at these shifts."""
        if self._radial:
            return Stepped(System(self._radial.operators, self.rates), self._radial.nodal)
        assert basis is not None
        operators, added = enriched_projection(self.estimator.enriched, basis, self.rates, shifts)
        vectors, count = basis.vectors, basis.count

        def functions(parts: Array) -> Array:
            nodes, bubbles = np.hsplit(parts[:, count:] @ added, [vectors.shape[1]])
            return np.hstack([self.problem.nodal(parts[:, :count] @ vectors + nodes), bubbles])

        return Stepped(System(operators, self.rates), functions)

    def adjoints(self, stationary: Expansion, outputs: Sequence[int]) -> Array:
        """(2, outputs, functions): the first two orders, for outputs that no absorbing wall feeds."""
        if self._radial:
            found = expand(System(self._radial.operators, self.rates), stationary.series, adjoints=outputs)
            return self._radial.nodal(found.adjoints[:2])
        rows, size = self.estimator.enrichment, self.problem.operators.size
        duals = residuals(rows, nodal(self.problem, self.rates, stationary)).dual[:2, outputs] / rows.tails
        system = self.estimator.system_at(stationary.series.weights[0])
        changes = np.array([system.solve([np.pad(dual, (size, 0)) for dual in order], 0.02) for order in duals])
        nodes = self.problem.nodal(stationary.adjoints[:2, outputs] + changes[..., :size])
        return np.concatenate([nodes, changes[..., size:]], axis=-1)
