"""Finite elements beside the eigen-series."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from tcell_fem import reference
from tcell_fem.adaptivity.adapt import adapt
from tcell_fem.adaptivity.checks import FIELDS, GONE, RARE
from tcell_fem.adaptivity.domain import prepare_all, require_study
from tcell_fem.adaptivity.flux_errors import BURST
from tcell_fem.adaptivity.goals import BY_PATCH, MINOR_PATCH
from tcell_fem.adaptivity.meshes import Meshes
from tcell_fem.analysis.simulate import simulate
from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.model import Study
from tcell_fem.model.circulation import NODE, column_of
from tcell_fem.results.types import Passage, Result, Tabulated
from tcell_fem.solvers.moments import Moments
from tcell_fem.threads import serial_blas

STATISTICS = Moments._fields
STATISTIC_MARGIN, FLUX_MARGIN = 2, 5  # times rtol
FLUX_SAMPLES, DENSITIES = 150, 4  # times at which each is compared
GOLDEN_ANGLE = 2.39996
FLOOR = 1e-9  # what the series itself is good to


@dataclass(frozen=True)
class Comparison:
    """One number by both methods. `difference` is relative: for a flux, to its peak; for free cells, the L1 error."""

    quantity: str
    finite_elements: float
    series: float
    difference: float
    tolerance: float

    @property
    def agrees(self) -> bool:
        return self.difference <= self.tolerance


@dataclass(frozen=True)
class Level:
    """The relative errors of the leading activation on one uniform mesh, and their order since the last."""

    size: float
    dofs: int
    errors: dict[str, float]
    order: float | None


@dataclass(frozen=True, repr=False)
class Verification(Tabulated):
    comparisons: tuple[Comparison, ...]
    convergence: tuple[Level, ...]
    terms: int  # of the series

    @property
    def agree(self) -> bool:
        return all(row.agrees for row in self.comparisons)

    def to_dict(self) -> dict[str, Any]:
        return {"agree": self.agree, **asdict(self)}

    def tables(self) -> list[list[list[str]]]:
        """The comparisons; and the convergence, if it was followed."""
        compared = [["quantity", "finite elements", "series", "difference", ""]]
        for row in self.comparisons:
            numbers = f"{row.finite_elements:.10g}", f"{row.series:.10g}", f"{row.difference:.1e}"
            compared.append([row.quantity, *numbers, "ok" if row.agrees else "DIFFERS"])
        levels = [["element size", "unknowns", "error in P*", "in τ*", "in σ*", "order"]]
        for level in self.convergence:
            errors = (f"{error:.1e}" for error in level.errors.values())
            levels.append(
                [f"{level.size:.4g}", f"{level.dofs:,}", *errors, f"{level.order:.1f}" if level.order else "–"]
            )
        return [compared, levels] if self.convergence else [compared]

    @property
    def caption(self) -> str:
        verdict = "They agree." if self.agree else "They DISAGREE by more than solver.rtol allows."
        return f"The series sums {self.terms} eigenmode(s), and any remainder by a contour integral. {verdict}"

    def _shown(self) -> tuple[list[list[list[str]]], list[str]]:
        return self.tables(), [self.caption]


def verify(study: Study) -> Verification:
    """Compare statistics, fluxes and free cells with the series, and follow the errors as a uniform mesh is refined."""
    require_study(study)
    if reason := reference.out_of_reach(study):
        raise InputError(f"the study is outside the series' reach, so there is nothing to compare it with. {reason}")
    exact = reference.series_statistics(study)
    result = simulate(study, store=_FreeCells())
    tolerance, rows = max(STATISTIC_MARGIN * study.solver.rtol, FLOOR), []

    for name, outcome in result.outcomes.items():
        series = Passage(*exact.outcomes[name])
        if name not in study.activations:  # rtol does not speak of these, so they are held to their own estimates
            allowed = max(tolerance, STATISTIC_MARGIN * outcome.error.probability)
            values = outcome.probability, series.probability
            rows.append(Comparison(f"{name}.probability", *values, abs(values[0] - values[1]), allowed))
            continue
        for prefix, passage in (("", outcome), ("stepped ", result.stepping.outcomes[name])):
            for key in STATISTICS if series.mean_time else STATISTICS[:1]:
                values = getattr(passage, key) or 0.0, getattr(series, key)
                rows.append(Comparison(f"{prefix}{name}.{key}", *values, _relative(*values), tolerance))

    for name, moments in exact.outcomes.items():
        if moments.mean_time and result.flux_error.get(name) is not None:
            rows += _fluxes(study, result, name, moments.mean_time)
    rows += [*_sites(study, result, exact.sites), *_densities(study, result)]
    return Verification(tuple(rows), _convergence(study, exact.outcomes), exact.terms)


def _fluxes(study: Study, result: Result, name: str, mean: float) -> Iterator[Comparison]:
    """At some multiples of the mean time for the leading activation; and for any flux, wherever it differs most."""
    times, flux = result.flux["time"], result.flux[name]
    if not np.isfinite(reference.series_flux(study, 0.0, name)):  # such a flux is measured from a later time
        share = result.flux[f"cumulative_{name}"] / result.outcomes[name].probability
        later = (share >= BURST) | (times >= min(filter(None, result.fields.times), default=np.inf))
        times, flux = times[later], flux[later]
    sampled = np.unique(np.linspace(0, len(times) - 1, FLUX_SAMPLES).astype(int))
    fixed = np.searchsorted(times, np.multiply(mean, [0.03, 0.1, 0.3, 1, 3])).clip(max=len(times) - 1)
    rows = np.union1d(sampled, fixed)
    series = reference.series_flux(study, times[rows], name)
    differences, leading = np.abs(flux[rows] - series) / series.max(), name == study.focus
    allowed = max((FLUX_MARGIN if leading else FIELDS) * study.solver.rtol, 10 * FLOOR)
    if name not in study.activations and result.outcomes[name].probability < RARE:  # it is held to its own estimate
        allowed = max(allowed, STATISTIC_MARGIN * (result.flux_error[name] or 0.0))
    for i in np.union1d(np.searchsorted(rows, fixed)[: 5 * leading], differences.argmax()).tolist():
        label = f"{'' if leading else name + ' '}J({times[rows[i]]:.3g})"
        yield Comparison(label, float(flux[rows[i]]), float(series[i]), float(differences[i]), allowed)


def _sites(study: Study, result: Result, exact: dict[str, reference.SiteMoments]) -> Iterator[Comparison]:
    """Each site's statistics, and the share of cells in it wherever that differs most."""
    allowed = max(STATISTIC_MARGIN * BY_PATCH * study.solver.rtol, FLOOR)
    rows = np.unique(np.linspace(0, len(result.flux["time"]) - 1, FLUX_SAMPLES).astype(int))
    for name, moments in exact.items():
        for key, series in moments._asdict().items():
            found, series = getattr(result.sites[name], key) or 0.0, series or 0.0
            difference = abs(found - series) / max(series, MINOR_PATCH) if key == "share" else _relative(found, series)
            yield Comparison(f"{name}.{key}", found, series, difference, allowed)
        times, shares = result.flux["time"][rows], result.flux[column_of(name)][rows]
        if (series := reference.series_occupancy(study, times, name)).any():
            i = (differences := np.abs(shares - series) / series.max()).argmax()
            values = float(shares[i]), float(series[i]), float(differences[i])
            yield Comparison(f"{column_of(name)}({times[i]:.3g})", *values, max(allowed, 10 * FLOOR))


