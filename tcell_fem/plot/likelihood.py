"""How well the data fix each parameter of a fit."""

import numpy as np
from matplotlib.axes import Axes

from tcell_fem.ensembles.results import DROP, Fit, Parameter
from tcell_fem.errors import InputError
from tcell_fem.model.section import suggestion
from tcell_fem.plot.keys import amount, key_unit, told_apart
from tcell_fem.plot.style import BLUE, GREY, ORANGE, Unit, axes, label, log_ticks

_DEEPEST = 2.6 * DROP


def likelihood_profile(fit: Fit, key: str, ax: Axes | None = None) -> Axes:
    """How far the log-likelihood drops when one key is held and the others are fitted. An arrow is an open end."""
    keys = [parameter.key for parameter in fit.parameters]
    if key not in keys:
        raise InputError(f"{key!r} was not fitted; {suggestion(key, keys)}")
    ax, found, unit = axes(ax), fit[key], key_unit(key, fit.study.units)
    values = found.profile[:, 0] * unit.factor
    drops = np.minimum(fit.log_likelihood - found.profile[:, 1], 100 * _DEEPEST)  # an impossible value has no bottom
    ax.plot(values, drops, "o-", color=BLUE, ms=3)
    if values.min() > 0 and values.max() > 8 * values.min():
        ax.set_xscale("log")
        log_ticks(ax.xaxis)
    else:
        ax.locator_params("x", nbins=5)
    ax.set(xlim=ax.get_xlim(), ylim=(-0.25, _DEEPEST), ylabel="drop in log-likelihood")
    ax.set_xlabel(label(key) + f" ({unit.name})" * bool(unit.name))
    ax.set_title(estimate(found, unit).replace(" (", "\n("), fontsize="medium")

    ax.axhline(DROP, color=GREY, ls="--", lw=1)
    ends = []
    for side, end in enumerate((found.lower, found.upper)):
        ends.append(ax.get_xlim()[side] if end is None else end * unit.factor)
        if end is None:
            _open_end(ax, side)
        else:
            ax.axvline(ends[-1], color=ORANGE, lw=1.2)
    ax.axvspan(*ends, color=ORANGE, alpha=0.1, lw=0)
    if found.determined:
        ax.plot(found.value * unit.factor, 0, "D", color=ORANGE)
    return ax


def estimate(found: Parameter, unit: Unit) -> str:
    """In words, which hold no value for a parameter that the data do not determine."""
    if found.lower is not None and found.upper is not None:
        value, lower, upper = told_apart(unit, found.value, found.lower, found.upper)
        return f"{value} {unit.name}".rstrip() + f" (95%: {lower} to {upper})"
    if found.lower is not None:
        return f"not determined (at least {amount(unit, found.lower)})"
    if found.upper is not None:
        return f"not determined (at most {amount(unit, found.upper)})"
    return "not determined (open at both ends)"


def _open_end(ax: Axes, side: int) -> None:
    """An arrow off the left (0) or right (1) edge, above the line, where the profile is not."""
    arrow = {"arrowstyle": "-|>", "color": ORANGE, "lw": 1.5}
    inside = (0.78 if side else 0.22, 0.6)
    ax.annotate("open", (side, 0.6), inside, "axes fraction", arrowprops=arrow, color=ORANGE, ha="center", va="center")
