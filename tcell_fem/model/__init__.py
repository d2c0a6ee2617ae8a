"""The study as frozen, validated objects. Nothing here knows of meshes."""

from tcell_fem.model.circulation import Circulation, Site
from tcell_fem.model.fields import CellDensity, DataField, Field, ImageField, MeshData, PatchRelease, Regions
from tcell_fem.model.formula.expression import Formula
from tcell_fem.model.kinetics import Apc, Arm, Kinetics
from tcell_fem.model.study import Study
from tcell_fem.model.tables import Boundary, Cells, Geometry, Output, Solver, Units

__all__ = [
    "Apc",
    "Arm",
    "Boundary",
    "CellDensity",
    "Cells",
    "Circulation",
    "DataField",
    "Field",
    "Formula",
    "Geometry",
    "ImageField",
    "Kinetics",
    "MeshData",
    "Output",
    "PatchRelease",
    "Regions",
    "Site",
    "Solver",
    "Study",
    "Units",
]
