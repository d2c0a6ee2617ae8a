"""A fit beside its data: the curves, and what is left over."""

from collections.abc import Sequence
from itertools import cycle
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from tcell_fem.arrays import Array
from tcell_fem.ensembles.results import Fit
from tcell_fem.errors import InputError
from tcell_fem.model.section import suggestion
from tcell_fem.plot.incidence import Incidence, aalen_johansen
from tcell_fem.plot.keys import amount, key_unit
from tcell_fem.plot.style import (
    DISTINCT,
    GREY,
    Unit,
    axes,
    colour,
    label,
    legend,
    log_ticks,
    shaded,
    spread,
    time_unit,
)

MOST_NAMED = 6  # curves in one legend
_MOST_STEPS = 600  # of an incidence, which is about one for each pixel
_MOST_BANDS = 3  # that can be told apart when they are filled
_Z = 1.96  # standard errors in half a 95% band
_EXPECTED = 0.5  # cells, from which an outcome is drawn although nobody saw it


class _Series(NamedTuple):
    """One quantity under one condition."""

    quantity: str
    condition: int
    rows: Array  # of the data
    label: str
    colour: Any


def fitted(
    fit: Fit, ax: Axes | None = None, *, quantity: str | Sequence[str] = (), conditions: Sequence[int] | None = None
) -> Axes:
    """The data over the fitted curves: points with their error bars, or the cells' Aalen–Johansen incidence.

    By default it draws every condition, and every share; or every flux, if no share was measured.
    """
    names = _chosen(fit, quantity or next(kind for kind in by_kind(fit) if kind))
    if len({is_flux(fit, name) for name in names}) > 1:
        raise InputError("a flux and a share cannot be drawn on one axis; draw each on its own", "quantity")
    data, series, flux = fit.data, _series(fit, names, conditions), is_flux(fit, names[0])
    ax, unit = _over_time(fit, series, ax)
    scale, width = 1 / unit.factor if flux else 1.0, 1.6 if len(series) <= MOST_NAMED else 0.7
    for each in series:
        times, values = _model(fit, each)
        ax.plot(times * unit.factor, values * scale, color=each.colour, lw=width, ls="--" if _of_cells(fit) else "-")
        if data.values is None:
            seen = _incidence(fit, each)
            ax.step(seen.times * unit.factor, seen.shares, where="post", color=each.colour, lw=0.7 * width)
        else:
            points = data.times[each.rows] * unit.factor, data.values[each.rows] * scale
            bars = _error_bars(fit, each, data.values[each.rows]) * scale
            ax.errorbar(*points, bars, fmt="o", color=each.colour, ms=2 + width, elinewidth=0.6 * width)
    per_time = f"probability flux ({unit.reciprocal})"
    ax.set(ylabel=per_time if flux else "share of cells", title=_title("Data and fit", names))
    seen_as: dict[str, Any] = {"lw": 1.1} if _of_cells(fit) else {"marker": "o", "ms": 4, "ls": ""}
    observed = "observed (Aalen–Johansen)" if _of_cells(fit) else "observed ± 1 standard deviation"
    model = Line2D([], [], color="black", ls="--" if _of_cells(fit) else "-", label="fitted")
    _legend(fit, series, ax, Line2D([], [], color="black", label=observed, **seen_as), model)
    return ax


def residuals(
    fit: Fit, ax: Axes | None = None, *, quantity: str | Sequence[str] = (), conditions: Sequence[int] | None = None
) -> Axes:
    """The data less the fit: in standard deviations, or for cells as a share with its pointwise 95% band."""
    names = _chosen(fit, quantity or quantities(fit))
    series = _series(fit, names, conditions)
    ax, unit = _over_time(fit, series, ax)
    for each in series:
        if fit.residuals is not None:
            ax.plot(fit.data.times[each.rows] * unit.factor, fit.residuals[each.rows], "o", color=each.colour, ms=4)
            continue
        seen = _incidence(fit, each)
        times, excess = seen.times * unit.factor, seen.shares - np.interp(seen.times, *_model(fit, each))
        ax.plot(times, excess, color=each.colour, lw=1.2 if len(series) <= MOST_NAMED else 0.6)
        opacity = 0.18 * min(1, _MOST_BANDS / len(series))
        low, high = excess - _Z * seen.errors, excess + _Z * seen.errors
        ax.fill_between(times, low, high, color=each.colour, alpha=max(opacity, 0.02), lw=0)
    ax.axhline(0, color="black", lw=0.8)
    if not _of_cells(fit):
        ax.axhspan(-_Z, _Z, color=GREY, alpha=0.12, lw=0, zorder=0)
    reach = max(np.abs(ax.get_ylim()))
    measure = "share of cells" if _of_cells(fit) else "standard deviations"
    ax.set(ylim=(-reach, reach), ylabel=measure, title=_title("Data less fit", names))
    band = "pointwise 95% band" if _of_cells(fit) else "where 95% should lie"
    _legend(fit, series, ax, Patch(color=GREY, alpha=0.2, lw=0, label=band))
    return ax


