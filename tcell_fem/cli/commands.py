"""The commands and their options."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import tcell_fem
from tcell_fem.cli.messages import FAILURE, progress_bar, reporting
from tcell_fem.cli.settings import read_geometry, read_study
from tcell_fem.errors import InputError

app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file (TOML), or a result's summary.json.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a study key; with no value, remove it. Repeatable."),
]
Jobs = Annotated[int, typer.Option("--jobs", min=1, max=256, metavar="N", help="Local worker processes.")]
Scheduler = Annotated[str | None, typer.Option("--scheduler", metavar="ADDRESS", help="A Dask scheduler to run on.")]
Seed = Annotated[int, typer.Option("--seed", metavar="N", help="Of the quasi-random points.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON document, and nothing else, on stdout.")]


def _version(wanted: bool) -> None:
    if wanted:
        print(f"tcell-fem {tcell_fem.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """How likely a T cell is to be activated in a lymph node, and how long that takes. Start with `init`."""


@app.command()
def init(
    path: Annotated[Path, typer.Argument(help="The file to write.")] = Path("study.toml"), as_json: Json = False
) -> None:
    """Write a commented study of the paper's lymph node."""
    from importlib.resources import files

    from tcell_fem.atomic import replacing, writing_to
    from tcell_fem.io.suffixes import check_suffix

    with reporting():
        if path.exists() or path.is_symlink():
            raise InputError(f"{path} exists and will not be overwritten; name another file")
        check_suffix(path, "a study is TOML text", ".toml")
        with writing_to(path), replacing(path) as draft:
            draft.write_bytes(files("tcell_fem.cli").joinpath("study.toml").read_bytes())
    _finish(as_json, {"study": str(path)}, f"Wrote {path}. Next: tcell-fem run {path} --out results")


