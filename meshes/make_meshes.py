"""Make the meshes in this folder. Lengths are in µm."""

import argparse
from dataclasses import replace
from pathlib import Path

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.io.mesh_export import write_mesh
from tcell_fem.mesh.tet_mesh import TetMesh, signed_volumes
from tcell_fem.mesh.tetrahedron import EDGES, FACES
from tcell_fem.meshing import shapes

FOLLICLES = np.array(  # x, y, z and radius
    [
        [-722, -18, 4, 171],
        [-425, 289, -7, 178],
        [13, 408, 6, 186],
        [449, 281, -5, 174],
        [731, -34, 8, 163],
        [-223, 181, 331, 141],
        [238, 173, -329, 143],
    ]
)
HILUM_RADIUS = 260.0
SNAP = 0.42  # a vertex moves onto a follicle that crosses one of its edges within this fraction of it


def kidney() -> TetMesh:
    """A bent and dented ball, 2 mm long, whose cells follow the surfaces of its follicles."""
    ball = shapes.ellipsoid(np.ones(3), layers=8)
    cells, on_wall = ball.cells, np.unique(ball.wall_triangles)
    points = _smoothed(_kidney_shaped(ball.points), cells, on_wall)
    for follicle in FOLLICLES:
        points, cells = _fitted(points, cells, follicle, on_wall)
    inside = (_heights(points)[cells] < 1e-6).all(axis=1).any(axis=1)
    mesh = TetMesh.untagged(_smoothed(points, cells, on_wall).round(2) + 0.0, cells)

    dent = _kidney_shaped(np.array([[0.0, -1.0, 0.0]]))
    centres = mesh.points[mesh.wall_triangles].mean(axis=1)
    patches = mesh.patches.copy()
    patches[mesh.wall] = np.where(np.linalg.norm(centres - dent, axis=1) < HILUM_RADIUS, 2, 1)
    return replace(
        mesh,
        regions=np.where(inside, 2, 1),
        region_names={"paracortex": 1, "follicle": 2},
        patches=patches,
        patch_names={"capsule": 1, "hilum": 2},
    )


def shells() -> TetMesh:
    """A curved ball of radius 1 mm with a core of half that, and an array that rises from 0 to 2 along x."""
    ball = shapes.ellipsoid(np.ones(3), layers=4)
    radii = np.linalg.norm(ball.points, axis=1)
    nodes = ball.nodes.copy()
    between = len(ball.points) + np.flatnonzero(np.isclose(radii[ball.edges], 0.5).all(axis=1))
    nodes[between] *= 0.5 / np.linalg.norm(nodes[between], axis=1, keepdims=True)
    mesh = ball.with_nodes((1000 * nodes).round(2) + 0.0)
    return replace(
        mesh,
        regions=np.where(radii[mesh.cells].mean(axis=1) < 0.5, 1, 2),
        region_names={"core": 1, "rim": 2},
        point_data={"antigen": 1 + mesh.points[:, 0] / 1000},
        semi_axes=None,
    )


def _kidney_shaped(ball: Array) -> Array:
    x, y, z = ball.T
    dent = np.exp(-((x / 0.42) ** 2) - (z / 0.75) ** 2) * ((1 - y) / 2) ** 2
    return np.column_stack([1000 * x * (1 + 0.08 * y**2), 620 * y + 70 - 250 * x**2 + 300 * dent, 560 * z])


def _heights(points: Array) -> Array:
    """(points, follicles) signed distances from each follicle's surface."""
    return np.linalg.norm(points[:, None] - FOLLICLES[:, :3], axis=-1) - FOLLICLES[:, 3]


def _onto(points: Array, follicles: Array) -> Array:
    offsets = points - follicles[..., :3]
    return follicles[..., :3] + offsets * follicles[..., 3:] / np.linalg.norm(offsets, axis=-1, keepdims=True)


