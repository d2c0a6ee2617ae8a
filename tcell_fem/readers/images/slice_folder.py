"""A folder with a TIFF for each slice, in the order of the numbers in their names."""

import re
from itertools import pairwise, product
from pathlib import Path

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.images.ome import ome_images
from tcell_fem.readers.images.stack import COLOURS, Stack, Voxels
from tcell_fem.readers.images.tiff import as_imagej_shows
from tcell_fem.readers.images.tiff_calibration import tiff_calibration
from tcell_fem.readers.images.tiff_checks import check_data, whole_tiff
from tcell_fem.sources import noted

_NUMBER = re.compile(r"(\d+)")
_MARKS = {"C": re.compile(r"(?<![a-z])(c|ch|channel)[ _-]?$"), "T": re.compile(r"(?<![a-z])(t|time|frame)[ _-]?$")}
_END_OF_MARKER = re.compile(r"c[ _-]?")  # straight after a number, as in CD11c and Ly6C


def folder_stack(folder: Path) -> Stack:
    """Names such as Fiji's `node_t001_z014_c002.tif` also give channels and time points."""
    paths = sorted(p for p in folder.iterdir() if p.suffix.lower() in (".tif", ".tiff") and not p.name.startswith("."))
    if not paths:
        raise InputError("the folder holds no .tif files; give an image file, or a folder with a TIFF for each slice")
    files, notes = _arranged([noted(path) for path in paths])
    with whole_tiff(first := files.flat[0]) as tiff:
        page, stated, pixels = tiff.pages.first, tiff.imagej_metadata or {}, next(iter(ome_images(tiff)), None)
        calibration, placed = tiff_calibration(tiff, page, pixels)
    frames, channels, slices = files.shape
    if pixels is not None and (promised := int(pixels.get("SizeZ", 1))) not in (1, slices) and len(paths) > 1:
        raise InputError(f"{first.name} describes {promised:,} slices, and the folder has {slices:,}; mend the folder")
    shape, samples = (slices, page.imagelength, page.imagewidth), page.samplesperpixel
    if slices == 1:
        raise InputError(f"the folder has only one slice; if {first.name} is a stack, give that file")

    def read(channel: int, frame: int) -> Voxels:
        values, (channel, sample) = np.empty(shape, page.dtype), divmod(channel, samples)
        for k, path in enumerate(files[frame, channel]):
            plane = _slice(path, page.shape, values.dtype)
            values[k] = plane if samples == 1 else plane.take(sample, axis=page.axes.index("S"))
        return as_imagej_shows(values, stated)

    names = COLOURS[:samples] if samples > 2 and channels == 1 else ()
    return Stack(shape, calibration, read, channels * samples, frames, names, notes=[*notes, *placed])


def _arranged(paths: list[Path]) -> tuple[Array, list[str]]:
    """The files as [time, channel, slice], and what a user should know."""
    parts = [_NUMBER.split(path.stem.lower()) for path in paths]
    for path, own in zip(paths, parts, strict=True):
        if own[::2] != parts[0][::2]:
            raise InputError(
                f"{paths[0].name} and {path.name} are not named as slices of one stack; keep only the slices in the "
                "folder, with names that differ only in their number"
            )
    numbers = np.array([[int(number) for number in own[1::2]] for own in parts], dtype=object).reshape(len(paths), -1)
    varying = [column for column in range(numbers.shape[1]) if len(set(numbers[:, column])) > 1]
    marks, notes = _marks([parts[0][2 * n] for n in varying])
    if len(set(marks)) < len(marks):
        raise InputError(f"more than one number varies in names such as {paths[0].name}; keep one stack in the folder")
    along = [numbers[:, varying[marks.index(axis)]].tolist() if axis in marks else [0] * len(paths) for axis in "TCZ"]
    files, grid = dict(zip(zip(*along, strict=True), paths, strict=True)), [sorted(set(each)) for each in along]
    if len(files) < len(paths):
        raise InputError("two of its files have the same number; keep one stack in the folder")
    if len(files) < np.prod([len(each) for each in grid]):
        raise InputError("its channels or time points do not all have the same slices; put back the missing files")
    step = min((b - a for a, b in pairwise(grid[2])), default=1)
    for a, b in pairwise(grid[2]):
        if b - a != step:
            raise InputError(f"the slices between numbers {a} and {b} are missing; put them back")
    notes += [f"its slices are numbered in steps of {step}, and are taken to be one voxel apart"] * (step > 1)
    return np.array([files[key] for key in product(*grid)], dtype=object).reshape([len(each) for each in grid]), notes


def _marks(prefixes: list[str]) -> tuple[list[str], list[str]]:
    """The axis of each number that varies, by the text between it and the number before; and what a user should know.

    One of them must count the slices, whatever it seems to be marked as.
    """
    marks = [next((axis for axis, mark in _MARKS.items() if mark.search(prefix)), "Z") for prefix in prefixes]
    if "Z" in marks or not marks:
        return marks, []
    in_markers = [place for place, prefix in enumerate(prefixes) if _END_OF_MARKER.fullmatch(prefix)]
    if in_markers:
        marks[in_markers[0]] = "Z"
        return marks, []
    if len(marks) > 1:
        raise InputError("its files' names count channels and time points, but no slices; give a folder of slices")
    meant = "channels" if marks == ["C"] else "time points"
    return ["Z"], [f"its files are named like {meant}, but nothing else varies, so they are taken as slices"]


def _slice(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    try:
        with whole_tiff(path, described=False) as tiff:
            page = tiff.pages.first
            if sum(not each.aspage().is_reduced for each in tiff.pages) > 1:
                raise InputError(f"{path.name} is itself a stack; give that file, or a folder of single slices")
            if (page.shape, page.dtype) != (shape, dtype):
                own, first = (f"{' × '.join(map(str, s))} {d}" for s, d in ((page.shape, page.dtype), (shape, dtype)))
                raise InputError(f"{path.name} is {own}, but the first slice is {first}; they must all be alike")
            check_data(page)
            return page.asarray(maxworkers=1)
    except (InputError, MemoryError):
        raise
    except Exception as error:  # a decoder may fail in any way
        raise Damaged(f"{path.name}: {error}") from None
