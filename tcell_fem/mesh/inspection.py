"""The measures of a mesh that a user checks before trusting it."""

from typing import Any

import numpy as np
from scipy.special import roots_jacobi

from tcell_fem.arrays import Array
from tcell_fem.mesh.jacobian import measure, tangents
from tcell_fem.mesh.tags import Tags
from tcell_fem.mesh.tet_mesh import TetMesh, signed_volumes
from tcell_fem.mesh.tetrahedron import EDGES, FACES, shape_slopes
from tcell_fem.mesh.triangles import areas_of, normals_of

_CHUNK = 20_000  # cells at a time, to bound memory


def describe(mesh: TetMesh) -> dict[str, Any]:
    """Counts, sizes, quality, tags and data, as strict JSON. The untagged part, if any, is listed under tag 0."""
    volumes, areas = cell_volumes(mesh), wall_areas(mesh)
    shapes = [_shapes(mesh.points[mesh.cells[at : at + _CHUNK]]) for at in range(0, len(mesh.cells), _CHUNK)]
    ratios, angles = np.hstack(shapes)
    nodes = mesh.points if mesh.midpoints is None else mesh.nodes
    regions = _totals(mesh.regions, mesh.region_names, "cells", "volume", volumes)
    for row in regions if mesh.region_voxels else ():
        row["voxels"], row["voxel_volume"] = mesh.region_voxels[row["tag"]]
    return {
        "cells": len(mesh.cells),
        "source_cells": mesh.source_cells,
        "vertices": len(mesh.points),
        "curved": mesh.midpoints is not None and bool(mesh.curved.any()),
        "volume": float(volumes.sum()),
        "wall_area": float(areas.sum()),
        "extent": np.ptp(nodes, axis=0).tolist(),
        "bounds": [nodes.min(axis=0).tolist(), nodes.max(axis=0).tolist()],
        "pieces": int(mesh.pieces.max()) + 1,
        "quality": {
            "measure": "mean ratio",
            "min": float(ratios.min()),
            "median": float(np.median(ratios)),
            "min_dihedral_degrees": float(angles.min()),
        },
        "regions": regions,
        "patches": _totals(mesh.patches[mesh.wall], mesh.patch_names, "faces", "area", areas),
        "data": sorted({*mesh.point_data, *mesh.cell_data}),
    }


def cell_volumes(mesh: TetMesh) -> Array:
    """(cells,) volumes, exact for curved cells too."""
    volumes = signed_volumes(mesh.points, mesh.cells)
    if mesh.midpoints is not None:
        where, weights = _simplex_rule(3, 2)
        volumes[mesh.curved] = jacobians(mesh, where) @ weights
    return volumes


def wall_areas(mesh: TetMesh) -> Array:
    """The areas of the faces of `mesh.wall`."""
    areas = areas_of(mesh.points[mesh.wall_triangles])
    if mesh.midpoints is None:
        return areas
    cells, faces = mesh.wall
    where, weights = _simplex_rule(2, 5)
    for face, corners in enumerate(np.eye(4)[FACES]):
        chosen = (faces == face) & mesh.curved[cells]
        slopes = shape_slopes(where @ corners) @ (corners[1:, 1:] - corners[0, 1:]).T
        areas[chosen] = measure(tangents(mesh.nodes[mesh.cell_nodes[cells[chosen]]], slopes)) @ weights
    return areas


def jacobians(mesh: TetMesh, where: Array) -> Array:
    """(curved cells, places) determinants of the map from the reference cell, at barycentric coordinates."""
    cells, slopes = np.flatnonzero(mesh.curved), shape_slopes(where)
    values = np.empty((len(cells), len(where)))
    for at in range(0, len(cells), _CHUNK):
        values[at : at + _CHUNK] = measure(tangents(mesh.nodes[mesh.cell_nodes[cells[at : at + _CHUNK]]], slopes))
    return values


def _simplex_rule(dimension: int, count: int) -> tuple[Array, Array]:
    """Stroud's conical product rule, of degree 2·count − 1: barycentric coordinates and weights."""
    where, weights = np.ones((1, 1)), np.ones(1)
    for power in range(dimension):
        roots, factors = roots_jacobi(count, power, 0)
        height = np.repeat((1 + roots) / 2, len(where))[:, None]
        where = np.hstack([np.tile(where, (count, 1)) * (1 - height), height])
        weights = np.outer(factors / 2 ** (power + 1), weights).ravel()
    return where, weights


def _shapes(corners: Array) -> Array:
    """The mean ratio (1 if regular, 0 if flat) and smallest dihedral angle of the straight cells on these corners."""
    normals = normals_of(corners[:, FACES])
    volumes = np.abs((normals[:, 0] * (corners[:, 1] - corners[:, 0])).sum(axis=1)) / 6
    squares = ((corners[:, EDGES[:, 0]] - corners[:, EDGES[:, 1]]) ** 2).sum(axis=(1, 2))
    normals /= np.linalg.norm(normals, axis=2, keepdims=True)
    cosines = -(normals[:, EDGES[:, 0]] * normals[:, EDGES[:, 1]]).sum(axis=2)
    ratios = 12 * np.cbrt(3 * volumes) ** 2 / squares
    return np.array([np.minimum(ratios, 1), np.degrees(np.arccos(np.minimum(cosines.max(axis=1), 1)))])


def _totals(tags: Array, names: dict[str, int], parts: str, size: str, sizes: Array) -> list[dict[str, Any]]:
    """A row has several `tags` if it is a group in parts."""
    present, index = np.unique(tags, return_inverse=True)
    counts, totals, rows = np.bincount(index), np.bincount(index, sizes), []
    for label, own in Tags("", tuple(present.tolist()), names).reported().items():
        at, name = present.searchsorted(own), label if own[0] in names.values() else None
        row = {"tag": own[0], "name": name, parts: int(counts[at].sum()), size: float(totals[at].sum())}
        rows.append(row | {"tags": own} if own[1:] else row)
    return rows
