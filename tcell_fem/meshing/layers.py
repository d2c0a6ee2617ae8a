"""Layers of prisms that grade a mesh geometrically, under the wall of a built-in shape or around a point.

A layer costs three cells to each triangle that it covers, however thin it is. Around a point, bisection would take ten
times as many. Between concentric shells, a function of the radius is a function of one reference coordinate, so
elements of high degree follow it with very few layers.
"""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise, product, starmap

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.mesh.tet_mesh import UNTAGGED, TetMesh, signed_volumes
from tcell_fem.mesh.tetrahedron import EDGES, FACES
from tcell_fem.meshing.shapes import with_sides

LEAST_FACING = 0.35  # the cosine between a cavity's face and the line of sight from its point
MORPHING = 2, 3, 4, 6, 9  # layers, over which the cavity's shape may give way to a sphere
LEAST_LEFT = 0.15  # of any cell's volume, in that change
_SPRING_STEPS, _STIFFNESS = 30, 0.15  # a corner has about six springs, which together must not make it overshoot
_STAIRCASE = np.array([[0, 1, 2, 5], [0, 1, 4, 5], [0, 3, 4, 5]])  # of a prism whose ends list their vertices alike


def under_wall(mesh: TetMesh, depths: Array, patches: list[int]) -> TetMesh:
    """An ellipsoid or a box, shrunk to make room for thin layers at these descending depths under some patches."""
    depths, covered = np.append(depths, 0.0), mesh.wall_triangles[np.isin(mesh.patches[mesh.wall], patches)]

    def with_layers(places: list[Array]) -> TetMesh:
        points, prisms, _ = _extruded(covered, places)
        return TetMesh.untagged(points, np.vstack([mesh.cells, prisms]))

    if mesh.semi_axes is not None:
        radii, ball = 1 - depths / np.cbrt(mesh.semi_axes.prod()), mesh.points / mesh.semi_axes
        layered = with_layers([radius * ball for radius in radii])
        return replace(layered, layered_from=float(radii[0] * mesh.layered_from), degree=mesh.degree).as_ellipsoid(
            mesh.semi_axes
        )
    lengths, (low, high) = mesh.extent, np.isin(np.arange(1, 7), patches).reshape(3, 2).T
    inwards = low * (0.5 - mesh.points / lengths) - high * (0.5 + mesh.points / lengths)
    layered = with_layers([mesh.points + depth * inwards for depth in depths])
    return replace(with_sides(layered, lengths), degree=mesh.degree)


def around_point(
    mesh: TetMesh, point: Array, angle: float, radii: Callable[[float], Array], clear: bool = False
) -> TetMesh | None:
    """With a cavity around the point filled by layers, whose edges subtend about this angle at most.

    `radii` gives theirs, descending, from the cavity's. It is None if a wall or another region is too near; with
    `clear`, if the cavity so much as touches a wall.
    The mesh's point data are dropped. About a ball's centre, several layers are curved into spheres.
    """
    cavity = _cavity(mesh, point, angle)
    if cavity is None or (clear and np.isin(mesh.cells[cavity], mesh.wall_triangles).any()):
        return None
    cells, faces = np.nonzero(
        cavity[:, None] & (np.bincount(mesh.cell_faces.ravel(), cavity.repeat(4))[mesh.cell_faces] == 1)
    )
    triangles = mesh.cells[cells[:, None], FACES[faces]]
    used, numbers = np.unique(triangles, return_inverse=True)
    lengths = np.linalg.norm(spokes := mesh.points[used] - point, axis=1, keepdims=True)
    size, directions = np.exp(np.log(lengths).mean()), spokes / lengths

    def filling(even: Array, morphing: float) -> tuple[Array, Array]:
        places = [mesh.points]
        for level, radius in enumerate(radii(size), start=1):
            share = min(level / morphing, 1)
            rays = _unit(directions + share * (even - directions))
            places.append(mesh.points.copy())
            places[-1][used] = point + radius * (lengths / size) ** (1 - share) * rays
        points, prisms, last = _extruded(triangles, places)
        return np.vstack([points, point]), np.vstack([prisms, np.insert(last, 0, len(points), axis=1)])

    similar = filling(directions, np.inf)  # the layers turn into spheres, as soon as that flattens no cell
    tried = starmap(filling, product([_spread_evenly(directions, numbers.reshape(-1, 3)), directions], MORPHING))
    sound = (f for f in tried if (signed_volumes(*f) / signed_volumes(*similar)).min() > LEAST_LEFT)
    layered = _replaced(mesh, cavity, TetMesh.untagged(*next(sound, similar)))
    concentric = not point.any() and np.ptp(lengths) < 1e-12 * size
    if mesh.semi_axes is not None and not np.ptp(mesh.semi_axes) and concentric and len(radii(size)) > 1:
        layered = replace(layered, layered_from=float(radii(size)[-1] / np.max(mesh.semi_axes)))
    return layered.snapped()


