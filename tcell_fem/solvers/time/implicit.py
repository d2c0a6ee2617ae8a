"""One backward-Euler solve of every field, with the bound fields eliminated exactly.

A state is an array (fields, unknowns). Row 0 is the free density ρ. Then come each arm's stages as u, where the
bound density is b = k w(x) u, and last of them its absorbing stage if it has one. Since u' = G u + ρ e₁ holds
unknown by unknown, u follows from ρ, and ρ from one symmetric positive definite solve.
"""

from itertools import accumulate
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.fem.system import Binding, System
from tcell_fem.linalg.linear import factor
from tcell_fem.linalg.operators import MASS


class ArmRows(NamedTuple):
    """Where one arm is in a state."""

    arm: Binding
    stages: slice
    absorbed: int | None

    def activation(self, fields: Array) -> Array:
        """The rate of change of the absorbing stage, given fields or any linear measurement of them."""
        return self.arm.chain.up[-1] * fields[self.stages.stop - 1] if self.arm.chain else fields[0]


def arm_rows(system: System) -> list[ArmRows]:
    arms = system.rates.arms
    starts = accumulate((len(arm.chain) + (arm.output is not None) for arm in arms), initial=1)
    return [
        ArmRows(arm, slice(start, start + len(arm.chain)), None if arm.output is None else start + len(arm.chain))
        for arm, start in zip(arms, starts, strict=False)
    ]


def initial_state(system: System, tolerance: float) -> Array:
    """The release, projected on the space, and nothing bound."""
    operators, last = system.operators, arm_rows(system)[-1]
    state = np.zeros((last.stages.stop + (last.absorbed is not None), operators.size))
    state[0] = factor(operators, np.eye(len(operators.matrices))[MASS])(operators.release, tolerance)
    return state


class BackwardEuler:
    """Maps a state y to (1 − L/shift)⁻¹ y."""

    def __init__(self, system: System, shift: float) -> None:
        self.operators, self.shift, self.rows = system.operators, shift, arm_rows(system)
        self.solve = factor(system.operators, system.rates.weights(shift))
        chains = [rows.arm.chain for rows in self.rows]
        self.inverses = [np.array(chain.solve(chain.pivots(shift), list(np.eye(len(chain))))) for chain in chains]
        # What the cells that are bound at the start bring to ρ: one row of weights on the terms for each field.
        self.returns = np.zeros((self.rows[-1].stages.stop, len(self.operators.matrices)))
        self.returns[0, MASS] = shift
        for (arm, stages, _), inverse in zip(self.rows, self.inverses, strict=True):
            if arm.chain:
                self.returns[stages, arm.term] = arm.rate * (arm.chain.out @ (shift * inverse))

    def __call__(self, state: Array, tolerance: float, inflow: float = 0.0) -> Array:
        """During the step, cells arrive at the rate `inflow`, where the release puts them."""
        new, source = np.empty_like(state), self.operators.apply(self.returns, state[: len(self.returns)])
        new[0] = self.solve(source + inflow * self.operators.release if inflow else source, tolerance)
        for rows, inverse in zip(self.rows, self.inverses, strict=True):
            if rows.arm.chain:
                sources = self.shift * state[rows.stages]
                sources[0] += new[0]
                np.matmul(inverse, sources, out=new[rows.stages])
            if rows.absorbed is not None:
                new[rows.absorbed] = state[rows.absorbed] + rows.activation(new) / self.shift
        return new
