"""What the model predicts for each observation: quickly, for an optimiser, and then again with care."""

from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.ensembles.curves import STEPPING, Columns, Curves, for_curves
from tcell_fem.ensembles.fit.likelihood import NO_CHANCE
from tcell_fem.errors import InputError
from tcell_fem.model import Study
from tcell_fem.model.circulation import BLOOD, NODE, column_of
from tcell_fem.model.observations import CENSORED, REMAINING, Observations
from tcell_fem.model.section import suggestion
from tcell_fem.model.tables import RTOL_RANGE
from tcell_fem.solvers.time.contour import Inversion

DIGITS = 12  # of the inversion, whose error the optimiser's differences must not see
SEARCH_RTOL = 1e-4  # no more is asked of the first basis, or of a check away from the optimum, unless that fails
TIGHTER, MOST_TIGHTENINGS = 10, 2
NEGLIGIBLE = 0.1  # standard errors, by which the numerical error may move the estimates
RARE = 1e-6  # of its outcome's mean flux: a cell with less is given up, if solvers differ on it by
DOUBT = 0.1  # this much in its logarithm
AT_ONCE = 1e-9  # of the last time: a flux at t = 0 is read then
PLOTTED = 300  # times in a fitted curve

Values = Mapping[str, float]  # of the free keys
Shift = Callable[[Array, Array], float]  # standard errors by which the estimates move, from one prediction to another


class _Condition(NamedTuple):
    study: Study
    inversion: Inversion
    readings: list[tuple[str, Array, Array]]  # a column, the observations of it, and their places among the times


