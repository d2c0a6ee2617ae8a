"""How far the answer moves over the ranges of uncertain keys, and which of them move it."""

import numpy as np
from matplotlib.axes import Axes

from tcell_fem.ensembles.results import Distribution, Uncertainty
from tcell_fem.errors import InputError
from tcell_fem.model.section import suggestion
from tcell_fem.plot.keys import amount
from tcell_fem.plot.style import BLUE, ORANGE, Unit, axes, label, legend, literal, log_ticks, time_unit

STATISTICS = {"probability": "probability P*", "mean_time": "mean time τ*", "std_time": "standard deviation σ*"}
MOST_BARS = 16
_MOST_BINS = 40
_FAINT = 1e-3  # of the band's peak, below which it is not drawn


def distribution(
    result: Uncertainty, ax: Axes | None = None, *, statistic: str = "probability", outcome: str | None = None
) -> Axes:
    """A histogram of one statistic over the samples, with its median and its 95% range."""
    outcome, found = _found(result, statistic, outcome)
    unit = Unit("", 1.0) if statistic == "probability" else time_unit(result.study.units, found.median)
    ax, values = axes(ax), result.samples[f"{outcome}.{statistic}"] * unit.factor
    values = values[np.isfinite(values)]
    count = int(np.clip(np.sqrt(len(values)), 5, _MOST_BINS))
    if values.min() > 0 and values.max() > 50 * values.min():
        edges = np.geomspace(values.min(), values.max(), count + 1)
        ax.set(xscale="log", xlim=(edges[0] / 1.2, edges[-1] * 1.2))
        log_ticks(ax.xaxis)
    else:
        margin = 1e-9 * values.max() or 1e-9  # so that equal values have a bin
        edges = np.linspace(values.min() - margin, values.max() + margin, count + 1)
        ax.locator_params("x", nbins=5)
    ax.stairs(100 * np.histogram(values, edges)[0] / len(values), edges, fill=True, color=BLUE, alpha=0.5)
    ax.axvspan(found.low * unit.factor, found.high * unit.factor, color=ORANGE, alpha=0.1, lw=0, zorder=0)
    for value, style in ((found.low, "--"), (found.median, "-"), (found.high, "--")):
        ax.axvline(value * unit.factor, color=ORANGE, ls=style, lw=1.8 if style == "-" else 1)
    ax.set(xlabel=_label(statistic, outcome) + f" ({unit.name})" * bool(unit.name), ylabel="% of samples")
    title = f"median {amount(unit, found.median)}\n(95%: {amount(unit, found.low, found.high)})"
    ax.set_title(title, fontsize="medium")
    return ax


def flux_band(result: Uncertainty, ax: Axes | None = None) -> Axes:
    """At each time, the median of J*(t) over the samples, and the range that holds 95% of them."""
    if not has_band(result):
        raise InputError(f"no cell is activated by {result.study.focus} APCs in these ranges, so there is no flux")
    ax, band = axes(ax), result.band
    visible = band["time"][band["high"] >= _FAINT * band["high"].max()]
    unit = time_unit(result.study.units, visible[-1] / 20)
    times, (low, median, high) = band["time"] * unit.factor, (band[k] / unit.factor for k in ("low", "median", "high"))
    ax.plot(times, median, color=ORANGE, lw=2.4, label="median")
    ax.fill_between(times, low, high, color=ORANGE, alpha=0.2, lw=0, label="95% of samples")
    ax.set(
        xscale="log",
        xlim=(visible[0] * unit.factor, visible[-1] * unit.factor),
        ylim=(0, 1.05 * high.max()),
        xlabel=f"time ({unit.name})",
        ylabel=f"probability flux J* ({unit.reciprocal})",
        title=f"When {literal(result.study.focus)} activation happens",
    )
    log_ticks(ax.xaxis)
    legend(ax)
    return ax


def sobol(
    result: Uncertainty, ax: Axes | None = None, *, statistic: str = "probability", outcome: str | None = None
) -> Axes:
    """Ranked bars of the share of one statistic's variance that each key explains, with their standard errors."""
    outcome, found = _found(result, statistic, outcome)
    if not found.sobol:
        raise InputError(f"{outcome}.{statistic} does not vary over these ranges, so it has no Sobol indices")
    rows = sorted(found.sobol, key=lambda index: -index.total)[:MOST_BARS]
    ax, places = axes(ax), np.arange(len(rows))
    first, total = np.array([[(i.first, i.first_error), (i.total, i.total_error)] for i in rows]).transpose(1, 2, 0)
    ax.barh(places - 0.2, first[0], 0.38, xerr=first[1], color=ORANGE, label="alone (first order)")
    ax.barh(places + 0.2, total[0], 0.38, xerr=total[1], color=BLUE, label="with interactions (total)")
    ax.axvline(0, color="black", lw=0.8)
    ax.set_yticks(places, [label(index.key) for index in rows])
    ax.set(
        xlim=(min(0, ax.get_xlim()[0]), max(1, ax.get_xlim()[1])),
        ylim=(len(rows) - 0.4, -0.6),
        xlabel="share of the variance, ± 1 standard error",
        title=f"What moves the {_label(statistic, outcome)}",
    )
    legend(ax)
    return ax


def has_band(result: Uncertainty) -> bool:
    return bool(result.band) and bool(np.any(result.band["high"] > 0))


def _found(result: Uncertainty, statistic: str, outcome: str | None) -> tuple[str, Distribution]:
    outcome = outcome or result.study.focus
    if outcome not in result.statistics:
        raise InputError(f"there is no outcome {outcome!r}; {suggestion(outcome, result.statistics)}")
    if statistic not in STATISTICS:
        raise InputError(f"there is no statistic {statistic!r}; {suggestion(statistic, STATISTICS)}")
    if (found := result[outcome][statistic]) is None:
        raise InputError(f"{outcome}.{statistic} has no distribution, since in some samples no cell ends that way")
    return outcome, found


def _label(statistic: str, outcome: str) -> str:
    """The starred symbols belong to activation."""
    name = STATISTICS[statistic]
    return f"{name.rpartition(' ')[0]}, {outcome}" if outcome in ("lost", "exit") else literal(f"{outcome} {name}")
