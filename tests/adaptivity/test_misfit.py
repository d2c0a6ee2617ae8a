"""The part of the error bar that comes from how a mesh differs from its image."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import tifffile
from helpers import numbers, solved, study

import tcell_fem
from tcell_fem.adaptivity.estimate import jacobians, nodal, propagated
from tcell_fem.fem.shape_derivative import ShapeDerivative
from tcell_fem.mesh.inspection import cell_volumes
from tcell_fem.meshing import shapes
from tcell_fem.meshing.levelset.measures import Measures
from tcell_fem.meshing.levelset.tiling import Gaps

pytestmark = pytest.mark.slow


def image(path, labels, side):
    tifffile.imwrite(path, labels.astype(np.uint8), photometric="minisblack")
    return {"image": path, "voxel": (side,) * 3}


def quietly(job, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tcell_fem.StudyWarning)
        return job(*arguments, **options)


@pytest.mark.parametrize(("moved", "kappa"), [("interface", 2.0), ("wall", 2.0), ("wall", np.inf)])
def test_the_shape_derivative_is_that_of_concentric_spheres(moved, kappa):
    """A radial mesh gives the statistics with either sphere a little larger or smaller."""
    fields = {"cells__diffusivity": (4e-3, 1e-3), "apc__cognate": (3, 1), "cells__release": (1, 0.2)}
    common = {"boundary__kappa": kappa, "kinetics__cognate_ratio": 0.02}

    def radial(step):
        inner, outer = 0.5 + step * (moved == "interface"), 1 + step * (moved == "wall")
        formulas = {key: f"where(r < {inner}, {a}, {b})" for key, (a, b) in fields.items()}
        found = tcell_fem.statistics(study(**common, **formulas, geometry__radius=outer, solver__rtol=1e-8))
        return np.array(numbers(found.outcomes["cognate"]))

    mesh = replace(shapes.ellipsoid(np.ones(3), 4), layered_from=0.2, degree=4).snapped()
    mesh = replace(mesh, regions=1 + (mesh.radii[mesh.cells].mean(axis=1) > 0.5), region_names={"in": 1, "out": 2})
    mesh = replace(mesh, semi_axes=None)  # its faces stay quadratic, as an image's do
    regions = {key: {"regions": {"in": a, "out": b}} for key, (a, b) in fields.items()}
    found = solved(study(**common, **regions, geometry={"file": "ball.vtu", "unit": "mm", "size": 1.0}), mesh)

    pieces = mesh.regions - 1
    gaps = Gaps(mesh, pieces, lambda faces, points, _: np.zeros(points.shape[:2]))
    misfit = gaps.misfit(np.bincount(pieces, cell_volumes(mesh)), Measures({}, {}, True, {}, {}))
    shape, solution = ShapeDerivative(found.problem, misfit), nodal(found.problem, found.system.rates, found.expansion)
    slopes = shape(solution._replace(fields=shape.probe(solution.fields)))
    change = slopes.by_gap + 2 * slopes.by_stretch  # a unit sphere's area grows by twice its radius
    derivative = propagated(jacobians(found.expansion), change)[0] @ ((misfit.patches >= 0) == (moved == "wall"))
    assert derivative == pytest.approx((radial(1e-4) - radial(-1e-4)) / 2e-4, rel=0.1)


def test_the_error_bar_covers_the_edges_that_smoothing_takes_off_a_block(tmp_path):
    block = image(tmp_path / "a.tif", np.pad(np.ones((16, 16, 20)), 5), 1 / 16)
    changes = {"cells__release": "uniform", "solver__rtol": 3e-3}
    exact = tcell_fem.statistics(study(**changes, geometry={"shape": "box", "lengths": [1.25, 1, 1]}))
    found = quietly(tcell_fem.statistics, case := study(**changes, geometry=block))
    errors = np.abs(np.subtract(numbers(found.outcomes["cognate"]), numbers(exact.outcomes["cognate"])))
    ratios = errors / numbers(found.outcomes["cognate"].error)
    assert ratios.min() > 0.2 and ratios.max() < 2
    (warning,) = found.warnings
    assert "short of rtol" in warning and "refinement cannot mend" in warning and "max_dofs" not in warning

    rows = quietly(tcell_fem.sweep, case, {"kinetics.forward": [2.0, 2.1, 2.2, 2.3]})
    assert rows["accuracy"] == pytest.approx(found.accuracy, rel=0.2)


def test_specks_that_are_cleaned_away_count_in_the_error_bar(tmp_path):
    labels = 1 + (np.indices((24, 12, 12))[0] < 6)
    labels[9::3, 2::4, 2::4] = 2
    lost = (labels[6:] == 2).sum() / (labels == 2).sum()
    changes = {"cells__diffusivity": 1.0, "cells__release": "uniform", "boundary__kappa": 0.0}
    case = study(**changes, apc__cognate={"regions": {1: 0, 2: 1}}, geometry=image(tmp_path / "a.tif", labels, 0.02))
    found = quietly(tcell_fem.statistics, case).outcomes["cognate"]
    well_mixed = quietly(tcell_fem.statistics, study(**changes, apc__cognate=float(np.mean(labels == 2))))
    error = well_mixed.outcomes["cognate"].probability - found.probability
    assert error > 0.8 * lost * found.probability
    assert error < found.error.probability < 2 * error


def test_a_run_states_the_misfit_in_its_fluxes_and_does_not_refine_for_it(tmp_path):
    block = image(tmp_path / "a.tif", np.pad(np.ones((10, 10, 10)), 4), 0.03)
    case = study(geometry=block, cells__release="uniform", solver__rtol=2e-3, output={"times": []})
    found = quietly(tcell_fem.simulate, case)
    cognate = found.outcomes["cognate"]
    assert found.flux_error["cognate"] > 0.9 * cognate.error.probability / cognate.probability > 4e-3
    assert found.mesh.dofs == quietly(tcell_fem.statistics, case).mesh.dofs
    (of_fluxes,) = (warning for warning in found.warnings if "flux" in warning)
    assert "refinement cannot mend" in of_fluxes and "max_dofs" not in " ".join(found.warnings)
