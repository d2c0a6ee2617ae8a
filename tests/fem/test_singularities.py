"""The exponents of singular edges, and the error bars that rest on them."""

import math
from dataclasses import replace

import numpy as np
import pytest
from helpers import solved, study

from tcell_fem.fem.singularities import exponents
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.tetrahedron import FACES
from tcell_fem.meshing import shapes

BOX = shapes.box(np.ones(3), (4, 4, 2))
X, Y, _ = BOX.points[BOX.cells].mean(axis=1).T


def least(mesh, diffusivity=1.0, absorbing=()):
    return exponents(mesh, np.broadcast_to(diffusivity, len(mesh.cells)), absorbing).min()


def test_a_box_a_ball_and_flat_layers_are_regular():
    assert (
        least(BOX) == least(BOX, absorbing=(1, 3)) == least(shapes.ellipsoid(np.ones(3), 3), absorbing=(0,)) == math.inf
    )
    assert least(BOX, np.where(X > 0, 1e4, 1)) == math.inf


@pytest.mark.parametrize("contrast", [5, 100, 1e6])
def test_a_checkerboard_has_kelloggs_exponent(contrast):
    exact = 4 / math.pi * math.atan(contrast**-0.5)
    assert least(BOX, np.where(X * Y > 0, contrast, 1)) == pytest.approx(exact, rel=0.03)


def test_a_rim_and_a_reentrant_edge():
    half = (BOX.patches == 1) & (BOX.points[BOX.cells[:, FACES], 1].mean(axis=-1) > 0)
    assert least(replace(BOX, patches=np.where(half, 7, BOX.patches)), absorbing=(7,)) == pytest.approx(1 / 2, rel=0.03)
    used, cells = np.unique(BOX.cells[(X < 0) | (Y < 0)], return_inverse=True)
    assert least(TetMesh.untagged(BOX.points[used], cells.reshape(-1, 4))) == pytest.approx(2 / 3, rel=0.03)


@pytest.mark.parametrize("contrast", [30, 1000])
def test_the_bar_covers_the_slow_convergence_on_a_checkerboard(contrast):
    """A square checkerboard conducts as the geometric mean of its diffusivities (Keller, 1964).

    Cells start in a thin, even layer on a leaky side, and cross to an absorbing one. That layer conducts so well that
    it has one density, so the chance of crossing is a ratio of two conductances.
    """
    layer, conductance = "x < -0.375", math.sqrt(contrast)
    case = study(
        kinetics__binding=0,
        cells={
            "diffusivity": f"where({layer}, 1e7, where((x - 0.125) * y > 0, {contrast}, 1))",
            "loss": 0,
            "release": f"where({layer}, 1, 0)",
        },
        geometry={"shape": "box", "lengths": [1.25, 1, 0.25], "size": 0.125},
        boundary={"kappa": 0, "patches": {"xmin": conductance / 1e7, "xmax": math.inf}},
    )
    solution = solved(case)
    output = solution.system.rates.by_patch["xmax"]
    error = 0.5 - solution.expansion.moments(output).probability
    assert 0.2 < abs(error) / solution.errors[output, 0] < 1
