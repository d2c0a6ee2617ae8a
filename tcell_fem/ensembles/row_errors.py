"""The error estimate of each row of a sweep, at a cost that is free of the mesh (a gappy reconstruction).

Each row's own residuals and error indicators are formed, but only at a sample of the places, drawn by importance.
What a sample cannot give is their signed sums, with the bubbles coupled. Those are known for a few *anchors*, which
have had the full estimate. The row's indicators are fitted by the anchors', and the same combination gives its sums.
What the fit leaves over is added to the error bar; if that is much, the row becomes an anchor.
"""

from typing import NamedTuple

import numpy as np

from tcell_fem.adaptivity.estimate import (
    Estimator,
    by_source,
    error_bar,
    grain_bar,
    misfit_bar,
    nodal,
    on_nodes,
    propagated,
)
from tcell_fem.arrays import Array
from tcell_fem.fem.enrichment import SOURCES
from tcell_fem.fem.residuals import Nodal, residuals
from tcell_fem.fem.system import Rates
from tcell_fem.solvers.moments import Expansion

SAMPLE = 700, 200, 200, 60, 60, 60, 30, 30  # about this many places of each source
MISFIT = 0.5  # the error bar counts this much of the misfit's 1-norm: no signed sum of it was seen to exceed that
TOO_LOOSE = 0.6  # of the rest of the bar: a larger part from the misfit makes an anchor
RIDGE = 0.02  # the anchors' sums are only this accurate, so the fit must not lean on small differences between them
MAX_ANCHORS = 24
LEAST_SHARE = 0.2  # of an even one: no place is less likely to be drawn, since a later row's error may lie there
AT_THE_RELEASE = 0.01  # a bubble with this part of the release's load is always in the sample


class _Anchor(NamedTuple):
    solution: Nodal
    derivatives: Array
    sums: Array  # (outputs, statistics, sources)