def _cavity(mesh: TetMesh, point: Array, angle: float) -> Array | None:
    """(cells,): grown from the point as in Bowyer and Watson's method, until it sees each face squarely and small."""
    spokes = _unit(mesh.points - point + 1e-300)[mesh.cells[:, FACES]]
    cosines = (spokes * np.roll(spokes, 1, axis=2)).sum(axis=-1).min(axis=-1)
    a, b, c = np.moveaxis(mesh.points[mesh.cells[:, FACES]] - point, 2, 0)
    facing = (_unit(np.cross(b - a, c - a)) * _unit(a + b + c + 1e-300)).sum(axis=-1)
    poor, cavity = (cosines < np.cos(angle)) | (facing < LEAST_FACING), (facing > -1e-9).all(axis=1)
    while True:
        sides = np.bincount(mesh.cell_faces.ravel(), cavity.repeat(4))[mesh.cell_faces]
        if not len(opened := mesh.cell_faces[cavity[:, None] & poor & (sides == 1)]):
            break
        beyond = np.isin(mesh.cell_faces, opened) & ~cavity[:, None]
        if np.count_nonzero(beyond) < len(opened):  # one of them is on the wall
            return None
        cavity |= beyond.any(axis=1)
    tags = (mesh.regions, *mesh.cell_data.values())
    bent = mesh.semi_axes is None and mesh.curved[cavity].any()
    return None if not cavity.any() or bent or any(np.ptp(values[cavity]) for values in tags) else cavity


def _spread_evenly(directions: Array, triangles: Array) -> Array:
    """The corners of a triangulated sphere, moved by springs that make its edges more alike."""
    starts, ends = triangles.ravel(), np.roll(triangles, 1, axis=1).ravel()
    for _ in range(_SPRING_STEPS):
        chords = directions[ends] - directions[starts]
        lengths = np.linalg.norm(chords, axis=1, keepdims=True)
        pulls = np.zeros_like(directions)
        np.add.at(pulls, starts, chords * (1 - lengths.mean() / lengths))
        directions = _unit(directions + _STIFFNESS * pulls)
    return directions


def _replaced(mesh: TetMesh, cavity: Array, filling: TetMesh) -> TetMesh:
    """`filling` has the mesh's points first. Its faces and edges that the mesh has too keep their tags and curves."""
    parents = np.append(np.flatnonzero(~cavity), np.full(len(filling.cells), cavity.argmax()))
    cells, span = np.vstack([mesh.cells[~cavity], filling.cells]), len(filling.points)
    patches, old = np.vstack([mesh.patches[~cavity], filling.patches]), np.sort(mesh.wall_triangles, axis=1)
    tags = dict(zip(map(tuple, old.tolist()), mesh.patches[mesh.wall].tolist(), strict=True))
    faces = np.sort(filling.cells[:, FACES], axis=-1).tolist()
    patches[-len(faces) :] = [[tags.get(tuple(face), UNTAGGED) for face in cell] for cell in faces]

    midpoints = None
    if mesh.curved.any():
        keys, known = np.sort(cells[:, EDGES], axis=-1) @ [span, 1], np.sort(mesh.edges, axis=1) @ [span, 1]
        places = np.searchsorted(known, keys).clip(max=len(known) - 1)
        straight = filling.points[cells[:, EDGES]].mean(axis=2)
        midpoints = np.where((known[places] == keys)[..., None], mesh.nodes[len(mesh.points) + places], straight)
    used, cells = np.unique(cells, return_inverse=True)
    data = {name: values[parents] for name, values in mesh.cell_data.items()}
    return replace(
        mesh,
        points=filling.points[used],
        cells=cells.reshape(-1, 4),
        regions=mesh.regions[parents],
        patches=patches,
        midpoints=midpoints,
        point_data={},
        cell_data=data,
    )


def _extruded(triangles: Array, places: list[Array]) -> tuple[Array, Array, Array]:
    """The points and cells of prisms that carry the triangles through these `places`; and the last triangles.

    Neighbours cut the side that they share alike, since every triangle lists its vertices in ascending order.
    """
    levels = [np.sort(triangles, axis=1)]
    used, numbers = np.unique(levels[0], return_inverse=True)
    levels += [len(places[0]) + k * len(used) + numbers.reshape(-1, 3) for k in range(len(places) - 1)]
    prisms = [np.hstack(pair)[:, _STAIRCASE].reshape(-1, 4) for pair in pairwise(levels)]
    return np.vstack([places[0], *(points[used] for points in places[1:])]), np.vstack(prisms), levels[-1]


def _unit(vectors: Array) -> Array:
    vectors = vectors / np.abs(vectors).max(axis=-1, keepdims=True)
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)
