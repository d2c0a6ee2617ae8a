"""Quasi-random samples of some keys, in Saltelli's design for Sobol indices.

Each *draw* is two points A and B of a scrambled Sobol sequence, and then A with each key in turn taken from B. Draws
come from several independent scramblings in turn, whose scatter gives the sampling error.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tcell_fem.adaptivity.domain import Domain
from tcell_fem.arrays import Array
from tcell_fem.ensembles.batch import Batch, Row
from tcell_fem.ensembles.curves import STEPPING, Curves, for_curves
from tcell_fem.ensembles.design import Design
from tcell_fem.ensembles.results import Range
from tcell_fem.ensembles.scalars import keeps_matrices
from tcell_fem.errors import InputError, SolverError
from tcell_fem.model import Study
from tcell_fem.solvers.body import solve
from tcell_fem.solvers.time.contour import Inversion
from tcell_fem.threads import serial_blas

REPLICATES = 8
FEWEST = 16  # draws of each replicate; there is always a multiple of this, which keeps them nearly balanced
BAND_DRAWS = 64  # of each replicate, at most
BAND_RTOL, BAND_DIGITS = 0.005, 6  # of the curves in a band, which the sampling blurs by more


class Samples(Design):
    """It starts with none, and grows. No result rests on one sample, so only some have their mesh's error estimated."""

    stride = 17  # a prime, so that it takes every kind of point in turn

    def __init__(self, study: Study, ranges: Sequence[Range], seed: int) -> None:
        self.study, self.ranges, self.seed = study, tuple(ranges), seed
        self.per_draw, self.size, self._stages = len(ranges) + 2, 0, list[range]()
        self._draws = np.zeros((0, 2, len(ranges)))

    def grow(self, draws: int) -> None:
        """To that many in each replicate."""
        self._stages.append(range(self.size, draws * REPLICATES * self.per_draw))
        self.size = self._stages[-1].stop

    def point(self, place: int) -> dict[str, Any]:
        draw, kind = divmod(place, self.per_draw)
        if draw >= len(self._draws):
            self._draws = self._drawn(2 * draw + 1)
        first, second = self._draws[draw].tolist()
        values = [b if kind in (1, 2 + axis) else a for axis, (a, b) in enumerate(zip(first, second, strict=True))]
        return {each.key: value for each, value in zip(self.ranges, values, strict=True)}

    def groups(self) -> Iterator[list[int]]:
        for places in self._stages:
            yield from self.grouped(list(places))

    def grouped(self, places: list[int]) -> list[list[int]]:
        structural, groups = [r.key for r in self.ranges if not keeps_matrices(r.key, r.low)], dict[Any, list[int]]()
        if not structural:
            return [places]
        for place in places:
            groups.setdefault(tuple(map(self.point(place).get, structural)), []).append(place)
        return list(groups.values())

    def by_replicate(self, values: Array) -> Array:
        """(A, B and each key; replicates; draws), from the values at all the places."""
        return values.reshape(-1, REPLICATES, self.per_draw).T

    def _drawn(self, least: int) -> Array:
        from scipy.stats import qmc

        power, seeds = math.ceil(math.log2(least / REPLICATES + FEWEST)), np.random.SeedSequence(self.seed)
        engines = (qmc.Sobol(2 * len(self.ranges), rng=np.random.default_rng(s)) for s in seeds.spawn(REPLICATES))
        shares = np.stack([engine.random_base2(power) for engine in engines], axis=1).reshape(-1, 2, len(self.ranges))
        for own, each in zip(shares.T, self.ranges, strict=True):
            own[:] = each.low * (each.high / each.low) ** own if each.log else each.low + (each.high - each.low) * own
        return shares


class FluxSamples(Design):
    """J*(t) at the A and B of the first draws. Each row's values are keyed by the numbers of the `times`."""

    def __init__(self, samples: Samples, rows: dict[int, Row], times: Array) -> None:
        self.samples, self.times = samples, times
        self.study = samples.study.replace(for_curves(max(samples.study.solver.rtol, BAND_RTOL)))
        places = range(min(samples.size, BAND_DRAWS * REPLICATES * samples.per_draw))
        self.known = {place: rows[place] for place in places if place % samples.per_draw < 2}
        self.size = len(self.known)

    def point(self, place: int) -> dict[str, Any]:
        return self.samples.point(place)

    def groups(self) -> list[list[int]]:
        return self.samples.grouped(list(self.known))

    def batch(self, points: list[tuple[int, dict[str, Any]]], domains: dict[str, Domain] | None) -> Batch:
        return _FluxBatch(self.study, points, domains, 1, self.times, {place: self.known[place] for place, _ in points})


@dataclass(frozen=True)
class _FluxBatch(Batch):
    """The first point is checked by stepping. The basis learns any other whose known statistics it misses."""

    times: Array = field(default_factory=lambda: np.zeros(0))
    known: dict[int, Row] = field(default_factory=dict)

    def rows(self) -> Iterator[Row]:
        curves, route, inversion, focus = None, 0, Inversion(self.times, BAND_DIGITS), self.study.focus
        with serial_blas():
            for place, changes in self.points:
                try:
                    study, notes = self.study.replace(changes), list[str]()
                    if curves is None:
                        curves = Curves(study, self.domains)
                        stepped, _, found, _ = curves.check(study, self.times)
                        notes = [note for note in found if note.startswith(f"the flux {focus} ")]
                        allowed = BAND_RTOL * np.abs(stepped[focus]).max()
                        misses = (
                            np.abs(curves(study, inversion, r)[focus] - stepped[focus]).max() for r in range(STEPPING)
                        )
                        route = next((r for r, miss in enumerate(misses) if miss <= allowed), STEPPING)
                    elif not self._has(curves, study, self.known[place]):
                        curves.learn(study)
                    flux = curves(study, inversion, route)[focus]
                    yield Row(place, {str(i): value for i, value in enumerate(flux.tolist())}, warning="; ".join(notes))
                except (InputError, SolverError) as error:
                    yield Row.failed(place, error)

    def _has(self, curves: Curves, study: Study, known: Row) -> bool:
        found = solve(curves.body(study)).moments(study.activations.index(study.focus))
        pairs = ((value or 0.0, known.values[f"{study.focus}.{key}"] or 0.0) for key, value in found._asdict().items())
        return all(math.isclose(*pair, rel_tol=2 * study.solver.rtol) for pair in pairs)
