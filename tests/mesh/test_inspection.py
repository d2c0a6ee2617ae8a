"""What `describe` says of meshes whose measures are known."""

import json
from dataclasses import replace

import numpy as np
import pytest
from skfem import MeshTet

from tcell_fem.mesh.inspection import describe
from tcell_fem.mesh.tet_mesh import TetMesh


def cube():
    grid = MeshTet.init_tensor(*[np.linspace(0, 1, 3)] * 3)
    return TetMesh.untagged(grid.p.T, grid.t.T)


def test_a_regular_tetrahedron_has_quality_one():
    points = np.array([[1.0, 1, 1], [1, -1, -1], [-1, 1, -1], [-1, -1, 1]])
    found = describe(TetMesh.untagged(points, [[0, 1, 2, 3]]))
    assert found["volume"] == pytest.approx(8 / 3)
    assert found["wall_area"] == pytest.approx(8 * np.sqrt(3))
    assert found["quality"]["min"] == found["quality"]["median"] == pytest.approx(1)
    assert found["quality"]["min_dihedral_degrees"] == pytest.approx(np.degrees(np.arccos(1 / 3)))


def test_tags_and_data_are_listed_as_strict_json():
    mesh = cube().scaled(np.array([2.0, 1, 1]))
    patches = mesh.patches.copy()
    patches[mesh.wall] = np.where(mesh.points[mesh.wall_triangles, 0].max(axis=1) == 0, 7, 0)
    regions = np.where(mesh.points[mesh.cells, 0].mean(axis=1) < 1, 1, 2)
    mesh = replace(mesh, regions=regions, patches=patches, patch_names={"hilum": 7}, cell_data={"dc": 1.0 * regions})
    found = json.loads(json.dumps(describe(mesh), allow_nan=False))
    assert [found[key] for key in ("cells", "vertices", "curved", "pieces", "data")] == [48, 27, False, 1, ["dc"]]
    assert (found["extent"], found["bounds"]) == ([2, 1, 1], [[0, 0, 0], [2, 1, 1]])
    assert found["regions"] == [{"tag": tag, "name": None, "cells": 24, "volume": pytest.approx(1)} for tag in (1, 2)]
    assert found["patches"] == [
        {"tag": 0, "name": None, "faces": 40, "area": pytest.approx(9)},
        {"tag": 7, "name": "hilum", "faces": 8, "area": pytest.approx(1)},
    ]


@pytest.mark.parametrize("shift", [0, 1e6])
def test_curved_cells_have_their_true_volume_and_area(shift):
    mesh = cube()
    x, y, z = mesh.nodes.T
    found = describe(mesh.with_nodes(np.column_stack([x, y, z + z**2 + x**2 / 2]) + shift))
    parabola = (np.sqrt(2) + np.arcsinh(1)) / 2
    assert found["curved"] is True
    assert found["volume"] == pytest.approx(2, rel=1e-8)
    assert found["wall_area"] == pytest.approx(8 + 2 * parabola, rel=1e-8)
