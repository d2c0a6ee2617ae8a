"""A sweep's CSV file, whose rows are known by their varied values, and may be from an earlier release."""

import math
from collections.abc import Iterator
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

import numpy as np

from tcell_fem.ensembles.batch import Row
from tcell_fem.ensembles.sweep import Grid
from tcell_fem.io.fingerprint import Fingerprints
from tcell_fem.io.row_table import RowTable
from tcell_fem.io.spreadsheet import Column, guarded, shown

CHECKED_ROWS = 8  # for each set of files; one row may be blind to a change, as κ = 0 is to the wall's patches
AGREEMENT = 5  # times rtol, which the first revision's rows may miss whatever their `accuracy` says


class SweepTable(RowTable):
    whose, named = "sweep", "file"
    _prints: Fingerprints

    def __init__(self, path: Path, grid: Grid) -> None:
        self.grid, self._prints = grid, Fingerprints(grid)
        self._columns = [Column(self._texts(values)) for values in grid.axes.values()]
        super().__init__(path, grid, list(grid.axes), self._prints)

    def complete(self, executor: Executor | None) -> Iterator[Row]:
        self._check_earlier_rows(executor)
        yield from super().complete(executor)

    def _varied(self, place: int) -> list[str]:
        return [column.texts[i] for column, i in zip(self._columns, self.grid.indices(place), strict=True)]

    def _texts(self, values: list[Any]) -> list[str]:
        texts = [self._cell(value) for value in values]
        return texts if len(set(texts)) == len(texts) else [self._cell(value, closely=True) for value in values]

    def _cell(self, value: Any, closely: bool = False) -> str:
        if isinstance(value, int | float):
            return repr(value).removesuffix(".0")  # so that 2 and 2.0 are one point
        return guarded(str(value) if isinstance(value, str | Path) else self._prints.as_json(value, closely))

    def _accepts(self, stamp: str, place: int) -> bool:
        return super()._accepts(stamp, place) or stamp == self._prints.first_stamp

    def _places(self, lines: list[list[str]], mark: str, rounded: list[bool]) -> Iterator[int]:
        varied = (shown(cell, mark) for cell in {cell for line in lines for cell in line[: len(self._columns)]})
        formatted, guessed = any(number and number.formatted for number in varied), 0
        for line, cut in zip(lines, rounded, strict=True):
            place, by_digits = self._place(line, mark, formatted or cut)
            guessed += by_digits
            yield place
        if guessed:
            self.notes.append(
                f"{self.path} shows the varied values of {guessed:,} rows to fewer digits than the grid has; "
                "each is taken for the one value that rounds to it"
            )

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

    def _check_earlier_rows(self, executor: Executor | None) -> None:
        """Tell of the first revision's rows. Where their stamp leaves out a file, compute some of them again."""
        rows = self.rows
        earlier = [place for place in sorted(rows) if self._saved[place].stamp == self._prints.first_stamp]
        if not earlier:
            return
        stamps = {saved.stamp for saved in self._saved.values()}  # a later row was added only after this same check
        groups: dict[tuple[Path, ...], list[int]] = {}
        for place in earlier:
            later = self._prints.stamp(place), self._prints.second_stamp(place)
            if (files := self._prints.beyond_first(place)) and stamps.isdisjoint(later):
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
