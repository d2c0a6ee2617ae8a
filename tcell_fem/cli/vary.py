"""The options that give values of a key: `--vary` of a sweep, `--free` of a fit, and `--range`."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from tcell_fem.ensembles.sweep import MAX_POINTS
from tcell_fem.errors import InputError
from tcell_fem.io.study_file import anchored, parse_value
from tcell_fem.model.quantities import has_unit

_END = r"([-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eE][-+]?\d++)?+)\s*+([^:]*+)"  # a number and its unit
_USAGE = "--vary takes key=start:stop:count, key=start:stop:count:log or key=a,b,c"


def parse_axes(options: list[str], folder: Path) -> dict[str, list[Any]]:
    """File names among the values are relative to `folder`, as those in the study are."""
    axes: dict[str, list[Any]] = {}
    for option in options:
        key, _, text = (part.strip() for part in option.partition("="))
        if not key or not text:
            raise InputError(f"{_USAGE}, not {option!r}")
        if key in axes:
            raise InputError("is varied twice; give all its values in one --vary", key)
        is_range = re.match(rf"{_END}:", text) and "," not in text
        values = _range(key, text) if is_range else [parse_value(item) for item in _items(key, text)]
        axes[key] = [anchored(value, folder, key) for value in values]
    return axes


def parse_ends(options: list[str], flag: str) -> dict[str, Any]:
    """By key: its two ends, and then "log" if a `--range` says so. A `--free` key needs none."""
    found: dict[str, Any] = {}
    for option in options:
        key, equals, text = (part.strip() for part in option.partition("="))
        ends = [part.strip() for part in text.split(":")]
        sound = len(ends) >= 2 and all(ends) and ends[2:] in ([], ["log"] * (flag == "--range"))
        if not key or not (sound or (flag == "--free" and not equals)):
            usage = "key, or key=low:high" if flag == "--free" else "key=low:high, or key=low:high:log"
            raise InputError(f"{flag} takes {usage}, not {option[:200]!r}")
        if key in found:
            raise InputError(f"is given to {flag} twice", key)
        found[key] = [*map(parse_value, ends[:2]), *ends[2:]] if equals else None
        if (
            equals
            and 0 not in found[key]
            and len({isinstance(end, str) and has_unit(end) for end in found[key][:2]}) > 1
        ):
            raise InputError(f"has a unit on one end of {text!r} but not on the other; give it to both", key)
    return found


def _range(key: str, text: str) -> list[Any]:
    match = re.fullmatch(rf"{_END}:{_END}:(\d+(?:[eE]\d\d?)?)(:log)?", ":".join(map(str.strip, text.split(":"))))
    if not match or match[2] != match[4]:
        raise InputError(f"{_USAGE}, with one unit for both ends, not {text[:80]!r}", key)
    start, stop, count, unit = float(match[1]), float(match[3]), float(match[5]), match[2]
    if not 1 <= count <= MAX_POINTS:
        raise InputError(f"the count must be from 1 to the limit of {MAX_POINTS:,} points", key)
    if not max(abs(start), abs(stop)) < 1e300 or (match[6] and min(start, stop) <= 0):
        raise InputError("the ends of a range must be finite, and positive if it is logarithmic", key)
    spaced = (np.geomspace if match[6] else np.linspace)(start, stop, int(count))
    values = [float(f"{value:.14g}") for value in spaced]
    if all(value.is_integer() and abs(value) < 1e15 for value in values):
        values = list(map(int, values))
    return [f"{value} {unit}" for value in values] if unit else values


def _items(key: str, text: str) -> list[str]:
    """Split at the commas that are outside brackets and quotes."""
    items, depth = [""], 0
    for token in re.findall(r"\"[^\"]*\"|'[^']*'|.", text, re.DOTALL):
        depth += (token in ("(", "[", "{")) - (token in (")", "]", "}"))
        if token == "," and not depth:
            items.append("")
        else:
            items[-1] += token
    if not all(item.strip() for item in items):
        raise InputError(f"has an empty value; {_USAGE}", key)
    return items
