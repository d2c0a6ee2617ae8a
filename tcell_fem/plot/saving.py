"""The figures of any result as files for a paper."""

from itertools import count
from pathlib import Path

from matplotlib.figure import Figure

from tcell_fem.analysis.sensitivity import Sensitivity
from tcell_fem.atomic import replacing, writing_to
from tcell_fem.ensembles.results import Fit, Uncertainty
from tcell_fem.ensembles.sweep import Sweep
from tcell_fem.errors import InputError
from tcell_fem.plot import figures
from tcell_fem.plot.fit_page import fit_figures
from tcell_fem.plot.layout import FORMATS, printed
from tcell_fem.plot.places import Census
from tcell_fem.plot.playback import play
from tcell_fem.plot.uncertainty_page import uncertainty_figures
from tcell_fem.results.types import Result

Drawable = Result | Sensitivity | Sweep | Fit | Uncertainty


def save_figures(result: Drawable, folder: str | Path, format: str = "pdf") -> list[Path]:
    """Save the figures that the commands draw of a result, as "pdf", "svg" or "png", and give their paths.

    No file is replaced, since it may have been edited for a paper: if a name is taken, all the new ones get a number.
    """
    if (suffix := str(format).lower().removeprefix(".")) not in FORMATS:
        raise InputError(f"cannot save figures as {format!r}; choose from {', '.join(FORMATS)}")
    drawn = {name: printed(figure, suffix) for name, figure in figures_of(result).items()}
    with writing_to(folder := Path(folder)):
        sets = ([folder / f"{name}{f'-{copy}' * (copy > 1)}.{suffix}" for name in drawn] for copy in count(1))
        paths = next(paths for paths in sets if not any(path.exists() for path in paths))
        for path, content in zip(paths, drawn.values(), strict=True):
            with replacing(path) as scratch:
                scratch.write_bytes(content)
    return paths


def figures_of(result: Drawable) -> dict[str, Figure]:
    match result:
        case Result():
            play(result.fields, census := Census(result))
            places = figures.places_figures(result, census)
            return {"flux": figures.flux_figure(result)} | places | figures.further_figures(result)
        case Sensitivity():
            return {"sensitivity": figures.sensitivity_figure(result), "maps": figures.maps_figure(result)}
        case Sweep():
            return {"sweep": figures.sweep_figure(result)}
        case Fit():
            return fit_figures(result)
        case Uncertainty():
            return uncertainty_figures(result)
    raise InputError(
        f"{type(result).__name__} has no figures; pass the result of `simulate`, `run`, `load_result`, `sensitivity`, "
        "`sweep`, `fit` or `uncertainty`"
    )
