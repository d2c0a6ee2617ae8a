"""Assembling a layout's terms on a space."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from tcell_fem.arrays import Array
from tcell_fem.coefficients.attraction import STEEP
from tcell_fem.coefficients.terms import Layout, Term
from tcell_fem.errors import InputError
from tcell_fem.fem.coefficients import Coefficients
from tcell_fem.fem.pattern import Pattern
from tcell_fem.fem.space import BlockMaker, Space
from tcell_fem.linalg.operators import DIFFUSION, MASS, Operators
from tcell_fem.threads import in_threads


@dataclass(frozen=True, eq=False)
class Discretisation:
    """`Operators`, with what it takes to relate their unknowns to the mesh again."""

    space: Space
    layout: Layout
    coefficients: Coefficients
    operators: Operators
    free: Array  # the nodes that are unknowns
    absorbing: Array  # (absorbing patches, nodes): each patch's share of each node, by the area around it
    volume: float
    lowest_mode: float  # roughly: the diffusion term's smallest eigenvalue above zero, against the mass term
    release: Array  # f, at every node
    released: float  # the integral of a release field, before it was scaled to 1

    @cached_property
    def mean_diffusion(self) -> float:
        """Roughly, the mean of the diffusion term's coefficient."""
        return self.coefficients.mean(self.layout.terms[DIFFUSION], self.space)

    def nodal(self, vectors: Array) -> Array:
        """(..., unknowns) to (..., nodes): zero on absorbing walls. A density still lacks the attraction's weight."""
        values = np.zeros((*vectors.shape[:-1], self.space.size))
        values[..., self.free] = vectors
        return values


def assemble(space: Space, layout: Layout, coefficients: Coefficients) -> Discretisation:
    release = None if isinstance(layout.release, Term) else point_load(space, layout.release)

    absorbing = np.zeros((len(layout.absorbing), space.size))
    for share, patch in zip(absorbing, layout.absorbing, strict=True):
        for block in (make() for make in space.wall_blocks(patch)):
            np.add.at(share, block.dofs, block.weights.sum(axis=1, keepdims=True))
    absorbing /= np.where(absorbing.any(axis=0), absorbing.sum(axis=0), 1)
    free = np.flatnonzero(~absorbing.any(axis=0))
    if not len(free):
        raise InputError("leaves no node inside the absorbing wall; make it smaller", "geometry.size")

    integrals: dict[int, csr_array] = {}  # by place in the layout, since not every field has a hash
    for terms, makers in term_groups(space, layout.integrals):
        integrals |= dict(
            zip(map(layout.integrals.index, terms), _integrated(space, terms, coefficients, makers), strict=True)
        )
    matrices = [integrals[term] for term in range(len(layout.terms))]
    ones = np.ones(space.size)
    totals = np.array([matrix @ ones for matrix in matrices])
    totals[DIFFUSION] = 0
    released = 1.0
    if release is None:
        release = integrals[layout.integrals.index(layout.release)] @ ones
        if not (released := float(release.sum())) > 0:
            raise InputError(
                "is zero everywhere on the mesh; make it wider, or give a point [x, y, z]", "cells.release"
            )
        release /= released

    dirichlet_coupling = np.array([[(matrix @ share)[free] for matrix in matrices] for share in absorbing])
    dirichlet_coupling = dirichlet_coupling.reshape(len(absorbing), len(matrices), len(free))
    pieces = np.unique(space.pieces[free], return_inverse=True)[1]
    operators = Operators(
        matrices=_restricted(matrices, free),
        release=release[free],
        totals=totals[:, free],
        dirichlet_coupling=dirichlet_coupling,
        dirichlet_release=absorbing @ release,
        piece_sums=np.array([np.bincount(pieces, sums) for sums in totals[:, free] - dirichlet_coupling.sum(axis=0)]),
        pieces=pieces,
        coarsening=_coarsening(space, free),
        dissection=space.dissection(_places(free, space), coefficients.steepness(space.mesh).max() > STEEP),
        span=coefficients.span(layout.terms[DIFFUSION], space.mesh),
        contrast=coefficients.attraction.contrast,
    )
    volume = weighted = float(totals[MASS].sum())
    if layout.terms[MASS].factors:
        volume = sum(float(make().weights.sum()) for make in space.cell_blocks())
    ramp = space.nodes[:, np.ptp(space.nodes, axis=0).argmax()]
    ramp = ramp - totals[MASS] @ ramp / weighted
    lowest = float(ramp @ (matrices[DIFFUSION] @ ramp) / (ramp @ (matrices[MASS] @ ramp)))
    return Discretisation(space, layout, coefficients, operators, free, absorbing, volume, lowest, release, released)


def point_load(space: Space, point: Any) -> Array:
    """The shape functions at the point of release."""
    found = space.at_point(np.array(point))
    if found is None:
        raise outside_domain(point, space.nodes)
    load = np.zeros(space.size)
    load[space.dofs[found[0]]] = found[1]
    return load


def outside_domain(point: Any, nodes: Array) -> InputError:
    low, high = (np.array2string(end, precision=4, separator=", ") for end in (nodes.min(axis=0), nodes.max(axis=0)))
    return InputError(
        f'{list(point)} is outside the domain, whose mesh spans {low} to {high} in [units]; move it, or use "uniform"',
        "cells.release",
    )


def _integrated(
    space: Space, terms: list[Term], coefficients: Coefficients, makers: list[BlockMaker]
) -> list[csr_array]:
    """Terms over the same elements, on one sparsity pattern and sharing each block's geometry."""
    pattern = Pattern((space.size, space.size), np.vstack([make().dofs for make in makers]))

    def integrate(make: BlockMaker) -> list[tuple[Array, list[Array]]]:
        return [
            (
                pattern.slots(block.dofs),
                [block.matrices(t.form, coefficients.on(t, space.mesh, block), "upper").ravel() for t in terms],
            )
            for block in coefficients.blocks(terms, space.mesh, make)
        ]

    sums = pattern.zeros(len(terms))
    for slots, local in chain.from_iterable(in_threads(integrate, makers)):
        for total, entries in zip(sums, local, strict=True):
            np.add.at(total, slots, entries)
    return pattern.mirrored(sums)


def term_groups(
    space: Space, terms: Sequence[Term], cells: Array | None = None
) -> Iterator[tuple[list[Term], list[BlockMaker]]]:
    """The terms over the cells, and those over each patch, with their elements."""
    for patch in dict.fromkeys(term.patch for term in terms):
        makers = space.cell_blocks(cells) if patch is None else space.wall_blocks(patch)
        yield [term for term in terms if term.patch == patch], makers


def _restricted(matrices: list[csr_array], free: Array) -> list[csr_array]:
    """The rows and columns of the unknowns, with a shared pattern still shared."""
    first = matrices[0]
    if len(free) == first.shape[0]:
        return matrices
    kept = csr_array((np.arange(first.nnz), first.indices, first.indptr), shape=first.shape)[free][:, free]
    return [
        csr_array((matrix.data[kept.data], kept.indices, kept.indptr), shape=kept.shape)
        if np.may_share_memory(matrix.indices, first.indices)
        else matrix[free][:, free]
        for matrix in matrices
    ]


def _places(free: Array, space: Space) -> Array:
    """(nodes,): which unknown each is, or −1."""
    places = np.full(space.size, -1)
    places[free] = np.arange(len(free))
    return places


def _coarsening(space: Space, free: Array) -> csr_array | None:
    interpolation = space.coarsening()
    if interpolation is None or len(free) == space.size:
        return interpolation
    return interpolation[free][:, free[free < interpolation.shape[1]]]
