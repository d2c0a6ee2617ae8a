"""Numbers as users write them: bare, as arithmetic ("1/240"), or with a unit ("60 um^2/min")."""

import math
import numbers
import re
from functools import cache, lru_cache
from typing import Any, NamedTuple

from tcell_fem.errors import InputError
from tcell_fem.model.formula.expression import CONSTANTS, FUNCTIONS, VARIABLES, Formula


class Dimension(NamedTuple):
    """Powers of length and time, with the words that an error message needs."""

    length: int
    time: int
    name: str
    example: str


LENGTH = Dimension(1, 0, "a length", "500 um")
TIME = Dimension(0, 1, "a time", "2 h")
RATE = Dimension(0, -1, "a rate", "2 / day")
DIFFUSIVITY = Dimension(2, -1, "length²/time", "60 um^2/min")
PER_LENGTH = Dimension(-1, 0, "1/length", "1 / mm")
RATIO = Dimension(0, 0, "a pure number", "0.5")

_LAB_UNITS = {  # each with its size in metres and seconds
    RATE: ("per h", 1 / 3600),
    LENGTH: ("µm", 1e-6),
    PER_LENGTH: ("per mm", 1e3),
    DIFFUSIVITY: ("µm²/min", 1e-12 / 60),
    TIME: ("h", 3600.0),
}

SMALLEST, LARGEST = 1e-30, 1e30  # so that products of many inputs still fit a double


class Written(float):
    """A number that remembers the text it was read from, such as "1/240"."""

    text: str


class Measured(Written):
    """A value in metres and seconds, which a study converts to its own units."""

    dimension: Dimension

    def in_units(self, metres: float, seconds: float) -> float:
        value = float(self) / (metres**self.dimension.length * seconds**self.dimension.time)
        return float(f"{value:.15g}")  # so that "2 h" is exactly 40 units of 3 min


_NUMBER = r"[-+]?(?:\d+(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"
_UNIT = r"[^\W\d_²³¹]+(?:\s*(?:\^|\*\*)\s*(?:-?\d|\(-?\d\))|⁻?[¹²³])?|%"
_QUANTITY = re.compile(
    rf"(?P<number>{_NUMBER})?(?:\s*/\s*(?P<divisor>{_NUMBER}))?\s*\*?\s*"
    rf"(?P<unit>(?:1?\s*/\s*)?(?:{_UNIT})(?:(?:\s*[*/·]\s*|\s+)(?:{_UNIT})){{0,4}})"
)
_PERIOD = re.compile(
    rf"(?P<number>{_NUMBER}) ?/ ?(\()?(?P<divisor>{_NUMBER}) ?(?P<unit>[^\W\d_²³¹]+)(?(2)\))"
)  # 1 / (12 h)


def lab_unit(dimension: Dimension, metres: float, seconds: float) -> tuple[str, float]:
    """The unit that a laboratory uses, and how many of it a bare 1 is. A pure number's has no name."""
    name, size = _LAB_UNITS.get(dimension, ("", 1.0))
    return name, metres**dimension.length * seconds**dimension.time / size


def has_unit(text: str) -> bool:
    """Whether the text is a quantity rather than a formula."""
    match = _match(text)
    if match is None:
        return False
    names = set(re.findall(r"[^\W\d_²³¹]+|%", match["unit"]))
    if match["number"] is None and not match["unit"].startswith(("1", "/")):
        return False
    return not names & {*VARIABLES, *CONSTANTS, *FUNCTIONS} - {"min"}


def _match(text: str, *, as_period: bool = True) -> re.Match[str] | None:
    """`as_period` reads "1/2 h" as 1 / (2 h), and not as half an hour."""
    text = " ".join(text.split()).replace("−", "-").replace(" per ", " / ")
    if len(text) > 100:
        return None
    if (period := _PERIOD.fullmatch(text)) and (as_period or period[2]):
        text = f"{period['number']} / {period['divisor']} / {period['unit']}"
    return _QUANTITY.fullmatch(text)


def number(value: Any, dimension: Dimension, *, sign: str = "non-negative", infinite: bool = False) -> float:
    """Read and check one value. `sign` is "any", "non-negative" or "positive"."""
    result = _read(value, dimension)
    if math.isnan(result) or (math.isinf(result) and not infinite):
        raise InputError(f"must be a finite number, not {_shown(value)}")
    if sign != "any" and (result < 0 or (result == 0 and sign == "positive")):
        raise InputError(f"must be {'positive' if sign == 'positive' else 'zero or positive'}, not {_shown(value)}")
    if math.isfinite(result) and (abs(result) > LARGEST or (sign != "any" and 0 < result < SMALLEST)):
        raise InputError(f"{_shown(value)} is outside the limits of {SMALLEST} to {LARGEST}; check its unit")
    return result


