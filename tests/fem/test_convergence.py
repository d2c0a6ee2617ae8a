"""Orders of convergence in space, against the series and against manufactured solutions."""

import math
from dataclasses import replace

import numpy as np
import pytest
from helpers import orders, solved, study

from tcell_fem import reference
from tcell_fem.adaptivity.domain import prepare
from tcell_fem.fem.system import System
from tcell_fem.fem.terms import split
from tcell_fem.mesh.radial import RadialMesh
from tcell_fem.mesh.tags import patches_of
from tcell_fem.meshing import shapes
from tcell_fem.solvers.moments import expand

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("degree", [1, 2, 3])
@pytest.mark.parametrize("kappa", [1.0, math.inf])
def test_radial_statistics_converge_at_twice_the_degree(degree, kappa):
    case = study(boundary__kappa=kappa, cells__release=[0.5, 0, 0], geometry__size=1)
    exact, counts = np.array(reference.series_statistics(case).outcomes["cognate"]), np.array([8, 16])
    found = [solved(case, RadialMesh(np.linspace(0, 1, n + 1), degree)).expansion.moments(0) for n in counts]
    assert orders(1 / counts, np.abs(found / exact - 1).max(axis=1)) == pytest.approx([2 * degree], abs=0.2)


@pytest.mark.parametrize("kappa", [1.0, math.inf])
def test_statistics_in_a_ball_converge_at_fourth_order(kappa):
    case, layers = study(geometry__shape="ball", boundary__kappa=kappa, cells__release="uniform"), np.array([4, 8])
    exact = np.array(reference.series_statistics(case).outcomes["cognate"])
    found = [solved(case.replace({"geometry.size": 1 / n})).expansion.moments(0) for n in layers]
    assert orders(1 / layers, np.abs(found / exact - 1).max(axis=1)) == pytest.approx([4], abs=0.35)


@pytest.mark.parametrize(("degree", "layers"), [(3, [2, 4]), (4, [2, 3]), (5, [2, 3]), (6, [2, 3])])
def test_each_degree_converges_at_its_order_on_a_curved_mesh(degree, layers):
    """The density's error falls at order p + 1 in the mean square, and a statistic's at least as fast."""
    case = study(geometry__shape="ball", boundary__kappa=math.inf, cells__release="uniform", solver__degree=degree)
    exact, decay = reference.series_statistics(case).outcomes["cognate"].probability, 1 / 240 + 5e-3 / 4.5
    rate, in_fields, in_chance = math.sqrt(decay / 1.8e-3), [], []
    for n in layers:
        domain = prepare(case, mesh := replace(shapes.ellipsoid(np.ones(3), n), degree=degree))
        problem = domain.discretise(mesh)
        found = expand(System(problem.operators, split(case, patches_of(mesh))[1]))
        squares = 0.0
        for block in (make() for make in problem.space.cell_blocks()):
            r = np.linalg.norm(block.sample.points, axis=-1)
            density = 3 / (4 * math.pi * decay) * (1 - np.sinh(rate * r) / (r * math.sinh(rate)))
            error = problem.nodal(found.density[0])[block.dofs] @ problem.space.shapes(block.sample.where).T - density
            squares += (error**2 * block.weights).sum()
        in_fields.append(math.sqrt(squares))
        in_chance.append(found.moments(0).probability - exact)
    assert orders(1 / np.array(layers), in_fields) > degree + 0.5
    assert orders(1 / np.array(layers), in_chance) > degree + 0.5


def manufactured(shape, density, diffusivity, loss, apc, kappa, transport):
    """The study whose time-integrated free density is `density`, up to a factor. `transport` is −∇·(D∇density)."""
    activation = 5e-3 / 4.5  # f·k·φ(0) of the base study

    def release(x, y, z):
        return transport(x, y, z) + (loss(x, y, z) + activation * apc(x, y, z)) * density(x, y, z)

    cells = {"diffusivity": diffusivity, "loss": loss, "release": release}
    return study(geometry__shape=shape, geometry__size=1, cells=cells, apc__cognate=apc, boundary__kappa=kappa)


