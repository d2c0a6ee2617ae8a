"""What a header tells of an image before any voxel is read, and the choice of one volume from it."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.images.calibration import Calibration

COLOURS = ("red", "green", "blue", "alpha")
_MOST_LISTED = 12  # names in a message


class Voxels(NamedTuple):
    values: Array  # [k, j, i]
    names: Mapping[int, str] = {}
    notes: Sequence[str] = ()
    scale: tuple[float, float] | None = None  # the slope and intercept that were applied to stored whole numbers


@dataclass(frozen=True)
class Stack:
    """One series of a file. `read` takes a channel and a frame, both counted from 0."""

    shape: tuple[int, int, int]  # slices, rows, columns
    calibration: Calibration
    read: Callable[[int, int], Voxels]
    channels: int = 1
    frames: int = 1
    channel_names: Sequence[str] = ()
    name: str = ""
    notes: Sequence[str] = field(default_factory=list)
    read_merged: Callable[[], Voxels] | None = None  # if the channels are layers of one segmentation
    may_be_part: bool = False  # whether the file's series may be the slices of one stack, in their order


def chosen(choice: int | str | None, count: int, names: Sequence[str], key: str) -> int:
    """Which of a file's channels, series or frames is meant, counted from 0."""
    plural = {"channel": "channels", "series": "series", "frame": "time points"}[key]
    listed = [f"{number} {name[:40]!r}" for number, name in enumerate(names, start=1) if name]
    held = f"it has {count:,} {plural}" if count > 1 else f"it has only one {key}"
    if listed:
        held += f" ({', '.join(listed[:_MOST_LISTED])}{', …' * (len(listed) > _MOST_LISTED)})"
    if choice is None:
        if count > 1:
            raise InputError(f"{held}; choose one, such as {key} = 1", key)
        return 0
    if isinstance(choice, str):
        exact = [index for index, name in enumerate(names) if name == choice]
        found = exact or [index for index, name in enumerate(names) if name.casefold() == choice.strip().casefold()]
        if len(found) != 1:
            how_many = "more than one is" if found else "none is"
            raise InputError(f"{held}, and {how_many} called {choice[:40]!r}; give its number, counted from 1", key)
        return found[0]
    if not 1 <= choice <= count:
        raise InputError(f"{held}, counted from 1, so there is no {key} {choice}", key)
    return choice - 1
