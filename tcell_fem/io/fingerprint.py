"""The stamp on a saved row, by which a row of another study, or of other files, is known."""

import hashlib
import json
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache, cached_property, partial
from itertools import islice
from pathlib import Path
from typing import Any

from tcell_fem.ensembles.sweep import TRIED_POINTS, Grid
from tcell_fem.ensembles.uncertainty.samples import Samples
from tcell_fem.errors import InputError
from tcell_fem.io import probes
from tcell_fem.meshing.imported.files import read_geometry
from tcell_fem.model import Formula, Geometry, Study
from tcell_fem.model.section import Section
from tcell_fem.readers.images.image_file import note_sources
from tcell_fem.readers.meshes.mesh_file import read_listing
from tcell_fem.sources import noted, recording

FORMAT = 1
REVISION = 2  # of the numbers; the stamps of the first have no such mark
FILES_REVISION = 3  # of the numbers of a row that reads any file
STAMP = r"v\d+(-r\d+)?-[0-9a-f]{12}"
_GEOMETRY_KEYS = ("geometry", "geometry.file", "geometry.regions_from", "geometry.patches_from")
_FIRST_COMPANIONS = {".node": ".ele", ".ele": ".node", ".xdmf": ".h5", ".xmf": ".h5"}


class StudyFingerprint(ABC):
    """A row's stamp covers the study, and every file that is read for the study or for the row's own values.

    Files count by their content, so that a study can move with them.
    """

    def __init__(self, study: Study) -> None:
        self._digest, self._mesh = cache(_digest), cache(partial(probes.mesh_of, study))
        self._sources: dict[Path, list[Path]] = {}  # all that is read for each file that a study names
        self._known: dict[Path, str] = {}  # the digest of each file that a stamp covers
        self._common = self._read(study, study.files)
        self._identity = self._json(study, self._sources.__getitem__, sort_keys=True, closely=True)

    @abstractmethod
    def stamp(self, place: int) -> str: ...

    def second_stamp(self, place: int) -> str:
        """What the second revision put on this row."""
        return self.stamp(place).replace(f"-r{FILES_REVISION}-", "-r2-")

    def check(self, files: list[Path]) -> None:
        """Refuse to go on if what was just read is not what the stamps say."""
        for path in files:
            if not path.is_file() or _digest(path) != self._known.get(path):
                raise InputError(f"{path} changed during the sweep; the rows from before that are saved")

    def _stamp_with(self, own: tuple[Path, ...], *functions: str) -> str:
        parts = ", ".join([self._identity, *(self._known[path] for path in own), *functions])
        revision = FILES_REVISION if self._common or own else REVISION
        return f"v{FORMAT}-r{revision}-{_short_digest(f'[{parts}]')}"

    def _read(self, study: Study, named: list[Path]) -> list[Path]:
        """What is read for those of `named` that this study uses. A file that cannot be used fails its rows later."""
        used = [path for path in named if path in study.files]
        for path in set(used) - self._sources.keys():
            with recording() as self._sources[path], suppress(InputError):
                if any(noted(path) in node.geometry.meshes for node in study.nodes.values()):
                    read_listing(path)
                elif path in study.images:
                    note_sources(path)
        return self._remembered([source for path in used for source in self._sources[path]])

    def _read_tags(self, study: Study) -> list[Path]:
        """What is read for each geometry whose tags may be in other files."""
        with recording() as files, suppress(InputError):
            for geometry in (node.geometry for node in study.nodes.values()):
                if geometry.regions_from or geometry.patches_from:
                    read_geometry(geometry)
        return self._remembered(files)

    def _remembered(self, files: list[Path]) -> list[Path]:
        self._known |= {path: self._digest(path) for path in files}
        return files

    def _json(
        self, value: Any, sources: Callable[[Path], list[Path]], sort_keys: bool = False, closely: bool = False
    ) -> str:
        """What matters of a value. Defaults are left out, so that a key added in a later release changes no stamp."""

        def identity(value: Any) -> Any:
            if isinstance(value, Section):
                known = type(value).__pydantic_fields__
                given = {
                    key: part for key, part in vars(value).items() if part != known[key].default and key != "output"
                }
                ordered = isinstance(value, Geometry) and value.surfaces is not None  # their order says which claims
                return given | {
                    key: list(given[key].items()) for key in ("surfaces", "walls") if ordered and key in given
                }
            if isinstance(value, Formula):
                return value.text
            if isinstance(value, Path):
                return [self._digest(path) for path in sources(value)]
            if not callable(value):
                return repr(value)
            numbers = probes.sums(value, self._mesh()) if closely else probes.first_values(value, self._mesh())
            return _short_digest(" ".join(f"{number:.9g}" for number in numbers))

        return json.dumps(value, default=identity, sort_keys=sort_keys)


