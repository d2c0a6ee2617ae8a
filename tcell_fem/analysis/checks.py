"""What a run's fluxes, snapshots and maps are held to: their estimated errors, and what to do about large ones."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import groupby

import numpy as np

from tcell_fem.analysis.adapt import Solution, remedy
from tcell_fem.analysis.estimate import Estimator
from tcell_fem.analysis.evolution import Evolution, NextDegree
from tcell_fem.analysis.field_errors import KINDS, MAPS, map_errors, misplaced
from tcell_fem.analysis.flux_errors import FluxErrors
from tcell_fem.analysis.marking import Shortfall
from tcell_fem.analysis.recorder import SINGLE_PRECISION
from tcell_fem.analysis.results import Snapshot, percent
from tcell_fem.analysis.statistics import NOTED, outcome
from tcell_fem.analysis.steering import Findings, Target, allowance
from tcell_fem.arrays import Array
from tcell_fem.model import Study
from tcell_fem.solvers.moments import expand

FIELDS = 10.0  # times rtol: the share of a kind of cell that a snapshot may misplace, and a flux's error over its peak
ACTIVATION = 2.0  # the same for the flux into an activation
MAP = 0.02  # the relative error allowed in a map,
LOOSE_MAP = 4.0  # or this many times rtol, if that is more
SINGULAR = 0.5  # the order at which a map converges at the rim of an absorbing patch
PRESENTABLE = 0.01  # where a smaller error than this is out of reach, this one is still worth having
RARE = 1e-4  # loss or exit that is less likely does not steer refinement
FEW = 0.01  # nor do fewer cells than this part of the most that there ever are of their kind,
REMOTE = 0.1  # if that is because they have hardly reached their APCs yet,
GONE = 1e-6  # or if they are fewer than this
NOISE = 1e-9  # and errors are never relative to fewer than this
MOST_TARGETS = 40  # snapshots whose indicators are kept
MOST_FLUXES = 3  # that steer at once, since each takes an estimate of its own


def check_maps(study: Study, solution: Solution, estimator: Estimator) -> Findings[dict[str, float]]:
    """An `Examiner`, which finds the largest relative error of each release map."""
    rates, expansion, errors, targets = solution.system.rates, solution.expansion, {}, []
    outputs = [output for output in range(rates.activations) if expansion.moments(output).mean_time is not None]
    if not outputs:
        return Findings({}, (), [])
    allowed, order = max(MAP, LOOSE_MAP * study.solver.rtol), solution.problem.space.degree + 1
    found = map_errors(next_degree := NextDegree(estimator, rates), expansion, outputs, study.units.metres)
    for output, by_map in zip(outputs, found, strict=True):
        for kind, by_cell in zip(MAPS, by_map, strict=True):
            errors[name := f"{kind}_{rates.outcomes[output]}"] = float(by_cell.max())
            if (excess := errors[name] / allowed) > 1:
                rate = SINGULAR if next_degree.tails[by_cell.argmax()] > 1 else order
                targets.append(Target("maps", name, _worst_cell(by_cell / allowed, excess, rate)))
    notes = [
        f"the map {name} may be off by {percent(error)} in places, where {percent(allowed)} is wanted: "
        + _advice(study, solution, "maps")
        for name, error in errors.items()
        if error > allowed
    ]
    return Findings(errors, targets, notes)


def _worst_cell(ratios: Array, excess: float, order: float) -> Shortfall:
    """Indicators for an error that is the largest of the cells', and not their sum."""
    parts = np.where(ratios > 0.5, ratios, 0) ** min((order + 3) / order, 2)
    return Shortfall(parts * (excess / parts.sum()), excess, order)


def check_fluxes(
    study: Study, solution: Solution, next_degree: NextDegree, found: FluxErrors
) -> Findings[dict[str, float | None]]:
    """Each flux's largest error over its peak, by its name in flux.csv; None if its outcome is lost in the noise."""
    (_, rates), rtol = solution.system, study.solver.rtol
    errors, short, rare = dict[str, float | None](), list[tuple[float, int, str, float]](), list[str]()
    for output, name in enumerate([*rates.outcomes, *(f"exit_{patch}" for patch in rates.by_patch)]):
        known = outcome(solution.expansion.moments(output), solution.errors[output])
        allowed = rtol * (ACTIVATION if output < rates.activations else FIELDS)
        if not known.probability and not known.error.probability:
            errors[name] = 0.0
        elif known.mean_time is None:
            errors[name] = None
            rare += [name] * (known.error.probability <= NOTED or output >= len(rates.outcomes))
        else:
            errors[name] = error = max(float(found.errors[output]), known.error.probability / known.probability)
            if error > allowed and output >= rates.activations and known.probability < RARE:
                rare.append(name)
            elif error > allowed:
                short.append((error / allowed, output, name, allowed))
    short.sort(reverse=True)

    def targets() -> Iterator[Target]:
        for excess, output, name, allowed in short[:MOST_FLUXES]:
            time = float(found.worst[output])
            expansion = expand(solution.system, rates.series(1, time, shift=2 / time), adjoints=[output])
            by_cell = next_degree.estimator(rates, expansion).by_cell[0, 0]
            order = 2 * solution.problem.space.degree
            yield _target(f"flux {name}", name, by_cell * (excess / max(by_cell.sum(), 1e-300)), order, allowed)

    notes = [
        f"the flux {name} may be off by {percent(excess * allowed)} of its peak, at about t = "
        f"{found.worst[output]:.2g}, where {percent(allowed)} is wanted: {_advice(study, solution)}"
        for excess, output, name, allowed in short[:MOST_FLUXES]
    ]
    if others := [name for _, _, name, _ in short[MOST_FLUXES:]]:
        notes.append(f"the fluxes {', '.join(others)} fall short too, by less")
    if rare:
        notes.append(f"{', '.join(rare)}: too rare for this mesh to resolve the flux over time")
    return Findings(errors, targets(), notes)


