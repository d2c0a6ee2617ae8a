"""A formula's switches as smooth level sets."""

from itertools import product

import numpy as np
import pytest

from tcell_fem.model import Formula
from tcell_fem.model.formula.bounds import Hulls
from tcell_fem.model.formula.expression import value_of
from tcell_fem.model.formula.level_sets import levels_of

CUBE = Hulls(np.array(list(product([-1.0, 1.0], repeat=3))).T[..., None], np.zeros((3, 1)))
POINTS = np.random.default_rng(0).uniform(-1, 1, (3, 2000))


@pytest.mark.parametrize(
    ("text", "count"),
    [
        ("where(0.49 < r < 0.51, 1, 2)", 2),
        ("where(abs(r - 0.5) <= 0.1, x + 2, 2)", 2),
        ("((r - 0.5) / 0.1)**2 > 1", 2),
        ("0.01 > 2 * (y * y)", 2),
        ("(r < 0.5) + (1 >= 2*r) + (-r > -0.5)", 1),
        ("max(abs(x), abs(y), abs(z - 0.1)) < 0.5", 6),
        ("abs(x) + abs(y) < 0.7", 4),
        ("not min(r, hypot(x - 0.5, y, z)) > 0.3", 2),
        ("max(0, 1 - r/0.5)", 1),
        ("clip(3*x, 0, 1) + abs(y)", 3),
        ("1 + sign(x + y)", 1),
        ("2 + floor(1.5*x) + ceil(0.5*y)", 4),
    ],
)
def test_the_sides_of_its_levels_decide_a_formula(text, count):
    formula = Formula(text)
    functions, formulas = levels_of([formula], CUBE)
    sided, sides = formulas[formula], np.sign([value_of(level, *POINTS) for level in functions]).T
    assert len(functions) == count
    for told in (sides, 0 * sides):
        assert value_of(sided.root, *POINTS, **sided.variables(told)) == pytest.approx(formula(*POINTS))


def test_a_side_holds_beyond_its_level():
    formula = Formula("where(r < 0.5, 1 + x, 7)")
    sided = levels_of([formula], CUBE).formulas[formula]
    assert value_of(sided.root, *POINTS, **sided.variables(np.array([-1]))) == pytest.approx(1 + POINTS[0])


def test_formulas_share_their_levels_and_an_intricate_one_has_none():
    intricate = Formula("abs(" * 30 + "x" + " - 0.1)" * 30)
    functions, formulas = levels_of([Formula("r < 0.5"), intricate, Formula("where(r > 0.5, z > 0, 1)")], CUBE)
    assert len(functions) == 2 and [sided.levels for sided in formulas.values()] == [(0,), (0, 1)]
