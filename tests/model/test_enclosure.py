"""Enclosures hold every value, are tight to second order, and say where something sharp may hide."""

import numpy as np
import pytest

from tcell_fem.model.formula.bounds import Hulls, enclose
from tcell_fem.model.formula.expression import FUNCTIONS, Formula

ARGUMENTS = ["(3*x - y)", "(y*z + 0.3)", "(r - 1)"]
OPERATORS = ["+", "-", "*", "/", "**", "%", "<", "<=", ">", ">=", "==", "!=", "and", "or"]
FORMULAS = [
    *(f"{name}({', '.join(ARGUMENTS[: count or 3])})" for name, (_, count) in FUNCTIONS.items()),
    *(f"{ARGUMENTS[0]} {operator} {ARGUMENTS[1]}" for operator in OPERATORS),
    *(f"floor(2*x) {operator} ceil(y)" for operator in OPERATORS),
    *(f"(x + y*z)**{power}" for power in (-3, -2, -1, -0.5, 0, 0.3, 1, 1.5, 2, 3, 4, 9)),
    *(
        "-x",
        "+x",
        "not x > 0",
        "~(x > 0) | (y > 0) & (z > 0)",
        "0.2 < r < 0.9",
        "x*x",
        "2**x",
        "x % -0.3",
        "1/max(x, 0)",
    ),
    *("where(x > y, sqrt(x - y), 1/(y - x))", "exp(-1/r**2)", "min(r, inf)", "(x > 0)*exp(900*x)", "atan(1/x)"),
    *(
        "sin(1/x)",
        "1/min(x, 0)",
        "hypot(1/x, y)",
        "(2 > 1)*x",
        "exp(-exp(900*x))",
        "(-r)**-2",
        "sqrt(0.5 - r) >= 0",
        "log(x) != y",
    ),
]


def hulls(size, count=400, slack=0.0):
    rng = np.random.default_rng(0)
    corners = rng.uniform(-1, 1, (3, 1, count)) + size * rng.uniform(-1, 1, (3, 4, count))
    return Hulls(corners, np.full((3, count), slack))


def assert_encloses(text):
    formula, rng = Formula(text), np.random.default_rng(1)
    for size, slack in (2, 0), (0.3, 0.05), (0.02, 0):
        regions = hulls(size, 150, slack)
        where = rng.dirichlet(np.full(4, 0.3), 40)
        values = formula(*(where @ regions.corners + slack * rng.uniform(-1, 1, (3, 40, 150))))
        found = enclose(formula, regions, 8)
        linear = where @ np.broadcast_to(found.linear, (4, 150))
        with np.errstate(all="ignore"):
            rounding = 1e-9 * (1 + np.abs(values))
            wrong = (values < found.low - rounding) | (values > found.high + rounding)
            wrong |= np.abs(values - linear) > found.remainder * (1 + 1e-9) + rounding
        assert not wrong.any(), text
        assert not np.isnan([found.low, found.high, found.sharp]).any(), text


@pytest.mark.parametrize("text", FORMULAS)
def test_every_function_and_operator_is_enclosed(text):
    assert_encloses(text)


@pytest.mark.slow
def test_their_compositions_are_enclosed():
    rng = np.random.default_rng(2)
    for outer, inner in rng.choice(FORMULAS, (150, 2)):
        assert_encloses(
            outer.replace("*x", f"*({inner})").replace("y", f"({inner})").replace(f"h({inner})pot", "hypot")
        )


@pytest.mark.parametrize(
    "level", ["x*x + (y/0.8)**2 + 4*z**2", "hypot(x, y/0.8, 2*z)", "2 - (1 - x**2 - y**2/0.64 - (2*z)**2) - 1", "r"]
)
def test_a_switch_on_the_bounding_ellipsoid_is_decided(level):
    axes, regions = np.array([1, 0.8, 0.5]), hulls(0.3)
    found = enclose(Formula(level), regions._replace(semi_axes=axes), 8)
    points = np.random.default_rng(0).dirichlet(np.ones(4), 50) @ regions.corners
    inside, values = np.linalg.norm(points.T / axes, axis=-1).T < 1, Formula(level)(*points)
    assert ((found.low <= values) & (values <= found.high))[inside].all()
    assert found.high.max() == pytest.approx(1)


@pytest.mark.parametrize("text", ["r**2 - (0.6*x + 0.8*z)**2", "exp(x)*y / (3 + z)", "hypot(x - 2, y)"])
def test_the_remainder_is_of_second_order(text):
    coarse, fine = (np.median(enclose(Formula(text), hulls(size), 8).remainder) for size in (1e-2, 1e-3))
    assert coarse / fine == pytest.approx(100, rel=0.1)


@pytest.mark.parametrize(
    "spot",
    ["where({d} < 1, 1, 0)", "max(0, 1 - {d})", "exp(-{d}**2)", "1/(1 + {d}**8)", "(1 - tanh({d} - 3))/2", "0.5**{d}"],
)
def test_a_spot_is_sharp_only_where_it_is_even_on_a_slope(spot):
    regions = hulls(0.1)
    x, y, z = regions.corners[..., 0].mean(axis=1)
    distance = f"(hypot(x - {x}, y - {y}, z - {z}) / 1e-4)"
    sharp = enclose(Formula(f"100*exp(x) + {spot.format(d=distance)}"), regions, 8).sharp
    far = np.linalg.norm(regions.corners.mean(axis=1).T - [x, y, z], axis=1) > 0.3
    assert sharp[0] == pytest.approx(1, rel=0.01) and sharp[far].max() < 1e-12


@pytest.mark.parametrize(
    "text", ["where(x > 5, y > 0, 1)", "x > 5 and y > 0", "x < 5 or y > 0", "abs(x) < 5", "r*sin(x)"]
)
def test_a_switch_that_cannot_matter_is_not_sharp(text):
    assert not enclose(Formula(text), hulls(0.3), 8).sharp.any()
