"""The rows of a sweep that differ only in scalars, and so share one mesh, its matrices and a reduced basis."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from tcell_fem.adaptivity import goals
from tcell_fem.adaptivity.adapt import AIM, accuracy_note, adapt, remedy
from tcell_fem.adaptivity.domain import Domain, prepare_all
from tcell_fem.adaptivity.estimate import (
    Estimator,
    derivatives_of,
    lost_deviations,
    propagated,
    search_rounding,
    solver_errors,
    statistics_of,
)
from tcell_fem.adaptivity.marking import shortfall
from tcell_fem.adaptivity.meshes import Meshes, Node, body_of
from tcell_fem.analysis.statistics import outcome_notes, specificity
from tcell_fem.arrays import Array
from tcell_fem.ensembles.row_errors import RowErrors
from tcell_fem.errors import InputError, SolverError
from tcell_fem.fem.system import Series, System
from tcell_fem.model import Study
from tcell_fem.results.outcomes import outcome
from tcell_fem.results.sites import site_notes, site_statistics
from tcell_fem.results.types import SiteNumbers
from tcell_fem.solvers.body import Body, Search, combined
from tcell_fem.solvers.moments import Expansion, Moments, expand
from tcell_fem.solvers.reduction.reduced import RARE, ReducedModel
from tcell_fem.threads import serial_blas

MARGIN = AIM / 2  # of rtol: a mesh that is refined for one row should serve the next few
BASIS_SHARE = 0.01  # of rtol, at most; and no more than
BESIDE_MESH = 0.3  # of the mesh's own error in the last row, down to
FINEST_BASIS = 1e-9  # below which the basis's residuals are rounding
RARE_IN_A_VISIT = 1e-8  # in a circulation, a rare loss adds up over the visits, so the basis follows it down to this
WELLS = 1e6  # a wider span of diffusivity or weight may hide a slow mode, which would void the basis's bound
NEGLIGIBLE = 1e-12  # a relative error too small to be worth a closer look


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
    """All that a worker needs: `domains` bring what was read from files, so the worker opens none."""

    study: Study
    points: list[tuple[int, dict[str, Any]]]  # the place of each row, and its changes to the study
    domains: dict[str, Domain] | None = None
    stride: int = 1  # one row in so many has its own estimate of the mesh's error. The others take the largest so far

    def rows(self) -> Iterator[Row]:
        with serial_blas():
            shared: _Shared | Exception | None = None
            for place, changes in self.points:
                try:
                    study = self.study.replace(changes)
                    shared = shared or self._share(study)
                    row = shared.row(place, study) if isinstance(shared, _Shared) else Row.failed(place, shared)
                except (InputError, SolverError, ArithmeticError, MemoryError, np.linalg.LinAlgError) as error:
                    row = Row.failed(place, error)
                yield row

    def _share(self, study: Study) -> "_Shared | Exception":
        """What is wrong with the mesh is wrong for every row, and is found only once."""
        try:
            return _Shared(Meshes(self.domains or prepare_all(study)), self.stride)
        except (InputError, MemoryError) as error:
            return error


def run_batch(batch: Batch) -> list[Row]:
    return list(batch.rows())


def site_columns(study: Study) -> list[str]:
    sites = study.circulation.entries if study.circulation else ()
    return [f"sites.{name}.{key}" for name in sites for key in SiteNumbers.__dataclass_fields__]


class _Estimated(NamedTuple):
    nodes: tuple[Node, ...]
    body: Body
    search: Search
    errors: Array  # (outcomes and sites, 3)
    accuracy: float
    misfit: float  # the part of it that is the mesh's misfit to its image or surfaces
    reducible: bool  # whether a finer mesh is called for


class _Visit(NamedTuple):
    expansion: Expansion
    basis: Array | None  # that it is given in
    bounds: Array  # on what that, or the linear solver, leaves in its fluxes


class _Solver:
    """For the rows on one mesh."""

    def __init__(self, estimator: Estimator) -> None:
        self.problem, self.row_errors = estimator.problem, RowErrors(estimator)
        operators = self.problem.operators  # a radial system is solved in full as quickly as in any basis
        self.model = (
            ReducedModel(operators, self.problem.lowest_mode) if operators.is_3d and operators.span < WELLS else None
        )

    def visit(self, system: System, series: Series, tolerance: float, rare: float) -> _Visit:
        if self.model and (reduced := self.model.expand(system.rates, series, tolerance, rare)):
            return _Visit(reduced[0], self.model.basis.vectors, reduced[1])
        self.learn(expansion := expand(system, series, adjoints=range(len(system.rates.outcomes))))
        return _Visit(expansion, None, solver_errors(self.problem, system.rates, expansion))

    def learn(self, expansion: Expansion) -> None:
        if self.model:
            self.model.learn(expansion)


class _Shared:
    """The meshes are refined whenever a row needs that. If there is no room left, the row starts afresh."""

    def __init__(self, meshes: Meshes, stride: int) -> None:
        self.meshes, self.stride = meshes, stride
        self.full = False  # whether the limit on unknowns has been reached
        self.hopeless = np.inf  # the accuracy of the last row for which even a mesh of its own was not enough
        self.mesh_error = 1.0
        self.largest: Any  # of the relative errors of the rows on these meshes
        self._use_meshes()

    def row(self, place: int, study: Study) -> Row:
        found, rtol = self._estimate(study), study.solver.rtol
        if found.reducible and any(node.geometry.size is None for node in study.nodes.values()):
            afresh = self.full and rtol < found.accuracy < self.hopeless / 2
            if afresh or not self.full:
                del found
                found = self._refine(study, afresh)

        nodes, body, search, errors, *_ = found
        outcomes = {
            name: outcome(search.moments(i), errors[i]) for i, name in enumerate(nodes[0].system.rates.outcomes)
        }
        values = {f"{name}.{key}": getattr(o, key) for name, o in outcomes.items() for key in Moments._fields}
        chances = {name: o.probability for name, o in outcomes.items()}
        values |= {"specificity": specificity(study, chances), "accuracy": found.accuracy}
        short = accuracy_note(found.accuracy, rtol, advice := remedy(nodes, found.reducible, found.misfit))
        if sites := site_statistics(body, search, errors):
            numbers = (getattr(site, key) for site in sites.values() for key in SiteNumbers.__dataclass_fields__)
            values |= zip(site_columns(study), numbers, strict=True)
            excess = (errors / goals.allowed_errors(body, statistics_of(search), errors, rtol)).max(axis=1)
            short += site_notes(body, excess, goals.BY_PATCH * rtol, advice)
        notes = [*self.meshes.notes, *short, *outcome_notes(study, nodes, outcomes)]
        return Row(place, values, warning="; ".join(notes))

    def _estimate(self, study: Study) -> _Estimated:
        body, rtol = body_of(study, nodes := self.meshes.nodes(study)), study.solver.rtol
        rates, solvers = nodes[0].system.rates, [self.solvers[node.mesh] for node in nodes]
        tolerance = min(BASIS_SHARE * rtol, max(BESIDE_MESH * self.mesh_error, FINEST_BASIS))
        visits = [
            solver.visit(system, series, tolerance, RARE_IN_A_VISIT if body.blood else RARE)
            for solver, system, series in zip(solvers, body.nodes, body.moment_series(), strict=True)
        ]
        search = combined(body.blood, [visit.expansion for visit in visits], list(range(len(rates.outcomes))))
        parts = list(zip(solvers, body.nodes, visits, derivatives_of(search), strict=True))
        values = statistics_of(search)
        rounding = search_rounding(search) if body.blood else 0 * values
        rounding += sum(propagated(np.abs(by), visit.bounds[..., None])[..., 0] for *_, visit, by in parts)

        if (count := next(self.rows)) < 2 * self.stride or count % self.stride == 0:
            negligible = np.maximum(rounding, NEGLIGIBLE * goals.scales(rates, values, rounding))
            found = np.zeros((3, *values.shape))  # what refinement can remove, an image's grain, and the mesh's misfit
            for solver, system, visit, derivatives in parts:
                found[:2] += solver.row_errors(system.rates, visit.expansion, derivatives, visit.basis, negligible)
                found[2] += solver.row_errors.misfit(system.rates, visit.expansion, derivatives, visit.basis)
            if self.stride > 1:  # in a sweep, rows may differ even in their outcomes
                self.largest = np.maximum(self.largest, found / (np.maximum(values, found) + 1e-300))
        else:
            found = self.largest * values
        reducible, rounding = found[0] + lost_deviations(search), rounding + found[1]
        errors = reducible + rounding + found[2]
        scales = goals.scales(rates, values, errors)
        self.mesh_error = float(np.max(reducible / scales))
        excess = shortfall(reducible, rounding, found[2], AIM * goals.allowed_errors(body, values, errors, rtol)).max()
        accuracy, misfit = float(np.max(errors / scales)), float(np.max(found[2] / scales))
        return _Estimated(nodes, body, search, errors, accuracy, misfit, bool(excess > 1))

    def _refine(self, study: Study, afresh: bool) -> _Estimated:
        del self.solvers
        if afresh:
            self.meshes.restart()
        inherited = any(each.mesh is not each.domain.mesh for each in self.meshes.all)
        try:
            solution = adapt(study, self.meshes, "outcomes", MARGIN)
        except Exception:  # a row that fails leaves sound meshes for the next
            self.meshes.restart()
            self.full = False
            self._use_meshes()
            raise
        self._use_meshes()
        short = solution.limited and solution.accuracy > study.solver.rtol
        if short and inherited:
            del solution
            return self._refine(study, afresh=True)
        self.full, self.mesh_error = solution.limited, solution.accuracy - solution.misfit
        self.hopeless = solution.accuracy if short else np.inf
        for node, visit in zip(solution.nodes, solution.search.visits, strict=True):
            self.solvers[node.mesh].learn(visit)
        errors = solution.errors[: len(solution.search.outputs) + len(solution.search.sites)]
        accuracies = solution.accuracy, solution.misfit
        return _Estimated(solution.nodes, solution.body, solution.search, errors, *accuracies, solution.limited)

    def _use_meshes(self) -> None:
        self.solvers, self.rows = [_Solver(each.estimator) for each in self.meshes.all], itertools.count()
        self.largest = 0.0
