"""Graded layers fill the same domain, conform, keep its tags, and can be searched."""

from dataclasses import replace

import numpy as np
import pytest

from tcell_fem.fem.tet_space import TetSpace
from tcell_fem.mesh.locate import Locator
from tcell_fem.mesh.refine import refine
from tcell_fem.mesh.tet_mesh import signed_volumes
from tcell_fem.meshing import shapes
from tcell_fem.meshing.layers import around_point, under_wall

LENGTHS = np.array([2.0, 1.5, 1.0])
BALL = replace(shapes.ellipsoid(np.ones(3), 2), degree=4)


def halving(cavity):
    return cavity / 2.0 ** np.arange(1, 6)


def side_areas(mesh):
    a, b, c = np.moveaxis(mesh.points[mesh.wall_triangles], 1, 0)
    return np.bincount(mesh.patches[mesh.wall], np.linalg.norm(np.cross(b - a, c - a), axis=1) / 2)


def assert_is_the_box(mesh):
    volumes = signed_volumes(mesh.points, mesh.cells)
    assert volumes.min() > 0 and volumes.sum() == pytest.approx(LENGTHS.prod())
    assert np.bincount(mesh.cell_faces.ravel()).max() == 2 and len(np.unique(mesh.cells)) == len(mesh.points)
    assert side_areas(mesh) == pytest.approx([0, *(LENGTHS.prod() / LENGTHS).repeat(2)])
    assert np.count_nonzero(mesh.patches) == len(mesh.wall_triangles)


@pytest.mark.parametrize("seed", range(8))
def test_layers_around_a_point_fill_the_box(seed):
    point = np.random.default_rng(seed).uniform(-0.2, 0.2, 3) * (seed > 0)
    mesh = around_point(shapes.box(LENGTHS, (10, 8, 6)), point, 1.3, halving)
    assert_is_the_box(mesh)
    assert np.sort(np.linalg.norm(mesh.points - point, axis=1))[:5] == pytest.approx(np.zeros(5), abs=0.02)


def test_no_layers_cross_a_wall_or_a_region():
    box = shapes.box(LENGTHS, (10, 8, 6))
    halves = replace(box, regions=1 + (box.points[box.cells, 0].mean(axis=1) > 0))
    assert around_point(box, np.array([0.99, 0, 0]), 1.3, halving) is None
    assert around_point(halves, np.array([0.02, 0, 0]), 1.3, halving) is None
    mesh = around_point(halves, np.array([0.6, 0, 0]), 1.3, halving)
    assert np.bincount(mesh.regions, signed_volumes(mesh.points, mesh.cells)) == pytest.approx([0, 1.5, 1.5])


@pytest.mark.parametrize("patches", [[1], [2, 3], [1, 2, 3, 4, 5, 6]])
def test_layers_under_some_sides_keep_every_patch(patches):
    mesh = under_wall(shapes.box(LENGTHS, (3, 2, 2)), np.array([0.1, 0.01]), patches)
    assert_is_the_box(mesh)
    axis, far = divmod(patches[0] - 1, 2)
    assert np.isclose(mesh.points[:, axis], (far - 0.5) * (LENGTHS[axis] - 0.02)).any()


@pytest.mark.parametrize("bisected", [False, True])
@pytest.mark.parametrize("where", ["centre", "wall"])
@pytest.mark.slow
def test_spherical_layers_fill_the_ball_and_hold_every_point(where, bisected):
    if where == "centre":
        mesh, radii = around_point(BALL, np.zeros(3), 1.3, halving), np.geomspace(1e-3, 0.999, 1000)
    else:
        mesh, radii = under_wall(BALL, np.array([0.1, 0.02, 0.004]), [0]), 1 - np.geomspace(1e-4, 0.9, 1000)
    space = TetSpace(refine(mesh, np.arange(len(mesh.cells)) % 40 == 0) if bisected else mesh)
    assert sum(make().weights.sum() for make in space.cell_blocks()) == pytest.approx(4 / 3 * np.pi, rel=1e-5)
    points = np.random.default_rng(0).normal(size=(len(radii), 3))
    points *= (radii / np.linalg.norm(points, axis=1))[:, None]
    locator = Locator(space.nodes, space.dofs)
    cells, where, inside = locator(points, slack=0.01)
    assert inside.all() and not locator(1.05 * points / radii[:, None], slack=0.01).inside.any()
    found = np.einsum("pn,pnx->px", space.shapes(where), space.nodes[space.dofs[cells]])
    assert np.abs(found - points).max() < 2e-5
