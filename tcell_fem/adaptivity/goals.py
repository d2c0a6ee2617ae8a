"""The numbers that a mesh must get right, each with its estimated error and the error that it is allowed."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tcell_fem.adaptivity.estimate import Estimate, Estimator, statistics_of
from tcell_fem.arrays import Array
from tcell_fem.fem.system import Rates, System
from tcell_fem.model import Study
from tcell_fem.solvers.body import SHARE, Body
from tcell_fem.solvers.moments import Expansion, expand

FAINTEST = 1e-100  # the smallest chance of loss or exit that a radial mesh is refined for
BY_PATCH = 5.0  # times rtol: the error allowed in the statistics of exit through one patch, or of a site
MINOR_PATCH = 0.01  # a patch that fewer cells than this leave by is allowed the errors of one that this many do
PATCHES_AT_ONCE = 8  # each brings three adjoints, and their indicators, into memory


class Goal(NamedTuple):
    found: Estimate
    allowed: Array  # for each of its errors

    @property
    def excess(self) -> Array:
        """(outputs,): each one's largest error, over what is allowed."""
        return (self.found.errors / self.allowed).max(axis=1)


def scales(rates: Rates, values: Array, errors: Array) -> Array:
    """(outcomes and sites, 3): what each error is relative to. It is infinite for those that rtol does not speak of."""
    values = np.maximum(values, errors)  # what the mesh has missed outright
    values[len(rates.outcomes) :] = 0
    if values[: rates.activations, 0].any():
        values[rates.activations :] = 0
    else:  # nothing activates, so the likelier of loss and exit is the result
        values[values[:, 0] < values[:, 0].max()] = 0
    return np.where(values > 0, values, np.inf)


def allowed_errors(body: Body, values: Array, errors: Array, rtol: float) -> Array:
    """(outcomes and sites, 3). Where it costs next to nothing, the chances of loss and exit are resolved too."""
    rates = body.nodes[0].rates
    allowed, sites = rtol * scales(rates, values, errors), slice(len(rates.outcomes), None)
    if not body.is_3d:
        allowed[:, 0] = np.minimum(allowed[:, 0], rtol * (values[:, 0] + FAINTEST))
    if body.blood:
        allowed[sites] = BY_PATCH * rtol * (values[sites] + FAINTEST)
        allowed[sites, SHARE] = np.maximum(allowed[sites, SHARE], BY_PATCH * rtol * MINOR_PATCH)
    return allowed


def exit_by_patch(
    study: Study, estimator: Estimator, system: System, stationary: Expansion, found: Estimate
) -> Iterator[tuple[list[int], Goal]]:
    """The outputs of the patches that let cells out, a few at a time. `found` is the estimate of the outcomes."""
    rates = system.rates
    outputs = [o for o in rates.by_patch.values() if rates.sinks[o].any() or rates.absorbs[o].any()]
    for group in (outputs[start : start + PATCHES_AT_ONCE] for start in range(0, len(outputs), PATCHES_AT_ONCE)):
        if len(outputs) == 1:  # that patch is all of the exit
            values, estimate = (
                statistics_of(stationary)[[rates.exit]],
                Estimate(*(part[[rates.exit]] for part in found)),
            )
        else:
            expansion = expand(system, stationary.series, adjoints=group)
            values, estimate = statistics_of(expansion), estimator(rates, expansion)
        values[:, 1:] = np.maximum(values, estimate.errors)[:, 1:]
        sizes = np.where(values > 0, values, np.inf) * np.maximum(MINOR_PATCH / (values[:, :1] + FAINTEST), 1)
        sizes[:, 0] = np.maximum(values[:, 0], MINOR_PATCH)
        yield group, Goal(estimate, BY_PATCH * study.solver.rtol * sizes)
