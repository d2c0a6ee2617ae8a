"""What all pages share: one offline HTML file, in which users' text stays text."""

import base64
from importlib.resources import files
from typing import Any

from jinja2 import Environment, FunctionLoader, StrictUndefined, Template

from tcell_fem.ensembles.results import Fit, Uncertainty
from tcell_fem.plot.style import duration, short
from tcell_fem.results.types import Result, percent, with_error
from tcell_fem.version import __version__


def page(name: str, result: Result | Fit | Uncertainty, *, tables: list[list[list[str]]], **values: Any) -> str:
    """Fill in a template that extends page.html.jinja: its answer, the warnings, the tables, and then its details."""
    filters = {
        "duration": lambda time: "–" if time is None else duration(result.study.units, time),
        "chance": _chance,
        "share": percent,
        "short": short,
        "number": lambda value: with_error(value, None),
        "embedded": lambda picture: "data:image/png;base64," + base64.b64encode(picture).decode(),
    }
    return template(f"{name}.html.jinja", **filters).render(result=result, tables=tables, version=__version__, **values)


def template(path: str, **filters: Any) -> Template:
    loader = FunctionLoader(lambda file: files(__package__).joinpath(file).read_text(encoding="utf-8"))
    environment = Environment(
        loader=loader, autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= filters
    return environment.get_template(path)


def _chance(probability: float) -> str:
    if probability <= 0:
        return "0%"
    return f"{100 * probability:.3g}%" if probability >= 1e-4 else f"1 in {short(1 / probability)}"
