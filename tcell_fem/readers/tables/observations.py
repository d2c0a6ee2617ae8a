"""The data for a fit, from a table with a row for each cell or for each time of some curves."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.model import Study, Units, quantities
from tcell_fem.model.observations import CENSORED, REMAINING, Observations
from tcell_fem.model.section import suggestion
from tcell_fem.readers.tables.observation_conditions import Conditions, check_keys, find_conditions, left_empty
from tcell_fem.readers.tables.observation_curves import find_curves, read_points, refuse
from tcell_fem.readers.tables.observation_header import (
    CURVE,
    SETTING,
    UNNAMED,
    Layout,
    find_layout,
    is_data,
    unknown_column,
)
from tcell_fem.readers.tables.observation_names import (
    CELLS,
    OUTCOME,
    SD,
    TIME,
    among,
    curves_of,
    is_curve,
    is_gap,
    outcomes_of,
)
from tcell_fem.readers.tables.sheets import Sheet, read_sheets
from tcell_fem.readers.tables.spreadsheet_errors import fault
from tcell_fem.readers.tables.table import Categories, Table
from tcell_fem.readers.tables.table_header import listed, shown

MAX_BYTES = 200_000_000
MAX_ROWS = 1_000_000


def read_observations(
    data: str | Path | Mapping[str, Sequence[Any]], study: Study, sheet: str | None = None
) -> Observations:
    """From a text file, a workbook, or the columns of a dict or a data frame, whose first row counts as line 2."""
    if taken := [name for name in study.activations if among(name, (OUTCOME, SD, CELLS, CENSORED, REMAINING))]:
        raise InputError(f"{taken[0]!r} has its own meaning in a data table; give the arm another name", "arms")
    if isinstance(data, str | os.PathLike):
        sheets, source = read_sheets(Path(data), sheet, MAX_BYTES, percentages=True), str(data)
    elif not hasattr(data, "keys"):
        raise InputError(f"the data must be a file's path, a dict of columns or a data frame, not {data!r:.60}")
    elif sheet is not None:
        raise InputError("only a workbook has sheets; remove `sheet`")
    else:
        sheets, source = [], "the data"
    try:
        chosen = _choose_sheet(sheets, study) if isinstance(data, str | os.PathLike) else Sheet.of_columns(data)
        source += "" if chosen.name is None else f", sheet {chosen.name!r}"
        found = _observations(chosen, study, source)
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    return found._replace(notes=tuple(f"{source}: {note}" for note in found.notes))


def _choose_sheet(sheets: list[Sheet], study: Study) -> Sheet:
    found = sheets if len(sheets) == 1 else [sheet for sheet in sheets if is_data(sheet.head, study)]
    if len(found) != 1:
        names = listed([str(sheet.name) for sheet in found or sheets])
        count = "several sheets have" if found else "no sheet has"
        raise InputError(f"{count} a `time` beside an `outcome` or a curve; choose one of {names} as the `sheet`")
    return found[0]


def _observations(sheet: Sheet, study: Study, source: str) -> Observations:
    sheet = Sheet.of_text(sheet.text())  # whose head shows a workbook's errors too
    layout = find_layout(sheet.head, study)
    check_keys(layout)
    table, numbers = _read(sheet, layout, study)
    lines, notes = (
        table.lines,
        [*layout.notes, *table.notes, *_check_unnamed(layout, table), *left_empty(layout, table)],
    )
    times = _times(layout, numbers, lines, study.units)
    conditions = find_conditions(layout, table, numbers, study)
    changes = tuple(conditions.changes)
    if column := layout.one(OUTCOME):
        outcomes = _outcomes(table.categories(column.place), lines, conditions)
        if not times.any() and (outcomes == CENSORED).all():
            raise InputError(f"line {lines[0]}: every cell is censored at time 0, so nothing was observed")
        return Observations(source, lines, times, outcomes, conditions.of_row, changes, notes=tuple(notes))
    curves = find_curves(layout, conditions, study.units)
    rows, names, values, sd, cells, more = read_points(layout, curves, numbers, table, conditions, study.units)
    used, condition = np.unique(conditions.of_row[rows], return_inverse=True)  # one with only empty values is none
    changes = tuple(changes[index] for index in used)
    return Observations(source, lines[rows], times[rows], names, condition, changes, values, sd, cells, (*notes, *more))


def _read(sheet: Sheet, layout: Layout, study: Study) -> tuple[Table, dict[int, Array]]:
    """With the numbers of each column, by its place. They are NaN where there is a gap, or a setting is text."""
    numeric = [column.place for column in layout.all(TIME) + layout.all(CURVE, SD, CELLS, SETTING)]
    textual = [column.place for column in layout.all(OUTCOME, SETTING, UNNAMED)]
    table = Table(sheet.text(), layout.header, numeric, textual, max_rows=MAX_ROWS, has_ids=False)
    if not len(table.lines):
        raise layout.error("there are no rows below this header; export the table again")

    def excused(place: int, field: str) -> bool:
        column = layout.columns[place]
        if column.role == SETTING:  # where #N/A, taken for a gap, would join two experiments
            return not fault(field)
        if column.role != TIME and is_gap(field):
            return True
        if column.role == CURVE and not is_curve(column.name, curves_of(study)):  # the name is the first thing wrong
            raise unknown_column(layout, column, curves_of(study))
        return False

    hundred_percent = {each.place: 100 if each.is_in_percent else 1 for each in layout.all(CURVE, SD, SETTING)}
    numbers = table.numbers(np.ones(len(table.lines), dtype=bool), excused, hundred_percent)
    return table, dict(zip(numeric, numbers.T, strict=True))


def _check_unnamed(layout: Layout, table: Table) -> list[str]:
    """Before the named columns, one without a name is an index of the rows; with a note if its values repeat."""
    first = next(column.place for column in layout.columns if column.role != UNNAMED)
    notes = []
    for place in (column.place for column in layout.all(UNNAMED)):
        texts = table.categories(place).values
        if any(texts) and place > first:
            raise layout.error(f"column {place + 1} has values but no name; name it or delete it")
        if any(texts) and len(texts) < len(table.lines):
            notes.append(f"column {place + 1} has no name and was passed over; if it sets a study key, name it so")
    return notes


def _times(layout: Layout, numbers: dict[int, Array], lines: Array, units: Units) -> Array:
    [column] = layout.all(TIME)
    times, seconds = numbers[column.place], column.size(quantities.TIME) if column.unit else units.seconds
    if seconds is None:
        raise layout.error(f"{shown(column.unit)} is not a unit of time; use one such as s, min, h or day")
    refuse(times < 0, lines, lambda row: f"the time {times[row]:g} is negative; count it from the cells' release")
    return times * (seconds / units.seconds) + 0.0  # which makes -0 into 0


def _outcomes(written: Categories, lines: Array, conditions: Conditions) -> Array:
    """Each is checked against its own condition, since the scheme decides which arms activate."""
    pairs = conditions.of_row * len(written.values) + written.codes
    _, firsts, kinds = np.unique(pairs, return_index=True, return_inverse=True)
    names = {}
    for row in np.sort(firsts).tolist():
        text, study = written.values[written.codes[row]], conditions.studies[conditions.of_row[row]]
        names[row] = among(text, outcomes_of(study))
        if names[row] is None:
            raise InputError(f"line {lines[row]}: {_no_outcome(text, study)}")
    return np.array([names[row] for row in firsts.tolist()])[kinds]


def _no_outcome(text: str, study: Study) -> str:
    choices = outcomes_of(study)
    if is_gap(text):
        return f"the outcome is missing; write `{CENSORED}` if the cell was still searching, or delete the row"
    if arm := among(text, [arm.name for arm in study.all_arms]):
        return f"{arm!r} is no outcome, since that arm does not activate; choose from {', '.join(choices)}"
    return f"unknown outcome {shown(text)}; {suggestion(text, choices)}"
