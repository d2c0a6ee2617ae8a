"""Reading a study from TOML, or from the summary.json of an earlier result."""

import json
import re
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from tcell_fem.errors import InputError
from tcell_fem.model import Study
from tcell_fem.model.fields import restored
from tcell_fem.model.study import with_changes
from tcell_fem.text import read_text

MAX_BYTES = 1_000_000
MAX_SUMMARY_BYTES = 50_000_000
_MAX_DOTS = 500  # tomllib's time and memory go as the square of a dotted key's length
_PATH_KEYS = ("file", "patches_from", "hull", "cells", "image")
_SUFFIX = re.compile(r"\.[A-Za-z]\w{1,5}$")


def load(path: str | Path, changes: Mapping[str, Any] | None = None) -> Study:
    """The study in a file, with some dotted keys changed first if wanted. Paths in it are relative to the file."""
    path = Path(path)
    tables = _from_summary(path) if path.suffix.lower() == ".json" else _from_toml(path)
    try:
        return Study(**anchored(with_changes(tables, changes or {}), path.parent))
    except InputError as error:
        raise error.within(path) from None


def saved_tables(summary: Mapping[str, Any]) -> dict[str, Any]:
    """A summary's study as it was written, unless it has only the bare numbers, or those have been edited since."""
    bare = dict(summary["study"])
    with suppress(InputError, LookupError, TypeError):
        if Study(**restored(summary["written"])).to_dict() == bare:
            return dict(summary["written"])
    return bare


def parse_value(text: str) -> Any:
    """A value from the command line: TOML if it reads as such, and otherwise the text itself."""
    try:
        return _toml(f"value = {text}")["value"]
    except (ValueError, RecursionError):
        try:
            return float(text)  # ".5" and "5." are not TOML
        except ValueError:
            return text.strip()


def anchored(value: Any, folder: Path, key: str = "", depth: int = 0) -> Any:
    """The value of a key, with the file names in it made relative to `folder`."""
    if depth > 10:
        return value
    if isinstance(value, dict):
        return {name: anchored(entry, folder, f"{key}.{name}", depth + 1) for name, entry in value.items()}
    if isinstance(value, list):
        return [anchored(entry, folder, key, depth + 1) for entry in value]
    *_, table, name = f"..{key}".split(".")
    if not isinstance(value, str) or not value.strip():
        return value
    if table == "walls":  # of surfaces; an image's walls may name its segments
        return str(folder / value) if _SUFFIX.search(value) else value
    named = name in _PATH_KEYS and table not in ("", "regions", "patches", "select", "labels")
    return str(folder / value) if named or table == "surfaces" else value


def _toml(text: str) -> dict[str, Any]:
    if any(run.count(".") > _MAX_DOTS for run in re.split(r"[\n=,]", re.sub(r'"[^"\n]*"', "", text))):
        raise ValueError("a key has too many dots")
    return tomllib.loads(text)


def _from_toml(path: Path) -> dict[str, Any]:
    text = read_text(path, max_bytes=MAX_BYTES).replace("\N{NO-BREAK SPACE}", " ")
    try:
        return _toml(text)
    except RecursionError:
        raise InputError(f"{path} is not valid TOML: its brackets nest too deeply") from None
    except ValueError as error:
        hint = 'Put text, units and formulas in straight "quotes", write decimals with a point, and paths with /'
        raise InputError(f"{path} is not valid TOML: {error}. {hint}") from None


def _from_summary(path: Path) -> dict[str, Any]:
    try:
        return saved_tables(json.loads(read_text(path, max_bytes=MAX_SUMMARY_BYTES)))
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"{path} is not the summary.json of a result; give a TOML study file") from None
