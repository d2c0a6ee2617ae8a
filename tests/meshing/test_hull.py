import numpy as np
import pytest
from helpers import SHARED, needs_shared
from scipy.spatial import ConvexHull
from scipy.spatial.transform import Rotation

from tcell_fem.errors import InputError
from tcell_fem.mesh.tet_mesh import signed_volumes
from tcell_fem.meshing import hull
from tcell_fem.meshing.hull import hull_mesh
from tcell_fem.readers.tables.cell_table import read_cell_table

RANDOM = np.random.default_rng(0)
GRID = 10.0 * np.indices((8, 8, 8)).reshape(3, -1).T
TURN = Rotation.from_rotvec([0.3, 0.7, 0.2]).as_matrix()
CLOUD = RANDOM.normal(size=(200, 3))
DIRECTIONS = RANDOM.normal(size=(1000, 3))


def qualities(mesh):
    """Volume over the cube of the r.m.s. edge: 1 for a regular tetrahedron."""
    squares = (np.diff(mesh.points[mesh.edges], axis=1) ** 2).sum(axis=(1, 2))
    return np.sqrt(72) * signed_volumes(mesh.points, mesh.cells) / squares[mesh.cell_edges].mean(axis=1) ** 1.5


def assert_fills_hull(mesh, positions):
    centre = positions.mean(axis=0)
    exact = ConvexHull(positions - centre)
    a, b, c = mesh.points[mesh.wall_triangles].transpose(1, 0, 2)
    assert signed_volumes(mesh.points, mesh.cells).sum() == pytest.approx(exact.volume, rel=1e-7)
    assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(exact.area, rel=1e-7)
    assert ((mesh.points - centre) @ exact.equations[:, :3].T + exact.equations[:, 3]).max() < 1e-7 * mesh.extent.max()
    assert np.bincount(mesh.cell_faces.ravel()).max() == 2
    assert len(np.unique(mesh.cells)) == len(mesh.points)
    assert qualities(mesh).min() > 0


@pytest.mark.slow
@pytest.mark.parametrize(
    ("positions", "worst"),
    [
        pytest.param(np.vstack([np.zeros(3), np.eye(3)]), 0.05, id="four"),
        pytest.param(GRID, 0.1, id="grid"),
        pytest.param(GRID @ TURN + 1e7, 0.1, id="far grid"),
        pytest.param(1e-6 * CLOUD + 1e-2, 0.005, id="metres"),
        pytest.param(np.column_stack([200 * CLOUD[:, :2], 20 * RANDOM.integers(4, size=200)]), 0.001, id="slices"),
        pytest.param(RANDOM.random((2000, 3)) * [2000, 2000, 50], 1e-5, id="slab"),
        pytest.param(DIRECTIONS / np.linalg.norm(DIRECTIONS, axis=1, keepdims=True), 0.002, id="sphere"),
    ],
)
def test_mesh_is_the_hull(positions, worst):
    mesh = hull_mesh(positions)
    assert_fills_hull(mesh, positions)
    assert 2500 < len(mesh.cells) < 11_000
    assert qualities(mesh).min() > worst


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "offset"), [(2, 1e5), (8, 1e5), (9, 1e6), (0, 1e8), (1, 1e9)])
def test_rounding_makes_no_corners_or_slivers(seed, offset):
    positions = GRID @ Rotation.from_quat(np.random.default_rng(seed).normal(size=4)).as_matrix() + offset
    assert len(hull._working_frame(positions)[0]) == 8
    assert qualities(hull_mesh(positions)).min() > 0.05


def test_a_low_bump_is_a_corner():
    assert len(hull._working_frame(np.vstack([GRID, [35, 35, 70.0001]]) @ TURN)[0]) == 9


@pytest.mark.slow
def test_same_cells_give_the_same_mesh():
    one, other = hull_mesh(GRID @ TURN), hull_mesh(GRID @ TURN)
    assert np.array_equal(one.points, other.points)
    assert np.array_equal(one.cells, other.cells)


@pytest.mark.slow
def test_a_mesh_with_a_gap_gives_way_to_the_cone(monkeypatch):
    sound = hull._delaunay_meshes
    monkeypatch.setattr(
        hull, "_delaunay_meshes", lambda shape: (hull._compacted(m.points, m.cells[1:]) for m in sound(shape))
    )
    mesh = hull_mesh(CLOUD)
    assert_fills_hull(mesh, CLOUD)
    assert len(mesh.cells) < 1000


@pytest.mark.parametrize(
    ("positions", "cause"),
    [
        (np.empty((0, 3)), "too few"),
        (np.eye(3), "too few"),
        (np.ones((9, 3)), "flat"),
        (CLOUD * [1, 0, 0], "flat"),
        (CLOUD * [1, 1, 0], "flat"),
        (np.round(CLOUD * [100, 100, 0] @ TURN, 3), "flat"),
        (np.vstack([CLOUD, [np.nan, 0, 0]]), "finite"),
    ],
)
def test_cells_without_a_volume_are_refused(positions, cause):
    with pytest.raises(InputError, match=cause):
        hull_mesh(positions)


def test_corners_are_limited(monkeypatch):
    monkeypatch.setattr(hull, "MAX_CORNERS", 10)
    with pytest.raises(InputError, match="limit of 10"):
        hull_mesh(CLOUD)


@pytest.mark.slow
@needs_shared
@pytest.mark.parametrize("name", ["Langerhans", "RescDC2"])
def test_cytomap_tables(name):
    positions = read_cell_table(SHARED / f"data/cells/export_Statistics_Myeloid__{name}.csv", "um").positions
    mesh = hull_mesh(positions)
    assert_fills_hull(mesh, positions)
    assert qualities(mesh).min() > 0.005
