"""The values of a study's fields at points of a mesh. Every value that is ever used passes the checks here."""

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.fem.space import Block, BlockMaker, Mesh, Sample
from tcell_fem.fem.terms import Term
from tcell_fem.geometry.mesh import TetMesh
from tcell_fem.geometry.tags import regions_of
from tcell_fem.model import CellDensity, MeshData, Regions, Units
from tcell_fem.model.quantities import LARGEST


class Coefficients:
    """Evaluates fields on a mesh and on its refinements. Cell tables are read and smoothed once, here."""

    def __init__(self, terms: Iterable[Term], mesh: Mesh, units: Units) -> None:
        self.notes: list[str] = []
        self._densities: dict[CellDensity, Any] = {}
        for factor in (factor for term in terms for factor in term.factors):
            if isinstance(factor.field, CellDensity) and factor.field not in self._densities:
                from tcell_fem.geometry.cell_density import cell_density

                assert isinstance(mesh, TetMesh)
                try:
                    self._densities[factor.field], notes = cell_density(factor.field, mesh, units)
                    self.notes += [f"{factor.key}: {note}" for note in notes]
                except InputError as error:
                    raise InputError(error.message, f"{factor.key}.{error.key or 'cells'}") from None

    def on(self, term: Term, mesh: Mesh, block: Block) -> Array | float:
        """What to integrate over a block."""
        return self(term, mesh, block.sample) if term.factors else 1.0

    def blocks(self, terms: list[Term], mesh: Mesh, make: BlockMaker) -> Iterable[Block]:
        """The block, in parts that each have quadrature enough for these terms."""
        return make().resolving([partial(self, term, mesh) for term in terms if term.may_jump])

    def __call__(self, term: Term, mesh: Mesh, sample: Sample) -> Array:
        """The product of the term's fields, (elements, points)."""
        if term.factors and term.patch is not None and isinstance(mesh, TetMesh) and mesh.semi_axes is not None:
            level = np.linalg.norm(sample.points / mesh.semi_axes, axis=-1, keepdims=True)
            sample = sample._replace(points=sample.points / (level + 1e-15))  # a field need not exist beyond the wall
        product = np.broadcast_to(1.0, sample.points.shape[:-1])
        for factor in term.factors:
            try:
                values = np.broadcast_to(self._values(factor.field, mesh, sample), sample.points.shape[:-1])
            except InputError as error:
                raise InputError(error.message, factor.key) from None
            product = product * _checked(values, sample.points, factor.key)
        return product

    def _values(self, field: Any, mesh: Mesh, sample: Sample) -> Array:
        if isinstance(field, CellDensity):
            return self._densities[field](sample.points)
        if not isinstance(field, Regions | MeshData):
            return evaluate(field, sample.points)
        assert isinstance(mesh, TetMesh)
        if isinstance(field, Regions):
            return _by_region(field, mesh, sample.cells)[:, None]
        if field.mesh_data in mesh.point_data:
            return mesh.point_data[field.mesh_data][sample.vertices] @ sample.where.T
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


def _by_region(field: Regions, mesh: TetMesh, cells: Array) -> Array:
    regions = regions_of(mesh)
    values = {tag: field.regions[name] for name, tag in regions.resolve(field.regions).items()}
    if missing := [regions.label(tag) for tag in regions.present if tag not in values]:
        raise InputError(f"gives no value for region {', '.join(missing)}; every region needs one")
    return np.array([values[tag] for tag in regions.present])[np.searchsorted(regions.present, mesh.regions[cells])]


def _checked(values: Array, points: Array, key: str) -> Array:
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
