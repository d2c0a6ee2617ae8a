"""Volume elements of any shape and order as linear or quadratic tetrahedra that meet their neighbours face to face."""

from collections.abc import Callable, Iterator
from functools import cache

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.mesh.tetrahedron import EDGES, FACES
from tcell_fem.mesh.triangles import SIDES as TRIANGLE_SIDES
from tcell_fem.readers.listing import Block, MeshListing

_SIDES = {  # triangles, then quadrilaterals
    "pyramid": ([[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]], [[0, 1, 2, 3]]),
    "wedge": ([[0, 1, 2], [3, 4, 5]], [[0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]]),
    "hexahedron": ([], [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]),
}
_PLURALS = {"pyramid": "pyramids", "wedge": "wedges", "hexahedron": "hexahedra"}
_COMPLETE: dict[str, Callable[[int], int]] = {  # the nodes of a Lagrange cell of order p
    "tetra": lambda p: (p + 1) * (p + 2) * (p + 3) // 6,
    "pyramid": lambda p: (p + 1) * (p + 2) * (2 * p + 3) // 6,
    "wedge": lambda p: (p + 1) ** 2 * (p + 2) // 2,
    "hexahedron": lambda p: (p + 1) ** 3,
}
_MAX_ORDER = 5  # the highest that any reader gives
_SAMPLE = 200  # cells that settle the order of a block's nodes
NO_NODE = -1


def tetrahedra(listing: MeshListing) -> tuple[Array, Array]:
    """(cells, 10) nodes, with NO_NODE for a midpoint not given, and the element that each cell comes from.

    Any node that the splitting needs is added to `listing`.
    """
    cells, parents, split = [], [], dict.fromkeys(_SIDES, 0)
    solids = [(block, _linear(block), elements) for block, elements in listing.elements(3)]
    taken = np.empty(0, dtype=np.int64)
    if any(linear.kind in _SIDES for _, linear, _ in solids):
        taken = np.unique(np.concatenate([_triangle_edges(linear) for _, linear, _ in solids]))
    for _, (kind, nodes), elements in solids:
        if kind in _SIDES:
            split[kind] += len(nodes)
            nodes, owners = _cones(listing, kind, nodes, taken)
            elements = elements[owners]
        cells.append(np.pad(nodes, ((0, 0), (0, 10 - nodes.shape[1])), constant_values=NO_NODE))
        parents.append(elements)
    listing.notes += [
        f"{count:,} {_PLURALS[kind]} were split into tetrahedra" for kind, count in split.items() if count
    ]
    joined = np.vstack(cells)
    if any(block.nodes.shape != linear.nodes.shape for block, linear, _ in solids):
        _bend(listing, joined, [block for block, _, _ in solids])
    return joined, np.concatenate(parents)


def _shape(block: Block) -> tuple[str, int]:
    """The shape of a block's cells, and their order."""
    kind = "" if "BEZIER" in block.kind else block.kind.lower()  # control points do not lie on the cell
    for shape, complete in _COMPLETE.items():
        for order in range(1, _MAX_ORDER + 1):
            incomplete = complete(1) + len(_edges(shape)) * (order - 1)  # nodes on the edges alone
            if shape in kind and block.nodes.shape[1] in (complete(order), incomplete):
                return shape, order
    raise InputError(
        f"its {block.kind} cells are not supported; mesh with tetrahedra, hexahedra, wedges or pyramids of order 1 or 2"
    )


def _linear(block: Block) -> Block:
    """A block with only its corners. Ten-node tetrahedra stay as they are."""
    shape, order = _shape(block)
    return Block(shape, block.nodes[:, : 10 if (shape, order) == ("tetra", 2) else _COMPLETE[shape](1)])


@cache
def _edges(shape: str) -> Array:
    if shape == "tetra":
        return np.array(EDGES)
    sides = [*_SIDES[shape][0], *_SIDES[shape][1]]
    return np.unique([sorted((side[i - 1], side[i])) for side in sides for i in range(len(side))], axis=0)


def _bend(listing: MeshListing, cells: Array, blocks: list[Block]) -> None:
    """Give `cells` the midpoints that the higher-order blocks have for their edges, and imply for their diagonals."""
    edges = []
    diagonals: list[tuple[Array, Array]] = []
    for block in blocks:
        shape, order = _shape(block)
        if order > 1:
            corners = block.nodes[:, : _COMPLETE[shape](1)]
            middles = _edge_middles(listing.points, block.nodes, shape, order)
            edges.append((corners[:, _edges(shape)], middles))
            diagonals += _diagonals(listing.points, corners, middles, shape)
    known = edges + diagonals  # where a diagonal is another cell's edge, the edge prevails
    keys, first = np.unique(np.concatenate([_key(ends).ravel() for ends, _ in known]), return_index=True)
    wanted = _key(cells[:, EDGES])
    found = np.isin(wanted, keys) & (cells[:, 4:] == NO_NODE)
    cells[:, 4:][found] = len(listing.points) + np.searchsorted(keys, wanted[found])
    listing.points = np.vstack([listing.points, np.vstack([at.reshape(-1, 3) for _, at in known])[first]])
    if (highest := max(_shape(block)[1] for block in blocks)) > 2:
        listing.notes.append(f"its cells of order {highest} are read as quadratic, through the middles of their edges")


