"""The CSV file of an analysis of uncertainty: a sweep's table, whose rows are known by their numbers."""

from pathlib import Path

from tcell_fem.ensembles.samples import Samples
from tcell_fem.ensembles.uncertainty import MAX_SAMPLES
from tcell_fem.io.sweep_table import SweepTable


class SampleTable(SweepTable):
    """It may hold more rows than the samples have yet grown to."""

    grid: Samples

    def __init__(self, path: Path, samples: Samples) -> None:
        drawn = [[each.key, each.low, each.high, each.log] for each in samples.ranges]
        super().__init__(path, samples, ["sample", *(each.key for each in samples.ranges)], repr([drawn, samples.seed]))

    def _varied(self, place: int) -> list[str]:
        return [str(place), *map(repr, self.grid.point(place).values())]

    def _place(self, line: list[str], mark: str, rounded: bool) -> tuple[int, bool]:
        if not (line[0].isascii() and line[0].isdecimal() and len(line[0]) < 9 and int(line[0]) < 2 * MAX_SAMPLES):
            raise self._refusal(f"has {line[0][:40]!r} where the number of a sample belongs")
        return int(line[0]), False
