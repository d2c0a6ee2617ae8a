"""A 3D mesh is cut where a formula jumps, so that barriers, sheets and clusters converge as smooth fields do."""

import math
import pickle
from dataclasses import replace

import numpy as np
import pytest
from exact import shell_statistics
from helpers import ROOT, numbers, study
from layered_box import layered_box_statistics

import tcell_fem
from tcell_fem import StudyWarning
from tcell_fem.adaptivity.adapt import adapt
from tcell_fem.adaptivity.domain import prepare
from tcell_fem.adaptivity.estimate import jacobians, nodal
from tcell_fem.adaptivity.meshes import Meshes
from tcell_fem.fem.enrichment import ELEMENTS, WALL
from tcell_fem.fem.terms import split
from tcell_fem.fem.tet_space import TetSpace
from tcell_fem.mesh import inspection, lagrange
from tcell_fem.mesh.fitted import FittedMesh
from tcell_fem.mesh.tags import patches_of
from tcell_fem.meshing import shapes
from tcell_fem.meshing.fitted import jumps

OBLIQUE = "(0.6*x + 0.48*y + 0.64*z)"
BOX = shapes.box(np.array([1.6, 1.2, 1]), (5, 4, 3))
BALL = shapes.ellipsoid(np.ones(3), 3)
SHELLS = {"file": ROOT / "meshes" / "shells.vtu", "unit": "um"}


def ball(radius):
    return 4 / 3 * math.pi * radius**3


def cut(case, mesh):
    """The study's domain on this mesh, fitted to its jumps."""
    layout, _ = split(case, patches_of(mesh))
    return prepare(case, jumps.along_jumps(mesh, layout, case.solver.max_dofs))


def integral(domain):
    """Of the one field that is not constant, by the elements' own rule."""
    space, term = TetSpace(domain.mesh), next(term for term in domain.layout.integrals if term.factors)
    blocks = (make() for make in (space.cell_blocks() if term.patch is None else space.wall_blocks(term.patch)))
    return sum(np.sum(block.weights * domain.coefficients(term, domain.mesh, block.sample)) for block in blocks)


def radially(case):
    return tcell_fem.statistics(case.replace({"solver.rtol": 1e-8})).outcomes["cognate"].probability


def signed_errors(case, domain):
    """P* on the domain's first mesh, and its estimated error by source."""
    meshes = Meshes({"node": domain})
    (node,), _, search, *_ = adapt(case.replace({"geometry.size": 1}), meshes, "outcomes")
    (expansion,) = search.visits
    sums, _ = meshes.estimator(node).signed(nodal(node.problem, node.system.rates, expansion), jacobians(expansion))
    return expansion.moments(0).probability, sums[0, 0]


@pytest.mark.parametrize(
    ("mesh", "field", "exact", "tolerance"),
    [
        (BOX, f"{OBLIQUE} > 0", 0.96, 1e-9),
        (BOX, "max(abs(x - 0.13), abs(y - 0.07), abs(z)) < 0.02", 0.04**3, 1e-9),
        (BOX, "hypot(x - 0.8, y - 0.1, z - 0.11) < 0.1", ball(0.1) / 2, 4e-3),
        (BOX, "hypot(x - 0.8, y - 0.6, z - 0.5) < 0.2", ball(0.2) / 8, 4e-3),
        (BALL, "(x - 0.17)**2 + (y - 0.46)**2 + z**2 < 0.01**2", ball(0.01), 4e-3),
        (BALL, "abs(r - 0.6) < 1e-3", ball(0.601) - ball(0.599), 1e-2),
        (BALL, "max(0, 1 - r/0.7)", ball(0.7) / 4, 1e-3),
        (replace(BALL, degree=6), "abs(r - 0.6) < 0.01", ball(0.61) - ball(0.59), 2e-5),
        (replace(BALL, degree=4), f"{OBLIQUE} > 0.2", math.pi * 0.8**2 * 2.2 / 3, 2e-5),
    ],
)
@pytest.mark.slow
def test_each_cell_sees_one_branch_and_the_domain_is_kept(mesh, field, exact, tolerance):
    domain = cut(study(geometry__shape="ball", apc__cognate=field), mesh)
    assert domain.coefficients.are_smooth(TetSpace(domain.mesh))
    assert integral(domain) == pytest.approx(exact, rel=tolerance)
    assert inspection.jacobians(domain.mesh, lagrange.lattice(3, 4) / 4).min(initial=1) > 0
    if mesh is BOX:
        areas = [patch["area"] for patch in inspection.describe(domain.mesh)["patches"]]
        assert areas == pytest.approx([1.2, 1.2, 1.6, 1.6, 1.92, 1.92], rel=1e-12)
        assert inspection.cell_volumes(domain.mesh).sum() == pytest.approx(1.92, rel=1e-12)


