"""How triangles join into sheets, and which of those that coincide belong to the wall."""

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse import csr_array, eye_array, hstack
from scipy.sparse.csgraph import connected_components

from tcell_fem.arrays import Array
from tcell_fem.mesh.graphs import components
from tcell_fem.readers.listing import row_numbers

_MAX_BRANCHES = 1000  # of an integer program's search; real surfaces are settled before the first


class Sheets:
    """Triangles, joined across every edge that exactly two of them share."""

    def __init__(self, triangles: Array) -> None:
        count = len(triangles)
        self.sides = np.stack([triangles, np.roll(triangles, -1, axis=1)], axis=2).reshape(-1, 2)
        self.first, self.edges = row_numbers(self.sides)  # a side on each edge, and the edge of each side
        self.senses = np.sign(self.sides[:, 1] - self.sides[:, 0]).reshape(-1, 3)
        self.sharing = np.bincount(self.edges)
        order = np.argsort(self.edges, kind="stable")
        one, other = order[self.sharing[self.edges[order]] == 2].reshape(-1, 2).T
        # Each triangle has a front and a back, and each of those continues on the front or the back of a neighbour.
        clash = self.senses.flat[one] == self.senses.flat[other]
        links = [[one // 3 + count * back, other // 3 + count * (clash != back)] for back in (False, True)]
        front, back = components(np.hstack(links), 2 * count).reshape(2, count)
        self.numbers = np.unique(np.minimum(front, back), return_inverse=True)[1]  # the sheet of each triangle
        self.turns = np.where(front > back, -1, 1)  # -1 where a triangle faces against its sheet
        self.count = int(self.numbers.max()) + 1

    def total(self, values: Array) -> Array:
        """The sum over each sheet of a value on triangles."""
        return np.bincount(self.numbers, values, self.count)

    def rims(self, turns: Array | None = None) -> csr_array:
        """(edges, sheets) the boundary of each sheet, with its triangles turned so; without `turns`, modulo 2."""
        values = np.ones(self.senses.shape, dtype=int) if turns is None else self.senses * turns[:, None]
        rims = csr_array((values.ravel(), (self.edges, np.repeat(self.numbers, 3))))
        if turns is None:
            rims.data %= 2
        rims.eliminate_zeros()
        return rims[np.flatnonzero(np.diff(rims.indptr))]


def clusters(rims: csr_array) -> Array:
    """A number for each sheet, the same for those whose rims meet."""
    return connected_components(abs(rims).T @ abs(rims), directed=False)[1]


def best_choice(gains: Array, matrix: csr_array, sums: Array, least: Array, most: Array) -> Array | None:
    """The integers within bounds that gain most while `matrix @ x == sums`, if there are any."""
    result = milp(
        -gains,
        integrality=np.ones(len(gains)),
        bounds=Bounds(least, most),
        constraints=LinearConstraint(matrix, sums, sums),
        options={"node_limit": _MAX_BRANCHES, "mip_rel_gap": 0},
    )
    return None if result.x is None else np.round(result.x).astype(int)


def wall(sheets: Sheets, copies: Array, net: Array, flat: Array) -> Array:
    """Which distinct triangles to keep, given how often each is listed, and how much more often one way round.

    Opposite twins cancel and repeats count once. Where that leaves an odd number of triangles on an edge, as it may
    if the file's triangles face at random, as few as possible are decided the other way. A `flat` one has no area.
    """
    rims = sheets.rims()
    layers = np.zeros(sheets.count, dtype=int)  # how often the body that a sheet belongs to is given as a whole
    bodies = clusters(rims)[sheets.numbers]
    np.gcd.at(layers, bodies, copies)
    wanted = (copies // layers[bodies] % 2 == 1) | ((net != 0) & (layers[bodies] == 1))
    certain = sheets.total((copies == 1) & ~flat) > 0
    gains = np.where(sheets.total(wanted) > 0, 1, -1) * np.bincount(sheets.numbers)
    kept = certain | (gains > 0)
    if (rims @ kept.astype(int) % 2).any():
        edges, zeros = rims.shape[0], np.zeros(rims.shape[0])
        matrix = csr_array(hstack([rims, -2 * eye_array(edges)]))  # the further unknowns count pairs on each edge
        most = np.append(np.ones(sheets.count), rims.sum(axis=1) // 2)
        choice = best_choice(np.append(gains, zeros), matrix, zeros, np.append(certain, zeros), most)
        kept = certain if choice is None else choice[: sheets.count] == 1
    return kept[sheets.numbers]
