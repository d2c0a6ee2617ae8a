"""Choosing an image's reader, and one volume from the file. Each format's library is imported when it is needed."""

import errno
import logging
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged, detail_of, refuse_lfs_pointer
from tcell_fem.readers.images.image import Image
from tcell_fem.readers.images.labels import labels_of
from tcell_fem.readers.images.parts import chosen_series
from tcell_fem.readers.images.stack import Stack, chosen
from tcell_fem.sources import read_bytes

__all__ = ["Image", "labels_of", "names_an_image", "note_sources", "placement_of", "read_image"]

MAX_VOXELS = 10_000_000_000  # in one volume: 2,048 × 2,048 × 2,000 is 8.4 billion, and as many bytes if it is labels
_SLOW_VOXELS = 100_000_000  # take a second or more
_HEAD = 64
_TIFF_HEADS = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_NIFTI_SUFFIXES = (".nii", ".nii.gz", ".hdr", ".hdr.gz")
_OME_SUFFIXES = (".ome", ".ome.xml")
_OWN_SUFFIXES = (".tif", ".tiff", ".btf", ".tf2", ".tf8", ".nrrd", ".nhdr")
_FORMATS = "a TIFF stack, a folder of TIFF slices, NRRD or NIfTI"


def read_image(
    path: str | Path,
    *,
    channel: int | str | None = None,
    series: int | str | None = None,
    frame: int | None = None,
    voxel: Sequence[float] | None = None,
) -> Image:
    """One volume of a file, or of a folder of slices. Channels, series and frames are counted from 1.

    `voxel` is in metres, along the image's columns, rows and slices. A refusal's key is the argument that mends it,
    or else `image`.
    """
    path = Path(path)
    with _explained(path), _stacks(path) as stacks:
        stack = chosen_series(stacks, series)
        _check_shape(stack)
        merge = stack.read_merged if channel is None else None
        which = 0 if merge else chosen(channel, stack.channels, stack.channel_names, "channel")
        when = chosen(frame, stack.frames, (), "frame")
        affine, placed = stack.calibration.affine(voxel)
        if math.prod(stack.shape) > _SLOW_VOXELS:
            logging.getLogger("tcell_fem").info("Reading %s (%s voxels)", path.name, _shown(stack))
        values, names, found, scale = merge() if merge else stack.read(which, when)
        if values.dtype.kind not in "buif":
            raise InputError(
                f"its voxels are of type {values.dtype}, and not real numbers; save it as 8, 16 or 32 bits"
            )
    notes = tuple(f"{path.name}: {note}" for note in (*stack.notes, *placed, *found))
    return Image(values, affine, dict(names), notes, stack.calibration.space, scale)


def placement_of(path: Path, series: int | str | None, voxel: Sequence[float] | None) -> tuple[Array, str]:
    """The affine map and the space that `read_image` would give, from the headers alone."""
    with _explained(path), _stacks(path) as stacks:
        calibration = chosen_series(stacks, series).calibration
        return calibration.affine(voxel)[0], calibration.space


def names_an_image(path: Path) -> bool:
    """By its suffix, or by being a folder."""
    return path.is_dir() or path.name.lower().endswith((*_OWN_SUFFIXES, *_NIFTI_SUFFIXES, *_OME_SUFFIXES))


def note_sources(path: Path) -> None:
    """Record every file that the image is made of, from its headers alone."""
    with _explained(path), _stacks(path):
        pass


@contextmanager
def _stacks(path: Path) -> Iterator[list[Stack]]:
    head = b"" if path.is_dir() else _head(path)
    if path.is_dir():
        from tcell_fem.readers.images.slice_folder import folder_stack

        yield [folder_stack(path)]
    elif head.startswith(_TIFF_HEADS) or path.name.lower().endswith(_OME_SUFFIXES):
        from tcell_fem.readers.images.tiff import tiff_stacks

        with tiff_stacks(path) as stacks:
            yield stacks
    elif head.startswith(b"NRRD"):
        from tcell_fem.readers.images.nrrd import nrrd_stack

        yield [nrrd_stack(path)]
    elif path.name.lower().endswith(_NIFTI_SUFFIXES):
        from tcell_fem.readers.images.nifti import nifti_stack

        yield [nifti_stack(path)]
    elif path.suffix.lower() in _OWN_SUFFIXES:
        raise Damaged(f"it does not begin as a {path.suffix} file does")
    elif path.suffix.lower() in (".img", ".raw"):
        raise InputError("it holds only voxels; give the .hdr or .nhdr file that describes them")
    else:
        raise InputError(f"it is not {_FORMATS}; open it in Fiji or 3D Slicer, and save it as one of those")


def _head(path: Path) -> bytes:
    if path.exists() and not path.is_file():
        raise InputError(f"it is not a file; give {_FORMATS}")
    if not (head := read_bytes(path, _HEAD)):
        raise InputError("the file is empty; export it again")
    refuse_lfs_pointer(head)
    return head


def _check_shape(stack: Stack) -> None:
    if min(stack.shape) < 2:
        others = [f"{n:,} {name}" for name, n in (("time points", stack.frames), ("channels", stack.channels)) if n > 1]
        hint = f". If its {' or '.join(others)} are slices, say so in Fiji's Image > Properties" if others else ""
        raise InputError(f"it is a 2D image of {_shown(stack)} voxels; give a stack, or the folder of all slices{hint}")
    if math.prod(stack.shape) > MAX_VOXELS:
        raise InputError(f"its {_shown(stack)} voxels are more than the limit of {MAX_VOXELS:,}; crop it or bin it")


def _shown(stack: Stack) -> str:
    return " × ".join(f"{length:,}" for length in reversed(stack.shape))


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    """Every failure as a refusal that names the file."""
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            yield
    except InputError as error:
        raise InputError(f"{path.name}: {error.message}", error.key or "image") from None
    except MemoryError:
        raise InputError(
            f"{path.name}: its voxels do not fit in this machine's memory; crop or bin it", "image"
        ) from None
    except Exception as error:  # a parser may fail in any way
        if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):  # those are gzip's, and a bad seek
            raise InputError(f"cannot read {path}: {error.strerror}; check the path", "image") from None
        detail = detail_of(error)
        raise InputError(f"{path.name}: it is truncated or damaged{detail}; copy or export it again", "image") from None
