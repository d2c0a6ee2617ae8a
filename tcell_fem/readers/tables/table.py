"""The rows under a header, as columns of numbers and of text, with the line that each row came from."""

import csv
import io
import re
from array import array
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from itertools import compress, islice
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.model.quantities import LARGEST
from tcell_fem.readers.tables.sheets import split
from tcell_fem.readers.tables.spreadsheet_errors import fault, is_error, is_not_available
from tcell_fem.readers.tables.table_header import COMMENT, Header, begins_comment, is_number, possible_headers, shown

_SUMMARIES = {
    spelling
    for word in ("Mean", "Average", "Median", "SD", "Min", "Max", "Sum", "Total")
    for spelling in (word, word.lower(), word.upper())
}
_END = "\0"  # of a value, in the one string that holds them all; no text file has it


class Categories(NamedTuple):
    """A column of text: its distinct values in order of appearance, and which of them each row has."""

    values: list[str]
    codes: Array

    def merged(self, key: Callable[[str], object]) -> "Categories":
        """With the values that have one key taken as the first of them."""
        firsts: dict[object, int] = {}
        codes = np.array([firsts.setdefault(key(value), code) for code, value in enumerate(self.values)])
        return Categories(self.values, codes[self.codes]).of(slice(None))

    def of(self, rows: Array | slice) -> "Categories":
        present, codes = np.unique(self.codes[rows], return_inverse=True)
        return Categories([self.values[code] for code in present.tolist()], codes)


def records(text: str, delimiter: str, after: int = 0) -> Iterator[tuple[int, int, list[str]]]:
    """The first line, the last line and the fields of each record below the line `after`."""
    lines: Iterator[str] = islice(split(text, "\n"), after, None)
    reader = csv.reader(
        map(str.strip, lines) if delimiter == " " else lines, delimiter=delimiter, skipinitialspace=True
    )
    line = after + 1
    try:
        for row in reader:
            end = after + reader.line_num
            yield line, end, row
            line = end + 1
    except csv.Error:
        raise InputError(f"line {line}: a field is too long; look for a quotation mark that is not closed") from None


