"""Kernel densities, against direct sums with closed-form boundary corrections."""

import pickle
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.spatial.transform import Rotation
from scipy.special import erf, ndtr

from tcell_fem.coefficients.kernel import density as kernel_density
from tcell_fem.coefficients.kernel.cell_density import cell_density
from tcell_fem.coefficients.kernel.density import KernelDensity
from tcell_fem.errors import InputError
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.meshing import shapes
from tcell_fem.model import CellDensity, Units

CUBE = shapes.box(np.ones(3), (3, 3, 3))
BALL = shapes.ellipsoid(np.ones(3), 2)
TURN = Rotation.from_rotvec([0.4, -0.9, 0.3]).as_matrix()


@pytest.fixture(autouse=True)
def _no_finer_than_needed(monkeypatch):
    monkeypatch.setattr(kernel_density, "CHEAP_TILES", 100)


def gaussians(points, cells, sigma):
    return np.exp(-0.5 * cdist(points, cells, "sqeuclidean") / sigma**2).sum(axis=1)


def gauss(low, high, n):
    points, weights = np.polynomial.legendre.leggauss(n)
    return low + (high - low) * (points + 1) / 2, weights * (high - low) / 2


def in_boxes(points, cells, sigma, boxes):
    """The density in a union of boxes, each given by its lowest and highest corners."""

    def ratio(x, cells):
        unit = np.sqrt(2) * sigma
        tissue = sum((erf((high - x) / unit) - erf((low - x) / unit)).prod(axis=1) for low, high in boxes)
        return gaussians(x, cells, sigma) / tissue

    integral = 0
    for cell in cells:
        for low, high in boxes:
            x, w = gauss(*(np.clip(cell + reach * sigma, low, high)[:, None] for reach in (-7, 7)), 36)
            grid = np.stack(np.meshgrid(*x, indexing="ij"), axis=-1).reshape(-1, 3)
            integral += ratio(grid, cell[None]) @ np.einsum("i,j,k", *w).ravel()
    return ratio(points, cells) * sum(np.prod(high - low) for low, high in boxes) / integral


def in_ball(points, cells, sigma):
    def mirrored(r, centre):
        return np.exp(-0.5 * ((r - centre) / sigma) ** 2) - np.exp(-0.5 * ((r + centre) / sigma) ** 2)

    def tissue(r):
        return ndtr((1 - r) / sigma) - ndtr((-1 - r) / sigma) - sigma / r / np.sqrt(2 * np.pi) * mirrored(r, 1)

    centres = np.linalg.norm(cells, axis=1, keepdims=True)
    r, w = gauss(np.maximum(centres - 8 * sigma, 0), np.minimum(centres + 8 * sigma, 1), 60)
    integral = np.sum(w * 2 * np.pi * sigma**2 * r / centres * mirrored(r, centres) / tissue(r))
    return gaussians(points, cells, sigma) / tissue(np.linalg.norm(points, axis=1)) * 4 / 3 * np.pi / integral


def around(cells, sigma, count=600):
    rng = np.random.default_rng(1)
    return rng.choice(cells, count) + min(sigma, 0.5) * rng.normal(size=(count, 3))


def within_ball(points):
    return points / np.maximum(np.linalg.norm(points, axis=1, keepdims=True), 1)


def table(folder, cells, bandwidth):
    np.savetxt(folder / "dc.csv", cells, delimiter=",", header="x,y,z", comments="")
    return CellDensity(cells=folder / "dc.csv", unit="mm", bandwidth=bandwidth)


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "tolerance"), [(0.001, 3e-5), (0.05, 3e-5), (0.5, 1e-6), (30, 1e-8)])
def test_a_ball_is_the_true_ball_however_coarse_its_mesh(sigma, tolerance):
    cells = np.array([[0.1, 0.2, -0.3], [1 - min(sigma, 0.1), 0, 0], [0, 0.6, -0.8]])
    points = within_ball(around(cells, sigma))
    exact = in_ball(points, cells, sigma)
    assert KernelDensity(cells, BALL, sigma)(points) == pytest.approx(exact, abs=tolerance * exact.max())


