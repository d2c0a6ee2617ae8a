"""Errors, unsaved formulas, percent signs and rows of units, in each format of workbook and in text."""

import re
import struct
import zipfile
from typing import NamedTuple

import openpyxl
import pytest
import xlsxwriter
import xlwt
from helpers import BASE
from odf import opendocument, table, text

from tcell_fem.errors import InputError
from tcell_fem.readers.tables.cell_table import read_cell_table
from tcell_fem.readers.tables.observations import read_observations
from tcell_fem.readers.tables.workbooks.marks import Percent, percent_of

ERRORS = {"#NULL!": 0, "#DIV/0!": 7, "#VALUE!": 15, "#REF!": 23, "#NAME?": 29, "#NUM!": 36, "#N/A": 42}
RATIO, FORMULA = "kinetics.cognate_ratio", "=1/4"


class Share(NamedTuple):
    """A number that is formatted as a percentage."""

    value: float


def entries(rows):
    """Away from the corner of the sheet."""
    return ((i + 1, j + 2, value) for i, row in enumerate(rows) for j, value in enumerate(row) if value is not None)


def with_openpyxl(path, rows):
    book = openpyxl.Workbook()
    sheet = book.create_sheet("data")
    for i, j, value in entries(rows):
        cell = sheet.cell(i + 1, j + 1, value.value if isinstance(value, Share) else value)
        cell.number_format = "0.0%" if isinstance(value, Share) else "General"
    book.save(path)


def with_xlsxwriter(path, rows):
    with xlsxwriter.Workbook(path) as book:
        sheet, percent = book.add_worksheet(), book.add_format({"num_format": 9})
        for i, j, value in entries(rows):
            if value in ERRORS:
                sheet.write_formula(i, j, "=Z99", None, value)
            else:
                sheet.write(i, j, *((value.value, percent) if isinstance(value, Share) else (value,)))


def with_xlwt(path, rows):
    book, percent = xlwt.Workbook(), xlwt.easyxf(num_format_str="0.00%")
    sheet = book.add_sheet("data")
    for i, j, value in entries(rows):
        if value in ERRORS:
            sheet.row(i).set_cell_error(j, ERRORS[value])
        elif isinstance(value, Share):
            sheet.write(i, j, value.value, percent)
        else:
            sheet.write(i, j, xlwt.Formula(value[1:]) if value == FORMULA else value)
    book.save(path)


def with_odfpy(path, rows):
    def cell(value):
        if isinstance(value, Share):
            return table.TableCell(valuetype="percentage", value=value.value)
        if value == FORMULA:
            return table.TableCell(formula=f"of:{value}")
        if not isinstance(value, str):
            return table.TableCell(**{} if value is None else {"valuetype": "float", "value": value})
        keys = {"valuetype": "float", "value": 0, "formula": "of:=1/0"} if value in ERRORS else {"valuetype": "string"}
        written = table.TableCell(**keys)
        written.addElement(text.P(text=value))
        return written

    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="data")
    book.spreadsheet.addElement(sheet)
    sheet.addElement(table.TableRow())
    for row in rows:
        sheet.addElement(line := table.TableRow())
        for each in (table.TableCell(numbercolumnsrepeated=2), *map(cell, row)):
            line.addElement(each)
    book.save(path)


