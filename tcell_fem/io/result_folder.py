"""Result folders. One appears whole or not at all, and only ever replaces another result."""

import csv
import glob
import json
import os
import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from tcell_fem import atomic
from tcell_fem.analysis.fields import group_of
from tcell_fem.analysis.results import (
    FORMAT,
    FirstOf,
    MeshSize,
    Motion,
    NodeFields,
    Outcome,
    Passage,
    Result,
    SiteNumbers,
    SiteStatistics,
    Snapshot,
    Stepping,
    Tracks,
)
from tcell_fem.errors import InputError, StudyWarning
from tcell_fem.io import xdmf
from tcell_fem.io.own_pictures import is_ours
from tcell_fem.io.study_file import MAX_SUMMARY_BYTES, saved_tables
from tcell_fem.model import Study
from tcell_fem.model.fields import restored
from tcell_fem.text import read_text

SUMMARY, FLUX = "summary.json", "flux.csv"
PICTURES = (
    "flux.png",
    "residence.png",
    "occupancy.png",
    "profiles.png",
    "places.png",
    "maps.png",
    "sensitivity.png",
    "evolution.gif",
    "report.html",
)
_ONCE_FREE = ("residence.png", "places.png")  # release 1.0.0 left these names to its users
FILES = (SUMMARY, FLUX, xdmf.HEAVY, xdmf.LIGHT, *PICTURES)
SENSITIVITY_FILES = ("sensitivity.json", "sensitivity.png", "maps.png", xdmf.HEAVY, xdmf.LIGHT)
# What file managers leave in any folder that they show, and what a killed write leaves.
_LITTER = re.compile(
    r"\.DS_Store|\._.+|(eh)?thumbs\.db|desktop\.ini|\.directory|.+:Zone\.Identifier|\..+\.partial-\w{8}", re.IGNORECASE
)


@contextmanager
def staging(folder: Path, files: tuple[str, ...] = FILES) -> Iterator[Path]:
    """An empty folder to fill, which takes the place of `folder` if all goes well."""
    folder = folder.resolve()
    atomic.restore(folder)
    check_replaceable(folder, files)
    scratch = atomic.scratch_beside(folder)
    for other in folder.parent.glob(glob.escape(scratch.name[:-8]) + "*"):
        warnings.warn(
            f"{other} is from a run that was killed, unless one is still going; delete it", StudyWarning, stacklevel=1
        )
    with atomic.writing_to(folder):
        scratch.mkdir(parents=True)
    try:
        yield scratch
        for file in scratch.iterdir():
            atomic.flush(file)
        try:
            check_replaceable(folder, files)  # files may have come during the run
            atomic.swap_in(scratch, folder)
        except (InputError, OSError) as error:  # the result is too good to throw away
            kept = scratch.rename(folder.with_name(f"{folder.name}-{scratch.name[-8:]}"))
            raise InputError(f"{error}. The new result is in {kept}") from None
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def write_tables(folder: Path, result: Result) -> None:
    (folder / SUMMARY).write_text(to_json(result.to_dict()), encoding="utf-8")
    with (folder / FLUX).open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(result.flux)
        writer.writerows(np.column_stack(list(result.flux.values())).tolist())


