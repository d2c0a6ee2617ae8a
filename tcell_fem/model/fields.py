"""Coefficients that may vary in space."""

from collections.abc import Callable, Mapping
from functools import partial
from numbers import Integral
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

from pydantic import PlainValidator, model_validator

from tcell_fem.errors import InputError, blaming
from tcell_fem.model.formula.expression import Formula
from tcell_fem.model.quantities import LENGTH, RATIO, Dimension, has_unit, number
from tcell_fem.model.section import File, Length, LengthUnit, Section, counts, is_list, listed, reads, suggestion
from tcell_fem.model.selection import Select

UNSAVED = "python_function"  # the key that stands for one in a saved study
_NOT_SAVED = "it was a Python function, which a saved study cannot hold; supply it again"
_FROM_ONE = counts(1_000_000)


def _columns(value: Any) -> tuple[str, ...]:
    names = listed(str, value, "the three column names of x, y and z", range(3, 4))
    if len(set(names)) < 3 or not all(isinstance(name, str) for name in value):
        raise InputError('must name three different columns, such as ["X", "Y", "Z"]')
    return names


def _three_lengths(value: Any) -> tuple[float, ...]:
    return listed(partial(number, dimension=LENGTH, sign="positive"), value, "three lengths", range(3, 4))


def _number_or_name(value: Any) -> int | str:
    return value if isinstance(value, str) else _FROM_ONE.func(value)  # type: ignore[call-arg]


def _patch_name(value: Any) -> str:
    if isinstance(value, bool) or not isinstance(value, str | Integral):
        raise InputError('must be the name or the tag number of one patch, such as "hev"')
    return str(value)


NumberOrName = Annotated[int | str, PlainValidator(_number_or_name)]  # of an image's channel or series
Columns = Annotated[tuple[str, ...], PlainValidator(_columns)]
Lengths = Annotated[tuple[float, float, float], PlainValidator(_three_lengths)]


def check_scale(unit: str | None, voxel: tuple[float, ...] | None) -> None:
    """A cell table's positions are lengths, or they count voxels."""
    if unit is None and voxel is None:
        raise InputError(
            'is missing; a cell table needs it, such as unit = "um", or, if its positions count voxels, '
            'their size, such as voxel = ["0.5 um", "0.5 um", "2 um"]',
            "unit",
        )
    if unit is not None and voxel is not None:
        raise InputError("takes the place of `unit`; remove one of them", "voxel")


class Regions(Section):
    """One value for each region of the mesh, by name or tag number."""

    regions: dict[Any, Any]


class MeshData(Section):
    """An array stored in the mesh file: constant on each cell, or linear between vertices."""

    mesh_data: str


class DataField(Section):
    """A field that is made from a file of measurements, and scaled to a `mean` over the domain: by default, 1."""

    file_key: ClassVar[str]
    mean: Any = None  # its dimension is the field's, so `field` reads it

    @property
    def file(self) -> Path:
        return getattr(self, self.file_key)

    @property
    def scale(self) -> float:
        return 1.0 if self.mean is None else self.mean


class CellDensity(DataField):
    """A Gaussian kernel density of cell positions, corrected at the boundary."""

    file_key = "cells"
    cells: File
    unit: LengthUnit | None = None
    bandwidth: Length
    columns: Columns | None = None
    voxel: Lengths | None = None
    select: Select = None
    sheet: str | None = None

    @model_validator(mode="after")
    def _scaled(self) -> Self:
        check_scale(self.unit, self.voxel)
        return self


class ImageField(DataField):
    """An image's intensity above a background, wherever the image's own coordinates put it."""

    file_key = "image"
    image: File
    channel: NumberOrName | None = None
    series: NumberOrName | None = None
    frame: Annotated[int, _FROM_ONE] | None = None
    voxel: Lengths | None = None
    background: Annotated[float, reads(RATIO, sign="any")] = 0.0


