"""A field at the wall is its limit from inside. It need not exist on the wall itself, nor beyond it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.mesh.radial import RadialMesh
from tcell_fem.mesh.sample import Mesh, Sample
from tcell_fem.mesh.tet_mesh import signed_volumes
from tcell_fem.mesh.triangles import normals_of

ROUND_WALL = 1e-11  # of the radius: how far inside is surely inside, where the wall is known exactly
FILE_ROUNDING = 2e-6  # of the largest coordinate: that, where a mesh may have had single precision or six digits
STEEPEST = 10  # a field jumps if its last step to the wall is this many times the one before; √depth has 2.4

Function = Callable[[Array], Array]  # of points (..., 3)


def wall_tolerance(mesh: Mesh) -> float:
    """Points that are this close to the wall may be on either side of the one that the user means."""
    if isinstance(mesh, RadialMesh):
        return ROUND_WALL * float(mesh.radii[-1])
    if mesh.semi_axes is not None:
        return ROUND_WALL * float(mesh.semi_axes.max())
    return float(min(FILE_ROUNDING * np.abs(mesh.points).max(), 1e-4 * mesh.extent.max()))


def within_wall(mesh: Mesh, sample: Sample) -> Array:
    """The points of cells, with those drawn in that a curved cell has beyond the true wall."""
    if isinstance(mesh, RadialMesh) or mesh.semi_axes is None or not mesh.curved[sample.cells].any():
        return sample.points
    squares = np.square(sample.points) @ mesh.semi_axes**-2.0
    if squares.max() < 1 - ROUND_WALL:
        return sample.points
    return sample.points / np.sqrt(np.maximum(squares / (1 - ROUND_WALL), 1))[..., None]


class WallPoints(NamedTuple):
    """Points on the true wall, or on the faces of cells, each with a short step that surely leads inside."""

    points: Array
    step: Array
    facets: "_Facets | None" = None

    @classmethod
    def of(cls, mesh: Mesh, sample: Sample, tolerance: float) -> "WallPoints | None":
        """None if the points are well inside their cells."""
        corners = sample.vertices.shape[1]
        if isinstance(mesh, RadialMesh) or mesh.semi_axes is not None:
            if corners != (1 if isinstance(mesh, RadialMesh) else 3):
                return None
            axes = mesh.radii[-1] if isinstance(mesh, RadialMesh) else mesh.semi_axes
            points = sample.points / (np.linalg.norm(sample.points / axes, axis=-1, keepdims=True) + 1e-15)
            return cls(points, -ROUND_WALL * points)
        if corners == 4 and (sample.where.ndim > 2 or sample.where.min() > FILE_ROUNDING):
            return None
        vertices, cells = mesh.points[sample.vertices], mesh.cells[sample.cells]
        middles = mesh.points[cells].mean(axis=1, keepdims=True)
        if corners == 4:  # the middle is at least this far from every face
            heights, facets = 1.5 * np.abs(signed_volumes(mesh.points, cells)) / mesh.diameters[sample.cells] ** 2, None
        else:
            normals = normals_of(vertices)
            normals *= np.sign(((vertices - middles)[:, 0] * normals).sum(axis=1, keepdims=True))  # outwards
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
            heights = ((vertices - middles)[:, 0] * normals).sum(axis=1)
            facets = _Facets(cls(vertices, -tolerance * normals[:, None]), sample.where)
        shares = np.minimum(tolerance / heights, 0.25)[:, None, None]
        return cls(sample.points, shares * (middles - sample.points), facets)

    def limit(self, function: Function) -> Array:
        """The value on the wall where the function is continuous, and elsewhere its extrapolation from inside."""
        at, near, far = self._values(function)
        with np.errstate(invalid="ignore"):
            extrapolated = np.where(np.abs(near - far) < 1e-3 * np.abs(near), 2 * near - far, near)
        values = np.where(_continues(at, near, far), at, extrapolated)
        return values if self.facets is None else self.facets.inner_side(function, values)

    def jumps(self, function: Function) -> Array:
        """Whether the function has another value, on the wall or just beyond it, than its limit."""
        at, near, far = self._values(function)
        beyond = self.if_defined(function, -1)
        return np.any([np.isfinite(values) & ~_continues(values, near, far) for values in (at, beyond)], axis=0)

    def _values(self, function: Function) -> tuple[Array, Array, Array]:
        near, far = (function(self.points + steps * self.step) for steps in (1, 2))
        return self.if_defined(function, 0), near, far

    def if_defined(self, function: Function, steps: int) -> Array:
        try:
            with np.errstate(all="ignore"):
                return function(self.points + steps * self.step)
        except InputError:  # an interpolator, say, that refuses to extrapolate
            return np.full(self.points.shape[:-1], np.nan)


class _Facets(NamedTuple):
    """Faces whose vertices lie on a curved jump stand for its surface, though between vertices they stray across it."""

    vertices: WallPoints
    where: Array

    def inner_side(self, function: Function, values: Array) -> Array:
        """The values, with those from the outer side of such a jump replaced by the vertices' inner ones."""
        beyond, near, far = (self.vertices.if_defined(function, steps) for steps in (-1, 1, 2))
        with np.errstate(invalid="ignore"):
            on_jump = ~_continues(beyond, near, far) & (np.abs(np.sign(beyond - near).sum(axis=1, keepdims=True)) == 3)
            if not on_jump.any():
                return values
            inner, outer = ((self.where @ side[..., None])[..., 0] for side in (near, beyond))
            strayed = on_jump.all(axis=1, keepdims=True) & (np.abs(values - outer) < np.abs(values - inner))
        return np.where(strayed, inner, values)


def _continues(value: Array, near: Array, far: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.abs(value - near) <= STEEPEST * np.abs(near - far) + 1e-12 * np.abs(near)
