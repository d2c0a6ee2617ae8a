"""One field of a study, in any of its forms, read at points of a mesh."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.coefficients.terms import Factor
from tcell_fem.coefficients.wall_limit import WallPoints
from tcell_fem.errors import InputError, blaming
from tcell_fem.mesh.fitted import FittedMesh
from tcell_fem.mesh.sample import Mesh, Sample
from tcell_fem.mesh.tags import regions_of
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.model import DataField, Formula, ImageField, MeshData, Regions
from tcell_fem.model.formula.expression import Node, value_of
from tcell_fem.model.quantities import LARGEST

Densities = Mapping[DataField, Any]  # of cell tables and images, each with mean 1


def values_of(factor: Factor, densities: Densities, mesh: Mesh, sample: Sample, wall: WallPoints | None) -> Array:
    """(elements, points). On the `wall`, it is the limit from inside."""
    with blaming(factor.key):
        return np.broadcast_to(_read(factor, densities, mesh, sample, wall), sample.points.shape[:-1])


def _read(factor: Factor, densities: Densities, mesh: Mesh, sample: Sample, wall: WallPoints | None) -> Array:
    field, least = factor.field, 0.0 if factor.role == "value" else -LARGEST
    if isinstance(field, ImageField) and wall is not None:
        return field.scale * wall.limit(densities[field])
    if isinstance(field, DataField):
        return field.scale * densities[field](sample.points)
    if not isinstance(field, Regions | MeshData):
        function = (
            partial(_on_own_side, field, least, *sided(field, mesh, sample))
            if isinstance(field, Formula)
            else partial(evaluate, field)
        )
        return function(sample.points) if wall is None else wall.limit(function)
    assert isinstance(mesh, TetMesh)
    if isinstance(field, Regions):
        return _by_region(field, mesh, sample.cells)[:, None]
    if field.mesh_data in mesh.point_data:
        at_corners = mesh.point_data[field.mesh_data][sample.vertices]
        return np.einsum("...pc,...c->...p", sample.where, at_corners, optimize=True)
    if field.mesh_data in mesh.cell_data:
        return mesh.cell_data[field.mesh_data][sample.cells, None]
    arrays = ", ".join([*mesh.point_data, *mesh.cell_data]) or "none"
    raise InputError(f"the mesh has no scalar array {field.mesh_data!r}; it has {arrays}")


def evaluate(function: Any, points: Array) -> Array:
    """A formula or a user's function of the arrays x, y, z."""
    try:
        return np.broadcast_to(np.asarray(function(*np.moveaxis(points, -1, 0)), dtype=float), points.shape[:-1])
    except (TypeError, ValueError) as error:
        raise InputError(f"must take arrays x, y, z and return one of their shape, but: {error}") from error


def sided(formula: Formula, mesh: Mesh, sample: Sample) -> tuple[Node, dict[str, Array]]:
    """The formula as a fitted mesh reads it, and the side of each of its levels that each element stands for."""
    if not isinstance(mesh, FittedMesh) or (found := mesh.jumps.levels.formulas.get(formula)) is None:
        return formula.root, {}
    return found.root, found.variables(mesh.sides[sample.cells] if sample.sides is None else sample.sides)


def _on_own_side(formula: Formula, least: float, root: Node, sides: dict[str, Array], points: Array) -> Array:
    """Each element's branch, even where it reaches a little past a level; unless the branch makes no sense there."""
    if not sides:
        return evaluate(formula, points)
    values = value_of(root, *np.moveaxis(points, -1, 0), **{name: side[:, None] for name, side in sides.items()})
    if (senseless := ~((values >= least) & (values <= LARGEST))).any():
        values = values.copy()
        values[senseless] = evaluate(formula, points[senseless])
    return values


def _by_region(field: Regions, mesh: TetMesh, cells: Array) -> Array:
    regions = regions_of(mesh)
    values = {tag: field.regions[name] for tag, name in regions.resolve(field.regions).items()}
    if missing := [regions.label(tag) for tag in regions.present if tag not in values]:
        raise InputError(f"gives no value for region {', '.join(missing)}; every region needs one")
    return np.array([values[tag] for tag in regions.present])[np.searchsorted(regions.present, mesh.regions[cells])]


def checked(values: Array, points: Array, key: str) -> Array:
    """It is an error unless they are finite and not negative; for a diffusivity, positive."""
    positive = key == "cells.diffusivity"
    low, high = values.min(), values.max()
    if high <= LARGEST and (low > 0 if positive else low >= 0):
        return values
    if high <= LARGEST and not positive and low >= -1e-12 * max(high, 1e-3):  # zero, but for rounding
        return np.maximum(values, 0)
    worst = np.unravel_index(np.argmin(np.where(values <= LARGEST, values, -np.inf)), values.shape)
    place = ", ".join(f"{coordinate:.4g}" for coordinate in points[worst])
    rule = "positive" if positive else "zero or positive"
    raise InputError(f"is {values[worst]:.4g} at ({place}); it must be finite and {rule} everywhere", key)
