"""Averages of a saved field over concentric shells, by quadrature over its elements.

A shell cuts through cells, so the integrand jumps and Gauss rules gain nothing; their planes of points would also beat
against the shells. Cells get quasi-Monte Carlo points instead, as many as the smallest shell that they reach needs.
What those miss of each shape function's integral is then restored, so the shells add up to the field's integral.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from itertools import permutations, product

import numpy as np
from scipy import sparse

from tcell_fem.arrays import Array
from tcell_fem.fem.quadrature.rules import quadrature
from tcell_fem.fem.quadrature.survey import GOLDEN
from tcell_fem.mesh.jacobian import measure, tangents
from tcell_fem.mesh.locate import ROUNDING
from tcell_fem.mesh.tetrahedron import EDGE_OF, EDGES, NODES, SLOPES, shape_slopes, shape_values
from tcell_fem.results.fields import FieldMesh, evenly_spaced_shapes

POINTS_PER_SHELL = 6000  # which leaves a noise of about 1% where a field varies along a shell
POINTS_PER_FIELD = 200_000  # laid where it is large, for a cloud that fills little of its shells
LEAST_VOLUME = 400  # in cubes of a shell's thickness: smaller shells, over which a field varies less, get fewer points
FEWEST_POINTS, MOST_POINTS = 32, 2048  # in a cell; one that needs more is split in eight
_SURVEY_POINTS = 100_000  # for a first look at the shells' volumes
_DISTINCT_POINTS = 2048  # of which each cell takes a run, so that cells that are alike do not err alike
_KRONECKER = GOLDEN[3] ** -np.arange(1, 4)
_CHUNK = 100_000  # points at a time, which stay in the processor's cache

# The 24 numberings of a cell. Each cell takes one at random, which varies its points further at no cost.
_TURNS = np.array([[*order, *4 + EDGE_OF[tuple(np.take(order, EDGES.T))]] for order in permutations(range(4))])
_OCTANTS = [
    [0, 4, 6, 7],
    [4, 1, 5, 8],
    [6, 5, 2, 9],
    [7, 8, 9, 3],
    [4, 6, 7, 8],
    [4, 6, 5, 8],
    [6, 7, 8, 9],
    [6, 5, 8, 9],
]
_SLOPES_AT_NODES = shape_slopes(NODES)
_TO_OCTANTS = shape_values(NODES @ NODES[_OCTANTS]).reshape(80, 10)  # from a cell's nodes to those of its eighths


@dataclass(frozen=True, eq=False)
class Shells:
    """Equally thick shells about the domain's centroid, out to its furthest point."""

    edges: Array  # (shells + 1,)
    integrals: sparse.csc_array  # (shells, nodes): of each shape function, over the part of a shell in the domain
    weights: Array  # (nodes,): the mesh's own, which know of elements above degree 2

    @cached_property
    def volumes(self) -> Array:
        return self.integrals.sum(axis=1)

    def average(self, values: Array) -> Array:
        """Of nodal values, over where they are known. It is NaN for a shell that misses the domain."""
        known = np.isfinite(values)
        volumes = self.volumes if known.all() else self.integrals @ known
        totals = self.integrals @ np.where(known, values, 0.0)
        if known.all() and (present := np.abs(totals).sum()):
            totals += np.abs(totals) * ((self.weights @ values - totals.sum()) / present)
        return np.divide(totals, volumes, out=np.full(len(volumes), np.nan), where=volumes > 0)


