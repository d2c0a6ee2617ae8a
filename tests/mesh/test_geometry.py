"""Built-in meshes, refinement, point location and kernel densities."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import orders

from tcell_fem.coefficients.kernel.density import KernelDensity
from tcell_fem.mesh.inspection import describe
from tcell_fem.mesh.locate import Locator
from tcell_fem.mesh.radial import find_jumps
from tcell_fem.mesh.refine import refine
from tcell_fem.mesh.tet_mesh import TetMesh, signed_volumes
from tcell_fem.mesh.tetrahedron import shape_values
from tcell_fem.meshing import shapes


def roughly_refined(mesh, rounds=4):
    rng = np.random.default_rng(0)
    for _ in range(rounds):
        mesh = refine(mesh, (rng.random(len(mesh.cells)) < 0.1) * rng.integers(1, 4, len(mesh.cells)))
    return mesh


def test_the_ellipsoids_volume_converges_at_fourth_order():
    axes, layers = np.array([1.5, 1.0, 0.7]), np.array([2, 4, 8])
    errors = [describe(shapes.ellipsoid(axes, n))["volume"] - 4 / 3 * np.pi * axes.prod() for n in layers]
    assert orders(1 / layers, errors) == pytest.approx([4, 4], abs=0.25)


def test_refinement_conforms_and_keeps_tags_and_data():
    box = shapes.box(np.array([2.0, 1.0, 3.0]), (2, 2, 2))
    right = (box.points[box.cells].mean(axis=1)[:, 0] > 0).astype(int)
    fine = roughly_refined(
        replace(box, regions=right + 1, point_data={"y": box.points[:, 1]}, cell_data={"right": right})
    )
    summary = describe(fine)
    assert summary["wall_area"] == pytest.approx(22)  # a hanging node would leave inner faces unmatched
    assert [patch["area"] for patch in summary["patches"]] == pytest.approx([3, 3, 6, 6, 2, 2])
    assert [region["volume"] for region in summary["regions"]] == pytest.approx([3, 3])
    assert fine.point_data["y"] == pytest.approx(fine.points[:, 1])
    assert (fine.cell_data["right"] == fine.regions - 1).all()
    assert signed_volumes(fine.points, fine.cells).min() > 0


@pytest.mark.slow
def test_refinement_follows_a_known_wall_and_keeps_an_imported_one():
    ball = shapes.ellipsoid(np.ones(3), 2)
    fine, imported = roughly_refined(ball), roughly_refined(replace(ball, semi_axes=None))
    assert np.linalg.norm(fine.nodes[fine.wall_nodes], axis=-1) == pytest.approx(1, abs=1e-14)
    assert describe(imported)["volume"] == pytest.approx(describe(ball)["volume"], rel=1e-12)
    assert describe(fine)["quality"]["min"] > 0.25


def test_points_are_found_in_a_graded_curved_mesh_far_from_the_origin():
    mesh, rng = roughly_refined(shapes.ellipsoid(np.ones(3), 3), rounds=2), np.random.default_rng(1)
    points = rng.uniform(-1.1, 1.1, (4000, 3))
    cells, where, inside = Locator(mesh.nodes + 1e4, mesh.cell_nodes)(points + 1e4)
    radii = np.linalg.norm(points, axis=1)
    assert inside[radii < 0.998].all() and not inside[radii > 1].any()
    found = np.einsum("pn,pnx->px", shape_values(where), mesh.nodes[mesh.cell_nodes[cells]])
    assert found[inside] == pytest.approx(points[inside], abs=1e-9)


def test_a_point_in_a_bay_is_outside():
    box = shapes.box(np.ones(3), (4, 4, 4))
    bent = TetMesh.untagged(box.points, box.cells[(box.points[box.cells].mean(axis=1)[:, :2] < 0).any(axis=1)])
    points = np.random.default_rng(2).uniform(-0.5, 0.5, (2000, 3))
    assert (Locator(bent.nodes, bent.cell_nodes)(points).inside == (points[:, :2] < 0).any(axis=1)).all()


def test_jumps_are_found_and_steep_slopes_are_not():
    assert find_jumps([lambda r: np.exp(r) + (r > 0.3) - 0.1 * (r > 1.7)], 2.0) == pytest.approx([0.3, 1.7], abs=1e-14)
    assert find_jumps([lambda r: np.tanh(1e3 * (r - 0.5))], 1.0) == []


@pytest.mark.slow
def test_evenly_spread_cells_give_a_density_of_one_up_to_the_corners():
    grid = (np.indices((40, 40, 40)).reshape(3, -1).T + 0.5) / 40 - 0.5
    density = KernelDensity(grid, shapes.box(np.ones(3), (3, 3, 3)), 0.1)
    assert density(np.array([[0, 0, 0], [0.5, 0, 0], [0.5, 0.5, -0.5]])) == pytest.approx(1, abs=5e-3)


def test_one_cell_gives_a_gaussian_of_the_bandwidth():
    centre, points = np.array([0.013, -0.02, 0.007]), np.random.default_rng(3).normal(0, 0.1, (200, 3))
    density = KernelDensity(centre[None], shapes.box(np.full(3, 2.0), (3, 3, 3)), 0.1)
    exact = 8 * np.exp(-((points - centre) ** 2).sum(axis=1) / 0.02) / (2 * np.pi * 0.01) ** 1.5
    assert density(points) == pytest.approx(exact, abs=1e-5 * exact.max())
