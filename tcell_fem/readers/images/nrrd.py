"""NRRD, with its data attached or beside an .nhdr header.

pynrrd parses the header. Its reader of data holds every channel three times over and tests no checksum, so only text
is left to it.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

import nrrd
import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.images.calibration import Calibration
from tcell_fem.readers.images.nrrd_calibration import nrrd_calibration
from tcell_fem.readers.images.raw_voxels import RawVoxels
from tcell_fem.readers.images.segmentation import layer_names, merged, named_layer, segments_of
from tcell_fem.readers.images.stack import COLOURS, Stack, Voxels
from tcell_fem.sources import noted

Header = dict[str, Any]

_MOST_HEADER_BYTES = 50_000_000  # a segment takes about 500
_ENCODINGS = {"raw": "raw", "gzip": "gzip", "gz": "gzip", "bzip2": "bzip2", "bz2": "bzip2"}
_TEXT = ("ascii", "text", "txt")
_FIJI = "# Created by Nrrd_Writer"
_SPATIAL_KINDS = ("domain", "space", "???", "none")
_TYPES = {
    "i1": "signed char, int8, int8_t",
    "u1": "uchar, unsigned char, uint8, uint8_t",
    "i2": "short, short int, signed short, signed short int, int16, int16_t",
    "u2": "ushort, unsigned short, unsigned short int, uint16, uint16_t",
    "i4": "int, signed int, int32, int32_t",
    "u4": "uint, unsigned int, uint32, uint32_t",
    "i8": "longlong, long long, long long int, signed long long, signed long long int, int64, int64_t",
    "u8": "ulonglong, unsigned long long, unsigned long long int, uint64, uint64_t",
    "f4": "float",
    "f8": "double",
}


def nrrd_stack(path: Path) -> Stack:
    with noted(path).open("rb") as file:
        lines = list(_header_lines(file))
        end = file.tell()
    header = nrrd.read_header(lines, {"centers": "string list"})
    if missing := [name for name in ("type", "dimension", "sizes", "encoding") if name not in header]:
        raise Damaged(f"its header has no {missing[0]}")
    if len(header["sizes"]) != header["dimension"] or min(header["sizes"]) < 1:
        raise Damaged("its sizes do not match its dimension")
    axes = _axes(header)
    sizes = {axis: int(size) for axis, size in zip(axes[::-1], header["sizes"][::-1], strict=True)}
    if (source := _data_file(path, header)) is None and end == path.stat().st_size:
        raise Damaged("it ends before its first voxel")

    def volume(channel: int, frame: int) -> Array:
        chosen = {"C": channel, "T": frame}
        if header["encoding"].lower() not in _TEXT:
            return raw().volume(chosen)
        with path.open("rb") as file:
            file.seek(end)
            values = nrrd.read_data(header | {"encoding": "text"}, file, str(path), index_order="C")
        return np.ascontiguousarray(values[tuple(chosen.get(axis, slice(None)) for axis in sizes)])

    def raw() -> RawVoxels:
        return _raw_voxels(header, source or path, 0 if source else end, sizes)

    shape = sizes.get("Z", 1), sizes.get("Y", 1), sizes["X"]
    coloured = any(kind.upper().startswith("RGB") for kind in header.get("kinds", ()))
    calibration, notes = Calibration(), list[str]()
    if "Z" in axes:
        by_fiji = any(line.startswith(_FIJI) for line in lines)
        calibration, notes = nrrd_calibration(header, [axes.index(axis) for axis in "XYZ"], by_fiji)
    stack = Stack(
        shape,
        calibration,
        lambda channel, frame: Voxels(volume(channel, frame)),
        sizes.get("C", 1),
        sizes.get("T", 1),
        COLOURS[: sizes.get("C", 1)] if coloured else (),
        notes=notes,
    )
    if not (segments := segments_of(header, stack.channels)):
        return stack
    if shape == (1, 1, 1):
        raise InputError("its segments are all empty; paint them in 3D Slicer, and save it again")
    layered = stack.channels > 1 and axes == "CXYZ" and header["encoding"].lower() not in _TEXT
    return replace(
        stack,
        read=lambda layer, frame: named_layer(volume(layer, frame), segments, layer),
        channel_names=layer_names(segments, stack.channels),
        read_merged=partial(merged, segments, raw().slices({}), shape) if layered else None,
    )


def _header_lines(file: IO[bytes]) -> Iterator[str]:
    """Decoded here, since pynrrd drops whatever is not ASCII: from µm, that leaves metres."""
    while (line := file.readline(_MOST_HEADER_BYTES)).strip():
        if file.tell() > _MOST_HEADER_BYTES:
            raise Damaged("its header has no end")
        try:
            text = line.decode()
        except UnicodeDecodeError:
            text = line.decode("cp1252", errors="replace")
        name, _, value = (part.strip() for part in text.partition(":"))
        if name in ("data file", "datafile") and (value.startswith("LIST") or ("%" in value and " " in value)):
            raise InputError("its voxels are spread over several files, which cannot be read; save it as one .nrrd")
        yield text


def _axes(header: Header) -> str:
    """A letter for each axis, fastest first."""
    count = header["dimension"]
    kinds = [kind.lower() for kind in header.get("kinds", ["domain"] * count)]
    spatial = [kind in _SPATIAL_KINDS for kind in kinds]
    if "space directions" in header:
        spatial = [row is not None and bool(np.isfinite(row).any()) for row in header["space directions"]]
    if not len(kinds) == len(spatial) == count or not any(spatial):
        raise Damaged("its header does not describe each of its axes")
    letters = iter("XYZ")
    # As in ITK, a fourth axis of the domain is time. 3D Slicer marks the list of a sequence's frames by its index.
    timed = [kind in ("time", "domain") or f"axis {axis} index type" in header for axis, kind in enumerate(kinds)]
    axes = "".join(next(letters, "T") if spatial[axis] else "T" if timed[axis] else "C" for axis in range(count))
    unexplained = count > 3 and "kinds" not in header and "space directions" not in header
    if unexplained or len(set(axes)) < count:
        raise InputError(f"it does not say which of its {count} axes are x, y, z, channel and time; save one 3D volume")
    return axes


def _data_file(path: Path, header: Header) -> Path | None:
    if (name := header.get("data file", header.get("datafile"))) is None:
        return None
    if not (source := path.parent / name).is_file():
        raise InputError(f"its voxels are in {name[:200]}, which is not there; keep the two files together")
    return noted(source)


def _raw_voxels(header: Header, source: Path, start: int, sizes: dict[str, int]) -> RawVoxels:
    encoding = _ENCODINGS.get(header["encoding"].lower())
    code = next((code for code, names in _TYPES.items() if header["type"].lower() in names.split(", ")), None)
    if encoding is None or code is None:
        what = f"type {header['type'][:40]!r}" if encoding else f"encoding {header['encoding'][:40]!r}"
        raise InputError(f"its {what} cannot be read; save it again with 3D Slicer or Fiji")
    order = {"little": "<", "big": ">"}.get(header.get("endian", "").lower())
    if order is None and not code.endswith("1"):
        raise Damaged("its header does not give the order of its bytes")
    lines, skip = (int(header.get(f"{x} skip") or header.get(f"{x}skip", 0)) for x in ("line", "byte"))
    with source.open("rb") as file:
        file.seek(start)
        if not all(file.readline() for _ in range(lines)):
            raise Damaged("it ends before its first voxel")
        voxels = RawVoxels(source, file.tell(), encoding, max(skip, 0), np.dtype((order or "") + code), sizes)
    if skip < 0 and encoding == "raw":  # the voxels are the last bytes of the file
        return voxels._replace(start=max(source.stat().st_size - voxels.length, voxels.start))
    return voxels
