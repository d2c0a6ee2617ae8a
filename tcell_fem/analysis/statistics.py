"""The statistics of a study, from stationary solves."""

import warnings

from tcell_fem.analysis.adapt import Solution, adapt
from tcell_fem.analysis.domain import prepare
from tcell_fem.analysis.results import MeshSize, Outcome, Passage, Statistics
from tcell_fem.arrays import Array
from tcell_fem.errors import StudyWarning
from tcell_fem.fem.assemble import Discretisation
from tcell_fem.model import Study
from tcell_fem.solvers.moments import Moments
from tcell_fem.threads import serial_blas

RARE = 0.01
NOTED = 1e-6  # an unresolved outcome gets a warning if its chance may be more than this


def statistics(study: Study) -> Statistics:
    """The probability, mean time and deviation of every outcome, with their errors. No time stepping is done."""
    with serial_blas():
        result = summarise(study, adapt(study, prepare(study)))
    announce(result.warnings)
    return result


def summarise(study: Study, solution: Solution) -> Statistics:
    rates, expansion, space = solution.system.rates, solution.expansion, solution.problem.space
    outcomes, by_patch = (
        {name: outcome(expansion.moments(output), solution.errors[output]) for name, output in outputs.items()}
        for outputs in ({name: output for output, name in enumerate(rates.outcomes)}, rates.by_patch)
    )
    return Statistics(
        study=study,
        outcomes=outcomes,
        exit_by_patch=by_patch,
        specificity=specificity(study, {name: found.probability for name, found in outcomes.items()}),
        contact_time={
            arm.name: binding.chain.contact_time() if binding.rate else None
            for arm, binding in zip(study.all_arms, rates.arms, strict=True)
        },
        mesh=MeshSize(len(space.dofs), space.size, solution.problem.volume, space.degree),
        accuracy=solution.accuracy,
        warnings=(*solution.notes, *outcome_notes(solution.problem, outcomes)),
    )


def outcome_notes(problem: Discretisation, outcomes: dict[str, Outcome]) -> list[str]:
    notes = [
        f"{name} is too rare for this mesh to resolve: its chance is zero to within {found.error.probability:.0e}"
        if found.error.probability < RARE
        else f"{name} is not resolved on this mesh, so its times are left out"
        for name, found in outcomes.items()
        if found.mean_time is None and found.error.probability > NOTED
    ]
    return notes + [
        f"{term.factors[-1].key} is zero all over the mesh; if that is a surprise, note that formulas are in [units]"
        for term, sums in zip(
            (term.unweighted for term in problem.layout.terms), problem.operators.diagonals, strict=True
        )
        if term.factors and term.patch is None and not sums.any()
    ]


def specificity(study: Study, probabilities: dict[str, float]) -> float | None:
    activations = [probabilities[name] for name in study.activations]
    return probabilities[study.focus] / sum(activations) if len(activations) > 1 and sum(activations) > 0 else None


def announce(notes: tuple[str, ...]) -> None:
    for note in notes:
        warnings.warn(note, StudyWarning, stacklevel=3)


def outcome(moments: Moments, errors: Array) -> Outcome:
    """The moments with their errors; without the times if the probability cannot be told from zero."""
    probability, *of_times = errors.tolist()
    probability = min(probability, max(moments.probability, 1 - moments.probability))  # the truth is between 0 and 1
    doubt = 10 if moments.probability < 1e-4 else 1  # the estimate is optimistic about exponentially small chances
    if moments.mean_time is not None and moments.probability > doubt * probability:
        return Outcome(*moments, error=Passage(probability, *of_times))
    return Outcome(moments.probability, None, None, Passage(max(probability, abs(moments.probability)), None, None))
