"""What a run's fluxes, snapshots and maps are held to: their estimated errors, and what to do about large ones."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import chain, groupby

import numpy as np

from tcell_fem.adaptivity.adapt import MISFIT, Solution, remedy
from tcell_fem.adaptivity.estimate import Estimator
from tcell_fem.adaptivity.evolution import NextDegree, NodeEvolution
from tcell_fem.adaptivity.field_errors import KINDS, MAPS, map_errors, misplaced
from tcell_fem.adaptivity.flux_errors import FluxErrors
from tcell_fem.adaptivity.marking import Shortfall
from tcell_fem.adaptivity.meshes import Meshes, Node
from tcell_fem.adaptivity.steering import Findings, T, Target, allowance
from tcell_fem.arrays import Array
from tcell_fem.model import Study
from tcell_fem.results.columns import flux_names
from tcell_fem.results.outcomes import NOTED, outcome
from tcell_fem.results.rounding import rounding_of
from tcell_fem.results.types import Snapshot, percent
from tcell_fem.solvers.body import solve
from tcell_fem.solvers.moments import Expansion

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


def check_maps(solution: Solution, meshes: Meshes) -> Findings[list[dict[str, float]]]:
    """An `Examiner`, which finds the largest relative error of each release map, by node."""
    visits = zip(solution.nodes, solution.search.visits, strict=True)
    return by_node([_check_maps(solution, node, visit, meshes.estimator(node)) for node, visit in visits], solution)


def by_node(findings: list[Findings[T]], solution: Solution) -> Findings[list[T]]:
    """Those of each node, joined. A note on a copy says which."""
    places = ["", *(f"in {node.name}, " for node in solution.nodes[1:])]
    notes = [place + note for place, each in zip(places, findings, strict=True) for note in each.notes]
    return Findings([each.found for each in findings], chain(*(each.targets for each in findings)), notes)


def _check_maps(solution: Solution, node: Node, visit: Expansion, estimator: Estimator) -> Findings[dict[str, float]]:
    study, rates, errors, targets = node.study, node.system.rates, {}, []
    outputs = [output for output in range(rates.activations) if visit.moments(output).mean_time is not None]
    if not outputs:
        return Findings({}, (), [])
    allowed, order = max(MAP, LOOSE_MAP * study.solver.rtol), node.problem.space.degree + 1
    found = map_errors(next_degree := NextDegree(estimator, rates), visit, outputs, study.units.metres)
    for output, by_map in zip(outputs, found, strict=True):
        for kind, by_cell in zip(MAPS, by_map, strict=True):
            errors[name := f"{kind}_{rates.outcomes[output]}"] = float(by_cell.max())
            if (excess := errors[name] / allowed) > 1:
                rate = SINGULAR if next_degree.tails[by_cell.argmax()] > 1 else order
                shortfall = _worst_cell(by_cell / allowed, excess, rate)
                targets.append(Target("maps", (node.name, name), node.mesh, shortfall))
    notes = [
        f"the map {name} may be off by {percent(error)} in places, where {percent(allowed)} is wanted: "
        + _advice(solution, [node], "maps")
        for name, error in errors.items()
        if error > allowed
    ]
    return Findings(errors, targets, notes)


def _worst_cell(ratios: Array, excess: float, order: float) -> Shortfall:
    """Indicators for an error that is the largest of the cells', and not their sum."""
    parts = np.where(ratios > 0.5, ratios, 0) ** min((order + 3) / order, 2)
    return Shortfall(parts * (excess / parts.sum()), excess, order)


def check_fluxes(
    study: Study, solution: Solution, meshes: Meshes, found: FluxErrors
) -> Findings[dict[str, float | None]]:
    """Each flux's largest error over its peak, by its name in flux.csv; None if its outcome is lost in the noise."""
    rates, rtol = solution.body.rates, study.solver.rtol
    errors, short, rare = dict[str, float | None](), list[tuple[float, int, str, float]](), list[str]()
    misshapen = dict[str, float]()  # those that fall short only by the mesh's misfit, and so do not steer
    for output, name in enumerate(flux_names(rates)):
        known = outcome(solution.search.moments(output), solution.errors[output])
        allowed = rtol * (ACTIVATION if output < rates.activations else FIELDS)
        if not known.probability and not known.error.probability:
            errors[name] = 0.0
        elif known.mean_time is None:
            errors[name] = None
            rare += [name] * (known.error.probability <= NOTED or output >= len(rates.outcomes))
        else:
            misfits = solution.misfits[output, :2] / [known.probability, known.mean_time or np.inf]
            error = float(max(found.errors[output], known.error.probability / known.probability - misfits[0]))
            errors[name] = whole = error + float(misfits.max())
            if error > allowed and output >= rates.activations and known.probability < RARE:
                rare.append(name)
            elif error > allowed:
                short.append((error / allowed, output, name, allowed))
            elif whole > allowed:
                misshapen[name] = whole
    short.sort(reverse=True)

    def targets() -> Iterator[Target]:
        for excess, output, name, allowed in short[:MOST_FLUXES]:
            search = solve(solution.body, 2 / float(found.worst[output]), adjoints=[output])
            for mesh, by_cell in meshes.apportioned(meshes.estimate(solution.nodes, search).by_cell[0, 0], excess):
                order = 2 * meshes.all[mesh].mesh.degree
                yield _target(f"flux {name}", name, mesh, by_cell, order, allowed)

    advice = _advice(solution, solution.nodes)
    notes = [
        f"the flux {name} may be off by {percent(excess * allowed)} of its peak, at about t = "
        f"{found.worst[output]:.2g}, where {percent(allowed)} is wanted: {advice}"
        for excess, output, name, allowed in short[:MOST_FLUXES]
    ]
    notes += [
        f"the share {name} may be off by {percent(error)} of its peak, where {percent(FIELDS * rtol)} is wanted"
        for name, error in found.of_sites.items()
        if error > FIELDS * rtol
    ]
    if others := [name for _, _, name, _ in short[MOST_FLUXES:]]:
        notes.append(f"the fluxes {', '.join(others)} fall short too, by less")
    if misshapen:
        notes.append(
            f"the flux{'es' * (len(misshapen) > 1)} {', '.join(misshapen)} may be off by up to "
            f"{percent(max(misshapen.values()))} of the peak: that {MISFIT}"
        )
    if rare:
        notes.append(f"{', '.join(rare)}: too rare for this mesh to resolve the flux over time")
    return Findings(errors | found.of_sites, targets(), notes)


