"""What it takes to bound a field's sharp features over whole simplices."""

from typing import Any

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.coefficients.field_values import evaluate
from tcell_fem.coefficients.wall_limit import ROUND_WALL
from tcell_fem.mesh.sample import Mesh
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.tetrahedron import EDGES
from tcell_fem.model import Formula
from tcell_fem.model.formula.bounds import Hulls
from tcell_fem.model.quantities import LARGEST

NEGLIGIBLE = 1e-9  # of a formula's mean: a feature of less amplitude, such as a Gaussian's far tail, is not sought


def negligible(formula: Formula, points: Array) -> float:
    """The amplitude below which a feature is not sought, given points all over the domain."""
    values = np.abs(evaluate(formula, points))
    return NEGLIGIBLE * float(np.where(values <= LARGEST, values, 0).mean())


def hulls_of(nodes: Array, corners: int, mesh: Mesh) -> Hulls:
    """Of simplices with these nodes. A quadratic one bulges by at most 3/2 of what the middles of its edges do."""
    nodes = np.ascontiguousarray(nodes.T)
    i, j = EDGES[: nodes.shape[1] - corners].T
    bulges = np.abs(nodes[:, corners:] - (nodes[:, i] + nodes[:, j]) / 2).max(axis=1, initial=0)
    axes = mesh.semi_axes if isinstance(mesh, TetMesh) else None
    return Hulls(nodes[:, :corners], 1.5 * bulges, None if axes is None else axes * (1 - ROUND_WALL / 2))


def bump_amplitudes(density: Any, hulls: Hulls, folds: float) -> Array:
    """A kernel density's or an image's amplitude, in the hulls that are wide for its bandwidth."""
    centres = hulls.corners.mean(axis=1)
    radii = np.linalg.norm(hulls.corners - centres[:, None], axis=0).max(axis=0) + np.linalg.norm(hulls.slack, axis=0)
    amplitudes, wide = np.zeros(len(radii)), radii**2 > folds * density.bandwidth**2
    amplitudes[wide] = density.sharpness(centres.T[wide], radii[wide])
    return amplitudes
