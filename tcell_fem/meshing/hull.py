"""A tetrahedral mesh of the convex hull of a cloud of cells, whose wall is exactly the hull's."""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import product

import numpy as np
from scipy.spatial import ConvexHull, Delaunay, KDTree, QhullError

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.mesh.tet_mesh import TetMesh, signed_volumes
from tcell_fem.mesh.triangles import areas_of
from tcell_fem.meshing.interfaces import Sheeted
from tcell_fem.meshing.remesh import remeshed

MAX_CORNERS = 50_000  # each is a vertex of the mesh
THINNEST = 1e-4  # thickness over length, below which a cloud is flat

_VOLUME = 600  # of the hull, in the working frame, whose unit of length is the element size
_LAYERS = 2  # elements across the hull, however thin it is
_ROUNDING = 1e-6  # a bump in the wall that is lower than this is no feature, in the working frame
_SEEDS = 4  # of the jitter, tried in turn until a Delaunay mesh fills the hull
_EDGE = 1.2  # of the lattice's cells. So that those at the wall are about as large, points are
_ALONG_EDGES, _ON_FACES = 1.3, 0.85  # at most so far apart on the hull's edges, and at least so far on its faces;
_CLEARANCE = 0.45  # and the lattice keeps so far below the wall
_DARTS = 12  # thrown at a unit of area, of which about one stays


def hull_mesh(positions: Array) -> TetMesh:
    """A mesh of some thousands of cells that fills the convex hull of (n, 3) positions."""
    corners, origin, axes = _working_frame(np.asarray(positions, dtype=float))
    hull = ConvexHull(corners)
    mesh = next((mesh for mesh in _delaunay_meshes(hull) if _fills(mesh, hull)), None) or _cone(hull)
    sheets = np.zeros_like(mesh.cells)
    sheets[mesh.wall] = 1
    # Delaunay meshes have slivers, above all under the shallow edges of a hull. MMG mends them, and leaves the wall.
    mended = remeshed(Sheeted(mesh, sheets), np.full(len(mesh.points), _EDGE), nosurf=1)
    mesh = mended.mesh if _fills(mended.mesh, hull) else mesh
    return replace(TetMesh.untagged(origin + mesh.points @ axes, mesh.cells), notes=mended.mesh.notes)


def _working_frame(positions: Array) -> tuple[Array, Array, Array]:
    """The hull's corners in a frame where elements are round and of size 1: positions = origin + corners @ axes."""
    if len(positions) < 4:
        raise InputError(f"{len(positions)} cells are too few to enclose a volume; a hull needs at least 4")
    if not (np.abs(positions) < 1e100).all():
        raise InputError("the cells' positions must be finite and below 1e100; check their unit")
    origin = positions.mean(axis=0)
    centred = positions - origin
    rotation = np.linalg.eigh(centred.T @ centred)[1].T
    aligned = centred @ rotation.T
    widths = np.ptp(aligned, axis=0)
    if widths.min() <= THINNEST * widths.max():
        raise InputError(
            f"the cells are flat: they span {widths.max():.4g} but lie within {widths.min():.2g} of one plane, so "
            "their hull has no volume; give the cells of a 3D image, or look for one stray position"
        )
    hull = ConvexHull(aligned / widths, qhull_options=f"W{_ROUNDING / 100}")
    corners = aligned[_corners(hull)]
    if len(corners) > MAX_CORNERS:
        raise InputError(
            f"the cells' hull has {len(corners):,} corners, above the limit of {MAX_CORNERS:,}; "
            "keep a random sample of the cells, or give the surface as a mesh file"
        )
    counts = np.full(3, np.cbrt(_VOLUME / hull.volume))  # of elements along each axis
    for _ in range(30):  # thinner elements along one axis leave longer ones along the others
        counts = np.maximum(widths / widths.max() * counts.max(), _LAYERS)
        counts *= np.cbrt(_VOLUME / (hull.volume * counts.prod()))
    sizes = widths / counts
    return corners / sizes, origin, sizes[:, None] * rotation


def _corners(hull: ConvexHull) -> Array:
    """The vertices at which the wall bends in every direction, so that the normals around them span space.

    Rounding also makes vertices of points on straight edges and flat faces. These leave needle facets, whose sides
    would be divided separately, into points that all but coincide.
    """
    normals = hull.equations[:, :3]
    moments = np.zeros((len(hull.points), 3, 3))
    np.add.at(moments, hull.simplices, np.einsum("ij,ik->ijk", normals, normals)[:, None])
    least, _, most = np.linalg.eigvalsh(moments[hull.vertices]).T
    return hull.vertices[least > (_ROUNDING / 10) ** 2 * most]