def _densities(study: Study, result: Result) -> Iterator[Comparison]:
    """The free cells in a few snapshots, averaged over directions. The difference is the share that is misplaced."""
    fields, radius, release = result.fields, study.geometry.radius, study.cells.release
    chosen = np.flatnonzero(
        (fields.times > 0)
        & (np.interp(fields.times, result.flux["time"], result.flux.get(column_of(NODE), result.flux["free"])) > GONE)
    )
    if radius is None or not len(chosen) or not isinstance(release, tuple | str | float):
        return
    chosen = chosen[np.unique(np.linspace(0, len(chosen) - 1, DENSITIES).astype(int))]
    start = np.zeros(3) if isinstance(release, str | float) else np.array(release)
    distance, (steps, weights) = float(np.linalg.norm(start)), _graded_rule()
    ends = sorted({0.0, min(distance, radius), radius})
    r, volumes = (
        np.concatenate(parts)
        for parts in zip(*((a + (b - a) * steps, (b - a) * weights) for a, b in pairwise(ends)), strict=True)
    )
    volumes *= 4 * np.pi * r**2

    # Directions crowd towards the release, where an early cloud is, and wind around it by the golden angle.
    polar, shares = np.pi * steps, np.pi / 2 * np.sin(np.pi * steps) * weights
    frame = np.linalg.svd(start[None] + [0, 0, 1e-300])[2]
    frame[0] *= np.sign(frame[0] @ start) or 1
    turn = GOLDEN_ANGLE * np.arange(len(polar))
    directions = np.column_stack([np.cos(polar), np.sin(polar) * np.cos(turn), np.sin(polar) * np.sin(turn)]) @ frame
    probe = fields.mesh.probe(r[:, None, None] * directions)
    for snapshot, series in zip(chosen.tolist(), reference.series_density(study, r, fields.times[chosen]), strict=True):
        found = np.nan_to_num(fields.probed("free", probe, snapshot)) @ (shares / shares.sum())
        difference, allowed = float(volumes @ np.abs(found - series) / (volumes @ series)), FIELDS * study.solver.rtol
        label = f"free cells({fields.times[snapshot]:.3g})"
        yield Comparison(label, float(volumes @ found), float(volumes @ series), difference, max(allowed, 1e3 * FLOOR))


