"""A study at every point of a grid of parameter values."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import numpy as np

from tcell_fem.adaptivity.domain import require_study
from tcell_fem.arrays import Array
from tcell_fem.ensembles.batch import Row
from tcell_fem.ensembles.design import Design
from tcell_fem.ensembles.scalars import keeps_matrices
from tcell_fem.errors import InputError
from tcell_fem.model import Study, Units
from tcell_fem.model.section import suggestion
from tcell_fem.model.study import with_changes
from tcell_fem.results.types import Tabulated
from tcell_fem.solvers.moments import Moments

MAX_POINTS = 1_000_000
TRIED_POINTS = 500  # in search of one that is a sound study
PRINTED_ROWS = 10  # at each end of a longer table


class Grid(Design):
    """The points of a sweep, with the last key varying fastest. In `axes`, a pint quantity is its text."""

    def __init__(self, study: Study, vary: Mapping[str, Iterable[Any]]) -> None:
        require_study(study)
        self.study, self.given = study, {key: _axis(key, values) for key, values in vary.items()}
        self.axes = {key: _distinct(key, list(map(_plain, values))) for key, values in self.given.items()}
        self.size = math.prod(map(len, self.axes.values()))
        if not self.axes or self.size > MAX_POINTS:
            raise InputError(
                f"a sweep varies at least one key, over at most {MAX_POINTS:,} points; this has {self.size:,}"
            )
        self._check_keys()

    def point(self, place: int) -> dict[str, Any]:
        return {key: values[i] for (key, values), i in zip(self.axes.items(), self.indices(place), strict=True)}

    def indices(self, place: int) -> list[int]:
        """Which value on each axis this point has."""
        indices = []
        for values in reversed(self.axes.values()):
            place, index = divmod(place, len(values))
            indices.append(index)
        return indices[::-1]

    def places_with(self, axis: int, index: int) -> Iterator[int]:
        """The points at which the key numbered `axis` has the value numbered `index`."""
        count, *faster = list(map(len, self.axes.values()))[axis:]
        run = math.prod(faster)
        return (start + step for start in range(index * run, self.size, count * run) for step in range(run))

    def activations(self) -> tuple[str, ...]:
        if any(key.endswith((".scheme", ".activates")) for key in self.axes):
            return tuple(arm.name for arm in self.study.all_arms)
        return super().activations()

    def groups(self) -> Iterable[list[int]]:
        kinds = [
            [-1 if keeps_matrices(key, value) else i for i, value in enumerate(values)]
            for key, values in self.axes.items()
        ]
        groups: dict[tuple[int, ...], list[int]] = {}
        for place, kind in enumerate(product(*kinds)):
            groups.setdefault(kind, []).append(place)
        return groups.values()

    def _check_keys(self) -> None:
        """A bad value fails its own rows. If nothing will do, the key itself is at fault, and no row is tried."""
        errors = []
        others = np.random.default_rng(0).permutation(self.size)[:TRIED_POINTS].tolist()
        for place in dict.fromkeys([0, self.size - 1, *others]):
            try:
                self.study_at(place)
            except InputError as error:
                errors.append(error)
            else:
                return
        raise errors[0]


@dataclass(frozen=True, eq=False, repr=False)
class Sweep(Tabulated):
    """A table with a row for each point of the grid. ``sweep["cognate.probability"]`` is a column."""

    study: Study
    axes: dict[str, list[Any]]
    columns: dict[str, list[Any]]  # the varied keys, the results (None where there is none), "error" and "warning"

    def __getitem__(self, column: str) -> Array:
        if column not in self.columns:
            raise KeyError(f"no column {column!r}; {suggestion(column, self.columns)}")
        values = self.columns[column]
        if all(value is None or isinstance(value, int | float) for value in values):
            return np.array(values, dtype=float)
        return np.fromiter(values, dtype=object, count=len(values))

    def __len__(self) -> int:
        return len(self.columns["error"])

    @property
    def failures(self) -> int:
        return sum(map(bool, self.columns["error"]))

    @property
    def unit_keys(self) -> list[str]:
        """The varied keys that give each row units of its own."""
        return [key for key in self.axes if key.partition(".")[0] == "units"]

    def in_hours(self, column: str) -> Array:
        """A column of times."""
        times, keys = np.array(self[column], dtype=float), self.unit_keys
        if not keys:
            return times * self.study.units.hours
        for place in np.flatnonzero(np.isfinite(times)):
            changes = {key: _plain(self.columns[key][place]) for key in keys}
            times[place] *= Units(**with_changes({"units": self.study.units}, changes)["units"] or {}).hours
        return times

    @classmethod
    def of(cls, grid: Grid, rows: Iterable[Row]) -> "Sweep":
        rows = sorted(rows, key=lambda row: row.place)
        points = [grid.indices(row.place) for row in rows]
        columns = {key: [values[at[axis]] for at in points] for axis, (key, values) in enumerate(grid.given.items())}
        columns |= {name: [row.values.get(name) for row in rows] for name in grid.columns}
        columns |= {"error": [row.problem for row in rows], "warning": [row.warning for row in rows]}
        return cls(grid.study, grid.axes, columns)

    def _shown(self) -> tuple[list[list[list[str]]], list[str]]:
        """The varied keys, and the statistics of the leading activation."""
        names = [*self.axes, *(f"{self.study.focus}.{key}" for key in Moments._fields), "accuracy"]
        places = sorted({*range(len(self))[:PRINTED_ROWS], *range(len(self))[-PRINTED_ROWS:]})
        rows = [[_printed(self.columns[name][place]) for name in names] for place in places]
        if len(places) < len(self):
            rows.insert(PRINTED_ROWS, ["…"] * len(names))
        count = f"{len(self):,} points" + f", of which {self.failures:,} failed" * bool(self.failures)
        unit = "each row's own units.time" if self.unit_keys else f"units of {self.study.units.time}"
        return [[names, *rows]], [f"{count}; `columns` has all their results. Times are in {unit}."]


def _printed(value: Any) -> str:
    return "–" if value is None else f"{value:.5g}" if isinstance(value, float) else str(value)[:40]


def _axis(key: str, values: Iterable[Any]) -> list[Any]:
    if isinstance(values, str) or not np.iterable(values):
        raise InputError("must be varied over a list of values", key)
    if key.startswith("arms") and (key.count(".") < 2 or key.endswith(".name")):
        raise InputError("cannot be varied, since arms name the columns; vary their rates instead", key)
    if re.fullmatch(r"circulation(\.sites(\.[^.]+(\.name)?)?)?", key):
        raise InputError("cannot be varied, since sites name the columns; vary their entry instead", key)
    return [
        value.tolist() if isinstance(value, np.generic | np.ndarray) else value
        for value in islice(values, MAX_POINTS + 1)
    ]


def _plain(value: Any) -> Any:
    """The value as a study file would have it: without NumPy's types, and with pint quantities as text."""
    if isinstance(value, np.generic | np.ndarray):
        return value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(map(_plain, value))
    if not hasattr(value, "magnitude"):
        return value
    if np.ndim(value.magnitude):
        return list(map(_plain, value))
    if np.isinf(value.magnitude):
        return float(value.magnitude)
    if value.dimensionless:
        return _plain(value.m_as(""))
    return f"{float(value.magnitude)!r}".removesuffix(".0") + " " + f"{value.units:D}".removeprefix("1 ")


def _distinct(key: str, listed: list[Any]) -> list[Any]:
    if not listed or len({repr(value).removesuffix(".0") for value in listed}) < len(listed):
        raise InputError("must be varied over one or more values, none of them repeated", key)
    return listed
