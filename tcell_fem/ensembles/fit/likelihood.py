"""The likelihood of a table of cells, or of curves, given what a model predicts for each observation."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.special import chdtrc, gammaln, xlogy

from tcell_fem.arrays import Array
from tcell_fem.model.observations import Observations

NO_CHANCE = 1e-12  # a share that is predicted to be smaller cannot be told from zero
UNLIKELY = 1e-3  # a misfit with less chance than this gets a warning


class Likelihood(ABC):
    is_squares = True  # whether it is largest where the sum of the squares of the `deviations` is least

    @abstractmethod
    def log(self, predicted: Array) -> float: ...

    @abstractmethod
    def deviations(self, predicted: Array) -> Array:
        """Over their `unit`, the Gram matrix of their derivatives is the Fisher information."""

    def unit(self, predicted: Array) -> float:
        return 1.0

    def noise(self, predicted: Array) -> dict[str, float]:
        """By curve, the standard deviation that is fitted too."""
        return {}

    def misfit(self, predicted: Array, parameters: int) -> str:
        """A warning, if the data lie further from the model than their stated errors allow."""
        return ""


def likelihood_of(data: Observations, is_flux: Array, rtol: float) -> Likelihood:
    if data.values is None:
        return _Cells()
    if data.sd is not None:
        return _Gaussian(data.values, data.sd)
    if data.cells is not None:
        return _Binomial(data.values, data.cells)
    return _UnknownNoise(data.values, data.quantities, is_flux, rtol)


class _Cells(Likelihood):
    """Each contributes the flux into its outcome; or, if it is censored, the share that is still searching."""

    is_squares = False

    def log(self, predicted: Array) -> float:
        return float(self.deviations(predicted).sum())

    def deviations(self, predicted: Array) -> Array:
        return np.log(np.maximum(predicted, 1e-300))


class _Gaussian(Likelihood):
    def __init__(self, values: Array, sd: Array) -> None:
        self.values, self.sd, self.best = values, sd, -float(np.log(sd * math.sqrt(2 * math.pi)).sum())

    def log(self, predicted: Array) -> float:
        return self.best - float(np.square(self.deviations(predicted)).sum()) / 2

    def deviations(self, predicted: Array) -> Array:
        return (self.values - predicted) / self.sd

    def misfit(self, predicted: Array, parameters: int) -> str:
        squares, freedom = float(np.square(self.deviations(predicted)).sum()), len(self.values) - parameters
        if freedom < 1 or chdtrc(freedom, squares) > UNLIKELY:
            return ""
        return (
            f"the points lie {math.sqrt(squares / freedom):.2g} times further from the fitted curves than their errors "
            f"allow (χ² = {squares:.4g}, with {freedom:,} degrees of freedom). The model does not describe them, or "
            "their errors are understated; either way, the intervals are too narrow"
        )


class _Binomial(_Gaussian):
    """Its deviations are the deviance residuals."""

    def __init__(self, values: Array, cells: Array) -> None:
        self.values, self.counts = values, np.array([values * cells, (1 - values) * cells])
        self.saturated = xlogy(self.counts, [values, 1 - values]).sum(axis=0)
        self.best = float((self.saturated + gammaln(cells + 1) - gammaln(self.counts + 1).sum(axis=0)).sum())

    def deviations(self, predicted: Array) -> Array:
        chances = np.clip([predicted, 1 - predicted], NO_CHANCE, 1)
        deviances = 2 * (self.saturated - (self.counts * np.log(chances)).sum(axis=0))
        return np.sign(self.values - predicted) * np.sqrt(np.maximum(deviances, 0))


class _UnknownNoise(Likelihood):
    """Gaussian, with one standard deviation for the shares and one for the fluxes, each at its likeliest value."""

    def __init__(self, values: Array, quantities: Array, is_flux: Array, rtol: float) -> None:
        self.values, self.quantities, self.kinds = values, quantities, np.unique(is_flux, return_inverse=True)[1]
        largest = [np.abs(values[self.kinds == kind]).max() for kind in range(self.kinds.max() + 1)]
        self.least = np.maximum(rtol * np.array(largest), 1e-150)  # the model itself is known no better

    def log(self, predicted: Array) -> float:
        sd = self._sd(predicted)
        return _Gaussian(self.values, sd).log(predicted)

    def deviations(self, predicted: Array) -> Array:
        return (self.values - predicted) / self._sd(predicted) * self.unit(predicted)

    def unit(self, predicted: Array) -> float:
        return float(np.exp(np.log(self._sd(predicted)).mean()))

    def noise(self, predicted: Array) -> dict[str, float]:
        return dict(zip(self.quantities.tolist(), self._sd(predicted).tolist(), strict=True))

    def _sd(self, predicted: Array) -> Array:
        squares = np.bincount(self.kinds, np.square(self.values - predicted)) / np.bincount(self.kinds)
        return np.maximum(np.sqrt(squares), self.least)[self.kinds]
