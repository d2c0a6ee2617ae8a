"""What a computation gives back. Times and lengths are in the study's units."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from html import escape
from itertools import starmap
from typing import Any

from tcell_fem.arrays import Array
from tcell_fem.model import Study
from tcell_fem.results.fields import Fields
from tcell_fem.version import __version__

FORMAT = 1  # of summary.json, and so of a result folder
NOTICED = 0.95  # the leading arm's contacts are spoken of if they slow the tracks to less than this

Elasticities = dict[str, dict[str, dict[str, float | None]]]  # outcome → statistic → study key → d ln / d ln


@dataclass(frozen=True)
class Passage:
    """The chance of an outcome, and the mean and standard deviation of its time, given that it happens.

    The times are None if it cannot happen, or is too rare for the mesh to tell from that.
    """

    probability: float
    mean_time: float | None
    std_time: float | None


@dataclass(frozen=True)
class Outcome(Passage):
    """A `Passage` with the estimated absolute error of each of its numbers."""

    error: Passage


@dataclass(frozen=True)
class FirstOf(Passage):
    """The earliest activation by the arm `outcome` among `searchers` independent cells."""

    searchers: int
    outcome: str
    error: Passage | None = None  # None in a folder that was saved without it


@dataclass(frozen=True)
class SiteNumbers:
    """A site's share of the activations by `study.focus`, a cell's mean number of visits to it, and their mean length.

    The share is None if nothing activates anywhere. A visit also ends when the cell is activated or lost.
    """

    share: float | None
    visits: float
    mean_stay: float


@dataclass(frozen=True)
class SiteStatistics(SiteNumbers):
    """With the estimated absolute error of each number."""

    error: SiteNumbers


@dataclass(frozen=True)
class Motion:
    """The share of their time that cells are bound, and the motility coefficient of tracks that include that time."""

    bound_share: float
    motility: float
    motility_um2_per_min: float

    def __str__(self) -> str:
        bound = "over 99%" if self.bound_share > 0.99 else percent(self.bound_share)
        motility = float(f"{self.motility_um2_per_min:.2g}")
        return f"bound {bound} of the time, with a motility coefficient of {motility:g} µm²/min"


@dataclass(frozen=True)
class Tracks(Motion):
    """What a microscope would see of the searching cells in a node, without their contacts with `study.focus`."""

    with_leading_arm: Motion  # with those contacts too


@dataclass(frozen=True)
class MeshSize:
    """`dofs` counts the nodes of one field."""

    cells: int
    dofs: int
    volume: float
    degree: int | None = None  # of the elements; None in a folder that was saved without it


@dataclass(frozen=True)
class Snapshot:
    """The estimated share of the "free", "bound" and "activated" cells that is misplaced: the relative L1 error."""

    time: float
    error: dict[str, float]


@dataclass(frozen=True, eq=False)
class NodeFields:
    """What a run saves of one node, with the estimated errors. `study` is that of one visit to it."""

    study: Study
    fields: Fields
    snapshots: tuple[Snapshot, ...]
    map_error: Mapping[str, float]


@dataclass(frozen=True)
class Stepping:
    """The time-stepped route to the statistics, and its checks."""

    method: str  # "full" or "projected"
    steps: int
    unknowns: int  # per field, in the system that was stepped
    mass_defect: float  # the most by which the cells and the outcomes so far ever failed to add up to 1
    undershoot: float  # the lowest free density in any snapshot, as a positive fraction of that snapshot's highest
    outcomes: dict[str, Passage]


class Tabulated:
    """A result that prints, and shows in a notebook, as tables with some notes under them."""

    def _shown(self) -> tuple[list[list[list[str]]], list[str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        (tables, notes), lines = self._shown(), list[str]()
        for rows in tables:
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines += ("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)
        return "\n".join([*lines, *notes])

    def _repr_html_(self) -> str:
        (tables, notes), page = self._shown(), ""
        for table in tables:
            head, *body = ([escape(text) for text in row] for row in table)
            rows = "".join(f"<tr><td>{'</td><td>'.join(row)}</td></tr>" for row in body)
            page += f"<table><tr><th>{'</th><th>'.join(head)}</th></tr>{rows}</table>"
        return f"{page}<p>{'<br>'.join(map(escape, notes))}</p>"


@dataclass(frozen=True, repr=False)
class Statistics(Tabulated):
    """Where the cells end up and how long that takes, from stationary solves."""

    study: Study
    outcomes: dict[str, Outcome]  # each activating arm, "lost" and "exit"
    exit_by_patch: Mapping[str, Passage]  # each an `Outcome`, unless its folder was saved without the errors
    specificity: float | None  # the share of all activations that are by `study.focus`, if several arms activate
    contact_time: dict[str, float | None]  # by arm: the mean time from binding until a cell is free or activated
    mesh: MeshSize
    accuracy: float  # the largest estimated relative error of an activation statistic
    warnings: tuple[str, ...]
    sites: Mapping[str, SiteStatistics] = field(default_factory=dict, kw_only=True)  # of a circulation
    # By node: "node" and its copies. It is empty for a folder that was saved without them.
    tracks: Mapping[str, Tracks] = field(default_factory=dict, kw_only=True)

    def to_dict(self) -> dict[str, Any]:
        """The content of summary.json."""
        units = self.study.units
        summary = {
            "format": FORMAT,
            "version": __version__,
            "study": self.study.to_dict(),
            "units": {"length": units.length, "time": units.time, "metres": units.metres, "seconds": units.seconds},
            "outcomes": {name: asdict(outcome) for name, outcome in self.outcomes.items()},
            "specificity": self.specificity,
            "exit_by_patch": {name: asdict(passage) for name, passage in self.exit_by_patch.items()},
            "contact_time": self.contact_time,
            "tracks": {name: asdict(tracks) for name, tracks in self.tracks.items()},
            "mesh": asdict(self.mesh),
            "accuracy": self.accuracy,
            "warnings": list(self.warnings),
        }
        if len(self.study.activations) < 2:
            del summary["specificity"]
        if self.sites:
            summary["sites"] = {name: asdict(site) for name, site in self.sites.items()}
        return summary

    def seen(self) -> list[str]:
        """The `tracks` as sentences. Nodes that look alike share one."""
        nodes = dict[str, list[str]]()
        for name, tracks in self.tracks.items():
            nodes.setdefault(str(tracks), []).append(name)
        sentences = []
        for text, names in nodes.items():
            sentences.append(f"A microscope would see searching cells{self._within(names)} {text}.")
        for name, tracks in self.tracks.items():
            if tracks.with_leading_arm.motility < NOTICED * tracks.motility:
                contacts = f"Counting {self.study.focus} contacts too"
                sentences.append(f"{contacts}, cells{self._within([name])} are {tracks.with_leading_arm}.")
        return sentences

    def _within(self, nodes: list[str]) -> str:
        return f" in {' and '.join(nodes)}" if self.sites else ""

    def table(self) -> list[list[str]]:
        """The outcomes as text, under a row of headings."""
        return self._table("outcome", self.possible_outcomes)

    @property
    def possible_outcomes(self) -> dict[str, Outcome]:
        """All of them; but in a circulation, a cell that exits a node goes on searching."""
        return {name: outcome for name, outcome in self.outcomes.items() if name != "exit" or not self.sites}

    def tables(self) -> list[list[list[str]]]:
        """That table; one of the exit by patch, if any cell leaves; and one of the sites, if there are any."""
        by_patch = self.exit_by_patch and self.outcomes["exit"].probability != 0
        tables = [self.table()] + ([self._table("exit through", self.exit_by_patch)] if by_patch else [])
        return tables + ([self._site_table()] if self.sites else [])

    def _site_table(self) -> list[list[str]]:
        hours, rows = self.study.units.hours, [["site", "share of activations", "visits", "mean stay", "stay (h)"]]
        for name, site in self.sites.items():
            numbers = (with_error(getattr(site, key), error) for key, error in vars(site.error).items())
            rows.append([name, *numbers, _supported(site.mean_stay * hours, site.error.mean_stay * hours)])
        return rows

    def _table(self, heading: str, passages: Mapping[str, Passage]) -> list[list[str]]:
        hours = self.study.units.hours
        rows = [[heading, "probability", "mean time", "std time", "mean (h)", "std (h)"]]
        for name, found in passages.items():
            error = getattr(found, "error", None) or Passage(0.0, None, None)
            times = [(found.mean_time, error.mean_time), (found.std_time, error.std_time)]
            in_hours = [_supported(time and time * hours, doubt and doubt * hours) for time, doubt in times]
            rows.append(
                [name, with_error(found.probability, error.probability), *starmap(with_error, times), *in_hours]
            )
        return rows

    def _shown(self) -> tuple[list[list[list[str]]], list[str]]:
        tables = [self.table()] + ([self._site_table()] if self.sites else [])
        return tables, [f"Times are in units of {self.study.units.time}.", *self.seen(), *self.warnings]


@dataclass(frozen=True, repr=False, eq=False)
class Result(Statistics):
    """The statistics, and the whole evolution that led to them."""

    stepping: Stepping
    first_of: tuple[FirstOf, ...]
    sensitivity: Elasticities
    flux: dict[str, Array]  # the columns of flux.csv
    fields: Fields
    # The rest are empty for a folder that was saved without them.
    snapshots: tuple[Snapshot, ...] = ()
    flux_error: Mapping[str, float | None] = field(default_factory=dict)  # by column: the largest, over its peak
    map_error: Mapping[str, float] = field(default_factory=dict)  # by release map: the largest relative one
    copies: Mapping[str, NodeFields] = field(default_factory=dict)  # the same for each copy of the node, by its site

    def to_dict(self) -> dict[str, Any]:
        copies = {
            name: {"snapshots": [asdict(snapshot) for snapshot in copy.snapshots], "map_error": dict(copy.map_error)}
            for name, copy in self.copies.items()
        }
        return (
            super().to_dict()
            | ({"copies": copies} if copies else {})
            | {
                "first_of": [asdict(first) for first in self.first_of],
                "stepping": asdict(self.stepping),
                "sensitivity": self.sensitivity,
                "snapshots": [asdict(snapshot) for snapshot in self.snapshots],
                "flux_error": dict(self.flux_error),
                "map_error": dict(self.map_error),
                "written": self.study.as_written(),
            }
        )

    def tables(self) -> list[list[list[str]]]:
        firsts = {f"{first.searchers:,}": first for first in self.first_of}
        return super().tables() + ([self._table("first of", firsts)] if firsts else [])


def with_error(value: float | None, error: float | None) -> str:
    """Up to eight digits, as far as the error allows. The error shown covers the rounding too."""
    if value is None:
        return "–"
    if not error or not value:
        return f"{value:.5g}" + (f" ± {float(f'{error:.1g}'):g}" if error else "")
    leading, error = math.floor(math.log10(abs(value))), float(f"{error:.1g}")
    digits = min(max(leading - math.floor(math.log10(error)) + 1, 2), 8)
    shown = float(f"{max(error, 10.0 ** (leading - digits + 1)):.1g}")
    return f"{value:#.{digits}g}".removesuffix(".") + f" ± {shown:g}"


def _supported(value: float | None, error: float | None) -> str:
    """Up to five digits, as far as the error allows, without the error itself."""
    return with_error(value, error if value and error and error > 1e-4 * value else None).partition(" ±")[0]


def percent(share: float) -> str:
    """A relative error, to two digits."""
    return "100% or more" if share >= 1 else f"{float(f'{100 * share:.2g}'):g}%"
