"""The record of a time-stepped run, which is a polynomial on each step, and the statistics that follow from it."""

from dataclasses import dataclass

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.solvers.moments import Moments
from tcell_fem.solvers.time import laguerre

PARTS = 32  # of a step, within which (1 − F)^m or exp(−st) can fall from 1 to 0


@dataclass(frozen=True, eq=False)
class History:
    """Each array but `times` is (steps, terms of a step, …)."""

    times: Array  # (steps + 1,)
    fluxes: Array  # … outputs
    cumulative: Array  # … outputs
    cells: Array  # … fields
    start: tuple[Array, Array, Array]  # the same three at t = 0
    searched: int  # the steps after these only reach late snapshots

    def table(self, rows_per_step: int) -> list[Array]:
        """Times, fluxes, cumulative probabilities and cells by field. Each step's end is a row, at its exact time."""
        fractions = np.arange(1, rows_per_step + 1) / rows_per_step
        times = self.times[1:, None] - np.diff(self.times)[:, None] * (1 - fractions)
        times, rows = np.unique(np.append(0.0, times)[::-1], return_index=True)  # a step may be as short as rounding
        records = (laguerre.weights(fractions) @ record for record in (self.fluxes, self.cumulative, self.cells))
        return [
            times,
            *(np.vstack([first, *rest])[::-1][rows] for first, rest in zip(self.start, records, strict=True)),
        ]

    def at(self, times: Array) -> list[Array]:
        """The fluxes, cumulative probabilities and cells at any times up to the last step's end."""
        steps = np.clip(np.searchsorted(self.times, times) - 1, 0, len(self.fluxes) - 1)
        within = laguerre.weights((times - self.times[steps]) / np.diff(self.times)[steps])[:, None]
        records = zip(self.start, (self.fluxes, self.cumulative, self.cells), strict=True)
        return [np.where(times[:, None] == 0, first, (within @ record[steps])[:, 0]) for first, record in records]

    def first_of(self, output: int, searchers: int = 1) -> Moments:
        """The earliest of this many independent cells to reach the outcome, given that one does."""
        times, chances, reached = self._quadrature(output, 1 if searchers == 1 else PARTS)
        # A wall can take cells far faster than the first step follows, and only the running total has those.
        probability = float(laguerre.END @ self.cumulative[self.searched - 1, :, output])
        if not probability > 1e-300:
            return Moments.from_series(np.array([probability, 0.0, 0.0]), 1.0)
        if searchers > 1:
            chances = chances * searchers * np.exp((searchers - 1) * np.log1p(-np.clip(reached, 0, 1 - 1e-16)))
            probability = float(-np.expm1(searchers * np.log1p(-min(probability, 1 - 1e-16))))
        scale = float(abs((chances / probability * times).sum())) or 1.0
        first = chances / probability * (times / scale)
        moments = Moments.from_series(np.array([1.0, first.sum(), (first * (times / scale)).sum() / 2]), scale)
        return moments._replace(probability=probability)

    def transform(self, output: int, shift: float) -> float:
        """The Laplace transform of a flux."""
        times, chances, _ = self._quadrature(output, PARTS)
        return float(self.start[1][output] + (chances * np.exp(-shift * times)).sum())

    def _quadrature(self, output: int, parts: int) -> tuple[Array, Array, Array]:
        """Gauss points in each part of each step: their times, their shares of the flux, and the cumulative flux."""
        nodes, weights = np.polynomial.legendre.leggauss(6)
        fractions = (np.arange(parts)[:, None] + (nodes + 1) / 2).ravel() / parts
        within, steps = laguerre.weights(fractions).T, slice(self.searched)
        lengths = np.diff(self.times)[steps, None]
        chances = self.fluxes[steps, :, output] @ within * lengths * np.tile(weights, parts) / (2 * parts)
        return self.times[steps, None] + lengths * fractions, chances, self.cumulative[steps, :, output] @ within