def _edge_middles(points: Array, nodes: Array, shape: str, order: int) -> Array:
    """(cells, edges, 3) the middle of the polynomial through each edge's nodes.

    Every format lists these nodes right after the corners, but each in its own order. So the columns are matched to
    their places along the straight edges, by least squares over a sample of the cells.
    """
    from scipy.optimize import linear_sum_assignment  # slow to import, and seldom needed

    edges, corners, along = _edges(shape), _COMPLETE[shape](1), np.linspace(0, 1, order + 1)
    sample = np.nan_to_num(points[nodes[:: -(-len(nodes) // _SAMPLE), : corners + len(edges) * (order - 1)]])
    places = np.einsum("ki,ceix->cekx", np.column_stack([1 - along, along])[1:-1], sample[:, edges])
    gaps = places.reshape(len(sample), -1, 1, 3) - sample[:, None, corners:]
    columns = corners + linear_sum_assignment((gaps**2).sum(axis=(0, 3)))[1].reshape(len(edges), -1)
    weights = np.linalg.solve(np.vander(along - 0.5, increasing=True).T, np.eye(order + 1)[0])
    return np.einsum("k,cekx->cex", weights, points[nodes[:, np.column_stack([edges[:, 0], columns, edges[:, 1]])]])


def _diagonals(points: Array, corners: Array, middles: Array, shape: str) -> Iterator[tuple[Array, Array]]:
    """The ends and the middles of diagonals. They pass through the serendipity centre of their face or hexahedron."""
    bulges = middles - points[corners[:, _edges(shape)]].mean(axis=2)
    spans = [(quad, [quad[::2], quad[1::2]], 1 / 2) for quad in (_SIDES[shape][1] if shape in _SIDES else [])]
    if shape == "hexahedron":
        spans.append((list(range(8)), [[0, 6], [1, 7], [2, 4], [3, 5]], 1 / 4))
    for span, pairs, weight in spans:
        own = np.isin(_edges(shape), span).all(axis=1)
        centre = points[corners[:, span]].mean(axis=1) + weight * bulges[:, own].sum(axis=1)
        yield from ((corners[:, pair], centre) for pair in pairs)


def _triangle_edges(block: Block) -> Array:
    """The edges of a block's triangular faces, which may lie against the quadrilateral of another cell."""
    triangles = np.array(_SIDES[block.kind][0] if block.kind in _SIDES else FACES, dtype=int).reshape(-1, 3)
    return _key(block.nodes[:, triangles[:, TRIANGLE_SIDES]]).ravel()


def _cones(listing: MeshListing, kind: str, nodes: Array, taken: Array) -> tuple[Array, Array]:
    """Cut each quadrilateral at its lowest node, as its neighbour will, and join the triangles to one apex.

    The apex is the cell's lowest node. Where a neighbour's triangles dictate another cut, it is a new centre.
    """
    quads = nodes[:, _SIDES[kind][1]]
    quads = np.take_along_axis(quads, (quads.argmin(axis=2)[..., None] + np.arange(4)) % 4, axis=2)
    distinct = (quads != np.roll(quads, 1, axis=2)).all(axis=2)  # a collapsed quadrilateral has no diagonal
    dictated = np.isin(_key(quads[..., [1, 3]]), taken) & distinct
    quads[dictated] = np.roll(quads[dictated], 1, axis=1)

    apex, centred = nodes.min(axis=1), dictated.any(axis=1)
    apex[centred] = len(listing.points) + np.arange(centred.sum())
    listing.points = np.vstack([listing.points, listing.points[nodes[centred]].mean(axis=1)])
    listing.point_data = {name: np.append(v, v[nodes[centred]].mean(axis=1)) for name, v in listing.point_data.items()}

    given = nodes[:, np.array(_SIDES[kind][0], dtype=int).reshape(-1, 3)]
    triangles = np.concatenate([given, quads[..., [0, 1, 2]], quads[..., [0, 2, 3]]], axis=1)
    cones = np.dstack([triangles, np.broadcast_to(apex[:, None], triangles.shape[:2])])
    proper = np.diff(np.sort(cones, axis=2), axis=2).min(axis=2) > 0
    proper[~proper.any(axis=1), 0] = True  # a cell with no volume stays, to be refused as degenerate
    return cones[proper], np.nonzero(proper)[0]


def _key(pairs: Array) -> Array:
    return pairs.min(axis=-1) << 32 | pairs.max(axis=-1)
