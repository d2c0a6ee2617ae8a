"""Refusing a TIFF that is not whole. tifffile only logs what it finds, and goes on with fewer pages or with zeros."""

import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tifffile import TiffFile

from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.images.ome import companion_of, description_in, first_tiff, is_companion
from tcell_fem.sources import noted

_LOSSES = re.compile("missing|failed to re|expected|out of range|does not match|corrupted|invalid (page )?offset")


@contextmanager
def whole_tiff(path: Path, described: bool = True) -> Iterator[TiffFile]:
    """The open file; if `described`, with the OME description that it keeps in another. `path` may be that other.

    Whatever tifffile reports of lost data in the meantime is raised, in place of any other error.
    """
    logger, thread, complaints = logging.getLogger("tifffile"), threading.get_ident(), list[str]()

    def heard(record: logging.LogRecord) -> bool:
        if threading.get_ident() != thread:
            return True
        if record.levelno >= logging.ERROR or _LOSSES.search(record.getMessage()):
            complaints.append(re.sub(r"<[^>]*> ?|\.? Missing data are zeroed", "", record.getMessage()))
        return False

    logger.addFilter(heard)
    try:
        with _described(path) if described else TiffFile(noted(path)) as tiff:
            _check_chain(tiff)
            yield tiff
    finally:
        logger.removeFilter(heard)
        if complaints:
            raise Damaged(complaints[0])


def _described(path: Path) -> TiffFile:
    if is_companion(path):
        description = description_in(path)
        return TiffFile(noted(first_tiff(path, description)), omexml=description)
    with TiffFile(noted(path)) as tiff:
        companion = companion_of(tiff)
    return TiffFile(path, omexml=description_in(companion) if companion and companion.is_file() else None)


def check_data(page: Any) -> None:
    """That each strip or tile of a page is in its file."""
    if page is None:
        raise Damaged("some of its slices are missing")
    size, parts = page.parent.filehandle.size, list(zip(page.dataoffsets, page.databytecounts, strict=True))
    if not parts or not all(start > 0 and count > 0 and start + count <= size for start, count in parts):
        raise Damaged("the voxels of a slice are missing")


def _check_chain(tiff: TiffFile) -> None:
    """Each page points to the next, and the last to nothing."""
    if not (count := len(tiff.pages)):
        raise Damaged("it has no pages")
    if tiff.is_scanimage or (place := tiff.pages.next_page_offset) is None:  # its pages are reckoned, not followed
        return
    tiff.filehandle.seek(place)
    if tiff.filehandle.read(tiff.tiff.offsetsize) != bytes(tiff.tiff.offsetsize):
        raise Damaged(f"what follows page {count:,} is missing")
