"""The first mesh of a built-in shape under a steep attraction: its cells are thin along the drift."""

import math
from dataclasses import replace

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.coefficients.terms import Layout
from tcell_fem.fem.coefficients import Coefficients
from tcell_fem.linalg.operators import MASS
from tcell_fem.mesh.sample import Sample
from tcell_fem.mesh.tet_mesh import UNTAGGED, TetMesh
from tcell_fem.meshing import shapes
from tcell_fem.meshing.layers import under_wall
from tcell_fem.model import Study

RISE = 1.3  # of φ across a layer, for each degree of the elements
# A point or a sheet of cells rings across the mesh at first. Over a wide range of φ, the weight would amplify that,
WIDE, RINGING_RISE = 16.0, 1.6  # unless φ rises by no more than this across each layer
WIDEST_LAYER = 0.5  # of the radius
WORTHWHILE = 1.5  # times less steep: a drift that the layers do not lie across gains too little from them
_ALONG = np.linspace(0, 1, 400)


def along_drift(study: Study, mesh: TetMesh, layout: Layout, coefficients: Coefficients, evolving: bool) -> TetMesh:
    if study.geometry.shape is None or not layout.terms[MASS].factors or layout.terms[MASS].may_jump:
        return mesh
    degree, (low, high) = study.solver.degree or max(mesh.degree, 3), coefficients.attraction
    rise = RINGING_RISE if evolving and not layout.is_spread and high - low > WIDE else RISE * degree
    if (steepest := coefficients.steepness(mesh).max()) <= rise:
        return mesh

    def climbs(starts: Array, ends: Array) -> Array:
        """By how much φ has changed at most, at each step along some lines."""
        points, cells = starts[:, None] + _ALONG[:, None] * (ends - starts)[:, None], np.zeros(len(ends), dtype=int)
        lines = Sample(points, cells, mesh.cells[cells], np.full((len(_ALONG), 4), 0.25))
        return np.append(0, np.abs(np.diff(np.log(coefficients(layout.terms[MASS], mesh, lines)))).max(axis=0).cumsum())

    if mesh.semi_axes is None:
        counts = []
        for axis, length in enumerate(mesh.extent):
            starts = mesh.points[mesh.points[:, axis] == mesh.points[:, axis].min()] * (1 - 1e-9)
            steepness = np.diff(climbs(starts, starts * (1 - 2 * np.eye(3)[axis]))).max() * len(_ALONG)
            layers = math.ceil(length / np.cbrt(6 * mesh.extent.prod() / len(mesh.cells)) - 0.5)
            counts.append(max(layers, math.ceil(steepness / rise), 1))
        layered = replace(shapes.box(mesh.extent, tuple(counts)), degree=degree)
    else:
        core = replace(shapes.ellipsoid(mesh.semi_axes, 2), degree=degree)
        ends = core.points[np.unique(core.wall_triangles)]
        steps = climbs(0 * ends, ends) / rise + _ALONG / WIDEST_LAYER
        radii = np.interp(np.linspace(0, steps[-1], math.ceil(steps[-1]) + 1)[1:-1], steps, _ALONG)
        layered = under_wall(core, (1 - radii) * np.cbrt(mesh.semi_axes.prod()), [UNTAGGED])
    fits = layered.unknowns() <= study.solver.max_dofs / 4
    return layered if fits and coefficients.steepness(layered).max() < steepest / WORTHWHILE else mesh
