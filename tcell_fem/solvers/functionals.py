"""The output functionals: the fluxes and the numbers of cells, as linear functions of a state."""

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.fem.system import System
from tcell_fem.linalg.operators import MASS
from tcell_fem.solvers.time.implicit import arm_rows


class OutputFunctionals:
    """Everything here is linear in the state, so it applies to the terms of a step as well as to their sum."""

    def __init__(self, system: System) -> None:
        self.operators, self.rates = system
        self.rows = arm_rows(system)
        # For each field: the term that integrates it, and the factor that makes it a density of cells.
        self.terms, self.factors, self.alive = np.array([MASS]), np.ones(1), np.array([True])
        for arm, stages, absorbed in self.rows:
            alive = [True] * (stages.stop - stages.start) + [False] * (absorbed is not None)
            self.terms = np.append(self.terms, [arm.term] * len(alive))
            self.factors = np.append(self.factors, [arm.rate] * len(alive))
            self.alive = np.append(self.alive, alive)

    def __call__(self, state: Array, slope: Array) -> tuple[Array, Array]:
        """The flux of each output, and the cells in each field. `slope` is the state's derivative in time."""
        integrals = state @ self.operators.totals.T
        fluxes = self.rates.sinks @ integrals[0]
        for rows in self.rows:
            if rows.arm.output is not None:
                fluxes[rows.arm.output] = rows.arm.rate * rows.activation(integrals[:, rows.arm.term])
        if len(self.operators.dirichlet_release):  # an absorbing wall takes the residuals of its own nodes' equations
            absorbed = -self.operators.dirichlet_coupling @ state[0] @ self.rates.passive - self._on_wall(slope)
            fluxes += self.rates.absorbs @ absorbed
        return fluxes, self.factors * integrals[np.arange(len(state)), self.terms]

    def gone_at_once(self, state: Array) -> Array:
        """Each output at t = 0: the part of the release that an absorbing wall takes before any step."""
        return self.rates.absorbs @ (self.operators.dirichlet_release - self._on_wall(state))

    def _on_wall(self, state: Array) -> Array:
        """The cells that the shape functions of each absorbing patch count."""
        return (self.operators.dirichlet_coupling @ state.T)[:, self.terms, np.arange(len(state))] @ self.factors
