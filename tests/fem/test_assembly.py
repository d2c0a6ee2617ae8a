"""The fast assembly, held to scikit-fem's assembly of the same forms."""

from dataclasses import replace
from functools import partialmethod
from itertools import product
from math import comb, factorial, prod

import numpy as np
import pytest
import skfem
from helpers import study
from numpy.polynomial.polynomial import polyder, polyval3d, polyvander3d

from tcell_fem.adaptivity.domain import prepare
from tcell_fem.fem.assemble import assemble
from tcell_fem.fem.forms import FORMS
from tcell_fem.fem.quadrature.rules import quadrature
from tcell_fem.fem.reference_cell import reference_cell
from tcell_fem.fem.tet_space import TetSpace
from tcell_fem.mesh.lagrange import lattice
from tcell_fem.mesh.refine import refine
from tcell_fem.meshing import shapes

VARYING = {
    "cells__diffusivity": "1 + 0.3*x",
    "cells__loss": "exp(y)",
    "boundary__kappa": "2 + z",
    "apc__cognate": "1 + x*y",
    "cells__release": "uniform",
}


@pytest.mark.parametrize(("degree", "exact_to"), [(2, 5), (3, 9), (5, 13)])
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_quadrature_is_positive_interior_and_exact(dimension, degree, exact_to):
    where, weights = quadrature(dimension, degree)
    assert weights.min() > 0 and where.min() > 0
    for powers in product(range(exact_to + 1), repeat=dimension + 1):
        if sum(powers) == exact_to:
            exact = prod(map(factorial, powers)) / factorial(exact_to + dimension)
            assert weights @ (where**powers).prod(axis=1) == pytest.approx(exact, rel=1e-12)


class ElementTetLagrange(skfem.element.ElementH1):
    """Our nodes as an element of scikit-fem's. Its polynomials come from a Vandermonde matrix, and not from ours."""

    refdom, nodal_dofs = skfem.refdom.RefTet, 1

    def __init__(self, degree):
        self.edge_dofs, self.facet_dofs, self.interior_dofs = (comb(degree - 1, k) for k in (1, 2, 3))
        self.maxdeg, self.doflocs = degree, lattice(3, degree)[:, 1:] / degree
        self.dofnames = ["u"] * (1 + self.edge_dofs + self.facet_dofs + self.interior_dofs)
        powers, self.series = tuple(lattice(3, degree)[:, 1:].T), np.zeros((len(self.doflocs), *[degree + 1] * 3))
        vandermonde = polyvander3d(*(self.doflocs.T - 0.25), [degree] * 3).reshape(self.series.shape)[:, *powers]
        self.series[:, *powers] = np.linalg.inv(vandermonde).T

    def lbasis(self, X, i):
        slopes = [polyval3d(*(X - 0.25), polyder(self.series[i], axis=axis)) for axis in range(3)]
        return polyval3d(*(X - 0.25), self.series[i]), np.array(slopes)


def in_scikit_fem(space):
    """The same curved mesh, its element, and which of our nodes each of its unknowns is."""
    element, vertices = ElementTetLagrange(space.degree), space.dofs[:, :4]
    straight = skfem.Basis(skfem.MeshTet1(space.mesh.points.T.copy(), vertices.T.copy()), element, intorder=1)
    ours = np.empty(straight.N, dtype=int)
    ours[straight.element_dofs] = space.dofs.T
    assert (ours[straight.element_dofs] == space.dofs.T).all() and space.size == straight.N
    kind = type(
        "Geometry", (ElementTetLagrange,), {"__init__": partialmethod(ElementTetLagrange.__init__, space.degree)}
    )
    curved = skfem.MeshTet2(space.nodes[ours].T.copy(), vertices.T.copy(), elem=kind)
    return curved, element, ours


