"""A Python function cannot be saved, so a sweep's table knows it by its values."""

from collections.abc import Callable
from typing import Any

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.coefficients.field_values import evaluate
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.meshing.build import build_mesh
from tcell_fem.model import Study

POINTS = 2_000_000  # through the domain, which is more than the solver looks at before it has found anything
BATCHES = 32
CLOSEST = 1e-6  # of the domain: how near to the origin points crowd, since a radial mesh sees that finely


def mesh_of(study: Study) -> TetMesh:
    return build_mesh(study.geometry.model_copy(update={"size": None}), study.units)


def first_values(function: Callable[..., Any], mesh: TetMesh) -> Array:
    """At a few points in each cell and on the wall, as the first revision of the stamps had them."""
    corners = mesh.points[mesh.cells]
    inner = 0.75 * corners + 0.25 * corners.mean(axis=1, keepdims=True)
    return evaluate(function, np.vstack([*inner, mesh.points[mesh.wall_triangles].mean(axis=1)]))


def sums(function: Callable[..., Any], mesh: TetMesh) -> Array:
    """Randomly weighted sums of its values all through the domain and over its wall."""
    rng, totals = np.random.RandomState(0), []  # whose numbers NumPy promises never to change
    simplices, count = (mesh.cells, mesh.wall_triangles), max(POINTS // BATCHES // len(mesh.cells), 1)
    for _ in range(BATCHES):
        where = [np.diff(np.sort(rng.rand(count, s.shape[1] - 1)), prepend=0, append=1) for s in simplices]
        points = np.vstack([(w @ mesh.points[s]).reshape(-1, 3) for w, s in zip(where, simplices, strict=True)])
        if mesh.semi_axes is not None:
            points = np.vstack([points, np.outer(CLOSEST ** rng.rand(len(points) // 10), mesh.semi_axes * [1, 0, 0])])
        totals.append(evaluate(function, points) @ rng.rand(len(points)))
    return np.array(totals)