def test_a_curved_file_keeps_its_regions_and_its_wall():
    mesh = prepare(study(geometry=SHELLS, apc__cognate="hypot(x - 0.7, y, z - 0.1) < 0.4")).mesh
    before, after = inspection.describe(prepare(study(geometry=SHELLS)).mesh), inspection.describe(mesh)
    assert isinstance(mesh, FittedMesh) and after["wall_area"] == pytest.approx(before["wall_area"], rel=1e-9)
    for old, new in zip(before["regions"], after["regions"], strict=True):
        assert (new["name"], new["volume"]) == (old["name"], pytest.approx(old["volume"], rel=1e-12))


def test_data_on_the_mesh_stay_where_they_are():
    values = np.random.default_rng(0).random(len(BOX.points))
    for data in ({"point_data": {"a": values}}, {"cell_data": {"a": values[BOX.cells[:, 0]]}}):
        case, mesh = study(geometry__shape="ball", cells__loss={"mesh_data": "a"}), replace(BOX, **data)
        fitted = cut(case.replace({"apc.cognate": "hypot(x - 0.1, y, z) < 0.45"}), mesh)
        assert isinstance(fitted.mesh, FittedMesh)
        assert integral(fitted) == pytest.approx(integral(prepare(case, mesh)), rel=1e-12)


def test_a_jump_in_kappa_cuts_the_wall():
    domain = cut(study(geometry__shape="ball", boundary__kappa=f"{OBLIQUE} > 0.9"), replace(BALL, degree=3))
    assert integral(domain) == pytest.approx(0.2 * math.pi, rel=1e-3)


@pytest.mark.slow
def test_a_thin_barrier_meets_rtol_on_the_first_mesh():
    case = study(cells__diffusivity="where(abs(r - 0.5) < 0.005, 1.8e-5, 1.8e-3)", cells__release=[0.497, 0, 0.01])
    exact = shell_statistics(case.replace({"cells.release": "uniform"}), [0.495, 0.505]).outcomes["cognate"]
    result = tcell_fem.statistics(case.replace({"geometry.shape": "ball", "cells.release": "uniform"}))
    found = result.outcomes["cognate"]
    assert result.mesh.dofs < 30_000 and result.accuracy < 1e-3
    assert (np.abs(np.subtract(numbers(found), exact)) < numbers(found.error)).all()
    assert TetSpace(prepare(case.replace({"geometry.shape": "ball"})).mesh).at_point(np.array(case.cells.release))


