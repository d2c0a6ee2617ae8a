"""The pictures of a fit, and the page that holds them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tcell_fem.ensembles.results import DROP, Fit
from tcell_fem.model.observations import CENSORED
from tcell_fem.plot import fits
from tcell_fem.plot.keys import key_unit, told_apart
from tcell_fem.plot.layout import composed, rendered
from tcell_fem.plot.likelihood import estimate, likelihood_profile
from tcell_fem.plot.page import page

_MOST_PANELS = 12  # unless there are more quantities than that


def fit_figures(fit: Fit) -> dict[str, Figure]:
    apart = _panels(fit)
    together = [{"quantity": kind} for kind in fits.by_kind(fit) if kind]
    few = len(fit.data.conditions) == 1 and len(apart) <= fits.MOST_NAMED
    profiles = [partial(likelihood_profile, fit, parameter.key) for parameter in fit.parameters]
    return {
        "fit": _stacked(fit, fits.fitted, together if few else apart),
        "residuals": _stacked(fit, fits.residuals, apart),
        "profiles": composed(profiles, columns=2 if len(profiles) in (1, 2, 4) else 3, height=3.8, top=0.65),
    }


def fit_files(fit: Fit) -> dict[str, bytes]:
    """The page and its pictures, by file name."""
    pictures = {name: rendered(figure) for name, figure in fit_figures(fit).items()}
    text = page(
        "fit",
        fit,
        tables=fit.tables() + _physical_table(fit),
        estimates={each.key: estimate(each, key_unit(each.key, fit.study.units)) for each in fit.parameters},
        censored=np.count_nonzero(fit.data.quantities == CENSORED),
        drop=DROP,
        pictures=pictures,
    )
    return {"fit.html": text.encode()} | {f"{name}.png": picture for name, picture in pictures.items()}


def _panels(fit: Fit) -> list[dict[str, Any]]:
    """One for each quantity, or several among which its conditions are shared out."""
    names, panels = fits.quantities(fit), list[dict[str, Any]]()
    for name in names:
        conditions = fits.conditions_with(fit, name)
        count = min(-(-len(conditions) // fits.MOST_NAMED), max(_MOST_PANELS // len(names), 1))
        panels += ({"quantity": name, "conditions": some.tolist()} for some in np.array_split(conditions, count))
    return panels


def _stacked(fit: Fit, draw: Callable[..., Axes], panels: list[dict[str, Any]]) -> Figure:
    height = 4.4 if len(panels) == 1 else 3.2
    return composed([partial(draw, fit, **panel) for panel in panels], columns=1, height=height)


def _physical_table(fit: Fit) -> list[list[list[str]]]:
    """The parameters that have a dimension, if there are any."""
    rows = []
    for each in fit.parameters:
        if (unit := key_unit(each.key, fit.study.units)).name:
            values = (each.value, each.lower, each.upper)
            known = [value for value in values if value is not None]
            texts = dict(zip(known, told_apart(unit, *known), strict=True))
            value, *ends = ("open" if value is None else f"{texts[value]} {unit.name}" for value in values)
            rows.append([each.key, value if each.determined else "not determined", *ends])
    return [[["in physical units", "estimate", "95% from", "to"], *rows]] if rows else []
