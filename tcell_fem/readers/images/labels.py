"""An image as labels: whole numbers that each stand for a kind of tissue, with 0 for none."""

import math
from dataclasses import replace

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.images.image import Image

FEW_VALUES = 4  # so few are labels, however they lie
MANY_VALUES = 24  # more nested layers than anyone segments: beyond that, steps from each value to the next are a slope
NOISY = 0.6  # the share of neighbours that differ; for separate balls, it is reached at about three voxels across
GRADUAL = 0.8  # the share of steps that are parts of slopes; among packed cells five voxels across, it is 0.5
CONNECTED = (
    0.9  # kinds of step to each value: a slope passes through all values, and cells that touch in pairs give 0.5
)
MOST_STORED = 255  # larger numbers under a scale factor were spread out by it, and are not the labels
_SAMPLED = 500_000  # voxels in the lines that are looked at along each axis
_WHOLE = 1e-3  # what single precision and a file's scale factor may leave between a label and its number
_LARGEST = 2**53  # beyond which a float is whole whatever it stands for
_REMEDY = "give the intensity from which a voxel is tissue, such as threshold = {:.4g}, or segment it first"


def labels_of(image: Image, threshold: float | None) -> Image:
    """In the smallest unsigned type. With a `threshold`, label 1 is every voxel of at least that value.

    A voxel that is not a number, as Fiji leaves outside a selection, is not tissue.
    """
    values = image.values
    low, high = _range(values)
    if threshold is not None:
        if not high >= threshold:
            raise InputError(f"no voxel reaches {threshold:g}: the image's values are {low:g} to {high:g}", "threshold")
        notes = [f"every voxel reaches the threshold of {threshold:g}, so all is tissue"] if low >= threshold else []
        return replace(image, values=(values >= threshold).view(np.uint8), names={}, notes=(*image.notes, *notes))
    if low == high == 0 or math.isnan(high):
        raise InputError("the image is empty: all its voxels are 0; check the file and the channel", "image")
    labels = _as_labels(values, image)
    if isinstance(labels, np.ndarray):
        return replace(image, values=labels, notes=(*image.notes, *_renumbered(image, low, high)))
    if image.scale is not None:  # a mask may have been saved with the header of the image that it was drawn on
        slope, intercept = image.scale
        stored = _as_labels(np.rint((values - intercept) / slope), image)
        if isinstance(stored, np.ndarray) and stored.max() <= MOST_STORED:
            note = f"the labels are read as stored: the image's scl_slope, {slope:g}, and scl_inter would give none"
            return replace(image, values=stored, notes=(*image.notes, note))
    raise InputError(
        f"the image holds intensities, not labels: its values, from {low:g} to {high:g}, {labels}; "
        f"{_REMEDY.format((low + high) / 2)}",
        "threshold",
    )


def _renumbered(image: Image, low: float, high: float) -> list[str]:
    """A writer that scales labels on purpose spreads them out, with a slope below 1."""
    if image.scale is None or abs(image.scale[0]) < 1:
        return []
    slope, intercept = image.scale
    return [
        f"the labels are read as {low:g} to {high:g}, after the image's scl_slope, {slope:g}, and scl_inter, "
        f"{intercept:g}, and only 0 is not tissue. If the stored numbers are the labels, save it without that scale"
    ]


def _as_labels(values: Array, image: Image) -> Array | str:
    """The labels, or else the sign that they are none. The file's names, or a study's full list, settle any doubt."""
    low, high = _range(values)
    if low < -_WHOLE or high > _LARGEST:
        return "cannot all be labels"
    labels = _whole(values, np.min_scalar_type(round(high)))
    if labels is None:
        return "are not all whole numbers"
    sign = None if image.names else _sign_of_intensity(labels)
    if sign is None:
        return labels
    listed = [0, *(label for label in image.listed if isinstance(label, int))]
    if all(np.isin(plane, listed).all() for plane in labels):
        return labels
    return f"{sign} (if they are labels after all, list every one in `labels`)"


def _range(values: Array) -> tuple[float, float]:
    return float(np.fmin.reduce(values, axis=None)), float(np.fmax.reduce(values, axis=None))


def _whole(values: Array, dtype: np.dtype) -> Array | None:
    if values.dtype.kind != "f":
        return values.view(dtype) if values.dtype.itemsize == dtype.itemsize else values.astype(dtype)
    labels = np.empty(values.shape, dtype)
    for k, plane in enumerate(map(np.nan_to_num, values)):
        labels[k] = rounded = np.abs(np.rint(plane))
        if np.abs(plane - rounded).max() > _WHOLE:
            return None
    return labels


def _sign_of_intensity(values: Array) -> str | None:
    """Labels are level, and jump by any amount. Intensity changes at every voxel, or passes through every value."""
    samples = [_lines(values, axis) for axis in range(3)]
    present, counts = np.unique(np.concatenate([lines.ravel() for lines in samples]), return_counts=True)
    if len(present) <= FEW_VALUES:
        return None
    background, ranks = counts.argmax(), [np.searchsorted(present, lines) for lines in samples]
    noisy = [_is_noisy(lines, background) for lines in ranks]
    if len(present) <= MANY_VALUES:
        return "change from one voxel to the next" if all(noisy) else None
    # Specks, and cells that lie apart, touch only the background; so only steps between other values are evidence.
    steps = [_steps(lines, background) for lines in ranks]
    kinds = np.unique(np.concatenate([lower * len(present) + upper for lower, upper, _ in steps]))
    if len(kinds) < CONNECTED * (len(present) - 2) or any(g.sum() < GRADUAL * len(g) for _, _, g in steps):
        return None
    # A few layers that are numbered in order make a short slope, however many follicles lie in them.
    if not all(noisy) and _longest_climb(kinds, len(present)) <= min(len(present) / 2, MANY_VALUES):
        return None
    return "change gradually or at every voxel, and not in level patches"


def _longest_climb(kinds: Array, count: int) -> int:
    """The most values that can be passed through by steps upwards, as far as that matters."""
    lower, upper = np.divmod(kinds, count)
    reached = np.ones(count, dtype=bool)
    for length in range(1, MANY_VALUES + 1):
        reached = np.bincount(upper[reached[lower]], minlength=count) > 0
        if not reached.any():
            return length
    return MANY_VALUES + 1


def _lines(values: Array, axis: int) -> Array:
    """(lines, voxels): evenly spread lines along an axis."""
    stride = math.ceil(math.sqrt(values.size / _SAMPLED))
    lines = np.moveaxis(values, axis, -1)
    return lines[min(stride, len(lines)) // 2 :: stride, min(stride, lines.shape[1]) // 2 :: stride].reshape(
        -1, lines.shape[-1]
    )


def _is_noisy(ranks: Array, background: np.intp) -> bool:
    before, after = ranks[:, :-1], ranks[:, 1:]
    return bool((before != after).sum() > NOISY * ((before != background) | (after != background)).sum())


def _steps(ranks: Array, background: np.intp) -> tuple[Array, Array, Array]:
    """The lower and upper side of each step; and whether it is to the very next value, or beside another step."""
    before, after = ranks[:, :-1], ranks[:, 1:]
    changes = np.pad(before != after, ((0, 0), (1, 1)))
    steps = changes[:, 1:-1] & (before != background) & (after != background)
    lower, upper = np.minimum(before[steps], after[steps]), np.maximum(before[steps], after[steps])
    return lower, upper, (upper - lower == 1) | (changes[:, :-2] | changes[:, 2:])[steps]
