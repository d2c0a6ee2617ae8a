"""The tables of a study other than its kinetics."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import PlainValidator, ValidationInfo, field_validator, model_validator

from tcell_fem.errors import InputError
from tcell_fem.model.fields import (
    Columns,
    Field,
    Lengths,
    NumberOrName,
    Release,
    by_name,
    check_scale,
    field,
    reads_field,
)
from tcell_fem.model.quantities import DIFFUSIVITY, LENGTH, PER_LENGTH, RATE, RATIO, TIME, unit_size
from tcell_fem.model.section import (
    File,
    Length,
    LengthUnit,
    Ratio,
    Section,
    Time,
    TimeUnit,
    counts,
    file_path,
    is_list,
    reads,
)
from tcell_fem.model.selection import Select

MAX_DOFS = 3_000_000
MAX_DEGREE = 7
MAX_TIMES = 10_000
MAX_SEARCHERS = 10**9
RTOL_RANGE = (1e-10, 0.1)


class Units(Section):
    """What a bare number means, in the study and in its results. The defaults are the paper's scales."""

    length: LengthUnit = "1 mm"
    time: TimeUnit = "3 min"

    @property
    def metres(self) -> float:
        return unit_size(self.length, LENGTH)

    @property
    def seconds(self) -> float:
        return unit_size(self.time, TIME)

    @property
    def hours(self) -> float:
        return self.seconds / 3600

    def lengths_per(self, unit: str) -> float:
        """The factor that takes a file's coordinates, which are in `unit`, to these units."""
        return float(f"{unit_size(unit, LENGTH) / self.metres:.15g}")


class Cells(Section):
    """The free T cells: how they move, how fast they are lost or let out by sinuses, and where they start."""

    diffusivity: Annotated[Field, reads_field(DIFFUSIVITY, sign="positive")]
    loss: Annotated[Field, reads_field(RATE)]
    release: Release
    attraction: Annotated[Field, reads_field(RATIO, sign="any")] = 0.0
    egress: Annotated[Field, reads_field(RATE)] = 0.0


_NEEDS = {
    "radial": "radius",
    "ball": "radius",
    "ellipsoid": "semi_axes",
    "box": "lengths",
    "file": "unit",
    "hull": "unit",
    "surfaces": "unit",
    "image": "image",
}
_TAKES = {
    "file": ("regions_from", "patches_from"),
    "hull": ("columns", "voxel", "select", "sheet"),
    "image": ("voxel", "labels", "walls", "channel", "series", "frame", "threshold"),
    "surfaces": ("walls",),
}
_SOURCES = ("shape", "file", "hull", "image", "surfaces")
_RESERVED = ("untagged", "xmin", "xmax", "ymin", "ymax", "zmin", "zmax")
_LABEL = counts(2**53, least=0)


def _labels(value: Any) -> tuple[int | str, ...]:
    """Numbers, or the names that the image gives them."""
    labels = tuple(value) if is_list(value) else (value,)
    labels = tuple(each if isinstance(each, str) else _LABEL.func(each) for each in labels)  # type: ignore[call-arg]
    if not labels or 0 in labels:
        raise InputError("must be a label other than 0, which is the background, or a list such as [2, 3]")
    return labels


def _parts(read: Callable[[Any], Any], example: str, table: Any) -> dict[str, Any]:
    """Regions or walls, by their names."""
    if not isinstance(table, Mapping) or not (parts := by_name(read, table)):
        raise InputError(f"must be a table of names, such as {example}")
    for name in parts:
        if name in _RESERVED or name.isdecimal() or not name.strip():
            raise InputError("is a name that the mesh needs for itself; choose another", name)
    return parts


_label_table = partial(_parts, _labels, "{ paracortex = 1, follicle = [2, 3] }")
_surface_table = partial(_parts, file_path, '{ capsule = "a.stl", follicle = "b.stl" }')


