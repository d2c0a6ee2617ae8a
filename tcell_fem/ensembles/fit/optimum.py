"""The largest likelihood, over the logarithms of the free keys. The optimisers are SciPy's."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares, minimize

from tcell_fem.arrays import Array
from tcell_fem.ensembles.fit.likelihood import Likelihood

STEP = 5e-4  # of the central differences
FLAT = 0.01  # information: a direction with less, whose standard error is over ten e-folds, is not fixed at all
SETTLED = 0.005  # an optimum is reached when a Newton step would add less to the log-likelihood
AT_A_BOUND = 1e-3  # e-folds: a key this close to its bound is at it
MOST_STEPS, RESTARTS = 200, 3


class Point(NamedTuple):
    x: Array
    log_likelihood: float


class LogLikelihood:
    """The log-likelihood within bounds (2, keys). `predict` takes a point to the model's value for each observation."""

    def __init__(self, likelihood: Likelihood, predict: Callable[[Array], Array], bounds: Array) -> None:
        self.likelihood, self.bounds = likelihood, bounds
        self._predict = lru_cache(maxsize=32)(lambda x: predict(np.array(x)))

    def predicted(self, x: Array) -> Array:
        return self._predict(tuple(x.tolist()))

    def forget(self) -> None:
        """What was predicted, since the model has been refined."""
        self._predict.cache_clear()

    def at(self, x: Array) -> Point:
        return Point(x, self.likelihood.log(self.predicted(x)))

    def scores(self, x: Array) -> Array:
        """(observations, keys): their Gram matrix is the Fisher information."""
        return self._slopes(self.likelihood.deviations, x, np.arange(len(x))) / self.likelihood.unit(self.predicted(x))

    def covariance(self, x: Array) -> Array:
        """Of the keys, if none had bounds."""
        scores = self.scores(x)
        return np.linalg.inv(scores.T @ scores + FLAT * np.eye(len(x)))

    def gradient(self, x: Array) -> Array:
        return self._slopes(self.likelihood.log, x, np.arange(len(x)))

    def pressed(self, x: Array) -> Array:
        """(keys,): how steeply the likelihood rises beyond the bound that each is at, if it is at one."""
        sides = (x > self.bounds[1] - AT_A_BOUND) * 1.0 - (x < self.bounds[0] + AT_A_BOUND)
        return np.maximum(sides * self.gradient(x), 0) if sides.any() else sides

    def expected_gain(self, x: Array) -> float:
        """What Fisher's scoring expects a step from here to gain."""
        moving = self.pressed(x) == 0
        scores, gradient = self.scores(x)[:, moving], self.gradient(x)[moving]
        return float(gradient @ np.linalg.solve(scores.T @ scores + FLAT * np.eye(len(gradient)), gradient)) / 2

    def maximise(self, start: Array, fixed: int | None = None, scales: Array | None = None) -> Point:
        """To the nearest maximum, with one key `fixed` if wanted. `scales` are about the keys' standard errors."""
        start, free = np.clip(start, *self.bounds), np.flatnonzero(np.arange(len(start)) != fixed)
        if not len(free):
            return self.at(start)
        sizes = np.ones(len(free)) if scales is None else scales[free]
        low, high = (self.bounds[:, free] - start[free]) / sizes

        def moved(y: Array) -> Array:
            x = start.copy()
            x[free] += sizes * y
            return x

        def with_slopes(function: Callable[[Array], Any]) -> dict[str, Any]:
            return {
                "fun": lambda y: function(self.predicted(moved(y))),
                "jac": lambda y: self._slopes(function, moved(y), free) * sizes,
                "x0": np.zeros(len(free)),
            }

        if self.likelihood.is_squares:
            unit, deviations = self.likelihood.unit(self.predicted(start)), self.likelihood.deviations
            problem = with_slopes(lambda predicted: deviations(predicted) / unit)
            found = least_squares(
                **problem, bounds=(low, high), method="dogbox", ftol=1e-7, xtol=1e-7, max_nfev=MOST_STEPS
            )
        else:
            options = {"ftol": 0, "gtol": 0.1 if scales is None else 0.005, "maxfun": MOST_STEPS, "maxls": 8}
            problem = with_slopes(lambda predicted: -self.likelihood.log(predicted))
            found = minimize(**problem, bounds=np.column_stack([low, high]), method="L-BFGS-B", options=options)
        return self.at(moved(found.x))

    def converged_maximum(self, start: Array) -> Point | None:
        """A maximum that is known to be one; or None, if the optimiser does not converge."""
        for _ in range(RESTARTS):
            start = (found := self.maximise(start, scales=self.scales(start))).x
            if self.expected_gain(start) < SETTLED:
                return found
        return None

    def scales(self, x: Array) -> Array:
        """Each key's standard error if the others were known, but at most one e-fold."""
        return 1 / np.sqrt(np.square(self.scores(x)).sum(axis=0) + 1)

    def _slopes(self, function: Callable[[Array], Any], x: Array, keys: Array) -> Array:
        steps = STEP * np.eye(len(x))[keys]
        changes = [function(self.predicted(x + step)) - function(self.predicted(x - step)) for step in steps]
        return np.transpose(changes) / (2 * STEP)
