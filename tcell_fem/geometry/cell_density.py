"""From a study's `{ cells = … }` field to a density on its mesh."""

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.geometry.cell_table import read_cell_table
from tcell_fem.geometry.kernel_density import KernelDensity
from tcell_fem.geometry.locate import Locator
from tcell_fem.geometry.mesh import TetMesh
from tcell_fem.model import CellDensity, Units


def cell_density(field: CellDensity, mesh: TetMesh, units: Units) -> tuple[KernelDensity, list[str]]:
    """The density of the cells that are in the domain, and what a user should know about it."""
    table = read_cell_table(field.cells, field.unit, field.columns)
    positions, notes = table.positions * units.lengths_per(field.unit), list(table.notes)
    inside = Locator(mesh.nodes, mesh.cell_nodes)(positions, slack=1e-3 if mesh.curved.any() else 1e-6).inside
    if not inside.any():
        raise InputError(
            f"none of the {len(inside):,} cells of {field.cells.name} is in the domain: they span "
            f"{_span(positions)}, and the domain {_span(mesh.points)}. Check their units and origins"
        )
    if outside := np.count_nonzero(~inside):
        notes.append(
            f"{outside:,} of {len(inside):,} cells in {field.cells.name} lie outside the domain and are left out"
        )
    if len(positions) > 10 and np.ptp(positions, axis=0).max() < 0.01 * mesh.extent.max():
        notes.append(f"the cells of {field.cells.name} span less than 1% of the domain: check their unit")
    if field.bandwidth > mesh.extent.max():
        notes.append(
            f"the bandwidth, {field.bandwidth:g} × {units.length}, is wider than the domain, so the density is all but "
            'flat. A bare number is in [units]; write it like "50 um"'
        )
    return KernelDensity(positions[inside], mesh, field.bandwidth), notes


def _span(points: Array) -> str:
    return " × ".join(f"[{low:.4g}, {high:.4g}]" for low, high in zip(points.min(0), points.max(0), strict=True))
