"""Where the cells are, region by region, and where they leave, patch by patch."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.plot.curves import over_time, positive, require_result
from tcell_fem.plot.movie import MAX_FRAMES
from tcell_fem.plot.playback import play
from tcell_fem.plot.style import TAG_COLOURS, axes, label, legend, log_ticks, spread, time_unit
from tcell_fem.results.fields import FieldMesh, Fields
from tcell_fem.results.types import Result

_MOST_LINES = 8  # the rest are drawn as their sum
_LETTERS = 22
_DECADES = 4  # of the exit flux below its peak


def regions(result: Result, ax: Axes | None = None) -> Axes:
    """The share of cells that is searching in each region, free or bound, at each snapshot."""
    require_result(result)
    if not len(result.fields.times):
        raise InputError("the result has no snapshot to draw; list some in output.times")
    census = Census(result, always=True)
    play(result.fields, census)
    return census.draw(ax)


def exits(result: Result, ax: Axes | None = None) -> Axes:
    """The exit flux through each patch of the wall, and by egress. The legend has the share of cells for each."""
    require_result(result)
    if not (shares := ways_out(result)):
        reason = "in a circulation they go on searching" if result.sites else "see `flux` for their exit as a whole"
        raise InputError(f"no cells end by leaving through a patch or by egress; {reason}")
    ax, times, unit = over_time(result, ax)
    fluxes = {name: result.flux[f"exit_{name}"][1:] / unit.factor for name in shares}
    peaks = []
    for names, values, colour in _lines(fluxes, shares, patch_colours(result.fields.mesh)):
        total = sum(shares[name] for name in names)
        ax.plot(times, positive(values), color=colour, label=f"{_named(names)}: {share(total)}")
        peaks.append(max(values[times >= ax.get_xlim()[0]].max(), 1e-290))
    ax.set(yscale="log", ylabel=f"probability flux ({unit.reciprocal})", title="Where cells leave")
    ax.set_ylim(min(min(peaks) / 10, max(peaks) / 10**_DECADES), 2 * max(peaks))
    log_ticks(ax.yaxis)
    legend(ax)
    return ax


def ways_out(result: Result) -> dict[str, float]:
    """The share of cells that leaves by each patch, and by egress, where there is any."""
    return {name: passage.probability for name, passage in result.exit_by_patch.items() if passage.mean_time}


def share(probability: float) -> str:
    return f"{float(f'{100 * probability:.2g}'):g}%"


def region_colours(mesh: FieldMesh) -> dict[str, Any]:
    """They are those of the picture of a mesh."""
    return {name: TAG_COLOURS[place % len(TAG_COLOURS)] for place, name in enumerate(mesh.named_regions)}


def patch_colours(mesh: FieldMesh) -> dict[str, Any]:
    first = len(np.unique(mesh.regions))
    return {name: TAG_COLOURS[place % len(TAG_COLOURS)] for place, name in enumerate(mesh.named_patches, first)}


class Census:
    """Counts the searching cells in each region; but unless it is to do so `always`, not if there is only one."""

    def __init__(self, result: Result, always: bool = False) -> None:
        self.result, times = result, result.fields.times
        self.wanted = always or bool(len(times) and len(result.fields.mesh.named_regions) > 1)
        self.snapshots = spread(len(times), MAX_FRAMES) if self.wanted else []
        self.counts: list[Array] = []

    def take(self, fields: Fields, snapshot: int) -> None:
        searching = fields.values("free", snapshot) + fields.values("bound", snapshot)
        self.counts.append(fields.mesh.region_weights @ searching)

    def draw(self, ax: Axes | None) -> Axes:
        result, mesh, times = self.result, self.result.fields.mesh, self.result.fields.times[self.snapshots]
        names = list(mesh.named_regions) if mesh.regions.any() else ["tissue"]
        counts = dict(zip(names, np.transpose(self.counts), strict=True))
        ax, unit = axes(ax), time_unit(result.study.units, times[-1] / 20)
        later = times[times > 0]
        logarithmic = len(later) > 1 and later[-1] > 30 * later[0]
        shown = times > 0 if logarithmic else times >= 0
        for own, values, colour in _lines(counts, {name: counts[name].max() for name in names}, region_colours(mesh)):
            ax.plot(times[shown] * unit.factor, values[shown], "o-", ms=3, color=colour, label=_named(own))
        ax.set(xscale="log" if logarithmic else "linear", xlabel=f"time ({unit.name})")
        if logarithmic:
            log_ticks(ax.xaxis)
        ax.set(ylim=(0, None), ylabel="share of cells, free or bound")
        ax.set_title("Cells in each region" + " of the study's own node" * bool(result.sites))
        legend(ax)
        return ax


def _lines(
    curves: Mapping[str, Array], sizes: Mapping[str, float], colours: Mapping[str, Any]
) -> Iterator[tuple[list[str], Array, Any]]:
    """The largest curves, and the sum of the others: each with its names and its colour."""
    names = sorted(curves, key=lambda name: -sizes[name])
    apart = len(names) if len(names) <= _MOST_LINES else _MOST_LINES - 1
    for name in names[:apart]:
        yield [name], curves[name], colours.get(name, "black" if name == "egress" else "grey")
    if others := names[apart:]:
        yield others, np.sum([curves[name] for name in others], axis=0), "silver"


def _named(names: list[str]) -> str:
    return label(names[0], _LETTERS) if len(names) == 1 else f"{len(names):,} others"
