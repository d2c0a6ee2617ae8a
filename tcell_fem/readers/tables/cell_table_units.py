"""What a cell table's positions are measured in: what the file states, and the signs that they count voxels."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.model.quantities import LENGTH, LENGTH_UNITS, unit_size
from tcell_fem.readers.tables.table import Table
from tcell_fem.readers.tables.table_header import is_number, listed, phrase, shown, words

_PIXELS = ("px", "pix", "pixel", "pixels", "vx", "vox", "voxel", "voxels")
METRES = LENGTH_UNITS | dict.fromkeys(_PIXELS, math.nan)  # a pixel is equal to no length
IN_VOXELS = ". If any of them counts pixels or slices, give `voxel` in place of `unit`"

_MOST_SLICES = 2000  # whole numbers beyond this are more likely rounded lengths
_FEWEST_CELLS = 4  # of which every z is not whole by chance
_FEWEST_WHOLE = 10  # cells in whole numbers throughout; fewer were probably typed by hand
_FLATNESS = 4  # a stack has at least this many times more pixels along a side than it has slices
_SLICE = re.compile(r"(centroid |position )?(z ?(index|idx|slice|plane|step)|slice)( number| no| index| z)?")
_COUNT = re.compile(r".*\b(index|idx|slice|plane|section|frame|number)\b.*")
_OBJECTS_COUNTER = re.compile(
    r"nb of (obj|surf) voxels|b depth|bz|zm|.* dist to surf.*|(volume|surface) (micron|pixel)s? [23]"
)
_ALWAYS_VOXELS = {  # by the words of a position column
    "CellProfiler": r"(.+ )?(location|area shape) (center|max intensity).*",
    "ilastik": r"(center of the object|region center|object center) \d",
}
_VOXELS_BY_DEFAULT = {
    "scikit-image and napari count in voxels unless given a spacing": r"(.*centroid.*|axis) \d",
    "Fiji's 3D Objects Counter counts in voxels, and its other tools may": r"zm",
}


class Statement(NamedTuple):
    """Words in the file that may give the unit of some axes."""

    line: int
    label: str
    axes: tuple[int, ...] = (0, 1, 2)

    @property
    def unit(self) -> str | None:
        return next((word for word in reversed(words(self.label)) if word in METRES), None)


def says_pixels(name: str) -> bool:
    return Statement(0, name).unit in _PIXELS


def is_slice(name: str) -> bool:
    return bool(_SLICE.fullmatch(phrase(name)))


def is_objects_counter(names: list[str]) -> bool:
    sized = {"X", "Y", "Z"} <= set(names) and any(re.fullmatch(r"(Volume|Surface) \(.*\^[23]\)", n) for n in names)
    return sized or any(_OBJECTS_COUNTER.fullmatch(phrase(name)) for name in names)


def is_cell_counter(names: list[str]) -> bool:
    return {"C-pos", "Z-pos"} <= set(names)


def unit_columns(names: list[str]) -> list[int]:
    return [index for index, name in enumerate(names) if phrase(name) in ("unit", "units")]


def statements(table: Table, head: list[str], rows: Array) -> Iterator[Statement]:
    """What the titles, the header and the chosen rows say."""
    header = table.header
    for line, labels in [(header.line, [header.names[index] for index in table.numeric]), *table.label_rows]:
        yield from (Statement(line, label, (axis,)) for axis, label in enumerate(labels))
    for line, text in enumerate(head[: header.line], start=1):
        if stated := re.match(r"\W*(?:length |position |coordinate )?units?\W+(\w+)", text, re.IGNORECASE):
            yield Statement(line, stated[1])
    for column in unit_columns(header.names):
        values, codes = table.categories(column).of(rows)
        yield from map(Statement, table.lines[rows][np.unique(codes, return_index=True)[1]].tolist(), values)


class Calibration:
    """Sets the study's `unit`, or its `voxel` in that unit, against what the table shows."""

    def __init__(self, table: Table, said: list[Statement], unit: str) -> None:
        self.table, self.unit, self.metres = table, unit, unit_size(unit, LENGTH)
        self.names = [table.header.names[index] for index in table.numeric]
        self.said = [(statement, stated) for statement in said if (stated := statement.unit)]
        self.lengths = {axis: stated for s, stated in self.said for axis in s.axes if stated not in _PIXELS}
        if self._z_is_named_a_count():  # whatever a title or a column of units says of x and y
            self.lengths.pop(2, None)

    def doubts(self, positions: Array) -> list[str]:
        """For a study with `unit`: refuses another unit, and warns of positions that seem to count voxels."""
        for statement, stated in sorted(self.said, key=lambda pair: pair[1] not in _PIXELS):
            if not math.isclose(METRES[stated], self.metres):
                remedy = f'set unit = "{stated}"'
                if stated in _PIXELS:
                    remedy = f"export calibrated positions, or {self._advice()}"
                raise InputError(
                    f"line {statement.line}: {shown(statement.label)} gives positions in {stated}, "
                    f"but the study says {self.unit!r}; {remedy}"
                )
        if twins := self._calibrated_twins():
            return [
                f"{listed(list(twins))} may count voxels, since the table also has {listed(list(twins.values()))}. "
                f"If so, name those in `columns`, or {self._advice()}"
            ]
        if 2 in self.lengths:
            return []
        if not self.lengths and (sign := self._program() or _stack_of_voxels(positions)):
            return [
                f"{sign}, but {listed(self.names)} were read in {self.unit}. If they count voxels, {self._advice()}"
            ]
        if self._z_is_named_a_count() or _looks_like_slices(positions):
            return [
                f"{shown(self.names[2])} seems to hold slice numbers, but was read in {self.unit}. "
                f"If it does, {self._advice(flat=self.unit)}"
            ]
        return []

    def scales(self, voxel: tuple[float, ...]) -> tuple[Array, list[str]]:
        """For a study with `voxel`: each column's factor, and notes on columns that are lengths already."""
        for axis in range(3):
            stated = [(s, unit) for s, unit in self.said if axis in s.axes and unit not in _PIXELS]
            if other := next((s for s, unit in stated if METRES[unit] != METRES[stated[0][1]]), None):
                raise InputError(f"line {other.line}: the unit changes to {shown(other.label)}; use one throughout")
        scales = np.array(voxel, dtype=float)
        if len(self.lengths) == 3 or all(phrase(name).endswith(" unit") for name in self.names):
            return scales, [
                f"the positions are calibrated already, in {self.lengths.get(0, 'the unit of the image')}, and `voxel` "
                "multiplied them again; give `unit` in its place, unless the image's calibration was wrong"
            ]
        own = {axis: METRES[unit] / self.metres for axis, unit in self.lengths.items()}
        kept = sorted(axis for axis in own if not math.isclose(own[axis], voxel[axis]))
        scales[kept] = [own[axis] for axis in kept]
        names = listed([self.names[axis] for axis in kept])
        return scales, [f"`voxel` was not applied to what is calibrated already: {names}"] if kept else []

    def _z_is_named_a_count(self) -> bool:
        counts = _COUNT.fullmatch(phrase(self.names[2]).replace("reference frame", ""))
        counted = self.names[2] == "Z-pos" and is_cell_counter(self.table.header.names)
        return bool(counts or counted) and not any(statement.axes == (2,) for statement, _ in self.said)

    def _calibrated_twins(self) -> dict[str, str]:
        """For each position column of no stated unit, such as "X", another that has one, such as "X(µm)"."""
        lengths = {" ".join(w[:-1]): n for n in self.table.header.names if (w := words(n)) and w[-1] in LENGTH_UNITS}
        bare = [name for axis, name in enumerate(self.names) if axis not in self.lengths]
        return {name: lengths[phrase(name)] for name in bare if phrase(name) in lengths}

    def _program(self) -> str | None:
        name = phrase(self.names[2])
        for program, pattern in _ALWAYS_VOXELS.items():
            if any(re.fullmatch(pattern, phrase(each)) for each in self.names):
                return f"{program} counts in voxels"
        if name in ("z", "zm", "bz") and is_objects_counter(self.table.header.names):
            return "Fiji's 3D Objects Counter gives positions in voxels, even in a calibrated image"
        if is_cell_counter(self.table.header.names):
            return "Fiji's Cell Counter counts in pixels and slices"
        if re.fullmatch(r"(Centroid|\w+\.Center)\.Z", self.names[2]) and not self._volume_is_calibrated():
            return "MorphoLibJ counts in voxels unless the image was calibrated"
        return next((sign for sign, pattern in _VOXELS_BY_DEFAULT.items() if re.fullmatch(pattern, name)), None)

    def _volume_is_calibrated(self) -> bool:
        row = dict(zip(self.table.header.names, self.table.first_row, strict=False))
        sizes = [row.get(name, "").strip() for name in ("Volume", "VoxelCount")]
        return all(map(is_number, sizes)) and len({re.sub(r"[.,]0*$", "", size) for size in sizes}) == 2

    def _advice(self, flat: str | None = None) -> str:
        """`flat` is the unit of x and y, if they are lengths."""
        flat = flat or self.lengths.get(0)
        if flat is None:
            return 'replace `unit` by your voxel\'s size in x, y and z, such as voxel = ["0.5 um", "0.5 um", "2 um"]'
        one = flat if flat[0].isdigit() else f"1 {flat}"
        pixels = "" if self.lengths else ", and your pixel's size as the others if x and y count pixels"
        return (
            f'replace `unit` by voxel = ["{one}", "{one}", "2 um"], with your step between slices as the last{pixels}'
        )


def _stack_of_voxels(positions: Array) -> str | None:
    """The sign, in words, of whole numbers that take every pixel in x and y, and far fewer levels in z."""
    if len(positions) < _FEWEST_WHOLE or (positions != np.rint(positions)).any():
        return None
    if positions.min() < 0 or positions.max() >= 2**53:  # beyond which every float is whole
        return None
    steps = np.gcd.reduce((positions - positions.min(axis=0)).astype(np.int64))
    levels = np.ptp(positions, axis=0) / np.maximum(steps, 1)
    if (steps[:2] == 1).all() and 0 < _FLATNESS * levels[2] <= levels[:2].min():
        return "whole numbers with far fewer levels in z than in x and y look like voxels"
    return None


def _looks_like_slices(positions: Array) -> bool:
    """Whether z alone is in small whole numbers. Depths at multiples of a step, such as 5 µm, are lengths."""
    z, whole = positions[:, 2], (positions == np.rint(positions)).all(axis=0)
    if len(z) < _FEWEST_CELLS or whole.tolist() != [False, False, True] or z.min() < 0 or z.max() > _MOST_SLICES:
        return False
    return bool(np.gcd.reduce((z - z.min()).astype(int)) == 1)
