"""Errors, unsaved formulas and percentages in .ods."""

from collections.abc import Iterator
from itertools import product
from typing import Any
from zipfile import ZipFile

from tcell_fem.readers.tables.spreadsheet_errors import UNSAVED, is_error
from tcell_fem.readers.tables.workbooks.marks import OTHER_ERROR, Mark, Percent
from tcell_fem.readers.tables.workbooks.parts import attributes, elements, mentions

CONTENT = "content.xml"

_TYPE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}value-type"
_LIBREOFFICE_TYPE = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type"
_VALUES = ("value", "string-value", "date-value", "time-value", "boolean-value")


def marks(archive: ZipFile, sheet: str) -> Iterator[Mark]:
    if not mentions(archive, CONTENT, rb"""formula=|["'](error|percentage)["']|%<"""):
        return
    row = 0
    for element in elements(archive, CONTENT, "table-row"):
        if attributes(next(element.iterancestors("{*}table"))).get("name") != sheet:
            continue
        rows = range(row, row + int(attributes(element).get("number-rows-repeated", 1)))
        column = 0
        for cell in element.iterchildren("{*}table-cell", "{*}covered-table-cell"):
            columns = range(column, column + int(attributes(cell).get("number-columns-repeated", 1)))
            if shows := _shows(cell):
                yield from (Mark(*place, shows) for place in product(rows, columns))
            column = columns.stop
        row = rows.stop


def _shows(cell: Any) -> str | Percent | None:
    """An error may be stored as the number 0, so that only its text tells."""
    stored = attributes(cell)
    paragraphs = ["".join(paragraph.itertext()) for paragraph in cell.iterchildren("{*}p")]
    text = "".join(paragraphs).strip()
    if "formula" in stored and is_error(text) and text.strip("#"):
        return text
    if cell.get(_LIBREOFFICE_TYPE) == "error":
        return text if is_error(text) else OTHER_ERROR
    if "formula" in stored and not paragraphs and stored.keys().isdisjoint(_VALUES):
        return UNSAVED
    if cell.get(_TYPE) == "percentage":
        return Percent(2)
    return _percent_shown(text, stored["value"]) if text.endswith("%") and "value" in stored else None


def _percent_shown(text: str, value: str) -> Percent | None:
    """For a plain number whose style adds the sign, and may or may not multiply it by 100."""
    try:
        shown = float(text.removesuffix("%").replace(",", "."))
    except ValueError:
        return None
    return min(Percent(2), Percent(0), key=lambda percent: abs(shown - float(value) * 10**percent.shift))
