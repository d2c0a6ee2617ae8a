"""Result folders. One appears whole or not at all, and only ever replaces another result."""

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

from tcell_fem import atomic
from tcell_fem.errors import InputError, StudyWarning
from tcell_fem.io import xdmf
from tcell_fem.io.flux_table import FLUX, read_flux, write_flux
from tcell_fem.io.own_files import Contents, by_name, is_our_page, json_table
from tcell_fem.io.own_pictures import is_ours
from tcell_fem.io.study_file import MAX_SUMMARY_BYTES, saved_tables
from tcell_fem.model import Study
from tcell_fem.model.fields import restored
from tcell_fem.results.fields import Store, group_of
from tcell_fem.results.types import (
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
from tcell_fem.text import read_text

SUMMARY = "summary.json"
_PICTURES = ("flux.png", "residence.png", "occupancy.png", "profiles.png", "places.png", "maps.png", "sensitivity.png")
_ONCE_FREE = ("residence.png", "places.png")  # release 1.0.0 left these names to its users
# What file managers leave in any folder that they show, and what a killed write leaves.
_LITTER = re.compile(
    r"\.DS_Store|\._.+|(eh)?thumbs\.db|desktop\.ini|\.directory|.+:Zone\.Identifier|\..+\.partial-\w{8}"
    r"|\.samples\.csv\.lock",
    re.IGNORECASE,
)


def _is_our_picture(path: Path) -> bool:
    """Release 1.0.0 did not mark its pictures."""
    if is_ours(path):
        return True
    return path.name not in _ONCE_FREE and json_table(path.with_name(SUMMARY)).get("version") == "1.0.0"


def _are_elasticities(path: Path) -> bool:
    by_outcome = json_table(path).values()
    return bool(by_outcome) and all(
        isinstance(each, dict) and isinstance(each.get("probability"), dict) for each in by_outcome
    )


FILES: Contents = {
    **dict.fromkeys((SUMMARY, FLUX, xdmf.HEAVY, xdmf.LIGHT, "evolution.gif"), by_name),
    **dict.fromkeys(_PICTURES, _is_our_picture),
    "report.html": is_our_page,
}
SENSITIVITY_FILES: Contents = {
    "sensitivity.json": _are_elasticities,
    **dict.fromkeys(("sensitivity.png", "maps.png", xdmf.HEAVY, xdmf.LIGHT), by_name),
}


@contextmanager
def staging(folder: Path, files: Contents = FILES) -> Iterator[Path]:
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


def write_tables(folder: Path, store: Store, result: Result) -> None:
    (folder / SUMMARY).write_text(to_json(result.to_dict()), encoding="utf-8")
    write_flux(folder, store, result.flux)


def to_json(document: Any) -> str:
    return json.dumps(document, indent=2, allow_nan=False) + "\n"


def load_result(folder: str | Path) -> Result:
    """The whole result that `run` saved. The meshes and tables that its study named are not needed."""
    folder = Path(folder)
    atomic.restore(folder.resolve())
    summary = _summary(folder)
    try:
        study = Study(**restored(saved_tables(summary)))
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
            flux=read_flux(folder, study.solver.rtol),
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


def is_users(path: Path) -> bool:
    """Whether a file that has the name of one of a report's files is the user's own."""
    return path.exists() and not FILES[path.name](path)


def check_replaceable(folder: Path, files: Contents, in_place: bool = False) -> None:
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
    ours = {**files, **dict.fromkeys(_files_of_copies(folder), by_name)}
    others = [
        entry.name for entry in entries if not (entry.name in ours and entry.is_file() and ours[entry.name](entry))
    ]
    if entries and not others and not (folder / next(iter(files))).exists():
        others = [entry.name for entry in entries]
    if entries and not others and files is FILES:
        try:
            _summary(folder)
        except InputError as error:
            raise InputError(f"{error}. It will not be overwritten; name a new folder") from None
    if others:
        shown = ", ".join(others[:3]) + (", …" if len(others) > 3 else "")
        raise InputError(f"{folder} holds other files ({shown}) and will not be overwritten; name a new folder")