def quantities(fit: Fit) -> list[str]:
    """What can be drawn: the curves that were measured, or the outcomes that were seen or should have been."""
    data = fit.data
    seen = list(dict.fromkeys(data.quantities.tolist()))
    if not _of_cells(fit):
        return seen
    counts, shown = np.bincount(data.condition), []
    for name in _outcomes(fit):
        ends = [curve.get(f"cumulative_{name}", [0.0])[-1] for curve in fit.curves]
        shown += [name] * bool(name in seen or counts @ ends >= _EXPECTED)
    return shown or [fit.study.focus]


def conditions_with(fit: Fit, name: str) -> list[int]:
    """Those that have this quantity, in the order of their settings."""
    data, keys = fit.data, _varied(fit)
    if _of_cells(fit):
        found = [index for index, curve in enumerate(fit.curves) if f"cumulative_{name}" in curve]
    else:
        found = np.unique(data.condition[data.quantities == name]).tolist()
    return sorted(found, key=lambda index: [_rank(data.conditions[index].get(key)) for key in keys])


def by_kind(fit: Fit) -> tuple[list[str], list[str]]:
    """The `quantities` that are shares, and those that are fluxes."""
    names = quantities(fit)
    return [name for name in names if not is_flux(fit, name)], [name for name in names if is_flux(fit, name)]


def is_flux(fit: Fit, name: str) -> bool:
    return not _of_cells(fit) and (name in _outcomes(fit) or name.startswith("exit_"))


def _of_cells(fit: Fit) -> bool:
    return fit.data.values is None


def _outcomes(fit: Fit) -> list[str]:
    """Of any condition, since one may have a scheme in which more arms activate. The leading one is first."""
    names = (
        name.removeprefix("cumulative_") for curve in fit.curves for name in curve if name.startswith("cumulative_")
    )
    return sorted(dict.fromkeys(names), key=lambda name: name != fit.study.focus)


def _chosen(fit: Fit, quantity: str | Sequence[str]) -> list[str]:
    names, known = [quantity] if isinstance(quantity, str) else list(quantity), quantities(fit)
    for name in names:
        if name not in known:
            raise InputError(f"the data have no {name!r}; {suggestion(name, known)}", "quantity")
    return names


def _series(fit: Fit, names: list[str], conditions: Sequence[int] | None) -> list[_Series]:
    data, every = fit.data, range(len(fit.data.conditions))
    if conditions is not None and not set(conditions) <= set(every):
        raise InputError(f"must be indices into the data's conditions, from 0 to {every[-1]}", "conditions")
    found, keys = [], _varied(fit)
    for name in names:
        for index in (index for index in conditions_with(fit, name) if conditions is None or index in conditions):
            rows = np.flatnonzero((data.condition == index) & (_of_cells(fit) or data.quantities == name))
            settings = [_setting(fit, key, data.conditions[index]) for key in keys]
            found.append((name, index, rows, ", ".join([name] * (len(names) > 1 or not keys) + settings)))
    if not found:
        raise InputError(f"none of these has any data of {', '.join(names)}", "conditions")
    if len(every) == 1:
        colours = _colours(fit, [name for name, *_ in found])
    elif len(found) <= MOST_NAMED:
        colours = list(DISTINCT[: len(found)])
    else:
        colours = [shade for _, shade in shaded(list(range(len(found))))]
    return [_Series(*each, shade) for each, shade in zip(found, colours, strict=True)]


