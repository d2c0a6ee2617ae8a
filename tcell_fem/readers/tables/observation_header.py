"""The header of a data table: what each column holds, and in which unit."""

import re
from itertools import zip_longest
from typing import NamedTuple

from tcell_fem.errors import InputError
from tcell_fem.model import Study, quantities
from tcell_fem.model.quantities import Dimension, unit_size
from tcell_fem.model.section import suggestion
from tcell_fem.readers.tables.observation_names import (
    CELLS,
    OUTCOME,
    SD,
    TIME,
    among,
    curves_of,
    is_curve,
    is_gap,
    patch_curve,
    study_key,
)
from tcell_fem.readers.tables.sheets import HEADER_LINES
from tcell_fem.readers.tables.table import records
from tcell_fem.readers.tables.table_header import (
    COMMENT,
    Header,
    begins_comment,
    is_number,
    likeliest,
    possible_headers,
    shown,
)

CURVE, SETTING, UNNAMED = "curve", "setting", "unnamed"  # the roles of columns, beside those named for theirs

_FORMS = "a data table has `time` and `outcome`, or `time` and curves such as `cumulative_cognate`"
_OWN_ROLES = (TIME, OUTCOME, SD, CELLS)
_BRACKETED = re.compile(r"(.*?)[\s,/]*(?:\((.*)\)|\[(.*)\]|(?:\bin )?(%))", re.DOTALL)
_AFTER_TIME = re.compile(r"time[\s_.,/:-]+(?:in[\s_.]+)?([^\W\d]+)\.?", re.IGNORECASE)  # time/h, time_min, R's time..h.
_ROW_INDEX = re.compile(r"|Unnamed: \d+|\.\.\.\d+")  # as pandas and R leave it, or name it on reading it back
_PURE = ("1", "-", "–", "fraction", "share", "probability")  # the ways to say that a number has no dimension
_COUNTS = ("n", "count", "cells", *_PURE)
_UNITS_LABEL = re.compile(r"units?:?", re.IGNORECASE)
_TIME_UNIT = re.compile(
    r"\b(seconds|minutes|hours|days)\b|(\bin |[(\[]|\b(units?|time)\W+)(s|sec|min|h|hrs?|d)\b", re.IGNORECASE
)


class Column(NamedTuple):
    place: int
    role: str
    name: str  # as written, without the unit; or the study's key
    unit: str = ""

    @property
    def is_pure(self) -> bool:
        return self.unit.lower() in _PURE

    @property
    def is_in_percent(self) -> bool:
        return "%" in self.unit or "percent" in self.unit.lower()

    def size(self, dimension: Dimension) -> float | None:
        """Of its unit, in metres and seconds; None if that is not a unit of this dimension."""
        return 1.0 if self.is_pure and dimension == quantities.RATIO else _size(self.unit, dimension)


class Layout(NamedTuple):
    header: Header  # whose line is that of the units, if they have a row
    line: int  # of the names
    columns: list[Column]
    notes: list[str]

    def all(self, *roles: str) -> list[Column]:
        return [column for column in self.columns if column.role in roles]

    def one(self, role: str) -> Column | None:
        return next(iter(self.all(role)), None)

    def error(self, message: str) -> InputError:
        return InputError(f"line {self.line}: {message}")


def is_data(head: list[str], study: Study) -> bool:
    """Whether a line names a time and something observed."""
    return _header(head, study)[0] == 3


def find_layout(head: list[str], study: Study) -> Layout:
    header = _header(head, study)[1]
    if header is None:
        if not any(map(str.strip, head)):
            raise InputError(f"it is empty; {_FORMS}")
        raise InputError(f"none of the first {HEADER_LINES} lines names the columns; {_FORMS}")
    header, line = _with_row_names(header, head), header.line
    columns = [_column(place, name) for place, name in enumerate(header.names)]
    columns = [each._replace(name=study_key(each.name, study)) if each.role == SETTING else each for each in columns]
    layout = Layout(header, line, columns, [])
    _check_roles(layout, study)
    layout = _with_units_above(_with_units_row(layout, head), head)
    for column in layout.all(OUTCOME, CELLS):
        if column.unit.lower() not in ("", *_COUNTS):
            raise InputError(f"line {layout.header.line}: `{column.name}` has no unit; remove {shown(column.unit)}")
    remarks = "\n".join([*head[: line - 1], *(text for text in head[line:] if text.startswith(COMMENT))])
    if not layout.all(TIME)[0].unit and (said := _TIME_UNIT.search(remarks)):
        layout.notes.append(
            f"a title or a comment says {shown(said[0].strip('(['))}, but times were read in the study's unit of "
            f"{study.units.time}; a header such as `time (h)` gives another"
        )
    return layout


