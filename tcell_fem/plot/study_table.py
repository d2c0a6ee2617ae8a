"""A study for a page: each key as it was written, and what that comes to in a laboratory's units."""

import math
from collections.abc import Iterator, Mapping
from pathlib import PurePath
from typing import Any, NamedTuple

import tomli_w

from tcell_fem.model import Study
from tcell_fem.model.fields import UNSAVED
from tcell_fem.plot.keys import key_unit
from tcell_fem.plot.style import duration, short

_MOST_LISTED = 12


class Listed(NamedTuple):
    rows: list[list[str]]  # the key, its value, and its physical value if that needs saying
    toml: str


def listed(study: Study) -> Listed:
    written, files = study.as_written(), {str(path) for path in study.files}
    bare, rows = dict(_flattened(study.to_dict())), []
    for key, value in _flattened(written):
        name = PurePath(value).name if isinstance(value, str) and value in files else None
        rows.append([key, name or _text(value), _physical(study, key, bare.get(key))])
    return Listed(rows, tomli_w.dumps(written))


def _flattened(value: Any, key: str = "") -> Iterator[tuple[str, Any]]:
    """By dotted keys, as `--set` takes them."""
    if isinstance(value, list) and value and all(isinstance(entry, dict) and "name" in entry for entry in value):
        value = {entry["name"]: {name: part for name, part in entry.items() if name != "name"} for entry in value}
    if isinstance(value, Mapping) and UNSAVED in value:
        yield key, f"the Python function {value[UNSAVED]}"
    elif isinstance(value, Mapping):
        for name, entry in value.items():
            yield from _flattened(entry, f"{key}.{name}" if key else name)
    else:
        yield key, value


def _text(value: Any) -> str:
    if isinstance(value, list):
        return _joined([_text(entry) for entry in value]) or "none"
    if isinstance(value, float):  # one that was typed keeps its digits, and one that was computed is cut short
        typed = f"{value:.12g}"
        return typed if float(typed) == value else f"{value:.6g}"
    return str(value).lower() if isinstance(value, bool) else str(value)


def _physical(study: Study, key: str, value: Any) -> str:
    values = value if isinstance(value, list) else [value]
    if not values or not all(isinstance(entry, float) and math.isfinite(entry) for entry in values) or not any(values):
        return ""
    if key.endswith("cells.release") and len(values) == 1:  # an even field, and not a point
        return ""
    if key == "output.times":
        return _joined([duration(study.units, entry) for entry in values])
    unit = key_unit(key, study.units)
    return f"{_joined([short(entry * unit.factor) for entry in values])} {unit.name}" if unit.name else ""


def _joined(texts: list[str]) -> str:
    return ", ".join(texts if len(texts) <= _MOST_LISTED else [*texts[:3], "…", f"{texts[-1]} ({len(texts):,} in all)"])
