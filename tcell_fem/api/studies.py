"""Runs, sweeps and meshes, with their files and pictures."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any

from tcell_fem.analysis.sensitivity import Sensitivity, sensitivity
from tcell_fem.analysis.simulate import simulate
from tcell_fem.analysis.statistics import announce
from tcell_fem.atomic import replacing, writing_to
from tcell_fem.ensembles.sweep import Grid, Sweep
from tcell_fem.errors import InputError
from tcell_fem.io import result_folder, xdmf
from tcell_fem.io.locks import sole_writer
from tcell_fem.io.own_pictures import is_ours
from tcell_fem.io.suffixes import check_suffix
from tcell_fem.io.sweep_table import SweepTable
from tcell_fem.meshing.build import build_mesh, size_warnings
from tcell_fem.model import Geometry, ImageField, Study, Units
from tcell_fem.results.fields import Fields
from tcell_fem.results.types import Result

if TYPE_CHECKING:
    from tcell_fem.plot.report import Delegate

Progress = Callable[[float], None]


def run(study: Study, out: str | Path, *, report: bool = True, progress: Progress | None = None) -> Result:
    """`simulate`, streaming the fields into the result folder `out`. An earlier result there is replaced whole."""
    return fill_folder(partial(simulate, study, progress=progress), Path(out), report)


def save_result(result: Result, out: str | Path, *, report: bool = True) -> None:
    """Write a result that is already computed as the folder that `run` would have."""
    fill_folder(lambda store: result, Path(out), report)


def sweep(
    study: Study,
    vary: Mapping[str, Iterable[Any]],
    *,
    out: str | Path | None = None,
    executor: Executor | None = None,
    progress: Progress | None = None,
) -> Sweep:
    """The statistics at every combination of values, such as ``{"kinetics.forward": [1, 2, 4]}``.

    With `out`, rows are saved to that CSV file as they finish, and a sweep that was cut off is resumed.
    `executor` is any of `concurrent.futures`, or a Dask client's.
    """
    grid = Grid(study, vary)
    with nullcontext() if out is None else _sweep_table(Path(out), grid) as table:
        rows = table.rows if table else {}
        for row in table.complete(executor) if table else grid.rows(executor):
            rows[row.place] = row
            if progress:
                progress(len(rows) / grid.size)
    if all(row.refused for row in rows.values()):
        raise InputError(f"no point of the sweep can be solved; the first: {rows[0].problem}")
    result = Sweep.of(grid, rows.values())
    notes = table.notes if table else []
    for column, happened in (("error", "failed"), ("warning", "have a warning")):
        if texts := [text for text in result.columns[column] if text]:
            notes.append(
                f"{len(texts):,} of {grid.size:,} points {happened} (see the column {column!r}); the first: {texts[0]}"
            )
    announce(tuple(notes))
    return result


def save_sensitivity(study: Study, out: Path) -> Sensitivity:
    """`sensitivity`, with its table, bar chart and maps in the folder `out`."""
    from tcell_fem.plot.layout import rendered
    from tcell_fem.plot.saving import figures_of

    with result_folder.staging(out, result_folder.SENSITIVITY_FILES) as folder, xdmf.writing(folder) as store:
        result = sensitivity(study)
        xdmf.finish(folder, store, result.fields)
        (folder / "sensitivity.json").write_text(result_folder.to_json(result.to_dict()), encoding="utf-8")
        for name, figure in figures_of(result).items():
            (folder / f"{name}.png").write_bytes(rendered(figure))
    return result


def save_sweep_picture(table: Sweep, csv: Path) -> Path:
    """Beside the table, under a name that no picture of the user's has."""
    from tcell_fem.plot.figures import sweep_figure
    from tcell_fem.plot.layout import rendered

    stem = csv.stem if csv.suffix.lower() == ".csv" else csv.name
    return _save_picture(rendered(sweep_figure(table)), _free_name(csv.with_name(f"{stem}.png")))