def _header(head: list[str], study: Study) -> tuple[int, Header | None]:
    """The best of the lines, with its score: 2 if it names the time, and 1 more for something observed."""
    curves, scored = set(curves_of(study)), dict[int, list[Header]]()
    for header in map(_tidied, possible_headers(head)):
        if not header.names or is_number(header.names[0]):
            continue
        columns = [_column(place, name) for place, name in enumerate(header.names[:2000])]
        observes = any(c.role == OUTCOME or is_curve(c.name, curves) for c in columns)
        scored.setdefault(2 * any(c.role == TIME for c in columns) + observes, []).append(header)
    best = max(scored, default=0)
    return best, likeliest(scored[best]) if best else None


def _tidied(header: Header) -> Header:
    """Without a comment's mark; and where spaces separate the names, with each unit beside its name again."""
    names: list[str] = []
    for name in header.names:
        if header.delimiter == " " and names and (name.startswith(("(", "[")) or _is_open(names[-1])):
            names[-1] += f" {name}"
        else:
            names.append(name if names or not header.is_comment else name.lstrip("#/% "))
    return header._replace(names=names)


def _is_open(name: str) -> bool:
    return name.count("(") + name.count("[") > name.count(")") + name.count("]")


def _with_row_names(header: Header, head: list[str]) -> Header:
    """R's write.table numbers the rows, in quotes, and leaves that column out of the header."""
    row = next(records("\n".join(head), header.delimiter, header.line), (0, 0, []))[2]
    if len(row) == len(header.names) + 1 and row[-1] and re.match(r'"\d+"[ \t]', head[header.line]):
        return header._replace(names=["", *header.names])
    return header


def _column(place: int, written: str) -> Column:
    name, unit = " ".join(written[:200].split()), ""
    if _ROW_INDEX.fullmatch(name):
        return Column(place, UNNAMED, "")
    if bracketed := _BRACKETED.fullmatch(name):
        name, unit = bracketed[1], _unit(bracketed[2] or bracketed[3] or bracketed[4] or "")
    elif (loose := _AFTER_TIME.fullmatch(name)) and _size(loose[1], quantities.TIME):
        name, unit = TIME, loose[1]
    if role := among(name, _OWN_ROLES):
        return Column(place, role, role, unit)
    return Column(place, SETTING if "." in name and not patch_curve(name) else CURVE, name or written, unit)


def _unit(text: str) -> str:
    """As a study would have it after a number."""
    text = text.strip()
    if is_gap(text) and text not in _PURE:
        return ""
    text = re.sub(r"^(1 ?/|per\b) ?", "/ ", text.removeprefix("in ").replace("−", "-"), flags=re.IGNORECASE)
    return re.sub(r"(?<=[^\W\d])(-\d|[23])\b", r"^\1", text)  # h-1, um2


def _size(unit: str, dimension: Dimension) -> float | None:
    try:
        return unit_size(unit.lower() if unit[:1].isdigit() else f"1 {unit.lower()}", dimension)
    except InputError:
        return None


def _check_roles(layout: Layout, study: Study) -> None:
    names = [column.name for column in layout.columns if column.role != UNNAMED]
    for name in (column.name for column in layout.all(*_OWN_ROLES, SETTING)):
        if names.count(name) > 1:
            raise layout.error(f"{names.count(name)} columns are named {shown(name)}; keep one")
    if not layout.one(TIME):
        other = next((column.name for column in layout.all(CURVE) if not is_curve(column.name, curves_of(study))), None)
        raise layout.error(
            "no column is named `time`; " + (f"if {shown(other)} is that, rename it" if other else _FORMS)
        )
    if not layout.all(OUTCOME, CURVE):
        raise layout.error(f"no column holds what was observed; {_FORMS}")
    if layout.one(OUTCOME):
        for column in layout.all(CURVE, SD, CELLS):
            if column.role == CURVE and not is_curve(column.name, curves_of(study)):
                raise unknown_column(layout, column, [])
            raise layout.error(
                f"`outcome` makes each row a cell, but {shown(column.name)} belongs to curves; keep one of these forms"
            )
    if layout.one(SD) and layout.one(CELLS):
        raise layout.error("both `sd` and `cells` say how precise the points are; keep one")


def unknown_column(layout: Layout, column: Column, curves: list[str]) -> InputError:
    remedy = suggestion(column.name, [*curves[:40], *(_OWN_ROLES if curves else (TIME, OUTCOME))])
    if not remedy.endswith("?"):
        remedy += " and study keys such as kinetics.forward, or delete it"
    return layout.error(f"unknown column {shown(column.name)}; {remedy}")