@pytest.mark.parametrize(
    ("lengths", "sigma", "turn", "tolerance"),
    [
        ([1, 0.8, 0.6], 0.0005, np.eye(3), 3e-5),
        ([1, 0.8, 0.6], 0.0005, TURN, 3e-5),
        ([1, 0.8, 0.6], 0.3, TURN, 1e-6),
        ([1, 1, 0.001], 0.1, TURN, 3e-5),
        ([1, 1, 0.001], 1e6, TURN, 1e-8),
    ],
)
@pytest.mark.slow
def test_boxes_and_slabs_far_from_the_origin_with_cells_in_a_corner_and_on_an_edge(lengths, sigma, turn, tolerance):
    half, shift = np.array(lengths) / 2, np.array([3e3, -2e3, 1e3])
    mesh, cells = shapes.box(2 * half, (2, 2, 1)), half * [[1, -1, 1], [0.3, 1, -1], [0.1, 0.2, 0.3]]
    density = KernelDensity(cells @ turn + shift, replace(mesh, points=mesh.points @ turn + shift), sigma)
    points = np.clip(around(cells, sigma), -half, half)
    exact = in_boxes(points, cells, sigma, [(-half, half)])
    assert density(points @ turn + shift) == pytest.approx(exact, abs=tolerance * exact.max())


@pytest.mark.slow
def test_a_concave_mesh_in_two_pieces():
    corners = np.array([[0, 0, 0], [1, 0, 0], [0, 0, 1], [0, 0, 2], [1, 0, 2], [2, 2, 1]]) / 3 - 0.5
    boxes = [(corner, corner + 1 / 3) for corner in corners]
    centres = CUBE.points[CUBE.cells].mean(axis=1)
    chosen = CUBE.cells[cdist(centres, corners + 1 / 6, "chebyshev").min(axis=1) < 1 / 6]
    used, numbers = np.unique(chosen, return_inverse=True)
    mesh = TetMesh.untagged(CUBE.points[used] @ TURN, numbers.reshape(-1, 4))
    cells = np.array([[-0.18, -0.3, -0.18], [0.1, -0.2, 0.2], [0.2, 0.2, 0.0]])
    points = (corners[:, None] + np.random.default_rng(2).random((200, 3)) / 3).reshape(-1, 3)
    exact = in_boxes(points, cells, 0.12, boxes)
    assert KernelDensity(cells @ TURN, mesh, 0.12)(points @ TURN) == pytest.approx(exact, abs=1e-5 * exact.max())


@pytest.mark.slow
def test_an_ellipsoid_and_a_curved_mesh_of_it_agree_as_the_mesh_is_refined():
    axes = np.array([1.0, 0.7, 0.4])
    cells = axes * [[0.9, 0.1, 0.3], [0, -0.5, -0.8]]
    points = axes * within_ball(around(cells / axes, 0.3))
    true = KernelDensity(cells, shapes.ellipsoid(axes, 2), 0.3)(points)
    meshes = (replace(shapes.ellipsoid(axes, layers), semi_axes=None) for layers in (4, 8))
    coarse, fine = (np.abs(KernelDensity(cells, mesh, 0.3)(points) - true).max() / true.max() for mesh in meshes)
    assert fine < coarse / 10 < 5e-5


@pytest.mark.slow
def test_many_cells_on_the_coarsest_grid_that_they_get_are_as_accurate_as_claimed(monkeypatch):
    monkeypatch.setattr(kernel_density, "RESOLUTIONS", (1.5,))
    monkeypatch.setattr(kernel_density, "_TILES_AT_ONCE", 30)
    cells = np.random.default_rng(3).uniform(-1, 1, (4000, 3))
    cells = cells[np.linalg.norm(cells, axis=1) < 1]
    density, points = KernelDensity(cells, BALL, 0.05), within_ball(around(cells, 0.05, 4000))
    exact = in_ball(points, cells, 0.05)
    assert density(points) == pytest.approx(exact, abs=density.error * exact.max())
    assert density(points).sum() == pytest.approx(exact.sum(), rel=density.effect)
    assert density.effect < 2e-4


