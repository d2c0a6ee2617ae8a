"""An outcome's statistics with their errors, as far as the mesh can tell its chance from zero."""

from tcell_fem.arrays import Array
from tcell_fem.results.types import Outcome, Passage
from tcell_fem.solvers.moments import Moments

NOTED = 1e-6  # an unresolved outcome gets a warning if its chance may be more than this
FAINT, OPTIMISM = 1e-4, 10  # the error of a smaller chance, which falls exponentially, may be this many times more


def outcome(moments: Moments, errors: Array) -> Outcome:
    """The moments with their errors; without the times if the probability cannot be told from zero."""
    probability, *of_times = errors.tolist()
    probability = min(probability, max(moments.probability, 1 - moments.probability))  # the truth is between 0 and 1
    doubt = OPTIMISM if moments.probability < FAINT else 1
    if moments.mean_time is not None and moments.probability > doubt * probability:
        return Outcome(*moments, error=Passage(probability, *of_times))
    return Outcome(moments.probability, None, None, Passage(max(probability, abs(moments.probability)), None, None))