class PatchRelease(Section):
    """Cells start evenly over a patch of the wall, which is given by its name or its tag number."""

    patch: Annotated[str, PlainValidator(_patch_name)]


Field = float | Formula | Regions | MeshData | DataField | Callable[..., Any]
Point = tuple[float, float, float]

_TABLES: dict[str, type[Section]] = {
    "regions": Regions,
    "mesh_data": MeshData,
    "cells": CellDensity,
    "image": ImageField,
}


def field(value: Any, dimension: Dimension, **rules: Any) -> Any:
    """Read any form of FIELD. `rules` are those of `number`."""
    if isinstance(value, Mapping):
        value = _table(value)
    if isinstance(value, str) and not has_unit(value):
        value = Formula(value)
    if isinstance(value, Formula):
        return number(value.text, dimension, **rules) if value.is_constant else value
    if isinstance(value, Regions):
        read = partial(number, dimension=dimension, **{**rules, "infinite": False})
        return Regions(regions=by_name(read, value.regions, "regions."))
    if isinstance(value, DataField) and value.mean is not None:
        with blaming("mean"):
            return value.model_copy(update={"mean": number(value.mean, dimension, **{**rules, "infinite": False})})
    if isinstance(value, MeshData | DataField) or callable(value):
        return value
    return number(value, dimension, **rules)


def by_name(read: Callable[[Any], Any], table: Any, prefix: str = "") -> dict[str, Any]:
    """A table keyed by the names or tag numbers of a mesh."""
    if not isinstance(table, Mapping):
        raise InputError("must be a table such as { hilum = 1.0, 7 = 0.5 }")
    values: dict[str, Any] = {}
    for name, value in table.items():
        try:
            values |= {} if value is None else {str(name): read(value)}
        except InputError as error:
            raise InputError(error.message, f"{prefix}{name}.{error.key}".rstrip(".")) from None
    return values


def _table(value: Mapping[Any, Any]) -> Section:
    for key, kind in _TABLES.items():
        if value.get(key) is not None:
            return kind(**{str(name): entry for name, entry in value.items()})
    if UNSAVED in value:
        raise InputError(_NOT_SAVED)
    raise InputError(f"is a table of an unknown kind; {suggestion(str(next(iter(value), '')), _TABLES)}")


class _Unsaved:
    """Stands for a Python function in a study that was read back from a result."""

    def __init__(self, name: str) -> None:
        self.__qualname__ = name

    def __call__(self, *coordinates: Any) -> Any:
        raise ValueError(_NOT_SAVED)


def restored(value: Any) -> Any:
    """A saved study's tables, which can be read though the Python functions in them can no longer be called."""
    if isinstance(value, list):
        return [restored(entry) for entry in value]
    if not isinstance(value, dict):
        return value
    if isinstance(value.get(UNSAVED), str):
        return _Unsaved(value[UNSAVED])
    return {key: restored(entry) for key, entry in value.items()}


def _release(value: Any) -> Any:
    if isinstance(value, PatchRelease) or (isinstance(value, str) and value == "uniform"):
        return value
    if isinstance(value, Mapping) and value.get("patch") is not None:
        return PatchRelease(**{str(name): entry for name, entry in value.items()})
    if is_list(value):
        return listed(partial(number, dimension=LENGTH, sign="any"), value, "three coordinates", range(3, 4))
    try:
        result = field(value, RATIO)
    except InputError as error:
        raise InputError(
            f'must be a point [x, y, z], "uniform", {{ patch = … }} or a field; as a field, {error.message}', error.key
        ) from None
    if result == 0:
        raise InputError('releases no cells; give a point [x, y, z], "uniform" or a positive field')
    return result


def reads_field(dimension: Dimension, **rules: Any) -> PlainValidator:
    return PlainValidator(partial(field, dimension=dimension, **rules))


Density = Annotated[Field, reads_field(RATIO)]
Release = Annotated[Point | str | PatchRelease | Field, PlainValidator(_release)]