class SampleFingerprint(StudyFingerprint):
    """All samples have one stamp, which also covers their ranges and their seed."""

    def __init__(self, samples: Samples) -> None:
        super().__init__(samples.study)
        self._identity += repr([[[each.key, each.low, each.high, each.log] for each in samples.ranges], samples.seed])
        self._stamp = self._stamp_with(tuple(self._read_tags(samples.study)))

    def stamp(self, place: int) -> str:
        return self._stamp


class Fingerprints(StudyFingerprint):
    """Of a grid, whose values may name files of their own, or be functions."""

    def __init__(self, grid: Grid) -> None:
        super().__init__(grid.study)
        self.grid = grid
        varied = {(axis, i): value for axis, values in enumerate(grid.axes.values()) for i, value in enumerate(values)}
        self._varied = {
            at: self._read(study, named)
            for at, value in varied.items()
            if (named := list(_files_in(value))) and (study := self._study_with(*at))
        }
        self._geometry_axes = [axis for axis, key in enumerate(grid.axes) if key.endswith(_GEOMETRY_KEYS)]
        self._tag_sources = self._tags_by_geometry()
        self._functions = {
            at: self.as_json(value, closely=True)
            for at, value in varied.items()
            if any(callable(part) and not isinstance(part, Formula) for part in _parts(value))
        }
        self._stamp = cache(self._stamp_with)

    def stamp(self, place: int) -> str:
        values = enumerate(self.grid.indices(place)) if self._functions else ()
        return self._stamp(self._own(place), *(self._functions[at] for at in values if at in self._functions))

    @cached_property
    def first_stamp(self) -> str:
        """What the first revision put on every row. It covers only the named files, and a companion to some."""
        identity = self._json([self.grid.study, *_first_varied(self.grid)], _first_sources, sort_keys=True)
        return f"v{FORMAT}-{_short_digest(identity)}"

    def beyond_first(self, place: int) -> tuple[Path, ...]:
        """The files read for this row for which `first_stamp` cannot vouch."""
        return tuple(path for path in (*self._common, *self._own(place)) if path not in self._first_covered)

    def as_json(self, value: Any, closely: bool = False) -> str:
        """A varied list, table or function as text. `closely` tells apart functions that differ in a small spot."""
        return self._json(value, _first_sources, closely=closely)

    @cached_property
    def _first_covered(self) -> set[Path]:
        named = [*self.grid.study.files, *_first_varied(self.grid)]
        return {path.absolute() for name in named for path in _first_sources(name)}

    def _own(self, place: int) -> tuple[Path, ...]:
        values = enumerate(self.grid.indices(place)) if self._varied else ()
        varied = (path for value in values for path in self._varied.get(value, ()))
        return (*varied, *self._tag_sources.get(self._geometry_at(place), ()))

    def _geometry_at(self, place: int) -> tuple[int, ...]:
        return tuple(self.grid.indices(place)[axis] for axis in self._geometry_axes)

    def _tags_by_geometry(self) -> dict[tuple[int, ...], list[Path]]:
        """The files that hold a geometry's tags depend on its keys together."""
        sources: dict[tuple[int, ...], list[Path]] = {}
        for place in range(self.grid.size):
            if (choice := self._geometry_at(place)) not in sources:
                with suppress(InputError):
                    sources[choice] = self._read_tags(self.grid.study_at(place))
        return sources

    def _study_with(self, axis: int, index: int) -> Study | None:
        """A sound study at some point that has this value."""
        for place in islice(self.grid.places_with(axis, index), TRIED_POINTS):
            with suppress(InputError):
                return self.grid.study_at(place)
        return None


def _parts(value: Any) -> Iterator[Any]:
    """What a varied value holds, at any depth."""
    if isinstance(value, Section | Mapping | list | tuple):
        for part in value if isinstance(value, list | tuple) else dict(value).values():
            yield from _parts(part)
    else:
        yield value


def _files_in(value: Any) -> Iterator[Path]:
    for part in _parts(value):
        with suppress(OSError):  # a formula may be too long for a name
            if isinstance(part, str | Path) and Path(part).exists():  # an image may be a folder
                yield Path(part).absolute()


def _first_sources(path: Path) -> list[Path]:
    companion = path.with_suffix(_FIRST_COMPANIONS.get(path.suffix.lower(), path.suffix))
    return [file for file in dict.fromkeys([path, companion]) if file.is_file()]


def _first_varied(grid: Grid) -> Iterator[Path]:
    for key, values in grid.axes.items():
        names_file = key.endswith((".file", ".hull", ".cells"))
        for value in values:
            name = value.get("cells") if isinstance(value, dict) else value if names_file else None
            if isinstance(name, str | Path) and Path(name).is_file():
                yield Path(name)


def _short_digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:12]


def _digest(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
