"""From a study's `geometry.hull` to the mesh of its cells' convex hull."""

from dataclasses import replace

from tcell_fem.errors import InputError
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.meshing.cache import cached
from tcell_fem.meshing.hull import hull_mesh
from tcell_fem.model import Geometry, Units
from tcell_fem.readers.tables.cell_table import cells_of, spaces_of


def cell_hull(geometry: Geometry, units: Units) -> TetMesh:
    assert geometry.hull is not None
    try:
        table = cells_of(geometry.hull, geometry, units)
        mesh = cached(lambda: hull_mesh(table.positions), [table.positions], "hull").scaled(
            units.lengths_per(table.unit)
        )
    except InputError as error:
        raise InputError(error.message, "geometry.hull") from None
    notes = mesh.notes + table.notes
    if table.space == "RAS":  # which is not what Slicer saves by default
        note = f"the hull keeps the RAS coordinates of {geometry.hull.name}; give points and formulas in those"
        if spaces_of(geometry.hull, geometry)[1] == "LPS":
            note += (
                ". Up to release 1.1.0 it was turned to LPS, so a study from then gives other results until x and y "
                "are negated in its cells.release and its formulas"
            )
        notes += (note,)
    return replace(mesh, notes=notes)
