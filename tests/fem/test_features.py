"""Spots, tubes and sheets down to 1/2000 of the domain are resolved, or else the error bar covers them."""

import math

import numpy as np
import pytest
from exact import shell_statistics
from helpers import numbers, solved, study

import tcell_fem
from tcell_fem import InputError, StudyWarning
from tcell_fem.adaptivity.domain import prepare
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.meshing import shapes

A = 5e-4  # the half-width of every feature, in a domain 2 across
BALL = {"shape": "ball", "radius": 1, "size": 0.34}
SPOT = "hypot(x - 0.1728, y - 0.467, z - 0.0451)"
OBLIQUE = "(0.6*x + 0.48*y + 0.64*z)"
VOLUME = 4 / 3 * math.pi * A**3
BOX = shapes.box(np.full(3, 2.0), (4, 4, 4))
CUBE = TetMesh.untagged(BOX.points, BOX.cells)  # whose wall is one patch


def measured(key, field, mesh=None):
    """A field's integral as assembled, its standard error, and the integral of its oscillation."""
    domain = prepare(study(geometry=BALL, cells__diffusivity=1, cells__release="uniform").replace({key: field}), mesh)
    problem, coefficients, mesh = domain.discretise(domain.mesh), domain.coefficients, domain.mesh
    number, term = next((i, term) for i, term in enumerate(domain.layout.terms) if term.factors)
    errors, oscillation = [], 0
    for make in problem.space.cell_blocks() if term.patch is None else problem.space.wall_blocks(term.patch):
        for block in coefficients.blocks([term], mesh, make):
            missed = block.missed("mass", coefficients.of(term, mesh), coefficients.on(term, mesh, block))
            errors += list(missed.mean * block.weights.sum(axis=1))
            oscillation += missed.oscillation @ block.weights.sum(axis=1)
    return problem.operators.totals[number].sum(), np.linalg.norm(errors), oscillation


@pytest.mark.parametrize(
    ("field", "integral"),
    [
        (f"where({SPOT} < {A}, 1, 0)", VOLUME),
        (f"r < {A}", VOLUME),
        (f"max(0, 1 - {SPOT}/{A})", VOLUME / 4),
        (f"floor(2 / (1 + {SPOT}/{A}))", VOLUME),
        (f"exp(-({SPOT}/{A})**2)", math.pi**1.5 * A**3),
        (f"1 / (1 + ({SPOT}/{A})**2)**3", math.pi**2 / 4 * A**3),
        (f"1e-10*(2 + x) + ({SPOT} < {A})", VOLUME + 2e-10 * 4 / 3 * math.pi),
        (f"r**2 - {OBLIQUE}**2 < {A}**2", 2 * math.pi * A**2),
        (f"exp(-(x**2 + y**2) / {A}**2)", 2 * math.pi * A**2),
        (f"abs({OBLIQUE} - 0.1) < {A}", 2 * A * math.pi * 0.99),
        (f"clip(1 - abs(x)/{A}, 0, 1)", A * math.pi),
        (f"(tanh({OBLIQUE}/{A} + 1) - tanh({OBLIQUE}/{A} - 1)) / 2", 2 * A * math.pi),
    ],
)
@pytest.mark.slow
def test_a_coarse_mesh_holds_a_features_mass_to_its_standard_error(field, integral):
    found, error, _ = measured("apc.cognate", field)
    assert abs(found - integral) < 3.5 * error + 2e-4 * integral  # the mesh's own volume is that far from the ball's
    assert error < 0.1 * integral


@pytest.mark.slow
def test_a_spot_of_kappa_has_its_area_and_its_depletion():
    """One survey's standard error has three degrees of freedom, so it is judged over several."""
    places = np.random.default_rng(0).uniform(-0.9, 0.9, (8, 2))
    spots = [measured("boundary.kappa", f"hypot(x - {x}, y - {y}, z - 1) < {A}", CUBE) for x, y in places]
    (found, error, _), oscillation = np.transpose(spots), spots[0][2]
    assert np.linalg.norm(found - math.pi * A**2) < 2 * np.linalg.norm(error) and (error < 0.1 * found).all()
    assert oscillation == pytest.approx(8 / 3 * A**3, rel=0.4)  # a uniform flux through a disc into a half-space


