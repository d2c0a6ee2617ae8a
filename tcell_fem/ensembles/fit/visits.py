"""The sign that cells were looked at only at visits, although the likelihood takes their times as exact."""

import math
from collections.abc import Iterator

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.model import Units
from tcell_fem.model.observations import CENSORED, Observations

NOTICEABLE = 0.5  # standard errors: with such a bias, a 95% interval holds the truth 92% of the time
COARSE = 0.05  # of the times' spread: a bias that matters however few the cells are
FEWEST_TIES = 3  # fewer come by chance, even among a few cells


def tied_times(data: Observations, units: Units) -> Iterator[str]:
    """A warning, if ties show that the times may be late by enough to move the estimates.

    What is found at a visit happened, on average, half way since the one before.
    """
    seen = data.quantities != CENSORED
    cells = np.count_nonzero(seen)
    tied, total_wait, bias = 0, 0.0, 0.0
    for condition in range(len(data.conditions)):
        own = seen & (data.condition == condition)
        for outcome in np.unique(data.quantities[own]):
            times = data.times[own & (data.quantities == outcome)]
            repeats, wait = _waits(times)
            spread = max(min(times.std(), np.median(times)), wait / len(times))
            tied += repeats
            total_wait += wait
            bias += wait / 2 / spread / cells if wait else 0.0
    if tied >= FEWEST_TIES and (bias > COARSE or bias * math.sqrt(cells) > NOTICEABLE):
        yield (
            f"{data.source}: {tied:,} of {cells:,} times are tied with another, as when cells are looked at only at "
            f"visits, here about {_duration(total_wait / tied * units.seconds)} apart. The fit takes each time as "
            "exact. If it is that of the visit after the event, rates come out too slow, and the intervals may well "
            "miss the truth. Give the time half way between the two visits instead. Such times, like rounded ones, "
            "are still tied, but have far less bias"
        )


def _waits(times: Array) -> tuple[int, float]:
    """How many times repeat another; and the sum, over those, of the time since the last different one."""
    distinct, counts = np.unique(times, return_counts=True)
    return int((counts - 1).sum()), float((counts - 1) @ np.diff(distinct, prepend=0))


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86_400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds:.3g} s"