def _graded_rule() -> tuple[Array, Array]:
    """Gauss points and weights on [0, 1], in intervals that shrink towards both ends."""
    half = np.append(0, np.geomspace(1e-3, 0.5, 8))
    ends, (points, weights) = np.union1d(half, 1 - half), np.polynomial.legendre.leggauss(4)
    widths = np.diff(ends)[:, None] / 2
    return (ends[:-1, None] + widths * (points + 1)).ravel(), (widths * weights).ravel()


def _convergence(study: Study, exact: dict[str, Any]) -> tuple[Level, ...]:
    geometry, levels = study.geometry, list[Level]()
    radius = geometry.radius or (geometry.semi_axes and float(np.cbrt(np.prod(geometry.semi_axes))))
    if not radius:
        return ()
    name = study.focus if exact[study.focus].mean_time else max(exact, key=lambda name: exact[name].probability)
    in_3d = (3, 4, 6, 9) if (study.solver.degree or 2) == 2 else (2, 3, 4)
    for parts in (1, 2, 4, 8) if geometry.shape == "radial" else in_3d:  # elements to the radius
        uniform = study.replace({"geometry.size": radius / parts})
        with serial_blas():
            solution = adapt(uniform, Meshes(prepare_all(uniform)))
        found = solution.search.moments(solution.body.rates.outcomes.index(name))
        errors = {key: _relative(a or 0.0, b or 0.0) for key, a, b in zip(STATISTICS, found, exact[name], strict=True)}
        order = None
        if levels and min(worst := max(errors.values()), before := max(levels[-1].errors.values())) > FLOOR / 100:
            order = float(np.log(before / worst) / np.log(levels[-1].size * parts / radius))
        levels.append(Level(radius / parts, solution.nodes[0].problem.space.size, errors, order))
    return tuple(levels)


def _relative(value: float, exact: float) -> float:
    return abs(value / exact - 1) if exact else abs(value)


class _FreeCells(dict[str, Any]):
    def __setitem__(self, path: str, values: Any) -> None:
        """A comparison needs no other field."""
        if path.endswith("/free"):
            super().__setitem__(path, values)
