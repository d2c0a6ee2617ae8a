"""How results depend on parameters: sensitivities and sweeps."""

import re
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from tcell_fem.analysis.sensitivity import Sensitivity, ranked
from tcell_fem.arrays import Array
from tcell_fem.ensembles.sweep import Sweep
from tcell_fem.model.quantities import DIFFUSIVITY, LENGTH, PER_LENGTH, RATE, TIME, has_unit
from tcell_fem.plot.keys import dimension_of
from tcell_fem.plot.style import BLUE, ORANGE, axes, label, legend, literal, log_ticks, shaded, short, spread
from tcell_fem.results.types import Result

_MOST_BARS, _MOST_LINES = 16, 8
_UNITS = {
    RATE: "per {0.time}",
    LENGTH: "× {0.length}",
    DIFFUSIVITY: "({0.length})² per {0.time}",
    TIME: "× {0.time}",
    PER_LENGTH: "per {0.length}",
}


def sensitivity(result: Sensitivity | Result, ax: Axes | None = None, *, outcome: str | None = None) -> Axes:
    """Ranked bars of d ln P*/d ln θ and d ln τ*/d ln θ."""
    outcome = outcome or result.study.focus
    rows = ranked((result.sensitivity if isinstance(result, Result) else result.elasticities)[outcome])[:_MOST_BARS]
    ax, places = axes(ax), np.arange(len(rows))
    if not rows:
        ax.set(title=f"Nothing activates by {label(outcome)}, so it has no sensitivities", xticks=[], yticks=[])
        return ax
    ax.barh(places - 0.2, [row[1] for row in rows], 0.38, color=ORANGE, label="probability P*")
    ax.barh(places + 0.2, [row[2] for row in rows], 0.38, color=BLUE, label="mean time τ*")
    ax.axvline(0, color="black", lw=0.8)
    ax.set_yticks(places, [literal(_brief(row[0])[-40:]) for row in rows])
    ax.set(
        ylim=(len(rows) - 0.4, -0.6),
        xlabel="% change for 1% more of the parameter",
        title=f"What moves {label(outcome)} activation",
    )
    legend(ax)
    return ax


def sweep(table: Sweep, column: str | None = None, ax: Axes | None = None) -> Axes:
    """One result against the key with the most values, with a line for each setting of the others, or a few of them."""
    column = column or f"{table.study.focus}.probability"
    keys, ax = list(table.axes), axes(ax)
    along = max(keys, key=lambda key: len(table.axes[key]))
    timed = column.endswith(("_time", ".mean_stay"))
    values = table.in_hours(column) if timed else table[column]
    lines = np.moveaxis(values.reshape([len(table.axes[key]) for key in keys]), keys.index(along), -1)

    settings, unit = _settings(table.axes[along], _unit(table, along))
    numeric = all(isinstance(value, int | float) and np.isfinite(value) for value in settings)
    x = np.array(settings, dtype=float) if numeric else np.arange(len(settings))
    order, others = np.argsort(x), [key for key in keys if key != along]
    count = lines[..., 0].size
    shown = spread(count, _MOST_LINES)
    for line, shade in shaded(shown):
        index = np.unravel_index(line, lines.shape[:-1])
        setting = ", ".join(_text(table.axes[key][i]) for key, i in zip(others, index, strict=True))
        style = {"marker": "o" if len(x) < 30 else "", "ls": "-" if numeric else "", "ms": 4}
        ax.plot(x[order], lines[index][order], color=shade, label=label(setting), **style)  # type: ignore[arg-type]
    if not numeric:
        ax.set_xticks(x, [literal(_text(value)) for value in settings], rotation=20, ha="right")
    elif _spans_decades(x) and np.median(x) < 0.3 * x.max():
        ax.set_xscale("log")
        log_ticks(ax.xaxis)
    if _spans_decades(values[np.isfinite(values)]):
        ax.set_yscale("log")
        log_ticks(ax.yaxis)
    ax.set(xlabel=literal(along + unit * numeric), ylabel=column + " (h)" * timed)
    if others:
        heading = [label(_brief(key)) + literal(_unit(table, key)).replace(" (", "\n(", 1) for key in others]
        legend(ax, title=",\n".join(heading) + f"\n({len(shown)} of {count} curves)" * (count > len(shown)))
    return ax


def _settings(values: list[Any], bare_unit: str) -> tuple[list[Any], str]:
    """Quantities in one unit, such as "2 / day" and "3 / day", become numbers."""
    parts = [re.fullmatch(r"(\d+\.?\d*(?:e[-+]?\d+)?) ?(.*)", v) for v in values if isinstance(v, str) and has_unit(v)]
    numbers = [float(part[1]) for part in parts if part]
    units = {re.sub("^/", "per ", re.sub(" ?/ ?", "/", part[2])) for part in parts if part}
    if len(numbers) == len(values) and len(units) == 1:
        return numbers, f" ({units.pop()})"
    return values, bare_unit


def _spans_decades(values: Array) -> bool:
    return bool(len(values) and values.min() > 0 and values.max() > 50 * values.min())


def _brief(key: str) -> str:
    return re.sub(r"^circulation\.sites\.|changes\.", "", key)


def _unit(table: Sweep, key: str) -> str:
    """Of its bare numbers, if it has any."""
    unit = _UNITS.get(dimension_of(key))
    if not unit or all(isinstance(value, str) and has_unit(value) for value in table.axes[key]):
        return ""
    return " (in each row's units)" if table.unit_keys else f" ({unit.format(table.study.units)})"


def _text(value: object) -> str:
    return short(value) if isinstance(value, int | float) and np.isfinite(value) else str(value)[-30:]
