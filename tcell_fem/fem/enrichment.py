"""What the true problem has and the discrete one lacks, assembled once for a mesh and free of every rate.

The error is looked for in *places*: first each bubble, and then each cell once for each of the last four sources.

| source | what is missing |
|---|---|
| elements | the bubbles, which are the basis functions of the next higher degree |
| singular | the same, in cells at an edge where the density is singular, and the degrees beyond it too |
| point | the bubbles around a point of release, which find less of the error there than others do elsewhere |
| seam | on an absorbing wall, the flux that neighbouring patches count for each other |
| quadrature | what a much finer rule finds of each coefficient, and of barriers to diffusion |
| wall | the change when the mesh's wall moves out to the true one, and its sheets to the true jumps |
| oscillation | the depletion around features that are too fine even for the bubbles |
| grain | the same, and the resistance, of an image's noise or speckles, which no refinement is to follow |
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from tcell_fem.arrays import Array
from tcell_fem.coefficients.terms import Term
from tcell_fem.fem.assemble import Discretisation, point_load, term_groups
from tcell_fem.fem.interfaces import sheet_changes, sheet_humps
from tcell_fem.fem.pattern import Pattern
from tcell_fem.fem.simplices import Simplices
from tcell_fem.fem.singularities import exponents
from tcell_fem.fem.space import Block, BlockMaker
from tcell_fem.linalg.operators import DIFFUSION
from tcell_fem.mesh.fitted import FittedMesh
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.threads import in_threads

ELEMENTS, SINGULAR, POINT, SEAM, QUADRATURE, WALL, OSCILLATION, GRAIN = SOURCES = range(8)
RELEASE = -1  # in place of a term's number: the integral of the release against the adjoint


class Defect(NamedTuple):
    """By how much the true element matrices of a term exceed the assembled ones: `factors` times `matrices`."""

    term: int
    source: int
    places: Array  # (elements,)
    dofs: Array  # (elements, nodes)
    factors: Array  # (elements,)
    matrices: Array  # (elements, nodes, nodes)


@dataclass(frozen=True, eq=False)
class Enrichment:
    """The rows that the bubbles add to each term's matrix, and the defects of the rows that it has."""

    couplings: list[csr_array]  # by term, (bubbles, nodes)
    among: list[csr_array]  # by term, (bubbles, bubbles): the upper triangle
    diagonals: Array  # (terms, bubbles)
    load: Array  # (bubbles,): the release
    tails: Array  # (bubbles,): what the error that each finds is multiplied by, for the degrees beyond it
    fixed: Array  # (bubbles,): whether each stays zero, since it lies on an absorbing wall or is spare
    seams: Array  # (absorbing patches, bubbles): the part of the patch that its nodes' shares do not describe
    leaky: Array  # (bubbles,): whether each is the hump of a face on a wall that does not absorb
    in_sheet: Array  # (bubbles,): or that of a face on which a coefficient may jump
    on_wall: Array  # (terms,): whether each is an integral over a patch
    defects: list[Defect]
    sources: Array  # (places,)
    degree: int

    def at(self, places: Array) -> tuple["Enrichment", Array]:
        """The same at a few places only, in ascending order; and the nodes that these need, which are renumbered."""
        bubbles = places[places < len(self.load)]
        couplings = [matrix[bubbles] for matrix in self.couplings]
        groups: dict[tuple[int, int, int], list[list[Array]]] = {}
        for defect in self.defects:
            if (kept := np.isin(defect.places, places)).any():
                key = defect.term, defect.source, defect.dofs.shape[1]
                groups.setdefault(key, []).append([array[kept] for array in defect[2:]])
        defects = [Defect(*key[:2], *map(np.concatenate, zip(*parts, strict=True))) for key, parts in groups.items()]
        nodes = np.unique(np.concatenate([*(m.indices for m in couplings), *(d.dofs.ravel() for d in defects)]))
        few = replace(
            self,
            couplings=[matrix[:, nodes] for matrix in couplings],
            among=[],
            **{
                name: getattr(self, name)[..., bubbles]
                for name in ("diagonals", "load", "tails", "fixed", "seams", "leaky", "in_sheet")
            },
            defects=[
                d._replace(places=places.searchsorted(d.places), dofs=nodes.searchsorted(d.dofs)) for d in defects
            ],
            sources=self.sources[places],
        )
        return few, nodes


