"""The rows of a sweep that differ only in scalars, and so share one mesh, its matrices and a reduced basis.

The mesh's error depends on the scalars only through a few ratios, such as the rate of loss to that of diffusion. A
row whose ratios are unlike any seen so far becomes an *anchor*: it gets the full error estimate, and refinement if
it needs it. The rows near an anchor inherit its estimate, inflated by the square of the largest change in a ratio,
which is how the error of quadratic elements grows.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tcell_fem.analysis.adapt import AIM, adapt
from tcell_fem.analysis.domain import Domain, prepare
from tcell_fem.analysis.statistics import resolved, specificity
from tcell_fem.arrays import Array
from tcell_fem.errors import InputError, SolverError
from tcell_fem.fem.assemble import Discretisation
from tcell_fem.fem.system import DIFFUSION, MASS, Rates, Series, System
from tcell_fem.fem.terms import split
from tcell_fem.geometry.tags import patches_of
from tcell_fem.model import Study
from tcell_fem.solvers.moments import Moments, moment_series
from tcell_fem.solvers.reduced import ReducedModel
from tcell_fem.threads import serial_blas

REACH = math.log(4)  # no anchor speaks for a row with a ratio further off than this
ANCHOR_MARGIN = AIM / 2  # of rtol, so that an anchor has some reach
BASIS_SHARE = 0.01  # of rtol


class Row(NamedTuple):
    """One point of a sweep: its place in the grid, and its results by column. A failed point has only a `problem`."""

    place: int
    values: dict[str, float | None]
    problem: str = ""
    warning: str = ""
    refused: bool = False  # whether the problem is bad input

    @classmethod
    def failed(cls, place: int, error: Exception) -> "Row":
        return cls(place, {}, str(error) or type(error).__name__, refused=isinstance(error, InputError))


@dataclass(frozen=True)
class Batch:
    """All that a worker needs: `domain` brings what was read from files, so the worker opens none."""

    study: Study
    points: list[tuple[int, dict[str, Any]]]  # the place of each row, and its changes to the study
    domain: Domain | None = None

    def rows(self) -> Iterator[Row]:
        with serial_blas():
            shared: _Shared | Exception | None = None
            for place, changes in self.points:
                try:
                    study = self.study.replace(changes)
                    shared = shared or self._share(study)
                    row = shared.row(place, study) if isinstance(shared, _Shared) else Row.failed(place, shared)
                except (InputError, SolverError, ArithmeticError, MemoryError) as error:
                    row = Row.failed(place, error)
                yield row

    def _share(self, study: Study) -> "_Shared | Exception":
        """What is wrong with the mesh is wrong for every row, and is found only once."""
        try:
            return _Shared(self.domain or prepare(study))
        except (InputError, MemoryError) as error:
            return error


def run_batch(batch: Batch) -> list[Row]:
    return list(batch.rows())


class _Anchor(NamedTuple):
    accuracy: float
    errors: Array  # of each outcome's probability, relative to it
    limited: bool  # whether refinement is forbidden or exhausted, so that another anchor would gain nothing


class _Shared:
    def __init__(self, domain: Domain) -> None:
        self.domain, self.patches = domain, patches_of(domain.mesh)
        self.anchors: dict[tuple[Any, ...], tuple[list[_Anchor], Array]] = {}  # by which outcomes can happen
        self._use(domain.discretise(domain.mesh))

    def row(self, place: int, study: Study) -> Row:
        layout, rates = split(study, self.patches)
        assert layout == self.domain.layout
        rtol = study.solver.rtol
        series = moment_series(System(self.problem.operators, rates))
        kind, ratios = self._ratios(rates, series)
        anchors, places = self.anchors.get(kind, ([], np.zeros((0, len(ratios)))))
        distances = np.abs(places - ratios).max(axis=1).tolist()
        near = [(a.accuracy * math.exp(2 * d), a) for a, d in zip(anchors, distances, strict=True) if d <= REACH]
        usable = [(accuracy, anchor) for accuracy, anchor in near if accuracy <= AIM * rtol or anchor.limited]
        if usable:
            accuracy, anchor = min(usable, key=lambda pair: pair[0])
            fluxes, scale = self.model.fluxes(rates, series, BASIS_SHARE * rtol), series.scale
        else:
            solution = adapt(study, self.domain, margin=ANCHOR_MARGIN, start=self.problem)
            if solution.problem is not self.problem:
                self._use(solution.problem)
            self.model.learn(solution.expansion)
            accuracy, fluxes, scale = solution.accuracy, solution.expansion.fluxes, solution.expansion.series.scale
            anchor = _Anchor(
                accuracy,
                solution.errors[:, 0] / (np.abs(fluxes[0, : len(rates.outcomes)]) + 1e-300),
                limited=accuracy > ANCHOR_MARGIN * rtol,
            )
            self.anchors[kind] = [*anchors, anchor], np.vstack([places, ratios])

        values: dict[str, float | None] = {}
        probabilities = {}
        for output, name in enumerate(rates.outcomes):
            moments = Moments.from_series(fluxes[:, output], scale)
            if output >= rates.activations:
                moments = resolved(moments, anchor.errors[output] * abs(moments.probability))
            values |= {f"{name}.{key}": value for key, value in zip(Moments._fields, moments, strict=True)}
            probabilities[name] = moments.probability
        values |= {"specificity": specificity(study, probabilities), "accuracy": accuracy}
        short = [f"the accuracy reached is {accuracy:.1e}, short of rtol = {rtol:g}"] if accuracy > rtol else []
        return Row(place, values, warning="; ".join([*self.domain.notes, *short]))

    def _use(self, problem: Discretisation) -> None:
        self.problem, operators = problem, problem.operators
        self.sizes = operators.totals.sum(axis=1)
        self.model = ReducedModel(operators, problem.lowest_mode)

    def _ratios(self, rates: Rates, series: Series) -> tuple[tuple[Any, ...], Array]:
        """Which outcomes can happen, and the logarithms of what the mesh's error depends on."""
        weights, gains = series.weights[:2], series.gains[:2]
        ending, waiting = np.abs(weights * self.sizes)
        diffusing = weights[0, DIFFUSION] * self.problem.lowest_mode * self.sizes[MASS]
        # A mean time is a sum over the terms, each with its own error, and the last contact, which has none.
        leaving = ending.sum() + (diffusing if len(self.problem.layout.absorbing) else 0.0)
        chances, delays = gains[:, : rates.activations].sum(axis=-1)
        times = np.append(waiting / (leaving + 1e-300), (delays / (chances + 1e-300)).max())
        ratios = np.append(np.log1p(ending / diffusing), np.log(0.1 + times / times.sum()) / 2)
        return (rates.outcomes, *(chances > 0)), ratios
