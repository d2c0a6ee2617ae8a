"""High-order elements along the radius of a ball, with the weight 4πr²."""

from functools import cache, cached_property, partial

import numpy as np
from numpy.polynomial import Legendre
from skfem import Basis, MeshLine1
from skfem.element import ElementH1
from skfem.refdom import RefLine

from tcell_fem.arrays import Array
from tcell_fem.coefficients.terms import Form
from tcell_fem.fem.forms import FORMS
from tcell_fem.fem.space import Block, BlockMaker, Coefficient, Entries, Missed
from tcell_fem.mesh.radial import RadialMesh
from tcell_fem.mesh.sample import Sample

BUBBLES = 2  # one even and one odd, so that symmetry cannot hide an error
DENSE_POINTS = 100_000  # of the finer quadrature, along the whole radius


class Lobatto(ElementH1):
    """Lagrange polynomials on the Gauss-Lobatto points, ends first; then, if wanted, the next two degrees."""

    nodal_dofs = 1
    refdom = RefLine

    def __init__(self, degree: int, bubbles: int = 0) -> None:
        self.nodes = np.concatenate([[0.0, 1.0], Legendre.basis(degree, domain=[0, 1]).deriv().roots().real])
        columns = np.linalg.inv(np.polynomial.legendre.legvander(2 * self.nodes - 1, degree)).T
        self.functions = [Legendre(column, domain=[0, 1]) for column in columns]
        self.functions += [Legendre.basis(degree + k, domain=[0, 1]).integ(lbnd=0) for k in range(bubbles)]
        self.slopes = [function.deriv() for function in self.functions]
        self.maxdeg, self.interior_dofs = degree + bubbles, degree - 1 + bubbles
        self.dofnames = ["u"] * (1 + self.interior_dofs)

    def lbasis(self, X: Array, i: int) -> tuple[Array, Array]:
        return self.functions[i](X[0]), self.slopes[i](X)

    def values(self, where: Array) -> Array:
        """(points, functions), exact at the two ends."""
        values = np.stack([function(where) for function in self.functions], axis=-1)
        return np.where(np.isin(where, (0, 1))[:, None], values.round(), values)


lobatto = cache(Lobatto)


class RadialSpace:
    """See `Space`."""

    def __init__(self, mesh: RadialMesh) -> None:
        self.mesh, self.degree, self.spare = mesh, mesh.degree, np.zeros(0, dtype=int)
        shells, degree = np.arange(len(mesh.radii) - 1)[:, None], mesh.degree
        self.size = len(shells) * degree + 1
        self.dofs = shells * degree + np.array([0, degree, *range(1, degree)])
        self.bubbles = shells * BUBBLES + np.arange(BUBBLES)
        self.pieces = np.zeros(self.size, dtype=int)
        self.nodes = np.zeros((self.size, 3))
        self.nodes[self.dofs] = self.sample_at(lobatto(degree).nodes).points

    def sample_at(self, fractions: Array) -> Sample:
        """Points on the x axis, at these fractions of the way through every shell."""
        shells = np.arange(len(self.dofs))
        ends, where = np.column_stack([shells, shells + 1]), np.column_stack([1 - fractions, fractions])
        return Sample((self.mesh.radii[ends] @ where.T)[..., None] * [1, 0, 0], shells, ends, where)

    def shapes(self, where: Array) -> Array:
        return lobatto(self.degree).values(where[:, 1])

    def checkpoints(self) -> Array:
        fractions = np.linspace(1e-3, 1 - 1e-3, 3 * self.degree)
        return np.column_stack([1 - fractions, fractions])

    def cell_blocks(self, cells: Array | None = None) -> list[BlockMaker]:
        return [partial(_Shells, self)]

    def wall_blocks(self, patch: int | tuple[int, ...]) -> list[BlockMaker]:
        return [partial(_Sphere, self)]

    def at_point(self, point: Array) -> tuple[int, Array, Array] | None:
        r = np.linalg.norm(point[None], axis=1)
        if r[0] > self.mesh.radii[-1] * (1 + 1e-9):
            return None
        (shell,), fraction = self.mesh.locate(r)
        values = lobatto(self.mesh.degree, BUBBLES).values(np.where(fraction > 1 - 1e-12, 1.0, fraction))[0]
        return int(shell), values[:-BUBBLES], values[-BUBBLES:]

    def coarsening(self) -> None:
        return None

    def dissection(self, unknowns: Array, steep: bool) -> None:
        return None

    def nearer_the_wall(self) -> None:
        return None


