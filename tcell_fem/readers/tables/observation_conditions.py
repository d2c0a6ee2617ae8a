"""The experiments in a data table: what its columns of study keys set, row by row."""

import math
import re
import tomllib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.model import Study
from tcell_fem.model.quantities import has_unit
from tcell_fem.model.section import suggestion
from tcell_fem.readers.tables.observation_header import SETTING, Column, Layout
from tcell_fem.readers.tables.observation_names import is_gap
from tcell_fem.readers.tables.table import Table
from tcell_fem.readers.tables.table_header import shown

MAX_CONDITIONS = 200

_SHARED = ("units", "solver", "output")
_DATE = re.compile(r"\d{4}-\d\d-\d\d.*|\d{1,4}/\d\d?/\d{2,4}")  # which would pass for arithmetic


class Conditions(NamedTuple):
    of_row: Array  # an index into the others, which are in order of appearance
    changes: list[dict[str, Any]]
    studies: list[Study]


def check_keys(layout: Layout) -> None:
    tables = [name for name in Study.model_fields if name not in _SHARED]
    for key in (column.name for column in layout.all(SETTING)):
        table = key.partition(".")[0]
        if table in _SHARED:
            raise layout.error(f"{shown(key)} cannot be a column, as all rows share [{table}]; set it in the study")
        if table not in tables:
            raise layout.error(
                f"unknown column {shown(key)}; a name with a dot is a study key, but there is no table "
                f"{shown(table)}; {suggestion(table, tables)}"
            )


def find_conditions(layout: Layout, table: Table, numbers: dict[int, Array], study: Study) -> Conditions:
    """`numbers` has each column by its place, with NaN for text."""
    columns = [(column, table.categories(column.place)) for column in layout.all(SETTING)]
    spelling = np.zeros(len(table.lines), dtype=int)  # the same for rows whose settings are written alike
    for _, texts in columns:
        spelling = np.unique(spelling * len(texts.values) + texts.codes, return_inverse=True)[1]
    firsts = np.unique(spelling, return_index=True)[1]
    conditions, indices = Conditions(spelling, [], []), np.zeros(len(firsts), dtype=int)
    for row in np.sort(firsts).tolist():
        try:
            fields = ((column, texts.values[texts.codes[row]]) for column, texts in columns)
            changes = {c.name: _value(c, text, float(numbers[c.place][row])) for c, text in fields if not is_gap(text)}
            indices[spelling[row]] = _added(conditions, changes, study)
        except InputError as error:
            raise InputError(f"line {table.lines[row]}: {error}") from None
    return conditions._replace(of_row=indices[spelling])


def left_empty(layout: Layout, table: Table) -> Iterator[str]:
    """A note on each key that is empty below a value, where a spreadsheet's user may mean "as above"."""
    for column in layout.all(SETTING):
        texts = table.categories(column.place)
        is_empty = np.array([not text for text in texts.values])[texts.codes]
        for line in table.lines[1:][is_empty[1:] & ~is_empty[:-1]][:1]:
            yield f"line {line}: {column.name} is empty, so it has the study's value, and not the one above"


def _added(conditions: Conditions, changes: dict[str, Any], study: Study) -> int:
    """A key that is set to the study's own value is not one that is left, since a fit may move the study's."""
    if changes in conditions.changes:
        return conditions.changes.index(changes)
    changed = study.replace(changes) if changes else study
    for index, (known, result) in enumerate(zip(conditions.changes, conditions.studies, strict=True)):
        if known.keys() == changes.keys() and result == changed:
            return index
    if len(conditions.changes) == MAX_CONDITIONS:
        raise InputError(
            f"there are more conditions than the limit of {MAX_CONDITIONS}; round the settings, to join them"
        )
    conditions.changes.append(changes)
    conditions.studies.append(changed)
    return len(conditions.changes) - 1


def _value(column: Column, text: str, number: float) -> Any:
    if math.isnan(number):
        return _from_text(column, text)
    if not column.unit or column.is_pure:
        return number
    if not has_unit(quantity := f"{number!r}".removesuffix(".0") + f" {column.unit}"):
        raise InputError(f"the header's {shown(column.unit)} is not a unit, such as 1/h or um^2/min", column.name)
    return quantity


def _from_text(column: Column, text: str) -> Any:
    if text.lower() in ("inf", "infinity", "∞"):
        return math.inf
    if _DATE.fullmatch(text):
        raise InputError(f"{shown(text)} is a date, as a spreadsheet makes of 1/2; write a decimal", column.name)
    if has_unit(pointed := text.replace(",", ".")):
        if re.match(r"[1-9]\d{0,2},\d{3}(?!\d)", text):
            raise InputError(f"in {shown(text)}, ',' could mark decimals or thousands; write it without", column.name)
        return pointed
    if column.unit and not column.is_pure:
        raise InputError(f"{shown(text)} is not a number, so it cannot be in {shown(column.unit)}", column.name)
    if text.startswith("["):
        with suppress(ValueError, RecursionError):
            return tomllib.loads(f"list = {text}")["list"]
    if column.name.endswith((".scheme", ".shape")):
        return text.lower()
    return {"true": True, "false": False}.get(text.lower(), text)
