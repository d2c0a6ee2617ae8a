"""The CSV file of an analysis of uncertainty, whose rows are known by their numbers."""

from pathlib import Path

import numpy as np

from tcell_fem.ensembles.uncertainty.propagation import MAX_SAMPLES
from tcell_fem.ensembles.uncertainty.samples import Samples
from tcell_fem.io.fingerprint import SampleFingerprint
from tcell_fem.io.row_table import STUDY, RowTable
from tcell_fem.io.spreadsheet import Shown, shown

SAME = 1e-12  # relative: two machines' powers may differ in their last digits
TELLING = 30  # rows: fewer may be in the same order by chance under another seed, since a draw's rows repeat its values


class SampleTable(RowTable):
    """It may hold more rows than the samples have yet grown to."""

    whose, named = "analysis", "folder"

    def __init__(self, path: Path, samples: Samples) -> None:
        self.samples = samples
        super().__init__(path, samples, ["sample", *(each.key for each in samples.ranges)], SampleFingerprint(samples))

    def _varied(self, place: int) -> list[str]:
        return [str(place), *map(repr, self.samples.point(place).values())]

    def _places(self, lines: list[list[str]], mark: str, rounded: list[bool]) -> list[int]:
        places = [self._number(line[0]) for line in lines]
        points, moved, reordered = list(map(self.samples.point, places)), [], False
        for column, key in enumerate((each.key for each in self.samples.ranges), start=1):
            saved, drawn = [self._value(line[column], key, mark) for line in lines], [point[key] for point in points]
            if not all(map(_agrees, saved, drawn)):
                moved.append(key)
                reordered |= bool((np.diff([saved[row].value for row in np.argsort(drawn)]) < 0).any())
        if moved:
            raise self._refusal(self._what_changed(lines, ", ".join(moved), reordered))
        return places

    def _what_changed(self, lines: list[list[str]], keys: str, reordered: bool) -> str:
        """Another range moves a key's values but keeps their order, and another seed does not."""
        if all(self._accepts(line[STUDY], 0) for line in lines):
            return f"has other values of {keys} than the same seed and ranges now give; SciPy may have changed"
        if reordered:
            return f"was drawn with another seed than {self.samples.seed}"
        return f"was drawn from another range of {keys}" + ", or with another seed" * (len(lines) < TELLING)

    def _number(self, cell: str) -> int:
        if not (cell.isascii() and cell.isdecimal() and len(cell) < 9 and int(cell) < 2 * MAX_SAMPLES):
            raise self._refusal(f"has {cell[:40]!r} where the number of a sample belongs")
        return int(cell)

    def _value(self, cell: str, key: str, mark: str) -> Shown:
        if (number := shown(cell, mark)) is None:
            raise self._refusal(f"has {cell[:40]!r} in the column {key}, where a number belongs")
        return number


def _agrees(saved: Shown, drawn: float) -> bool:
    return abs(saved.value - drawn) <= saved.rounding + SAME * abs(drawn)