class _Shells:
    def __init__(self, space: RadialSpace) -> None:
        self.space, self.dofs, self.bubbles = space, space.dofs, space.bubbles
        points, weights = np.polynomial.legendre.leggauss(space.mesh.degree + 6)
        self.fractions, self.rule = (points + 1) / 2, weights / 2
        self.sample = space.sample_at(self.fractions)
        self.cells = self.sample.cells
        self.areas = 4 * np.pi * self.sample.points[..., 0] ** 2
        self.weights = self.areas * np.diff(space.mesh.radii)[:, None] * self.rule

    def matrices(self, form: Form, coefficient: Array | float, entries: Entries) -> Array:
        basis, count = self._enriched if entries == "bubble" else self._basis, self.dofs.shape[1]
        local = FORMS[form].elemental(basis, c=coefficient * self.areas).tolocal()
        if entries == "bubble":
            return local[:, count:]
        return local[:, *np.triu_indices(count)] if entries == "upper" else local

    def resolving(self, coefficients: list[Coefficient]) -> list[Block]:
        return [self]  # jumps fall between shells

    def is_smooth(self, coefficient: Coefficient) -> bool:
        return True

    def values(self, coefficient: Coefficient) -> Array:
        return coefficient(self.sample)

    def missed(self, form: Form, coefficient: Coefficient, values: Array) -> Missed:
        n = max(2, DENSE_POINTS // self.weights.size)
        dense = self.space.sample_at((np.arange(n)[:, None] + self.fractions).ravel() / n)
        mean = coefficient(dense) @ np.tile(self.rule, n) / n - values @ self.rule
        return Missed(mean, np.zeros_like(mean))

    @cached_property
    def _basis(self) -> Basis:
        return self._basis_with(0)

    @cached_property
    def _enriched(self) -> Basis:
        return self._basis_with(BUBBLES)

    def _basis_with(self, bubbles: int) -> Basis:
        mesh = self.space.mesh
        line = MeshLine1(mesh.radii[None], self.sample.vertices.T)
        return Basis(
            line, lobatto(mesh.degree, bubbles), quadrature=(self.fractions[None], self.rule), disable_doflocs=True
        )


class _Sphere:
    """The wall: one node, with the whole sphere's area."""

    def __init__(self, space: RadialSpace) -> None:
        self.cells, self.dofs = np.array([len(space.dofs) - 1]), np.array([[space.size - 1]])
        self.bubbles = np.zeros((1, 0), dtype=int)
        self.sample = Sample(space.nodes[self.dofs], self.cells, self.dofs, np.ones((1, 1)))
        self.weights = 4 * np.pi * space.mesh.radii[-1:, None] ** 2

    def matrices(self, form: Form, coefficient: Array | float, entries: Entries) -> Array:
        local = coefficient * self.weights
        return {"upper": local, "full": local[None], "bubble": np.zeros((1, 0, 1))}[entries]

    def resolving(self, coefficients: list[Coefficient]) -> list[Block]:
        return [self]

    def is_smooth(self, coefficient: Coefficient) -> bool:
        return True

    def values(self, coefficient: Coefficient) -> Array:
        return coefficient(self.sample)

    def missed(self, form: Form, coefficient: Coefficient, values: Array) -> Missed:
        return Missed(np.zeros(1), np.zeros(1))
