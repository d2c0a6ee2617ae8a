"""What a data table may call its outcomes, its curves and the keys of a study, and how it may spell them."""

from collections.abc import Collection
from typing import Any

from tcell_fem.model import Study
from tcell_fem.model.circulation import BLOOD, column_of
from tcell_fem.model.observations import CENSORED, REMAINING
from tcell_fem.readers.tables.spreadsheet_errors import is_not_available

TIME, OUTCOME, SD, CELLS = "time", "outcome", "sd", "cells"
BY_PATCH = "exit_"

_GAPS = {"", "na", "n/a", "<na>", "nan", "null", "none", "-", "--", "–", "—"}
_NAMED_BY_USERS = ("patches", "regions", "labels", "walls", "surfaces")  # tables whose keys keep their case


def outcomes_of(study: Study) -> list[str]:
    return [*study.activations, "lost", "exit", CENSORED]


def fluxes_of(study: Study) -> list[str]:
    return outcomes_of(study)[:-1]


def curves_of(study: Study) -> list[str]:
    """The columns of flux.csv, but for those of patches, which only the mesh knows; and `remaining`."""
    arms = [arm for node in study.nodes.values() for arm in node.all_arms]
    stages = (f"bound_{arm.name}_{stage + 1}" for arm in arms for stage in range(arm.stages - arm.activates))
    sites = [BLOOD, *study.circulation.entries] if study.circulation else []
    totals = [*(f"cumulative_{name}" for name in fluxes_of(study)), REMAINING, "free", "bound"]
    return [*fluxes_of(study), *totals, *map(column_of, sites), *dict.fromkeys(stages)]


def among(name: str, choices: Collection[str]) -> str | None:
    """The choice of this name or, failing that, the only one that differs just in case, spaces or underscores."""
    if name in choices:
        return name
    alike = [choice for choice in choices if _folded(choice) == _folded(name)]
    return alike[0] if len(alike) == 1 else None


def patch_curve(name: str) -> str | None:
    """The column of flux.csv, if this is the exit through a patch."""
    return BY_PATCH + name[len(BY_PATCH) :] if name.lower().startswith(BY_PATCH) and name[len(BY_PATCH) :] else None


def is_curve(name: str, curves: Collection[str]) -> bool:
    return bool(among(name, curves) or patch_curve(name))


def study_key(name: str, study: Study) -> str:
    """A dotted key, in the case that the study has."""
    node: Any = study.to_dict()
    parts: list[str] = []
    for part in map(str.strip, name.split(".")):
        if isinstance(node, list):  # arms and sites go by their names
            node = {entry["name"]: entry for entry in node if isinstance(entry, dict)}
        entries = node if isinstance(node, dict) else {}
        parts.append(among(part, entries) or (part if parts and parts[-1] in _NAMED_BY_USERS else part.lower()))
        node = entries.get(parts[-1])
    return ".".join(parts)


def is_gap(field: str) -> bool:
    """Whether a field says that there is no value."""
    return field.strip().lower() in _GAPS or is_not_available(field.upper())


def _folded(name: str) -> str:
    return " ".join(name.casefold().replace("_", " ").split())
