"""What the stepper asks of the equations: those of one node, or of several that the blood couples.

The blood is one more unknown. It feeds each node through that node's release, and is fed by its exit, so the coupling
has rank one. A backward-Euler solve of the body is then one of each node, and one division.
"""

from collections.abc import Callable
from functools import partial
from itertools import accumulate, pairwise
from typing import Protocol

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.fem.system import EXIT, LOST, System
from tcell_fem.linalg.operators import MASS
from tcell_fem.solvers.body import Blood, Body
from tcell_fem.solvers.functionals import OutputFunctionals
from tcell_fem.solvers.time.implicit import BackwardEuler, initial_state

Solve = Callable[[Array, float], Array]  # of a state, and the linear solver's tolerance


class Dynamics(Protocol):
    alive: Array  # (fields,): whether the cells of each are still searching
    activations: int  # how many of the outputs are
    fastest: float  # about the highest rate
    longest_stay: float  # with an APC or in an organ
    is_3d: bool

    def start(self, tolerance: float) -> tuple[Array, Array]:
        """The state at t = 0, and the part of each output that is reached at once."""

    def backward_euler(self, shift: float, tolerance: float) -> Solve:
        """See `BackwardEuler`."""

    def outputs(self, state: Array, slope: Array) -> tuple[Array, Array]:
        """See `OutputFunctionals`."""

    def nodes(self, state: Array) -> list[Array]:
        """Each node's part of a state."""

    def peaks(self, state: Array) -> Array:
        """(fields,): the largest value of each."""

    def sizes(self, state: Array) -> Array:
        """The L1 norms of the free field, of each arm, and of anything else that is held to an error of its own."""

    def gross(self, state: Array) -> Array:
        """(outputs,): about what each flux would be if nothing cancelled. Rounding is in proportion to that."""


def dynamics_of(body: Body) -> Dynamics:
    nodes = [NodeDynamics(system) for system in body.nodes]
    return nodes[0] if body.blood is None else BodyDynamics(nodes, body.blood)


class NodeDynamics:
    """A state is as `implicit` describes."""

    def __init__(self, system: System) -> None:
        (operators, rates), self.system, self.functionals = system, system, OutputFunctionals(system)
        self.alive, self.activations, self.is_3d = self.functionals.alive, rates.activations, operators.is_3d
        self.shape = len(self.alive), operators.size
        self.fastest = system.fastest
        self.longest_stay = max(arm.chain.longest_stay() for arm in rates.arms)
        self._weights = operators.diagonals[MASS]  # the sum of these times |values| is as good as the L1 norm
        self._largest = np.abs(operators.totals / self._weights).max(axis=1)  # about each term's largest coefficient
        self._gains = rates.sinks @ self._largest + rates.absorbs.sum(axis=1) * self.fastest
        self._groups = [slice(0, 1), *(rows.stages for rows in self.functionals.rows if rows.arm.chain)]

    def start(self, tolerance: float) -> tuple[Array, Array]:
        state = initial_state(self.system, tolerance)
        return state, self.functionals.gone_at_once(state)

    def backward_euler(self, shift: float, tolerance: float) -> BackwardEuler:
        return BackwardEuler(self.system, shift)

    def outputs(self, state: Array, slope: Array) -> tuple[Array, Array]:
        return self.functionals(state, slope)

    def nodes(self, state: Array) -> list[Array]:
        return [state]

    def peaks(self, state: Array) -> Array:
        return np.abs(state).max(axis=1)

    def sizes(self, state: Array) -> Array:
        by_field = np.abs(state) @ self._weights
        return np.array([by_field[group].sum() for group in self._groups])

    def gross(self, state: Array) -> Array:
        by_field = np.abs(state) @ self._weights
        gross = self._gains * by_field[0]
        for rows in self.functionals.rows:
            if rows.arm.output is not None:
                gross[rows.arm.output] = rows.arm.rate * self._largest[rows.arm.term] * rows.activation(by_field)
        return gross


