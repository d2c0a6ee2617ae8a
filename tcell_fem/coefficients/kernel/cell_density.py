"""From a study's `{ cells = … }` field to a density on its mesh."""

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.coefficients.kernel.density import NEGLIGIBLE, KernelDensity
from tcell_fem.errors import InputError
from tcell_fem.mesh.locate import Locator
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.model import CellDensity, Units
from tcell_fem.model.tables import Solver
from tcell_fem.readers.frame import AS_WRITTEN, Frame
from tcell_fem.readers.tables.cell_table import cells_of

SHARE_OF_RTOL = 0.1  # that the density may take without a word
_SLACKS = (1e-6, 1e-3)  # for rounding; and, if no cell is inside by that, for cells that were meant to be on the wall


def cell_density(
    field: CellDensity, mesh: TetMesh, units: Units, rtol: float = Solver().rtol, frame: Frame = AS_WRITTEN
) -> tuple[KernelDensity, list[str]]:
    """The density of the cells that are in the domain, and what a user should know about it."""
    positions, notes = frame.cells_in(mesh, cells_of(field.cells, field, units), field.cells.name, units)
    inside = _inside(positions, mesh)
    if not inside.any():
        raise InputError(
            f"none of the {len(inside):,} cells of {field.cells.name} is in the domain: they span "
            f"{span(positions)}, and the domain {span(mesh.points)}. Check their units and origins"
            + "".join(f"; {note}" for note in notes)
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
    density = KernelDensity(positions[inside], mesh, field.bandwidth, min(NEGLIGIBLE, SHARE_OF_RTOL * rtol))
    if density.effect > SHARE_OF_RTOL * rtol:
        notes.append(
            f"the density of {field.cells.name} is held on a grid, which may move the results by a relative "
            f"{density.effect:.0e}, beyond their estimated errors"
        )
    return density, notes


def _inside(positions: Array, mesh: TetMesh) -> Array:
    """Which cells are within the true wall."""
    if mesh.semi_axes is None:
        beyond = -Locator(mesh.nodes, mesh.cell_nodes)(positions).where.min(axis=1)
    else:
        beyond = np.linalg.norm(positions / mesh.semi_axes, axis=1) - 1
    rounding, near_miss = _SLACKS
    return beyond <= (rounding if beyond.min() <= rounding else near_miss)


def span(points: Array) -> str:
    return " × ".join(f"[{low:.4g}, {high:.4g}]" for low, high in zip(points.min(0), points.max(0), strict=True))
