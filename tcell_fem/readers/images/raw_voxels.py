"""Voxels that simply follow one another, compressed or not, as in NRRD and NIfTI. They are read a slice at a time.

Axes are named by letters, slowest first: Z, Y and X, C for channels and T for time.
"""

import bz2
import gzip
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.readers.damage import Damaged
from tcell_fem.sources import noted

_DECOMPRESSORS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open}
_BEST_GZIP = 1032  # the highest ratio that deflate can reach
_AT_ONCE = 2**24
_SPARE_BYTES = 2  # a line end after the last voxel


class RawVoxels(NamedTuple):
    path: Path
    start: int  # of the data in the file
    encoding: str  # "raw", "gzip" or "bzip2"
    skip: int  # bytes before the first voxel, once decompressed
    dtype: np.dtype
    sizes: Mapping[str, int]  # by axis

    def volume(self, chosen: Mapping[str, int]) -> Array:
        """[k, j, i] at the chosen channel and time, in this machine's byte order."""
        self._check_length()
        values = np.empty([self.sizes[axis] for axis in "ZYX"], self.dtype.newbyteorder("="))
        for k, plane in enumerate(self.slices(chosen)):
            values[k] = plane
        return values

    def slices(self, chosen: Mapping[str, int]) -> Iterator[Array]:
        """In the order of z. An axis that is faster than z, and is not chosen from, stays in them."""
        self._check_length()
        axes = list(self.sizes)
        outer, inner = axes[: axes.index("Z") + 1], axes[axes.index("Z") + 1 :]
        shape, within = [self.sizes[axis] for axis in inner], tuple(chosen.get(axis, slice(None)) for axis in inner)
        length = math.prod(shape) * self.dtype.itemsize
        before = np.ravel_multi_index([chosen.get(axis, 0) for axis in outer], [self.sizes[axis] for axis in outer])
        with self._opened() as stream:
            self._pass_over(stream, self.skip + int(before) * length)
            for _ in range(self.sizes["Z"]):
                yield np.frombuffer(_exactly(stream, length), self.dtype).reshape(shape)[within]
            self._pass_over(stream, self.length - (int(before) + self.sizes["Z"]) * length)
            if len(stream.read(_SPARE_BYTES + 1)) > _SPARE_BYTES:  # reaching the end also tests the checksum
                raise Damaged("it holds more voxels than its header says")

    @property
    def length(self) -> int:
        return math.prod(self.sizes.values()) * self.dtype.itemsize

    def _check_length(self) -> None:
        """So that no memory is set aside for voxels that cannot be there."""
        held = self.path.stat().st_size - self.start
        if held * {"raw": 1, "gzip": _BEST_GZIP}.get(self.encoding, math.inf) < self.skip + self.length:
            raise Damaged(f"it is too short for the {self.length:,} bytes of voxels that its header promises")

    @contextmanager
    def _opened(self) -> Iterator[IO[bytes]]:
        with noted(self.path).open("rb") as file:
            file.seek(self.start)
            if self.encoding == "raw":
                yield file
            else:
                with _DECOMPRESSORS[self.encoding](file) as stream:
                    yield stream

    def _pass_over(self, stream: IO[bytes], count: int) -> None:
        if self.encoding == "raw":
            stream.seek(count, os.SEEK_CUR)
        else:  # a decompressor's own seek may go back to the start of the file, which is the header
            for done in range(0, count, _AT_ONCE):
                _exactly(stream, min(count - done, _AT_ONCE))


def _exactly(stream: IO[bytes], count: int) -> bytes:
    if len(data := stream.read(count)) < count:
        raise Damaged("it ends before its last voxel")
    return data