def as_xlsb(path, rows):
    def record(kind, body=b""):
        return bytes([kind] if kind < 128 else [kind & 127 | 128, kind >> 7]) + bytes([len(body)]) + body

    def string(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    def cell(column, value):
        place = struct.pack("<II", column, isinstance(value, Share))
        if value in ERRORS:
            return record(11, place + bytes([ERRORS[value]]) + bytes(10))
        if isinstance(value, str):
            return record(6, place + string(value))
        return record(5, place + struct.pack("<d", value.value if isinstance(value, Share) else value))

    def relations(**targets):
        each = (f'<Relationship Id="{kind}" Type="a/{kind}" Target="{target}"/>' for kind, target in targets.items())
        return f"<Relationships>{''.join(each)}</Relationships>"

    cells = b"".join(record(0, struct.pack("<I", i) + bytes(21)) + cell(j, value) for i, j, value in entries(rows))
    styles = b"".join(record(47, struct.pack("<HH", 0, number) + bytes(12)) for number in (0, 10))
    parts = {
        "_rels/.rels": relations(officeDocument="xl/workbook.bin"),
        "xl/_rels/workbook.bin.rels": relations(worksheet="worksheets/sheet1.bin", styles="styles.bin"),
        "xl/workbook.bin": record(156, bytes(8) + string("worksheet") + string("data")) + record(144) + record(132),
        "xl/styles.bin": record(617, struct.pack("<I", 2)) + styles + record(618),
        "xl/worksheets/sheet1.bin": record(129) + record(148, bytes(16)) + record(145) + cells + record(146),
    }
    with zipfile.ZipFile(path, "w") as archive:
        for name, content in parts.items():
            archive.writestr(name, content)


def as_csv(path, rows):
    def field(value):
        return f"{100 * value.value:g}%" if isinstance(value, Share) else "" if value is None else str(value)

    path.write_text("\n" + "".join(",".join(map(field, row)) + "\n" for row in rows), encoding="utf-8")


@pytest.fixture(params=[with_openpyxl, with_xlsxwriter, with_xlwt, with_odfpy, as_xlsb, as_csv])
def saved(request, tmp_path):
    """The first row is line 2."""

    def saved(*rows):
        request.param(tmp_path / "table.ods", rows)  # its content tells the format
        return tmp_path / "table.ods"

    return saved


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "data.csv").write_text(content, encoding="utf-8")
        return read_observations(tmp_path / "data.csv", BASE)

    return read


@pytest.mark.parametrize("value", [*ERRORS, FORMULA])
def test_no_error_or_unsaved_formula_is_taken_for_an_empty_setting(saved, value):
    cause = "a formula with no saved value" if value == FORMULA else f"'{re.escape(value)}', a spreadsheet's error"
    with pytest.raises(InputError, match=f"line 3: '{RATIO}' is {cause}"):
        read_observations(saved([RATIO, "time", "free"], [value, 1, 0.5], [0.1, 2, 0.4]), BASE)


def test_only_not_available_is_a_gap_in_a_curve(saved):
    assert read_observations(saved(["time", "free"], [1, "#N/A"], [2, 0.4]), BASE).values.tolist() == [0.4]
    with pytest.raises(InputError, match="line 3: 'free' is '#DIV/0!'"):
        read_observations(saved(["time", "free"], [1, "#DIV/0!"], [2, 0.4]), BASE)


@pytest.mark.parametrize("value", ["#REF!", FORMULA])
def test_no_cell_is_dropped_for_an_error(saved, value):
    with pytest.raises(InputError, match="line 4: 'x' is"):
        read_cell_table(saved(["x", "y", "z"], [1, 2, 3], [value] * 3), "um")
    path = saved(["x", "y", "z", "Class"], [1, 2, 3, "DC"], [4, 5, 6, value])
    assert len(read_cell_table(path, "um").positions) == 2
    with pytest.raises(InputError, match="line 4: 'Class' is"):
        read_cell_table(path, "um", select={"Class": ("DC",)})


def test_a_cell_of_unknown_class_is_left_out_with_a_note(saved):
    path = saved(["x", "y", "z", "Class"], [1, 2, 3, "DC"], [4, 5, 6, "#N/A"])
    found = read_cell_table(path, "um", select={"Class": ("DC",)})
    assert found.positions.tolist() == [[1, 2, 3]] and "line 4: 'Class' is #N/A" in found.notes[0]


@pytest.mark.parametrize("unit", ["", " (%)"])
def test_a_percentage_means_the_same_under_either_header(saved, unit):
    header = [RATIO + unit, "time", "free" + unit, "sd"]
    found = read_observations(saved(header, [Share(0.005), 1, Share(0.0075), Share(0.002)]), BASE)
    assert BASE.replace(found.conditions[0]).kinetics.cognate_ratio == pytest.approx(0.005, rel=1e-14)
    assert [*found.values, *found.sd] == pytest.approx([0.0075, 0.002], rel=1e-14) and not found.notes