def unit_size(value: Any, dimension: Dimension) -> float:
    """The size in metres or seconds of a unit written as "um" or "3 min"."""
    if not isinstance(value, str) or not _match(value):
        raise InputError(f'must be {dimension.name} with its unit, such as "{dimension.example}", not {_shown(value)}')
    size = float(_measure(value, dimension))
    if not 1e-20 <= size <= 1e20:
        raise InputError(f'must be positive and of a physical size, such as "{dimension.example}", not {value!r}')
    return size


def _read(value: Any, dimension: Dimension) -> float:
    if isinstance(value, Written):
        return value
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return math.nan if isinstance(value, int) and abs(value) > 1e308 else float(value)
    if hasattr(value, "magnitude"):  # a pint quantity
        return _measure(f"{value:D}", dimension)
    if isinstance(value, str) and has_unit(value):
        return _measure(value, dimension)
    if isinstance(value, str):
        try:
            formula = Formula(value)
        except InputError:
            pass
        else:
            if formula.is_constant:
                result = Written(formula(0.0, 0.0, 0.0))
                result.text = value
                return result
    raise InputError(f'must be a number or a quantity such as "{dimension.example}", not {_shown(value)}')


@lru_cache(maxsize=4096)
def _measure(text: str, dimension: Dimension) -> Measured:
    matches = [match for as_period in (True, False) if (match := _match(text, as_period=as_period))]
    if not matches:
        raise InputError(f'cannot read {_shown(text)}; write it like "{dimension.example}"')
    wanted = {name: power for name, power in zip(("[length]", "[time]"), dimension[:2], strict=True) if power}
    match = next((match for match in matches if _unit(match["unit"])[1] == wanted), matches[-1])
    factor, powers = _unit(match["unit"])
    if powers != wanted:
        read = f" (read as {match['number']}/{match['divisor']} times {match['unit']})" if match["divisor"] else ""
        raise InputError(
            f'{text!r}{read} has the wrong dimension: it must be {dimension.name}, like "{dimension.example}"'
        )
    divisor = float(match["divisor"] or 1)
    result = Measured(float(match["number"] or 1) * factor / divisor if divisor else math.nan)
    result.dimension, result.text = dimension, text
    return result


# The one table of length units, for studies and for the headers of files.
_PREFIXES = {"nano": (1e-9, "n"), "micro": (1e-6, "µμu"), "milli": (1e-3, "m"), "centi": (1e-2, "c")}
_PREFIXES |= {"deci": (1e-1, "d"), "kilo": (1e3, "k")}
_OTHER_LENGTHS = {"micron": (1e-6, "microns"), "inch": (0.0254, "inches")}
LENGTH_UNITS = {  # every spelling, with its size in metres
    **{name: size for singular, (size, plural) in _OTHER_LENGTHS.items() for name in (singular, plural)},
    **{
        name: size
        for prefix, (size, letters) in (_PREFIXES | {"": (1.0, [""])}).items()
        for name in (*(f"{x}m" for x in letters), *(f"{prefix}met{end}" for end in ("er", "re", "ers", "res")))
    },
}
# Only lengths and times occur in a study, and pint's own thousand definitions take half a second to load.
_DEFINITIONS = [
    *(f"{prefix}- = {size} = " + " = ".join(f"{x}-" for x in letters) for prefix, (size, letters) in _PREFIXES.items()),
    "meter = [length] = m = metre",
    *(f"{name} = {size} * meter = _ = {plural}" for name, (size, plural) in _OTHER_LENGTHS.items()),
]
_OTHER_DEFINITIONS = """
second = [time] = s = sec
minute = 60 * second = min
hour = 60 * minute = h = hr
day = 24 * hour = d
week = 7 * day
year = 365.25 * day = yr
hertz = 1 / second = Hz
percent = 0.01 = %
"""
# Lengths, and the other units of the study that `init` writes, so that a first run need not import pint at all.
_PLAIN = {
    **{name: (size, {"[length]": 1}) for name, size in LENGTH_UNITS.items()},
    "min": (60.0, {"[time]": 1}),
    "um^2/min": (1e-12 / 60, {"[length]": 2, "[time]": -1}),
    "/ day": (1 / 86400, {"[time]": -1}),
}


@lru_cache(maxsize=256)
def _unit(text: str) -> tuple[float, dict[str, Any]]:
    if text in _PLAIN:
        return _PLAIN[text]
    try:
        one = _registry().Quantity(1.0, "1" + text if text.startswith("/") else text).to_root_units()
    except Exception:  # pint has no common base class for what its parser raises
        raise InputError(f"unknown unit {text!r}; use units such as um, mm, s, min, h and day") from None
    return float(one.magnitude), dict(one.dimensionality)


@cache
def _registry() -> Any:
    import pint

    return pint.UnitRegistry(_DEFINITIONS + _OTHER_DEFINITIONS.splitlines())


def _shown(value: Any) -> str:
    return "a number that large" if isinstance(value, int) and abs(value) > 1e308 else repr(value)[:80]