@pytest.mark.slow
@pytest.mark.parametrize(
    ("degree", "curved", "changes"),
    [*product([2, 3], [False, True], [{}, VARYING]), (4, True, VARYING), (5, False, {}), (5, True, VARYING)],
)
def test_every_matrix_equals_scikit_fems(degree, curved, changes):
    lengths = np.array([1.0, 0.8, 0.6])
    mesh = (
        shapes.ellipsoid(lengths, 2 if degree == 2 else 1) if curved else shapes.box(lengths, (2, 1 + (degree < 4), 1))
    )
    mesh = replace(refine(mesh, np.arange(len(mesh.cells)) % (7 if degree < 4 else 99) == 0), degree=degree)
    space = TetSpace(mesh)
    mesh.__dict__["semi_axes"] = None  # so that wall fields are read on the mesh, as scikit-fem reads them
    domain = prepare(study(**changes, geometry__shape="ball"), mesh)
    problem = assemble(space, domain.layout, domain.coefficients)
    theirs, element, ours = in_scikit_fem(space)
    where, weights = quadrature(3, degree)
    cells = skfem.Basis(theirs, element, quadrature=(where[:, 1:].T, weights))

    def expected(term, basis, factor=1.0):
        coefficient = prod(each.field(*np.asarray(basis.global_coordinates())) for each in term.factors)
        return FORMS[term.form].assemble(basis, c=coefficient * factor).toarray()

    def on_face(term, corner):
        """scikit-fem has no faces for this element, so a cell's basis is read on one, with Nanson's area element."""
        where, weights = quadrature(2, degree)
        points, order = np.insert(where, corner, 0, axis=1)[:, 1:].T, np.argsort(mesh.cells, axis=1)
        chosen = mesh.wall[0][order[mesh.wall[0], corner] == mesh.wall[1]]
        if not len(chosen):
            return 0
        basis = skfem.Basis(theirs, element, quadrature=(points, weights), elements=chosen)
        gradient = np.tensordot(np.vstack([-np.ones(3), np.eye(3)])[corner], basis.mapping.invDF(points, chosen), 1)
        return expected(term, basis, np.linalg.norm(gradient, axis=0))

    terms = list(zip(problem.layout.terms, problem.operators.matrices, strict=True))
    on_wall = [(term, matrix) for term, matrix in terms if term.patch is not None]
    checks = [(matrix, expected(term, cells)) for term, matrix in terms if term.patch is None]
    checks.append((sum(matrix for _, matrix in on_wall), sum(on_face(on_wall[0][0], corner) for corner in range(4))))
    for matrix, known in checks:
        assert np.abs(matrix.toarray()[np.ix_(ours, ours)] - known).max() < 1e-12 * np.abs(known).max()


@pytest.mark.parametrize("degree", [2, 3, 4, 5, 6, 7])
def test_elements_and_bubbles_span_the_next_degree_and_are_continuous(degree):
    space, higher = (TetSpace(replace(shapes.box(np.ones(3), (1, 1, 1)), degree=p)) for p in (degree, degree + 1))
    where = lattice(3, degree + 1) / (degree + 1)
    table = np.hstack([space.shapes(where), reference_cell(3, degree).bubbles(where).T])
    numbers = np.hstack([space.dofs, space.size + space.bubbles])
    values = np.zeros((len(numbers), len(where), numbers.max() + 1))
    np.put_along_axis(values, np.broadcast_to(numbers[:, None], (len(numbers), *table.shape)), table, axis=2)
    whole = np.zeros((higher.size, values.shape[-1]))
    whole[higher.dofs] = values
    assert np.abs(whole[higher.dofs] - values).max() < 1e-10
    needed = np.delete(whole, space.size + space.spare, axis=1)
    assert needed.shape == (higher.size, higher.size) and np.linalg.matrix_rank(needed) == higher.size


@pytest.mark.parametrize(("degree", "size"), [(2, 0.2), (4, 0.34)])
def test_a_jump_inside_cells_is_integrated_closely(degree, size):
    box = {"shape": "box", "lengths": [1, 1, 1], "size": size}
    case = study(geometry=box, apc__cognate="where(r < 0.37, 1, 0)", solver__degree=degree)
    domain = prepare(case)
    assert domain.discretise(domain.mesh).operators.totals[2].sum() == pytest.approx(4 / 3 * np.pi * 0.37**3, rel=3e-3)