class BodyDynamics:
    """A state is one flat array: each node's, and then the *pools*, which are the cells in the blood and in each organ.

    Its fields are the nodes' and then the pools. Its outputs are the outcomes, of which exit stays zero.
    """

    def __init__(self, nodes: list[NodeDynamics], blood: Blood) -> None:
        self._nodes, self._blood, self._pools = nodes, blood, 1 + len(blood.residences)
        self._count, self._exit = len(nodes[0].system.rates.outcomes), nodes[0].system.rates.exit
        self._ends = list(accumulate((node.shape[0] * node.shape[1] for node in nodes), initial=0))
        self.alive = np.concatenate([*(node.alive for node in nodes), np.ones(self._pools, dtype=bool)])
        self.activations, self.is_3d = nodes[0].activations, any(node.is_3d for node in nodes)
        self.fastest = max(blood.loss + blood.entries.sum(), *(1 / blood.residences), *(n.fastest for n in nodes))
        self.longest_stay = max([*blood.residences, *(node.longest_stay for node in nodes)])

    def start(self, tolerance: float) -> tuple[Array, Array]:
        return np.append(np.zeros(self._ends[-1]), np.eye(self._pools)[0]), np.zeros(self._count)

    def backward_euler(self, shift: float, tolerance: float) -> Solve:
        solves = [node.backward_euler(shift, tolerance) for node in self._nodes]
        inflows, kept = [], []  # each node's response to a unit inflow, and the part of that which does not return
        for node, solve in zip(self._nodes, solves, strict=True):
            inflows.append(response := solve(np.zeros(node.shape), tolerance, inflow=1.0))
            fluxes, cells = node.outputs(response, shift * response)
            kept.append(fluxes[: self._exit].sum() + shift * cells[node.alive].sum())
        return partial(self._solve, shift, solves, inflows, self._blood.leaving(shift, np.array(kept)))

    def _solve(
        self,
        shift: float,
        solves: list[BackwardEuler],
        inflows: list[Array],
        leaving: float,
        state: Array,
        tolerance: float,
    ) -> Array:
        new, blood, pools = np.empty_like(state), self._blood, state[-self._pools :]
        waits = 1 + shift * blood.residences
        arriving = shift * (pools[0] + (pools[1:] / waits).sum())
        for node, solve, before, after in zip(self._nodes, solves, self.nodes(state), self.nodes(new), strict=True):
            after[:] = solve(before, tolerance)
            arriving += node.outputs(after, shift * (after - before))[0][self._exit]
        in_blood = arriving / leaving
        for entry, inflow, after in zip(blood.into_nodes, inflows, self.nodes(new), strict=True):
            after += entry * in_blood * inflow
        in_organs = (shift * pools[1:] + blood.into_organs * in_blood) * blood.residences / waits
        new[-self._pools :] = in_blood, *in_organs
        return new

    def outputs(self, state: Array, slope: Array) -> tuple[Array, Array]:
        parts = zip(self._nodes, self.nodes(state), self.nodes(slope), strict=True)
        fluxes, cells = zip(*(node.outputs(own, change) for node, own, change in parts), strict=True)
        return self._outcomes(fluxes, state[-self._pools]), np.concatenate([*cells, state[-self._pools :]])

    def nodes(self, state: Array) -> list[Array]:
        return [state[a:b].reshape(node.shape) for node, (a, b) in zip(self._nodes, pairwise(self._ends), strict=True)]

    def peaks(self, state: Array) -> Array:
        return np.concatenate([*self._each(NodeDynamics.peaks, state), np.abs(state[-self._pools :])])

    def sizes(self, state: Array) -> Array:
        return np.concatenate([*self._each(NodeDynamics.sizes, state), np.abs(state[-self._pools :])])

    def gross(self, state: Array) -> Array:
        return self._outcomes(self._each(NodeDynamics.gross, state), abs(state[-self._pools]))

    def _each(self, measure: Callable[[NodeDynamics, Array], Array], state: Array) -> tuple[Array, ...]:
        return tuple(map(measure, self._nodes, self.nodes(state)))

    def _outcomes(self, by_node: tuple[Array, ...], in_blood: float) -> Array:
        fluxes = np.sum([each[: self._count] for each in by_node], axis=0)
        fluxes[LOST] += self._blood.loss * in_blood
        fluxes[EXIT] = 0
        return fluxes


def fields_by_site(body: Body) -> list[slice]:
    """Where each node's fields are among a state's; and then, if there is blood, it and each organ."""
    counts = [len(OutputFunctionals(system).alive) for system in body.nodes]
    counts += [1] * (1 + len(body.blood.residences)) if body.blood else []
    return [slice(*ends) for ends in pairwise(accumulate(counts, initial=0))]
