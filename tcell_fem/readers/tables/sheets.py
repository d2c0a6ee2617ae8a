"""A table file as sheets of delimited text: one for a text file, or those of a workbook, with a line for each row."""

import io
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping, Set, Sized
from contextlib import contextmanager, suppress
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

from tcell_fem.errors import InputError
from tcell_fem.readers.tables.workbooks import marks_of
from tcell_fem.readers.tables.workbooks.marks import Mark
from tcell_fem.readers.tables.workbooks.xlsx import column_number
from tcell_fem.sources import read_bytes
from tcell_fem.text import read_text

HEADER_LINES = 200  # a header must be among these
MAX_UNPACKED_BYTES = 2_000_000_000
MAX_SHEET_ENTRIES = 30_000_000  # rows times columns, of which the empty ones take memory too

_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # how .xlsx and .ods, and .xls, begin


class Sheet(NamedTuple):
    name: str | None  # a text file has none
    head: list[str]  # the lines among which the header is; of a workbook, only their bare values
    text: Callable[[], str]

    @staticmethod
    def of_text(text: str) -> "Sheet":
        return Sheet(None, list(islice(split(text, "\n"), HEADER_LINES)), lambda: text)

    @staticmethod
    def of_columns(table: Mapping[str, Any]) -> "Sheet":
        """Of a dict or a data frame, whose names are line 1. None is an empty field."""
        names = list(table.keys())
        columns = [table[name] for name in names]
        for name, column in zip(names, columns, strict=True):
            if not _is_sequence(column):
                raise InputError(f"the column {name!r:.60} must be a list or an array, with one value for each row")
            if len(column) != len(columns[0]):
                raise InputError(
                    f"the column {name!r:.60} has {len(column):,} values, but {names[0]!r:.60} has "
                    f"{len(columns[0]):,}; give each a value for every row"
                )
        rows = chain([names], zip(*columns, strict=True))
        return Sheet.of_text("\n".join(as_line(["" if value is None else value for value in row]) for row in rows))


def read_sheets(path: Path, name: str | None, max_bytes: int, *, percentages: bool = False) -> list[Sheet]:
    """The sheets of the file that are not blank, or only the one of this name. There is at least one.

    A workbook's errors are in the text as a CSV file would have them. With `percentages`, so is a cell that shows 12%.
    """
    start = b""
    with suppress(OSError, ValueError):  # read_text explains these
        start = read_bytes(path, len(_ZIP))
    if start not in (_ZIP, _OLE):
        text = read_text(path, max_bytes=max_bytes)
        if name is not None:
            raise InputError(f"{path} is a text file, which has no sheets; remove `sheet`")
        return [Sheet.of_text(text)]
    data = read_bytes(path, max_bytes + 1)
    if len(data) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes:,} bytes for this kind of file")
    try:
        return _worksheets(data, name, percentages)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def split(text: str, separator: str) -> Iterator[str]:
    """Like str.split, but holding a megabyte of the parts at a time."""
    start = 0
    while (end := text.find(separator, start + 2**20)) >= 0:
        yield from text[start:end].split(separator)
        start = end + 1
    yield from text[start:].split(separator)


def as_line(row: list[Any]) -> str:
    """A row as one line of tab-delimited text, in which numbers keep every digit."""
    return "\t".join([repr(value).removesuffix(".0") if type(value) is float else _field(value) for value in row])


def _is_sequence(column: Any) -> bool:
    is_ordered = isinstance(column, Sized) and not isinstance(column, str | bytes | Set | Mapping)
    return is_ordered and getattr(column, "ndim", 1) == 1


def _field(value: Any) -> str:
    text = " ".join(str(value).replace("\0", "").split())
    return '"' + text.replace('"', '""') + '"' if '"' in text else text


def _worksheets(data: bytes, wanted: str | None, percentages: bool) -> list[Sheet]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum

    with _explained():
        if data.startswith(_ZIP):
            _check_unpacked_size(data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = [sheet.name for sheet in book.sheets_metadata if sheet.typ == SheetTypeEnum.WorkSheet]

    def text(name: str, rows: int | None = None) -> str:
        with _explained():
            sheet = book.get_sheet_by_name(name)
            _check_entries(*(last + 1 for last in sheet.end or (0, 0)))
            above, left = sheet.start or (0, 0)
            lines = sheet.to_python(skip_empty_area=False, nrows=rows) if sheet.end else []
            if lines and rows is None:
                _mark(lines, (mark for mark in marks_of(data, name) if percentages or isinstance(mark.shows, str)))
        return "\n".join(as_line(row[left:]) if number >= above else "" for number, row in enumerate(lines))

    if wanted is not None:
        chosen = [name for name in names if name.strip().casefold() == wanted.strip().casefold()]
        if not chosen:
            raise InputError(f"there is no sheet {wanted!r}; `sheet` must be one of {', '.join(map(repr, names))}")
        names = [wanted] if wanted in names else chosen
    if not names:
        raise InputError("the workbook has no sheet of values; export the table again")
    sheets = [Sheet(name, text(name, HEADER_LINES).split("\n"), partial(text, name)) for name in names]
    return [sheet for sheet in sheets if any(map(str.strip, sheet.head))] or sheets[:1]


def _mark(lines: list[list[Any]], marks: Iterator[Mark]) -> None:
    """Rows that hold only unsaved formulas may lie beyond the values. A column that does has not even a name."""
    width = len(lines[0])
    for count, mark in enumerate(marks):
        _check_entries(max(mark.row + 1, count // width), width)
        if mark.column < width:
            lines += ([""] * width for _ in range(len(lines), mark.row + 1))
            lines[mark.row][mark.column] = mark.shown(lines[mark.row][mark.column])


def _check_unpacked_size(data: bytes) -> None:
    """Before the library unpacks a sheet, and reserves the whole rectangle that it uses."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(part.file_size for part in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise InputError(f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES:,} bytes; save a sheet as CSV")
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                with archive.open(name) as part:
                    used = re.search(rb'dimension ref="\w+:([A-Z]{1,3})(\d{1,9})"', part.read(4096))
                if used:
                    _check_entries(int(used[2]), column_number(used[1].decode()) + 1)


def _check_entries(rows: int, columns: int) -> None:
    if rows * columns > MAX_SHEET_ENTRIES:
        raise InputError(
            f"a sheet spans {rows:,} rows and {columns:,} columns, more than the limit of {MAX_SHEET_ENTRIES:,} "
            "entries; delete what lies far from the table, or save the table as CSV"
        )


@contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except (InputError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # a panic in the library is not an Exception
        raise InputError(
            f"it cannot be read as a workbook ({str(error)[:100]}): it is an archive or document of another kind, "
            "has a password, or is damaged; save the table as .xlsx or CSV"
        ) from None
