"""The pictures of a result folder, and the one page that holds them all."""

import base64
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path
from typing import Any

import matplotlib
import tomli_w

from tcell_fem.analysis.results import Result, percent, with_error
from tcell_fem.atomic import replacing
from tcell_fem.plot import figures, movie
from tcell_fem.plot.style import duration, short
from tcell_fem.version import __version__

_STYLE: Any = {"axes.titley": 1.02}  # spares each title a search for what it might overlap

Delegate = Callable[[Path], Callable[[], dict[str, bytes]]]  # begins `further_figures` of a folder somewhere else


@matplotlib.rc_context(_STYLE)
def write_pictures(result: Result, folder: Path, *, report: bool = True, delegate: Delegate | None = None) -> None:
    """flux.png; and with `report`, every other picture and report.html."""
    delegated = delegate(folder) if delegate and report else dict
    pictures = {"flux": figures.flux_figure(result)}
    if report:
        frames = movie.frames(result) if len(result.fields.times) else []
        if frames:
            with replacing(folder / "evolution.gif") as scratch:
                movie.write_gif(frames, scratch)
        stills = [figures.encoded(frame) for frame in frames]
        pictures |= delegated() or further_figures(result)
        with replacing(folder / "report.html") as scratch:
            scratch.write_text(_page(result, pictures, stills), encoding="utf-8")
    for name, picture in pictures.items():
        with replacing(folder / f"{name}.png") as scratch:
            scratch.write_bytes(picture)


@matplotlib.rc_context(_STYLE)
def further_figures(result: Result) -> dict[str, bytes]:
    """The report's figures other than the flux and the movie."""
    pictures = {"occupancy": figures.occupancy_figure(result), "maps": figures.maps_figure(result)}
    pictures["residence"] = figures.residence_figure(result)
    if result.outcomes[result.study.focus].mean_time:
        pictures["sensitivity"] = figures.sensitivity_figure(result)
    if result.fields.times.any():
        pictures["profiles"] = figures.profiles_figure(result)
    return pictures


def _page(result: Result, pictures: dict[str, bytes], frames: list[bytes]) -> str:
    from jinja2 import Environment, StrictUndefined

    units = result.study.units
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {
        "duration": lambda time: "–" if time is None else duration(units, time),
        "chance": _chance,
        "share": percent,
        "short": short,
        "number": lambda value: with_error(value, None),
        "embedded": lambda picture: "data:image/png;base64," + base64.b64encode(picture).decode(),
    }
    template = environment.from_string(files(__package__).joinpath("report.html.jinja").read_text(encoding="utf-8"))
    return template.render(
        result=result,
        focus=result.study.focus,
        answer=result.outcomes[result.study.focus],
        volume=result.mesh.volume * (units.metres * 1e3) ** 3,
        pictures=pictures,
        frames=[
            (result.fields.times[i], frame, _misplaced(result, i))
            for i, frame in zip(movie.shown_snapshots(result), frames, strict=True)
        ],
        study=tomli_w.dumps(result.study.to_dict()),
        version=__version__,
    )


def _misplaced(result: Result, snapshot: int) -> str:
    if not result.snapshots:
        return ""
    shares = ", ".join(f"{percent(error)} of the {kind}" for kind, error in result.snapshots[snapshot].error.items())
    return f"Cells estimated to be in the wrong place: {shares}."


def _chance(probability: float) -> str:
    if probability <= 0:
        return "0%"
    return f"{100 * probability:.3g}%" if probability >= 1e-4 else f"1 in {short(1 / probability)}"
