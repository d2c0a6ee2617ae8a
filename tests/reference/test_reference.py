"""The series against answers found in other ways."""

import csv
import math
from itertools import pairwise

import numpy as np
import pytest
from exact import arm_transforms, box_statistics, from_transforms, mp, shell_statistics, shell_transforms
from helpers import PROOFREADING, SHARED, needs_shared, study
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.special import gammaincc, gammaln

from tcell_fem.errors import InputError, SolverError
from tcell_fem.reference import first_of, out_of_reach, series_density, series_flux, series_statistics
from tcell_fem.reference.laplace import Inverse

BOX = {"geometry": {"shape": "box", "lengths": [2.0, 1.4, 1.0]}}
RARE = {**PROOFREADING, "kinetics__stages": 30}
DETAINED = {"kinetics__stages": 12, "kinetics__forward": 10.0, "kinetics__backward": 1.0}


def assert_same(found, expected, rtol):
    assert list(found.outcomes) == list(expected.outcomes)
    for name, moments in expected.outcomes.items():
        close = moments if moments.mean_time is None else pytest.approx(moments, rel=rtol, abs=1e-300)
        assert found.outcomes[name] == close, name


def with_arms(*arms, **changes):
    return study(kinetics=None, arms=list(arms), **changes)


def arm(name="cognate", scheme="proofreading", activates=True, **keys):
    return {"name": name, "scheme": scheme, "activates": activates, **keys}


def random_study(seed):
    rng = np.random.default_rng(seed)

    def rates(count=None):
        return np.power(10.0, rng.uniform(-1, 1, count)).tolist()

    def one_of(*options):
        return options[rng.integers(len(options))]

    arms = []
    for name in ("cognate", "second", "third")[: rng.integers(1, 4)]:
        n, activates = one_of(1, 2, 5, 12), name == "cognate" or one_of(True, False)
        keys = {"stages": n, "binding": rates() * one_of(1, 1e-3), "forward": rates(n - 1), "density": rates()}
        if one_of(True, False):
            arms.append(arm(name, "multistage", activates, unbinding=rates(), backward=rates(n - 1), **keys))
        else:
            arms.append(arm(name, "proofreading", activates, unbinding=rates(n - activates), **keys))
    radius = one_of(0.25, 1.0, 4.0)
    start = one_of(0, 1e-9, rng.uniform(), rng.uniform(), 0.999, 1 - 1e-9, 1, None)
    return with_arms(
        *arms,
        geometry__radius=radius,
        boundary__kappa=one_of(0, 1e-9, 1e-3, rates(), rates(), 1e3, 1e9, math.inf),
        cells__diffusivity=10 ** rng.uniform(-7, 1),
        cells__loss=one_of(0, 1 / 240, 1),
        cells__release="uniform" if start is None else [0, start * radius, 0],
    )


def generator(case):
    """The rate matrix of a reflecting study, and the row that gives each flux from its state."""
    size = 1 + sum(len(each.rates()[0]) for each in case.all_arms)
    matrix, fluxes, first = np.zeros((size, size)), {"lost": case.cells.loss * np.eye(size)[0]}, 1
    for each in case.all_arms:
        up, down, out = each.rates()
        states, onward = [0, *range(first, first + len(up))], [each.binding * each.density, *up]
        for i, (before, state) in enumerate(pairwise(states)):
            matrix[state, before] += onward[i]
            matrix[before, state] += down[i]
            matrix[0, state] += out[i]
        if each.activates:
            fluxes[each.name] = onward[-1] * np.eye(size)[states[-1]]
        first += len(up)
    return matrix - np.diag(matrix.sum(axis=0) + sum(fluxes.values())), fluxes


def talbot(transform, t):
    with mp.workdps(30):
        return float(mp.invertlaplace(transform, t, method="talbot", degree=48))


@pytest.mark.parametrize("seed", range(120))
@pytest.mark.slow
def test_statistics_of_random_studies(seed):
    case = random_study(seed)
    found = series_statistics(case)
    assert_same(found, shell_statistics(case), 1e-11)
    assert sum(moments.probability for moments in found.outcomes.values()) == pytest.approx(1, abs=1e-12)


@pytest.mark.parametrize(
    "changes",
    [
        RARE,
        DETAINED,
        {"kinetics__backward": 2.0, "kinetics__stages": 500},
        {"kinetics__stages": 500},
        {"kinetics__cognate_ratio": 0, "cells__loss": 0},
        {"kinetics__forward": 0, "kinetics__backward": 0},
        {**PROOFREADING, "kinetics__cognate_unbinding": 0},
        {**PROOFREADING, "kinetics__stages": 500},
        {"cells__release": 2.0},
    ],
)
def test_statistics_at_the_extremes(changes):
    assert_same(series_statistics(study(**changes)), shell_statistics(study(**changes)), 1e-11)


