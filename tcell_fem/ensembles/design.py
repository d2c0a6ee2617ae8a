"""The points at which a study is solved, be they a grid or samples, and their way in batches to the workers."""

import math
from abc import ABC, abstractmethod
from collections.abc import Container, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from typing import Any

import numpy as np

from tcell_fem.adaptivity.domain import Domain, prepare_all
from tcell_fem.ensembles.batch import Batch, Row, run_batch, site_columns
from tcell_fem.errors import InputError, SolverError
from tcell_fem.model import Study
from tcell_fem.solvers.moments import Moments

# Batches depend on the design alone, so every executor, and a resumed run, computes exactly the same rows.
RADIAL_BATCH, MESH_BATCH = 500, 1400  # rows at most. A 3D batch costs a few hundred rows' time to set up
IN_FLIGHT = 256


class Design(ABC):
    """A row of results for each of `size` places."""

    study: Study
    size: int
    stride = 1  # see `Batch`. With more than 1, rows are quicker, and a 3D batch has twice as many

    @abstractmethod
    def point(self, place: int) -> dict[str, Any]:
        """Its changes to the study."""

    @abstractmethod
    def groups(self) -> Iterable[list[int]]:
        """The places, in groups that differ only in scalars."""

    def study_at(self, place: int) -> Study:
        return self.study.replace(self.point(place))

    def activations(self) -> tuple[str, ...]:
        """The arms that may activate at some point."""
        return self.study.activations

    @property
    def columns(self) -> list[str]:
        """The names of the results."""
        arms = self.activations()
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

    def batch(self, points: list[tuple[int, dict[str, Any]]], domains: dict[str, Domain] | None) -> Batch:
        return Batch(self.study, points, domains, self.stride)

    def _solve(self, parts: Iterable[list[int]], executor: Executor | None) -> Iterator[Row]:
        batches = map(self._batch, parts)
        return _in_turn(batches) if executor is None else _in_parallel(batches, executor)

    def _partition(self) -> Iterator[list[int]]:
        """A large 3D group is halved until its parts are small enough, so that they keep 2, 4 or 8 workers busy."""
        radial = all(node.geometry.shape == "radial" for node in self.study.nodes.values())
        for places in self.groups():
            if radial:
                yield from (places[start : start + RADIAL_BATCH] for start in range(0, len(places), RADIAL_BATCH))
            else:
                parts = 2 ** max(math.ceil(math.log2(len(places) / MESH_BATCH / min(self.stride, 2))), 0)
                yield from (part.tolist() for part in np.array_split(places, parts))

    def _batch(self, places: list[int]) -> Batch | list[Row]:
        """The work on these rows; or the rows themselves, if they fail for want of a domain."""
        points = [(place, self.point(place)) for place in places]
        for _, changes in points:
            try:
                study = self.study.replace(changes)
            except InputError:
                continue
            try:
                return self.batch(points, prepare_all(study) if study.files else None)
            except (InputError, SolverError) as error:
                return [Row.failed(place, error) for place in places]
        return self.batch(points, None)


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
        raise SolverError(f"a worker failed ({failure!r}); run the same command again to resume") from failure