@pytest.mark.slow
def test_two_layers_in_a_box_for_every_row_of_a_sweep():
    case = study(
        geometry={"shape": "box", "lengths": [2, 0.7, 0.7]},
        cells__diffusivity="where(x > 0.713, 6e-5, 1.8e-3)",
        cells__release=[0.6, 0.1, 0],
        boundary={"kappa": 0, "patches": {"xmax": 5}},
    )
    table = tcell_fem.sweep(case, {"cells.loss": [0.004, 0.002]})
    for row, loss in enumerate([0.004, 0.002]):
        exact = layered_box_statistics(case.replace({"cells.loss": loss}), 0.713).outcomes["cognate"]
        assert abs(table["cognate.mean_time"][row] / exact.mean_time - 1) < table["accuracy"][row] < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"apc.cognate": "r < 0.55"},
        {"cells.diffusivity": "where(r < 0.55, 1e-4, 1.8e-3)"},
        {"cells.release": "r < 0.55", "boundary.kappa": 20},
    ],
)
def test_the_gap_between_a_sheet_and_its_level_is_in_the_estimate(changes):
    """Data at the vertices keep the cells from bending, so the gap is most of the error."""
    case = study(cells__release="uniform").replace(changes)
    exact = radially(case)
    mesh = shapes.ellipsoid(np.ones(3), 4)
    mesh = replace(mesh, point_data={"one": np.ones(len(mesh.points))})
    case = case.replace({"geometry.shape": "ball", "apc.noncognate": {"mesh_data": "one"}})
    found, errors = signed_errors(case, cut(case, mesh))
    assert abs(errors[WALL]) > abs(errors[ELEMENTS]) and errors.sum() == pytest.approx(exact - found, rel=0.25)


@pytest.mark.slow
def test_the_depleted_skin_of_a_dense_core_is_in_the_estimate():
    case = study(cells__loss="where(r < 0.5, 1e3, 0.002)", cells__release="0.7 < r")
    exact = radially(case)
    case = case.replace({"geometry.shape": "ball"})
    found, errors = signed_errors(case, cut(case, shapes.ellipsoid(np.ones(3), 4)))
    assert errors.sum() == pytest.approx(exact - found, rel=0.35)


def test_refinement_keeps_to_the_level_and_survives_a_pickle():
    domain = pickle.loads(pickle.dumps(cut(study(geometry__shape="ball", apc__cognate="r < 0.55"), BALL)))
    meshes = domain.mesh, jumps.refined(domain.mesh, np.full(len(domain.mesh.uncut.cells), 3))
    errors = [integral(domain._replace(mesh=m)) / ball(0.55) - 1 for m in (*meshes, jumps.at_degree(domain.mesh, 4))]
    assert abs(errors[0]) > 3 * abs(errors[1]) and abs(errors[0]) > 20 * abs(errors[2])


@pytest.mark.parametrize("field", ["x*x + y*y < 1e-6", "abs(r - 0.5) < 1e-7", "sin(80*x) * sin(70*y) > 0"])
def test_what_is_too_fine_to_cut_is_left_to_a_survey(field):
    domain = cut(study(geometry__shape="ball", apc__cognate=field, solver__max_dofs=20_000), BALL)
    assert len(domain.mesh.cells) == len(BALL.cells) and not domain.coefficients.are_smooth(TetSpace(domain.mesh))


def test_a_fixed_mesh_is_not_cut_and_says_so():
    case = study(geometry={"shape": "ball", "radius": 1, "size": 0.5}, cells__diffusivity="where(r < 0.6, 1e-5, 1e-3)")
    with pytest.warns(StudyWarning):
        result = tcell_fem.statistics(case)
    assert result.mesh.cells == 160 and any(
        "without geometry.size, the mesh is cut" in note for note in result.warnings
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("condition", "share"),
    [("sqrt(0.25 - r**2) < 0.3", 0.5**3 - 0.4**3), ("sqrt(max(0.49 - r**2, 0)) > 0.3", 0.4**1.5)],
)
def test_a_level_that_is_undefined_or_flat_in_places_is_surveyed(condition, share):
    mixed = {"cells__diffusivity": 1e3, "boundary__kappa": 0, "cells__release": "uniform", "solver__rtol": 1e-2}
    found = tcell_fem.statistics(study(geometry__shape="ball", apc__cognate=f"where({condition}, 1, 0)", **mixed))
    exact = tcell_fem.statistics(study(apc__cognate=share, **mixed)).outcomes["cognate"].probability
    assert abs(found.outcomes["cognate"].probability - exact) < 2 * found.outcomes["cognate"].error.probability
    assert found.outcomes["cognate"].probability == pytest.approx(exact, rel=1e-2)