def test_saved_results_of_formulas_are_read(tmp_path):
    with xlsxwriter.Workbook(tmp_path / "data.xlsx") as book:
        sheet = book.add_worksheet()
        sheet.write_row("A1", ["time", "free"])
        for row, (time, free) in enumerate([(0, 1), (6, 0.5)], start=1):
            sheet.write_formula(row, 0, f"={time}", None, time)
            sheet.write_formula(row, 1, f"={free}", None, free)
    found = read_observations(tmp_path / "data.xlsx", BASE)
    assert (found.times.tolist(), found.values.tolist()) == ([0, 6], [1, 0.5])


@pytest.mark.parametrize(
    ("code", "percent"),
    [("0.0%", Percent(2)), ("[Red]0 %;-0 %", Percent(2)), ('0"%"', Percent(0)), (r"0\%", Percent(0)), ("0_%", None)],
)
def test_a_percent_sign_may_be_only_a_label(code, percent):
    assert percent_of(code) == percent


@pytest.mark.parametrize("value", ["#BEZUG!", "#¡REF!", "#¿NOMBRE?", "#ДЕЛ/0!", "#SPILL!", "#NV", "Err:502", "#####"])
def test_errors_in_other_languages(read, value):
    with pytest.raises(InputError, match=f"line 2: '{RATIO}' is '{re.escape(value)}', a spreadsheet's error"):
        read(f"{RATIO};time;free\n{value};1;0,5\n0,1;2;0,4")


def test_an_error_in_the_first_row_of_a_bare_table_is_no_comment(tmp_path):
    (tmp_path / "cells.csv").write_text("#REF!,2,3\n4,5,6\n")
    with pytest.raises(InputError, match="line 1: 'x' is '#REF!'"):
        read_cell_table(tmp_path / "cells.csv", "um")


def test_bare_numbers_beside_percent_signs(read):
    assert read("time;free (%)\n1;12,5 %\n2;10").values == pytest.approx([0.125, 0.1])
    with pytest.raises(InputError, match=r"line 3: .* could be a share or a percentage"):
        read("time,free (%)\n1,12%\n2,0.1")
    with pytest.raises(InputError, match="'time' is '5%', which is not a finite number"):
        read("time,free\n5%,0.5")
    assert "`sd` was read as a share of 1" in read("time,free,sd\n1,12%,0.5").notes[0]


@pytest.mark.parametrize("above", [["h", "%"], ["(hours)", "[%]"]])
def test_units_above_the_names(saved, above):
    found = read_observations(saved(["Mouse 3", None], above, ["time", "free"], [1, 0.5], [2, 40]), BASE)
    assert [*found.times, *found.values] == pytest.approx([20, 40, 0.005, 0.4])
    assert "line 3 was read as a row of units" in found.notes[0]


@pytest.mark.parametrize("title", ["D,", "Day,1", "h,of the controls"])
def test_a_title_that_may_be_units_gets_a_note(read, title):
    found = read(f"{title}\ntime,free\n1,0.5")
    assert found.times.tolist() == [1] and "passed over as a title" in found.notes[0]


def test_units_above_must_agree_with_those_of_the_names(read):
    assert not read("hours,\ntime (h),free\n1,0.5").notes
    with pytest.raises(InputError, match="line 1: 'time' is in 'min' here, but in 'h' below"):
        read("min,\ntime (h),free\n1,0.5")


def test_units_above_the_names_of_a_cell_table(saved):
    path = saved([None, "mm", "mm", "mm"], ["id", "x", "y", "z"], [1, 0.5, 2.5, 3.5])
    assert read_cell_table(path, "mm").positions.tolist() == [[0.5, 2.5, 3.5]]
    with pytest.raises(InputError, match="line 2: 'mm' gives positions in mm"):
        read_cell_table(path, "um")
