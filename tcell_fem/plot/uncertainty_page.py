"""The pictures of an analysis of uncertainty, and the page that holds them."""

from functools import partial

from matplotlib.figure import Figure

from tcell_fem.ensembles.results import Uncertainty
from tcell_fem.plot import spreads
from tcell_fem.plot.keys import amount, key_unit
from tcell_fem.plot.layout import composed, rendered
from tcell_fem.plot.page import page
from tcell_fem.plot.study_table import listed
from tcell_fem.plot.style import Unit


def uncertainty_figures(result: Uncertainty) -> dict[str, Figure]:
    """A figure that would show nothing is left out."""
    answer, pictures = result[result.study.focus], {}
    varying = [name for name in spreads.STATISTICS if (found := answer[name]) and found.sobol]
    if varying:
        panels = [partial(spreads.distribution, result, statistic=name) for name in varying]
        pictures["distributions"] = composed(panels, columns=max(len(panels), 2), height=3.8, top=0.65, gap=0.8)
    if spreads.has_band(result):
        pictures["band"] = composed([partial(spreads.flux_band, result)], columns=1)
    if varying and len(result.ranges) > 1:  # a lone key explains everything
        panels = [partial(spreads.sobol, result, statistic=name) for name in varying]
        height = 1.3 + 0.4 * min(len(result.ranges), spreads.MOST_BARS)
        pictures["sobol"] = composed(panels, columns=1, height=height, left=3.2)
    return pictures


def uncertainty_files(result: Uncertainty) -> dict[str, bytes]:
    """The page and its pictures, by file name."""
    pictures = {name: rendered(figure) for name, figure in uncertainty_figures(result).items()}
    text = page(
        "uncertainty",
        result,
        tables=[*result.tables(), _ranges(result)],
        focus=result.study.focus,
        answer=result[result.study.focus],
        pictures=pictures,
        study=listed(result.study),
    )
    return {"uncertainty.html": text.encode()} | {f"{name}.png": picture for name, picture in pictures.items()}


def _ranges(result: Uncertainty) -> list[list[str]]:
    rows = [["uncertain key", "range", "in physical units", "drawn"]]
    for each in result.ranges:
        unit = key_unit(each.key, result.study.units)
        physical = amount(unit, each.low, each.high) if unit.name else "–"
        drawn = "evenly in its logarithm" if each.log else "evenly"
        rows.append([each.key, amount(Unit("", 1.0), each.low, each.high), physical, drawn])
    return rows
