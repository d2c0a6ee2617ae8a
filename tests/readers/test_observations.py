"""Data tables for a fit, as people and programs write them."""

import math
import re

import numpy as np
import openpyxl
import pytest
from helpers import BASE, PROOFREADING, study

import tcell_fem
from tcell_fem.errors import InputError
from tcell_fem.readers.tables import observations
from tcell_fem.readers.tables.observations import read_observations

BODY = study(circulation={"entry": 0.1, "sites": [{"name": "Spleen", "entry": 1, "residence": 9}]})


@pytest.fixture
def read(tmp_path):
    def read(text, case=BASE, encoding="utf-8"):
        (tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return read_observations(tmp_path / "data.csv", case)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "time,outcome\n30.5,cognate\n60,censored\n",
        " Outcome , TIME \r\n Cognate , 30.5\r\nCENSORED,60\r\n\r\n",
        ",time,outcome\n0,30.5,cognate\n1,60.0,censored\n",  # pandas
        ",Unnamed: 0,time,outcome\n0,0,30.5,cognate\n1,1,60.0,censored\n",  # and once more
        '"";"time";"outcome"\n"1";30,5;"cognate"\n"2";60;"censored"\n',  # R's write.csv2
        '"time" "outcome"\n"1" 30.5 "cognate"\n"2" 60 "censored"\n',  # R's write.table
        "sep=;\nTime and outcome, by cell;;\n;;\ntime;outcome;\n30,5;cognate;\n60;censored;\n;;\n",
        "# time,outcome\n3.05e+01,cognate\n6.0e+01,censored\n",  # numpy's savetxt
        "time,outcome\n# day1\n# first, the controls\n30.5,cognate\n#45,lost\n60,censored\n",
        "outcome,time\ncognate,30.5\n# lost,45\ncensored,60\n",
        "time,outcome\n30.5,cognate\ntime,outcome\n60,censored\n",
        "time (h)   outcome\n   1.525   cognate\n   3       censored\n",
        "time,outcome\nh,\n1.525,cognate\n3,censored\n",
        "time\toutcome\n[min]\t-\n91.5\tcognate\n180\tcensored\n",
        "time,outcome\n# units: h,\n1.525,cognate\n3,censored\n",
        "time,outcome\n# units: h\n1.525,cognate\n3,censored\n",
        "outcome,time\n,hours\ncognate,1.525\ncensored,3\n",
    ],
)
def test_cells_however_they_were_saved(read, text):
    found = read(text)
    assert found.times == pytest.approx([30.5, 60])
    assert list(found.quantities) == ["cognate", "censored"]
    assert (found.conditions, list(found.condition), found.values) == (({},), [0, 0], None)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_encodings(read, encoding):
    found = read("time\tfree\tcells.diffusivity (µm²/min)\n1\t0,5\t60,5\n", encoding=encoding)
    assert BASE.replace(found.conditions[0]).cells.diffusivity == pytest.approx(60.5 * 3e-6)


@pytest.mark.parametrize(
    "name", ["time (h)", "Time [Hours]", "time(hr)", "time/h", "time_h", "time in hours", "time..h.", "time (60 min)"]
)
def test_spellings_of_a_unit(name):
    assert read_observations({name: [2], "outcome": ["lost"]}, BASE).times == pytest.approx([40])


def test_curves_with_gaps_keep_their_lines(read):
    found = read("title\ntime,Remaining,cumulative cognate,cells\n1,0.9,0.1,50\n2,NA,0.2,40\n3,,,\n4,0.5,#N/A,30\n")
    assert list(found.quantities) == ["remaining", "cumulative_cognate", "cumulative_cognate", "remaining"]
    assert (list(found.lines), list(found.times)) == ([3, 3, 4, 6], [1, 1, 2, 4])
    assert (list(found.values), list(found.cells), found.sd) == ([0.9, 0.1, 0.2, 0.5], [50, 50, 40, 30], None)


