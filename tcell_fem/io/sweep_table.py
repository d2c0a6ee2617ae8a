"""A sweep's CSV file: rows are added as they finish, and a later run takes up where the file ends."""

import csv
import hashlib
import io
import json
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from tcell_fem.analysis.batch import Row
from tcell_fem.analysis.sweep import Grid
from tcell_fem.arrays import Array
from tcell_fem.atomic import replacing
from tcell_fem.errors import InputError
from tcell_fem.fem.coefficients import evaluate
from tcell_fem.geometry.build import build_mesh
from tcell_fem.model import Formula, Study
from tcell_fem.model.section import Section
from tcell_fem.text import read_text

FORMAT = 1
_COMPANIONS = {".node": ".ele", ".ele": ".node", ".xdmf": ".h5", ".xmf": ".h5"}


class SweepTable:
    """The last column, `study`, holds the format and a fingerprint, by which a file of another study is known."""

    def __init__(self, path: Path, grid: Grid) -> None:
        self.path, self.grid, self.results = path, grid, grid.columns
        self.header = [*grid.axes, *self.results, "error", "warning", "study"]
        self._identity = partial(_identity, probes=cache(partial(_probes, grid.study)))
        identity = json.dumps([grid.study, *_varied_files(grid)], default=self._identity, sort_keys=True)
        self.stamp = f"v{FORMAT}-{_short_digest(identity)}"
        self._texts = {key: [self._cell(value) for value in values] for key, values in grid.axes.items()}
        self.rows = {row.place: row for row in self._read()}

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
        with replacing(self.path) as scratch, scratch.open("w", newline="", encoding="utf-8") as file:
            writer = csv.writer(file, lineterminator="\n")
            writer.writerow(self.header)
            writer.writerows(self._cells(self.rows[place]) for place in sorted(self.rows))

    def _cells(self, row: Row) -> list[Any]:
        varied = (texts[i] for texts, i in zip(self._texts.values(), self.grid.indices(row.place), strict=True))
        return [
            *varied,
            *map(row.values.get, self.results),
            self._cell(row.problem),
            self._cell(row.warning),
            self.stamp,
        ]

    def _read(self) -> Iterator[Row]:
        if not self.path.exists():
            return
        text = read_text(self.path, max_bytes=2 * 10**9)
        if not text:
            return
        indices = [{text: i for i, text in enumerate(texts)} for texts in self._texts.values()]
        shape = tuple(map(len, self.grid.axes.values()))
        try:
            header, *lines = csv.reader(io.StringIO(text))
        except csv.Error:
            header = []
        if header != self.header:
            raise self._refusal("has other columns, so it is not this sweep")
        for line in lines[: None if text.endswith("\n") else -1]:  # a last line without its end was cut off
            if not line or (len(line) == len(header) and line[-3]):  # a failed point is tried again
                continue
            if len(line) != len(header) or line[-1] != self.stamp:
                raise self._refusal("is from another study, or from this one before it or its files changed")
            try:
                index = [known[cell] for known, cell in zip(indices, line, strict=False)]
                values = [float(cell) if cell else None for cell in line[len(shape) : -3]]
            except (KeyError, ValueError):
                raise self._refusal(f"has a row ({', '.join(line[: len(shape)])}) that is not in this grid") from None
            yield Row(
                int(np.ravel_multi_index(index, shape)), dict(zip(self.results, values, strict=True)), warning=line[-2]
            )

    def _refusal(self, reason: str) -> InputError:
        return InputError(f"{self.path} {reason}. It is left as it is; name another file")

    def _cell(self, value: Any) -> str:
        """A value as text that no spreadsheet takes for a formula."""
        if isinstance(value, int | float):
            return repr(value).removesuffix(".0")  # so that 2 and 2.0 are one point
        text = (
            " ".join(str(value).split()) if isinstance(value, str | Path) else json.dumps(value, default=self._identity)
        )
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


def _short_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def _probes(study: Study) -> Array:
    """Points all through the domain and over its wall."""
    mesh = build_mesh(study.geometry.model_copy(update={"size": None}), study.units)
    corners = mesh.points[mesh.cells]
    inner = 0.75 * corners + 0.25 * corners.mean(axis=1, keepdims=True)
    return np.vstack([*inner, mesh.points[mesh.wall_triangles].mean(axis=1)])


def _identity(value: Any, probes: Callable[[], Array]) -> Any:
    """What matters of a value. Defaults are left out, so that a key added in a later release changes no fingerprint."""
    if isinstance(value, Section):
        known = type(value).__pydantic_fields__
        return {key: entry for key, entry in vars(value).items() if entry != known[key].default and key != "output"}
    if isinstance(value, Formula):
        return value.text
    if isinstance(value, Path):  # by content, so that a study can move with its files
        companion = value.with_suffix(_COMPANIONS.get(value.suffix.lower(), value.suffix))
        return [_digest(path) for path in dict.fromkeys([value, companion]) if path.is_file()]
    return _short_digest(" ".join(f"{number:.9g}" for number in evaluate(value, probes())))  # a function, by its values


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
