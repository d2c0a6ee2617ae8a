"""What changes when a mesh's wall and interfaces move to those of its image or surfaces, by Hadamard's formula.

Where a face moves by a gap g, the side behind it gains that layer, and the side before it loses it. For each side, a
mass term changes by g c ρ z, and the stiffness by g c (∇ρ·∇z − 2 ∂n ρ ∂n z), since across a face it is the flux that
is continuous. A term on the wall changes with its area. As in `residuals`, all are Taylor series along the first axis.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from tcell_fem.arrays import Array
from tcell_fem.coefficients.terms import Term
from tcell_fem.fem.assemble import Discretisation
from tcell_fem.fem.residuals import Nodal
from tcell_fem.fem.system import convolve
from tcell_fem.linalg.operators import DIFFUSION
from tcell_fem.mesh import lagrange
from tcell_fem.mesh.locate import Locator
from tcell_fem.mesh.misfit import Misfit
from tcell_fem.mesh.sample import Sample
from tcell_fem.mesh.tet_mesh import TetMesh


class Slopes(NamedTuple):
    """Of the outputs, each (orders, outputs, tiles)."""

    by_gap: Array
    by_depth: Array  # the part of that which diffusion across the tile makes
    by_stretch: Array


class ShapeDerivative:
    """It needs the fields only at the probes on either side of each tile."""

    def __init__(self, problem: Discretisation, misfit: Misfit) -> None:
        self.problem, self.misfit = problem, misfit
        mesh = problem.space.mesh
        assert isinstance(mesh, TetMesh)
        space, points = problem.space, misfit.probes.reshape(-1, 3)
        cells, where, _ = Locator(space.nodes, space.dofs)(points)
        where = where.clip(1e-6)
        where /= where.sum(axis=1, keepdims=True)
        dofs = space.dofs[cells]
        self._probing = _probing(space.nodes, dofs, where, space.degree)

        sample = Sample(points[:, None], cells, dofs[:, :4], where[:, None])
        self._weights = [self._weights_of(term, sample) for term in problem.layout.terms]
        release = problem.layout.release
        self._release = self._weights_of(release, sample) / problem.released if isinstance(release, Term) else None

    def probe(self, vectors: Array) -> Array:
        """(..., nodes) to (..., 4 × probes): the value and the gradient at each."""
        rows = vectors.reshape(-1, vectors.shape[-1])
        return (self._probing @ rows.T).T.reshape(*vectors.shape[:-1], self._probing.shape[0])

    def __call__(self, solution: Nodal) -> Slopes:
        """The solution's fields are those of `probe`."""
        orders, count, _ = solution.fields.shape
        fields = solution.fields.reshape(orders, count, -1, 2, 4)
        values, gradients = fields[..., 0], fields[..., 1:]
        across = np.einsum("kftsx,tx->kfts", gradients, self.misfit.normals)

        diffusion = -solution.series.weights[0, DIFFUSION] * self._weights[DIFFUSION]
        normal = -(diffusion * convolve(across[:, :1], across[:, 1:])).sum(axis=-1)
        whole = (diffusion * convolve(gradients[:, :1], gradients[:, 1:]).sum(axis=-1)).sum(axis=-1)
        by_gap, by_stretch = whole + 2 * normal, np.zeros_like(whole)
        for term, change in self._mass_changes(solution, values):
            if term.patch is None:
                by_gap += change
            else:
                by_stretch += change
        return Slopes(by_gap, normal, by_stretch)

    def _mass_changes(self, solution: Nodal, values: Array) -> Iterator[tuple[Term, Array]]:
        """Each mass term's, and the release's."""
        (weights, gains, _), layout = solution.series, self.problem.layout
        density, adjoints = values[:, :1], values[:, 1:]
        products = convolve(density, adjoints)
        for number, term in enumerate(layout.terms):
            if number != DIFFUSION:
                change = convolve(gains[:, :, number, None, None], density) - convolve(weights[:, number], products)
                yield term, (self._weights[number] * change).sum(axis=-1)
        if self._release is not None:  # it is scaled to a total of 1
            yield layout.release, (self._release * (adjoints - solution.fluxes[..., None, None])).sum(axis=-1)

    def _weights_of(self, term: Term, sample: Sample) -> Array:
        """(tiles, 2): the term's coefficient on either side, times the area that the side gains or loses."""
        misfit = self.misfit
        if term.patch is None:
            signs = np.column_stack([np.ones(len(misfit.areas)), np.where(misfit.patches < 0, -1, 0)])
        else:
            signs = np.outer(np.isin(misfit.patches, term.patch), [1, 0])
        weights, used = (signs * misfit.areas[:, None]).ravel(), np.flatnonzero(signs)
        if len(used):
            own = Sample(*(part[used] for part in sample[:4]))
            weights[used] *= self.problem.coefficients(term, self.problem.space.mesh, own)[:, 0]
        return weights.reshape(-1, 2)


def _probing(nodes: Array, dofs: Array, where: Array, degree: int) -> csr_array:
    slopes = lagrange.slopes(where, degree).mT
    gradients = np.linalg.solve(slopes @ (nodes[dofs] - nodes[dofs[:, :1]]), slopes)
    entries = np.concatenate([lagrange.values(where, degree)[:, None], gradients], axis=1)
    starts = np.arange(0, entries.size + 1, dofs.shape[1])
    return csr_array((entries.ravel(), dofs.repeat(4, axis=0).ravel(), starts), shape=(4 * len(dofs), len(nodes)))
