"""The pictures of a result folder, and the one page that holds them all."""

import base64
from importlib.resources import files
from pathlib import Path

import matplotlib
import tomli_w

from tcell_fem.analysis.results import Result, with_error
from tcell_fem.atomic import replacing
from tcell_fem.plot import figures, movie
from tcell_fem.plot.style import duration, short
from tcell_fem.version import __version__


@matplotlib.rc_context({"axes.titley": 1.02})  # spares each title a search for what it might overlap
def write_pictures(result: Result, folder: Path, *, report: bool = True) -> None:
    """flux.png; and with `report`, every other picture and report.html."""
    pictures = {"flux": figures.flux_figure(result)}
    if report:
        pictures |= {"occupancy": figures.occupancy_figure(result), "maps": figures.maps_figure(result)}
        if result.outcomes[result.study.focus].mean_time:
            pictures["sensitivity"] = figures.sensitivity_figure(result)
        if result.fields.times.any():
            pictures["profiles"] = figures.profiles_figure(result)
    for name, picture in pictures.items():
        with replacing(folder / f"{name}.png") as scratch:
            scratch.write_bytes(picture)
    if not report:
        return
    frames = movie.frames(result) if len(result.fields.times) else []
    if frames:
        with replacing(folder / "evolution.gif") as scratch:
            movie.write_gif(frames, scratch)
    with replacing(folder / "report.html") as scratch:
        scratch.write_text(_page(result, pictures, [figures.encoded(frame) for frame in frames]), encoding="utf-8")


def _page(result: Result, pictures: dict[str, bytes], frames: list[bytes]) -> str:
    from jinja2 import Environment, StrictUndefined

    units = result.study.units
    environment = Environment(autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {
        "duration": lambda time: "–" if time is None else duration(units, time),
        "chance": _chance,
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
        frames=list(zip(result.fields.times[movie.shown_snapshots(result)], frames, strict=True)),
        study=tomli_w.dumps(result.study.to_dict()),
        version=__version__,
    )


def _chance(probability: float) -> str:
    if probability <= 0:
        return "0%"
    return f"{100 * probability:.3g}%" if probability >= 1e-4 else f"1 in {short(1 / probability)}"