@pytest.mark.parametrize(
    ("field", "energy"),
    [(f"{SPOT} < {A}", 0.4 * A**2 * VOLUME), (f"exp(-({SPOT}/{A})**2)", A**2 * (math.pi / 2) ** 1.5 * A**3)],
)
def test_the_oscillation_of_a_spot_is_its_electrostatic_energy(field, energy):
    assert measured("apc.cognate", field)[2] == pytest.approx(energy, rel=0.4, abs=0)


def test_a_weak_spot_acts_in_proportion_to_its_volume_and_in_its_own_place():
    """By symmetry it activates as a thin shell of the same mass does, at the same distance from the centre."""
    r = math.hypot(0.1728, 0.467, 0.0451)
    case = study(
        cells__diffusivity=1e-3, apc__cognate=f"(abs(r - {r}) < 1e-4) * {VOLUME / (4 * math.pi * r**2 * 2e-4)}"
    )
    exact = shell_statistics(case, [r - 1e-4, r + 1e-4]).outcomes["cognate"]
    found = solved(case.replace({"geometry": BALL | {"size": 0.2}, "apc.cognate": f"{SPOT} < {A}"}))
    assert (
        abs(found.expansion.moments(0).probability - exact.probability) < found.errors[0, 0] < 0.1 * exact.probability
    )


@pytest.mark.parametrize(
    ("key", "field", "radii"),
    [
        ("apc.cognate", f"where(r < {A}, 1e7, 0)", [A]),
        ("apc.cognate", "where(r < 0.01, 1e5, 0.01)", [0.01]),
        ("cells.loss", f"where(abs(r - 0.61) < {A}, 3, 1e-3)", [0.61 - A, 0.61 + A]),
        ("apc.cognate", f"r > {1 - 2 * A}", [1 - 2 * A]),
        ("cells.diffusivity", f"where(abs(r - 0.61) < {A}, 1e-6, 1.8e-3)", [0.61 - A, 0.61 + A]),
    ],
)
@pytest.mark.slow
def test_on_a_fixed_mesh_the_error_bar_covers_a_strong_feature(key, field, radii):
    case = study(cells__release=[0.4, 0, 0]).replace({key: field})
    exact = shell_statistics(case, radii).outcomes["cognate"]
    with pytest.warns(StudyWarning, match="accuracy reached|not resolved|converges slowly"):
        found = tcell_fem.statistics(case.replace({"geometry": BALL})).outcomes["cognate"]
    assert abs(found.probability - exact.probability) < found.error.probability


@pytest.mark.parametrize("release", [[0, 0, 0], [0.004, 0, 0], "r < 2e-3"])
def test_the_error_bar_covers_a_weak_spot_in_the_peak_of_the_release(release):
    case = study(cells__release=release, apc__cognate="r < 2e-3")
    exact, found = solved(case), solved(case.replace({"geometry": BALL}))
    error = exact.expansion.moments(0).probability - found.expansion.moments(0).probability
    assert 0.2 * found.errors[0, 0] < error < found.errors[0, 0]


@pytest.mark.slow
def test_refinement_resolves_the_smallest_strong_spot():
    case = study(cells__release="uniform", apc__cognate=f"where(r < {A}, 1e7, 0)")
    exact = shell_statistics(case, [A]).outcomes["cognate"]
    found = tcell_fem.statistics(case.replace({"geometry.shape": "ball", "solver.rtol": 0.03})).outcomes["cognate"]
    assert numbers(found) == pytest.approx(list(exact), rel=0.03)


