"""The box of tests/fixtures/fenics, and what must come of it in any file."""

import meshio
import numpy as np
import pytest
from helpers import ROOT
from skfem import MeshTet

from tcell_fem.mesh.inspection import describe

FILES = ROOT / "tests/fixtures/fenics"
_GRID = MeshTet.init_tensor(np.linspace(0, 1, 3), np.linspace(0, 2, 4), np.linspace(0, 3, 3))
POINTS, CELLS, FACETS = _GRID.p.T, _GRID.t.T, _GRID.facets.T


def region_at(centres):
    return np.where(centres[:, 0] < 0.5, 1, 2)


def patch_at(centres):
    return np.where(centres[:, 2] < 1e-6, 7, np.where(centres[:, 0] > 1 - 1e-6, 8, 0))


REGIONS, PATCHES = region_at(POINTS[CELLS].mean(axis=1)), patch_at(POINTS[FACETS].mean(axis=1))


def assert_box(mesh, regions=True, patches=True):
    """One piece, with each cell and each face of the wall tagged as its place demands, or not at all."""
    assert describe(mesh)["volume"] == pytest.approx(6) and mesh.pieces.max() == 0
    np.testing.assert_array_equal(mesh.regions, regions * region_at(mesh.points[mesh.cells].mean(axis=1)))
    wall = mesh.points[mesh.wall_triangles].mean(axis=1)
    np.testing.assert_array_equal(mesh.patches[mesh.wall], patches * patch_at(wall))


def saved(path, kind, nodes, points=POINTS, **arrays):
    mesh = meshio.Mesh(points, [(kind, nodes)], cell_data={name: [values] for name, values in arrays.items()})
    meshio.write(path, mesh)
    return path
