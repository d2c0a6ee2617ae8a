"""The smooth level sets on which formulas jump or have a kink, and the same formulas told which side they are on.

`abs(r - 0.5) < 0.01` has the two levels r − 0.51 and r − 0.49, so that a thin barrier is two smooth surfaces. In a
*sided* formula, each comparison with a level first asks a variable that is named after the level's number: −1 or 1
decides it, and 0 leaves it to the position.
"""

import math
from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.model.formula.bounds import Hulls, enclose
from tcell_fem.model.formula.expression import ORDERINGS, WHERE, Call, Fold, Formula, Node

MOST_COMPARISONS = 256  # in one formula: each costs a pass over the mesh, and nested kinks multiply them
MOST_STEPS = 16  # of a floor or a ceiling

_MIN, _MAX = Fold(np.minimum), Fold(np.maximum)

Sum = dict[Node, float]  # each term's factor; the constant is that of the term 1.0


class Sided(NamedTuple):
    root: Node
    levels: tuple[int, ...]

    def variables(self, sides: Array) -> dict[str, Array]:
        """From the sides of all the levels, along the last axis."""
        return {str(level): sides[..., level].astype(float) for level in self.levels}


class Levels(NamedTuple):
    functions: tuple[Node, ...]
    formulas: dict[Formula, Sided]  # those that have any


class _TooIntricate(Exception):
    pass


def levels_of(formulas: Iterable[Formula], domain: Hulls) -> Levels:
    """A level that several formulas have is listed once. `domain` is one region that holds every point."""
    numbers, sided = dict[Node, int](), dict[Formula, Sided]()
    for formula in dict.fromkeys(formulas):
        rewriter = _Rewriter(dict(numbers), domain)
        try:
            root = rewriter.value(formula.root)
        except (_TooIntricate, RecursionError):
            continue
        if rewriter.used:
            numbers, sided[formula] = rewriter.numbers, Sided(root, tuple(sorted(set(rewriter.used))))
    return Levels(tuple(numbers), sided)


class _Rewriter:
    def __init__(self, numbers: dict[Node, int], domain: Hulls) -> None:
        self.numbers, self.domain, self.used = numbers, domain, list[int]()

    def value(self, node: Node) -> Node:
        if not isinstance(node := _as_extreme(node), Call):
            return node
        function, parts = node.function, node.arguments
        if function in ORDERINGS:
            return self._compared(function, *parts)
        if function in (_MIN, _MAX):
            first, rest = parts[0], parts[1] if len(parts) == 2 else Call(function, parts[1:])
            wins = self._compared(np.less if function == _MIN else np.greater, first, rest)
            return Call(WHERE, (wins, self.value(first), self.value(rest)))
        if function is np.sign:
            return Call(np.subtract, tuple(self._compared(test, parts[0], 0.0) for test in (np.greater, np.less)))
        if function in (np.floor, np.ceil):
            bounds = enclose(node, self.domain, math.inf)
            if (high := bounds.high.item()) - (low := bounds.low.item()) <= MOST_STEPS:
                test, shift = (np.greater_equal, 1.0) if function is np.floor else (np.greater, 0.0)
                steps = (self._compared(test, parts[0], low + k + shift) for k in range(int(high - low)))
                return Call(Fold(np.add), (low, *steps))
        return Call(function, tuple(map(self.value, parts)))

    def _compared(self, test: Any, left: Node, right: Node) -> Node:
        sign = 1.0 if test in (np.less, np.less_equal) else -1.0
        return self._negative(_plus(_plus({}, left, sign), right, -sign), test in (np.less, np.greater))

    def _negative(self, terms: Sum, strictly: bool) -> Node:
        """The condition that the sum is below zero, in comparisons that have no minimum or maximum as a term."""
        constant, varying = terms.get(1.0, 0.0), {node: k for node, k in terms.items() if k and node != 1.0}
        if not varying or not all(map(math.isfinite, terms.values())):
            return Call(np.less if strictly else np.less_equal, (_total(varying, constant), 0.0))
        for node, factor in varying.items():
            if len(varying) == 1 and (root := _even_root(node)) and constant / factor < 0:
                bound = math.copysign((-constant / factor) ** (1 / root[1]), constant)
                return self._negative({Call(np.abs, root[:1]): math.copysign(1, factor), 1.0: bound}, strictly)
            if isinstance(extreme := _as_extreme(node), Call) and extreme.function in (_MIN, _MAX):
                each = (self._negative(_plus(terms | {node: 0}, part, factor), strictly) for part in extreme.arguments)
                every = (extreme.function == _MAX) == (factor > 0)
                return Call(Fold(np.logical_and if every else np.logical_or), tuple(each))

        lead = next(iter(varying.values()))
        level = _total({node: factor / lead for node, factor in varying.items()}, constant / lead)
        self.used.append(number := self.numbers.setdefault(level, len(self.numbers)))
        if len(self.used) > MOST_COMPARISONS:
            raise _TooIntricate
        test = ORDERINGS[2 * (lead < 0) + (not strictly)]
        return Call(WHERE, (str(number), Call(test, (str(number), 0.0)), Call(test, (level, 0.0))))


def _as_extreme(node: Node) -> Node:
    """`abs` and `clip` as a maximum and a minimum."""
    if isinstance(node, Call) and node.function is np.abs:
        return Call(_MAX, (*node.arguments, Call(np.negative, node.arguments)))
    if isinstance(node, Call) and node.function is np.clip:
        return Call(_MIN, (Call(_MAX, node.arguments[:2]), node.arguments[2]))
    return node


def _even_root(node: Node) -> tuple[Node, float] | None:
    """The base and the exponent, if it is an even power."""
    if isinstance(node, Call):
        base, last = node.arguments[0], node.arguments[-1]
        if node.function is np.multiply and base == last:
            return base, 2.0
        if node.function is np.power and isinstance(last, float) and last > 0 and last % 2 == 0:
            return base, last
    return None


def _plus(terms: Sum, node: Node, factor: float) -> Sum:
    """With a multiple of the node added, term by term."""
    if isinstance(node, float):
        return terms | {1.0: terms.get(1.0, 0.0) + factor * node}
    if isinstance(node, Call):
        function, first, last = node.function, node.arguments[0], node.arguments[-1]
        if function in (np.add, np.subtract):
            return _plus(_plus(terms, first, factor), last, factor if function is np.add else -factor)
        if function in (np.positive, np.negative):
            return _plus(terms, first, factor if function is np.positive else -factor)
        if function is np.multiply and isinstance(first, float):
            return _plus(terms, last, factor * first)
        if function in (np.multiply, np.divide) and isinstance(last, float) and last:
            return _plus(terms, first, factor * last if function is np.multiply else factor / last)
    return terms | {node: terms.get(node, 0.0) + factor}


def _total(terms: Sum, constant: float) -> Node:
    scaled = [node if factor == 1 else Call(np.multiply, (factor, node)) for node, factor in terms.items()]
    return reduce(lambda total, term: Call(np.add, (total, term)), [*scaled, constant])