class Table:
    """Reads the `numeric` and `textual` columns, passing over blank lines and comments, and checks that rows are whole.

    `is_label` tells a name or a unit from a value, so that `label_rows` can hold those above and below the header.
    `has_ids` says that the first column may hold any text, so that a row of values may begin as a comment does.
    """

    def __init__(
        self,
        text: str,
        header: Header,
        numeric: Sequence[int],
        textual: Sequence[int] = (),
        *,
        max_rows: int,
        is_label: Callable[[str], bool] = lambda field: False,
        has_ids: bool = True,
    ) -> None:
        self.header, self.numeric, self.textual, self._is_label = header, list(numeric), list(textual), is_label
        self._has_ids = has_ids
        self.notes: list[str] = []
        self.first_row: list[str] = []
        self.with_percent_signs: set[int] = set()  # the columns in which `numbers` has met any
        self.label_rows: list[tuple[int, list[str]]] = []  # the line, and its fields in the numeric columns
        self._values: list[str] = []  # each row's numbers as written, separated by _END
        self._texts: dict[tuple[str, ...], int] = {}  # each distinct row of the textual columns, with its code
        self._remarks: dict[str, list[int]] = {}
        self._read_labels_above(text)
        self.lines, self._codes = self._read(text, max_rows)
        self._check_texts()
        for remark, lines in self._remarks.items():
            self.notes.append(f"{remark} on line {lines[0]}" + (f" and {len(lines) - 1:,} more" if lines[1:] else ""))

    def categories(self, column: int) -> Categories:
        place = self.textual.index(column)
        return Categories([texts[place].strip() for texts in self._texts], self._codes).merged(str)

    def numbers(
        self,
        rows: Array,
        excused: Callable[[int, str], bool] = lambda column, field: False,
        hundred_percent: Mapping[int, float] | None = None,
    ) -> Array:
        """The numeric columns in the rows of a mask. What other rows hold does not matter.

        A field that is not a finite number is refused, unless it is `excused` in its column; it is then NaN.
        A number may have a percent sign in the columns of `hundred_percent`, which says what 100% is in each.
        """
        numbers = _Numbers(_END.join(compress(self._values, rows.tolist())), self.lines[rows], self)
        return numbers.read(excused, hundred_percent or {})

    def _read_labels_above(self, text: str) -> None:
        above = list(islice(split(text, "\n"), max(self.header.line - 1, 0)))
        for row in possible_headers(above):
            fields = [row.names[index] if index < len(row.names) else "" for index in self.numeric]
            labels = [field if self._is_label(field) else "" for field in fields]
            if row.delimiter == self.header.delimiter and sum(map(bool, labels)) > 1:
                self.label_rows.append((row.line, labels))

    def _check_texts(self) -> None:
        """Text sorts the rows, so an error in it would join or drop them. A column of numbers has its own checks."""
        for column in (column for column in self.textual if column not in self.numeric):
            values, codes = self.categories(column) if len(self.lines) else ([], self._codes)
            for code, value in enumerate(values):
                if cause := fault(value):
                    where = f"line {self.lines[np.argmax(codes == code)]}: {shown(self.header.names[column])}"
                    if not is_not_available(value):
                        raise InputError(f"{where} is {cause}")
                    self.notes.append(f"{where} is {value}, so that row's group is unknown; mend it if it matters")

    def _read(self, text: str, max_rows: int) -> tuple[Array, Array]:
        named, lead, first = len(self.header.names), self.numeric[0], self.first_row
        numbers, texts = _getter(self.numeric), _getter(self.textual)
        lines, codes, values, known = array("q"), array("q"), self._values, self._texts
        for line, end, row in records(text, self.header.delimiter, self.header.line):
            if end > line:
                self._check_line_breaks(row, line, end)
            usual = len(row) == len(first) > 0 and row[lead][-1:].isdigit() and row[lead][0] in "-0123456789"
            if (not usual or row[0].startswith(COMMENT)) and not self._holds_values(row, line):
                continue
            if not first:
                first += row
            if len(row) != len(first) or len(row) < named or any(map(str.strip, row[named:])):
                raise self._misshapen(row, line, lines)
            if not _SUMMARIES.isdisjoint(row[:2]):
                label = row[0] if row[0] in _SUMMARIES else row[1]
                raise InputError(f"line {line}: the row {label!r} is a summary, not a cell; delete it")
            if len(values) == max_rows:
                raise InputError(f"there are more rows than the limit of {max_rows:,}; keep a random sample of them")
            values.append(_END.join(numbers(row)))
            codes.append(known.setdefault(texts(row), len(known)))
            lines.append(line)
        return np.array(lines), np.array(codes)

    def _check_line_breaks(self, row: list[str], line: int, end: int) -> None:
        """A quoted field may hold line breaks, but one that holds a row's worth of delimiters has swallowed rows."""
        if max(field.count(self.header.delimiter) for field in row) >= len(self.header.names) - 1:
            raise InputError(f"line {line}: a quotation runs on to line {end}; close it or delete the quotation mark")
        self._remark("a quoted field runs over several lines", line)

    def _holds_values(self, row: list[str], line: int) -> bool:
        if not any(field.strip(" \t\xa0-=_") for field in row):  # blank, or a rule
            return False
        fields = [row[index] for index in self.numeric if index < len(row)]
        if len(fields) == len(self.numeric) and self._is_header(fields, line):
            return False
        if not begins_comment(row[0]):
            return True
        if not self._has_ids:
            if len(row) >= len(self.header.names) and is_error(row[0]):  # a column too narrow for its number
                return True
            self._remark("skipped a comment", line)
            return False
        damaged = all(field.startswith("#") for field in fields)  # a spreadsheet's #N/A or #DIV/0!
        holds = len(row) >= len(self.header.names) and (damaged or any(map(is_number, fields)))
        self._remark(f"read a row that begins with {row[0][0]} as a cell" if holds else "skipped a comment", line)
        return holds

    def _is_header(self, fields: list[str], line: int) -> bool:
        repeated = [field.strip('\ufeff" ') for field in fields] == [self.header.names[index] for index in self.numeric]
        if not repeated and not all(map(self._is_label, fields)):
            return False
        if not self.first_row:
            self.label_rows.append((line, fields))
        elif repeated:
            self._remark("joined the tables whose header is repeated", line)
        else:
            raise InputError(f"line {line}: another table begins, with {shown(fields[0])}; keep one table in the file")
        return True

    def _misshapen(self, row: list[str], line: int, lines: Sequence[int]) -> InputError:
        other = f"line {lines[0]} has {len(self.first_row)}" if len(row) != len(self.first_row) else ""
        return InputError(
            f"line {line}: {shown(self.header.delimiter.join(row))} has {len(row)} fields, but "
            f"{other or f'the table has {len(self.header.names)} columns'}, so a row is cut short or shifted; "
            "mend or delete it, and quote any value that contains the delimiter, such as a decimal comma"
        )

    def _remark(self, remark: str, line: int) -> None:
        self._remarks.setdefault(remark, []).append(line)


def _getter(columns: list[int]) -> Callable[[list[str]], tuple[str, ...]]:
    if len(columns) > 1:
        return itemgetter(*columns)
    return (lambda row: (row[columns[0]],)) if columns else (lambda row: ())


