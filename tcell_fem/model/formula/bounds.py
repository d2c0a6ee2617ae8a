"""A formula's enclosure: one rule of affine arithmetic for each function and operator."""

from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial, reduce
from typing import Any, NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.model.formula import enclosure as rules
from tcell_fem.model.formula.enclosure import Enclosure, constant, curve, multiply, select, spans_zero, subtract, within
from tcell_fem.model.formula.expression import FUNCTIONS, ORDERINGS, WHERE, Call, Fold, Formula, Node, value_of

_COMPARISONS = (*ORDERINGS, np.equal, np.not_equal)
_LOGIC = (np.logical_not, np.logical_and, np.logical_or, Fold(np.logical_and), Fold(np.logical_or))
_DOMAINS: dict[Any, tuple[float, float]] = {
    **dict.fromkeys((np.sqrt, np.log, np.log2, np.log10), (0, np.inf)),
    **dict.fromkeys((np.arcsin, np.arccos), (-1, 1)),
}


class Hulls(NamedTuple):
    """Regions, each within `slack` of the convex hull of some corners."""

    corners: Array  # (3, corners, regions)
    slack: Array  # (3, regions), along each axis
    semi_axes: Array | None = None  # only points in this ellipsoid about the origin count


def enclose(
    formula: Formula | Node, hulls: Hulls, folds: float, others: Mapping[str, Array] | None = None
) -> Enclosure:
    """A function counts as steep in a region if it changes by more than `folds` of its own e-foldings there.

    Any `others` are variables that have one value in each region.
    """
    table = _RULES | {function: partial(rule, folds) for function, rule in _STEEP_RULES.items()}
    axes = [rules.affine(*axis) for axis in zip(hulls.corners, hulls.slack, strict=True)]

    def confined(node: Node, a: Enclosure) -> Enclosure:
        """So that a switch on the ellipsoid itself, such as r < 1, is decided in the regions that touch it."""
        if hulls.semi_axes is None or not (_is_quadric(node) or _is_norm(node)):
            return a
        extremes = value_of(node, *np.column_stack([np.zeros(3), np.diag(hulls.semi_axes)]))
        return within(a, extremes.min(), extremes.max())

    @cache
    def variable(name: str) -> Enclosure:
        if others and name in others:
            return rules.interval(others[name], others[name])
        return confined(name, rules.norm(*axes)) if name == "r" else axes["xyz".index(name)]

    def apply(function: Any, parts: Sequence[Enclosure], exponent: Node) -> Enclosure:
        if function is np.power and isinstance(exponent, float):
            return _power(folds, parts[0], exponent)
        if isinstance(function, Fold) and function not in table:
            return reduce(table[function.pair], parts)
        return table[function](*parts)

    def visit(node: Node) -> tuple[Enclosure, Array | int]:
        """The node's enclosure, and its doubt: is it not a number nowhere (0), perhaps (1) or throughout (2)?"""
        if not isinstance(node, Call):
            return variable(node) if isinstance(node, str) else constant(node), 0
        if node.function is np.multiply and node.arguments[0] == node.arguments[1]:  # a square is never negative
            node = Call(np.power, (node.arguments[0], 2.0))
        function, last = node.function, node.arguments[-1]
        parts, doubts = zip(*map(visit, node.arguments), strict=True)
        if function in _LOGIC:  # to which what is not a number is true
            return apply(function, [_instead(*pair, 1.0) for pair in zip(parts, doubts, strict=True)], last), 0
        result, doubt = confined(node, apply(function, parts, last)), _doubt(node, parts, doubts)
        return (_instead(result, doubt, function is np.not_equal), 0) if function in _COMPARISONS else (result, doubt)

    with np.errstate(all="ignore"):
        return visit(formula.root if isinstance(formula, Formula) else formula)[0]


def _scaled(node: Node) -> Node:
    """Without its constant factors."""
    if isinstance(node, Call) and node.function in (np.multiply, np.divide):
        if isinstance(node.arguments[1], float):
            return _scaled(node.arguments[0])
        if isinstance(node.arguments[0], float) and node.function is np.multiply:
            return _scaled(node.arguments[1])
    return node


