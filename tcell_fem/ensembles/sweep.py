"""A study at every point of a grid of parameter values."""

import math
import re
from collections.abc import Container, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from dataclasses import dataclass
from itertools import islice, product
from typing import Any

import numpy as np

from tcell_fem.analysis.domain import prepare_all
from tcell_fem.arrays import Array
from tcell_fem.ensembles.batch import Batch, Row, run_batch, site_columns
from tcell_fem.errors import InputError, SolverError
from tcell_fem.model import Study
from tcell_fem.model.quantities import has_unit
from tcell_fem.model.section import suggestion
from tcell_fem.solvers.moments import Moments

MAX_POINTS = 1_000_000
# Batches depend on the grid alone, so every executor, and a resumed sweep, computes exactly the same rows.
RADIAL_BATCH, MESH_BATCH = 500, 2000
IN_FLIGHT = 256
TRIED_POINTS = 500  # in search of one that is a sound study

_KINETIC = re.compile(r"kinetics\.\w+|arms\.[^.]+\.(scheme|stages|activates|(un)?binding|forward|backward)(\.\d+)?")
_OF_BLOOD = re.compile(r"circulation\.(entry|loss|sites\.[^.]+\.(entry|residence))")
_OF_A_COPY = re.compile(r"^circulation\.sites\.[^.]+\.changes\.")
_SCALE = re.compile(r"cells\.(diffusivity|loss|egress)|boundary\.(kappa|patches\.[^.]+)|apc\.\w+|arms\.[^.]+\.density")


class Grid:
    """The points of a sweep, with the last key varying fastest. In `axes`, a pint quantity is its text."""

    def __init__(self, study: Study, vary: Mapping[str, Iterable[Any]]) -> None:
        self.study, self.given = study, {key: _axis(key, values) for key, values in vary.items()}
        self.axes = {key: _distinct(key, list(map(_plain, values))) for key, values in self.given.items()}
        self.size = math.prod(map(len, self.axes.values()))
        if not self.axes or self.size > MAX_POINTS:
            raise InputError(
                f"a sweep varies at least one key, over at most {MAX_POINTS:,} points; this has {self.size:,}"
            )
        self._check_keys()

    def indices(self, place: int) -> list[int]:
        """Which value of each key this point has."""
        indices = []
        for values in reversed(self.axes.values()):
            place, index = divmod(place, len(values))
            indices.append(index)
        return indices[::-1]

    def point(self, place: int) -> dict[str, Any]:
        return {key: values[i] for (key, values), i in zip(self.axes.items(), self.indices(place), strict=True)}

    def study_at(self, place: int) -> Study:
        return self.study.replace(self.point(place))

    def places_with(self, axis: int, index: int) -> Iterator[int]:
        """The points at which the key numbered `axis` has the value numbered `index`."""
        count, *faster = list(map(len, self.axes.values()))[axis:]
        run = math.prod(faster)
        return (start + step for start in range(index * run, self.size, count * run) for step in range(run))

    @property
    def columns(self) -> list[str]:
        """The names of the results."""
        any_may = any(key.endswith((".scheme", ".activates")) for key in self.axes)
        arms = [arm.name for arm in self.study.all_arms if arm.activates or any_may]
        outcomes = [*sorted(arms, key=lambda name: name != self.study.focus), "lost", "exit"]
        columns = [f"{outcome}.{key}" for outcome in outcomes for key in Moments._fields]
        return columns + ["specificity"] * (len(arms) > 1) + site_columns(self.study) + ["accuracy"]

    def rows(self, executor: Executor | None = None, done: Container[int] = ()) -> Iterator[Row]:
        """The rows that are not `done`, as they finish."""
        unfinished = (places for places in self._partition() if not all(place in done for place in places))
        for row in self._solve(unfinished, executor):
            if row.place not in done:
                yield row

    def rows_at(self, wanted: Container[int], executor: Executor | None = None) -> Iterator[Row]:
        """Only these rows, without the rest of their batches."""
        parts = ([place for place in places if place in wanted] for places in self._partition())
        return self._solve(filter(None, parts), executor)

    def _solve(self, parts: Iterable[list[int]], executor: Executor | None) -> Iterator[Row]:
        batches = map(self._batch, parts)
        return _in_turn(batches) if executor is None else _in_parallel(batches, executor)

    def _partition(self) -> Iterator[list[int]]:
        kinds = [
            [-1 if _is_scalar(key, value) else i for i, value in enumerate(values)] for key, values in self.axes.items()
        ]
        groups: dict[tuple[int, ...], list[int]] = {}
        for place, kind in enumerate(product(*kinds)):
            groups.setdefault(kind, []).append(place)
        radial = all(node.geometry.shape == "radial" for node in self.study.nodes.values())
        size = RADIAL_BATCH if radial else MESH_BATCH
        return (places[start : start + size] for places in groups.values() for start in range(0, len(places), size))

    def _batch(self, places: list[int]) -> Batch | list[Row]:
        """The work on these rows; or the rows themselves, if they fail for want of a domain."""
        points = [(place, self.point(place)) for place in places]
        for _, changes in points:
            try:
                study = self.study.replace(changes)
            except InputError:
                continue
            try:
                return Batch(self.study, points, prepare_all(study) if study.files else None)
            except (InputError, SolverError) as error:
                return [Row.failed(place, error) for place in places]
        return Batch(self.study, points)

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


@dataclass(frozen=True, eq=False)
class Sweep:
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

    @classmethod
    def of(cls, grid: Grid, rows: Iterable[Row]) -> "Sweep":
        rows = sorted(rows, key=lambda row: row.place)
        points = [grid.indices(row.place) for row in rows]
        columns = {key: [values[at[axis]] for at in points] for axis, (key, values) in enumerate(grid.given.items())}
        columns |= {name: [row.values.get(name) for row in rows] for name in grid.columns}
        columns |= {"error": [row.problem for row in rows], "warning": [row.warning for row in rows]}
        return cls(grid.study, grid.axes, columns)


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


def _is_scalar(key: str, value: Any) -> bool:
    """Whether this value leaves the matrices as they are."""
    if _KINETIC.fullmatch(key := _OF_A_COPY.sub("", key)) or _OF_BLOOD.fullmatch(key):
        return True
    number = has_unit(value) if isinstance(value, str) else isinstance(value, int | float) and abs(value) < math.inf
    return number and bool(_SCALE.fullmatch(key))


def _in_turn(batches: Iterator[Batch | list[Row]]) -> Iterator[Row]:
    for batch in batches:
        yield from batch.rows() if isinstance(batch, Batch) else batch


def _in_parallel(batches: Iterator[Batch | list[Row]], executor: Executor) -> Iterator[Row]:
    running: set[Future[list[Row]]] = set()
    failure: BaseException | None = None

    def collect(timeout: float | None) -> Iterator[Row]:
        nonlocal failure
        for future in wait(running, timeout, FIRST_COMPLETED).done:
            running.remove(future)
            try:
                yield from future.result()
            except Exception as error:  # a worker's own trouble; what the others finish is still worth saving
                failure = failure or error

    try:
        for batch in batches:
            if failure:
                break
            if isinstance(batch, Batch):
                try:
                    running.add(executor.submit(run_batch, batch))
                except BrokenExecutor as error:
                    failure = error
            else:
                yield from batch
            yield from collect(0 if len(running) < IN_FLIGHT else None)
        while running:
            yield from collect(None)
    finally:
        for future in running:
            future.cancel()
    if failure:
        raise SolverError(f"a worker failed ({failure!r}); run the sweep again to resume it") from failure
