"""Cells bent until level sets are flat in their reference coordinates, as in Lehrenfeld's unfitted elements.

Each node moves to where its distance from a level is what the cell's vertices interpolate. A plane cut of the reference
cell then follows the level to the order of the elements, and no part of a sound cell can be inside out, however thin.

That takes a smooth level, and a mesh that is not remeshed after the cut. `meshing.curved_faces` serves the others.
"""

from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.mesh import lagrange
from tcell_fem.mesh.curving import cell_nodes, lifting
from tcell_fem.mesh.jacobian import measure, tangents
from tcell_fem.mesh.level_set import LevelSet
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.meshing.fitted.creases import Creases

ITERATIONS = 3  # of the chord method, which gains a digit or more in each
GRAZING = 0.05  # a squared sine: a node does not chase a level that is so nearly parallel to its wall, or to another
LEAST_LEFT = 0.1  # of the Jacobian, anywhere in a cell
DAMPING = (1.0, 0.75, 0.5, 0.25, 0.0)  # of a cell's moves, each time that it is left with less
NO_MOVE = 1e-11  # of the domain: rounding


class Bend(NamedTuple):
    level: LevelSet
    cells: Array  # in which it is to be flat
    distances: Array  # (vertices,)


class _Move(NamedTuple):
    """That of the nodes within one entity of every cell."""

    entity: tuple[int, ...]
    numbers: Array  # (cells,): the same in the cells that share it, and unlike those of any other dimension
    steps: Array  # (cells, nodes, 3)


class _Entities(NamedTuple):
    """Vertices, edges, faces or cells, with the nodes that belong to each."""

    before: Array  # (entities, nodes, 3)
    start: Array  # the same, after the moves of the entities that bound them
    corners: Array  # (entities, corners): vertex numbers
    where: Array  # (nodes, corners): barycentric
    free: Array  # (entities, 3, 3): the projectors on to the directions in which they may move


def bent(mesh: TetMesh, bends: list[Bend], creases: Creases, lowest: int = 1) -> tuple[Array, Array]:
    """The cells that are then curved, and their `cell_nodes`. Vertices move too if the `lowest` dimension is 0."""
    least = mesh.ascending[lowest]
    moving = np.zeros(least.max() + 1, dtype=bool)
    for bend in bends:
        moving[least[bend.cells]] = True
    near = np.asarray(moving[least].any(axis=1))
    cells = np.flatnonzero(near | mesh.curved)
    nodes = cell_nodes(mesh, cells)
    before = nodes[near[cells]]
    if len(before):
        nodes[near[cells]] = _bent(mesh, np.flatnonzero(near), before, bends, creases, lowest)
    curved = mesh.curved[cells]
    curved[near[cells]] |= (nodes[near[cells]] != before).any(axis=(1, 2))
    return cells[curved], nodes[curved]


def _bent(mesh: TetMesh, cells: Array, before: Array, bends: list[Bend], creases: Creases, lowest: int) -> Array:
    """Entity by entity, with each one's move lifted into the cells around it."""
    vertices, _, _, _ = entities = [numbers[cells] for numbers in mesh.ascending]
    moves, nodes = list[_Move](), before.copy()
    for dimension in range(lowest, min(mesh.degree, 4)):
        kind = [entity for entity in lagrange.entities(3) if len(entity) == dimension + 1]
        numbers, first, places = np.unique(entities[dimension], return_index=True, return_inverse=True)
        cell, entity = np.divmod(first, len(kind))
        own = np.array([lagrange.inside(each, 3, mesh.degree) for each in kind])
        corners = vertices[cell[:, None], np.array(kind)[entity]]
        chosen = [np.searchsorted(numbers, np.unique(mesh.ascending[dimension][bend.cells])) for bend in bends]
        free = creases.projectors(mesh, dimension, numbers)
        where = lagrange.lattice(3, mesh.degree)[own[0]][:, kind[0]] / mesh.degree
        unmoved, start = (array[cell[:, None], own[entity]] for array in (before, nodes))
        found = _moves(mesh, _Entities(unmoved, start, corners, where, free), bends, chosen)
        for each, place in zip(kind, places.reshape(len(cells), len(kind)).T, strict=True):
            moves.append(_Move(each, 4 * place + dimension, found[place]))
            nodes += lifting(each, mesh.degree) @ found[place]
    return _untangled(before, moves, mesh.degree)


def _moves(mesh: TetMesh, entities: _Entities, bends: list[Bend], chosen: list[Array]) -> Array:
    """(entities, nodes, 3): the shortest, by Gauss and Newton's least squares. Each bend has `chosen` some entities."""
    before, start, corners, where, free = entities
    points, free, normal = start.copy(), free[:, None].repeat(len(where), axis=1), np.zeros((*start.shape, 3))
    axes, shells = np.ones(3), np.zeros(0, dtype=int)
    if mesh.semi_axes is not None:
        axes, shells = mesh.semi_axes, np.flatnonzero(mesh.on_shells[corners].all(axis=1))
        outwards = (start[shells] / axes**2)[..., None]
        free[shells] -= free[shells] @ outwards * outwards.mT / (outwards.mT @ outwards)
    radii = np.linalg.norm(before[shells] / axes, axis=-1, keepdims=True)

    for iteration in range(ITERATIONS):
        pull = np.zeros_like(start)
        for bend, some in zip(bends, chosen, strict=True):
            distances, normals = map(np.nan_to_num, bend.level.distances_and_normals(points[some]))
            pull[some] += (bend.distances[corners[some]] @ where.T - distances)[..., None] * normals
            if not iteration:
                normal[some] += normals[..., None] * normals[..., None, :]
        if not iteration:
            sizes, directions = np.linalg.eigh(free @ normal @ free)
            inverse = directions * ((sizes > GRAZING) / np.maximum(sizes, GRAZING))[..., None, :] @ directions.mT
        points += (inverse @ pull[..., None])[..., 0]
        points[shells] *= radii / np.linalg.norm(points[shells] / axes, axis=-1, keepdims=True)
    moves = points - start
    return moves * (np.abs(moves).max(axis=(1, 2), keepdims=True) > NO_MOVE * mesh.extent.max())


def _untangled(before: Array, moves: list[_Move], degree: int) -> Array:
    """The nodes with as much of the moves as leaves every cell sound."""
    slopes = lagrange.slopes(lagrange.lattice(3, degree + 2) / (degree + 2), degree)
    nodes, jacobians = before.copy(), measure(tangents(before, slopes))
    numbers = np.column_stack([move.numbers for move in moves])
    stages, due = np.zeros(numbers.max() + 1, dtype=int), np.arange(len(before))
    while len(due):
        nodes[due], shares = before[due], np.take(DAMPING, stages[numbers[due]], mode="clip")
        for move, share in zip(moves, shares.T, strict=True):
            nodes[due] += lifting(move.entity, degree) @ (share[:, None, None] * move.steps[due])
        left = (measure(tangents(nodes[due], slopes)) / jacobians[due]).min(axis=1)
        stages[spoiled := np.unique(numbers[due[left < LEAST_LEFT]])] += 1
        due = np.flatnonzero(np.isin(numbers, spoiled).any(axis=1))
    return nodes
