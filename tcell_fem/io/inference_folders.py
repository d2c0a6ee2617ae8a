"""What a fit and an analysis of uncertainty save, besides their figures."""

import csv
import io
from collections.abc import Iterable, Sequence
from typing import Any

import tomli_w

from tcell_fem.ensembles.results import Fit, Uncertainty
from tcell_fem.io.result_folder import to_json
from tcell_fem.io.spreadsheet import guarded

SAMPLES = "samples.csv"
FIT_FILES = ("fit.json", "fitted.toml", "estimates.csv", "fit.html", "fit.png", "residuals.png", "profiles.png")
UNCERTAINTY_FILES: tuple[str, ...] = (SAMPLES, "uncertainty.json", "statistics.csv", "sobol.csv", "band.csv")
UNCERTAINTY_FILES += ("uncertainty.html", "distributions.png", "band.png", "sobol.png")


def fit_tables(fit: Fit) -> dict[str, bytes]:
    lines = [f"# Fitted to {fit.data.source!a}. Bare numbers are in [units]."]
    for key, *numbers in fit.tables()[0][1:]:
        lines.append("#   {!a}: {}; 95% from {} to {}".format(key, *numbers))
    rows = ([each.key, each.value if each.determined else None, each.lower, each.upper] for each in fit.parameters)
    return {
        "fit.json": to_json(fit.to_dict()).encode(),
        "fitted.toml": "\n".join([*lines, "", tomli_w.dumps(fit.study.to_dict())]).encode(),
        "estimates.csv": _csv(["key", "value", "lower", "upper"], rows),
    }


def uncertainty_tables(result: Uncertainty) -> dict[str, bytes]:
    found = {f"{name}.{key}": d for name, each in result.statistics.items() for key, d in each.items() if d}
    spreads = ([name, d.mean, d.mean_error, d.median, d.low, d.high] for name, d in found.items())
    indices = (
        [name, i.key, i.first, i.first_error, i.total, i.total_error] for name, d in found.items() for i in d.sobol
    )
    tables = {
        "uncertainty.json": to_json(result.to_dict()).encode(),
        "statistics.csv": _csv(["statistic", "mean", "mean_error", "median", "low", "high"], spreads),
        "sobol.csv": _csv(["statistic", "key", "first", "first_error", "total", "total_error"], indices),
    }
    if result.band:
        tables["band.csv"] = _csv(list(result.band), zip(*(c.tolist() for c in result.band.values()), strict=True))
    return tables


def _csv(header: list[str], rows: Iterable[Sequence[Any]]) -> bytes:
    writer = csv.writer(text := io.StringIO(), lineterminator="\n")
    writer.writerows([header, *([guarded(cell) if isinstance(cell, str) else cell for cell in row] for row in rows)])
    return text.getvalue().encode()
