"""The CSV file of a `Design`: rows are added as they finish, and a later run takes up where the file ends."""

import csv
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from concurrent.futures import Executor
from itertools import zip_longest
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

from tcell_fem.atomic import replacing, writing_to
from tcell_fem.ensembles.batch import Row
from tcell_fem.ensembles.design import Design
from tcell_fem.errors import InputError
from tcell_fem.io.fingerprint import STAMP, StudyFingerprint
from tcell_fem.io.spreadsheet import WHOLE_DIGITS, Shown, guarded, lines_of, rounded_cells, shown
from tcell_fem.sources import recording
from tcell_fem.text import read_text

ROUNDED = "its results were rounded when the table was saved by another program"
ERROR, WARNING, STUDY = -3, -2, -1  # the last cells of a line


class _Saved(NamedTuple):
    row: Row
    stamp: str
    texts: dict[str, str]  # of the results that were rounded, which go on showing their digits
    usable: bool = True  # or too coarsely rounded, and so kept only until it is computed again


class RowTable(ABC):
    """The last column, `study`, holds each row's stamp. Nothing is written until every row is accounted for."""

    whose: ClassVar[str]  # what messages call the computation,
    named: ClassVar[str]  # and what the user has named for it

    def __init__(self, path: Path, design: Design, labels: list[str], prints: StudyFingerprint) -> None:
        """`labels` name the columns that tell the points apart."""
        self.path, self.design, self.results, self._labels, self._prints = path, design, design.columns, labels, prints
        self.header = [*labels, *self.results, "error", "warning", "study"]
        self.notes: list[str] = []  # what the user should know of the rows that were there
        self._saved: dict[int, _Saved] = {}
        self._read()

    @property
    def rows(self) -> dict[int, Row]:
        return {place: saved.row for place, saved in self._saved.items() if saved.usable}

    @property
    def is_empty(self) -> bool:
        return not self._saved

    def complete(self, executor: Executor | None) -> Iterator[Row]:
        """The missing rows, each once it is in the file; then the file is put in order."""
        self._rewrite()
        last, ordered = max(self._saved, default=-1), True
        with self.path.open("a", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            for row in self._watched(self.design.rows(executor, done=set(self.rows))):
                if not (row.problem and row.place in self._saved):  # a rounded row is worth more than a failure
                    self._saved[row.place] = _Saved(row, self._prints.stamp(row.place), {})
                    writer.writerow(self._cells(row.place))
                    file.flush()
                last, ordered = row.place, ordered and row.place > last
                yield row
        if not ordered:
            self._rewrite()

    @abstractmethod
    def _varied(self, place: int) -> list[str]:
        """A point's cells under the labels."""

    @abstractmethod
    def _places(self, lines: list[list[str]], mark: str, rounded: list[bool]) -> Iterable[int]:
        """The point of each line, given the decimal `mark`, and whether the line's results were `rounded`."""

    def _accepts(self, stamp: str, place: int) -> bool:
        return stamp in (self._prints.stamp(place), self._prints.second_stamp(place))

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
            raise self._refusal(
                f"has other columns than this {self.whose}: column {at} is {found[:40]!r}, not {wanted!r}"
            )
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
        return [line for line in lines if not line[ERROR]]

    def _read(self) -> None:
        lines, keys = self._lines(), len(self._labels)
        mark = max(".,", key=lambda mark: sum(mark in cell for line in lines[:1000] for cell in line[keys:ERROR]))
        rows = [self._numbers(line, mark) for line in lines]
        cuts = [
            {name: number for name, number in numbers.items() if number.short} if ROUNDED in line[WARNING] else cut
            for line, numbers, cut in zip(lines, rows, rounded_cells(rows), strict=True)
        ]
        for cut in cuts:
            cut.pop("accuracy", None)
        places = self._places(lines, mark, list(map(bool, cuts)))
        for line, numbers, cut, place in zip(lines, rows, cuts, places, strict=True):
            if not self._accepts(line[STUDY], place):
                raise self._refusal("is from another study, or from this one before it or its files changed")
            values = dict.fromkeys(self.results) | {name: number.value for name, number in numbers.items()}
            saved = _Saved(Row(place, values, warning=line[WARNING]), line[STUDY], {})
            self._keep(self._rounded(saved, cut) if cut else saved)
        if coarse := sum(not saved.usable for saved in self._saved.values()):
            self.notes.append(f"{coarse:,} rows of {self.path} were rounded by more than rtol, and are computed again")
        if earlier := sum(map(self._is_outdated, self.rows)):
            self.notes.append(
                f"{earlier:,} rows of {self.path} are from an earlier release, and are kept as they are. The meshing "
                "of images and surfaces, their voxel sizes and the lining up of files have been corrected since. If "
                f"the study depends on those, the rows may be far off; to compute them again, name another {self.named}"
            )

    def _is_outdated(self, place: int) -> bool:
        """Whether the row's files might now be read or meshed otherwise."""
        return self._saved[place].stamp == self._prints.second_stamp(place) != self._prints.stamp(place)

    def _numbers(self, line: list[str], mark: str) -> dict[str, Shown]:
        numbers = {}
        for name, cell in zip(self.results, line[len(self._labels) : ERROR], strict=True):
            if number := shown(cell, mark):
                numbers[name] = number
            elif cell in ("inf", "-inf", "nan"):
                numbers[name] = Shown(cell, float(cell), WHOLE_DIGITS, 0.0)
            elif cell or name == "accuracy":
                raise self._refusal(f"has {cell[:40]!r} in the column {name}, where a number belongs")
        return numbers

    def _rounded(self, saved: _Saved, cut: dict[str, Shown]) -> _Saved:
        """The row, with an accuracy and a warning that own to its lost digits."""
        row = saved.row
        rounding = max(number.rounding / max(abs(number.value), number.rounding) for number in cut.values())
        values = row.values | {"accuracy": max(row.values["accuracy"] or 0.0, rounding)}
        warning = row.warning if ROUNDED in row.warning else "; ".join(filter(None, [row.warning, ROUNDED]))
        rtol = self.design.study_at(row.place).solver.rtol
        texts = {name: number.text for name, number in cut.items()}
        return _Saved(row._replace(values=values, warning=warning), saved.stamp, texts, usable=rounding <= rtol)

    def _keep(self, saved: _Saved) -> None:
        place = saved.row.place
        other = self._saved.setdefault(place, saved)
        if not other.usable:
            self._saved[place] = saved
        elif saved.usable and saved.row.values != other.row.values:
            raise self._refusal(f"has two different rows for the point ({', '.join(self._varied(place))})")

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"{self.path} {reason}. It is left as it is; name another {self.named}")