def enrich(problem: Discretisation) -> Enrichment:
    space, layout = problem.space, problem.layout
    count, defects = int(space.bubbles.max()) + 1, [*_wall_defects(problem), *_sheet_defects(problem)]
    rows: dict[int, tuple[csr_array, csr_array]] = {}
    for terms, makers in term_groups(space, layout.integrals):
        couplings, among, found = _bubble_rows(problem, terms, makers)
        rows |= dict(zip(map(layout.integrals.index, terms), zip(couplings, among, strict=True), strict=True))
        defects += found

    load, at_point = np.zeros(count), np.zeros(count, dtype=bool)
    if isinstance(layout.release, Term):
        load = rows[layout.integrals.index(layout.release)][0] @ np.ones(space.size) / problem.released
    elif located := space.at_point(np.array(layout.release)):
        load[space.bubbles[located[0]]] = located[2]
        at_point[space.bubbles[np.isin(space.dofs, space.dofs[located[0]]).any(axis=1)]] = True

    couplings, among = map(list, zip(*(rows[term] for term in range(len(layout.terms))), strict=True))
    cells, tails = len(space.dofs), _tails(problem, count)
    (fixed, seams), leaky = _absorbing(problem, count), np.zeros(count, dtype=bool)
    for patch in (term.patch for term in layout.terms if term.patch is not None):
        for make in space.wall_blocks(patch):
            leaky[make().bubbles[:, -1:]] = True
    of_bubbles = np.select([fixed, tails > 1, at_point], [SEAM, SINGULAR, POINT], ELEMENTS)
    fixed[space.spare] = True
    return Enrichment(
        couplings,
        among,
        np.array([matrix.diagonal() for matrix in among]),
        load,
        tails,
        fixed,
        seams,
        leaky,
        np.isin(np.arange(count), sheet_humps(space)),
        layout.walls,
        defects=[
            defect._replace(places=count + (defect.source - QUADRATURE) * cells + defect.places) for defect in defects
        ],
        sources=np.append(of_bubbles, np.repeat(SOURCES[QUADRATURE:], cells)),
        degree=space.degree,
    )


def _numbers(problem: Discretisation, term: Term) -> list[int]:
    """What an integral is used as. The release may have the same one as a term."""
    terms, release = problem.layout.terms, problem.layout.release
    return [i for i, other in enumerate(terms) if other == term] + [RELEASE] * (term == release)


def _bubble_rows(
    problem: Discretisation, terms: list[Term], makers: list[BlockMaker]
) -> tuple[list[csr_array], list[csr_array], list[Defect]]:
    """Each term's couplings and its entries among the bubbles; and what a close look at the same elements finds."""
    space, coefficients = problem.space, problem.coefficients
    count, blocks = int(space.bubbles.max()) + 1, [make() for make in makers]
    bubbles, dofs = np.vstack([block.bubbles for block in blocks]), np.vstack([block.dofs for block in blocks])
    patterns = Pattern((count, space.size), bubbles, dofs), Pattern((count, count), bubbles)
    nodes, (i, j) = dofs.shape[1], np.triu_indices(bubbles.shape[1])

    def examine(block: Block) -> tuple[list[Array], list[list[Array]], list[Defect]]:
        values = [coefficients.on(term, space.mesh, block) for term in terms]
        local = [block.matrices(term.form, c, "bubble") for term, c in zip(terms, values, strict=True)]
        return (
            [patterns[0].slots(block.bubbles, block.dofs), patterns[1].slots(block.bubbles)],
            [[rows[..., :nodes].ravel() for rows in local], [rows[:, i, nodes + j].ravel() for rows in local]],
            list(_quadrature_defects(problem, block, terms, values)),
        )

    sums, defects = [pattern.zeros(len(terms)) for pattern in patterns], []
    work = in_threads(lambda make: list(map(examine, coefficients.blocks(terms, space.mesh, make))), makers)
    for slots, entries, found in chain.from_iterable(work):
        defects += found
        for totals, where, by_term in zip(sums, slots, entries, strict=True):
            for total, added in zip(totals, by_term, strict=True):
                np.add.at(total, where, added)
    return patterns[0].matrices(sums[0]), patterns[1].matrices(sums[1]), defects


def _quadrature_defects(
    problem: Discretisation, block: Block, terms: list[Term], values: list[Array | float]
) -> Iterator[Defect]:
    mesh, coefficients = problem.space.mesh, problem.coefficients
    unit = {form: block.matrices(form, 1.0, "full") for form in {term.form for term in terms if term.factors}}
    for term, at_points in zip(terms, values, strict=True):
        if not isinstance(at_points, np.ndarray):
            continue
        missed = block.missed(term.form, coefficients.of(term, mesh), at_points)
        for number in _numbers(problem, term) if missed.mean.any() else ():
            yield Defect(number, QUADRATURE, block.cells, block.dofs, missed.mean, unit[term.form])
        source, factors = (OSCILLATION, missed.oscillation) if missed.grain is None else (GRAIN, missed.grain)
        if factors.any() and term in problem.layout.terms:
            if term.form == "mass":
                factors = factors * (1 / coefficients(problem.layout.terms[DIFFUSION], mesh, block.sample)).mean(axis=1)
            yield Defect(problem.layout.terms.index(term), source, block.cells, block.dofs, factors, unit[term.form])