def check_snapshots(
    study: Study, solution: Solution, next_degree: NextDegree, times: Sequence[float], own: Evolution, richer: Evolution
) -> Findings[tuple[Snapshot, ...]]:
    """The share of each kind of cell that each snapshot misplaces."""
    problem, rates, allowed = solution.problem, solution.system.rates, FIELDS * study.solver.rtol
    order, jumps = problem.space.degree + 1, any(problem.layout.terms[arm.term].may_jump for arm in rates.arms)
    smooth = not jumps or problem.coefficients.are_smooth(problem.space)
    most, stride = _most_cells(solution, own), -(-len(times) // MOST_TARGETS)
    snapshots, targets, verdicts, precision = [], [], [], np.float32 if study.solver.rtol >= SINGLE_PRECISION else float
    for index, (time, found) in enumerate(zip(times, misplaced(next_degree, own, richer, precision), strict=True)):
        sizes = np.maximum(found.cells, NOISE * most)[:, None] + 1e-300
        elements, saving = found.elements / sizes, found.saving / sizes
        errors = (elements + saving).sum(axis=1)
        few = (found.cells < GONE * most * [1, 1, 0]) | ((found.cells < FEW * most) & (found.exposure < REMOTE))
        spike = time == 0 and not problem.layout.is_spread
        errors[0] = max(errors[0], 2.0 * spike)
        snapshots.append(Snapshot(time, dict(zip(KINDS, errors.tolist(), strict=True))))
        verdicts.append(np.where(errors <= allowed, "", np.where(few, "few", "spike" if spike else "short")))
        for kind in np.flatnonzero(verdicts[-1] == "short") if index % stride == 0 else ():
            alone = _target("snapshots", (time, kind, "elements"), elements[kind] / allowed, order, allowed)
            rough = not smooth and saving[kind].sum() > elements[kind].sum()
            both = (elements[kind] + saving[kind]) / allowed
            targets.append(_target("snapshots", (time, kind), both, 1 if rough else order, allowed, alone))
    return Findings(tuple(snapshots), targets, list(_snapshot_notes(study, solution, snapshots, verdicts)))


def _most_cells(solution: Solution, own: Evolution) -> Array:
    """(kinds,): the most that there ever are."""
    _, _, totals, cells = own.history.table(1)
    activated = totals[:, : solution.system.rates.activations].sum(axis=1)
    return np.array([1.0, max(np.max(cells[:, 1:].sum(axis=1) - activated), 0), activated[-1]]).clip(0)


def _snapshot_notes(
    study: Study, solution: Solution, snapshots: list[Snapshot], verdicts: list[Array]
) -> Iterator[str]:
    def named(verdict: str) -> tuple[str, str, float]:
        chosen = np.array(verdicts).reshape(-1, len(KINDS)) == verdict
        runs = [
            [s.time for s, _ in run]
            for on, run in groupby(zip(snapshots, chosen.any(axis=1), strict=True), lambda pair: pair[1])
            if on
        ]
        times = ", ".join(
            f"{run[0]:g} to {run[-1]:g}" if len(run) > 6 else ", ".join(f"{t:g}" for t in run) for run in runs
        )
        errors = np.array([list(snapshot.error.values()) for snapshot in snapshots]).reshape(chosen.shape)
        kinds = " and ".join(kind for kind, used in zip(KINDS, chosen.any(axis=0), strict=True) if used)
        return (
            f"the snapshot{'s' * (int(chosen.any(axis=1).sum()) > 1)} at t = {times}",
            kinds,
            errors[chosen].max(initial=0),
        )

    if (short := named("short"))[1]:
        yield (
            f"{short[0]} may have {percent(short[2])} of the {short[1]} cells in the wrong place, where "
            f"{percent(FIELDS * study.solver.rtol)} is wanted: {_advice(study, solution)}"
        )
    if (few := named("few"))[1]:
        yield f"there are too few {few[1]} cells in {few[0]} for this mesh to resolve where they are"
    if named("spike")[1]:
        yield "the snapshot at t = 0 shows the release as a spike that rings, since no mesh can hold a point or a sheet"


def _target(
    output: str, name: Hashable, indicators: Array, order: float, allowed: float, fallback: Target | None = None
) -> Target:
    """`indicators` are over what is `allowed`. Failing that, it aims at a presentable error, and then the fallback."""
    if allowed < PRESENTABLE:
        fallback = _target(
            output, (name, PRESENTABLE), indicators * (allowed / PRESENTABLE), order, PRESENTABLE, fallback
        )
    return Target(output, name, Shortfall(indicators, float(indicators.sum()), order), fallback)


def _advice(study: Study, solution: Solution, output: str = "") -> str:
    if study.geometry.size is not None or solution.limited:
        return remedy(study, solution.problem, reducible=True)
    return f"that would take more than the {allowance(study, output):,} unknowns that solver.max_dofs allows for it"