@app.command()
def run(
    study: StudyFile,
    out: Annotated[Path, typer.Option(metavar="DIR", help="The result folder. Only an earlier result is replaced.")],
    report: Annotated[bool, typer.Option(help="Draw all the pictures and report.html, not only flux.png.")] = True,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Step every field in time; save fluxes, fields and a report."""
    from tcell_fem.cli.figure_process import figure_process

    with reporting(study), progress_bar() as progress, figure_process(wanted=report) as delegate:
        loaded = read_study(study, settings)
        from tcell_fem.api.studies import fill_folder

        result = fill_folder(partial(tcell_fem.simulate, loaded, progress=progress), out, report, delegate)
    if not as_json:
        _display().statistics(result)
    _finish(as_json, result.to_dict(), f"Saved in {out}; open {out / ('report.html' if report else 'flux.png')}")


@app.command()
def stats(study: StudyFile, settings: Settings = None, as_json: Json = False) -> None:
    """The statistics alone, from stationary solves."""
    with reporting(study), progress_bar():
        loaded = read_study(study, settings)
        result = tcell_fem.statistics(loaded)
    if not as_json:
        _display().statistics(result)
    _finish(as_json, result.to_dict())


@app.command()
def verify(study: StudyFile, settings: Settings = None, as_json: Json = False) -> None:
    """Finite elements beside the eigen-series; exit 1 if they differ."""
    with reporting(study), progress_bar():
        result = tcell_fem.verify(read_study(study, settings))
    if not as_json:
        _display().captioned(result)
    _finish(as_json, result.to_dict())
    if not result.agree:
        raise typer.Exit(FAILURE)


@app.command()
def sensitivity(
    study: StudyFile,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A new folder for the bar chart and the maps.")
    ] = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Rank the parameters by their effect on P* and τ*."""
    with reporting(study), progress_bar():
        loaded = read_study(study, settings)
        if out is None:
            result = tcell_fem.sensitivity(loaded)
        else:
            from tcell_fem.api.studies import save_sensitivity

            result = save_sensitivity(loaded, out)
    if not as_json:
        _display().sensitivity(result)
    _finish(
        as_json,
        result.to_dict(),
        f"Saved in {out}" if out else "Add --out DIR for the bar chart and the map of where an APC helps most.",
    )


@app.command()
def sweep(
    study: StudyFile,
    vary: Annotated[
        list[str], typer.Option(metavar="KEY=VALUES", help="start:stop:count[:log], or a,b,c. Repeatable.")
    ],
    out: Annotated[
        Path, typer.Option(metavar="FILE.csv", help="The table; run again to resume it. A .png goes beside it.")
    ],
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """The statistics over a grid of values of any study keys."""
    from tcell_fem.api.studies import save_sweep_picture
    from tcell_fem.cli.executors import executor
    from tcell_fem.cli.vary import parse_axes

    with reporting(study), progress_bar() as progress:
        loaded, axes = read_study(study, settings), parse_axes(vary, study.parent)
        with executor(jobs, scheduler) as pool:
            result = tcell_fem.sweep(loaded, axes, out=out, executor=pool, progress=progress)
        picture = save_sweep_picture(result, out)
    document = {"rows": len(result), "failed": result.failures, "table": str(out), "picture": str(picture)}
    _finish(
        as_json, document, f"{len(result):,} rows ({result.failures:,} failed) are in {out}, and plotted in {picture}"
    )
    if result.failures == len(result):
        raise typer.Exit(FAILURE)


@app.command()
def fit(
    study: StudyFile,
    data: Annotated[Path, typer.Option(metavar="FILE", help="A table of cells, or of curves.")],
    free: Annotated[
        list[str], typer.Option(metavar="KEY[=LOW:HIGH]", help="A key to fit, with any bounds. Repeatable.")
    ],
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="A folder for the fitted study and a page.")] = None,
    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="Of a workbook that has several.")] = None,
    seed: Seed = 0,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Fit keys to data by maximum likelihood, with 95% intervals."""
    from tcell_fem.cli.vary import parse_ends

    with reporting(study), progress_bar():
        loaded, keys = read_study(study, settings), parse_ends(free, "--free")
        result = tcell_fem.fit(loaded, data, keys, out=out, sheet=sheet, seed=seed)
    if not as_json:
        _display().captioned(result)
    _finish(as_json, result.to_dict(), _saved(out, "fit.html", "the fitted study and the figures"))


@app.command()
def uncertainty(
    study: StudyFile,
    ranges: Annotated[
        list[str], typer.Option("--range", metavar="KEY=LOW:HIGH[:log]", help="An uncertain key. Repeatable.")
    ],
    samples: Annotated[
        int | None, typer.Option(metavar="N", help="At least this many solves. By default, enough for about 1%.")
    ] = None,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="A folder for the samples and a page; run again to resume.")
    ] = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    seed: Seed = 0,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """How far the answer moves over ranges of keys, and which keys move it."""
    from tcell_fem.cli.executors import executor
    from tcell_fem.cli.vary import parse_ends

    with reporting(study), progress_bar() as progress:
        loaded, ends = read_study(study, settings), parse_ends(ranges, "--range")
        with executor(jobs, scheduler) as pool:
            options: dict[str, Any] = {"samples": samples, "out": out, "progress": progress, "seed": seed}
            result = tcell_fem.uncertainty(loaded, ends, executor=pool, **options)
    if not as_json:
        _display().captioned(result)
    _finish(as_json, result.to_dict(), _saved(out, "uncertainty.html", "the band around J*(t) and the figures"))


@app.command()
def mesh(
    study: Annotated[
        Path, typer.Argument(metavar="STUDY", help="A study file; a label image; or, with --unit, a mesh or surface.")
    ],
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="Save the mesh as .vtu or .msh.")] = None,
    picture: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE.png",
            help="Draw its sections here. By default they go beside --out, or beside a STUDY of images or surfaces.",
        ),
    ] = None,
    no_picture: Annotated[bool, typer.Option("--no-picture", help="Draw nothing.")] = False,
    unit: Annotated[
        str | None, typer.Option(help="The length unit of a mesh or surface given in place of a study.")
    ] = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Build or import a mesh, describe it, draw it, and save it."""
    from tcell_fem.api.studies import inspect_mesh

    is_study = study.suffix.lower() in (".toml", ".json") and not unit
    with reporting(study if is_study else None), progress_bar():
        if picture and no_picture:
            raise InputError("give either --picture or --no-picture")
        if is_study:
            loaded = read_study(study, settings)
            geometry, units, stains = loaded.geometry, loaded.units, loaded.image_fields
        else:
            (geometry, units), stains = read_geometry(study, unit, settings), []
        beside = out or (study if geometry.image or geometry.surfaces or stains else None)
        summary = inspect_mesh(
            geometry, units, out, picture, picture_beside=None if no_picture else beside, stains=stains
        )
    if not as_json:
        _display().mesh(summary, units)
    lines = [f"Its sections are drawn in {summary['picture']}"] if summary["picture"] else []
    lines += [f'Saved. To use it: file = "{out.as_posix()}" and unit = "{summary["saved_unit"]}"'] if out else []
    _finish(as_json, summary, "\n".join(lines))


@app.command()
def report(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="A result folder.")],
    format: Annotated[
        str | None, typer.Option(metavar="pdf|svg|png", help="Save the figures for a paper instead, in this format.")
    ] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="Their folder. By default, DIR-figures.")] = None,
    as_json: Json = False,
) -> None:
    """Redraw the pictures and report.html of a result folder, or save its figures as PDF or SVG."""
    from tcell_fem.plot.report import write_pictures

    document: dict[str, Any]
    with reporting(), progress_bar():
        result = tcell_fem.load_result(folder)
        if format is None and out is None:
            write_pictures(result, folder)
            document, message = {"report": str(folder / "report.html")}, f"Wrote {folder / 'report.html'}"
        else:
            out = out or Path(f"{folder.resolve() if folder.name in ('', '..') else folder}-figures")
            paths = tcell_fem.plot.save_figures(result, out, format or "pdf")
            document = {"figures": list(map(str, paths))}
            message = f"Saved in {out}: {', '.join(path.name for path in paths)}"
    _finish(as_json, document, message)


def _saved(out: Path | None, page: str, content: str) -> str:
    return f"Saved in {out}; open {out / page}" if out else f"Add --out DIR for {content}."


def _display() -> Any:
    from tcell_fem.cli import display

    return display


def _finish(as_json: bool, document: Any, message: str | None = None) -> None:
    if as_json:
        import json

        print(json.dumps(document, indent=2, allow_nan=False))
    elif message:
        print(message)
