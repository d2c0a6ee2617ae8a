"""A study's keys in the units that a laboratory uses."""

import re

from tcell_fem.model import Units
from tcell_fem.model.quantities import DIFFUSIVITY, LENGTH, PER_LENGTH, RATE, RATIO, TIME, Dimension, lab_unit
from tcell_fem.plot.style import Unit, short

_OWNER = re.compile(r"(circulation\.sites\.[^.]+\.changes\.)?(arms\.[^.]+|circulation\.sites\.[^.]+|[^.]+)\.")
_INDEX, _SIZE_IN_FIELD = re.compile(r"\d*"), re.compile(r"bandwidth|voxel(\.\d)?")
_DIMENSIONS = {
    **dict.fromkeys(("binding", "unbinding", "cognate_unbinding", "forward", "backward"), RATE),
    **dict.fromkeys(("loss", "egress", "entry"), RATE),
    **dict.fromkeys(("radius", "size", "semi_axes", "lengths", "voxel", "release"), LENGTH),
    "kappa": PER_LENGTH,
    "diffusivity": DIFFUSIVITY,
    "residence": TIME,
}


def dimension_of(key: str) -> Dimension:
    """Of a dotted key, which may end in an index, a region or a patch. An unknown one counts as a pure number."""
    name, _, part = _OWNER.sub("", key, count=1).partition(".")
    if name == "patches":
        name, part = "kappa", part.partition(".")[2]
    if _SIZE_IN_FIELD.fullmatch(part):
        return LENGTH
    if _INDEX.fullmatch(part):
        return _DIMENSIONS.get(name, RATIO)
    of_the_field = part == "mean" or part.startswith("regions.")
    return _DIMENSIONS.get(name, RATIO) if of_the_field and name != "release" else RATIO  # whose field is a weight


def key_unit(key: str, units: Units) -> Unit:
    """It has no name for a pure number."""
    return Unit(*lab_unit(dimension_of(key), units.metres, units.seconds))


def amount(unit: Unit, *values: float) -> str:
    """A value, or "low to high", and then the unit."""
    return f"{' to '.join(told_apart(unit, *values))} {unit.name}".rstrip()


def told_apart(unit: Unit, *values: float) -> list[str]:
    """In the unit: to three digits, or as many more as it takes for values that differ to look different."""
    scaled = [value * unit.factor for value in values]
    texts = [short(value) for value in scaled]
    for digits in range(4, 10):
        if len(set(texts)) < len(set(scaled)):
            texts = [f"{value:.{digits}g}" for value in scaled]
    return texts