def to_json(document: Any) -> str:
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def load_result(folder: str | Path) -> Result:
    """The whole result that `run` saved. The meshes and tables that its study named are not needed."""
    folder = Path(folder)
    atomic.restore(folder.resolve())
    summary = _summary(folder)
    try:
        study = Study(**restored(saved_tables(summary)))
        header, *rows = csv.reader(read_text(folder / FLUX, max_bytes=4 * 10**9).splitlines())
        stepping, sites = summary["stepping"], summary.get("sites", {})
        own, *copies = (_node_fields(folder, summary, place, *node) for place, node in enumerate(study.nodes.items()))
        return Result(
            study=study,
            outcomes={name: Outcome(**_with_error(outcome)) for name, outcome in summary["outcomes"].items()},
            exit_by_patch=_passages(summary["exit_by_patch"]),
            specificity=summary.get("specificity"),
            contact_time=summary["contact_time"],
            mesh=MeshSize(**summary["mesh"]),
            accuracy=summary["accuracy"],
            warnings=tuple(summary["warnings"]),
            stepping=Stepping(**stepping | {"outcomes": _passages(stepping["outcomes"])}),
            first_of=tuple(FirstOf(**_with_error(first)) for first in summary["first_of"]),
            sensitivity=summary["sensitivity"],
            flux=dict(zip(header, np.array(rows, dtype=float).T, strict=True)),
            fields=own.fields,
            snapshots=own.snapshots,
            flux_error=summary.get("flux_error", {}),
            map_error=own.map_error,
            sites={name: SiteStatistics(**row | {"error": SiteNumbers(**row["error"])}) for name, row in sites.items()},
            tracks={name: _tracks(row) for name, row in summary.get("tracks", {}).items()},
            copies=dict(zip(list(study.nodes)[1:], copies, strict=True)),
        )
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"the result in {folder} is damaged or incomplete ({error}); run its study again") from None


def _node_fields(folder: Path, summary: dict[str, Any], place: int, name: str, study: Study) -> NodeFields:
    errors, fields = (
        summary["copies"][name] if place else summary,
        xdmf.read_fields(folder, study.all_arms, group_of(place)),
    )
    snapshots = tuple(Snapshot(**snapshot) for snapshot in errors.get("snapshots", ()))
    return NodeFields(study, fields, snapshots, errors.get("map_error", {}))


def _tracks(row: dict[str, Any]) -> Tracks:
    numbers: dict[str, Any] = row | {"with_leading_arm": Motion(**row["with_leading_arm"])}
    return Tracks(**numbers)


def _passages(table: dict[str, Any]) -> dict[str, Passage]:
    return {name: (Outcome if "error" in row else Passage)(**_with_error(row)) for name, row in table.items()}


def _with_error(row: dict[str, Any]) -> dict[str, Any]:
    return row | {"error": Passage(**row["error"])} if row.get("error") else row


def _summary(folder: Path) -> dict[str, Any]:
    try:
        summary = json.loads(read_text(folder / SUMMARY, max_bytes=MAX_SUMMARY_BYTES))
        newer = summary["format"] > FORMAT
        summary["outcomes"]["exit"], summary["study"]
    except (ValueError, LookupError, TypeError, RecursionError):
        raise InputError(f"{folder} is not a result folder: it has no readable {SUMMARY} of tcell-fem") from None
    if newer:
        raise InputError(
            f"{folder} is in format {summary['format']}, and this release reads up to {FORMAT}; upgrade it"
        )
    return summary


def _files_of_copies(folder: Path) -> list[str]:
    try:
        return list(map(xdmf.light_name, _summary(folder).get("copies", ())))
    except (InputError, TypeError):
        return []


def is_users(picture: Path) -> bool:
    """Whether a file that has the name of one of a report's pictures is the user's own."""
    return picture.name in _ONCE_FREE and picture.exists() and not is_ours(picture)


def check_replaceable(folder: Path, files: tuple[str, ...], in_place: bool = False) -> None:
    """It may hold only these files, or none. They are replaced with the whole folder, or else `in_place`."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise InputError(f"{folder} is a file; name a new folder for the result")
    if not in_place and (folder == Path.cwd().resolve() or os.path.ismount(folder)):
        raise InputError(
            f"{folder} is the working directory or a mount point, and cannot be replaced; name a folder in it"
        )
    entries = sorted(entry for entry in folder.iterdir() if not (_LITTER.fullmatch(entry.name) and entry.is_file()))
    ours = {*files, *_files_of_copies(folder)}
    others = [entry.name for entry in entries if entry.name not in ours or not entry.is_file() or is_users(entry)]
    if entries and not others and not (folder / files[0]).exists():
        others = [entry.name for entry in entries]
    if entries and not others and files == FILES:
        try:
            _summary(folder)
        except InputError as error:
            raise InputError(f"{error}. It will not be overwritten; name a new folder") from None
    if others:
        shown = ", ".join(others[:3]) + (", …" if len(others) > 3 else "")
        raise InputError(f"{folder} holds other files ({shown}) and will not be overwritten; name a new folder")