def _is_quadric(node: Node) -> bool:
    """Whether it is a x² + b y² + c z² + d, whose extremes in an ellipsoid are at its centre or its poles."""
    if not isinstance(node := _scaled(node), Call):
        return isinstance(node, float)
    first, last = node.arguments[0], node.arguments[-1]
    if (node.function is np.power and last == 2.0) or (node.function is np.multiply and first == last):
        return isinstance(_scaled(first), str)
    return node.function in (np.add, np.subtract, np.negative) and all(map(_is_quadric, node.arguments[::-1]))


def _is_norm(node: Node) -> bool:
    """Whether it is the root of one."""
    if isinstance(node, Call) and node.function == Fold(np.hypot):
        return all(isinstance(_scaled(part), str) for part in node.arguments)
    return node == "r"


def _doubt(node: Call, parts: Sequence[Enclosure], doubts: Sequence[Array | int]) -> Array:
    a, exponent = parts[0], node.arguments[-1]
    if node.function is WHERE:
        test, (own, yes, no) = rules.truth(a), doubts
        either = np.minimum(np.maximum(yes, no), 1)
        return np.maximum(own, np.where(test.low == 1, yes, np.where(test.high == 0, no, either)))
    doubt = np.asarray(reduce(np.maximum, doubts))
    if node.function in (np.mod, np.divide):  # a remainder by zero, or 0/0
        zeros = [rules.truth(part).low == 0 for part in parts]
        return np.maximum(doubt, zeros[1] & (zeros[0] | (node.function is np.mod)))
    is_root = node.function is np.power and isinstance(exponent, float) and not exponent.is_integer()
    if is_root or node.function in _DOMAINS:
        low, high = _DOMAINS[np.sqrt if is_root else node.function]
        return np.maximum(doubt, 1 * ((a.low < low) | (a.high > high)) + ((a.high < low) | (a.low > high)))
    return doubt


def _instead(a: Enclosure, doubt: Array | int, value: float) -> Enclosure:
    """With this value wherever it is not a number."""
    if not np.any(doubt):
        return a
    return rules.where(rules.condition(np.atleast_1d(doubt > 1), np.atleast_1d(doubt > 0)), constant(float(value)), a)


def _unbounded(choice: Array, a: Enclosure) -> Enclosure:
    return select(choice, rules.interval(np.array([-np.inf]), np.array([np.inf]), np.inf), a) if choice.any() else a


def _passes(a: Enclosure, phase: float, period: float) -> Array:
    return np.floor((a.high - phase) / period) >= np.ceil((a.low - phase) / period)


def _wide(folds: float, a: Enclosure) -> Array:
    return a.high - a.low > folds


def _near_pole(folds: float, a: Enclosure, power: float = 1) -> Array:
    """Whether a is near a pole at zero, compared with its range."""
    return np.abs(power * np.log(a.high / a.low)) > np.log1p(folds)


def _exp(folds: float, a: Enclosure) -> Enclosure:
    return curve(np.exp, a, _wide(folds, a))


def _cosh(folds: float, a: Enclosure) -> Enclosure:
    return curve(np.cosh, a, _wide(folds, a), turns=(np.where(spans_zero(a), 1, np.nan),))


def _odd(function: Any, folds: float, a: Enclosure) -> Enclosure:
    """A rising function whose one inflection is at zero."""
    return curve(function, a, _wide(folds, a), spans_zero(a))


def _log(function: Any, folds: float, a: Enclosure) -> Enclosure:
    a = within(a, 0)
    return curve(function, a, _near_pole(folds, a))


def _wave(function: Any, crest: float, folds: float, a: Enclosure) -> Enclosure:
    turns = tuple(np.where(_passes(a, crest + shift, 2 * np.pi), top, np.nan) for shift, top in ((0, 1), (np.pi, -1)))
    return curve(function, a, _wide(folds, a), _passes(a, crest + np.pi / 2, np.pi), turns)


def _tan(folds: float, a: Enclosure) -> Enclosure:
    steep = np.abs(np.tan(a.high) - np.tan(a.low)) > folds
    return _unbounded(_passes(a, np.pi / 2, np.pi), curve(np.tan, a, steep, _passes(a, 0, np.pi)))


def _arc(function: Any, a: Enclosure) -> Enclosure:
    return curve(function, within(a, -1, 1), inflects=spans_zero(a))