class _Numbers:
    """Reads numbers with one decimal mark, a point or a comma, for the whole table."""

    def __init__(self, values: str, lines: Array, table: Table) -> None:
        self.values, self.lines, self.table, self.width = values, lines, table, len(table.numeric)

    def read(self, excused: Callable[[int, str], bool], hundred_percent: Mapping[int, float]) -> Array:
        signed = self._without_percent_signs(hundred_percent)
        plain = self.values.replace(",", ".").replace("−", "-").replace("_", "?")  # float() would accept 1_000
        try:
            numbers = np.fromiter(map(float, split(plain, _END)), dtype=float)
        except ValueError:
            numbers = np.fromiter(map(_float_or_nan, split(plain, _END)), dtype=float)
        if (bad := np.flatnonzero(~(np.abs(numbers) < LARGEST))).size:
            self._leave_out(bad.tolist(), excused)
            numbers[bad] = np.nan
        self._check_decimal_mark(len(numbers) - len(bad))
        for place, column in enumerate(self.table.numeric):
            own = slice(place, None, self.width)
            if signed is not None and signed[own].any():
                self._convert(numbers[own], signed[own], place, hundred_percent[column])
        return numbers.reshape(-1, self.width)

    def _without_percent_signs(self, columns: Container[int]) -> Array | None:
        """Which values had one."""
        if "%" not in self.values:
            return None
        values = self.values.split(_END)
        signed = np.zeros(len(values), dtype=bool)
        for index, value in enumerate(values):
            number = value.strip().removesuffix("%")
            if "%" in value and self.table.numeric[index % self.width] in columns and is_number(number):
                values[index] = number.strip()
                signed[index] = True
        self.values = _END.join(values)
        return signed

    def _convert(self, numbers: Array, signed: Array, place: int, hundred_percent: float) -> None:
        """One column, in place. Among percentages, a bare 0.15 may be a cell that shows 15% once it is formatted."""
        doubtful = ~signed & (numbers > 0) & (numbers <= 1)
        if hundred_percent != 1 and doubtful.any():
            first = self._value(int(doubtful.argmax()) * self.width + place)
            raise InputError(
                f"{first} among values with a % sign, so it could be a share or a percentage; write the whole column "
                "in one way"
            )
        numbers[signed] /= 100 / hundred_percent
        self.table.with_percent_signs.add(self.table.numeric[place])

    def _leave_out(self, indices: list[int], excused: Callable[[int, str], bool]) -> None:
        """Empties these values, so that their points and commas are not taken for decimal marks."""
        values, others = io.StringIO(), set(indices)
        for index, value in enumerate(split(self.values, _END)):
            if index not in others:
                values.write(value)
            elif not excused(self.table.numeric[index % self.width], value):
                cause = fault(value) or (
                    f"{_quoted(value)}, which is not a finite number; write a plain number, with no unit or "
                    "thousands separator, or delete the row"
                )
                raise InputError(f"{self._place(index)} is {cause}")
            values.write(_END)
        self.values = values.getvalue()

    def _check_decimal_mark(self, count: int) -> None:
        values, delimiter = self.values, self.table.header.delimiter
        if "," in values and "." in values:
            raise InputError(
                f"{self._first(',')} but {self._first('.')}; use one decimal mark and no thousands separator"
            )
        mark = "," if "," in values else "."
        if mark not in values or (mark == "." and delimiter != ";"):
            return
        # A mark cannot separate thousands unless it has one to three digits before it, and exactly three after it.
        grouped = re.compile(r"\s*[-+−]?[1-9]\d{0,2}[.,]\d{3}\s*")
        if any(mark in value and not grouped.fullmatch(value) for value in split(values, _END)):
            return
        if delimiter == "," or values.count(mark) < count:
            raise InputError(
                f"{self._first(mark)}, where {mark!r} could mark decimals or thousands; "
                "save the numbers with four decimals and no thousands separator"
            )
        self.table.notes.append(f"{self._first(mark)}; {mark!r} was read as the decimal mark, as every number has one")

    def _first(self, mark: str) -> str:
        return self._value(self.values.count(_END, 0, self.values.index(mark)))

    def _value(self, index: int) -> str:
        return f"{self._place(index)} is {_quoted(next(islice(split(self.values, _END), index, None)))}"

    def _place(self, index: int) -> str:
        name = self.table.header.names[self.table.numeric[index % self.width]]
        return f"line {self.lines[index // self.width]}: {shown(name)}"


def _quoted(value: str) -> str:
    return shown(value) if value.strip() else "empty"


def _float_or_nan(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        return np.nan
