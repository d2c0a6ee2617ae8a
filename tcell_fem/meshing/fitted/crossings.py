"""Which cells each level set passes through, and whether they are small enough to be cut along it."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.coefficients.sharpness import hulls_of
from tcell_fem.mesh.fitted import Jumps
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.tetrahedron import EDGES, FACE_NODES
from tcell_fem.model.formula.bounds import Hulls, enclose

FOLDS = 3.0  # a level that changes by more e-foldings in a cell, or radians, may hide something between its nodes
ROUGHEST = 3.0  # cell that is cut. The first mesh aims at 1, and warping or bisection may add to that
# The limits of a cell's roughness, which is 1 at the first that it reaches:
TURNING = 0.3  # one less the cosine between a level's normal at a node and their mean
SAGITTA = 0.1  # of the diameter: it is reached by an edge of 0.8 radii of curvature
GRAZING = 0.15  # of the distance between a level and the wall, or another level: how far from linear that is
CROWDED = 4  # levels that meet in a cell, and may enclose something far smaller than it
PARALLEL = 0.9  # the cosine between levels that do not meet, but are layers
THINNEST = 1e-4  # of the diameter: conjugate gradients would crawl in a thinner layer
ALONG_WALL = 2e-3  # of the diameter: a level this close to a face is the surface that the face stands for
SAME = 1e-10  # of the domain: levels this close are one, written in two ways


class Crossing(NamedTuple):
    """One level in the cells near it, whose bounds cannot tell which side they are on."""

    cells: Array
    distances: Array  # (cells, 10) at the quadratic nodes
    normals: Array  # (cells, 3): the mean
    met: Array  # (cells,) whether it passes through, and does not merely touch or miss
    roughness: Array  # (cells,) infinite where the level is not smooth
    along_wall: Array  # (cells,) whether it all but lies in the wall, which no refinement would change


def near_levels(mesh: TetMesh, jumps: Jumps, cells: Array) -> tuple[Array, list[Array]]:
    """The `sides` of these cells as far as bounds can tell; and for each level, the others in which that matters."""
    functions, formulas = jumps.levels
    hulls = hulls_of(mesh.nodes[mesh.cell_nodes[cells]], 4, mesh)
    hulls = hulls._replace(slack=hulls.slack + jumps.touching)
    sides, matters = np.zeros((len(cells), len(functions)), dtype=np.int8), np.zeros((len(functions), len(cells)), bool)
    for level, function in enumerate(functions):
        bounds = enclose(function, hulls, FOLDS)
        sides[:, level] = (bounds.low > 0) * 1 - (bounds.high < 0)
    for formula, sided in formulas.items():
        undecided = (sides[:, sided.levels] == 0).any(axis=1)
        if formula in jumps.on_wall:
            undecided &= np.isin(cells, mesh.wall[0])
        some = np.flatnonzero(undecided)
        found = enclose(sided.root, _some(hulls, some), np.inf, sided.variables(sides[some]))
        matters[np.array(sided.levels)[:, None], some] |= found.sharp > jumps.floors[formula]
    return sides, [cells[near & (side == 0)] for near, side in zip(matters, sides.T, strict=True)]


def crossings(mesh: TetMesh, jumps: Jumps, near: list[Array]) -> list[Crossing]:
    found = [_crossing(mesh, jumps, level, cells) for level, cells in enumerate(near)]
    _compare(mesh, jumps, [each for each in found if each.met.any()])
    return found


def changes_sign(distances: Array, touching: float = 0.0) -> Array:
    """Whether a quadratic may do so, by its Bézier coefficients. It is given at a triangle's or a cell's nodes."""
    corners, sagittas = _linear_and_rest(distances)
    net = np.hstack([corners, distances[:, corners.shape[1] :] + sagittas])
    return (net.min(axis=1) < -touching) & (net.max(axis=1) > touching)


def _crossing(mesh: TetMesh, jumps: Jumps, level: int, cells: Array) -> Crossing:
    nodes, places = np.unique(mesh.cell_nodes[cells], return_inverse=True)
    distances, normals = (
        values[places.reshape(-1, 10)] for values in jumps.level_set(level).distances_and_normals(mesh.nodes[nodes])
    )
    distances[np.abs(distances) <= jumps.touching] = 0
    mean = normals.mean(axis=1)
    mean /= np.linalg.norm(mean, axis=1, keepdims=True) + 1e-300
    met = changes_sign(distances)
    turning = 1 - np.einsum("cnx,cx->cn", normals, mean).min(axis=1)
    sagitta = np.abs(_linear_and_rest(distances)[1]).max(axis=1) / mesh.diameters[cells]
    roughness = np.nan_to_num(np.maximum(turning / TURNING, met * sagitta / SAGITTA), nan=np.inf)

    on_wall = np.flatnonzero(np.isin(mesh.wall[0], cells))
    own, faces = np.searchsorted(cells, mesh.wall[0][on_wall]), mesh.wall[1][on_wall]
    on_faces = distances[own[:, None], FACE_NODES[faces]]
    crossed, depths = changes_sign(on_faces), np.abs(on_faces).max(axis=1) / mesh.diameters[cells[own]]
    np.maximum.at(roughness, own[crossed], _grazing(on_faces, np.ptp(on_faces, axis=1))[crossed])
    close = on_wall[(depths > 0) & (depths < np.where(crossed, ALONG_WALL, THINNEST))]
    along_wall = np.isin(mesh.cells[cells], mesh.wall_triangles[close]).sum(axis=1) > 0

    hulls = hulls_of(mesh.nodes[mesh.cell_nodes[cells]], 4, mesh)
    steep = enclose(jumps.levels.functions[level], hulls, FOLDS).sharp > 0
    return Crossing(cells, distances, mean, met, np.where(steep | along_wall, np.inf, roughness), along_wall)


def _compare(mesh: TetMesh, jumps: Jumps, found: list[Crossing]) -> None:
    """Raise the roughness where one bend cannot serve the levels that share a cell."""
    counts, meeting = np.zeros(len(mesh.cells), dtype=int), np.zeros(len(mesh.cells), dtype=bool)
    for each in found:
        counts[each.cells[each.met]] += 1
    shared = [(each, own) for each in found if len(own := np.flatnonzero(each.met & (counts[each.cells] > 1)))]
    for (a, of_a), (b, of_b) in combinations(shared, 2):
        cells, i, j = np.intersect1d(a.cells[of_a], b.cells[of_b], assume_unique=True, return_indices=True)
        if not len(cells):
            continue
        i, j = of_a[i], of_b[j]
        cosines = (a.normals[i] * b.normals[j]).sum(axis=1)
        apart = a.distances[i] - np.sign(cosines)[:, None] * b.distances[j]
        widest = np.abs(apart).max(axis=1)
        roughness = np.maximum(_grazing(apart, widest), THINNEST * mesh.diameters[cells] / (widest + 1e-300))
        roughness[widest < SAME * jumps.extent] = 0
        a.roughness[i], b.roughness[j] = np.fmax(a.roughness[i], roughness), np.fmax(b.roughness[j], roughness)
        meeting[cells[np.abs(cosines) < PARALLEL]] = True
    for each, own in shared:
        each.roughness[own[(meeting & (counts >= CROWDED))[each.cells[own]]]] = np.inf


def _grazing(distances: Array, widths: Array) -> Array:
    return np.abs(_linear_and_rest(distances)[1]).max(axis=1) / (GRAZING * widths + 1e-300)


def _linear_and_rest(values: Array) -> tuple[Array, Array]:
    """Those at the corners, and what the middles of the edges have beyond their interpolant."""
    corners = values[:, : 4 if values.shape[1] == 10 else 3]
    return corners, values[:, corners.shape[1] :] - corners[:, EDGES[: values.shape[1] - corners.shape[1]]].mean(axis=2)


def _some(hulls: Hulls, chosen: Array) -> Hulls:
    return hulls._replace(corners=hulls.corners[..., chosen], slack=hulls.slack[:, chosen])