def _power(folds: float, a: Enclosure, power: float) -> Enclosure:
    a = a if power.is_integer() else within(a, 0)
    if power < 0:
        a = a._replace(low=a.low + 0.0)  # so that a pole at the lower end is approached from above
        return _unbounded((a.low < 0) & (a.high >= 0), curve(lambda v: v**power, a, _near_pole(folds, a, power)))
    steep = power > 4 and power * (a.high - a.low) > folds * a.magnitude  # quadrature is exact for the lower ones
    turns = (np.where(spans_zero(a), 0.0**power, np.nan),)
    return curve(lambda v: v**power, a, steep, power % 2 == 1 and spans_zero(a), turns, parabola=power == 2)


def _any_power(folds: float, a: Enclosure, b: Enclosure) -> Enclosure:
    return _unbounded((a.low < 0) | (a.low == 0) & (b.low <= 0), _exp(folds, multiply(b, _log(np.log, folds, a))))


def _divide(folds: float, a: Enclosure, b: Enclosure) -> Enclosure:
    return multiply(a, _power(folds, b, -1.0))


def _mod(folds: float, a: Enclosure, b: Enclosure) -> Enclosure:
    rest = subtract(a, multiply(b, rules.step(np.floor, _divide(folds, a, b))))
    low, high = np.maximum(rest.low, np.minimum(b.low, 0)), np.minimum(rest.high, np.maximum(b.high, 0))
    return rules.affine(rest.linear, rest.remainder, low, high, rest.sharp)


def _arctan2(folds: float, y: Enclosure, x: Enclosure) -> Enclosure:
    right, upright = x.low > 0, (y.low > 0) | (y.high < 0)
    angle = _odd(np.arctan, folds, _divide(folds, select(right, y, x), select(right, x, y)))
    quarter = np.sign(y.low) * np.pi / 2
    any_angle = rules.interval(np.array([-np.pi]), np.array([np.pi]), np.inf)
    return select(right, angle, select(upright, subtract(rules.interval(quarter, quarter), angle), any_angle))


def _compare(function: Any, a: Enclosure, b: Enclosure) -> Enclosure:
    lead = subtract(a, b)
    ends = function(lead.low, 0), function(lead.high, 0)
    return rules.condition(ends[0] & ends[1], ends[0] | ends[1])


def _not(a: Enclosure) -> Enclosure:
    a = rules.truth(a)
    return rules.condition(a.high == 0, a.low == 0)


def _join(function: Any, a: Enclosure, b: Enclosure) -> Enclosure:
    a, b = rules.truth(a), rules.truth(b)
    return rules.condition(function(a.low, b.low), function(a.high, b.high))


_RULES: dict[Any, Callable[..., Enclosure]] = {
    np.add: rules.add,
    np.subtract: subtract,
    np.multiply: multiply,
    np.negative: rules.negative,
    np.positive: lambda a: a,
    np.abs: rules.absolute,
    np.minimum: rules.minimum,
    np.maximum: rules.maximum,
    np.clip: lambda a, low, high: rules.minimum(rules.maximum(a, low), high),
    np.sqrt: lambda a: curve(np.sqrt, within(a, 0)),
    Fold(np.hypot): rules.norm,
    WHERE: rules.where,
    np.logical_not: _not,
    np.equal: lambda a, b: _not(subtract(a, b)),
    np.not_equal: lambda a, b: rules.truth(subtract(a, b)),
    **{f: partial(_arc, f) for f in (np.arcsin, np.arccos)},
    **{f: partial(rules.step, f) for f in (np.floor, np.ceil, np.sign)},
    **{f: partial(_compare, f) for f in ORDERINGS},
    **{f: partial(_join, f) for f in (np.logical_and, np.logical_or)},
}
_STEEP_RULES: dict[Any, Callable[..., Enclosure]] = {
    np.exp: _exp,
    np.cosh: _cosh,
    np.sin: partial(_wave, np.sin, np.pi / 2),
    np.cos: partial(_wave, np.cos, 0.0),
    np.tan: _tan,
    np.power: _any_power,
    np.divide: _divide,
    np.mod: _mod,
    np.arctan2: _arctan2,
    **{f: partial(_odd, f) for f in (np.sinh, np.tanh, np.arctan, FUNCTIONS["erf"][0])},
    **{f: partial(_log, f) for f in (np.log, np.log2, np.log10)},
}
