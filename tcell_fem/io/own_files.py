"""Telling the files that were written here from a user's own of the same name, by what they hold."""

import json
import re
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from tcell_fem.errors import InputError
from tcell_fem.io.study_file import MAX_SUMMARY_BYTES
from tcell_fem.text import read_text

Recogniser = Callable[[Path], bool]
Contents = Mapping[str, Recogniser]  # of a kind of folder, by name. No such folder lacks the first

_MAX_BYTES = 200_000_000


def by_name(path: Path) -> bool:
    """For a file that bears no mark, and so is known only by the company it keeps."""
    return True


def holding(pattern: str) -> Recogniser:
    """For a text file."""
    return lambda path: re.search(pattern, _text(path, _MAX_BYTES)) is not None


def is_our_page(path: Path) -> bool:
    return holding("Drawn by tcell-fem")(path)


def headed(*columns: str) -> Recogniser:
    """For a table, which a spreadsheet may have saved again."""
    return holding(r"\A(\W?sep=.*\n)?\W*" + r"\W+".join(columns) + r"\W*\n")


def with_keys(*keys: str) -> Recogniser:
    """For a JSON document."""
    return lambda path: json_table(path).keys() >= set(keys)


def json_table(path: Path) -> dict[str, Any]:
    """Empty, if the file holds anything else."""
    try:
        document = json.loads(_text(path, MAX_SUMMARY_BYTES))
    except (ValueError, RecursionError):
        return {}
    return document if isinstance(document, dict) else {}


def _text(path: Path, max_bytes: int) -> str:
    try:
        return read_text(path, max_bytes=max_bytes)
    except InputError:
        return ""