def shells_of(mesh: FieldMesh, count: int, fields: Iterable[Array] = ()) -> Shells:
    """It serves any field, and is most precise for those that are concentrated where one of `fields` is."""
    centre = np.zeros(3) if mesh.radial else mesh.weights @ mesh.points / mesh.weights.sum()
    points = mesh.points - centre
    edges = np.linspace(0, np.linalg.norm(points, axis=1).max(), count + 1)
    if mesh.radial:
        return Shells(edges, _radial_integrals(mesh, edges), mesh.weights)
    turns = _TURNS[np.random.default_rng(0).integers(len(_TURNS), size=len(mesh.cells))]
    numbers = np.take_along_axis(mesh.cells, turns, axis=1)
    nodes = points[numbers] / edges[1]  # so that a point's shell is the whole part of its radius
    volumes, least = _volumes(nodes), np.zeros(len(nodes))
    for values in fields:
        sizes = np.nan_to_num(np.abs(values))[mesh.cells].mean(axis=1)
        least = np.maximum(least, POINTS_PER_FIELD * sizes / (sizes @ volumes or 1.0))
    shells, cells, parts = _cell_integrals(nodes, _densities(nodes, count), least)
    integrals = _summed(shells, numbers[cells], parts * edges[1] ** 3, (count, len(points)))
    weights = mesh.weights if mesh.elements is None else _weights(points, mesh.cells)
    return Shells(edges, _conserving(integrals, weights * (mesh.weights.sum() / weights.sum())), mesh.weights)


def _weights(points: Array, cells: Array) -> Array:
    """Of the ten-node cells themselves, where the mesh's own are those of elements of a higher degree."""
    where, rule = quadrature(3)
    sizes = np.abs(measure(tangents(points[cells], shape_slopes(where)))) * rule
    return np.bincount(cells.ravel(), (sizes @ shape_values(where)).ravel(), len(points))


def _conserving(integrals: sparse.csc_array, weights: Array) -> sparse.csc_array:
    """With what each column lacks of its node's weight shared among its entries, by their sizes."""
    nodes, sizes = np.arange(len(weights)).repeat(np.diff(integrals.indptr)), np.abs(integrals.data)
    found, present = (np.bincount(nodes, entries, len(weights)) for entries in (integrals.data, sizes))
    integrals.data += sizes * ((weights - found) / np.where(present > 0, present, 1))[nodes]
    return integrals


def _summed(shells: Array, nodes: Array, parts: Array, shape: tuple[int, int]) -> sparse.csc_array:
    """A row of `parts` belongs to one shell and to a row of `nodes`."""
    order = np.argsort(shells, kind="stable")
    starts = nodes.shape[1] * np.searchsorted(shells[order], np.arange(shape[0] + 1))
    matrix = sparse.csr_array((parts[order].ravel(), nodes[order].ravel(), starts), shape).tocsc()
    matrix.sum_duplicates()  # by columns, they are already in order
    return matrix


def _radial_integrals(mesh: FieldMesh, edges: Array) -> sparse.csc_array:
    """Exact: a Gauss rule between each end of a cell or a shell and the next."""
    ends, order = np.append(0.0, mesh.points[mesh.cells[:, -1], 0]), mesh.cells.shape[1]
    cuts = np.union1d(ends, np.minimum(edges, ends[-1]))
    cells, shells = (np.searchsorted(bounds[:-1], cuts[:-1], side="right") - 1 for bounds in (ends, edges))
    where, rule = np.polynomial.legendre.leggauss(order)
    widths = np.diff(cuts)[:, None]
    r = cuts[:-1, None] + widths * (where + 1) / 2
    shapes = evenly_spaced_shapes((r - ends[cells, None]) / np.diff(ends)[cells, None], order)
    parts = np.einsum("pq,pqn->pn", 2 * np.pi * r**2 * rule * widths, shapes)
    return _summed(shells, mesh.cells[cells], parts, (len(edges) - 1, len(mesh.points)))


