"""flux.csv. Any part of a CSV file looks whole, so fields.h5 records how long it is and how it ends."""

import csv
from pathlib import Path

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.io.saved_arrays import SavedArrays
from tcell_fem.io.xdmf import HEAVY
from tcell_fem.results.fields import Store
from tcell_fem.text import read_text

FLUX = "flux.csv"
_SHAPE, _LAST_ROW = "flux_table/shape", "flux_table/last_row"
_RESAVED = 1e-2  # relative: a spreadsheet may keep only three digits of a small number


def write_flux(folder: Path, store: Store, flux: dict[str, Array]) -> None:
    table = np.column_stack(list(flux.values()))
    store[_SHAPE] = np.array(table.shape)
    store[_LAST_ROW] = table[-1]
    with (folder / FLUX).open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(flux)
        writer.writerows(table.tolist())


def read_flux(folder: Path, rtol: float) -> dict[str, Array]:
    """Raises a `ValueError` unless the table is whole, and that of this folder's run."""
    text = read_text(folder / FLUX, max_bytes=4 * 10**9)
    lines = [line for line in csv.reader(text.splitlines()) if line]
    if len(lines) < 2 or any(len(line) != len(lines[0]) for line in lines):
        raise ValueError(f"{FLUX} is cut short")
    try:
        table = np.array(lines[1:], dtype=float)
    except ValueError:
        raise ValueError(f"{FLUX} is cut short, or holds something other than numbers") from None
    flux = dict(zip(lines[0], table.T, strict=True))
    is_ended = text.endswith("\n")
    with SavedArrays(folder / HEAVY).opened() as file:
        if _SHAPE in file:
            _compare(table, tuple(file[_SHAPE][()]), file[_LAST_ROW][()], _RESAVED if is_ended else 0.0)
        elif not is_ended or flux["free"][-1] + flux["bound"][-1] > rtol:
            # Earlier releases kept no record, but stepped on until far fewer cells than that were left.
            raise ValueError(f"{FLUX} is cut short")
    return flux


def _compare(table: Array, shape: tuple[int, ...], last_row: Array, rtol: float) -> None:
    if len(table) < shape[0]:
        raise ValueError(f"{FLUX} is cut short: it has {len(table):,} of its {shape[0]:,} rows")
    if table.shape != shape or not np.allclose(table[-1], last_row, rtol=rtol, atol=0, equal_nan=True):
        raise ValueError(f"{FLUX} is cut short, was edited, or is from another run")