def density_error(solution, density):
    problem = solution.problem
    error = problem.nodal(solution.expansion.density[0]) * problem.released - density(*problem.space.nodes.T)
    return math.sqrt(error @ (problem.operators.matrices[1] @ error))


def test_a_manufactured_solution_with_drift():
    """With φ = x²/2 + 0.8y, the flux −D(∇ρ − ρ∇φ) of this density is Dρ (tan x, 0.8 tan 0.8y, 0.5 tan 0.5z)."""

    def density(x, y, z):
        return np.exp(x * x / 2 + 0.8 * y) * np.cos(x) * np.cos(0.8 * y) * np.cos(0.5 * z)

    case = manufactured(
        "ball",
        density,
        diffusivity=2e-3,
        loss=lambda x, y, z: 4e-3 + 0 * x,
        apc=lambda x, y, z: np.exp(z),
        kappa=lambda x, y, z: x * np.tan(x) + 0.8 * y * np.tan(0.8 * y) + 0.5 * z * np.tan(0.5 * z),
        transport=lambda x, y, z: 2e-3 * (1.89 + x * np.tan(x) + 0.64 * np.tan(0.8 * y)) * density(x, y, z),
    ).replace({"cells.attraction": "x**2/2 + 0.8*y"})
    layers, errors = np.array([2, 4]), []
    for solution in (solved(case, shapes.ellipsoid(np.ones(3), n)) for n in layers):
        high = solution.problem.coefficients.attraction.high
        errors.append(
            density_error(solution, lambda *at, high=high: density(*at) * np.exp(high - case.cells.attraction(*at)))
        )
    assert orders(1 / layers, errors) > 2.7 and errors[-1] < 0.01


def test_a_manufactured_solution_in_a_ball_with_every_coefficient_varying():
    def density(x, y, z):
        return np.cos(x) * np.cos(0.8 * y) * np.cos(0.5 * z)

    case = manufactured(
        "ball",
        density,
        diffusivity=lambda x, y, z: 2e-3 * (1 + 0.3 * x),
        loss=lambda x, y, z: 4e-3 * (1 + y**2),
        apc=lambda x, y, z: np.exp(z),
        kappa=lambda x, y, z: x * np.tan(x) + 0.8 * y * np.tan(0.8 * y) + 0.5 * z * np.tan(0.5 * z),
        transport=lambda x, y, z: 2e-3 * (1.89 * (1 + 0.3 * x) + 0.3 * np.tan(x)) * density(x, y, z),
    )
    layers = np.array([2, 4, 8])
    solutions = [solved(case, shapes.ellipsoid(np.ones(3), n)) for n in layers]
    assert (orders(1 / layers, [density_error(solution, density) for solution in solutions]) > 2.8).all()
    steps = np.diff([solution.expansion.moments(0).probability for solution in solutions])
    assert math.log2(steps[0] / steps[1]) == pytest.approx(4, abs=0.3)


def test_a_manufactured_solution_along_the_radius():
    def radial(profile):
        return lambda x, y, z: profile(np.sqrt(x * x + y * y + z * z))

    density = radial(lambda r: np.exp(-(r**2) / 2))
    case = manufactured(
        "radial",
        density,
        diffusivity=radial(lambda r: 2e-3 * (1 + r**2)),
        loss=radial(lambda r: 4e-3 * (1 + np.sin(r))),
        apc=radial(lambda r: 2 - r),
        kappa=1.0,
        transport=radial(lambda r: 2e-3 * (3 + 4 * r**2 - r**4) * np.exp(-(r**2) / 2)),
    )
    counts = np.array([4, 8, 16])
    errors = [density_error(solved(case, RadialMesh(np.linspace(0, 1, n + 1), 3)), density) for n in counts]
    assert (orders(1 / counts, errors) > 3.8).all()
    assert density_error(solved(case.replace({"geometry.size": None})), density) < 1e-10