def _colours(fit: Fit, names: list[str]) -> list[Any]:
    """An outcome has the colour that it has in a report, and any other quantity one that is left."""
    outcomes, every = (*fit.study.activations, "lost", "exit"), quantities(fit)
    owners = {name: name.removeprefix("cumulative_") for name in every}
    taken = {name: colour(fit.study, owner) for name, owner in owners.items() if owner in outcomes}
    spare = cycle([shade for shade in DISTINCT if shade not in taken.values()])
    shades = {name: taken.get(name) or next(spare) for name in every}
    return [shades[name] for name in names]


def _varied(fit: Fit) -> list[str]:
    """The keys that tell the conditions apart."""
    conditions = fit.data.conditions
    keys = dict.fromkeys(key for changes in conditions for key in changes)
    return [key for key in keys if len({str(changes.get(key)) for changes in conditions}) > 1]


def _setting(fit: Fit, key: str, changes: dict[str, Any]) -> str:
    value = changes.get(key, "as in the study")
    if isinstance(value, Real) and np.isfinite(float(value)):
        return amount(key_unit(key, fit.study.units), float(value))
    return str(value)


def _rank(setting: Any) -> tuple[float, str]:
    """By its number, which may have a unit after it; or else by its text."""
    try:
        return float(str(setting).partition(" ")[0]), ""
    except ValueError:
        return np.inf, str(setting)


def _model(fit: Fit, series: _Series) -> tuple[Array, Array]:
    curve = fit.curves[series.condition]
    return curve["time"], curve["cumulative_" * _of_cells(fit) + series.quantity]


def _incidence(fit: Fit, series: _Series) -> Incidence:
    """From time 0, and with no more steps than can be seen."""
    found = aalen_johansen(fit.data.times[series.rows], fit.data.quantities[series.rows], series.quantity)
    shown = spread(len(found.times), _MOST_STEPS)
    return Incidence(*(np.append(0.0, column[shown]) for column in found))


def _error_bars(fit: Fit, series: _Series, values: Array) -> Array:
    """Below and above each point. A count has Wilson's interval, which does not vanish at a share of 0 or 1."""
    if fit.data.cells is not None:
        cells = fit.data.cells[series.rows]
        shift, half = (0.5 - values) / (cells + 1), np.sqrt(cells * values * (1 - values) + 0.25) / (cells + 1)
        return np.array([half - shift, half + shift]).clip(0)
    sd = np.full(len(values), fit.noise[series.quantity]) if fit.data.sd is None else fit.data.sd[series.rows]
    return np.array([sd, sd])


def _over_time(fit: Fit, series: list[_Series], ax: Axes | None) -> tuple[Axes, Unit]:
    """Time is logarithmic if most observations would otherwise crowd at its start."""
    times = fit.data.times[np.concatenate([each.rows for each in series])]
    ax, unit = axes(ax), time_unit(fit.study.units, fit.data.times.max() / 3)
    first, last = times.min() * unit.factor, times.max() * unit.factor
    if first > 0 and np.median(times) < times.max() / 10:
        ax.set(xscale="log", xlim=(max(first, last * 1e-6) / 1.2, last * 1.2))
        log_ticks(ax.xaxis)
    else:
        ax.set_xlim(-0.01 * last, 1.03 * last or 1)
    ax.set_xlabel(f"time ({unit.name})")
    return ax, unit


def _title(what: str, names: list[str]) -> str:
    return f"{what}: {label(names[0])}" if len(names) == 1 else what


def _legend(fit: Fit, series: list[_Series], ax: Axes, *marks: Line2D | Patch) -> None:
    """Beside the axes. It names as many curves as can be told apart, and then what the `marks` mean."""
    named = [series[index] for index in spread(len(series), MOST_NAMED)]
    heading = [label(key) for key in _varied(fit)]
    heading = heading[:3] + ["…"] * (len(heading) > 3)
    heading += [f"({len(named)} of {len(series)} are named)"] * (len(named) < len(series))
    legend(
        ax,
        [*(Patch(color=each.colour) for each in named), *marks],
        [*(label(each.label) for each in named), *(str(mark.get_label()) for mark in marks)],
        title="\n".join(heading) or None,
    )