def inspect_mesh(
    geometry: Geometry,
    units: Units,
    out: Path | None,
    picture: Path | None = None,
    *,
    picture_beside: Path | None = None,
    stains: Sequence[ImageField] = (),
) -> dict[str, Any]:
    """Describe the mesh in the study's units. Save it in its source's, so that the same `unit` reads it back.

    Its sections, over its own image and the `stains`, are drawn in `picture`; or else, if they can be, beside a file.
    """
    from tcell_fem.io.mesh_export import write_mesh
    from tcell_fem.mesh.inspection import describe
    from tcell_fem.readers.frame import frame_of

    _check_outputs(geometry, out, picture)
    mesh, unit = build_mesh(geometry, units), geometry.unit or units.length
    notes = [*mesh.notes, *size_warnings(mesh.extent.max(), units)]
    announce(tuple(notes))
    if out is not None:
        write_mesh(mesh.scaled(1 / units.lengths_per(unit)), out, frame_of(geometry, units).space.name)
    if picture or picture_beside:
        from tcell_fem.plot.mesh_figure import mesh_figure

        png, remarks = mesh_figure(mesh, geometry, stains, units)
        if picture:
            _save_picture(png, picture)
        elif picture_beside:
            try:
                picture = _save_picture(png, _free_name(_sections_name(picture_beside)))
            except (InputError, OSError) as error:  # nobody asked for it, and data are often in a read-only folder
                remarks.append(f"the picture is not saved ({error}); name a file for it with --picture")
        announce(news := tuple(remark for remark in remarks if remark not in notes))
        notes += news
    saved = {"saved_unit": unit if out else None, "picture": picture and str(picture)}
    return describe(mesh) | {"unit": units.length, **saved, "warnings": notes}


def fill_folder(compute: Callable[..., Result], out: Path, report: bool, delegate: "Delegate | None" = None) -> Result:
    """`compute` is called with the `store` for its fields."""
    with result_folder.staging(out) as folder:
        with xdmf.writing(folder) as store:
            result = compute(store=store)
            xdmf.finish(folder, store, result.fields)
            for site, copy in result.copies.items():
                xdmf.finish(folder, store, copy.fields, xdmf.light_name(site))
            result_folder.write_tables(folder, store, result)
        try:
            from tcell_fem.plot.report import write_pictures

            write_pictures(_reading_from(folder, result), folder, report=report, delegate=delegate)
        except OSError:
            raise
        except Exception as error:  # the numbers may have taken hours, and pictures can be drawn again
            announce((f"the result is saved without all its pictures ({error!r}); `tcell-fem report` tries again",))
    return _reading_from(out, result)


@contextmanager
def _sweep_table(path: Path, grid: Grid) -> Iterator[SweepTable]:
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file for the table, such as {path / 'sweep.csv'}")
    if not path.exists():  # a table that has been begun under any name can be resumed
        check_suffix(path, "a sweep's table is comma-separated text", ".csv")
    with sole_writer(path, SweepTable.named):
        yield SweepTable(path, grid)


def _check_outputs(geometry: Geometry, out: Path | None, picture: Path | None) -> None:
    """Before the meshing, which may take a minute."""
    from tcell_fem.io.mesh_export import is_our_mesh, writer_for

    if out is not None:
        if out.resolve() in [path.resolve() for path in geometry.meshes]:
            raise InputError(f"{out} is the mesh being read; save to another file")
        writer_for(out)
        if out.exists() and out.stat().st_size and not is_our_mesh(out):
            raise InputError(f"{out} was not saved by tcell-fem and will not be overwritten; name another file")
    if picture is not None:
        if picture.suffix.lower() != ".png":
            raise InputError(f"cannot write {picture}: the picture is a PNG file; end its name with .png")
        if _free_name(picture) != picture:
            raise InputError(f"{picture} was not drawn by tcell-fem and will not be overwritten; name another file")


def _sections_name(beside: Path) -> Path:
    beside = beside.resolve() if beside.name in ("", "..") else beside
    return beside.parent / f"{Path(beside.name.removesuffix('.gz')).stem}-sections.png"


def _free_name(picture: Path) -> Path:
    """This name, or if a file of the user's has it, the same with a number."""
    names = (picture.with_stem(f"{picture.stem}-{copy}") if copy > 1 else picture for copy in count(1))
    with writing_to(picture):
        return next(name for name in names if not name.exists() or is_ours(name))


def _save_picture(png: bytes, picture: Path) -> Path:
    with writing_to(picture), replacing(picture) as scratch:
        scratch.write_bytes(png)
    return picture


def _reading_from(folder: Path, result: Result) -> Result:
    def saved(fields: Fields) -> Fields:
        return xdmf.read_fields(folder, fields.arms, fields.group)

    copies = {site: replace(copy, fields=saved(copy.fields)) for site, copy in result.copies.items()}
    return replace(result, fields=saved(result.fields), copies=copies)