class Geometry(Section):
    """The T cell zone.

    It is a built-in `shape`, a mesh or surface `file`, the convex `hull` of a cell table, a label `image`, or several
    `surfaces`.
    """

    shape: Literal["radial", "ball", "ellipsoid", "box"] | None = None
    radius: Length | None = None
    semi_axes: Lengths | None = None
    lengths: Lengths | None = None
    file: File | None = None
    hull: File | None = None
    unit: LengthUnit | None = None
    columns: Columns | None = None
    size: Length | None = None
    regions_from: str | None = None
    patches_from: File | None = None
    voxel: Lengths | None = None
    select: Select = None
    sheet: str | None = None
    image: File | None = None
    labels: Annotated[dict[str, tuple[int | str, ...]], PlainValidator(_label_table)] | None = None
    channel: NumberOrName | None = None
    series: NumberOrName | None = None
    frame: Annotated[int, counts(1_000_000)] | None = None
    threshold: Annotated[float, reads(RATIO, sign="any")] | None = None
    surfaces: Annotated[dict[str, Path], PlainValidator(_surface_table)] | None = None
    walls: Any = None  # like `surfaces` or like `labels`, whichever it goes with

    @field_validator("walls")
    @classmethod
    def _like_regions(cls, walls: Any, given: ValidationInfo) -> dict[str, Any]:
        return _label_table(walls) if given.data.get("image") else _surface_table(walls)

    @property
    def meshes(self) -> list[Path]:
        """The files of meshes and surfaces that it is made from."""
        if self.surfaces is None:
            return [self.file] if self.file else []
        return [*self.surfaces.values(), *(self.walls or {}).values()]

    @property
    def kind(self) -> str:
        """Its shape, or else the key that it is made from."""
        return self.shape or next(key for key in _SOURCES if getattr(self, key) is not None)

    def outdated_by(self, changes: Mapping[str, Any]) -> list[str]:
        """The keys that lose their meaning if these dotted changes make it a geometry of another kind."""
        sources = [key for key in _SOURCES if changes.get(f"geometry.{key}") is not None]
        kind = str(changes["geometry.shape"]) if sources == ["shape"] else "".join(sources)
        kept = ("size", _NEEDS.get(kind), *(_TAKES.get(kind, ()) if kind == self.kind else ()))
        return [f"geometry.{key}" for key, value in self if kind and value is not None and key not in kept]

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        sources = [key for key in _SOURCES if getattr(self, key) is not None]
        if len(sources) != 1:
            raise InputError(f"needs exactly one of {', '.join(_SOURCES)}; it has {' and '.join(sources) or 'none'}")
        if (kind := self.kind) == "hull":
            check_scale(self.unit, self.voxel)
        elif getattr(self, _NEEDS[kind]) is None:
            example = ', such as unit = "um"' if _NEEDS[kind] == "unit" else ""
            raise InputError(f"is missing; a {kind} geometry needs it{example}", _NEEDS[kind])
        for key, value in self:
            if value is not None and key not in (sources[0], "size", _NEEDS[kind], *_TAKES.get(kind, ())):
                hint = ', or give voxel = ["2 um", "2 um", "5 um"]' if (kind, key) == ("image", "unit") else ""
                article = "an" if kind[0] in "ei" else "a"
                raise InputError(f"has no meaning for {article} {kind} geometry; remove it{hint}", key)
        return self


_kappa = partial(field, dimension=PER_LENGTH, infinite=True)


class Boundary(Section):
    """The wall: κ = 0 reflects and κ = inf absorbs. `patches` replace `kappa` on named parts of it."""

    kappa: Annotated[Field, PlainValidator(_kappa)]
    patches: Annotated[dict[str, Field], PlainValidator(partial(by_name, _kappa))] | None = None


class Solver(Section):
    """The accuracy wanted, and how to reach it."""

    rtol: Ratio = 1e-3
    method: Literal["auto", "full", "projected"] = "auto"
    max_dofs: Annotated[int, counts(MAX_DOFS, least=1000)] = 400_000
    degree: Annotated[int, counts(MAX_DEGREE, least=2)] | None = None

    @field_validator("rtol")
    @classmethod
    def _reachable(cls, rtol: float) -> float:
        if not RTOL_RANGE[0] <= rtol <= RTOL_RANGE[1]:
            raise InputError(f"must lie between {RTOL_RANGE[0]} and {RTOL_RANGE[1]}, not {rtol}")
        return rtol


class Output(Section):
    """Snapshot times (by default chosen to cover the evolution), and the numbers m for the first of m cells."""

    times: tuple[Time, ...] | None = None
    searchers: tuple[Annotated[int, counts(MAX_SEARCHERS)], ...] = ()

    @field_validator("times", "searchers")
    @classmethod
    def _not_too_many(cls, values: tuple[Any, ...] | None) -> tuple[Any, ...] | None:
        if values and len(values) > MAX_TIMES:
            raise InputError(f"lists more than the limit of {MAX_TIMES:,} values")
        return values