def _wall_defects(problem: Discretisation) -> Iterator[Defect]:
    space, layout = problem.space, problem.layout
    if not (nearer := space.nearer_the_wall()):
        return
    moved, cells = nearer
    for terms, makers in term_groups(moved, layout.integrals, cells):
        near, dofs, changes = map(
            np.concatenate, zip(*in_threads(partial(_changes, problem, terms), makers), strict=True)
        )
        for term, change in zip(terms, changes.swapaxes(0, 1), strict=True):
            for number in _numbers(problem, term):
                yield Defect(number, WALL, near, dofs, np.ones(len(near)), change)
    if not isinstance(layout.release, Term):
        located, change = space.at_point(np.array(layout.release)), point_load(moved, layout.release) - problem.release
        if located and located[0] in cells and len(dofs := np.flatnonzero(change)):
            yield Defect(RELEASE, WALL, np.array([located[0]]), dofs[None], np.ones(1), np.diag(change[dofs])[None])


def _sheet_defects(problem: Discretisation) -> Iterator[Defect]:
    """They are put down to the uncut cells, in which those of a thin layer's two sides largely cancel."""
    if isinstance(mesh := problem.space.mesh, FittedMesh):
        for term in problem.layout.integrals:
            for cells, dofs, changes in sheet_changes(problem.space, problem.coefficients, term):
                for number in _numbers(problem, term):
                    yield Defect(number, WALL, mesh.parents[cells], dofs, np.ones(len(cells)), changes)


def _changes(problem: Discretisation, terms: list[Term], make: BlockMaker) -> tuple[Array, Array, Array]:
    """A moved block's cells and nodes, and by how much each term's element matrices exceed the mesh's own."""
    block = make()
    assert isinstance(block, Simplices)
    own = replace(block, nodes=problem.space.nodes)

    def values(term: Term, elements: Block) -> Array | float:
        """An image is read where the points were, since one that moved into the next voxel would count in full."""
        return problem.coefficients.on(term, problem.space.mesh, own if term.has_voxels else elements)

    changes = [block.change_since(own, term.form, partial(values, term)) for term in terms]
    return block.cells, block.dofs, np.stack(changes, axis=1)


def _tails(problem: Discretisation, count: int) -> Array:
    """(bubbles,): the whole error, over the part of it that the next degree finds.

    At an edge where the density goes as r^λ, the error of degree p falls as (p(p + 1))^(−2λ).
    """
    space, layout, tails = problem.space, problem.layout, np.ones(count)
    if isinstance(mesh := space.mesh, TetMesh):
        term, diffusivity = layout.terms[DIFFUSION].at_edges, np.ones(len(mesh.cells))
        for block in (make() for make in (space.cell_blocks() if term.factors else ())):
            diffusivity[block.cells] = problem.coefficients(term, mesh, block.sample).mean(axis=1)
        left = (1 + 2 / space.degree) ** (-2 * exponents(mesh, diffusivity, layout.absorbing))
        np.maximum.at(tails, space.bubbles, 1 / (1 - left)[:, None])
    return tails


def _absorbing(problem: Discretisation, count: int) -> tuple[Array, Array]:
    """The bubbles on absorbing walls, and the seams.

    Where two absorbing patches meet, they share the nodes, so each counts a little of the other's flux. That much of
    each face is handed back by way of the face's hump, whose residual is the flux through it.
    """
    fixed, seams = np.zeros(count, dtype=bool), np.zeros((len(problem.absorbing), count))
    for own, patch in enumerate(problem.layout.absorbing):
        for block in (make() for make in problem.space.wall_blocks(patch)):
            fixed[block.bubbles] = True
            if len(seams) > 1:
                shortfall = (np.arange(len(seams)) == own)[:, None, None] - problem.absorbing[:, block.dofs]
                areas = block.matrices("mass", 1.0, "full").sum(axis=1)
                humps = block.matrices("mass", 1.0, "bubble")[:, -1, : block.dofs.shape[1]].sum(axis=1)
                seams[:, block.bubbles[:, -1]] = (shortfall * areas).sum(axis=-1) / humps
    return fixed, seams