def check_snapshots(
    solution: Solution,
    node: Node,
    next_degree: NextDegree,
    times: Sequence[float],
    own: NodeEvolution,
    richer: NodeEvolution,
) -> Findings[tuple[Snapshot, ...]]:
    """The share of each kind of cell that each snapshot misplaces, in one node."""
    study, problem, rates, allowed = node.study, node.problem, node.system.rates, FIELDS * node.study.solver.rtol
    order, jumps = problem.space.degree + 1, any(problem.layout.terms[arm.term].may_jump for arm in rates.arms)
    smooth = not jumps or problem.coefficients.are_smooth(problem.space)
    most, stride = own.most, -(-len(times) // MOST_TARGETS)
    snapshots, targets, verdicts = [], [], []
    precision = np.float32 if rounding_of(study) else float
    for index, (time, found) in enumerate(zip(times, misplaced(next_degree, own, richer, precision), strict=True)):
        sizes = np.maximum(found.cells, NOISE * most)[:, None] + 1e-300
        elements, saving = found.elements / sizes, found.saving / sizes
        errors = (elements + saving).sum(axis=1)
        few = (found.cells < GONE * most * [1, 1, 0]) | ((found.cells < FEW * most) & (found.exposure < REMOTE))
        spike = time == 0 and not (problem.layout.is_spread or solution.body.blood)
        errors[0] = max(errors[0], 2.0 * spike)
        snapshots.append(Snapshot(time, dict(zip(KINDS, errors.tolist(), strict=True))))
        verdicts.append(np.where(errors <= allowed, "", np.where(few, "few", "spike" if spike else "short")))
        for kind in np.flatnonzero(verdicts[-1] == "short") if index % stride == 0 else ():
            alone = _target(
                "snapshots", (node.name, time, kind, "elements"), node.mesh, elements[kind] / allowed, order, allowed
            )
            rough = not smooth and saving[kind].sum() > elements[kind].sum()
            both = (elements[kind] + saving[kind]) / allowed
            targets.append(
                _target("snapshots", (node.name, time, kind), node.mesh, both, 1 if rough else order, allowed, alone)
            )
    return Findings(tuple(snapshots), targets, list(_snapshot_notes(solution, node, snapshots, verdicts)))


def _snapshot_notes(solution: Solution, node: Node, snapshots: list[Snapshot], verdicts: list[Array]) -> Iterator[str]:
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
            f"{percent(FIELDS * node.study.solver.rtol)} is wanted: {_advice(solution, [node])}"
        )
    if (few := named("few"))[1]:
        yield f"there are too few {few[1]} cells in {few[0]} for this mesh to resolve where they are"
    if named("spike")[1]:
        kind = "point" if isinstance(node.problem.layout.release, tuple) else "sheet"
        yield f"the snapshot at t = 0 shows the {kind} of release as a spike that rings, since no mesh can hold one"


def _target(
    output: str,
    name: Hashable,
    mesh: int,
    indicators: Array,
    order: float,
    allowed: float,
    fallback: Target | None = None,
) -> Target:
    """`indicators` are over what is `allowed`. Failing that, it aims at a presentable error, and then the fallback."""
    if allowed < PRESENTABLE:
        fallback = _target(
            output, (name, PRESENTABLE), mesh, indicators * (allowed / PRESENTABLE), order, PRESENTABLE, fallback
        )
    return Target(output, name, mesh, Shortfall(indicators, float(indicators.sum()), order), fallback)


def _advice(solution: Solution, nodes: Sequence[Node], output: str = "") -> str:
    if solution.limited or any(node.study.geometry.size is not None for node in nodes):
        return remedy(nodes, reducible=True)
    most = allowance(nodes[0].study, output)
    return f"that would take more than the {most:,} unknowns that solver.max_dofs allows for it"