@pytest.mark.parametrize(
    ("text", "values", "sd"),
    [
        ("time,free (%),sd\n1,40,2", [0.4], [0.02]),
        ("time,free %,sd [%]\n1,40,2", [0.4], [0.02]),
        ("time,free,sd (%)\n1,0.4,2", [0.4], [0.02]),
        ("time,free (%),sd (fraction)\n1,40,0.02", [0.4], [0.02]),
        ("time,free,sd\nh,%,-\n1,40,0.02", [0.4], [0.02]),
        ("free,time,sd\n%,,%\n40,1,2", [0.4], [0.02]),
        ("time,cognate (1/h),sd\n1,0.4,0.2", [0.02], [0.01]),
        ("time,cognate (%/h),sd (per min)\n1,40,0.2", [0.02], [0.6]),
        ("time,exit_Hilum [h-1],sd (h⁻¹)\n1,0.4,0.2", [0.02], [0.01]),
        ("time,lost (1/h),free (%),sd\n1,0.4,,0.2\n1,,40,2", [0.02, 0.4], [0.01, 0.02]),
    ],
)
def test_units_of_curves_and_of_their_sd(read, text, values, sd):
    found = read(text)
    assert (found.values, found.sd) == (pytest.approx(values), pytest.approx(sd))


@pytest.mark.slow
@pytest.mark.parametrize("case", [study(**PROOFREADING), BODY])
def test_every_column_of_a_run_is_a_curve(case):
    flux = {name: values[::50] for name, values in tcell_fem.simulate(case.replace({"solver.rtol": 0.01})).flux.items()}
    found = read_observations(flux, case)
    for name in set(flux) - {"time"}:
        assert found.values[found.quantities == name] == pytest.approx(flux[name], abs=1e-9)


def test_equal_settings_are_one_condition(read):
    rows = ["2 / day;", "0,5;inf", "0,50;Inf", ";", "14 / week;NA", "0,5 / h;", "0,004166666666666667;"]
    found = read("Cells.Loss;boundary.kappa;time;outcome\n" + "".join(f"{row};1;lost\n" for row in rows))
    assert list(found.condition) == [0, 1, 1, 2, 0, 3, 4]
    assert found.conditions == (
        {"cells.loss": "2 / day"},
        {"cells.loss": 0.5, "boundary.kappa": math.inf},
        {},
        {"cells.loss": "0.5 / h"},
        {"cells.loss": BASE.cells.loss},  # which stays there if a fit moves the study's
    )


def test_settings_of_other_kinds(read):
    text = 'time,in_spleen,circulation.sites.spleen.entry (1/h),cells.release,kinetics.stages\n1,0.1,2,"[0, 0, 0.5]",3'
    found = read(text, BODY)
    expected = {"circulation.sites.Spleen.entry": "2 / h", "cells.release": [0, 0, 0.5], "kinetics.stages": 3}
    assert (found.conditions, list(found.quantities)) == ((expected,), ["in_Spleen"])


def test_a_row_has_the_outcomes_of_its_own_scheme(read):
    text = "time,outcome,kinetics.scheme\n1,noncognate,Proofreading\n"
    assert list(read(text).quantities) == ["noncognate"]
    with pytest.raises(InputError, match=r"line 3: 'noncognate' is no outcome"):
        read(text + "1,noncognate,\n")


def test_a_condition_without_a_point_is_left_out(read):
    found = read("time,free,cells.loss\n1,,1\n1,0.5,2\n")
    assert (found.conditions, list(found.condition)) == (({"cells.loss": 2},), [0])


def test_columns_in_python_keep_every_digit():
    times = np.random.default_rng(0).random(3)
    data = {"time": times, "free": (0.25, None, math.nan), "bound": np.float32([0.5, 0.125, 1]), "cells": range(7, 10)}
    found = read_observations(data, BASE)
    assert list(found.times) == list(times[[0, 0, 1, 2]])
    assert (list(found.values), list(found.lines)) == ([0.25, 0.5, 0.125, 1], [2, 2, 3, 4])


