"""The statistics of a study, from stationary solves."""

import warnings
from collections.abc import Sequence

from tcell_fem.adaptivity.adapt import Solution, adapt
from tcell_fem.adaptivity.domain import prepare_all
from tcell_fem.adaptivity.meshes import Meshes, Node
from tcell_fem.analysis.plausibility import implausible
from tcell_fem.analysis.tracks import tracks_in
from tcell_fem.errors import StudyWarning
from tcell_fem.model import Study
from tcell_fem.model.circulation import site_key
from tcell_fem.results.outcomes import NOTED, outcome
from tcell_fem.results.sites import site_statistics
from tcell_fem.results.types import MeshSize, Outcome, Statistics
from tcell_fem.threads import serial_blas

RARE = 0.01  # an unresolved outcome is called rare if its chance is known to be less than this


def statistics(study: Study) -> Statistics:
    """The probability, mean time and deviation of every outcome, with their errors. No time stepping is done."""
    with serial_blas():
        result = summarise(study, adapt(study, Meshes(prepare_all(study))))
    announce(result.warnings)
    return result


def summarise(study: Study, solution: Solution) -> Statistics:
    rates, search, problem = solution.body.rates, solution.search, solution.nodes[0].problem
    outcomes, by_patch = (
        {name: outcome(search.moments(output), solution.errors[output]) for name, output in outputs.items()}
        for outputs in ({name: output for output, name in enumerate(rates.outcomes)}, rates.by_patch)
    )
    tracks = {node.name: tracks_in(node, visit) for node, visit in zip(solution.nodes, search.visits, strict=True)}
    return Statistics(
        study=study,
        outcomes=outcomes,
        exit_by_patch=by_patch,
        specificity=specificity(study, {name: found.probability for name, found in outcomes.items()}),
        contact_time={
            arm.name: binding.chain.contact_time() if binding.rate else None
            for arm, binding in zip(study.all_arms, rates.arms, strict=True)
        },
        mesh=MeshSize(len(problem.space.dofs), problem.space.size, problem.volume, problem.space.degree),
        accuracy=solution.accuracy,
        warnings=(*solution.notes, *outcome_notes(study, solution.nodes, outcomes)),
        sites=site_statistics(solution.body, search, solution.errors),
        tracks={name: found for name, found in tracks.items() if found},
    )


def outcome_notes(study: Study, nodes: Sequence[Node], outcomes: dict[str, Outcome]) -> list[str]:
    notes = implausible(study, nodes)
    notes += [
        f"{name} is too rare for this mesh to resolve: its chance is zero to within {found.error.probability:.0e}"
        if found.error.probability < RARE
        else f"{name} is not resolved on this mesh, so its times are left out"
        for name, found in outcomes.items()
        if found.mean_time is None and found.error.probability > NOTED
    ]
    notes += [
        f"{site_key(node.name, 'cells.release')} is on a wall whose κ is infinite, so cells leave as soon as they start"
        for node in nodes
        if node.system.operators.dirichlet_release.sum() > 1 - 1e-9 and not node.problem.layout.is_spread
    ]
    zeros = (
        site_key(node.name, term.unweighted.factors[-1].key)
        for node in nodes
        if node.domain.site == node.name
        for term, sums in zip(node.problem.layout.terms, node.problem.operators.diagonals, strict=True)
        if term.patch is None and not sums.any()
    )
    return notes + [
        f"{key} is zero all over the mesh; if that is a surprise, note that formulas are in [units]" for key in zeros
    ]


def specificity(study: Study, probabilities: dict[str, float]) -> float | None:
    activations = [probabilities[name] for name in study.activations]
    return probabilities[study.focus] / sum(activations) if len(activations) > 1 and sum(activations) > 0 else None


def announce(notes: tuple[str, ...]) -> None:
    for note in notes:
        warnings.warn(note, StudyWarning, stacklevel=3)
