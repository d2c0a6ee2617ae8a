"""The share of cells that has reached an outcome, from cells that were not all watched to their end."""

from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.model.observations import CENSORED


class Incidence(NamedTuple):
    """A step function, which takes each share at its time."""

    times: Array
    shares: Array
    errors: Array  # standard errors


def aalen_johansen(times: Array, outcomes: Array, outcome: str) -> Incidence:
    """A cell that is censored at the time of an event was still at risk of it.

    The errors are the delta method's, which are binomial if no cell is censored.
    """
    steps, step = np.unique(times, return_inverse=True)
    at_risk = np.bincount(step)[::-1].cumsum()[::-1].astype(float)
    ended, reached = (np.bincount(step, which) / at_risk for which in (outcomes != CENSORED, outcomes == outcome))
    searching = np.append(1.0, np.cumprod(1 - ended)[:-1])  # just before each step
    shares = np.cumsum(searching * reached)

    # The variance at step i sums a (F_i − F_j)² − 2 b (F_i − F_j) + c over the steps j up to i.
    a = np.divide(ended, at_risk * (1 - ended), out=np.zeros(len(steps)), where=ended < 1)
    b = searching * reached / at_risk
    c = b * searching * (1 - reached)
    variances = shares**2 * a.cumsum() - 2 * shares * np.cumsum(a * shares + b)
    variances += np.cumsum(a * shares**2 + 2 * b * shares + c)
    return Incidence(steps, shares, np.sqrt(variances.clip(0)))