def test_a_release_keeps_both_of_two_narrow_blobs():
    blobs = f"exp(-({SPOT}/{A})**2) + 2 * {math.pi**1.5 * A**3 / VOLUME} * (hypot(x + 0.7, y, z - 0.1) < {A})"
    case = study(geometry=BALL)
    parts = [
        shell_statistics(study(cells__release=at)).outcomes["exit"] for at in ([0.1728, 0.467, 0.0451], [0.7, 0, 0.1])
    ]
    found = solved(case.replace({"cells.release": blobs})).expansion.moments(2)
    assert found.probability == pytest.approx((parts[0].probability + 2 * parts[1].probability) / 3, rel=5e-3)


@pytest.mark.parametrize("size", [None, 0.3])
@pytest.mark.parametrize("shape", ["exp(-(({d})/1e-4)**2) / sqrt(pi)", "max(0, 1 - abs({d})/1e-4)"])
def test_a_radial_release_keeps_both_of_two_narrow_shells(shape, size):
    blobs = " + ".join(f"{shape.format(d=f'r - {r}')} / {r}**2" for r in (0.3137, 0.8211))
    exact = [shell_statistics(study(cells__release=[r, 0, 0])).outcomes["exit"].probability for r in (0.3137, 0.8211)]
    found = solved(study(cells__release=blobs, geometry__size=size)).expansion.moments(2)
    assert found.probability == pytest.approx(np.mean(exact), rel=1e-6)


@pytest.mark.parametrize("field", [f"where({SPOT} < {A}, -1, 1)", f"2 + x - 5*exp(-({SPOT}/{A})**2)"])
def test_a_small_negative_spot_is_refused(field):
    with pytest.raises(InputError, match=r"apc\.cognate: is -.* at \(0\.17\d+, 0\.46\d+, 0\.04\d+\)"):
        tcell_fem.statistics(study(geometry=BALL, apc__cognate=field))


def test_a_small_spot_is_not_radial():
    with pytest.raises(InputError, match="on r alone"):
        tcell_fem.statistics(study(apc__cognate=f"1 + 1e6*({SPOT} < {A})"))


@pytest.mark.slow
def test_three_cells_at_a_small_bandwidth_are_found(tmp_path):
    (tmp_path / "dc.csv").write_text("x,y,z\n172,467,45\n-300,20,-510\n0,0,0\n")
    found, error, oscillation = measured(
        "apc.cognate", {"cells": tmp_path / "dc.csv", "unit": "um", "bandwidth": "2 um"}
    )
    assert abs(found - 4 / 3 * math.pi) < 3.5 * error + 1e-3 < 0.2
    assert oscillation == pytest.approx(found**2 / 3 / (4 * math.pi**1.5 * 2e-3), rel=0.2)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")
def test_bumps_that_fill_the_domain_are_sampled_and_not_searched_for(tmp_path, monkeypatch):
    """Well mixed, a density of mean 1 activates as many cells as a uniform one."""
    from tcell_fem.coefficients.kernel.density import KernelDensity

    read, evaluate = [], KernelDensity.__call__
    monkeypatch.setattr(KernelDensity, "__call__", lambda *given: read.append(given[1].size // 3) or evaluate(*given))
    np.savetxt(tmp_path / "dc.csv", np.random.default_rng(0).uniform(-240, 240, (150, 3)), delimiter=",")
    case = study(
        geometry={"shape": "box", "lengths": [0.5] * 3, "size": 0.125}, cells__diffusivity=10, boundary__kappa=0
    )
    density = {"cells": tmp_path / "dc.csv", "unit": "um", "bandwidth": "10 um"}
    result, exact = (tcell_fem.statistics(case.replace({"apc.cognate": w})) for w in (density, 1))
    found = result.outcomes["cognate"]
    assert abs(found.probability - exact.outcomes["cognate"].probability) < 2 * found.error.probability
    assert found.error.probability < 0.05 * found.probability
    assert sum(read) < 1500 * result.mesh.cells
