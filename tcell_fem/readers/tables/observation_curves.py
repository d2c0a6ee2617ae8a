"""The points of a data table's curves, and how precise each is."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.model import Units
from tcell_fem.model.quantities import RATE, RATIO
from tcell_fem.readers.tables.observation_conditions import Conditions
from tcell_fem.readers.tables.observation_header import CURVE, Column, Layout, unknown_column
from tcell_fem.readers.tables.observation_names import CELLS, SD, among, curves_of, fluxes_of, patch_curve
from tcell_fem.readers.tables.table import Table
from tcell_fem.readers.tables.table_header import shown

_ROUNDING = 1e-9  # by which a computed share may pass 0 or 1


class Curve(NamedTuple):
    column: Column
    name: str  # in flux.csv
    is_flux: bool
    scale: float  # from the column's unit to the study's


class Points(NamedTuple):
    """In the order of reading: row by row, and from left to right."""

    rows: Array
    quantities: Array
    values: Array
    sd: Array | None
    cells: Array | None
    notes: list[str]


def refuse(wrong: Array, lines: Array, cause: Callable[[int], str]) -> None:
    """Names the first of the rows in a mask."""
    if wrong.any():
        row = int(wrong.argmax())
        raise InputError(f"line {lines[row]}: {cause(row)}")


def find_curves(layout: Layout, conditions: Conditions, units: Units) -> list[Curve]:
    known = list(dict.fromkeys(name for study in conditions.studies for name in curves_of(study)))
    fluxes = {name for study in conditions.studies for name in fluxes_of(study)}
    curves: list[Curve] = []
    for column in layout.all(CURVE):
        name = among(column.name, known) or patch_curve(column.name)
        if name is None:
            raise unknown_column(layout, column, known)
        if any(curve.name == name for curve in curves):
            raise layout.error(f"two columns are named {shown(name)}; keep one, and put replicates in further rows")
        is_flux = name in fluxes or name not in known
        scale = _scale(column, is_flux, units)
        if scale is None:
            kind = "a flux, whose unit is a rate such as (1/h)" if is_flux else "a share, whose only unit is (%)"
            hint = f"; the share so far is `cumulative_{name}`" if name in fluxes and column.size(RATIO) else ""
            raise layout.error(f"`{name}` is {kind}, not {shown(column.unit)}{hint}")
        curves.append(Curve(column, name, is_flux, scale))
    return curves


def read_points(
    layout: Layout, curves: list[Curve], numbers: dict[int, Array], table: Table, conditions: Conditions, units: Units
) -> Points:
    lines, signed = table.lines, table.with_percent_signs
    written = np.column_stack([numbers[curve.column.place] for curve in curves])
    notes = [note for curve in curves for note in _checked(curve, numbers[curve.column.place], table, conditions)]
    rows, which = np.nonzero(~np.isnan(written))
    if not len(rows):
        raise layout.error("every value of the curves below is empty, so there is nothing to fit")
    values = written[rows, which] * np.array([curve.scale for curve in curves])[which]
    is_flux = np.array([curve.is_flux for curve in curves])[which]
    names = np.array([curve.name for curve in curves])[which]
    points = Points(rows, names, np.where(is_flux, values, values.clip(0, 1)), None, None, notes)
    if column := layout.one(SD):
        sd = _given(column, numbers, rows, lines)
        refuse(sd <= 0, lines[rows], lambda i: f"`sd` is {sd[i]:g}, but must be positive; give the measurement's error")
        if not column.unit and column.place in signed:  # it was read as a share, whatever the curves' headers say
            sd = sd * np.array([100 if curve.column.is_in_percent else 1 for curve in curves])[which]
        notes += _doubts_of_sd(column, curves, signed)
        return points._replace(sd=sd * _sd_scales(column, curves, which, lines[rows], units))
    if column := layout.one(CELLS):
        refuse(
            is_flux, lines[rows], lambda i: f"`{names[i]}` is a flux, but `cells` goes with shares; give `sd` instead"
        )
        cells = _given(column, numbers, rows, lines)
        wrong = (cells < 1) | (cells % 1 != 0)
        refuse(wrong, lines[rows], lambda i: f"`cells` is {cells[i]:.15g}, but must be a whole number from 1 up")
        return points._replace(cells=cells)
    return points


def _scale(column: Column, is_flux: bool, units: Units) -> float | None:
    if not column.unit:
        return 1.0
    size = column.size(RATE if is_flux else RATIO)
    return size and size * (units.seconds if is_flux else 1.0)


def _checked(curve: Curve, written: Array, table: Table, conditions: Conditions) -> list[str]:
    """Refuses what the curve cannot be, and gives notes on what it is unlikely to be."""
    lines, is_signed = table.lines, curve.column.place in table.with_percent_signs
    name, values, percent = curve.name, written * curve.scale, "%" * (curve.scale != 1)
    if not patch_curve(name):
        lacks = np.array([name not in curves_of(study) for study in conditions.studies])[conditions.of_row]
        refuse(lacks & ~np.isnan(written), lines, lambda i: f"this row's settings have no `{name}`; leave it empty")
    if curve.is_flux:
        below = lines[written < -_ROUNDING * np.nanmax(written, initial=0)]
        return [f"line {line}: the flux `{name}` is negative, which was taken for noise" for line in below[:1]]
    hint = "" if percent else f"; if these are percentages, call the column `{name} (%)`"
    above = "above 100%" if percent else "above 1"
    refuse(values > 1 + _ROUNDING, lines, lambda i: f"`{name}` is {written[i]:.15g}{percent}, a share {above}{hint}")
    refuse(values < -_ROUNDING, lines, lambda i: f"`{name}` is {written[i]:.15g}{percent}, a share below 0")
    if percent and not is_signed and 0 < np.nanmax(written, initial=0) <= 1:
        return [f"`{name}` is at most 1%; if its values are shares of 1, remove the (%)"]
    return []


def _doubts_of_sd(sd: Column, curves: list[Curve], signed: set[int]) -> list[str]:
    """A cell that shows 12% holds 0.12, so a bare number beside it may be on either scale."""
    shown_in_percent = [curve for curve in curves if curve.column.place in signed]
    if sd.unit or sd.place in signed or not shown_in_percent:
        return []
    curve = shown_in_percent[0]
    scale = "in percentage points" if curve.column.is_in_percent else "as a share of 1"
    return [
        f"`{curve.name}` has % signs and `sd` has none, so `sd` was read {scale}. If that is wrong, the intervals are "
        "100 times off; call the column `sd (%)` or `sd (fraction)`"
    ]


def _given(column: Column, numbers: dict[int, Array], rows: Array, lines: Array) -> Array:
    values = numbers[column.place][rows]
    refuse(
        np.isnan(values), lines[rows], lambda i: f"`{column.name}` is empty; give it in every row, or delete the column"
    )
    return values


def _sd_scales(sd: Column, curves: list[Curve], which: Array, lines: Array, units: Units) -> Array:
    """For each point. Without a unit of its own, `sd` is in that of the curves in its row."""
    if sd.unit:
        scales = np.array([_scale(sd, curve.is_flux, units) or np.nan for curve in curves])[which]
        refuse(
            np.isnan(scales),
            lines,
            lambda i: (
                f"`sd` is in {shown(sd.unit)}, which is no unit of `{curves[which[i]].name}`; a share has (%), "
                "and a flux a rate such as (1/h)"
            ),
        )
        return scales
    scales = np.array([curve.scale for curve in curves])[which]
    refuse(
        (np.diff(lines) == 0) & ~np.isclose(scales[1:], scales[:-1], rtol=1e-12, atol=0),
        lines,
        lambda i: (
            f"`{curves[which[i]].name}` and `{curves[which[i + 1]].name}` differ in unit, so that of `sd` is "
            "unclear; give it one in the header, or put each curve in rows of its own"
        ),
    )
    return scales
