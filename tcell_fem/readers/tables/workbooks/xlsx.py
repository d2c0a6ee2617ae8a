"""Errors, unsaved formulas and percentages in .xlsx and .xlsm."""

import re
from collections import defaultdict
from collections.abc import Iterator
from functools import cache
from typing import Any
from zipfile import ZipFile

from tcell_fem.readers.tables.spreadsheet_errors import UNSAVED, is_error
from tcell_fem.readers.tables.workbooks.marks import BUILT_IN_FORMATS, OTHER_ERROR, Mark, Percent, percent_of
from tcell_fem.readers.tables.workbooks.parts import attributes, elements, mentions, related, workbook_part

_ERROR_OR_FORMULA = rb"""t=["']e["']|[<:]f[ />]"""
_TEXT = ("str", "s", "inlineStr")  # the types of cell that may be empty on purpose


def marks(archive: ZipFile, sheet: str) -> Iterator[Mark]:
    book = workbook_part(archive, "xl/workbook.xml")
    parts = related(archive, book)
    ids = {each.get("name"): attributes(each).get("id", "") for each in elements(archive, book, "sheet")}
    part = parts[ids[sheet]]
    percents = _percent_styles(archive, parts["styles"]) if "styles" in parts else {}
    if not percents and not mentions(archive, part, _ERROR_OR_FORMULA):
        return
    zeros = defaultdict[int, list[int]](list)  # by column, the rows whose formulas give 0
    computed = set()  # the columns in which some formula gives more than that
    for row, column, cell in _cells(archive, part):
        children = {child.tag.rpartition("}")[2]: child.text or "" for child in cell.iterchildren("{*}*")}
        value = children.get("v", "").strip()
        if cell.get("t") == "e":
            yield Mark(row, column, value if is_error(value) else OTHER_ERROR)
        elif "f" in children and not value and not (cell.get("t") in _TEXT and len(children) > 1):
            yield Mark(row, column, UNSAVED)
        elif value and cell.get("s", "0") in percents:
            yield Mark(row, column, percents[cell.get("s", "0")])
        if "f" in children and value == "0" and cell.get("t", "n") == "n":
            zeros[column].append(row)
        elif "f" in children and cell.get("t") != "e":
            computed.add(column)
    if _awaits_calculation(archive, book):
        yield from (Mark(row, column, UNSAVED) for column in zeros.keys() - computed for row in zeros[column])


def _awaits_calculation(archive: ZipFile, book: str) -> bool:
    """XlsxWriter, which pandas uses, saves 0 for every formula, and asks the spreadsheet to compute them on loading."""
    return any(each.get("fullCalcOnLoad") in ("1", "true") for each in elements(archive, book, "calcPr"))


def _percent_styles(archive: ZipFile, part: str) -> dict[str, Percent]:
    """By the number of the style."""
    formats, styles = dict(BUILT_IN_FORMATS), list[int]()
    for table in elements(archive, part, "numFmts", "cellXfs"):
        formats |= {int(each.get("numFmtId")): each.get("formatCode", "") for each in table.iterfind("{*}numFmt")}
        styles += [int(each.get("numFmtId", 0)) for each in table.iterfind("{*}xf")]
    percents = (percent_of(formats.get(number, "")) for number in styles)
    return {str(style): percent for style, percent in enumerate(percents) if percent}


def _cells(archive: ZipFile, part: str) -> Iterator[tuple[int, int, Any]]:
    """A row or a cell that does not say where it is follows the last."""
    row = -1
    for element in elements(archive, part, "row"):
        row = int(element.get("r", row + 2)) - 1
        column = -1
        for cell in element.iterchildren("{*}c"):
            place = re.fullmatch(r"([A-Za-z]+)(\d+)", cell.get("r", ""))
            column = column_number(place[1]) if place else column + 1
            yield int(place[2]) - 1 if place else row, column, cell


@cache
def column_number(letters: str) -> int:
    """A is 0, and AA is 26."""
    return sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(letters.upper()[::-1])) - 1