def _delaunay_meshes(hull: ConvexHull) -> Iterator[TetMesh]:
    for seed in range(_SEEDS):
        random = np.random.default_rng(seed)
        creases = np.vstack([hull.points[hull.vertices], _on_edges(hull, random)])
        points = np.vstack([creases, _on_faces(hull, creases, random), _inside(hull, random)])
        try:
            cells = Delaunay(points).simplices
        except QhullError:
            continue
        # Four points of one face of the hull can make a cell with no volume, which lies in the wall.
        flat = np.flatnonzero(np.abs(signed_volumes(points, cells)) < 10 * _ROUNDING)
        in_wall = flat[_depths(hull, points[cells[flat]].mean(axis=1)) < _ROUNDING]
        yield _compacted(points, np.delete(cells, in_wall, axis=0))


def _on_edges(hull: ConvexHull, random: np.random.Generator) -> Array:
    """Points along the hull's edges, jittered so that no four lie on a circle."""
    facet, side = np.nonzero(hull.neighbors > np.arange(len(hull.simplices))[:, None])
    start, end = (hull.points[hull.simplices[facet, (side + step) % 3]] for step in (1, 2))
    fold = np.linalg.norm(hull.equations[facet, :3] - hull.equations[hull.neighbors[facet, side], :3], axis=1)
    parts = np.ceil(np.linalg.norm(end - start, axis=1) / _ALONG_EDGES).astype(int)
    points = [np.empty((0, 3))]
    for edge in np.flatnonzero((parts > 1) & (fold > _ROUNDING / 100)):
        along = (np.arange(1, parts[edge]) + random.uniform(-0.05, 0.05, parts[edge] - 1)) / parts[edge]
        points.append(start[edge] + along[:, None] * (end[edge] - start[edge]))
    return np.vstack(points)


def _on_faces(hull: ConvexHull, taken: Array, random: np.random.Generator) -> Array:
    """A Poisson-disk sample of the wall, by dart throwing, that also keeps its distance from the points `taken`."""
    triangles = hull.points[hull.simplices]
    areas = areas_of(triangles)
    chosen = random.choice(len(areas), size=int(_DARTS * hull.area), p=areas / areas.sum())
    points = np.einsum("ij,ijk->ik", random.dirichlet(np.ones(3), len(chosen)), triangles[chosen])
    free = KDTree(taken).query(points)[0] > _ON_FACES
    tree = KDTree(points)
    for index, point in enumerate(points):
        if free[index]:
            free[tree.query_ball_point(point, _ON_FACES)] = False
            free[index] = True
    return points[free]


def _inside(hull: ConvexHull, random: np.random.Generator) -> Array:
    """A jittered body-centred cubic lattice, whose Delaunay cells are nearly regular, clear of the wall."""
    step = np.cbrt(2)
    reach = np.ceil((hull.max_bound - hull.min_bound) / (2 * step))
    cubic = np.array(list(product(*(np.arange(-count, count + 1) for count in reach))))
    points = (hull.min_bound + hull.max_bound) / 2 + step * np.vstack([cubic, cubic + 0.5])
    points += random.uniform(-0.04, 0.04, points.shape)
    return points[_depths(hull, points) > _CLEARANCE]


def _cone(hull: ConvexHull) -> TetMesh:
    """Each facet joined to the centre: coarse, but a mesh of any hull."""
    points = np.vstack([hull.points, hull.points[hull.vertices].mean(axis=0)])
    return _compacted(points, np.insert(hull.simplices, 3, len(hull.points), axis=1))


def _fills(mesh: TetMesh, hull: ConvexHull) -> bool:
    """Whether the cells fill the hull once over: a gap or an overlap changes the volume, and a crack the area."""
    volumes = signed_volumes(mesh.points, mesh.cells)
    return bool(
        (volumes > 1e-12 * mesh.diameters**3).all()
        and np.bincount(mesh.cell_faces.ravel()).max() <= 2
        and math.isclose(volumes.sum(), hull.volume, rel_tol=_ROUNDING / 10)
        and math.isclose(areas_of(mesh.points[mesh.wall_triangles]).sum(), hull.area, rel_tol=_ROUNDING)
    )


def _depths(hull: ConvexHull, points: Array) -> Array:
    """Distances below the wall, negative outside it."""
    normals, offsets = np.ascontiguousarray(hull.equations[:, :3].T), hull.equations[:, 3].copy()
    return np.array([-(point @ normals + offsets).max() for point in points])


def _compacted(points: Array, cells: Array) -> TetMesh:
    used, numbers = np.unique(cells, return_inverse=True)
    return TetMesh.untagged(points[used], numbers.reshape(cells.shape))
