"""What a fit and an analysis of uncertainty save, besides their figures."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

import tomli_w

from tcell_fem.ensembles.results import Fit, Uncertainty
from tcell_fem.io.own_files import Contents, by_name, headed, holding, is_our_page, with_keys
from tcell_fem.io.own_pictures import is_ours
from tcell_fem.io.result_folder import to_json
from tcell_fem.io.spreadsheet import guarded

SAMPLES = "samples.csv"
_ESTIMATES = ("key", "value", "lower", "upper")
_SPREADS = ("statistic", "mean", "mean_error", "median", "low", "high")
_INDICES = ("statistic", "key", "first", "first_error", "total", "total_error")
_BAND = ("time", "median", "low", "high", "median_error", "low_error", "high_error")

FIT_FILES: Contents = {
    "fit.json": with_keys("parameters", "log_likelihood", "aic", "noise", "observations", "units", "warnings"),
    "fitted.toml": holding(r"\A# Fitted to .*Bare numbers are in"),
    "estimates.csv": headed(*_ESTIMATES),
    "fit.html": is_our_page,
    **dict.fromkeys(("fit.png", "residuals.png", "profiles.png"), is_ours),
}
UNCERTAINTY_FILES: Contents = {
    SAMPLES: by_name,  # its `SampleTable` accounts for every row
    "uncertainty.json": with_keys("ranges", "samples", "lost", "exit", "warnings"),
    "statistics.csv": headed(*_SPREADS),
    "sobol.csv": headed(*_INDICES),
    "band.csv": headed(*_BAND),
    "uncertainty.html": is_our_page,
    **dict.fromkeys(("distributions.png", "band.png", "sobol.png"), is_ours),
}


def fit_tables(fit: Fit) -> dict[str, bytes]:
    lines = [f"# Fitted to {fit.data.source!a}. Bare numbers are in [units]."]
    for key, *numbers in fit.tables()[0][1:]:
        lines.append("#   {!a}: {}; 95% from {} to {}".format(key, *numbers))
    rows = ([each.key, each.value if each.determined else None, each.lower, each.upper] for each in fit.parameters)
    return {
        "fit.json": to_json(fit.to_dict()).encode(),
        "fitted.toml": "\n".join([*lines, "", tomli_w.dumps(fit.study.to_dict())]).encode(),
        "estimates.csv": _csv(_ESTIMATES, rows),
    }


def uncertainty_tables(result: Uncertainty) -> dict[str, bytes]:
    found = {f"{name}.{key}": d for name, each in result.statistics.items() for key, d in each.items() if d}
    spreads = ([name, d.mean, d.mean_error, d.median, d.low, d.high] for name, d in found.items())
    indices = (
        [name, i.key, i.first, i.first_error, i.total, i.total_error] for name, d in found.items() for i in d.sobol
    )
    tables = {
        "uncertainty.json": to_json(result.to_dict()).encode(),
        "statistics.csv": _csv(_SPREADS, spreads),
        "sobol.csv": _csv(_INDICES, indices),
    }
    if result.band:
        tables["band.csv"] = _csv(list(result.band), zip(*(c.tolist() for c in result.band.values()), strict=True))
    return tables


def _csv(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> bytes:
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows([header, *([guarded(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)])
    return text.getvalue().encode()