def test_a_tail_is_kept_to_six_bandwidths_and_is_never_negative():
    density, r = KernelDensity(np.zeros((1, 3)), CUBE, 0.01), np.linspace(0, 0.7, 701)
    values = density(r[:, None] * [1, 0, 0])
    assert values[:61] == pytest.approx(np.exp(-0.5 * (r[:61] / 0.01) ** 2) / (2e-4 * np.pi) ** 1.5, rel=2e-3)
    assert values.min() == values[100:].max() == 0


def test_a_density_can_be_pickled_shared_by_threads_and_given_any_shape():
    density = KernelDensity(np.zeros((1, 3)), CUBE, 0.3)
    points = np.random.default_rng(4).uniform(-0.5, 0.5, (4, 200, 100, 3))
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal(list(pool.map(pickle.loads(pickle.dumps(density)), points)), density(points))
    assert density(points[0, 0, 0]) == pytest.approx(density(points)[0, 0, 0], rel=1e-6)  # in single precision
    assert density(points[:0]).shape == (0, 200, 100)


def test_the_true_wall_decides_which_cells_are_inside(tmp_path):
    directions = within_ball(100 * np.random.default_rng(5).normal(size=(50, 3)))
    _, notes = cell_density(
        table(tmp_path, np.vstack([0.9999 * directions, 1.0001 * directions[:20]]), 0.5), BALL, Units()
    )
    assert notes == ["20 of 70 cells in dc.csv lie outside the domain and are left out"]
    assert cell_density(table(tmp_path, [[0.5774] * 3], 0.5), BALL, Units())[1] == []


def test_a_grid_that_is_too_coarse_for_rtol_is_reported_and_one_that_cannot_fit_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(kernel_density, "MAX_TILES", 64)
    cells = np.random.default_rng(6).uniform(-0.5, 0.5, (300, 3))
    with pytest.raises(InputError, match="too small for 300 cells") as refusal:
        KernelDensity(cells, CUBE, 0.005)
    field = table(tmp_path, cells, float(re.search(r"at least (\S+)", refusal.value.message)[1]))
    assert "may move the results by a relative 1e-03" in cell_density(field, CUBE, Units(), 1e-3)[1][0]
    assert cell_density(field, CUBE, Units(), 2e-2)[1] == []
    with pytest.raises(InputError, match="less than a millionth"):
        KernelDensity(cells[:1], CUBE, 1e-7)


def test_a_cell_in_a_speck_of_tissue_counts_against_the_accuracy():
    points = np.vstack([CUBE.points, 1e-3 * CUBE.points + [2, 0, 0]])
    mesh = TetMesh.untagged(points, np.vstack([CUBE.cells, CUBE.cells + len(CUBE.points)]))
    assert KernelDensity(np.array([[0.0, 0, 0], [2, 0, 0]]), mesh, 0.2).effect == pytest.approx(0.5, abs=0.01)


def test_sharpness_is_a_bumps_height_near_a_cell_and_nothing_far_from_it():
    cells = np.array([[0.1, 0.0, 0.0], [-0.2, 0.1, 0.0]])
    density = KernelDensity(cells, CUBE, 0.03)
    height = 0.5 / (2 * np.pi * 0.03**2) ** 1.5
    centres = np.array([[0.1, 0.0, 0.05], [0.4, 0.4, 0.4], [0.4, 0.4, 0.4]])
    near, far, large = density.sharpness(centres, np.array([0.01, 0.1, 0.6]))
    assert 0.9 * height < near < 2 * height
    assert (far, large) == (0, near)


def test_sharpness_of_dense_cells_is_that_of_their_noise():
    rng = np.random.default_rng(0)
    density = KernelDensity(rng.uniform(-0.5, 0.5, (100_000, 3)), CUBE, 0.05)
    points = rng.uniform(-0.4, 0.4, (500, 3))
    sharpness = density.sharpness(points, np.full(500, 0.01))
    assert np.abs(density(points) - 1).max() < np.median(sharpness) < 0.6