def _with_units_row(layout: Layout, head: list[str]) -> Layout:
    """A row of units below the names comes before any number, and may be written as a comment."""
    time = layout.all(TIME)[0].place
    for line, end, row in records("\n".join(head), layout.header.delimiter, layout.line):
        is_comment = _is_comment(row)
        units = _units_in(row, layout.header.delimiter)
        of_time = units[time] if time < len(units) else ""
        has_values = any(re.match(r"[-+.]?\d", unit) for unit in (of_time, *set(units).difference(_PURE)))
        if not has_values and (_size(of_time, quantities.TIME) if of_time else any(map(_is_unit, units))):
            notes = [f"the comment on line {line} was read as a row of units"] * is_comment
            header = layout.header._replace(line=end)
            return layout._replace(notes=notes, header=header, columns=_in_units(layout, units, line))
        if not is_comment and any(field.strip(" -=_") for field in row):
            break
    return layout


def _with_units_above(layout: Layout, head: list[str]) -> Layout:
    """A title may look like a unit, so such a row must hold nothing else, and a note says how it was taken."""
    rows = [row for row in possible_headers(head[: layout.line - 1]) if row.delimiter == layout.header.delimiter]
    for row in reversed(rows):
        units = _units_in(row.names, row.delimiter)
        if units and _UNITS_LABEL.fullmatch(units[0]):
            units[0] = ""
        pairs = [(column, unit) for column, unit in zip(layout.columns, units, strict=False) if unit]
        suited = [(column, unit) for column, unit in pairs if _suits(column, unit)]
        telling = [(column, unit) for column, unit in suited if _is_unit(unit) and not _are_alike(unit, column.unit)]
        if not telling:
            continue
        said = ", ".join(f"{shown(column.name)} in {shown(unit.replace('/ ', '1/'))}" for column, unit in telling)
        is_initial = len(suited) == 1 and re.fullmatch("[A-Z]", suited[0][1])  # such as a figure's panel
        if len(suited) == sum(map(bool, units)) and not is_initial:
            note = f"line {row.line} was read as a row of units: {said}"
            return layout._replace(columns=_in_units(layout, units, row.line), notes=[*layout.notes, note])
        layout.notes.append(
            f"line {row.line} was passed over as a title; if it means {said}, put each unit in brackets after its name"
        )
    return layout


def _is_comment(row: list[str]) -> bool:
    return bool(row) and begins_comment(row[0]) and not re.fullmatch(r"%( ?/ ?\w+)?", row[0].strip())


def _units_in(row: list[str], delimiter: str) -> list[str]:
    """What its fields would mean as units."""
    fields = list(row)
    if _is_comment(row):
        fields[0] = re.sub(r"^[#/%]+\s*(units?:?)?", "", row[0], flags=re.IGNORECASE)
        if delimiter == " " and not fields[0]:
            del fields[0]
    return [_unit(re.sub(r"^[(\[](.*)[)\]]$", r"\1", field.strip())) for field in fields]


def _suits(column: Column, unit: str) -> bool:
    if re.match(r"[-+.]?\d", unit):  # as in the title "Day, 1"
        return False
    if column.role == TIME:
        return bool(_size(unit, quantities.TIME))
    if unit.lower() in _COUNTS:
        return True
    if column.role in (CURVE, SD):
        return bool(_size(unit, quantities.RATIO) or _size(unit, quantities.RATE))
    return column.role == SETTING and _is_unit(unit)


def _in_units(layout: Layout, units: list[str], line: int) -> list[Column]:
    other = "above" if line > layout.line else "below"
    return [_in_unit(*pair, line, other) for pair in zip_longest(layout.columns, units[: len(layout.columns)])]


def _is_unit(text: str) -> bool:
    return bool(text) and any(_sizes(text))


def _are_alike(unit: str, other: str) -> bool:
    return unit == other or (_is_unit(unit) and _sizes(unit) == _sizes(other))


def _sizes(unit: str) -> list[float | None]:
    dimensions = (quantities.RATIO, quantities.RATE, quantities.DIFFUSIVITY, quantities.LENGTH, quantities.PER_LENGTH)
    return [_size(unit, each) for each in (*dimensions, quantities.TIME)]


def _in_unit(column: Column, unit: str | None, line: int, other: str) -> Column:
    if not unit or column.role == UNNAMED:
        return column
    if column.unit and not _are_alike(column.unit, unit):
        raise InputError(
            f"line {line}: {shown(column.name)} is in {shown(unit)} here, but in {shown(column.unit)} {other}; keep one"
        )
    return column._replace(unit=unit)
