"""Fitting a mesh to the level sets on which a study's formulas jump, and keeping it so under refinement.

A cell that is too coarse for a level is left to a survey. Refinement works on the uncut mesh, whose cells keep their
good shapes, and cuts it again.
"""

from collections.abc import Collection
from dataclasses import replace
from itertools import product

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.coefficients.field_values import evaluate
from tcell_fem.coefficients.sharpness import negligible
from tcell_fem.coefficients.terms import Layout
from tcell_fem.coefficients.wall_limit import wall_tolerance
from tcell_fem.mesh.fitted import FittedMesh, Jumps
from tcell_fem.mesh.refine import refine
from tcell_fem.mesh.tet_mesh import TetMesh, signed_volumes
from tcell_fem.meshing.fitted.crossings import ROUGHEST, Crossing, crossings, near_levels
from tcell_fem.meshing.fitted.jump_cuts import fitted
from tcell_fem.model import Formula, MeshData
from tcell_fem.model.formula.bounds import Hulls
from tcell_fem.model.formula.level_sets import levels_of

TOUCHING = 1e-8  # of the domain: well above what is left of a warped vertex's distance
SHARE = 3  # the first mesh may have `max_dofs` over this before it is cut, which about doubles them
OFFSPRING = 8  # cells that a rough one adds before it is smooth, at the least, with those that keep the mesh conforming
LEFT_ROUGH = 1e-3  # of the volume that a level is cut in: so the tip of a cone is not refined for ever
SMALLEST = 1e-5  # of the domain: nor is anything else

_PROBES = 0.9 * np.eye(4) + [0.01, 0.02, 0.03, 0.04]  # near each corner of a cell, and on no plane of symmetry
_NEAR = "\0near"  # cell data that bisection hands down, under a name that no file has


def along_jumps(mesh: TetMesh, layout: Layout, max_dofs: int) -> TetMesh:
    """The first mesh fitted to the layout's formulas, if they have any jumps in it, and there is room."""
    uncut = set[Formula]()
    while (jumps := jumps_of(layout, mesh, uncut)) is not None:
        if not any(map(len, near_levels(mesh, jumps, np.arange(len(mesh.cells)))[1])):
            break
        if not (improper := _improper(mesh, jumps) or _improper(finer := resolved(mesh, jumps, max_dofs), jumps)):
            cut = fitted(finer, jumps)
            return cut if cut.unknowns() <= max_dofs else mesh
        uncut |= improper
    return mesh


def _improper(mesh: TetMesh, jumps: Jumps) -> set[Formula]:
    """The formulas with a level that is flat or undefined in places, and so gives no side and no distance there."""
    points = _PROBES @ mesh.points[mesh.cells]
    bad = {
        k
        for k in range(len(jumps.levels.functions))
        if np.isnan(jumps.level_set(k).distances_and_normals(points)[1]).any()
    }
    return {formula for formula, sided in jumps.levels.formulas.items() if bad.intersection(sided.levels)}


def refined(mesh: TetMesh, cuts: Array) -> TetMesh:
    """With its cells bisected so often. In a fitted mesh, `cuts` are for the uncut cells."""
    return fitted(refine(mesh.uncut, cuts), mesh.jumps) if isinstance(mesh, FittedMesh) else refine(mesh, cuts)


def at_degree(mesh: TetMesh, degree: int) -> TetMesh:
    return (
        fitted(replace(mesh.uncut, degree=degree), mesh.jumps)
        if isinstance(mesh, FittedMesh)
        else replace(mesh, degree=degree)
    )


def jumps_of(layout: Layout, mesh: TetMesh, uncut: Collection[Formula] = ()) -> Jumps | None:
    """None if no formula has a switch, but for those that are to stay `uncut`."""
    uses = [(factor.field, term.patch) for term in layout.integrals for factor in term.factors]
    centres, bounds = mesh.points[mesh.cells].mean(axis=1), zip(mesh.nodes.min(0), mesh.nodes.max(0), strict=True)
    formulas = [f for f, _ in uses if isinstance(f, Formula) and f.switches() and f not in uncut]
    in_cells = [f for f, patch in uses if isinstance(f, Formula) and patch is None]
    sound = (f for f in formulas if f not in in_cells or np.isfinite(evaluate(f, centres)).all())  # or it is refused
    box = np.array(list(product(*bounds))).T[..., None]
    levels = levels_of(sound, Hulls(box, 0.05 * mesh.extent[:, None], mesh.semi_axes))
    if not levels.functions:
        return None
    return Jumps(
        levels,
        on_wall=frozenset(formulas).difference(in_cells),
        floors={formula: negligible(formula, centres) for formula in levels.formulas},
        data=frozenset(f.mesh_data for f, _ in uses if isinstance(f, MeshData)),
        extent=(extent := float(mesh.extent.max())),
        touching=max(wall_tolerance(mesh), TOUCHING * extent),
    )


def resolved(mesh: TetMesh, jumps: Jumps, max_dofs: int) -> TetMesh:
    """Refined until every level can be cut, except for those that would take too many cells."""
    most = len(mesh.cells) * max_dofs / SHARE / mesh.unknowns()
    start = replace(mesh, cell_data=mesh.cell_data | {_NEAR: np.ones(len(mesh.cells), dtype=bool)})
    finer, wanted = start, np.ones(len(jumps.levels.functions), dtype=bool)
    while True:
        near = near_levels(finer, jumps, np.flatnonzero(finer.cell_data[_NEAR]))[1]
        near = [cells if kept else cells[:0] for cells, kept in zip(near, wanted, strict=True)]
        rough = [_too_rough(finer, jumps, found) for found in crossings(finer, jumps, near)]
        cuts, counts = np.zeros(len(finer.cells), dtype=int), np.array([len(cells) for cells, _ in rough])
        for cells, times in rough:
            cuts[cells] = np.maximum(cuts[cells], times)
        if not counts.any():
            return replace(finer, cell_data={name: finer.cell_data[name] for name in mesh.cell_data})
        if len(finer.cells) + OFFSPRING * np.count_nonzero(cuts) > most:
            finer, wanted = start, wanted & (2 * counts < counts.max())
        else:
            marks = np.isin(np.arange(len(cuts)), np.concatenate(near))
            finer = refine(replace(finer, cell_data=finer.cell_data | {_NEAR: marks}), cuts)


def _too_rough(mesh: TetMesh, jumps: Jumps, found: Crossing) -> tuple[Array, Array]:
    """The cells to bisect for one level, and how often."""
    volumes = signed_volumes(mesh.points, mesh.cells[found.cells])
    rough = (found.roughness > 1) & ~found.along_wall & (mesh.diameters[found.cells] > SMALLEST * jumps.extent)
    rough &= volumes[rough].sum() > LEFT_ROUGH * volumes[~rough & found.met].sum()
    return found.cells[rough], 1 + (found.roughness[rough] > ROUGHEST)
