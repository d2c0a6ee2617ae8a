"""From error indicators to a finer mesh: hp-refinement, which marks cells so as to equidistribute the error."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tcell_fem.adaptivity.goals import Goal
from tcell_fem.arrays import Array
from tcell_fem.mesh.fitted import FittedMesh
from tcell_fem.mesh.radial import MAX_SHELLS, RadialMesh
from tcell_fem.mesh.sample import Mesh
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.meshing.fitted import jumps

LEAST_GROWTH, MAX_GROWTH = 1.3, 3.0  # of the cells in a round: less is not worth its solves, and more may overshoot
OVERSHOOT = 1.5  # bisection aims this many times under the error that it must reach
MOST_CUTS = 4  # of one cell in a round
UNMARKED = 0.1  # of the error: the cells with the least, up to this much together, are left (Dörfler's criterion)
DEGREE_BONUS = 1.1  # one more degree is surer to succeed than bisection, and is taken at this many times the unknowns
CLOSURE = 2.0  # cells that bisection adds for each one that is wanted, to keep the mesh conforming
NEARLY = 0.3  # an error this close to its aim has a say in where to refine


def shortfall(reducible: Array, rounding: Array, misfit: Array, aim: Array) -> Array:
    """How many times too large the part of each error is that refinement can remove.

    However large the misfit, that part meets the aim: two studies on one mesh share their misfit, and can be compared.
    """
    room = np.maximum(aim - rounding - misfit, np.minimum(misfit, aim))
    return reducible / np.maximum(room, rounding + 1e-300)


def marked(goals: Iterable[Goal], margin: float) -> tuple[float, Array]:
    """The largest shortfall, and each cell's part in the errors that matter. The aim is `margin` of what is allowed."""
    excess, indicators = 0.0, np.zeros(1)
    for found, allowed in goals:
        ratios = shortfall(found.reducible, found.rounding, found.misfit, margin * allowed)
        excess = max(excess, float(ratios.max()))
        for ratio, cells in zip(ratios.ravel(), found.by_cell.reshape(ratios.size, -1), strict=True):
            if ratio > NEARLY and cells.any():
                indicators = indicators + min(ratio, 1e100) * (cells / cells.sum())
    return excess, indicators


class Shortfall(NamedTuple):
    """An error that is `excess` times its aim, and falls as the cells' size to the power `order`."""

    indicators: Array  # (cells,): they add up to the excess
    excess: float
    order: float

    def parts(self) -> Array:
        """(cells,): how many each would have to become, to meet the aim with errors that are equal."""
        power, largest = 3 / (self.order + 3), self.indicators.max() + 1e-300
        powers = (self.indicators / largest) ** power
        ascending, ascending_powers = np.sort(self.indicators), np.sort(powers)
        below, above = np.append(0, ascending.cumsum()), np.append(ascending_powers[::-1].cumsum()[::-1], 0)
        low, high = -80.0, 0.0
        for _ in range(20):  # cells under the level keep their errors, and the others' parts each have that much
            level = np.exp(middle := (low + high) / 2)
            kept = np.searchsorted(ascending, level * largest)
            error = below[kept] + largest * level ** (1 - power) * above[kept]
            low, high = (middle, high) if error < 1 else (low, middle)
        return np.maximum(powers / level**power, 1)

    def growth(self) -> float:
        """About how many times the cells that takes."""
        return float(1 + CLOSURE * (self.parts().mean() - 1))


def refined(mesh: Mesh, shortfall: Shortfall, max_dofs: int, highest_degree: int, spare: bool = True) -> Mesh | None:
    """The mesh with the next degree, or with the error spread evenly, whichever takes fewer unknowns.

    It is None if the limit leaves room for neither.
    """
    indicators = shortfall.indicators
    if isinstance(mesh, RadialMesh):
        cuts = (indicators > 0.01 * indicators.max()) & (np.diff(mesh.radii) > 1e-8 * mesh.radii[-1])
        cuts = cuts.astype(int)
        if shortfall.order < 2 * mesh.degree:  # a field's peak at the release, whose error falls as the width squared
            cuts = cuts * np.clip(np.ceil(np.log2(indicators + 1e-300) / 2 + 0.5), 1, MOST_CUTS).astype(int)
        shells = (2**cuts).sum()
        fits = cuts.any() and shells <= MAX_SHELLS and shells * mesh.degree < max_dofs
        return mesh.refined(cuts) if fits else None

    finer = _bisected(mesh, shortfall, max_dofs, spare)
    if mesh.degree < highest_degree and (higher := mesh.unknowns(mesh.degree + 1)) <= max_dofs:
        needed = max(shortfall.growth() * mesh.unknowns(), DEGREE_BONUS * finer.unknowns() if finer else max_dofs)
        if higher <= needed:
            return jumps.at_degree(mesh, mesh.degree + 1)
    return finer


def _bisected(mesh: TetMesh, shortfall: Shortfall, max_dofs: int, spare: bool) -> TetMesh | None:
    """Quadratic cells are cheap, and a round of solves is not, so they may be refined with some to `spare`."""
    if isinstance(mesh, FittedMesh):
        shortfall = shortfall._replace(indicators=np.bincount(mesh.parents, shortfall.indicators))
    indicators, excess, order = shortfall
    growth = max(LEAST_GROWTH, (OVERSHOOT * excess) ** (3 / order))
    if mesh.degree > 2 or not spare:
        growth = min(growth, max(np.mean(2 ** np.ceil(np.log2(shortfall.parts()))), 1.02))
    elif isinstance(mesh, FittedMesh):  # its errors are in few cells, and those that are graded cost more to bisect
        growth = min(growth, max(shortfall.growth(), LEAST_GROWTH))
    growth = min(MAX_GROWTH, growth, (max_dofs / mesh.unknowns()) ** 0.7)
    while growth > 1.01:
        finer = jumps.refined(mesh, _cuts(indicators, growth, order))
        if finer.unknowns() <= max_dofs:
            return finer if growth > 1.05 or finer.unknowns() < 0.8 * max_dofs else None
        growth **= 0.5
    return None


def _cuts(indicators: Array, growth: float, order: float) -> Array:
    """How often to bisect each cell, so that there are `growth` times as many and their errors are equal.

    A cell's error goes as its size to the power `order` + 3. If a few hold nearly all of it, only those are cut.
    """
    ascending = np.sort(indicators)
    least = ascending[np.searchsorted(ascending.cumsum(), UNMARKED * ascending.sum())]
    wanted = 3 / (order + 3) * np.log2(indicators / indicators.max() + 1e-300)

    def cuts(level: float) -> Array:
        return np.where(indicators >= least, np.clip(np.ceil(wanted + level) - 1, 0, MOST_CUTS), 0).astype(int)

    low, high = 0.0, 100.0
    for _ in range(30):
        level = (low + high) / 2
        low, high = (level, high) if np.mean(2 ** cuts(level)) < growth else (low, level)
    return cuts(high)
