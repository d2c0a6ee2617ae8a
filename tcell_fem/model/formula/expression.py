"""Formulas in x, y, z and r. Python's parser reads them; only the arithmetic listed here is ever carried out."""

import ast
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError

MAX_LENGTH = 10_000
MAX_DEPTH = 150  # and as wide: either way, that many arrays are held at once

VARIABLES = ("x", "y", "z", "r")
CONSTANTS = {"pi": np.pi, "e": np.e, "inf": np.inf}


def _erf(value: Array) -> Array:
    from scipy.special import erf

    return erf(value)


def _where(condition: Array, yes: Array, no: Array) -> Array:
    return np.where(np.isnan(condition), np.nan, np.where(condition != 0, yes, no))


@dataclass(frozen=True)
class Fold:
    """A function of two arguments, extended to more."""

    pair: Callable[..., Any]

    def __call__(self, *values: Any) -> Any:
        return reduce(self.pair, values)


_UNARY = "exp log log10 log2 sqrt sin cos tan arcsin arccos arctan sinh cosh tanh abs sign floor ceil"
FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {  # name: (function, number of arguments; 0 for two or more)
    **{name: (getattr(np, name), 1) for name in _UNARY.split()},
    **{name: (getattr(np, "arc" + name[1:]), 1) for name in ("asin", "acos", "atan")},
    **dict.fromkeys(("min", "minimum"), (Fold(np.minimum), 0)),
    **dict.fromkeys(("max", "maximum"), (Fold(np.maximum), 0)),
    **dict.fromkeys(("atan2", "arctan2"), (np.arctan2, 2)),
    "hypot": (Fold(np.hypot), 0),
    "erf": (_erf, 1),
    "pow": (np.power, 2),
    "clip": (np.clip, 3),
    "where": (_where, 3),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add,
    ast.Sub: np.subtract,
    ast.Mult: np.multiply,
    ast.Div: np.divide,
    ast.Pow: np.power,
    ast.Mod: np.mod,
    ast.USub: np.negative,
    ast.UAdd: np.positive,
    ast.Lt: np.less,
    ast.LtE: np.less_equal,
    ast.Gt: np.greater,
    ast.GtE: np.greater_equal,
    ast.Eq: np.equal,
    ast.NotEq: np.not_equal,
    **dict.fromkeys((ast.And, ast.BitAnd), np.logical_and),
    **dict.fromkeys((ast.Or, ast.BitOr), np.logical_or),
    **dict.fromkeys((ast.Not, ast.Invert), np.logical_not),
}
WHERE = FUNCTIONS["where"][0]
ORDERINGS = (np.less, np.less_equal, np.greater, np.greater_equal)


@dataclass(frozen=True)
class Call:
    function: Callable[..., Any]
    arguments: tuple["Node", ...]


Node = Call | str | float


@dataclass(frozen=True)
class Formula:
    """A function of position, such as ``"where(r < 0.5, 4, 0.2)"``, in the study's units."""

    text: str
    root: Node = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "root", _translate(_tree(self.text), 0))

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Formula, (self.text,)

    @property
    def is_constant(self) -> bool:
        return not any(isinstance(node, str) for node in _walk(self.root))

    @property
    def is_radial(self) -> bool:
        """Whether it is written in r alone."""
        return all(node == "r" for node in _walk(self.root) if isinstance(node, str))

    def __call__(self, x: Any, y: Any, z: Any) -> Array:
        return value_of(self.root, x, y, z)

    def without_constant(self) -> "Formula":
        """Less the numbers that are added to it, which may be so large that rounding would hide the rest."""
        return Formula(ast.unparse(_varying(_tree(self.text))))

    def switches(self) -> list[Callable[..., Array]]:
        """Step functions of (x, y, z) that change wherever this formula may jump, or has a kink."""
        steps = []
        for node in _walk(self.root):
            if isinstance(node, Call) and node.function in (*ORDERINGS, np.floor, np.ceil):
                steps.append(node)
            elif isinstance(node, Call) and node.function in (np.abs, np.sign, np.arctan2):
                steps.append(Call(np.less, (node.arguments[0], 0.0)))
            elif isinstance(node, Call) and node.function is np.mod:
                steps.append(Call(np.floor_divide, node.arguments))
            elif isinstance(node, Call) and node.function in (np.clip, Fold(np.minimum), Fold(np.maximum)):
                steps.append(Call(_which, (node, *node.arguments)))
        return [lambda x, y, z, step=step: value_of(step, x, y, z) for step in steps]


