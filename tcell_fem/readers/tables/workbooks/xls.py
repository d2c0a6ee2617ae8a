"""Errors, unsaved formulas and percentages in .xls."""

import io
from collections.abc import Iterator

from tcell_fem.readers.tables.spreadsheet_errors import UNSAVED
from tcell_fem.readers.tables.workbooks.marks import BUILT_IN_FORMATS, ERROR_CODES, OTHER_ERROR, Mark, percent_of

_PROPERTIES = "SummaryInformation".encode("utf-16-le")  # a stream that spreadsheets write, and xlwt does not


def marks(data: bytes, sheet: str) -> Iterator[Mark]:
    """xlwt saves every formula as giving an empty text, which in a spreadsheet's own file is a true result."""
    import xlrd

    is_computed = _PROPERTIES in data
    options = {"formatting_info": True, "on_demand": True, "ragged_rows": True, "ignore_workbook_corruption": True}
    with xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), **options) as book:
        formats = BUILT_IN_FORMATS | {key: each.format_str for key, each in book.format_map.items() if each.format_str}
        percents = {index: percent_of(formats.get(style.format_key, "")) for index, style in enumerate(book.xf_list)}
        for row, cells in enumerate(book.sheet_by_name(sheet).get_rows()):
            for column, cell in enumerate(cells):
                if cell.ctype == xlrd.XL_CELL_ERROR:
                    yield Mark(row, column, ERROR_CODES.get(cell.value, OTHER_ERROR))
                elif cell.ctype == xlrd.XL_CELL_TEXT and not cell.value and not is_computed:
                    yield Mark(row, column, UNSAVED)
                elif cell.ctype == xlrd.XL_CELL_NUMBER and (percent := percents.get(cell.xf_index)):
                    yield Mark(row, column, percent)
