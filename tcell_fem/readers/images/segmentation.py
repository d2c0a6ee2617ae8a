"""3D Slicer's segmentations (.seg.nrrd): named segments, which lie in separate layers if they overlap."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.images.stack import Voxels

_MOST_LISTED = 6  # overlaps in a note


class Segment(NamedTuple):
    name: str
    layer: int
    label: int | None  # None in files from before version 4.11, where each segment has a layer to itself


def segments_of(header: Mapping[str, Any], layers: int) -> list[Segment]:
    """In the order of Slicer's list."""
    numbers = {int(found[1]) for key in header if (found := re.fullmatch(r"Segment(\d+)_(ID|Name)", key))}
    segments = []
    for number in sorted(numbers):
        name, identity, layer, label = (
            header.get(f"Segment{number}_{k}") for k in ("Name", "ID", "Layer", "LabelValue")
        )
        own_layer = number if label is None else 0
        segments.append(Segment(name or identity or "", int(layer or own_layer), label and int(label)))
    if not all(0 <= each.layer < layers and (each.label is None or each.label > 0) for each in segments):
        raise Damaged("a segment has a layer or a label that cannot be")
    return segments


def layer_names(segments: list[Segment], layers: int) -> list[str]:
    return [" + ".join(each.name for each in segments if each.layer == layer) for layer in range(layers)]


def named_layer(values: Array, segments: list[Segment], layer: int) -> Voxels:
    own = [each for each in segments if each.layer == layer]
    return Voxels(values, {each.label or max(int(values.max()), 1): each.name for each in own if each.name})


def merged(segments: list[Segment], slices: Iterable[Array], shape: tuple[int, int, int]) -> Voxels:
    """All layers as one label image, from slices [j, i, layer]. A voxel goes to the last segment that has it.

    Segments keep their labels, unless two have the same: then all are numbered from 1, in their order.
    """
    labels = [each.label or 1 for each in segments]
    if len(set(labels)) < len(labels):
        labels = list(range(1, len(labels) + 1))
    names = {label: each.name for label, each in zip(labels, segments, strict=True)}
    values, taken = np.zeros(shape, np.min_scalar_type(max(labels))), Counter[tuple[int, int]]()
    for k, layers in enumerate(slices):
        for label, (_, layer, stored) in zip(labels, segments, strict=True):
            own = layers[..., layer] != 0 if stored is None else layers[..., layer] == stored
            earlier = values[k][own]
            losers, counts = np.unique(earlier[earlier > 0], return_counts=True)
            taken.update({(label, int(loser)): int(count) for loser, count in zip(losers, counts, strict=True)})
            values[k][own] = label
    return Voxels(values, {label: name for label, name in names.items() if name}, _overlap_notes(taken, names))


def _overlap_notes(taken: Counter[tuple[int, int]], names: dict[int, str]) -> list[str]:
    if not taken:
        return []
    listed = [f"{names[a]!r} takes {count:,} from {names[b]!r}" for (a, b), count in taken.most_common(_MOST_LISTED)]
    return [
        "where segments overlap, the voxels go to the one that is later in 3D Slicer's list: "
        f"{', '.join(listed)}{', …' * (len(taken) > _MOST_LISTED)}. Reorder the list to change that, or read one layer "
        "with `channel`"
    ]
