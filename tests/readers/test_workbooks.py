"""Cell tables in workbooks, from four independent writers."""

import zipfile

import openpyxl
import pytest
import xlsxwriter
import xlwt
from odf import opendocument, table, text

from tcell_fem.errors import InputError
from tcell_fem.readers.tables import sheets
from tcell_fem.readers.tables.cell_table import read_cell_table
from tcell_fem.sources import recording

CELLS = [[1.234, -2.25, 3.0], [1400.0, 1 / 1024, 1e-7]]


def statistic(title, names, times=(1, 1)):
    """A sheet as Imaris lays it out."""
    rows = (
        [*cell[: len(names)], "µm", "Spot", time, i] for i, (cell, time) in enumerate(zip(CELLS, times, strict=True))
    )
    return [[title], [*names, "Unit", "Category", "Time", "ID"], *rows]


def positions(name="Position {}", **keys):
    return statistic("Position", [name.format(axis) for axis in "XYZ"], **keys)


IMARIS = {
    "Overall": [["Overall"], ["Variable", "Value", "Unit"], ["Total Number of Spots", 2]],
    "Area": statistic("Area", ["Area"]),
    "Center of Homogeneous Mass": positions("Center of Homogeneous Mass {}"),
    "Empty": [],
    "Position": positions(),
    "Track Position": positions("Track Position {} Mean"),
}


def entries(rows):
    return ((i, j, value) for i, row in enumerate(rows) for j, value in enumerate(row) if value is not None)


def with_openpyxl(path, content):
    book = openpyxl.Workbook()
    for name, rows in content.items():
        sheet = book.create_sheet(name)
        for i, j, value in entries(rows):
            sheet.cell(i + 1, j + 1, value)
    book.save(path)


def with_xlsxwriter(path, content):
    with xlsxwriter.Workbook(path) as book:
        for name, rows in content.items():
            sheet = book.add_worksheet(name)
            for entry in entries(rows):
                sheet.write(*entry)


def with_xlwt(path, content):
    book = xlwt.Workbook()
    for name, rows in content.items():
        sheet = book.add_sheet(name)
        for entry in entries(rows):
            sheet.write(*entry)
    book.save(path)


def with_odfpy(path, content):
    book = opendocument.OpenDocumentSpreadsheet()
    for name, rows in content.items():
        book.spreadsheet.addElement(sheet := table.Table(name=name))
        for row in rows:
            sheet.addElement(line := table.TableRow())
            for value in row:
                if isinstance(value, str):
                    line.addElement(cell := table.TableCell(valuetype="string"))
                    cell.addElement(text.P(text=value))
                else:
                    line.addElement(table.TableCell(**{} if value is None else {"valuetype": "float", "value": value}))
    book.save(path)


@pytest.fixture(params=[(with_openpyxl, "xlsx"), (with_xlsxwriter, "xlsx"), (with_xlwt, "xls"), (with_odfpy, "ods")])
def saved(request, tmp_path):
    write, suffix = request.param

    def saved(content):
        write(path := tmp_path / f"cells.{suffix}", content)
        return path

    return saved


def test_the_sheet_of_positions_is_found(saved):
    with recording() as files:
        found = read_cell_table(path := saved(IMARIS), "um")
    assert (found.positions.tolist(), found.notes, files) == (CELLS, (), [path])


def test_a_table_away_from_the_corner_keeps_its_row_numbers(saved):
    rows = [[None], [None], *([None, None, *row] for row in positions(times=(1, 2)))]
    with pytest.raises(InputError, match=r"sheet 'DC': line 6: 'Time' changes.*select = \{ Time = 1 \}"):
        read_cell_table(path := saved({"DC": rows}), "um")
    assert read_cell_table(path, "um", select={"Time": (2,)}).positions.tolist() == CELLS[1:]


def test_several_sheets_of_positions_need_a_choice(saved):
    path = saved({"Position": positions(), "T cells": [["x", "y", "z"], [1, 2, 3]], "Area": IMARIS["Area"]})
    assert read_cell_table(path, "um", sheet="t cells").positions.tolist() == [[1, 2, 3]]
    for keys, message in [
        ({}, "'Position', 'T cells'.*sheet = \"Position\""),
        ({"sheet": "B cells"}, "no sheet 'B cells'.*'T cells'"),
        ({"sheet": "Area"}, "sheet 'Area': cannot find position columns.*Imaris"),
        ({"columns": ("a", "b", "c")}, "no sheet has the columns"),
    ]:
        with pytest.raises(InputError, match=message):
            read_cell_table(path, "um", **keys)


def test_a_workbook_cut_short_or_too_large_is_refused(saved, monkeypatch):
    path = saved(IMARIS)
    with monkeypatch.context() as patch:
        patch.setattr(sheets, "MAX_SHEET_ENTRIES", 20)
        with pytest.raises(InputError, match="limit of 20"):
            read_cell_table(path, "um")
    path.write_bytes(path.read_bytes()[:1000])
    with pytest.raises(InputError, match="cannot be read as a workbook"):
        read_cell_table(path, "um")


@pytest.mark.slow
def test_a_stray_entry_far_away_is_refused_before_memory_runs_out(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "cells.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row("A1", "xyz")
        sheet.write("XFD1048576", 1)
    with pytest.raises(InputError, match="1,048,576 rows and 16,384 columns"):
        read_cell_table(tmp_path / "cells.xlsx", "um")


def test_other_files_have_no_sheets(tmp_path):
    (tmp_path / "cells.csv").write_text("x,y,z\n1,2,3")
    with pytest.raises(InputError, match="remove `sheet`"):
        read_cell_table(tmp_path / "cells.csv", "um", sheet="Position")
    with zipfile.ZipFile(tmp_path / "cells.zip", "w") as archive:
        archive.write(tmp_path / "cells.csv", "cells.csv")
    with pytest.raises(InputError, match="an archive"):
        read_cell_table(tmp_path / "cells.zip", "um")
