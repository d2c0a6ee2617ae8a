"""The main job: every field stepped in time, from the release until the search is over."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from tcell_fem.adaptivity.adapt import Solution, remedy
from tcell_fem.adaptivity.arrival import causal, too_early
from tcell_fem.adaptivity.checks import check_maps
from tcell_fem.adaptivity.domain import prepare_all
from tcell_fem.adaptivity.first_of import FIRST_OF, firsts_of
from tcell_fem.adaptivity.meshes import Meshes
from tcell_fem.adaptivity.saved_errors import saved_errors
from tcell_fem.adaptivity.steering import steered
from tcell_fem.adaptivity.trial import Trial, Trials, expected_moments, stepped
from tcell_fem.analysis.recorder import Recorder, check_size
from tcell_fem.analysis.sensitivity import elasticities
from tcell_fem.analysis.statistics import announce, summarise
from tcell_fem.arrays import Array
from tcell_fem.model import Study
from tcell_fem.model.circulation import NODE
from tcell_fem.results.columns import flux_columns
from tcell_fem.results.fields import Store
from tcell_fem.results.types import FirstOf, NodeFields, Passage, Result, Statistics, Stepping
from tcell_fem.solvers.body import Body
from tcell_fem.solvers.reduction.basis import Basis
from tcell_fem.solvers.time.history import History
from tcell_fem.solvers.time.stepper import evolve
from tcell_fem.threads import serial_blas

TABLE_ROWS = 1000  # flux.csv has at least this many


def simulate(study: Study, *, store: Store | None = None, progress: Callable[[float], None] | None = None) -> Result:
    """The statistics, the flux into every outcome over time, and the fields at each snapshot.

    Fields go to `store` as they are computed; by default it is a dict in memory. `progress` is called with the
    fraction of the search that has been stepped through and saved.
    """
    with serial_blas():
        domains, shared = prepare_all(study, evolving=True), {} if store is None else store
        check_size(
            study, (each.mesh.unknowns() for each in domains.values()), len(set(study.output.times or ())), store
        )
        solution, [maps, tried] = steered(study, Meshes(domains), "evolution", (check_maps, Trials(study)))
        stationary, expected, trial = summarise(study, solution), expected_moments(solution), tried.found
        recorders = [Recorder(solution, place, shared) for place in range(len(solution.nodes))]
        check_size(study, (len(each.mesh.points) for each in recorders), len(trial.times), store)
        bases = [None] * len(trial.bases) if study.solver.method == "full" else trial.bases
        body = solution.body._replace(nodes=tuple(each.system for each in map(stepped, solution.nodes, bases)))
        step = partial(evolve, body, expected, searchers=max(study.output.searchers, default=1))
        history = _recorded(study, trial, recorders, body, bases, step, progress or (lambda fraction: None))
        firsts = firsts_of(study, stationary.outcomes[study.focus], solution.onsets, history, step)
        sensitivity = elasticities(study, solution)
        times, *records = history.table(-(-TABLE_ROWS // len(history.fluxes)))
        flux = flux_columns(study, body, times, *causal(body.rates, trial.arrivals, times, *records))
        flux_error, snapshots = saved_errors(study, solution, trial, flux)

    accounted = flux["free"] + flux["bound"] + sum(flux[f"cumulative_{name}"] for name in stationary.outcomes)
    by_stepping = [history.first_of(output) for output in range(len(expected))]
    stepping = Stepping(
        method="full" if bases[0] is None else "projected",
        steps=len(history.times) - 1,
        unknowns=body.nodes[0].operators.size,
        mass_defect=float(np.abs(accounted - 1).max()),
        undershoot=max(recorder.undershoot for recorder in recorders),
        outcomes={
            name: Passage(*moments) if known.mean_time is not None else Passage(moments.probability, None, None)
            for name, moments, known in zip(stationary.outcomes, by_stepping, expected, strict=True)
        },
    )
    notes = (
        *stationary.warnings,
        *tried.notes,
        *maps.notes,
        *_checks(stationary, stepping),
        *_first_of_notes(study, solution, firsts),
    )
    announce(notes)
    saved = zip(solution.nodes, recorders, snapshots, maps.found, strict=True)
    copies = {
        node.name: NodeFields(node.study, recorder.fields(), of_snapshots, of_maps)
        for node, recorder, of_snapshots, of_maps in saved
    }
    own = copies.pop(NODE)
    return Result(
        **vars(replace(stationary, warnings=notes)),
        stepping=stepping,
        first_of=firsts,
        sensitivity=sensitivity,
        flux=flux,
        fields=own.fields,
        snapshots=own.snapshots,
        flux_error=flux_error,
        map_error=own.map_error,
        copies=copies,
    )


def _recorded(
    study: Study,
    trial: Trial,
    recorders: list[Recorder],
    body: Body,
    bases: Sequence[Basis | None],
    step: Callable[..., History],
    progress: Callable[[float], None],
) -> History:
    """The evolution that was checked, if it is the one that is wanted and its states were kept; or else a new one."""

    def record(time: float, states: list[Array], reached: Array) -> None:
        (early,) = too_early(body.rates, trial.arrivals, np.array([time]), reached[None])
        for recorder, state, basis in zip(recorders, states, bases, strict=True):
            recorder.record(time, state, basis.vectors if basis else None, early)

    run = trial.evolution
    if run is None or run.states is None or bases != trial.bases:
        return step(study.solver.rtol, stops=trial.times, at_stop=record, progress=progress)
    for index, stop in enumerate(run.states):
        record(*stop)
        progress(index / len(run.states))
    progress(1.0)
    return run.history


def _checks(stationary: Statistics, stepping: Stepping) -> list[str]:
    notes, rtol = [], stationary.study.solver.rtol
    for name in stationary.study.activations:
        exact, found = vars(stationary.outcomes[name]), vars(stepping.outcomes[name])
        gap = max(abs((found[key] or 0.0) / exact[key] - 1) if exact[key] else 0.0 for key in found)
        if exact["mean_time"] and gap > max(rtol, 1e-9):
            notes.append(
                f"the time-stepped and stationary statistics of {name} differ by {gap:.0e}; trust J(t) no further"
            )
    return notes


def _first_of_notes(study: Study, solution: Solution, firsts: tuple[FirstOf, ...]) -> list[str]:
    allowed = FIRST_OF * study.solver.rtol
    errors = {first.searchers: _relative_error(first) for first in firsts if solution.onsets}
    if not (short := sorted(searchers for searchers, error in errors.items() if error > allowed)):
        return []
    worst = max(errors.values())
    cells = f"{short[0]:,}" if len(short) == 1 else f"{short[0]:,} to {short[-1]:,}"
    size = "up to " * (len(short) > 1) + ("its whole size" if worst >= 1 else f"{worst:.1e}")
    advice = remedy(solution.nodes, solution.limited)
    return [f"first_of, the first of {cells} cells, may be off by {size}, where {allowed:g} is wanted: {advice}"]


def _relative_error(first: FirstOf) -> float:
    """Of the least accurate of its statistics."""
    assert first.error is not None
    return max(
        error / value if (value := getattr(first, key)) else math.inf for key, error in vars(first.error).items()
    )
