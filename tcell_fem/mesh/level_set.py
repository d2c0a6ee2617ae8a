"""The distance to the zeros of a smooth function, whatever its scale."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array

_STENCIL = np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])


class LevelSet(NamedTuple):
    function: Callable[..., Array]  # of x, y and z
    step: float  # of the differences that give its gradient

    def __call__(self, points: Array) -> Array:
        return self.distances_and_normals(points)[0]

    def distances_and_normals(self, points: Array) -> tuple[Array, Array]:
        """Signed distances, from the parabola along the gradient: exact for planes, spheres and cylinders.

        For any other surface they are smooth, and right to first order. Where there is no gradient they are NaN.
        """
        with np.errstate(all="ignore"):
            values = self._at(points + self.step * _STENCIL.reshape(7, *[1] * (points.ndim - 1), 3))
            gradients = np.moveaxis(values[1:4] - values[4:], 0, -1) / (2 * self.step)
            slopes = np.sqrt(np.einsum("...x,...x->...", gradients, gradients))
            newton, normals = values[0] / slopes, gradients / slopes[..., None]
            left = np.where(np.abs(newton) > self.step, self._at(points - newton[..., None] * normals) / values[0], 0)
            distances = 2 * newton / (1 + np.sqrt(np.maximum(1 - 4 * left, 0)))
        return np.where(np.isfinite(left + newton), distances, np.nan), normals

    def _at(self, points: Array) -> Array:
        return self.function(*np.moveaxis(points, -1, 0))
