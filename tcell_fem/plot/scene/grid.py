"""The points at which the view knows a field. Their coordinates are round numbers, so it can print them in full."""

import math
from typing import Any

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.plot.scene.packing import packed
from tcell_fem.plot.style import Unit
from tcell_fem.plot.surfaces import surfaces_of
from tcell_fem.results.fields import FieldMesh, numbered

_FEWEST_PLANES = 12  # across a thin side, if there are points enough
_MOST_IN_BOX, _MOST_PLANES = 2e6, 500  # for a domain that fills little of its box, or is long


class Grid:
    """About `count` points in the tissue, evenly spaced along each axis, one of them at the `anchor`.

    A radial field needs only the distances that such a grid has: the square roots of whole numbers, times its spacing.
    """

    def __init__(self, mesh: FieldMesh, anchor: Array, count: int, unit: Unit) -> None:
        low, high = (corner * unit.factor for corner in mesh.bounds)
        spacing = high / math.sqrt(count) if mesh.radial else _spacing(high - low, _filled(mesh), count)
        digits = 1 - np.floor(np.log10(spacing)).astype(int)
        spacing = np.ceil(spacing * 10.0**digits - 1e-6) / 10.0**digits
        decimals = int(digits.max())
        anchor = np.zeros(3) if mesh.radial else (anchor * unit.factor).round(decimals)
        first, last = np.ceil((low - anchor) / spacing - 1e-6), np.floor((high - anchor) / spacing + 1e-6)
        ranges = zip(anchor, spacing, first, last, strict=True)
        axes = [(a + step * np.arange(i, j + 1)).round(decimals) + 0.0 for a, step, i, j in ranges]
        self.described: dict[str, Any] = {"axes": [axis.tolist() for axis in axes], "decimals": max(decimals, 0)}
        if mesh.radial:
            radii = spacing[0] * np.sqrt(np.arange(int((high[0] / spacing[0]) ** 2 + 1e-7) + 1))
            self.probe = mesh.probe(radii[:, None] / unit.factor * [1, 0, 0])
            return
        x, y, z = (axis / unit.factor for axis in axes)
        k, j, i = np.nonzero(surfaces_of(mesh).encloses([x, y, z]))
        probe = mesh.probe(np.column_stack([x[i], y[j], z[k]]))
        self.probe, regions = probe.where(inside := probe.inside), np.zeros((len(z), len(y), len(x)), dtype="<u4")
        held = numbered(mesh.element_regions[self.probe.elements], mesh.named_regions)
        regions[k[inside], j[inside], i[inside]] = 1 + held
        self.described["regions"] = packed(regions)


def _filled(mesh: FieldMesh) -> float:
    """The share of its box."""
    low, high = mesh.bounds
    return float(mesh.weights.sum() / np.prod(high - low))


def _spacing(sides: Array, filled: float, count: int) -> Array:
    left, spacing = min(count / filled, _MOST_IN_BOX), np.empty(3)
    fewest = min(_FEWEST_PLANES, left ** (1 / 3))
    for done, axis in enumerate(order := np.argsort(sides)):
        even = (sides[order[done:]].prod() / left) ** (1 / (3 - done))
        spacing[axis] = np.clip(even, sides[axis] / _MOST_PLANES, sides[axis] / fewest)
        left /= sides[axis] / spacing[axis]
    return spacing
