"""TIFF and BigTIFF stacks: ImageJ's, OME's, and plain ones. tifffile decodes them, a page at a time."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np
from tifffile import TiffFile, TiffPageSeries

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.images.ome import companion_of, ome_images
from tcell_fem.readers.images.stack import COLOURS, Stack, Voxels
from tcell_fem.readers.images.tiff_calibration import tiff_calibration
from tcell_fem.readers.images.tiff_checks import check_data, whole_tiff
from tcell_fem.sources import noted

_UNNAMED = "QI"  # tifffile's letters for an axis of which the file says nothing
_FEW_CHANNELS = 5  # of two such axes, one this short is taken for channels
_SIGNED = {"cf": 0, "c0": -32768, "c1": 1}  # the calibration with which ImageJ stores signed 16-bit values
_RGB = 2  # as a PhotometricInterpretation


@contextmanager
def tiff_stacks(path: Path) -> Iterator[list[Stack]]:
    """Each series of the file. They can be read while it is open."""
    with whole_tiff(path) as tiff:
        series, images = _series(tiff), ome_images(tiff)
        for other in {
            page.parent for each in series if not _is_within(tiff, each) for page in each if page is not None
        }:
            noted(path.parent / os.path.relpath(other.filehandle.path, tiff.filehandle.dirname))
        described = images if len(images) == len(series) else [None] * len(series)
        stacks = [_stack(tiff, each, pixels) for each, pixels in zip(series, described, strict=True)]
        in_parts = _may_be_parts(tiff, series, stacks)
        unread = _undescribed_pages(tiff)
        yield [replace(stack, may_be_part=in_parts, notes=[*stack.notes, *unread]) for stack in stacks]


def _is_within(tiff: TiffFile, series: TiffPageSeries) -> bool:
    return not series.is_multifile and series.keyframe.parent is tiff


def _may_be_parts(tiff: TiffFile, series: list[TiffPageSeries], stacks: list[Stack]) -> bool:
    """Whether the series follow one another, and nothing says that each is an image of its own."""
    if len(series) == 1 or len({each.dtype for each in series}) > 1:
        return False
    if tiff.is_ome or any(stack.name for stack in stacks):
        return all(stack.shape[0] == 1 for stack in stacks)
    ends = np.cumsum([each.size // each.keyframe.size for each in series])
    return [each.keyframe.index for each in series[1:]] == ends[:-1].tolist()


def _undescribed_pages(tiff: TiffFile) -> list[str]:
    """Slices that were appended to a stack whose description still counts only its first part."""
    described = sum(each.size // each.keyframe.size for each in tiff.series)
    if len(tiff.pages) <= described or tiff.pages[-1].shape != tiff.pages.first.shape:
        return []
    return [
        f"it has {len(tiff.pages):,} pages, but its description covers only {described:,}, and the rest are not read; "
        "if all are one stack, save it again in one go"
    ]


def _series(tiff: TiffFile) -> list[TiffPageSeries]:
    series = [each for each in tiff.series if not each.keyframe.is_reduced] or tiff.series
    first = series[0]
    if first.kind in ("generic", "uniform") and tiff.is_ome:
        if companion := companion_of(tiff):
            raise InputError(
                f"its description is in {companion.name[:200]}, which is not there; keep the files together"
            )
        raise InputError("its OME description is damaged; save it again from Fiji")
    if tiff.is_imagej and not tiff.is_ome:
        stated = tiff.imagej_metadata or {}
        pages = first.size // first.keyframe.size
        if first.kind in ("generic", "uniform") or pages < stated.get("images", 1) // first.keyframe.shaped[0]:
            raise Damaged("it holds fewer slices than its ImageJ description says")
    one_by_one = all(each.size == each.keyframe.size and each.keyframe.hash == first.keyframe.hash for each in series)
    if len(series) > 1 and one_by_one and not tiff.is_ome and first.keyframe.imagedepth == 1:
        page = first.keyframe  # slices that were appended in turn, each with a description of its own
        return [
            TiffPageSeries([each.keyframe for each in series], (len(series), *page.shape), page.dtype, "I" + page.axes)
        ]
    return series


def _stack(tiff: TiffFile, series: TiffPageSeries, pixels: Element | None) -> Stack:
    sizes, notes = _sizes(series)
    calibration, placed = tiff_calibration(tiff, series.keyframe, pixels)
    samples = sizes.get("S", 1)
    names = [] if pixels is None else [channel.get("Name", "") for channel in pixels.iterfind("{*}Channel")]
    if samples > 1:
        names = list(COLOURS[:samples]) if series.keyframe.photometric == _RGB and "C" not in sizes else []
    channels = sizes.get("C", 1) * samples
    return Stack(
        (sizes.get("Z", 1), sizes.get("Y", 1), sizes.get("X", 1)),
        calibration,
        partial(_read, tiff, series, sizes),
        channels,
        sizes.get("T", 1),
        names[:channels],
        series.name or "",
        [*notes, *placed],
    )


def _sizes(series: TiffPageSeries) -> tuple[dict[str, int], list[str]]:
    """The length of each axis that is longer than 1, slowest first; and what a user should know."""
    long = [(axis, length) for axis, length in zip(series.axes.upper(), series.shape, strict=True) if length != 1]
    axes, lengths, notes = [axis for axis, _ in long], [length for _, length in long], []
    unnamed = sorted((place for place, axis in enumerate(axes) if axis in _UNNAMED), key=lengths.__getitem__)
    if unnamed and "Z" not in axes:
        axes[unnamed.pop()] = "Z"
    if len(unnamed) == 1 and "C" not in axes and lengths[unnamed[0]] <= _FEW_CHANNELS < sorted(lengths)[1]:
        axes[unnamed[0]] = "C"
        notes.append(f"it does not name its axes, and the one of length {lengths[unnamed[0]]} is taken for channels")
    if not set(axes) <= set("TCZYXS") or len(set(axes)) < len(axes):
        raise InputError(
            f"its shape is {' × '.join(map(str, lengths))}, and it does not say which axes are z, channel and time; "
            "save it from Fiji as a hyperstack"
        )
    return dict(zip(axes, lengths, strict=True)), notes


def _read(tiff: TiffFile, series: TiffPageSeries, sizes: dict[str, int], channel: int, frame: int) -> Voxels:
    """Only the pages that hold this channel and frame."""
    channel, sample = divmod(channel, sizes.get("S", 1))
    chosen, axes, lengths = {"C": channel, "S": sample, "T": frame}, list(sizes), list(sizes.values())
    split = next((n for n in range(len(axes)) if math.prod(lengths[n:]) == series.keyframe.size), None)
    if split is None or not {"X", "Y"} <= set(axes[split:]):
        raise InputError("its pages are not slices of x and y; save it from Fiji as a hyperstack")
    within = tuple(chosen.get(axis, slice(None)) for axis in axes[split:])
    order = np.argsort(["ZYX".index(axis) for axis in axes[split:] if axis in "ZYX"])
    numbers = np.arange(math.prod(lengths[:split])).reshape(lengths[:split])
    numbers = numbers[tuple(chosen.get(axis, slice(None)) for axis in axes[:split])].ravel()

    values = np.empty([sizes.get(axis, 1) for axis in "ZYX"], series.dtype)
    for part, page in zip(np.split(values, len(numbers)), _pages(tiff, series, numbers.tolist()), strict=True):
        part[:] = page.reshape(lengths[split:])[within].transpose(order)
    return as_imagej_shows(values, tiff.imagej_metadata or {})


def _pages(tiff: TiffFile, series: TiffPageSeries, numbers: list[int]) -> Iterator[Array]:
    size, count = series.keyframe.size, series.size // series.keyframe.size
    if _is_within(tiff, series) and (start := series.dataoffset) is not None:  # ImageJ gives a large stack one page
        if start + series.nbytes > tiff.filehandle.size:
            raise Damaged("it ends before its last voxel")
        for number in numbers:
            tiff.filehandle.seek(start + number * size * series.dtype.itemsize)
            yield tiff.filehandle.read_array(tiff.byteorder + series.dtype.char, size)
        return
    if len(series) != count:
        raise Damaged(f"it has {len(series):,} pages, where its description says {count:,}")
    for page in series:
        check_data(page)
    for number in numbers:
        yield _decoded(series[number])


def _decoded(page: Any) -> Array:
    """The other files of an OME series are closed until they are needed."""
    file = page.parent.filehandle
    if not file.closed:
        return page.asarray(maxworkers=1)
    file.open()
    try:
        return page.asarray(maxworkers=1)
    finally:
        file.close()


def as_imagej_shows(values: Array, stated: dict[str, Any]) -> Voxels:
    """With the sign that ImageJ takes off to store them."""
    if values.dtype == np.uint16 and all(stated.get(key) == number for key, number in _SIGNED.items()):
        values ^= 0x8000
        return Voxels(values.view(np.int16))
    if "c0" in stated:
        return Voxels(values, notes=["its values are read as they are stored, without ImageJ's calibration function"])
    return Voxels(values)
