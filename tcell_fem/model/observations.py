"""What was measured, as a fit needs it."""

from typing import Any, NamedTuple

from tcell_fem.arrays import Array

CENSORED = "censored"  # the outcome of a cell that was still searching when observation stopped
REMAINING = "remaining"  # the curve of free plus bound cells


class Observations(NamedTuple):
    """Each array has an entry for every observation: a cell, or one point of one curve. All is in the study's units."""

    source: str  # what messages call the table
    lines: Array  # of the table
    times: Array
    quantities: Array  # of text: a cell's outcome, or the column of flux.csv that the point belongs to
    condition: Array  # an index into `conditions`
    conditions: tuple[dict[str, Any], ...]  # each experiment's changes to the study; just {} if there is only one
    values: Array | None = None  # of the points; None if the rows are cells
    sd: Array | None = None  # of each point, if it is known
    cells: Array | None = None  # or how many cells each share was counted among
    notes: tuple[str, ...] = ()  # what a user should know about how the table was read
