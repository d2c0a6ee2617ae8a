"""From a study's [geometry] table to a tetrahedral mesh in the study's units."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.mesh.refine import refine_to
from tcell_fem.mesh.tet_mesh import TetMesh, signed_volumes
from tcell_fem.meshing import shapes
from tcell_fem.model import Geometry, Units
from tcell_fem.model.tables import MAX_DOFS

START_CELLS = 6000  # enough for the error estimate to be trusted, and for the fields to be worth a look
PLAUSIBLE_METRES = (2e-5, 5e-2)  # the longest side of a T cell zone
MAX_ASPECT = 100

_CELLS_PER_CUBE = 6  # and so the longest edge of a cell is √3 times its "size"
_LONGEST_ASKED = 1.75  # times the size that a study gives: an imported cell may be as long as a cube's
_LONGEST_CHOSEN = 2.5  # times one that is chosen here, which only has to start the error estimate


def build_mesh(geometry: Geometry, units: Units, max_dofs: int = MAX_DOFS) -> TetMesh:
    """The mesh that quadratic elements start from. A radial geometry gives its ball."""
    return mesher(geometry, units, max_dofs)(START_CELLS, 2)


def mesher(geometry: Geometry, units: Units, max_dofs: int) -> Callable[[int, int], TetMesh]:
    """It makes a mesh of about so many cells, unless a file or `geometry.size` has more, for elements of a degree."""
    source = None if geometry.shape else _imported(geometry, units)

    def make(cells: int, degree: int) -> TetMesh:
        cells = min(cells, max_dofs // degree**3)
        if source is not None:
            mesh = replace(source, source_cells=len(source.cells), degree=degree)
            size = _size(geometry, signed_volumes(mesh.points, mesh.cells).sum(), cells, degree)
            finer = refine_to(mesh, lambda _: (_LONGEST_ASKED if geometry.size else _LONGEST_CHOSEN) * size)
            return finer if geometry.size or finer.unknowns() <= max_dofs else mesh
        if geometry.lengths is not None:
            lengths = _proportioned(geometry.lengths, "lengths")
            counts = np.ceil(lengths / _size(geometry, lengths.prod(), cells, degree) - 1e-9)
            counts = np.maximum(counts, 1 if geometry.size else 2).astype(int)
            return replace(shapes.box(lengths, tuple(counts)), degree=degree)
        axes = _proportioned(geometry.semi_axes or (geometry.radius,) * 3, "semi_axes")
        size = _size(geometry, 4 / 3 * np.pi * axes.prod(), cells, degree)
        return replace(shapes.ellipsoid(axes, max(2, int(np.ceil(np.cbrt(axes.prod()) / size - 1e-9)))), degree=degree)

    return make


def size_warnings(extent: float, units: Units) -> tuple[str, ...]:
    metres = extent * units.metres
    if PLAUSIBLE_METRES[0] <= metres <= PLAUSIBLE_METRES[1]:
        return ()
    return (f"the domain is {metres * 1e3:.3g} mm across, unlike a lymph node (0.02 to 50 mm): check its unit",)


def _size(geometry: Geometry, volume: float, cells: int, degree: int) -> float:
    if geometry.size is None:
        return float(np.cbrt(_CELLS_PER_CUBE * volume / cells))
    least = float(degree * np.cbrt(volume / MAX_DOFS))  # a cube has degree³ nodes
    if geometry.size < least:
        raise InputError(
            f"{geometry.size:g} would need more than the limit of {MAX_DOFS:,} unknowns; use at least "
            f"{least * 1.05:.2g}, or remove it to have the mesh chosen for you (and check the geometry's unit)",
            "geometry.size",
        )
    return geometry.size


def _proportioned(lengths: tuple[float | None, ...], key: str) -> Array:
    sides = np.array(lengths, dtype=float)
    if sides.max() > MAX_ASPECT * sides.min():
        raise InputError(f"differ by more than the limit of {MAX_ASPECT} to 1; check their units", f"geometry.{key}")
    return sides


def _imported(geometry: Geometry, units: Units) -> TetMesh:
    if geometry.hull is not None:
        from tcell_fem.meshing.cell_hull import cell_hull

        return cell_hull(geometry, units)
    if geometry.image is not None:
        from tcell_fem.meshing.levelset.images.image_mesh import image_mesh

        return image_mesh(geometry, units)
    from tcell_fem.meshing.imported.files import mesh_of

    assert geometry.unit is not None
    factor = units.lengths_per(geometry.unit)
    try:
        return mesh_of(geometry, factor).scaled(factor)
    except InputError as error:
        raise InputError(error.message, error.key or "geometry.file") from None
