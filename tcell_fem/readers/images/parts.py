"""One stack that was saved a few slices at a time, and so comes as several series."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tcell_fem.errors import InputError
from tcell_fem.readers.images.stack import Stack, Voxels, chosen


def chosen_series(stacks: Sequence[Stack], series: int | str | None) -> Stack:
    """Series that may be parts of one stack are joined, as Fiji joins them, unless one is chosen."""
    alike = len(stacks) > 1 and len({stack.shape[1:] for stack in stacks}) == 1
    kinds = {(stack.channels, stack.frames) for stack in stacks}
    in_parts = alike and len(kinds) == 1 and all(stack.may_be_part for stack in stacks)
    if in_parts and series is None:
        return _joined(stacks)
    try:
        stack = stacks[chosen(series, len(stacks), [each.name for each in stacks], "series")]
    except InputError as error:
        hint = ". If they are parts of one stack, join them with Fiji's Image > Stacks > Tools > Concatenate"
        raise InputError(error.message + hint * alike, error.key) from None
    if not in_parts:
        return stack
    note = (
        f"its {len(stacks):,} series may be parts of one stack, and then only {stack.shape[0]:,} of its slices are "
        "read; to read them all, leave out `series`"
    )
    return replace(stack, notes=[*stack.notes, note])


def _joined(stacks: Sequence[Stack]) -> Stack:
    first = stacks[0]
    ends = np.cumsum([stack.shape[0] for stack in stacks])
    shape = (int(ends[-1]), *first.shape[1:])

    def read(channel: int, frame: int) -> Voxels:
        voxels = first.read(channel, frame)
        values = np.empty(shape, voxels.values.dtype)
        values[: ends[0]] = voxels.values
        for stack, start, end in zip(stacks[1:], ends, ends[1:], strict=False):
            values[start:end] = stack.read(channel, frame).values
        return voxels._replace(values=values)

    note = (
        f"its {len(stacks):,} series are alike, and are read as one stack of {shape[0]:,} slices; if they are separate "
        "images, choose one, such as series = 1"
    )
    return replace(first, shape=shape, read=read, notes=[*first.notes, note])
