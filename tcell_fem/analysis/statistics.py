"""The statistics of a study, from stationary solves."""

import warnings
from dataclasses import asdict

from tcell_fem.analysis.adapt import Solution, adapt
from tcell_fem.analysis.domain import prepare
from tcell_fem.analysis.results import MeshSize, Outcome, Passage, Statistics
from tcell_fem.arrays import Array
from tcell_fem.errors import StudyWarning
from tcell_fem.model import Study
from tcell_fem.solvers.moments import Moments
from tcell_fem.threads import serial_blas


def statistics(study: Study) -> Statistics:
    """The probability, mean time and deviation of every outcome, with their errors. No time stepping is done."""
    with serial_blas():
        result = summarise(study, adapt(study, prepare(study)))
    announce(result.warnings)
    return result


def summarise(study: Study, solution: Solution) -> Statistics:
    rates, expansion, space = solution.system.rates, solution.expansion, solution.problem.space
    outcomes = {name: _outcome(expansion.moments(i), solution.errors[i]) for i, name in enumerate(rates.outcomes)}
    notes = [
        f"{name} is too rare for this mesh to resolve: its chance is zero to within {outcome.error.probability:.0e}"
        for name, outcome in outcomes.items()
        if outcome.mean_time is None and outcome.error.probability > 1e-6
    ]
    notes += [
        f"{term.factors[-1].key} is zero all over the mesh; if that is a surprise, note that formulas are in [units]"
        for term, sums in zip(solution.problem.layout.terms, solution.system.operators.diagonals, strict=True)
        if term.factors and term.patch is None and not sums.any()
    ]
    by_patch = {
        name: Passage(*resolved(expansion.moments(output), outcomes["exit"].error.probability))
        for output, name in enumerate(rates.patches, start=len(outcomes))
    }
    return Statistics(
        study=study,
        outcomes=outcomes,
        exit_by_patch={} if rates.patches == ("untagged",) else by_patch,
        specificity=specificity(study, {name: outcome.probability for name, outcome in outcomes.items()}),
        contact_time={
            arm.name: binding.chain.contact_time() if binding.rate else None
            for arm, binding in zip(study.all_arms, rates.arms, strict=True)
        },
        mesh=MeshSize(len(space.dofs), space.size, solution.problem.volume),
        accuracy=solution.accuracy,
        warnings=(*solution.notes, *notes),
    )


def specificity(study: Study, probabilities: dict[str, float]) -> float | None:
    activations = list(probabilities.values())[:-2]
    return probabilities[study.focus] / sum(activations) if len(activations) > 1 and sum(activations) > 0 else None


def resolved(moments: Moments, error: float) -> Moments:
    """The moments, without the times if the probability cannot be told from zero."""
    doubt = 10 if moments.probability < 1e-4 else 1  # the estimate is optimistic about exponentially small chances
    return moments if moments.probability > doubt * error else Moments(moments.probability, None, None)


def announce(notes: tuple[str, ...]) -> None:
    for note in notes:
        warnings.warn(note, StudyWarning, stacklevel=3)


def _outcome(moments: Moments, errors: Array) -> Outcome:
    probability, *of_times = errors.tolist()
    passage = Passage(*resolved(moments, probability))
    error = (
        Passage(max(probability, abs(passage.probability)), None, None)
        if passage.mean_time is None
        else Passage(probability, *of_times)
    )
    return Outcome(**asdict(passage), error=error)