def _densities(nodes: Array, count: int) -> Array:
    """(first, last): the points to a unit of volume that a cell needs if it reaches from one shell to the other."""
    each = -(-_SURVEY_POINTS // len(nodes))
    points = _points(0, each * len(nodes)).reshape(-1, each, 4) @ nodes[:, :4]
    shells, shares = np.minimum(_lengths(points).astype(int), count - 1), (_volumes(nodes) / each).repeat(each)
    needs = POINTS_PER_SHELL / np.maximum(np.bincount(shells.ravel(), shares, count), LEAST_VOLUME)
    return np.maximum.accumulate(np.triu(np.tile(needs, (count, 1))), axis=1)


def _cell_integrals(nodes: Array, densities: Array, least: Array) -> tuple[Array, Array, Array]:
    """For each shell and cell that meet: the shell, the cell, and the integrals there of its ten shape functions.

    `least` is the density of points that each cell needs whatever its shells.
    """
    count, middles = len(densities), nodes[:, :4].mean(axis=1)
    reach, distance = _lengths(nodes[:, :4] - middles[:, None]).max(axis=1), _lengths(middles)
    first, last = (np.clip(distance + side * reach, 0, count - 1).astype(int) for side in (-1, 1))
    bulges = nodes[:, 4:] - (nodes[:, EDGES[:, 0]] + nodes[:, EDGES[:, 1]]) / 2
    curved = _lengths(bulges).max(axis=1) > ROUNDING * reach
    needed = np.maximum(np.maximum(densities[first, last], least) * _volumes(nodes), FEWEST_POINTS)
    sizes = 2 ** np.ceil(np.log2(needed)).astype(int)

    found = []
    for size, bent in product(np.unique(sizes[sizes <= MOST_POINTS]).tolist(), (False, True)):
        members = np.flatnonzero((sizes == size) & (curved == bent))
        runs = min(len(members), max(_DISTINCT_POINTS // size, -(-len(members) * size // _CHUNK)))
        for run in range(runs):
            chunk = members[run::runs]
            shells, cells, parts = _by_rule(nodes[chunk], _points(run * size, size), bent, count)
            found.append((shells, chunk[cells], parts))
    if len(large := np.flatnonzero(sizes > MOST_POINTS)):
        split = (_TO_OCTANTS @ nodes[large]).reshape(-1, 10, 3)
        shells, eighths, parts = _cell_integrals(split, densities, least[large].repeat(8))
        for octant, restriction in enumerate(_TO_OCTANTS.reshape(8, 10, 10)):
            own = eighths % 8 == octant
            found.append((shells[own], large[eighths[own] // 8], parts[own] @ restriction))
    shells, cells, parts = map(np.concatenate, zip(*found, strict=True))
    return shells, cells, parts


def _by_rule(nodes: Array, where: Array, curved: bool, count: int) -> tuple[Array, Array, Array]:
    """`_cell_integrals`, with the same equally weighted points in every cell."""
    shapes, size, coordinates = shape_values(where), len(where), np.ascontiguousarray(nodes.T)
    x, y, z = shapes @ coordinates
    shells = np.minimum(np.sqrt(x * x + y * y + z * z).astype(int), count - 1)  # (points, cells)
    if curved:  # the Jacobian is interpolated from the nodes
        volumes = shapes @ np.abs(measure(tangents(nodes, _SLOPES_AT_NODES))).T / 6
    else:
        volumes = np.tile(_volumes(nodes), (size, 1))
    first = shells.min(axis=0)
    spans = shells.max(axis=0) - first + 1
    offsets = np.cumsum(spans) - spans - first  # from a cell's shell to the row of that pair
    cells = np.arange(len(nodes)).repeat(spans)
    entries = volumes.ravel(), (shells + offsets).ravel(), len(nodes) * np.arange(size + 1)
    parts = sparse.csc_array(entries, (len(cells), size)) @ (shapes / size)
    return np.arange(len(cells)) - offsets[cells], cells, parts


def _lengths(vectors: Array) -> Array:
    return np.sqrt(np.einsum("...x,...x->...", vectors, vectors))


def _volumes(nodes: Array) -> Array:
    return np.abs(measure(tangents(nodes[:, :4], SLOPES[None])))[:, 0] / 6


def _points(start: int, count: int) -> Array:
    """A run of a Kronecker sequence in the cube, folded onto the tetrahedron by sorting its coordinates."""
    cube = (0.5 + np.outer(np.arange(start, start + count), _KRONECKER)) % 1
    return np.diff(np.sort(cube, axis=1), prepend=0, append=1, axis=1)
