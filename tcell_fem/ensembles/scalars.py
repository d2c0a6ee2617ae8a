"""The keys of a study that are one number, and so can be fitted, or drawn from a range."""

import math
import re
from collections.abc import Sequence
from typing import Any

from tcell_fem.errors import InputError
from tcell_fem.model import Study
from tcell_fem.model.quantities import has_unit
from tcell_fem.model.study import value_at

_KINETIC = re.compile(r"kinetics\.\w+|arms\.[^.]+\.(scheme|stages|activates|(un)?binding|forward|backward)(\.\d+)?")
_SCALE = re.compile(r"cells\.(diffusivity|loss|egress)|boundary\.(kappa|patches\.[^.]+)|apc\.\w+|arms\.[^.]+\.density")
_OF_BLOOD = re.compile(r"circulation\.(entry|loss|sites\.[^.]+\.(entry|residence))")
_OF_A_COPY = re.compile(r"^circulation\.sites\.([^.]+)\.changes\.")
_NUMERICAL = re.compile(r"(units|solver|output)(\..*)?|geometry\.size")


def keeps_matrices(key: str, value: Any) -> bool:
    """Whether studies with such values of the key differ only in their `Rates`."""
    if _KINETIC.fullmatch(key := _OF_A_COPY.sub("", key)) or _OF_BLOOD.fullmatch(key):
        return True
    number = has_unit(value) if isinstance(value, str) else isinstance(value, int | float) and abs(value) < math.inf
    return number and bool(_SCALE.fullmatch(key))


def scalar(study: Study, key: str) -> float:
    """The value that is in force, be it given or a default. It is an error unless it can take any in a range."""
    if not isinstance(key, str) or _NUMERICAL.fullmatch(_OF_A_COPY.sub("", key)):
        raise InputError("is not a parameter of the model; choose a rate, a length or a density", str(key))
    value = _in_force(study, key)
    if value == "":
        study.replace({key: 1.0})  # which explains a key that is unknown, or has no meaning here
        raise InputError("has no value in the study; give it one to start from", key)
    if isinstance(value, int):
        raise InputError("is not a scalar that can vary smoothly; try each of its values in turn, or sweep them", key)
    if not isinstance(value, float):
        parts = f", such as {key}.0" if isinstance(value, tuple) else ""
        raise InputError(f"is not a scalar in this study; choose a key that is one number{parts}", key)
    return value


def bounds(study: Study, key: str, ends: Sequence[Any]) -> tuple[float, float]:
    """In the study's units, from two numbers or quantities that the key would take."""
    # To `replace`, None removes a key, and its default would pass for the bound.
    low, high = (None if end is None else _in_force(study.replace({key: end}), key) for end in ends)
    if not (isinstance(low, float) and isinstance(high, float) and -math.inf < low < high < math.inf):
        shown = " and ".join(f"{end:g}" if isinstance(end, float) else repr(str(end)[:40]) for end in ends)
        raise InputError(f"needs two finite numbers or quantities, the lower one first, not {shown}", key)
    return low, high


def _in_force(study: Study, key: str) -> Any:
    if (copy := _OF_A_COPY.match(key)) and copy[1] in study.nodes:
        return _in_force(study.nodes[copy[1]], key[copy.end() :])
    defaults: dict[str, Any] = {study.arm_key(arm, "density"): arm.density for arm in study.all_arms}
    defaults |= {"kinetics.cognate_unbinding": study.all_arms[1].unbinding} if study.kinetics else {}
    value = defaults.get(key, value_at(study, key))
    return study.boundary.kappa if value == "" and re.fullmatch(r"boundary\.patches\.[^.]+", key) else value