def test_times_whose_squares_overflow():
    case = study(**{**DETAINED, "kinetics__stages": 200})
    with mp.workdps(1200):
        assert_same(series_statistics(case), shell_statistics(case, step=mp.mpf("1e-250")), 1e-11)
    assert series_statistics(case).outcomes["cognate"].std_time > 1e200
    with pytest.raises(SolverError, match="too long"):
        series_statistics(case.replace({"kinetics.stages": 400}))


@pytest.mark.slow
@needs_shared
def test_published_statistics():
    with (SHARED / "reference" / "published.csv").open() as file:
        rows = list(csv.DictReader(file))
    for row in rows:
        keys = ("forward", "backward", "cognate_unbinding", "cognate_ratio")
        case = study(
            **{f"kinetics__{key}": float(row[key]) if row[key] else None for key in keys},
            kinetics__scheme=row["scheme"],
            kinetics__stages=int(row["stages"]),
            cells__diffusivity=float(row["diffusivity"]),
            boundary__kappa=float(row["kappa"]),
        )
        for key, value in series_statistics(case).outcomes["cognate"]._asdict().items():
            assert not row[key] or value == pytest.approx(float(row[key]), rel=1e-6), row


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        (BOX, "geometry.shape"),
        ({"geometry": {"shape": "ellipsoid", "semi_axes": [1, 1, 2]}}, "geometry.shape"),
        ({"cells__diffusivity": "1 + r"}, "cells.diffusivity"),
        ({"cells__loss": "r", "boundary__kappa": 0}, "cells.loss"),
        ({"apc__cognate": lambda x, y, z: 1 + x}, "apc.cognate"),
        ({"boundary__kappa": "1 + z"}, "boundary.kappa"),
        ({"boundary__patches": {"hilum": 1.0}}, "boundary.patches"),
        ({"cells__release": "1 - r"}, "cells.release"),
    ],
)
def test_out_of_reach_names_the_key(changes, key):
    assert key in out_of_reach(study(**changes))
    with pytest.raises(InputError, match=key):
        series_statistics(study(**changes))


def test_other_shapes_within_reach():
    sphere = study(geometry={"shape": "ellipsoid", "semi_axes": [1, 1, 1]})
    assert series_statistics(sphere) == series_statistics(study())
    closed = study(**BOX, boundary__kappa=0, cells__release="1 + x")
    assert out_of_reach(closed) is None
    assert series_statistics(closed) == series_statistics(study(boundary__kappa=0))
    assert series_flux(closed, [5.0]) == series_flux(study(boundary__kappa=0), [5.0])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: series_statistics(study(cells__release=[0.8, 0.8, 0])), "cells.release"),
        (lambda: series_statistics(study(**BOX, boundary__kappa=0, cells__release=[0, 0, 0.6])), "cells.release"),
        (lambda: series_statistics(study(boundary__kappa=0, cells__loss=0, kinetics__cognate_ratio=0)), "ever end"),
        (lambda: series_statistics(study(boundary__kappa=0, cells__loss=0, kinetics__forward=0)), "ever end"),
        (lambda: series_flux(study(), [1.0], "noncognate"), "no outcome"),
        (lambda: series_flux(study(), [-1.0]), "times"),
        (lambda: series_density(study(), [1.1], [1.0]), "radii"),
        (lambda: series_density(study(**BOX, boundary__kappa=0), [0.1], [1.0]), "geometry.shape"),
        (lambda: first_of(study(), 0), "searchers"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(InputError, match=message):
        call()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6, 12))
def test_flux_of_random_studies(seed):
    case = random_study(seed)
    for name, (probability, mean, deviation) in series_statistics(case).outcomes.items():
        if mean and probability > 1e-6:
            times = mean * np.array([0.3, 2])
            expected = [talbot(lambda s, name=name: shell_transforms(case, (), s)[name], t) for t in times]
            peak = max(*expected, probability / deviation)
            assert series_flux(case, times, name) == pytest.approx(expected, rel=0, abs=1e-9 * peak)


LOOP = arm("loop", activates=False, stages=300, binding=300.0, forward=300.0, unbinding=[0.0] * 299 + [300.0])


