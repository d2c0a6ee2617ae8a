"""The time step: an L-stable, singly diagonally implicit method of order 7 for linear systems.

Let x = (1 − γhL)⁻¹ be one backward-Euler step of length γh for y' = Ly. The generating function of the Laguerre
polynomials gives

    exp(θhL) y = Σ_j L_j(θ/γ) v_j,    v_j = x (1 − x)^j y,

and v_j = O(h^j). Eight terms make a step: eight solves with one real matrix. The last term measures the error, and
other values of θ give the solution within the step. This is Nørsett's restricted Padé approximation, which with
eight stages is L-stable for γ from 0.157 to 0.234.
"""

import numpy as np
from numpy.polynomial.laguerre import lagvander

from tcell_fem.arrays import Array

STAGES = 8
GAMMA = 1 / 6


def weights(fractions: Array | float) -> Array:
    """(fractions, STAGES): the combination of the terms that is the solution that far through the step."""
    return lagvander(np.asarray(fractions) / GAMMA, STAGES - 1)


START = weights(0.0)[0]
END = weights(1.0)[0]
