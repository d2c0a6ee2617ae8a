"""The columns of flux.csv at any times, for many studies that share their meshes and a rational Krylov basis."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from tcell_fem.adaptivity.adapt import Solution, adapt
from tcell_fem.adaptivity.domain import Domain, prepare_all
from tcell_fem.adaptivity.meshes import Meshes
from tcell_fem.adaptivity.steering import steered
from tcell_fem.adaptivity.trial import Trials, bases_for, basis_for, stepped
from tcell_fem.analysis.plausibility import implausible
from tcell_fem.arrays import Array
from tcell_fem.errors import SolverError
from tcell_fem.fem.system import System
from tcell_fem.linalg.operators import Operators
from tcell_fem.model import Study
from tcell_fem.model.observations import REMAINING
from tcell_fem.results.columns import flux_columns
from tcell_fem.solvers.body import Blood, Body, solve
from tcell_fem.solvers.reduction.basis import Basis
from tcell_fem.solvers.time.contour import SECTORS, Inversion
from tcell_fem.solvers.time.stepper import evolve

STEPPING = len(SECTORS)  # the route that comes after every contour
RADIAL_RTOL = 1e-4  # of the fields in a radial mesh's basis, whose fluxes are far better, unless a wall absorbs
SOONEST = 1e-6  # of the last time: that basis is not made for any earlier one

Columns = dict[str, Array]


def for_curves(rtol: float) -> dict[str, Any]:
    """The changes that leave a study with nothing to compute but its fluxes."""
    return {"output": {"times": []}, "solver.method": "auto", "solver.rtol": rtol}


class Checked(NamedTuple):
    """The same columns by time stepping, on meshes that are refined for them, and with elements of the next degree."""

    own: Columns
    richer: Columns
    notes: tuple[str, ...]
    limited: bool  # whether finer meshes are called for, and not allowed


class Curves:
    """Its studies have the changes `for_curves`. It is good near those that it has learnt, or checked."""

    def __init__(self, study: Study, domains: Mapping[str, Domain] | None = None) -> None:
        self.first, self.domains = study, domains or prepare_all(study, evolving=True)
        self.meshes, self.bases = Meshes(self.domains), list[Basis | None]()
        self.learn(study)

    def serves(self, study: Study) -> bool:
        nodes = self.first.nodes
        return study.nodes.keys() == nodes.keys() and all(
            domain.serves(study.nodes[name], nodes[domain.site]) for name, domain in self.domains.items()
        )

    def learn(self, study: Study) -> None:
        solution = adapt(study, self.meshes, "outcomes")
        self._use(solution, bases_for(solution, (), self.bases), [])

    def check(self, study: Study, times: Array) -> Checked:
        """It learns the study too."""
        trials = Trials(study, until=float(times.max()), known=self.bases)
        solution, [(trial, _, notes)] = steered(study, self.meshes, "outcomes", [trials])
        if trial.evolution is None:
            raise SolverError(f"the projection did not reach rtol = {study.solver.rtol:g}; loosen it")
        self._use(solution, trial.bases, [float(times[times > SOONEST * times.max()].min())])
        own, richer = (self._columns(study, times, run.at(times)) for run in (trial.evolution.history, trial.richer))
        return Checked(own, richer, (*solution.notes, *implausible(study, solution.nodes), *notes), solution.limited)

    def body(self, study: Study, operators: list[Operators] | None = None) -> Body:
        """By default, on the bases."""
        parts = zip(
            operators or self._projected or self._stepped, self.domains.values(), study.nodes.values(), strict=True
        )
        return Body(tuple(System(own, domain.rates(node)) for own, domain, node in parts), Blood.of(study))

    def __call__(self, study: Study, inversion: Inversion, route: int = 0) -> Columns:
        """By the first contour that serves, from the one numbered `route` on; or else by stepping."""
        body, times, sectors = self.body(study), inversion.times, SECTORS[route:] if self._projected else ()
        found = None
        with suppress(np.linalg.LinAlgError):  # rounding can leave the projected matrices indefinite
            found = next(filter(None, (inversion(body, sector) for sector in sectors)), None)
        if found is None:
            body = self.body(study, self._stepped)
            expected = list(map(solve(body).moments, range(len(body.rates.outcomes))))
            found = evolve(body, expected, 10.0 ** (-inversion.digits / 2), until=times.max()).at(times)
        return self._columns(study, times, found, body)

    def _columns(self, study: Study, times: Array, found: list[Array], body: Body | None = None) -> Columns:
        columns = flux_columns(study, body or self.body(study), times, *found)
        return columns | {REMAINING: np.add(columns["free"], columns["bound"])}

    def _use(self, solution: Solution, bases: list[Basis | None], times: list[float]) -> None:
        """A radial mesh is stepped as it is, and has a basis only for the contours, if one can be found."""
        self._stepped = [stepped(*each).system.operators for each in zip(solution.nodes, bases, strict=True)]
        known, self.bases, self._projected = [*bases, *self.bases], list(bases), list[Operators]()
        with suppress(SolverError, np.linalg.LinAlgError):
            for place, basis in enumerate(bases):
                rtol = RADIAL_RTOL / (10 if solution.nodes[place].system.rates.absorbs.any() else 1)
                self.bases[place] = basis or basis_for(solution, place, times, rtol, [*known, *self.bases[:place]])
            self._projected = [basis.operators() for basis in self.bases if basis]
