"""The pictures of a result folder, and the one page that holds them all."""

from collections.abc import Callable
from pathlib import Path

import matplotlib
import tomli_w

from tcell_fem.analysis.results import Result, percent
from tcell_fem.atomic import replacing
from tcell_fem.plot import figures, movie
from tcell_fem.plot.page import page

Delegate = Callable[[Path], Callable[[], dict[str, bytes]]]  # begins `further_figures` of a folder somewhere else


@matplotlib.rc_context(figures.STYLE)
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


@matplotlib.rc_context(figures.STYLE)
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
    return page(
        "report",
        result,
        tables=result.tables(),
        focus=result.study.focus,
        answer=result.outcomes[result.study.focus],
        volume=result.mesh.volume * (result.study.units.metres * 1e3) ** 3,
        pictures=pictures,
        frames=[
            (result.fields.times[i], frame, _misplaced(result, i))
            for i, frame in zip(movie.shown_snapshots(result), frames, strict=True)
        ],
        study=tomli_w.dumps(result.study.to_dict()),
    )


def _misplaced(result: Result, snapshot: int) -> str:
    if not result.snapshots:
        return ""
    shares = ", ".join(f"{percent(error)} of the {kind}" for kind, error in result.snapshots[snapshot].error.items())
    return f"Cells estimated to be in the wrong place: {shares}."