@pytest.mark.parametrize(
    ("case", "step"),
    [
        (study(kinetics__stages=1), 1.0),
        (study(**RARE), 10.0),
        (study(kinetics__stages=200, kinetics__forward=5.0, kinetics__backward=0.2, apc__noncognate=0), 1.0),
        (with_arms(arm(stages=500, binding=50.0, forward=10.0, unbinding=0.05)), 0.5),
        (with_arms(arm(stages=1, binding=1.0, unbinding=0.0), LOOP), 0.93),
    ],
    ids=["one stage", "rare", "drift", "delay", "ringing"],
)
def test_flux_against_the_matrix_exponential(case, step):
    case = case.replace({"boundary.kappa": 0})
    matrix, fluxes = generator(case)
    advance, states = expm(step * matrix), [np.eye(len(matrix))[0]]
    for _ in range(250):
        states.append(advance @ states[-1])
    expected = np.array(states) @ fluxes["cognate"]
    assert series_flux(case, step * np.arange(251)) == pytest.approx(expected, rel=0, abs=1e-10 * expected.max())


def test_flux_keeps_the_order_and_shape_of_its_times():
    times = np.array([[300.0, 0.0], [2.0, 310.0]])
    singly = np.array([[series_flux(study(), t) for t in row] for row in times])
    assert series_flux(study(), times) == pytest.approx(singly, rel=1e-11, abs=0)
    assert series_flux(study(), []).shape == (0,)
    assert not series_flux(study(boundary__kappa=0), times, "exit").any()


def test_an_inversion_that_fails_says_so():
    with pytest.raises(SolverError):
        Inverse(lambda s: np.exp(-0.5 * s) / s)(np.array([0.5]))


@pytest.mark.parametrize("kappa", [0, 0.5, math.inf])
@pytest.mark.parametrize("start", [0, 1e-3, 0.3, 1.9, None])
def test_density_against_modes_advanced_one_by_one(kappa, start):
    """Without binding, every mode decays exponentially. With κa = 0, 1 or inf, the roots are simple to find."""
    release = "uniform" if start is None else [start, 0, 0]
    case = study(kinetics__binding=0, boundary__kappa=kappa, geometry__radius=2.0, cells__release=release)
    r, t = np.array([0, 1e-9, 1e-3, 0.3, 0.7, 1.9, 2]), np.array([1.0, 40.0, 300.0])
    roots = np.pi * (np.arange(1, 200) - {0: -0.5, 0.5: 0.5, math.inf: 0}[kappa])
    for _ in range(30 if kappa == 0 else 0):
        roots = np.pi * np.arange(1, 200) + np.arctan(roots)
    norms = np.pi * (2 * roots - np.sin(2 * roots)) / roots**3
    means = 3 * (np.sin(roots) - roots * np.cos(roots)) / roots**3
    weights = (means if start is None else np.sinc(roots * start / 2 / np.pi)) / norms
    modes = weights * np.exp(-np.outer(t, 1.8e-3 * roots**2 / 4)) @ np.sinc(np.outer(roots, r) / 2 / np.pi)
    expected = (modes + (kappa == 0) * 3 / (4 * np.pi)) * np.exp(-t / 240)[:, None] / 8
    assert (np.abs(series_density(case, r, t) - expected).max(axis=1) < 1e-9 * expected.max(axis=1)).all()


def test_density_integrates_to_the_flux_of_loss():
    case, times = study(cells__release=[0.5, 0, 0]), [30.0, 500.0]
    nodes, weights = np.polynomial.legendre.leggauss(30)
    r = np.concatenate([nodes + 1, nodes + 3]) / 4
    free = series_density(case, r, times) @ (np.pi * r**2 * np.tile(weights, 2))
    assert free / 240 == pytest.approx(series_flux(case, times, "lost"), rel=1e-9)


def race(cumulative, success, m, edges):
    """The moments of the first of m cells, by quadrature of the conditional survival."""
    any_cell = -math.expm1(m * math.log1p(-success)) if success < 1 else 1.0

    def survival(t):
        return 1 + math.expm1(m * math.log1p(-min(cumulative(t), 1 - 1e-16))) / any_cell

    options = {"points": edges[:-1], "epsabs": 0, "epsrel": 1e-10, "limit": 500}
    mean = quad(survival, 0, edges[-1], **options)[0]
    return any_cell, mean, math.sqrt(quad(lambda t: 2 * t * survival(t), 0, edges[-1], **options)[0] - mean**2)


