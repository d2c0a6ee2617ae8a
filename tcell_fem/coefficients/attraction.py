"""Drift up a potential φ. With ρ = exp(φ) u, it only weights each term by exp(φ), and u is continuous."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from tcell_fem.arrays import Array, position
from tcell_fem.errors import InputError
from tcell_fem.mesh import lagrange
from tcell_fem.mesh.radial import RadialMesh
from tcell_fem.mesh.sample import Mesh, Sample
from tcell_fem.model import Formula
from tcell_fem.model.formula.expression import Call, Node

KEY = "cells.attraction"
MAX_RANGE = 36.0  # exp(36) is the reciprocal of double precision
FARTHEST = 1e8  # from zero: beyond it, rounding moves φ by more than 1e-8
STEEP = 5.0  # a cell in which φ varies by more is too coarse for it, and conjugate gradients crawl there
_INSET = 0.01  # of the way to a cell's middle, so that a sample is on one side of any jump between cells

_without_constant = lru_cache(maxsize=64)(Formula.without_constant)


def potential(attraction: Any) -> Any:
    """The field without an added constant, which changes nothing; or None, if that is all there is."""
    if isinstance(attraction, Formula):
        return _without_constant(attraction)
    return None if isinstance(attraction, float) else attraction


class Range(NamedTuple):
    """Of φ, as sampled on the first mesh. The weight is exp(φ − high)."""

    low: float
    high: float

    @classmethod
    def of(cls, values: Array, points: Array) -> "Range":
        return cls(math.inf, -math.inf).including(values, points)

    @property
    def contrast(self) -> float:
        """By how much an error that is small in the weighted energy can be larger in a number of cells."""
        return math.exp((self.high - self.low) / 2)

    def including(self, values: Array, points: Array) -> "Range":
        """It is an error if that is too wide."""
        if not (largest := np.abs(values).max()) <= FARTHEST:
            worst = np.unravel_index(np.argmax(np.nan_to_num(np.abs(values), nan=np.inf)), values.shape)
            rule = f"within ±{FARTHEST:g}, so subtract its constant part" if np.isfinite(largest) else "finite"
            raise InputError(f"is {values[worst]:.4g} at {position(points[worst])}; it must be {rule}", KEY)
        low, high = min(self.low, float(values.min())), max(self.high, float(values.max()))
        if high - low > MAX_RANGE:
            raise InputError(
                f"varies by {high - low:.3g} or more within the domain, and the limit is {MAX_RANGE:g}, at which "
                "the densities already differ by 15 orders of magnitude. It is a pure number: v·x/D for a drift v",
                KEY,
            )
        return Range(low, high)

    def weight(self, values: Array, points: Array, scaled: bool) -> Array:
        """Or, if φ is `scaled`, the weight's derivative, plus a multiple of the weight that keeps it positive."""
        self.including(values, points)
        weights = np.exp(values - self.high)
        return weights * (values - self.high + MAX_RANGE + 1) if scaled else weights

    def formula(self, root: Node) -> Node:
        """Of the weight."""
        return Call(np.exp, (Call(np.subtract, (root, self.high)),))


def everywhere(mesh: Mesh) -> Sample:
    """Points at the corners, on the edges and inside every cell."""
    if isinstance(mesh, RadialMesh):
        cells, fractions = np.arange(len(mesh.radii) - 1), np.linspace(_INSET, 1 - _INSET, 7)
        ends, where = np.column_stack([cells, cells + 1]), np.column_stack([1 - fractions, fractions])
        return Sample((mesh.radii[ends] @ where.T)[..., None] * [1, 0, 0], cells, ends, where)
    where = np.vstack([lagrange.lattice(3, 2) / 2, np.full(4, 0.25)])
    where += _INSET * (0.25 - where)
    points = lagrange.values(where, 2) @ mesh.nodes[mesh.cell_nodes]
    return Sample(points, np.arange(len(mesh.cells)), mesh.cells, where)