class Predictor:
    """Conditions that differ only in scalars share their meshes and a basis."""

    def __init__(self, study: Study, data: Observations) -> None:
        self.data, self.rtol, self.route, self.tightenings = data, study.solver.rtol, 0, 0
        self.is_flux = np.isin(data.quantities, [name for name in set(data.quantities) if _is_flux(study, name)])
        self._conditions = [self._condition(study, index) for index in range(len(data.conditions))]
        self._curves: list[Curves] = []
        self.notes: list[str] = []  # of the last check at the study's own accuracy
        self.doubtful = np.zeros(len(data.times), dtype=bool)  # cells that the last such check could not compute
        self.shift = 0.0  # the most that any check found the numerical error to move the estimates by

    def __call__(self, values: Values) -> Array:
        return self.with_floors(values)[0]

    def with_floors(self, values: Values) -> tuple[Array, Array]:
        """The predictions, and how small each must be for the model to hold it impossible."""
        return self._read([self._on(study)(study, each.inversion, self.route) for each, study in self._studies(values)])

    def curves(self, values: Values) -> Iterator[Columns]:
        """By condition, to draw. Their times are close together at first."""
        for each, study in self._studies(values):
            last = each.inversion.times.max()
            times = np.union1d(last * np.append(AT_ONCE, np.linspace(0, 1.05**0.5, PLOTTED)[1:] ** 2), last)
            columns = self._on(study)(study, Inversion(times, DIGITS), self.route)
            for name, column in columns.items():
                column[0] = 0.0 if name == "time" else _at_the_start(study, name, column[0])
            yield columns

    def check(self, values: Values, shift: Shift, closely: bool) -> bool:
        """By time stepping on refined meshes. Returns whether the predictions have had to change."""
        (before, floors), loosely = self.with_floors(values), not (closely or self.tightenings)
        doubtful = np.zeros_like(self.doubtful)

        def apart(one: Array, other: Array) -> float:
            return shift(one, np.where(doubtful, one, other))

        while True:
            studies = self._studies(values, max(self.rtol, SEARCH_RTOL) if loosely else self.rtol)
            checked = [self._on(study).check(study, each.inversion.times) for each, study in studies]
            own, richer = self._read([c.own for c in checked])[0], self._read([c.richer for c in checked])[0]
            final = self.tightenings == MOST_TIGHTENINGS or any(each.limited for each in checked)
            after = self(values)
            doubtful |= self._in_doubt(after, own, floors) | self._in_doubt(own, richer, floors)
            if (error := apart(own, richer)) <= NEGLIGIBLE or (final and not loosely):
                break
            if not (loosely and self.rtol < SEARCH_RTOL):
                self.rtol, self.tightenings = max(self.rtol / TIGHTER, RTOL_RANGE[0]), self.tightenings + 1
            loosely = False
        while apart(after, own) > max(NEGLIGIBLE, error) and self.route < STEPPING:
            self.route += 1
            doubtful |= self._in_doubt(after := self(values), own, floors)
        self.shift = max(self.shift * (not closely), error, apart(after, own))
        if closely:
            self.notes = list(dict.fromkeys(note for each in checked for note in each.notes))
            self.doubtful = doubtful
        return apart(before, after) > NEGLIGIBLE / 2

    def _in_doubt(self, one: Array, other: Array, floors: Array) -> Array:
        """The cells that two predictions show to be too unlikely to compute, however far the mesh were refined."""
        low, high = np.minimum(one, other), np.maximum(one, other)
        return (self.data.values is None) & (low < RARE / NO_CHANCE * floors) & (high > low * np.exp(DOUBT))

    def _condition(self, study: Study, index: int) -> _Condition:
        data, own = self.data, np.flatnonzero(self.data.condition == index)
        last = data.times[own].max() or 1.0
        times, places = np.unique(np.maximum(data.times[own], AT_ONCE * last), return_inverse=True)
        names, kinds = np.unique(data.quantities[own], return_inverse=True)
        readings = [(name, own[kinds == k], places[kinds == k]) for k, name in enumerate(names.tolist())]
        return _Condition(study.replace(data.conditions[index]), Inversion(times, DIGITS), readings)

    def _studies(self, values: Values, rtol: float | None = None) -> Iterator[tuple[_Condition, Study]]:
        rtol = rtol or (self.rtol if self.tightenings else max(self.rtol, SEARCH_RTOL))
        return ((each, each.study.replace({**values, **for_curves(rtol)})) for each in self._conditions)

    def _on(self, study: Study) -> Curves:
        """A key such as a radius needs new meshes for each of its values, so the oldest are let go."""
        found = next((curves for curves in self._curves if curves.serves(study)), None) or Curves(study)
        others = [curves for curves in self._curves if curves is not found]
        self._curves = [*others[-len(self._conditions) :], found]
        return found

    def _read(self, by_condition: list[Columns]) -> tuple[Array, Array]:
        data = self.data
        predicted, floors = np.empty(len(data.times)), np.full(len(data.times), NO_CHANCE)
        for each, columns in zip(self._conditions, by_condition, strict=True):
            for name, rows, places in each.readings:
                if (name := REMAINING if name == CENSORED else name) not in columns:
                    raise InputError(
                        f"{data.source}: line {data.lines[rows[0]]}: this study has no curve {name!r}; "
                        + suggestion(name, list(columns)[1:])
                    )
                predicted[rows] = columns[name][places]
                predicted[rows[data.times[rows] == 0]] = _at_the_start(each.study, name, columns[name][0])
                if data.values is None and name != REMAINING:
                    floors[rows] *= abs(columns[f"cumulative_{name}"][-1]) / columns["time"][-1]
        return (np.hypot(np.maximum(predicted, 0), floors) if data.values is None else predicted), floors


def _is_flux(study: Study, name: str) -> bool:
    return name in (*(arm.name for arm in study.all_arms), "lost", "exit") or name.startswith("exit_")


def _at_the_start(study: Study, name: str, soon: float) -> float:
    """A column at t = 0. Only a flux need be computed."""
    if _is_flux(study, name):
        return soon
    return float(name in ("free", REMAINING, column_of(BLOOD if study.circulation else NODE)))