def test_the_sheet_with_data_is_read(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "data.xlsx"
    book.active.append(["Time of day", "morning"])
    for name, share in (("Monday", 12.345), ("Tuesday", 50)):
        sheet = book.create_sheet(name)
        for row in (["Egress, by day"], [], [None, "time (h)", "remaining (%)", "free"], [None, 1.125, share]):
            sheet.append(row)
        book.save(path)
        found = read_observations(path, BASE, None if name == "Monday" else "tuesday")
        assert (list(found.times), list(found.lines), found.source) == ([22.5], [4], f"{path}, sheet {name!r}")
        assert found.values == pytest.approx([share / 100])
    with pytest.raises(InputError, match=r"several sheets .* 'Monday', 'Tuesday'"):
        read_observations(path, BASE)


@pytest.mark.parametrize(
    ("text", "note"),
    [
        ("Times in hours\ntime,outcome\n1,lost", "says 'hours', but times were read in the study's unit of 3 min"),
        ("time,outcome\n1,lost\n#2,lost", "skipped a comment on line 3"),
        ("time,free (%)\n1,0.9", "`free` is at most 1%"),
        ("time,lost\n1,0.9\n2,-0.1", "line 3: the flux `lost` is negative"),
        (",time,free\n0.1,1,0.9\n0.1,2,0.8", "column 1 has no name and was passed over"),
        ("time,outcome\n# h\n1,lost", "the comment on line 2 was read as a row of units"),
        ("time,free,cells.loss\n1,0.9,2\n2,0.8,", "line 3: cells.loss is empty, so it has the study's value"),
    ],
)
def test_doubts_are_noted(read, text, note):
    [found] = read(text).notes
    assert note in found and "data.csv: " in found


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "it is empty"),
        ("1,lost\n2,exit", "none of the first 200 lines names the columns"),
        ("time,outcome\n\n", "line 1: there are no rows"),
        ("t,outcome\n1,lost", "line 1: no column is named `time`; if 't' is that"),
        ("time\n1", "line 1: no column holds what was observed"),
        ("time,outcom\n1,lost", "line 1: unknown column 'outcom'; did you mean 'outcome'?"),
        ("time,outcome,mouse\n1,lost,3", "line 1: unknown column 'mouse'"),
        (
            "time,cumulative_cognat\n1,0.5",
            "line 1: unknown column 'cumulative_cognat'; did you mean 'cumulative_cognate'",
        ),
        ("time,in_blood\n1,0.5", "line 1: unknown column 'in_blood'"),
        ("time,bound_cognate_4\n1,0.5", "line 1: unknown column 'bound_cognate_4'"),
        ("time,,free\n1,2,0.5", "line 1: column 2 has values but no name"),
        ("time,Time (h),free\n1,2,0.5", "line 1: 2 columns are named 'time'"),
        ("time,free,Free\n1,0.4,0.5", "line 1: two columns are named 'free'"),
        ("time,outcome,free\n1,lost,0.5", "line 1: `outcome` makes each row a cell, but 'free' belongs to curves"),
        ("time,outcome\n1,lost\n2,cognat", "line 3: unknown outcome 'cognat'; did you mean 'cognate'?"),
        ("time,outcome\n1,lost\n2,", "line 3: the outcome is missing"),
        ("time,outcome\n1,lost\n-2,lost", "line 3: the time -2 is negative"),
        ("time,outcome\n,lost\n2,lost", "line 2: 'time' is empty"),
        ("time,outcome\ninf,lost", "line 2: 'time' is 'inf', which is not a finite number"),
        ("time,outcome\n1,lost\n#DIV/0!,lost", "line 3: 'time' is '#DIV/0!'"),
        ("time,outcome\n1 h,lost\n2,lost", "line 2: 'time' is '1 h'"),
        ("time,outcome\nh,lost\n2,lost", "line 2: `outcome` has no unit"),
        ("time,outcome\n1,5,lost", "line 2: '1,5,lost' has 3 fields"),
        ("time,outcome\n0,censored\n0,censored", "line 2: every cell is censored at time 0"),
        ("time (frames),outcome\n1,lost", "line 1: 'frames' is not a unit of time"),
        ("time,outcome\nframes,\n1,lost", "line 2: 'time' is 'frames'"),
        ("time (h),outcome\nmin,\n1,lost", "line 2: 'time' is in 'min' here, but in 'h' above"),
        (
            "time,free\n1,45",
            "line 2: `free` is 45, a share above 1; if these are percentages, call the column `free (%)`",
        ),
        ("time,free (%)\n1,101", "line 2: `free` is 101%, a share above 100%"),
        ("time,free\n1,-0.01", "line 2: `free` is -0.01, a share below 0"),
        ("time,free\n1,n.d.", "line 2: 'free' is 'n.d.'"),
        ("time,free\n1,NA", "line 1: every value of the curves below is empty"),
        ("time,free (1/h)\n1,0.5", "line 1: `free` is a share"),
        ("time,cognate (%)\n1,5", "the share so far is `cumulative_cognate`"),
        ("time,cognate (fraction)\n1,0.5", "the share so far is `cumulative_cognate`"),
        ("time,free,sd\n1,0.5,0", "line 2: `sd` is 0, but must be positive"),
        ("time,free,sd\n1,0.5,0.1\n2,0.4,", "line 3: `sd` is empty"),
        ("time,free,sd (1/h)\n1,0.5,0.1", "line 2: `sd` is in '/ h', which is no unit of `free`"),
        ("time,free (%),bound,sd\n1,50,0.2,1", "line 2: `free` and `bound` differ in unit"),
        ("time,free,sd,cells\n1,0.5,0.1,9", "line 1: both `sd` and `cells`"),
        ("time,free,cells\n1,0.5,2.5", "line 2: `cells` is 2.5, but must be a whole number"),
        ("time,free,cells\n1,0.5,0", "line 2: `cells` is 0"),
        ('time,free,cells\n1,0.5,"1,200"', "use one decimal mark and no thousands separator"),
        ("time,lost,cells\n1,0.5,9", "line 2: `lost` is a flux"),
        (
            "time,bound_cognate_3,kinetics.stages\n1,0.1,4\n1,0.1,3",
            "line 3: this row's settings have no `bound_cognate_3`",
        ),
        ("time,free,solver.rtol\n1,0.5,0.01", "line 1: 'solver.rtol' cannot be a column"),
        ("time,free,kinetic.forward\n1,0.5,1", "did you mean 'kinetics'?"),
        ("time,free,kinetics.forwad\n1,0.5,1", "kinetics.forwad: unknown key; did you mean 'forward'?"),
        ("time,free,cells.loss\n1,0.5,1\n1,0.5,-1", "line 3: cells.loss: must be zero or positive"),
        ("time,free,cells.loss (um)\n1,0.5,1", "line 2: cells.loss: '1 um' has the wrong dimension"),
        ("time,free,cells.loss (-1)\n1,0.5,2", "line 2: cells.loss: the header's '-1' is not a unit"),
        ("time,free,cells.loss (1/h)\n1,0.5,1/24", "line 2: cells.loss: '1/24' is not a number"),
        ("time,free,cells.loss\n1,0.5,2026-12-10", "line 2: cells.loss: '2026-12-10' is a date"),
        ("time;free;cells.loss\n1;0,5;1,200 / day", "could mark decimals or thousands"),
        ("time;free;cells.loss\n1;0,5;1.200", "use one decimal mark"),
        ("time,free,cells.loss\n" + "".join(f"1,0.5,{i}\n" for i in range(201)), "line 202: there are more conditions"),
    ],
    ids=lambda text: text[:40],
)
def test_refusals_name_the_file_the_line_and_the_cause(read, text, cause):
    with pytest.raises(InputError, match=rf"data\.csv: .*{re.escape(cause)}"):
        read(text)


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        ("no-such-file.csv", "cannot read no-such-file.csv"),
        ([[1, "lost"]], "must be a file's path, a dict of columns or a data frame"),
        ({"time": [1, 2], "outcome": ["lost"]}, "'outcome' has 1 values, but 'time' has 2"),
        ({"time": [1, 2, 3, 4], "outcome": "lost"}, "'outcome' must be a list"),
        ({"time": [1, -2], "outcome": ["lost"] * 2}, "the data: line 3: the time -2"),
        ({"time": [1, None], "outcome": ["lost"] * 2}, "the data: line 3: 'time' is empty"),
    ],
)
def test_refusals_in_python(data, cause):
    with pytest.raises(InputError, match=re.escape(cause)):
        read_observations(data, BASE)


def test_the_limit_on_rows(read, monkeypatch):
    monkeypatch.setattr(observations, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="more rows than the limit of 2"):
        read("time,outcome\n" + "1,lost\n" * 3)