def _fitted(points: Array, cells: Array, follicle: Array, on_wall: Array) -> tuple[Array, Array]:
    """No edge crosses this follicle's surface: near vertices move onto it, and the other edges are cut there."""
    points, height = points.copy(), np.linalg.norm(points - follicle[:3], axis=1) - follicle[3]
    fixed = {*on_wall, *np.flatnonzero((np.abs(_heights(points)) < 1e-6).any(axis=1))}
    edges = np.unique(np.sort(cells[:, EDGES].reshape(-1, 2)), axis=0)
    edges = edges[height[edges].prod(axis=1) < 0]
    ends = np.vstack([edges, edges[:, ::-1]])
    fractions = height[ends[:, 0]] / (height[ends[:, 0]] - height[ends[:, 1]])
    for fraction, (near, far) in sorted(zip(fractions, ends.tolist(), strict=True)):
        if fraction < SNAP and height[near] and height[far] and near not in fixed:
            moved = points.copy()
            moved[near] = _onto(points[near], follicle)
            if _quality(moved, cells[(cells == near).any(axis=1)]).min() > 0.25:
                points, height[near] = moved, 0.0

    for a, b in sorted(edges.tolist(), key=lambda edge: -np.linalg.norm(np.subtract(*points[edge]))):
        if height[a] and height[b]:
            crossing = _crossing(*points[[a, b] if height[a] < 0 else [b, a]], follicle)
            around = (cells == a).any(axis=1) & (cells == b).any(axis=1)
            halves = [np.where(cells[around] == end, len(points), cells[around]) for end in (a, b)]
            points, cells = np.vstack([points, crossing]), np.vstack([cells[~around], *halves])
    return points, cells


def _crossing(inner: Array, outer: Array, follicle: Array) -> Array:
    direction, offset = (outer - inner) / np.linalg.norm(outer - inner), inner - follicle[:3]
    along = offset @ direction
    return inner + direction * (np.sqrt(along**2 + follicle[3] ** 2 - offset @ offset) - along)


def _quality(points: Array, cells: Array) -> Array:
    """The mean ratio: 1 for a regular cell, and negative for an inverted one."""
    corners, volumes = points[cells], signed_volumes(points, cells)
    squares = 4 * ((corners - corners.mean(axis=1, keepdims=True)) ** 2).sum(axis=(1, 2))
    return 12 * np.sign(volumes) * np.cbrt(3 * volumes) ** 2 / squares


def _smoothed(points: Array, cells: Array, on_wall: Array) -> Array:
    """Descend the sum of quality⁻⁴. The wall stays put, and vertices on a follicle slide over it."""
    sliding, follicle = np.nonzero(np.abs(_heights(points)) < 1e-6)
    for _ in range(40):
        corners, weights = points[cells], _quality(points, cells) ** -4.0
        a, b, c = np.moveaxis(corners[:, FACES], 2, 0)
        offsets = corners - corners.mean(axis=1, keepdims=True)
        of_volume = -np.cross(b - a, c - a) / (6 * signed_volumes(points, cells))[:, None, None]
        slopes = 2 / 3 * of_volume - 2 * offsets / (offsets**2).sum(axis=(1, 2), keepdims=True)
        pull, stiffness = np.zeros_like(points), np.zeros(len(points))
        np.add.at(pull, cells, weights[:, None, None] * slopes)
        np.add.at(stiffness, cells, weights[:, None] * (of_volume**2).sum(axis=-1))
        pull[on_wall] = 0
        points = points + 0.25 * pull / stiffness[:, None]
        points[sliding] = _onto(points[sliding], FOLLICLES[follicle])
    return points


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent, metavar="DIR")
    out = parser.parse_args().out
    out.mkdir(parents=True, exist_ok=True)
    write_mesh(kidney(), out / "kidney.vtu")
    write_mesh(shells(), out / "shells.vtu")


if __name__ == "__main__":
    main()
