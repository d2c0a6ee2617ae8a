"""Fluxes, outcomes and occupancy over time."""

import numpy as np
from matplotlib.axes import Axes

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.model.circulation import BLOOD, NODE, column_of
from tcell_fem.model.section import suggestion
from tcell_fem.plot.style import (
    BLUE,
    DISTINCT,
    GREY,
    ORANGE,
    Unit,
    axes,
    colour,
    duration,
    label,
    legend,
    log_ticks,
    shaded,
    spread,
    time_range,
    time_unit,
)
from tcell_fem.results.fields import stage_names
from tcell_fem.results.types import Result

_MOST_STAGES = 8  # lines that a reader can tell apart
_FEW_LEFT = 0.005  # of the cells, at which a residence curve ends


def flux(result: Result, ax: Axes | None = None) -> Axes:
    """The flux into each outcome that happens, J*(t) among them, on logarithmic axes."""
    ax, times, unit = over_time(result, ax)
    levels = []
    for name, outcome in result.outcomes.items():
        if outcome.mean_time:
            values = result.flux[name][1:] / unit.factor
            ax.plot(
                times,
                positive(values),
                color=colour(result.study, name),
                lw=2.4 if name == result.study.focus else 1.4,
                label=_outcome(name, "activation"),
            )
            levels += [
                outcome.probability / outcome.mean_time / unit.factor / 300,
                values[times >= ax.get_xlim()[0]].max(),
            ]
    ax.set(
        yscale="log",
        ylabel=f"probability flux ({unit.reciprocal})",
        title="When each outcome happens",
    )
    if levels:
        ax.set_ylim(max(min(levels), 1e-300), 2 * max(levels))
        legend(ax)
    log_ticks(ax.yaxis)
    return ax


def cumulative(result: Result, ax: Axes | None = None) -> Axes:
    """The share of cells that has reached each outcome, stacked under those still searching."""
    ax, times, _ = over_time(result, ax)
    names = [name for name, outcome in result.outcomes.items() if outcome.probability > 0]
    names.sort(key=lambda name: name != result.study.focus)
    ax.stackplot(
        times,
        *(result.flux[f"cumulative_{name}"][1:] for name in names),
        (result.flux["free"] + result.flux["bound"])[1:],
        colors=[*(colour(result.study, name) for name in names), "#ececec"],
        labels=[*(_outcome(name, "activated") for name in names), "still searching"],
    )
    ax.set(ylim=(0, 1), ylabel="share of cells", title="Where the cells are")
    legend(ax, reverse=True)
    return ax


def residence(result: Result, ax: Axes | None = None) -> Axes:
    """The share of cells that is still in the node, free or bound, as a transit experiment measures it.

    In a circulation, it is the share that is in each site, and in the blood.
    """
    ax, times, _ = over_time(result, ax)
    if result.sites:
        shares, colours = {name: result.flux[column_of(name)][1:] for name in result.sites}, iter(DISTINCT[1:])
        ax.plot(times, positive(shares.pop(NODE)), color=ORANGE, lw=2.4, label=NODE)
        largest = sorted(shares, key=lambda name: -shares[name].max())[
            : len(DISTINCT) - 1 - (len(shares) >= len(DISTINCT))
        ]
        for name in (name for name in list(shares) if name in largest):
            ax.plot(times, positive(shares.pop(name)), color=next(colours), lw=1.4, label=label(name))
        if shares:
            rest = positive(np.sum(list(shares.values()), axis=0))
            ax.plot(times, rest, color="black", lw=1.4, label=f"{len(shares)} other sites together")
        ax.plot(times, positive(result.flux[column_of(BLOOD)][1:]), color=GREY, ls="--", lw=1.4, label=BLOOD)
        least = min(filter(None, (result.flux[column_of(name)].max() for name in result.sites)), default=1.0)
        ax.set(yscale="log", ylim=(min(least, 0.1) / 30, 1.5), ylabel="share of cells", title="Cells in each site")
        legend(ax)
        log_ticks(ax.yaxis)
        return ax
    times, remaining = np.append(0, times), result.flux["free"] + result.flux["bound"]
    stay = sum(outcome.probability * (outcome.mean_time or 0.0) for outcome in result.outcomes.values())
    ax.plot(times, remaining, color=BLUE, lw=2.4)
    last = times[np.argmax(np.append(remaining[:-1] < _FEW_LEFT, True))] or times[-1]
    ax.set(xscale="linear", xlim=(0, last), ylim=(0, 1.02), ylabel="share of cells, free or bound")
    ax.set_title(f"Cells still searching the node (mean stay {duration(result.study.units, stay)})")
    return ax


def occupancy(result: Result, ax: Axes | None = None, *, arm: str | None = None) -> Axes:
    """The share of cells in each stage of one arm (by default the cognate one), beside the free cells."""
    arms = {spec.name: spec for spec in result.study.all_arms}
    if arm is not None and arm not in arms:
        raise InputError(f"there is no arm {arm!r}; {suggestion(arm, arms)}")
    spec = arms[arm or result.study.focus]
    ax, times, _ = over_time(result, ax)
    ax.plot(times, positive(result.flux["free"][1:]), color=GREY, ls="--", lw=1.2, label="free")
    copies = (each for node in result.study.nodes.values() for each in node.all_arms if each.name == spec.name)
    spec = max(copies, key=lambda each: each.stages)
    names, peaks = stage_names(spec), []
    for stage, shade in shaded(spread(spec.stages, _MOST_STAGES)):
        last = spec.activates and stage == spec.stages - 1
        values = result.flux[f"cumulative_{spec.name}" if last else f"bound_{names[stage]}"][1:]
        ax.plot(
            times,
            positive(values),
            color=shade,
            label="activated" if last and result.copies else f"stage {stage + 1}" + ", activated" * int(last),
        )
        peaks += [values.max()] * int(values.max() > 0)
    ax.set(
        yscale="log",
        ylim=(max(min(peaks, default=1) / 1e3, 1e-300), 1.5),
        ylabel="share of cells",
        title=f"Stages of the {spec.name} arm",
    )
    legend(ax)
    log_ticks(ax.yaxis)
    return ax


def require_result(result: Result) -> None:
    if not isinstance(result, Result):
        raise InputError("this plot needs the evolution in time: pass the result of `simulate`, `run` or `load_result`")


def over_time(result: Result, ax: Axes | None) -> tuple[Axes, Array, Unit]:
    require_result(result)
    ax, (first, last) = axes(ax), time_range(result)
    unit, times = time_unit(result.study.units, last / 20), result.flux["time"][1:]
    last = min(last, times[-1])
    ax.set(xscale="log", xlim=(min(first, last / 100) * unit.factor, last * unit.factor), xlabel=f"time ({unit.name})")
    log_ticks(ax.xaxis)
    return ax, times * unit.factor, unit


def _outcome(name: str, activation: str) -> str:
    return name if name in ("lost", "exit") else f"{activation},\n{label(name, 20)}"


def positive(values: Array) -> Array:
    return np.where(values > 0, values, np.nan)
