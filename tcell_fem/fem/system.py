"""The discrete model. Radial, three-dimensional and projected problems are all a `System`.

With the bound fields eliminated, the Laplace transform of the free density solves A(s) ρ = f, where

    A(s) = Σ_t w_t(s) B_t.

The matrices B_t (`Operators`) hold all that depends on position, and the weights w_t (`Rates`) every scalar
parameter. A sweep or a sensitivity therefore changes only a few numbers. Under an attraction φ, the unknown is
ρ exp(−φ), and every B_t has the weight exp(φ).
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.linalg.operators import DIFFUSION, MASS, Operators
from tcell_fem.model.chain import Chain

LOST, EXIT = -2, -1  # the last two outcomes of every system


class Binding(NamedTuple):
    """One arm: cells bind at `rate` times the coefficient of `term`, and then follow `chain`."""

    chain: Chain
    rate: float
    term: int
    output: int | None  # where its activations are counted


class Series(NamedTuple):
    """Taylor coefficients about a shift, in powers of σ = (shift − s)·scale."""

    weights: Array  # (orders, terms): of A
    gains: Array  # (orders, outputs, terms): an output's flux is Σ_t gain_t totals_t·ρ, plus what its patches absorb
    scale: float


@dataclass(frozen=True, eq=False)
class Rates:
    """The scalars. The outputs are the outcomes (activating arms, "lost", "exit"), then exit by patch and by egress."""

    outcomes: tuple[str, ...]
    patches: tuple[str, ...]
    passive: Array  # (terms,): the weights of diffusion, loss and partly absorbing walls
    sinks: Array  # (outputs, terms): the gains of loss and of partly absorbing walls
    absorbs: Array  # (outputs, absorbing patches): 1 where an output counts a patch
    arms: tuple[Binding, ...]

    @property
    def activations(self) -> int:
        """How many of the outcomes are activations."""
        return self.lost

    @property
    def lost(self) -> int:
        return len(self.outcomes) + LOST

    @property
    def exit(self) -> int:
        return len(self.outcomes) + EXIT

    @property
    def by_patch(self) -> dict[str, int]:
        """The output of each patch, if the wall has any."""
        outputs = {name: output for output, name in enumerate(self.patches, start=len(self.outcomes))}
        return {} if self.patches == ("untagged",) else outputs

    @property
    def fastest(self) -> float:
        """About the highest rate of binding, or of leaving a stage."""
        return max(arm.rate + max(arm.chain.pivots(0.0), default=0.0) for arm in self.arms)

    def weights(self, shift: Any) -> Array:
        """w_t(s), for a real or complex shift."""
        weights = self.passive.astype(type(shift))
        weights[MASS] += shift
        for arm in self.arms:
            weights[arm.term] += arm.rate * arm.chain.response(shift).kept
        return weights

    def series(self, orders: int, scale: float, shift: float = 0.0) -> Series:
        weights, gains = np.zeros((orders, len(self.passive))), np.zeros((orders, *self.sinks.shape))
        weights[0], gains[0] = self.passive, self.sinks
        weights[0, MASS] += shift
        weights[1:2, MASS] -= 1 / scale
        for arm in self.arms:
            kept, activated = arm.chain.series(shift, scale, orders)
            weights[:, arm.term] += np.multiply(arm.rate, kept)
            if arm.output is not None:
                gains[:, arm.output, arm.term] = np.multiply(arm.rate, activated)
        return Series(weights, gains, scale)


class System(NamedTuple):
    operators: Operators
    rates: Rates

    @property
    def fastest(self) -> float:
        """About the highest rate of all, be it of the kinetics or of diffusion across the smallest element."""
        return max(self.rates.passive[DIFFUSION] * self.operators.stiffness.max(), self.rates.fastest)


def convolve(a: Any, b: Any, product: Any = np.multiply) -> Array:
    """The Taylor coefficients of a product, from those of its two factors along their first axes."""
    return np.array([sum(product(a[j], b[k - j]) for j in range(k + 1)) for k in range(len(b))])


def toeplitz(series: Array) -> Array:
    """(..., orders) to (..., orders, orders): the matrices that multiply other Taylor series by these."""
    lags = np.arange(series.shape[-1])[:, None] - np.arange(series.shape[-1])
    return series[..., lags] * (lags >= 0)
