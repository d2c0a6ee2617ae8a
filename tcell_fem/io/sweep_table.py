"""A sweep's CSV file: rows are added as they finish, and a later run takes up where the file ends."""

import csv
import hashlib
import io
import json
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from tcell_fem.analysis.batch import Row
from tcell_fem.analysis.sweep import Grid
from tcell_fem.errors import InputError
from tcell_fem.io.atomic import replacing
from tcell_fem.model import Formula
from tcell_fem.model.section import Section
from tcell_fem.text import read_text

FORMAT = 1
_COMPANIONS = {".node": ".ele", ".ele": ".node", ".xdmf": ".h5", ".xmf": ".h5"}


class SweepTable:
    """The last column, `study`, holds the format and a fingerprint, by which a file of another study is known."""

    def __init__(self, path: Path, grid: Grid) -> None:
        self.path, self.grid, self.results = path, grid, grid.columns
        self.header = [*grid.axes, *self.results, "error", "warning", "study"]
        self.stamp = f"v{FORMAT}-{_fingerprint([grid.study, *_varied_files(grid)])}"
        self.rows = {row.place: row for row in self._read() if not row.problem}  # failed points are tried again

    def record(self, rows: Iterable[Row]) -> Iterator[Row]:
        """Pass the rows on, each once it is in the file; then put the file in the grid's order."""
        self._rewrite()
        with self.path.open("a", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            for row in rows:
                writer.writerow(self._cells(row))
                file.flush()
                self.rows[row.place] = row
                yield row
        if list(self.rows) != sorted(self.rows):
            self._rewrite()

    def _rewrite(self) -> None:
        self.path.parent.mkdir(parents=True, exist_ok=True)
        with replacing(self.path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(self.header)
            writer.writerows(self._cells(self.rows[place]) for place in sorted(self.rows))

    def _cells(self, row: Row) -> list[Any]:
        varied = map(_cell, self.grid.point(row.place).values())
        return [*varied, *map(row.values.get, self.results), _cell(row.problem), _cell(row.warning), self.stamp]

    def _read(self) -> Iterator[Row]:
        if not self.path.exists():
            return
        text = read_text(self.path, max_bytes=2 * 10**9)
        if not text:
            return
        indices = [{_cell(value): i for i, value in enumerate(values)} for values in self.grid.axes.values()]
        shape = tuple(map(len, self.grid.axes.values()))
        try:
            header, *lines = csv.reader(io.StringIO(text))
        except csv.Error:
            header = []
        if header != self.header:
            raise self._refusal("has other columns, so it is not this sweep")
        for line in lines[: None if text.endswith("\n") else -1]:  # a last line without its end was cut off
            if not line:
                continue
            if len(line) != len(header) or line[-1] != self.stamp:
                raise self._refusal("is from another study, or from this one before it or its files changed")
            try:
                index = [known[cell] for known, cell in zip(indices, line, strict=False)]
                values = [float(cell) if cell else None for cell in line[len(shape) : -3]]
            except (KeyError, ValueError):
                raise self._refusal(f"has a row ({', '.join(line[: len(shape)])}) that is not in this grid") from None
            yield Row(
                int(np.ravel_multi_index(index, shape)), dict(zip(self.results, values, strict=True)), *line[-3:-1]
            )

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"{self.path} {reason}. It is left as it is; name another file")


def _cell(value: Any) -> str:
    """A value as text that no spreadsheet takes for a formula."""
    if isinstance(value, int | float):
        return repr(value).removesuffix(".0")  # so that 2 and 2.0 are one point
    text = " ".join(value.split()) if isinstance(value, str) else json.dumps(value, default=_identity)
    return "'" + text if text.startswith(("=", "+", "-", "@")) else text


def _varied_files(grid: Grid) -> Iterator[Path]:
    """The files that only some points read."""
    for key, values in grid.axes.items():
        for value in values:
            name = (
                value.get("cells")
                if isinstance(value, dict)
                else value
                if key.endswith((".file", ".hull", ".cells"))
                else None
            )
            if isinstance(name, str | Path) and Path(name).is_file():
                yield Path(name)


def _fingerprint(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=_identity, sort_keys=True).encode()).hexdigest()[:12]


def _identity(value: Any) -> Any:
    """What matters of a value. Defaults are left out, so that a key added in a later release changes no fingerprint."""
    if isinstance(value, Section):
        known = type(value).__pydantic_fields__
        return {key: entry for key, entry in vars(value).items() if entry != known[key].default and key != "output"}
    if isinstance(value, Formula):
        return value.text
    if isinstance(value, Path):  # by content, so that a study can move with its files
        companion = value.with_suffix(_COMPANIONS.get(value.suffix.lower(), value.suffix))
        return [_digest(path) for path in dict.fromkeys([value, companion]) if path.is_file()]
    probes = np.sin(np.arange(1, 601.0) ** 2).reshape(3, 200) * np.geomspace(1e-3, 1e3, 200)
    with np.errstate(all="ignore"):  # a Python function is known by its values
        return _fingerprint([f"{number:.9g}" for number in np.ravel(value(*probes))])


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