class RowErrors:
    """For the rows on one mesh."""

    def __init__(self, estimator: Estimator) -> None:
        self.estimator, self.problem = estimator, estimator.problem
        self.anchors: list[_Anchor] = []
        self.importance = np.zeros(len(estimator.enrichment.sources))
        self.draws = np.random.default_rng(0).random(len(self.importance))
        self.basis: Array  # at the sample's nodes
        self.by_source: Array
        self.probed: list[Array] = []  # the basis, beside the mesh's faces

    def __call__(
        self, rates: Rates, expansion: Expansion, derivatives: Array, basis: Array | None, negligible: Array
    ) -> tuple[Array, Array]:
        """Each (outcomes and sites, 3): the errors that refinement can remove, and those of an image's grain.

        The expansion's fields are combinations of `basis`, if there is one. A `negligible` misfit makes no anchor.
        """
        if self.anchors:
            errors, grain, misfit = self._fitted(rates, expansion, derivatives, basis)
            if (misfit <= np.maximum(TOO_LOOSE * errors, negligible)).all():
                return errors + misfit, grain
        whole = expansion if basis is None else expansion._replace(fields=expansion.fields @ basis)
        return self._anchor(rates, nodal(self.problem, rates, whole), derivatives)

    def misfit(self, rates: Rates, expansion: Expansion, derivatives: Array, basis: Array | None) -> Array | float:
        """What the mesh's misfit to its image or surfaces may do. It needs few places, and so no anchors."""
        if (shape := self.estimator.shape) is None:
            return 0.0
        if basis is None:
            fields = shape.probe(self.problem.nodal(expansion.fields))
        else:
            self.probed += list(shape.probe(self.problem.nodal(basis[len(self.probed) :])))
            fields = expansion.fields @ np.array(self.probed)
        shares = shape.probe(self.problem.absorbing)
        return misfit_bar(shape, on_nodes(self.problem, rates, expansion, fields, shares), derivatives)

    def _anchor(self, rates: Rates, solution: Nodal, derivatives: Array) -> tuple[Array, Array]:
        """The full estimate, which later rows then draw on."""
        sums, indicators = self.estimator.signed(solution, derivatives)
        self.anchors = [*self.anchors[1 - MAX_ANCHORS :], _Anchor(solution, derivatives, sums)]
        self._draw_sample(solution, indicators[: rates.activations])
        self._prepare_fit()
        return error_bar(sums, indicators, self.estimator.enrichment.sources), grain_bar(sums)

    def _fitted(
        self, rates: Rates, expansion: Expansion, derivatives: Array, basis: Array | None
    ) -> tuple[Array, Array, Array]:
        if basis is None:
            fields = self.problem.nodal(expansion.fields)[..., self.nodes]
        else:
            if len(basis) != len(self.basis):
                self.basis = np.vstack([self.basis, self.problem.nodal(basis[len(self.basis) :])[:, self.nodes]])
            fields = expansion.fields @ self.basis
        indicators = self._indicators(on_nodes(self.problem, rates, expansion, fields, self.shares), derivatives)
        sample = indicators / self.chances  # so that a sum over the sample estimates that over all places
        parts = sample @ self.inverse
        left = sample - parts @ self.known
        sums = parts @ self.sums + left @ self.by_source
        misfit = MISFIT * np.abs(left).sum(axis=-1) + RIDGE * np.abs(parts) @ np.abs(self.sums).sum(axis=1)
        return error_bar(sums, indicators / np.sqrt(self.chances), self.sampled.sources), grain_bar(sums), misfit

    def _indicators(self, solution: Nodal, derivatives: Array) -> Array:
        return propagated(derivatives, residuals(self.sampled, solution).indicators)

    def _draw_sample(self, solution: Nodal, indicators: Array) -> None:
        """Poisson sampling, by where the errors are and by where any term would have one if its weight were larger."""
        whole = self.estimator.enrichment
        self.importance = np.maximum(self.importance, _shares(np.abs(indicators)).max(axis=(0, 1)))
        fields, bubbles = solution.fields[0].T.copy(), len(whole.load)
        for coupling, diagonal in zip(whole.couplings, whole.diagonals, strict=True):
            sizes = _shares(np.abs(coupling @ fields).T / np.sqrt(np.where(diagonal > 0, diagonal, np.inf)))
            potential = _shares((sizes[0] * sizes[1:]).sum(axis=0)) / len(whole.couplings)
            self.importance[:bubbles] = np.maximum(self.importance[:bubbles], potential)

        possible, chances = np.arange(len(whole.sources)) < bubbles, np.zeros(len(self.importance))
        for defect in whole.defects:
            possible[defect.places[defect.factors != 0]] = True
        for source, count in zip(SOURCES, SAMPLE, strict=True):
            if (places := np.flatnonzero(possible & (whole.sources == source))).size:
                chances[places] = count * np.maximum(_shares(self.importance[places]), LEAST_SHARE / len(places))
                chances[places] += len(places) <= 2 * count  # a small mesh is taken whole
        chances[:bubbles][np.abs(whole.load) > AT_THE_RELEASE * np.abs(whole.load).sum()] = 1
        places = np.flatnonzero(self.draws < chances)
        self.sampled, self.nodes = whole.at(places)
        self.chances, self.shares = np.minimum(chances[places], 1), self.problem.absorbing[:, self.nodes]
        self.basis = np.zeros((0, len(self.nodes)))
        self.by_source = by_source(np.eye(len(places)), self.sampled.sources)

    def _prepare_fit(self) -> None:
        """Ridge regression on every anchor's indicators of every statistic."""
        known, sums = [], []
        for solution, derivatives, signed in self.anchors:
            sample = self._indicators(solution._replace(fields=solution.fields[..., self.nodes]), derivatives)
            known.append((sample / self.chances).reshape(-1, len(self.chances)))
            sums.append(signed.reshape(-1, len(SOURCES)))
        sizes = np.abs(np.vstack(known)).sum(axis=1, keepdims=True)
        self.known, self.sums = (np.vstack(rows)[sizes[:, 0] > 0] / sizes[sizes[:, 0] > 0] for rows in (known, sums))
        gram = self.known @ self.known.T
        self.inverse = np.linalg.solve(gram + RIDGE**2 * np.diag(gram.diagonal()), self.known).T


def _shares(values: Array) -> Array:
    return values / (values.sum(axis=-1, keepdims=True) + 1e-300)
