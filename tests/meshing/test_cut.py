"""Cutting along level sets, against volumes and areas in closed form."""

import numpy as np
import pytest

from tcell_fem.mesh.inspection import cell_volumes, describe
from tcell_fem.mesh.refine import split
from tcell_fem.mesh.tet_mesh import signed_volumes
from tcell_fem.meshing import shapes
from tcell_fem.meshing.levelset.cut import Resolution, cut
from tcell_fem.meshing.validation import refuse_invalid


def cut_everywhere(mesh, level, sheet):
    mesh, signs = cut(mesh, level, sheet, np.ones(len(mesh.cells), dtype=bool), Resolution(0.01, 1e-12, 0))
    refuse_invalid(mesh)
    return mesh, signs[mesh.cells].sum(axis=1) < 0


@pytest.mark.parametrize("seed", range(5))
def test_planes_through_the_centre_halve_a_box_and_leave_its_sides_flat(seed):
    random, mesh = np.random.default_rng(seed), shapes.box(np.array([1.0, 2.0, 3.0]), (3, 5, 7))
    for sheet in (7, 8):
        normal = random.normal(size=3)
        mesh, below = cut_everywhere(mesh, lambda points, normal=normal: points @ normal, sheet)
        assert cell_volumes(mesh)[below].sum() == pytest.approx(3, rel=5e-3)
        assert (describe(mesh)["volume"], describe(mesh)["wall_area"]) == pytest.approx((6, 22), rel=1e-12)


def test_a_sphere_converges_at_second_order_with_good_cells():
    errors = []
    for count in (10, 20):
        box = shapes.box(np.full(3, 2.5), (count,) * 3)
        mesh, inside = cut_everywhere(box, lambda points: np.linalg.norm(points - 0.03, axis=1) - 1, 7)
        errors.append(1 - signed_volumes(mesh.points, mesh.cells)[inside].sum() / (4 * np.pi / 3))
        assert describe(mesh)["quality"]["min_dihedral_degrees"] > 5
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.15)


def test_dividing_curved_edges_anywhere_keeps_the_shape():
    mesh, random = shapes.ellipsoid(np.array([1.0, 2.0, 3.0]), 2), np.random.default_rng(0)
    edges = random.permutation(np.sort(mesh.edges, axis=1))[:100]
    finer = split(mesh, edges, random.uniform(0.1, 0.9, 100))
    refuse_invalid(finer)
    assert len(finer.points) == len(mesh.points) + 100
    assert cell_volumes(finer).sum() == pytest.approx(cell_volumes(mesh).sum(), rel=1e-12)
