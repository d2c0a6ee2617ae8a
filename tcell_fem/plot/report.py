"""The pictures of a result folder, and the one page that holds them all."""

from collections.abc import Callable
from pathlib import Path

from matplotlib.figure import Figure

from tcell_fem.analysis.statistics import announce
from tcell_fem.atomic import replacing
from tcell_fem.errors import InputError
from tcell_fem.io.result_folder import is_users
from tcell_fem.plot import figures
from tcell_fem.plot.layout import encoded, rendered
from tcell_fem.plot.movie import Movie, write_gif
from tcell_fem.plot.page import page
from tcell_fem.plot.places import Census
from tcell_fem.plot.scene.scene import Scene, misplaced
from tcell_fem.plot.scene.view import MAX_BYTES, embedded, scenes_of
from tcell_fem.plot.study_table import listed
from tcell_fem.plot.style import drawing, spread
from tcell_fem.results.types import Result

Pictures = dict[str, bytes]
Delegate = Callable[[Path], Callable[[], Pictures]]  # begins `further_pictures` of a folder somewhere else

_STILLS = 2_000_000  # bytes of the movie that the page may hold


@drawing()
def write_pictures(result: Result, folder: Path, *, report: bool = True, delegate: Delegate | None = None) -> None:
    """flux.png; and with `report`, every other picture and report.html."""
    if report and is_users(folder / "report.html"):
        raise InputError(f"{folder / 'report.html'} was not written by tcell-fem and will not be overwritten; move it")
    delegated = delegate(folder) if delegate and report else dict
    pictures = {"flux": rendered(figures.flux_figure(result))}
    if report:
        scenes = scenes_of(result, movie := Movie(result), census := Census(result))
        if frames := movie.frames():
            write_gif(frames, folder / "evolution.gif")
        stills = dict(zip(movie.snapshots, map(encoded, frames), strict=True))
        pictures |= _pictures(figures.places_figures(result, census))
        pictures |= delegated() or further_pictures(result)
        with replacing(folder / "report.html") as scratch:
            scratch.write_text(_page(result, pictures, stills, scenes), encoding="utf-8")
    for name, picture in pictures.items():
        if is_users(path := folder / f"{name}.png"):
            announce((f"{path} was not drawn by tcell-fem, and is kept; the new figure is only in report.html",))
            continue
        with replacing(path) as scratch:
            scratch.write_bytes(picture)


def further_pictures(result: Result) -> Pictures:
    return _pictures(figures.further_figures(result))


def _pictures(drawn: dict[str, Figure]) -> Pictures:
    return {name: rendered(figure) for name, figure in drawn.items()}


def _page(result: Result, pictures: Pictures, stills: dict[int, bytes], scenes: list[Scene]) -> str:
    """The view has the room that the rest leaves."""
    snapshots, place = list(stills), "<view-goes-here>"  # which escaping keeps out of any user's text
    kept = spread(len(stills), max(len(stills) * _STILLS // (sum(map(len, stills.values())) or 1), 1))
    text = page(
        "report",
        result,
        tables=result.tables(),
        focus=result.study.focus,
        answer=result.outcomes[result.study.focus],
        volume=result.mesh.volume * (result.study.units.metres * 1e3) ** 3,
        pictures=pictures,
        frames=[(result.fields.times[i], stills[i], misplaced(result, i)) for i in map(snapshots.__getitem__, kept)],
        study=listed(result.study),
        view=place,
        unseen=1 + len(result.copies) - len(scenes),
    )
    return text.replace(place, embedded(scenes, MAX_BYTES - len(text.encode())))
