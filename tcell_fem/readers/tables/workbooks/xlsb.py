"""Errors and percentages in .xlsb, by the records of [MS-XLSB]. Its formulas always have a value."""

import struct
from collections.abc import Iterator
from zipfile import ZipFile

from tcell_fem.readers.tables.workbooks.marks import (
    BUILT_IN_FORMATS,
    ERROR_CODES,
    OTHER_ERROR,
    Mark,
    Percent,
    percent_of,
)
from tcell_fem.readers.tables.workbooks.parts import opened, related, workbook_part

_ROW, _FORMAT, _STYLE, _SHEET, _BEGIN_CELL_STYLES, _END_CELL_STYLES = 0, 44, 47, 156, 617, 618
_NUMBERS, _ERRORS = (2, 5, 9), (3, 11)  # the last of each is a formula's


def marks(archive: ZipFile, sheet: str) -> Iterator[Mark]:
    book = workbook_part(archive, "xl/workbook.bin")
    parts = related(archive, book)
    percents = _percent_styles(archive, parts["styles"]) if "styles" in parts else {}
    row = 0
    for kind, body in _records(archive, parts[_sheet_ids(archive, book)[sheet]]):
        if kind == _ROW:
            row = int.from_bytes(body[:4], "little")
        elif kind in _ERRORS:
            yield Mark(row, int.from_bytes(body[:4], "little"), ERROR_CODES.get(body[8], OTHER_ERROR))
        elif kind in _NUMBERS and (style := int.from_bytes(body[4:7], "little")) in percents:
            yield Mark(row, int.from_bytes(body[:4], "little"), percents[style])


def _sheet_ids(archive: ZipFile, book: str) -> dict[str, str]:
    ids = {}
    for kind, body in _records(archive, book):
        if kind == _SHEET and body[8:12] != b"\xff" * 4:  # which a module of macros has for its id
            relation, end = _string(body, 8)
            ids[_string(body, end)[0]] = relation
    return ids


def _percent_styles(archive: ZipFile, part: str) -> dict[int, Percent]:
    formats, styles = dict(BUILT_IN_FORMATS), list[int]()
    for kind, body in _records(archive, part):
        if kind == _FORMAT:
            formats[int.from_bytes(body[:2], "little")] = _string(body, 2)[0]
        elif kind == _STYLE:
            styles.append(int.from_bytes(body[2:4], "little"))
        elif kind == _BEGIN_CELL_STYLES:
            styles.clear()  # those before it are the named styles
        elif kind == _END_CELL_STYLES:
            break
    percents = (percent_of(formats.get(number, "")) for number in styles)
    return {style: percent for style, percent in enumerate(percents) if percent}


def _records(archive: ZipFile, part: str) -> Iterator[tuple[int, bytes]]:
    with opened(archive, part) as file:
        data = file.read()
    end = 0
    while end < len(data):
        kind, start = _variable_integer(data, end)
        size, start = _variable_integer(data, start)
        end = start + size
        yield kind, data[start:end]


def _variable_integer(data: bytes, start: int) -> tuple[int, int]:
    """With where it ends. Each byte has seven bits of it, and a top bit that says whether another follows."""
    value = 0
    for place in range(4):
        value |= (data[start + place] & 0x7F) << 7 * place
        if data[start + place] < 0x80:
            break
    return value, start + place + 1


def _string(body: bytes, start: int) -> tuple[str, int]:
    """With where it ends."""
    end = start + 4 + 2 * struct.unpack_from("<I", body, start)[0]
    return body[start + 4 : end].decode("utf-16-le", errors="replace"), end
