"""A sweep's CSV file: rows are added as they finish, and a later run takes up where the file ends."""

import csv
import math
import re
from collections.abc import Iterator
from concurrent.futures import Executor
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tcell_fem.atomic import replacing, writing_to
from tcell_fem.ensembles.batch import Row
from tcell_fem.ensembles.design import Design
from tcell_fem.errors import InputError
from tcell_fem.io.fingerprint import STAMP, Fingerprints
from tcell_fem.io.spreadsheet import WHOLE_DIGITS, Column, Shown, guarded, lines_of, rounded_cells, shown
from tcell_fem.sources import recording
from tcell_fem.text import read_text

ROUNDED = "its results were rounded when the table was saved by another program"
CHECKED_ROWS = 8  # for each set of files; one row may be blind to a change, as κ = 0 is to the wall's patches
AGREEMENT = 5  # times rtol, which the first revision's rows may miss whatever their `accuracy` says


class _Saved(NamedTuple):
    row: Row
    stamp: str
    texts: dict[str, str]  # of the results that were rounded, which go on showing their digits
    usable: bool = True  # or too coarsely rounded, and so kept only until it is computed again


class SweepTable:
    """The last column, `study`, holds each row's stamp. Nothing is written until every row is accounted for."""

    def __init__(self, path: Path, grid: Design, labels: list[str] | None = None, drawn: str = "") -> None:
        """`labels` name the columns that tell the points apart; by default, the grid's keys."""
        self.path, self.grid, self.results = path, grid, grid.columns
        self._labels = labels or list(grid.axes)
        self.header = [*self._labels, *self.results, "error", "warning", "study"]
        self.notes: list[str] = []  # what the user should know of the rows that were there
        self._prints = Fingerprints(grid, drawn)
        self._columns = [Column(self._texts(values)) for values in grid.axes.values()]
        self._saved: dict[int, _Saved] = {}
        self._read()

    @property
    def rows(self) -> dict[int, Row]:
        return {place: saved.row for place, saved in self._saved.items() if saved.usable}

    def complete(self, executor: Executor | None) -> Iterator[Row]:
        """The missing rows, each once it is in the file; then the file is put in the grid's order."""
        self._check_earlier_rows(executor)
        self._rewrite()
        last, ordered = max(self._saved, default=-1), True
        with self.path.open("a", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            for row in self._watched(self.grid.rows(executor, done=set(self.rows))):
                if not (row.problem and row.place in self._saved):  # a rounded row is worth more than a failure
                    self._saved[row.place] = _Saved(row, self._prints.stamp(row.place), {})
                    writer.writerow(self._cells(row.place))
                    file.flush()
                last, ordered = row.place, ordered and row.place > last
                yield row
        if not ordered:
            self._rewrite()

    def _watched(self, rows: Iterator[Row]) -> Iterator[Row]:
        """The rows, for as long as the files read for them are those of their stamps."""
        while True:
            with recording() as files:
                row = next(rows, None)
            self._prints.check(files)
            if row is None:
                return
            yield row

    def _rewrite(self) -> None:
        with (
            writing_to(self.path),
            replacing(self.path) as scratch,
            scratch.open("w", newline="", encoding="utf-8") as file,
        ):
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(self.header)
            writer.writerows(map(self._cells, sorted(self._saved)))

    def _cells(self, place: int) -> list[Any]:
        row, stamp, texts, _ = self._saved[place]
        results = (texts.get(name, row.values.get(name)) for name in self.results)
        return [*self._varied(place), *results, guarded(row.problem), guarded(row.warning), stamp]

    def _varied(self, place: int) -> list[str]:
        return [column.texts[i] for column, i in zip(self._columns, self.grid.indices(place), strict=True)]

    def _texts(self, values: list[Any]) -> list[str]:
        texts = [self._cell(value) for value in values]
        return texts if len(set(texts)) == len(texts) else [self._cell(value, closely=True) for value in values]

    def _cell(self, value: Any, closely: bool = False) -> str:
        if isinstance(value, int | float):
            return repr(value).removesuffix(".0")  # so that 2 and 2.0 are one point
        return guarded(str(value) if isinstance(value, str | Path) else self._prints.as_json(value, closely))

    def _lines(self) -> list[list[str]]:
        """The rows with results. A failed point is tried again, and so is a last line that was cut off."""
        text = read_text(self.path, max_bytes=2 * 10**9) if self.path.exists() else ""
        if not text.strip():
            return []
        try:
            header, *lines = lines_of(text, self.header[0])
        except (csv.Error, ValueError):
            header = []
        if header != self.header:
            pairs = enumerate(zip_longest(header, self.header, fillvalue=""), 1)
            at, (found, wanted) = next((at, pair) for at, pair in pairs if pair[0] != pair[1])
            raise self._refusal(f"has other columns than this sweep: column {at} is {found[:40]!r}, not {wanted!r}")
        if (
            lines
            and not text.endswith("\n")
            and len(lines[-1]) <= len(header)
            and not re.fullmatch(STAMP, lines[-1][-1])
        ):
            lines.pop()
        for line in lines:
            if len(line) != len(header):
                raise self._refusal(f"has a line ({', '.join(line)[:40]}) with {len(line)} cells, not {len(header)}")
        return [line for line in lines if not line[-3]]

    def _read(self) -> None:
        lines, keys = self._lines(), len(self._labels)
        mark = max(".,", key=lambda mark: sum(mark in cell for line in lines[:1000] for cell in line[keys:-3]))
        rows = [self._numbers(line, mark) for line in lines]
        varied = (shown(cell, mark) for cell in {cell for line in lines for cell in line[:keys]})
        formatted, guessed = any(number and number.formatted for number in varied), 0
        for line, numbers, cut in zip(lines, rows, rounded_cells(rows), strict=True):
            if ROUNDED in line[-2]:
                cut = {name: number for name, number in numbers.items() if number.short}
            cut.pop("accuracy", None)
            place, by_digits = self._place(line, mark, formatted or bool(cut))
            if line[-1] != self._prints.stamp(place) and line[-1] != self._prints.first_stamp:
                raise self._refusal("is from another study, or from this one before it or its files changed")
            values = dict.fromkeys(self.results) | {name: number.value for name, number in numbers.items()}
            saved = _Saved(Row(place, values, warning=line[-2]), line[-1], {})
            self._keep(self._rounded(saved, cut) if cut else saved)
            guessed += by_digits
        if guessed:
            self.notes.append(
                f"{self.path} shows the varied values of {guessed:,} rows to fewer digits than the grid has; "
                "each is taken for the one value that rounds to it"
            )
        if coarse := sum(not saved.usable for saved in self._saved.values()):
            self.notes.append(f"{coarse:,} rows of {self.path} were rounded by more than rtol, and are computed again")

    def _numbers(self, line: list[str], mark: str) -> dict[str, Shown]:
        numbers = {}
        for name, cell in zip(self.results, line[len(self._labels) : -3], strict=True):
            if number := shown(cell, mark):
                numbers[name] = number
            elif cell in ("inf", "-inf", "nan"):
                numbers[name] = Shown(cell, float(cell), WHOLE_DIGITS, 0.0)
            elif cell or name == "accuracy":
                raise self._refusal(f"has {cell[:40]!r} in the column {name}, where a number belongs")
        return numbers

    def _place(self, line: list[str], mark: str, rounded: bool) -> tuple[int, bool]:
        """The line's point of the grid, and whether it is known only by rounded values."""
        place, guessed = 0, False
        for column, cell in zip(self._columns, line, strict=False):
            indices, by_digits = column.matches(cell, mark, rounded)
            if len(indices) != 1:
                fault = "could be any of several points, for want of digits" if indices else "is not in this grid"
                raise self._refusal(f"has a row ({', '.join(line[: len(self._columns)])}) that {fault}")
            place, guessed = place * len(column.texts) + indices[0], guessed or by_digits
        return place, guessed

    def _rounded(self, saved: _Saved, cut: dict[str, Shown]) -> _Saved:
        """The row, with an accuracy and a warning that own to its lost digits."""
        row = saved.row
        rounding = max(number.rounding / max(abs(number.value), number.rounding) for number in cut.values())
        values = row.values | {"accuracy": max(row.values["accuracy"] or 0.0, rounding)}
        warning = row.warning if ROUNDED in row.warning else "; ".join(filter(None, [row.warning, ROUNDED]))
        rtol = self.grid.study_at(row.place).solver.rtol
        texts = {name: number.text for name, number in cut.items()}
        return _Saved(row._replace(values=values, warning=warning), saved.stamp, texts, usable=rounding <= rtol)

    def _keep(self, saved: _Saved) -> None:
        place = saved.row.place
        other = self._saved.setdefault(place, saved)
        if not other.usable:
            self._saved[place] = saved
        elif saved.usable and saved.row.values != other.row.values:
            raise self._refusal(f"has two different rows for the point ({', '.join(self._varied(place))})")

    def _check_earlier_rows(self, executor: Executor | None) -> None:
        """Tell of the first revision's rows. Where their stamp leaves out a file, compute some of them again."""
        rows = self.rows
        earlier = [place for place in sorted(rows) if self._saved[place].stamp != self._prints.stamp(place)]
        if not earlier:
            return
        stamps = {saved.stamp for saved in self._saved.values()}  # a later row was added only after this same check
        groups: dict[tuple[Path, ...], list[int]] = {}
        for place in earlier:
            if (files := self._prints.beyond_first(place)) and self._prints.stamp(place) not in stamps:
                groups.setdefault(files, []).append(place)
        note = (
            f"{len(earlier):,} rows of {self.path} are from an earlier release, and are kept as they are. Their "
            "accuracy may be understated, and kernel densities, small features and coefficients on the wall have been "
            f"corrected since. To compute them again, delete the rows marked {self._prints.first_stamp}, or name "
            "another file"
        )
        for files, places in groups.items():
            names = ", ".join(dict.fromkeys(path.name for path in files))
            inner = np.random.default_rng(0).permutation(places[1:-1])[: CHECKED_ROWS - 2].tolist()
            again = self._watched(self.grid.rows_at({places[0], places[-1], *inner}, executor))
            worst = max(self._compare(rows[row.place], row, names) for row in again)
            note += f". They hold no record of {names}, but a sample of them, computed again, agrees to {worst:.0e}"
        self.notes.append(note)

    def _compare(self, old: Row, new: Row, names: str) -> float:
        """How far two rows differ: relatively in what concerns activation, and absolutely in the other chances."""
        start = f"is from an earlier release, which kept no record of {names}, and its row "
        start += f"({', '.join(self._varied(old.place))})"
        if new.problem:
            raise self._refusal(f"{start} cannot be computed again to check it: {new.problem}")
        study, gaps = self.grid.study_at(old.place), [0.0]
        for name in self.results:
            (outcome, _, statistic), was, now = name.rpartition("."), old.values[name], new.values.get(name)
            if outcome in ("lost", "exit"):
                gaps.append(abs((was or 0.0) - (now or 0.0)) if statistic == "probability" else 0.0)
            elif outcome and was != now:
                gaps.append(abs(was / now - 1) if was and now else math.inf)
        refinement = 0.0 if study.geometry.size else 2 * (new.values["accuracy"] or 0.0)  # it may end on another mesh
        if max(gaps) > AGREEMENT * study.solver.rtol + refinement:
            raise self._refusal(
                f"{start} now comes out different, by {max(gaps):.1e}: a file changed, or that release was in error"
            )
        return max(gaps)

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"{self.path} {reason}. It is left as it is; name another file")
