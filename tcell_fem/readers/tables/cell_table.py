"""Cell positions from the tables that imaging programs and spreadsheets save."""

import json
import math
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.model import CellDensity, Geometry, Units
from tcell_fem.model.quantities import LENGTH, unit_size
from tcell_fem.readers.tables.cell_table_header import find_positions, is_label, named_header
from tcell_fem.readers.tables.cell_table_origin import origin_of
from tcell_fem.readers.tables.cell_table_rows import Choices, Rows
from tcell_fem.readers.tables.cell_table_units import (
    IN_VOXELS,
    METRES,
    Calibration,
    Statement,
    statements,
    unit_columns,
)
from tcell_fem.readers.tables.sheets import Sheet, read_sheets
from tcell_fem.readers.tables.slicer import read_markups
from tcell_fem.readers.tables.table import Table
from tcell_fem.readers.tables.table_header import listed

MAX_BYTES = 500_000_000
MAX_CELLS = 10_000_000

_BESIDE_POSITION = re.compile(r"Center of .*Mass.*|Position Reference Frame")  # Imaris's other sheets of the same cells


class CellTable(NamedTuple):
    positions: Array  # (cells, 3)
    unit: str
    notes: tuple[str, ...]  # what a user should know about how the file was read
    space: str = ""  # such as "RAS", if the file says
    half_pixel: Array | None = None  # what was taken off, if the file's x and y start at a pixel's corner
    voxel: tuple[float, ...] | None = None  # what its numbers were multiplied by, if they count voxels


def cells_of(path: Path, keys: Geometry | CellDensity, units: Units) -> CellTable:
    """Read a table as the keys beside its name in a study say."""
    unit = keys.unit or units.length
    return read_cell_table(path, unit, keys.columns, voxel=keys.voxel, select=keys.select, sheet=keys.sheet)


def spaces_of(path: Path, keys: Geometry | CellDensity) -> tuple[str, str]:
    """The space that a table states, and the one that it suggests for a geometry that states none."""
    with suppress(InputError):  # reading its cells tells of that
        sheet, _ = _choose_sheet(read_sheets(path, keys.sheet, MAX_BYTES), keys.columns)
        if markups := read_markups(sheet):
            as_written = markups.surfaces_in_ras or keys.columns is not None
            return markups.system, markups.system if as_written else "LPS"
    return "", ""


def read_cell_table(
    path: Path,
    unit: str,
    columns: tuple[str, ...] | None = None,
    *,
    voxel: tuple[float, ...] | None = None,
    select: Choices | None = None,
    sheet: str | None = None,
) -> CellTable:
    """Positions in `unit`, which is that of the file's numbers or else of the `voxel` that they count.

    `columns` names x, y and z, if the usual names do not.
    """
    unit_size(unit, LENGTH)
    if columns is not None and len(columns) != 3:
        raise InputError(f"{path}: `columns` must name three columns, for x, y and z, not {len(columns)}")
    sheets, place = read_sheets(path, sheet, MAX_BYTES), str(path)
    try:
        chosen, notes = _choose_sheet(sheets, columns)
        place += "" if chosen.name is None else f", sheet {chosen.name!r}"
        table = _cells(chosen, unit, columns, voxel, select or {})
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
    return table._replace(notes=tuple(f"{path.name}: {note}" for note in (*notes, *table.notes)))


def _choose_sheet(sheets: list[Sheet], columns: tuple[str, ...] | None) -> tuple[Sheet, list[str]]:
    if len(sheets) == 1:
        return sheets[0], []
    found = {str(sheet.name): sheet for sheet in sheets if named_header(sheet.head, columns)}
    if not found:
        raise InputError(
            f"no sheet has {f'the columns {listed(columns)}' if columns else 'position columns'}: there are "
            f"{listed([str(sheet.name) for sheet in sheets])}. Name one in `sheet`, and its x, y and z in `columns`"
            + IN_VOXELS
        )
    first, *others = sorted(found, key=lambda name: name != "Position")
    if others and not (first == "Position" and all(map(_BESIDE_POSITION.fullmatch, others))):
        raise InputError(
            f"several sheets have positions: {listed(list(found))}; "
            f"choose one, such as sheet = {json.dumps(first, ensure_ascii=False)}"
        )
    moved = [name for name in others if "Reference" in name]
    return found[first], [f"the sheet {first!r} was read; `sheet` can choose {listed(moved)} instead"] if moved else []


def _cells(
    sheet: Sheet, unit: str, columns: tuple[str, ...] | None, voxel: tuple[float, ...] | None, select: Choices
) -> CellTable:
    markups = read_markups(sheet)
    notes = markups.notes if markups else []
    if markups:
        sheet, columns = markups.sheet, columns or markups.columns
    found = find_positions(sheet.head, columns, in_voxels=voxel is not None)
    rows = Rows(found, sheet.head, select)
    textual = rows.columns + unit_columns(found.header.names)
    table = Table(sheet.text(), found.header, found.xyz, textual, max_rows=MAX_CELLS, is_label=is_label)
    if not len(table.lines):
        raise InputError(f"there are no cells below the header on line {found.header.line}; export the table again")
    chosen = rows.chosen(table)
    positions = table.numbers(chosen)
    notes += [*found.notes, *table.notes, *rows.check_one_image(table, chosen, positions[:, 2])]
    if len(positions) > 1 and not np.ptp(positions[:, 2]):
        notes.append(f"every cell has z = {positions[0, 2]:g}, as in a 2D section")
    said = list(statements(table, sheet.head, chosen))
    scales = np.ones(3)
    if voxel is not None:
        said += [Statement(1, markups.unit)] if markups else []
        scales, doubts = Calibration(table, said, unit).scales(voxel)
        notes += doubts
    elif not markups:
        notes += Calibration(table, said, unit).doubts(positions)
    elif not math.isclose(METRES.get(markups.unit, math.nan), unit_size(unit, LENGTH)):  # it says mm of micrographs too
        notes.append(f"Slicer gives these positions in {markups.unit}, but they were read in {unit}; check `unit`")

    origin = origin_of(table, positions[:, 2])
    positions = (positions - [0, 0, origin.first_slice]) * scales
    half_pixel = None
    if origin.at_corner:
        in_pixels = voxel is not None and not Calibration(table, said, unit).lengths  # else their size is not known
        half_pixel = scales * [0.5, 0.5, 0] * in_pixels
        positions -= half_pixel
    space = markups.system if markups else ""
    return CellTable(positions, unit, (*notes, *origin.notes), space, half_pixel, voxel and tuple(scales))
