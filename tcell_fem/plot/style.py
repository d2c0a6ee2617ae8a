"""What all pictures share: physical units, colours and axes."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgba_array
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from tcell_fem.model import Study, Units
from tcell_fem.results.types import Statistics

COLOURMAP = "viridis"
BLUE, ORANGE, GREY = "#0072B2", "#D55E00", "#6b6b6b"
_ARMS = (ORANGE, BLUE, "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito's, which colour-blind readers can tell apart
_OTHERS = {"lost": GREY, "exit": "#009E73"}
DISTINCT = (*_ARMS[:2], _OTHERS["exit"], *_ARMS[2:], "#F0E442")  # all of theirs but black
TAG_COLOURS = to_rgba_array([*DISTINCT, *colormaps["tab20b"](np.arange(20).reshape(5, 4).T[[2, 0, 3]].ravel())])
_SETTINGS: Any = {
    "axes.titley": 1.02,  # spares each title a search for what it might overlap
    "pdf.fonttype": 42,  # TrueType, which journals ask for
    "svg.fonttype": "none",  # text stays text, and can be edited
}
_LEGEND_ROWS = 14
_SUPERSCRIPTS = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")
_TIMES = (("years", 31557600.0, 2), ("days", 86400.0, 10), ("h", 3600.0, 1), ("min", 60.0, 1), ("s", 1.0, 0))


class Unit(NamedTuple):
    """A physical unit, and how many of it make one of the study's."""

    name: str
    factor: float

    @property
    def reciprocal(self) -> str:
        return f"1/{self.name.removesuffix('s') or 's'}"


def time_unit(units: Units, typical: float) -> Unit:
    name, seconds = next((n, s) for n, s, least in _TIMES if abs(typical) * units.seconds >= least * s)
    return Unit(name, units.seconds / seconds)


def length_unit(units: Units, extent: float) -> Unit:
    return Unit("mm", units.metres * 1e3) if extent * units.metres >= 1e-3 else Unit("µm", units.metres * 1e6)


def duration(units: Units, time: float) -> str:
    unit = time_unit(units, time)
    return f"{short(time * unit.factor)} {unit.name}"


def short(value: float) -> str:
    """Three digits, with a power of ten if it takes one."""
    if value == 0 or 1e-3 <= abs(value) < 1e5:
        return f"{float(f'{value:.3g}'):g}"
    mantissa, exponent = f"{value:.2e}".split("e")
    power = "10" + str(int(exponent)).translate(_SUPERSCRIPTS)
    return power if float(mantissa) == 1 else f"{float(mantissa):g}×{power}"


def time_range(result: Statistics) -> tuple[float, float]:
    """The times between which nearly everything happens."""
    timed = [(o.mean_time, o.std_time or 0.0) for o in result.outcomes.values() if o.mean_time]
    if not timed:
        return 0.1, 10.0
    contact = min((time for time in result.contact_time.values() if time), default=math.inf)
    if circulation := result.study.circulation:  # from before the blood has emptied
        contact = min(contact, 0.3 / (circulation.loss + sum(circulation.entries.values())))
    return min(min(mean for mean, _ in timed) / 300, contact / 3), max(
        mean + 8 * deviation for mean, deviation in timed
    )


def colour(study: Study, name: str) -> str:
    arms = sorted((arm.name for arm in study.all_arms), key=lambda arm: arm != study.focus)
    return _OTHERS.get(name) or _ARMS[arms.index(name) % len(_ARMS)]


def spread(count: int, most: int) -> list[int]:
    """At most this many evenly spaced indices into `count` things, the first and last among them."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int).tolist()


def shaded(indices: list[int]) -> Iterator[tuple[int, Any]]:
    """Each with its colour along the map, short of the yellow end, which is too pale for a line."""
    return zip(indices, colormaps[COLOURMAP](np.linspace(0, 0.88, len(indices))), strict=True)


def literal(text: Any) -> str:
    """Text that matplotlib will not read as mathematics."""
    return str(text).replace("$", r"\$")


def clipped(text: str, most: int = 36) -> str:
    """With its middle left out if it is too long, since both ends of a name tell it from others."""
    return text if len(text) <= most else f"{text[: most // 2 - 1]}…{text[-(most // 2) :]}"


def label(text: str, most: int = 36) -> str:
    """A user's text as matplotlib should show it: on one line, `clipped` and `literal`."""
    text = "".join(letter if letter.isprintable() else " " for letter in text)
    return "\N{ZERO WIDTH SPACE}" * text.startswith("_") + literal(clipped(text, most))  # or a legend would drop it


@contextmanager
def drawing() -> Iterator[None]:
    """The settings of the figures that are saved."""
    with rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")  # a name may be in any script
        yield


def legend(ax: Axes, *entries: Any, **options: Any) -> None:
    """Beside the axes, where it covers no data. They give up the room for it, unless the figure lays itself out."""

    def width() -> float:
        return 0.0 if (box := ax.get_legend()) is None else box.get_window_extent().x1 - ax.bbox.x1

    before, count = width(), len((entries or ax.get_legend_handles_labels())[0])
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1), "borderpad": 0, "alignment": "left"}
    sizes: dict[str, Any] = {"fontsize": "small", "title_fontsize": "small", "handlelength": 1.4}
    ax.legend(*entries, **place, **sizes, **options, ncols=-(-count // _LEGEND_ROWS) or 1, frameon=False)
    if (figure := ax.figure.figure).get_layout_engine() is None:
        left, bottom, whole, height = ax.get_position().bounds
        ax.set_position((left, bottom, max(whole - (width() - before) / figure.bbox.width, whole / 4), height))
        ax.set_in_layout(True)


def axes(ax: Axes | None) -> Axes:
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def log_ticks(axis: Axis) -> None:
    """Decades in plain text, which draws several times faster than matplotlib's mathematics."""
    low, high = sorted(axis.get_view_interval())
    axis.set_major_locator(LogLocator(numticks=8, subs=(1.0,) if high > 30 * low else (1.0, 2.0, 5.0)))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: short(value)))