@pytest.mark.parametrize("m", [1, 2, 50, 10**6])
@pytest.mark.parametrize(("stages", "loss"), [(1, 0.0), (1, 0.9), (4, 0.5), (4, 1 - 1e-6), (500, 0.0), (500, 0.5)])
@pytest.mark.slow
def test_first_of_erlang_times(stages, loss, m):
    success = 1 - loss
    steps = arm(stages=stages, binding=success, forward=1.0, unbinding=0.0)
    case = with_arms(steps, cells__loss=loss, boundary__kappa=0)

    def cumulative(t):
        if t > stages:
            return success * (1 - gammaincc(stages, t))
        n = np.arange(stages, 2 * stages + 60)
        return success * np.exp(n * math.log(t) - t - gammaln(n + 1)).sum()

    edges = [*(stages * np.geomspace(1e-8, 0.5, 20)), *(stages * np.linspace(0.6, 1.2, 7))]
    expected = race(cumulative, success, m, [*edges, 1.4 * stages + 35]) if stages > 1 or loss else (1, 1 / m, 1 / m)
    assert first_of(case, m) == pytest.approx(expected, rel=2e-7)


@pytest.mark.slow
@pytest.mark.parametrize("changes", [{}, DETAINED, RARE, {**DETAINED, "kinetics__stages": 60}])
def test_first_of_more_cells_is_sooner(changes):
    firsts = [first_of(study(**changes), m) for m in (1, 2, 1000)]
    assert firsts[0] == series_statistics(study(**changes)).outcomes["cognate"]
    assert firsts[0].mean_time >= firsts[1].mean_time >= firsts[2].mean_time > 0


def test_first_of_cells_that_cannot_activate():
    assert first_of(study(kinetics__cognate_ratio=0), 10) == (0, None, None)


@pytest.mark.parametrize("release", ["uniform", [0, 0, 0], [0.3, 0, 0], [0, 0.9, 0]])
def test_shells_against_differences(release):
    """Finite volumes for the adjoint problem at s = 0, extrapolated from two grids."""
    fields = {"cells__diffusivity": "where(r < 0.5, 0.002, 0.01)", "apc__cognate": "where(r < 0.75, 4, 0)"}
    case = study(**fields, cells__release=release)
    rate = 5e-3 * float(arm_transforms(case.all_arms[1], 0)[1])

    def solved(n):
        r = np.arange(n + 1) / n
        middles, faces = (r[1:] + r[:-1]) / 2, case.cells.diffusivity((r[1:] + r[:-1]) / 2, 0, 0)
        links = np.diff(np.eye(n + 1), axis=0)

        def lumped(values):
            return np.append(values * (middles**3 - r[:-1] ** 3), 0) + np.append(0, values * (r[1:] ** 3 - middles**3))

        source = lumped(rate * case.apc.cognate(middles, 0, 0)) / 3
        matrix = links.T * (n * faces * middles**2) @ links + np.diag(source + lumped(1 / 720))
        matrix[-1, -1] += 0.01
        u = np.linalg.solve(matrix, source)
        return u @ lumped(1) if release == "uniform" else u[round(n * math.hypot(*release))]

    found = shell_statistics(case, [0.5, 0.75]).outcomes["cognate"].probability
    assert found == pytest.approx((4 * solved(200) - solved(100)) / 3, rel=1e-7)


@pytest.mark.parametrize("kappa", [0, 1e-9, 1, 1e6, math.inf])
@pytest.mark.parametrize("release", ["uniform", [0, 0, 0], [0.9, -0.3, 0.499], [1, 0, 0]])
def test_box_probabilities_add_up(kappa, release):
    outcomes = box_statistics(study(**BOX, boundary__kappa=kappa, cells__release=release)).outcomes
    assert sum(moments.probability for moments in outcomes.values()) == pytest.approx(1, abs=1e-11)


@pytest.mark.parametrize("kappa", [1e-9, 2, math.inf])
@pytest.mark.parametrize("x", [0, 0.45])
def test_a_wide_box_is_a_slab(kappa, x):
    case = study(geometry={"shape": "box", "lengths": [1, 90, 90]}, boundary__kappa=kappa, cells__release=[x, 0, 0])

    def transforms(s):
        (kept, _), (cognate, activated) = (arm_transforms(each, s) for each in case.all_arms)
        g = s + 1 / 240 + kept + 5e-3 * cognate
        z = mp.sqrt(g / 1.8e-3)
        exits = mp.cosh(z * x) / (mp.cosh(z / 2) + z * mp.sinh(z / 2) / kappa)
        return {"cognate": 5e-3 * activated * (1 - exits) / g, "exit": exits}

    for name, moments in from_transforms(transforms).items():
        assert box_statistics(case).outcomes[name] == pytest.approx(moments, rel=1e-10, abs=0)
