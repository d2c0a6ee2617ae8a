"""The errors of the saved fields, from the same fields with elements of the next degree."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from tcell_fem.adaptivity.evolution import NextDegree, NodeEvolution
from tcell_fem.adaptivity.flux_errors import SATURATION
from tcell_fem.arrays import Array
from tcell_fem.coefficients.terms import Term
from tcell_fem.fem.assemble import Discretisation
from tcell_fem.fem.space import Block, BlockMaker
from tcell_fem.linalg.operators import MASS
from tcell_fem.results.saved_mesh import interpolation
from tcell_fem.solvers.moments import Expansion
from tcell_fem.threads import in_threads

KINDS = ("free", "bound", "activated")
MAPS = ("release_probability", "release_mean_time")
L1_SATURATION = 1.25  # the whole error, over the part that the next degree finds; a sum has less to doubt than a peak
NEAR_THE_WALL = 1e-5  # metres: a map is not held to its relative error any closer to an absorbing wall,
FAINT = 1e-6  # nor where the chance is under this part of its largest
UNDER_THE_WALL = 0.005, 0.02, 0.06  # of a cell: a relative error is largest just where the chance begins to rise
_VALUES_AT_ONCE = 8_000_000  # at the nodes


class Misplaced(NamedTuple):
    """Of one snapshot, by kind of cell."""

    elements: Array  # (kinds, cells): the L1 error of the solution in each cell
    saving: Array  # (kinds, cells): that of saving its products with the APC densities at the nodes
    cells: Array  # (kinds,): how many there are
    exposure: Array  # (kinds,): that, over what it would be if the APCs were evenly spread


def misplaced(
    next_degree: NextDegree, own: NodeEvolution, richer: NodeEvolution, precision: DTypeLike
) -> Iterator[Misplaced]:
    """For each snapshot in turn. `precision` is that of the arithmetic."""
    problem = next_degree.problem
    terms = [problem.layout.terms[term] for term in (MASS, *(arm.term for arm in next_degree.rates.arms))]
    blocks = list(in_threads(lambda make: _Densities(problem, terms, make, precision), problem.space.cell_blocks()))
    where, count = blocks[0].where, len(problem.space.dofs)
    tables = [shapes(where).T.astype(precision) for shapes in (problem.space.shapes, next_degree.shapes)]
    totals = np.sum([block.totals for block in blocks], axis=0)
    means = totals / totals[0]

    step = max(1, _VALUES_AT_ONCE // (own.kinds.shape[1] * int(next_degree.dofs.max())))
    for some in (slice(start, start + step) for start in range(0, len(own.kinds), step)):
        used = np.union1d([0], np.flatnonzero(own.kinds[some].any(axis=(0, 2))))
        scales = np.abs(own.kinds[some][:, used]).max(axis=2, keepdims=True) + 1e-300  # for single precision's range
        coarse, fine = (
            run.nodal((run.kinds[some][:, used] / scales).reshape(-1, run.kinds.shape[2])).astype(precision)
            for run in (own, richer)
        )

        def integrate(block: _Densities, coarse: Array = coarse, fine: Array = fine, used: Array = used) -> Array:
            local = coarse[:, problem.space.dofs[block.cells]], fine[:, next_degree.dofs[block.cells]]
            return block.integrals(used, *(part.reshape(-1, len(used), *part.shape[1:]) for part in local), *tables)

        found = np.zeros((4, len(scales), len(used), count))
        for block, integrals in zip(blocks, in_threads(integrate, blocks), strict=True):
            found[..., block.cells] = integrals * (scales * problem.volume)
        found[0] *= L1_SATURATION * next_degree.tails
        found[3] *= means[(used + 1) // 2, None]
        for elements, saving, cells, even in (kinds_of(used) @ found).swapaxes(0, 1):
            yield Misplaced(elements, saving, cells.sum(axis=1), cells.sum(axis=1) / (even.sum(axis=1) + 1e-300))


def kinds_of(rows: Array) -> Array:
    """(kinds, rows): 1 where a row of a `NodeEvolution` holds cells of that kind."""
    return (np.where(rows == 0, 0, 2 - rows % 2) == np.arange(len(KINDS))[:, None]).astype(float)


class _Densities:
    """The free field's weight and each arm's APC density, in a block: at the quadrature points, and the saved nodes."""

    def __init__(self, problem: Discretisation, terms: list[Term], make: BlockMaker, precision: DTypeLike) -> None:
        space, coefficients, block = problem.space, problem.coefficients, make()
        self.cells, self.weights, self.where = block.cells, block.weights / problem.volume, block.sample.where
        nodes, shapes = interpolation(space, block.cells)
        self.to_nodes, self.from_nodes = (
            space.shapes(nodes.where).T.astype(precision),
            shapes(self.where).T.astype(precision),
        )
        self.totals, self.uneven = np.full(len(terms), block.weights.sum()), dict[int, tuple[Array, Array, Array]]()
        uneven = [term for term in terms if term.factors]
        parts: list[Block] = list(coefficients.blocks(uneven, space.mesh, lambda: block)) if uneven else []
        for arm, term in ((arm, term) for arm, term in enumerate(terms) if term.factors):
            at_nodes, missed, self.totals[arm] = coefficients(term, space.mesh, nodes), np.zeros(len(self.cells)), 0
            for part in parts:  # a survey knows of what lies between the points
                own, fitted = np.searchsorted(self.cells, part.cells), coefficients.on(term, space.mesh, part)
                saved = at_nodes[own] @ shapes(part.sample.where).T
                seen = (np.abs(saved - coefficients(term, space.mesh, part.sample)) * part.weights).sum(axis=1)
                missed[own] = np.maximum(seen, np.abs(((saved - fitted) * part.weights).sum(axis=1)))
                self.totals[arm] += np.sum(fitted * part.weights)
            at_points = coefficients(term, space.mesh, block.sample)
            self.uneven[arm] = at_points * self.weights, at_nodes, missed / block.weights.sum(axis=1)
        self.weights = self.weights.astype(precision)
        self.weighted = self.uneven[0][0] if 0 in self.uneven else self.weights

    def integrals(self, rows: Array, own: Array, richer: Array, shapes: Array, richer_shapes: Array) -> Array:
        """(4, snapshots, rows, cells): of the two errors, of the cells, and of the field without its density."""
        found = np.zeros((4, *own.shape[:-1]))
        for place, row in enumerate(rows.tolist()):
            values, better = np.tensordot(own[:, place], shapes, 1), np.tensordot(richer[:, place], richer_shapes, 1)
            sizes, uneven = np.abs(values), self.uneven.get((row + 1) // 2)
            better -= values
            weights = uneven[0] if uneven else self.weights
            found[0, :, place] = np.minimum(
                *(np.einsum("scq,cq->sc", np.abs(part), weights) for part in (better, values))
            )
            found[2:, :, place] = np.einsum("scq,cq->sc", sizes, self.weighted)
            if uneven:
                saved = np.tensordot(np.tensordot(own[:, place], self.to_nodes, 1) * uneven[1], self.from_nodes, 1)
                seen = np.abs(saved * self.weights - values * weights).sum(axis=-1)
                found[1, :, place] = np.maximum(seen, uneven[2] * np.einsum("scq,cq->sc", sizes, self.weights))
                found[2, :, place] = np.einsum("scq,cq->sc", sizes, weights)
        return found


def map_errors(next_degree: NextDegree, stationary: Expansion, outputs: list[int], metres: float) -> Array:
    """(outputs, maps, cells): the largest relative error in each cell. `metres` is the unit of length."""
    problem, space = next_degree.problem, next_degree.problem.space
    own, richer = problem.nodal(stationary.adjoints[:2, outputs]), next_degree.adjoints(stationary, outputs)
    largest, everywhere = own[0].max(axis=1), space.checkpoints()
    on_faces = everywhere[everywhere.min(axis=1) < UNDER_THE_WALL[0]]
    shallow = np.vstack([depth + (1 - on_faces.shape[1] * depth) * on_faces for depth in UNDER_THE_WALL])

    def largest_errors(cells: Array, where: Array) -> Array:
        shapes, richer_shapes = space.shapes(where).T, next_degree.shapes(where).T
        dofs = space.dofs[cells]
        (chance, first), (better, better_first) = (
            own[..., dofs] @ shapes,
            richer[..., next_degree.dofs[cells]] @ richer_shapes,
        )
        near = problem.absorbing[:, dofs].any(axis=(0, 2)) * NEAR_THE_WALL / metres / _heights(problem, dofs)
        counted = better > np.maximum(FAINT * largest[:, None, None], (near * better.max(axis=-1))[..., None])
        with np.errstate(divide="ignore", invalid="ignore"):
            errors = np.abs([chance / better - 1, (first / chance) / (better_first / better) - 1])
        return np.where(counted, np.minimum(np.nan_to_num(errors, nan=1.0), 1.0), 0).max(axis=-1)

    def in_chunks(cells: Array, where: Array) -> Array:
        chunks = np.array_split(cells, 1 + len(cells) * len(where) // 200_000)
        return np.concatenate(list(in_threads(lambda chunk: largest_errors(chunk, where), chunks)), axis=-1)

    errors = in_chunks(np.arange(len(space.dofs)), everywhere)
    if len(beside := np.flatnonzero(problem.absorbing[:, space.dofs].any(axis=(0, 2)))):
        errors[..., beside] = np.maximum(errors[..., beside], in_chunks(beside, shallow))
    return SATURATION * next_degree.tails * errors.swapaxes(0, 1)


def _heights(problem: Discretisation, dofs: Array) -> Array:
    """(cells,): no less than how far each reaches from an absorbing wall that it touches."""
    return np.linalg.norm(np.ptp(problem.space.nodes[dofs], axis=1), axis=-1)
