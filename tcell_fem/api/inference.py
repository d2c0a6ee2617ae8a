"""The calls that join a fit, or an analysis of uncertainty, to its files and pictures."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager, nullcontext
from numbers import Integral
from pathlib import Path
from typing import Any

from tcell_fem.adaptivity.domain import require_study
from tcell_fem.analysis.statistics import announce
from tcell_fem.atomic import replacing, writing_to
from tcell_fem.ensembles.batch import Row
from tcell_fem.ensembles.fit.fitting import Free, fit_to
from tcell_fem.ensembles.results import Fit, Uncertainty
from tcell_fem.ensembles.uncertainty.propagation import propagate, read_ranges
from tcell_fem.ensembles.uncertainty.samples import Samples
from tcell_fem.errors import InputError
from tcell_fem.io import result_folder
from tcell_fem.io.inference_folders import FIT_FILES, SAMPLES, UNCERTAINTY_FILES, fit_tables, uncertainty_tables
from tcell_fem.io.locks import sole_writer
from tcell_fem.io.sample_table import SampleTable
from tcell_fem.io.study_file import anchored
from tcell_fem.model import Study
from tcell_fem.readers.tables.observations import read_observations


def fit(
    study: Study,
    data: Any,
    free: Free | Sequence[str],
    *,
    out: str | Path | None = None,
    sheet: str | None = None,
    seed: int = 0,
) -> Fit:
    """The values of the `free` keys that make the data likeliest, with 95% intervals by profile likelihood.

    `data` is a table's path, or its columns by name. `free` lists keys, or maps each to its bounds or to None.
    With `out`, the estimates, the fitted study and a page of figures are saved in that folder.
    """
    require_study(study)
    observed = read_observations(data, study, sheet)
    if isinstance(data, str | Path):  # the files that a table names are beside it
        observed = observed._replace(
            conditions=tuple(anchored(each, Path(data).parent) for each in observed.conditions)
        )
    with result_folder.staging(Path(out), FIT_FILES) if out else nullcontext() as folder:
        result = fit_to(study, observed, free, _seed(seed))
        if folder:
            from tcell_fem.plot.fit_page import fit_files

            _write(folder, fit_tables(result), lambda: fit_files(result))
    announce(result.warnings)
    return result


def uncertainty(
    study: Study,
    ranges: Mapping[str, Sequence[Any]],
    *,
    samples: int | None = None,
    out: str | Path | None = None,
    executor: Executor | None = None,
    progress: Callable[[float], None] | None = None,
    seed: int = 0,
) -> Uncertainty:
    """Each statistic's distribution and Sobol indices, and a band around J*(t), when keys are drawn from ranges.

    `ranges` is like ``{"kinetics.forward": (1, 4, "log"), "cells.loss": ("1 / day", "3 / day")}``. By default it
    samples until the mean and the indices are good to about 1%. `out` is a folder, in which the samples are saved as
    they finish, and from which a later call resumes. `executor` is as in `sweep`.
    """
    require_study(study)
    design = Samples(study, read_ranges(study, ranges), _seed(seed))
    with nullcontext() if out is None else _samples_in(Path(out), design) as table:
        rows = table.rows if table else {}

        def missing() -> Iterator[Row]:
            return table.complete(executor) if table else design.rows(executor, done=set(rows))

        result = propagate(design, missing, rows, samples, executor, progress or (lambda fraction: None))
        if out is not None:
            from tcell_fem.plot.uncertainty_page import uncertainty_files

            written = _write(Path(out), uncertainty_tables(result), lambda: uncertainty_files(result))
            for name in set(UNCERTAINTY_FILES) - {SAMPLES, *written}:
                Path(out, name).unlink(missing_ok=True)
    announce((*(table.notes if table else ()), *result.warnings))
    return result


@contextmanager
def _samples_in(folder: Path, design: Samples) -> Iterator[SampleTable]:
    """The table of a folder that holds nothing but this analysis, and that no other run can use meanwhile."""
    result_folder.check_replaceable(folder.resolve(), UNCERTAINTY_FILES, in_place=True)
    with sole_writer(folder / SAMPLES, SampleTable.named):
        table = SampleTable(folder / SAMPLES, design)
        if table.is_empty and any((folder / name).exists() for name in UNCERTAINTY_FILES if name != SAMPLES):
            raise InputError(f"{folder} holds results whose samples are gone from {SAMPLES}; name a new folder")
        yield table


def _seed(seed: Any) -> int:
    if isinstance(seed, bool) or not isinstance(seed, Integral) or not 0 <= int(seed) < 2**32:
        raise InputError(f"the seed must be a whole number from 0 to {2**32 - 1:,}")
    return int(seed)


def _write(folder: Path, files: dict[str, bytes], pictures: Callable[[], dict[str, bytes]]) -> list[str]:
    try:
        files = files | pictures()
    except Exception as error:  # the numbers may have taken hours
        announce((f"the result is saved without its pictures ({error!r})",))
    with writing_to(folder), ExitStack() as drafts:  # no file takes its place until all are written
        for name, content in files.items():
            drafts.enter_context(replacing(folder / name)).write_bytes(content)
    return list(files)
