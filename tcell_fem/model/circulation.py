"""The body around the node: the blood, and the other sites that T cells enter from it."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Self

from pydantic import PlainValidator, field_validator, model_validator

from tcell_fem.errors import InputError
from tcell_fem.model.quantities import TIME
from tcell_fem.model.section import Name, Rate, Section, reads

NODE, BLOOD = "node", "blood"  # what results call the study's own node, and the blood
MAX_SITES = 30
_OF_A_NODE = {"kinetics": 1, "apc": 1, "arms": 2, "cells": 1, "geometry": 1, "boundary": 1}  # the dots in their keys


def _changes(table: Any) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise InputError('must be a table of study keys, such as { "kinetics.cognate_ratio" = 0 }')
    changes = dict(_dotted(table))
    for key in changes:
        if key.split(".")[0] not in _OF_A_NODE:
            raise InputError(f"is not a key of a node; a site may change {', '.join(_OF_A_NODE)}", key[:80])
    return changes


def _dotted(table: Mapping[Any, Any], above: str = "") -> Iterator[tuple[str, Any]]:
    """A dotted key without quotes makes nested tables; this joins them again, down to the study's keys."""
    for name, value in table.items():
        key, value = f"{above}{name}", vars(value) if isinstance(value, Section) and not above else value
        if isinstance(value, Mapping) and key.count(".") < _OF_A_NODE.get(key.split(".")[0], 0):
            yield from _dotted(value, f"{key}.")
        else:
            yield key, None if isinstance(value, str) and not value else value


class Site(Section):
    """Another place that T cells enter from the blood, at the rate `entry`.

    It is a well-mixed organ, in which they stay for a mean time of `residence`; or the study's node with some
    `changes`, such as ``{"kinetics.cognate_ratio": 0}``.
    """

    name: Name
    entry: Rate
    residence: Annotated[float, reads(TIME, sign="positive")] | None = None
    changes: Annotated[dict[str, Any], PlainValidator(_changes)] | None = None

    @field_validator("name")
    @classmethod
    def _usable_name(cls, name: str) -> str:
        if name.casefold() in (NODE, BLOOD):
            raise InputError(f"{name!r} is taken: results call the study's own node {NODE!r}, and the blood {BLOOD!r}")
        return name

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.residence is None) == (self.changes is None):
            raise InputError(
                f"{self.name} has {'neither' if self.changes is None else 'both'} of `residence` and `changes`; give "
                'residence = "6 h" for a well-mixed organ, or changes = { … } for a copy of the node'
            )
        return self


class Circulation(Section):
    """T cells start in the blood, where they are lost at the rate `loss`. They enter the study's node at `entry`."""

    entry: Rate
    loss: Rate = 0.0
    sites: tuple[Site, ...] = ()

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        names = [site.name.casefold() for site in self.sites]
        if len(names) > MAX_SITES:
            raise InputError(f"lists more than the limit of {MAX_SITES}; join like sites, and add their rates", "sites")
        if twice := [site.name for site in self.sites if names.count(site.name.casefold()) > 1]:
            raise InputError(f"two sites are called {twice[0]!r}; give each its own name", "sites")
        return self

    @property
    def organs(self) -> tuple[Site, ...]:
        return tuple(site for site in self.sites if site.changes is None)

    @property
    def entries(self) -> dict[str, float]:
        """Into each site: the study's node, its copies, and then the organs."""
        sites = sorted(self.sites, key=lambda site: site.changes is None)
        return {NODE: self.entry} | {site.name: site.entry for site in sites}


def column_of(site: str) -> str:
    """Of flux.csv: the share of cells that is in a site, or in the blood."""
    return f"in_{site}"


def site_key(name: str, key: str | None = None) -> str:
    """The study key that stands for `key` in this site's copy of the node."""
    if name == NODE:
        return key or ""
    return f"circulation.sites.{name}.changes" + (f".{key}" if key else "")