def _which(chosen: Array, *choices: Array) -> Array:
    return np.argmax([chosen == choice for choice in choices], axis=0)


def _walk(node: Node) -> list[Node]:
    below = node.arguments if isinstance(node, Call) else ()
    return [node, *(descendant for child in below for descendant in _walk(child))]


def value_of(root: Node, x: Any, y: Any, z: Any, **others: Any) -> Array:
    with np.errstate(all="ignore"):  # the branch of `where` that is not taken may divide by zero
        return np.broadcast_to(_value(root, {"x": x, "y": y, "z": z, **others}), np.shape(x))


def _value(node: Node, variables: dict[str, Any]) -> Any:
    if isinstance(node, Call):
        return np.asarray(node.function(*(_value(argument, variables) for argument in node.arguments)), dtype=float)
    if node == "r" and "r" not in variables:
        variables["r"] = np.sqrt(sum(variables[axis] ** 2 for axis in "xyz"))
    return variables[node] if isinstance(node, str) else node


def _varying(node: ast.expr) -> ast.expr:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add | ast.Sub):
        return ast.BinOp(_varying(node.left), node.op, _varying(node.right))
    return ast.Constant(0) if isinstance(value := _translate(node, 0), float) and np.isfinite(value) else node


def _tree(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula is longer than the limit of {MAX_LENGTH} characters; use mesh_data instead")
    source = " ".join(text.split()).replace("^", "**").replace("−", "-")
    if any(mark in source for mark in "#'\"\\"):
        raise InputError(f"{text[:80]!r} is not a formula; use only numbers, x, y, z, r, arithmetic and functions")
    try:
        return ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"cannot read {text[:80]!r} as a formula; check its brackets and operators") from None


def _translate(node: ast.expr, depth: int) -> Node:
    if max(depth, sum(isinstance(part, ast.expr) for part in ast.iter_child_nodes(node))) > MAX_DEPTH:
        raise InputError(f"the formula nests or chains more than the limit of {MAX_DEPTH} operations; simplify it")

    def call(function: Callable[..., Any], *arguments: ast.expr) -> Node:
        node = Call(function, tuple(_translate(argument, depth + 1) for argument in arguments))
        return float(value_of(node, 0, 0, 0)) if all(isinstance(part, float) for part in node.arguments) else node

    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number) if abs(number) < 1e308 else np.inf
        case ast.Name(id=name) if name in VARIABLES or name in CONSTANTS:
            return CONSTANTS.get(name, name)
        case ast.UnaryOp(op=op, operand=operand):
            return call(_OPERATORS[type(op)], operand)
        case ast.BinOp(op=ast.BitAnd() | ast.BitOr()) if not (_is_condition(node.left) and _is_condition(node.right)):
            raise InputError("& and | join conditions, each in brackets: write (r > 0.2) & (r < 0.5)")
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            return call(_OPERATORS[type(op)], left, right)
        case ast.BoolOp(op=op, values=values):
            return call(Fold(_OPERATORS[type(op)]), *values)
        case ast.Compare(left=left, ops=ops, comparators=rest) if all(type(op) in _OPERATORS for op in ops):
            if any(isinstance(part, ast.Compare) for middle in rest[:-1] for part in ast.walk(middle)):
                raise InputError("a chain such as a < b < c cannot hold another comparison; join them with `and`")
            pairs = zip(ops, pairwise([left, *rest]), strict=True)
            links = tuple(call(_OPERATORS[type(op)], *pair) for op, pair in pairs)
            return Call(Fold(np.logical_and), links)
        case ast.Call(func=ast.Name(id=name), args=arguments, keywords=[]) if name in FUNCTIONS:
            function, count = FUNCTIONS[name]
            if len(arguments) != count if count else len(arguments) < 2:
                raise InputError(f"{name}() takes {count or 'two or more'} argument(s), not {len(arguments)}")
            return call(function, *arguments)
        case ast.Name(id=name) | ast.Call(func=ast.Name(id=name), keywords=[]):
            raise InputError(
                f"unknown name {name[:40]!r}; a formula may use x, y, z, r, pi, e and {', '.join(sorted(FUNCTIONS))}. "
                "Its numbers are in [units] and carry no unit of their own"
            )
    raise InputError("a formula may hold only numbers, x, y, z, r, arithmetic, comparisons and the usual functions")


def _is_condition(node: ast.expr) -> bool:
    joined = isinstance(node, ast.BinOp | ast.UnaryOp) and isinstance(
        node.op, ast.BitAnd | ast.BitOr | ast.Not | ast.Invert
    )
    return joined or isinstance(node, ast.Compare | ast.BoolOp)
