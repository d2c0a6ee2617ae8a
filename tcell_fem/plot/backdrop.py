"""An image's own voxels in the planes of a mesh's sections, to be drawn under them."""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.model import Geometry, ImageField, Units
from tcell_fem.plot.mesh_sections import Section
from tcell_fem.plot.slices import pixel_centres
from tcell_fem.plot.style import length_unit, short
from tcell_fem.readers.frame import frame_of
from tcell_fem.readers.image_source import image_of
from tcell_fem.readers.images.image_file import Image

PIXELS = 500
_REACH = 0.5  # of the mesh's longest side: how far beyond it the view follows an image
_MARGIN, _NARROWEST = 0.03, 0.25  # of the longest side of a view
_SATURATED = 1e-3  # the share of the voxels that may be brighter than white
_LABEL_GREYS = 0.45, 0.85
_CHOICE = "image", "series", "channel", "frame", "voxel"  # the keys that a field shares with a geometry


class Backdrop(NamedTuple):
    """What lies under one row of sections."""

    title: str
    low: Array  # the corners of the box that is shown
    high: Array
    greys: Sequence[Array] = ()  # for each section, from 0 to 1, and NaN beyond the image
    tinted: bool = True  # whether the regions are coloured in, or only outlined


def backdrops(
    mesh: TetMesh, cuts: Sequence[Section], geometry: Geometry, stains: Sequence[ImageField], units: Units
) -> tuple[list[Backdrop], list[str]]:
    """Of the geometry's image and of each stain, which are in memory one at a time; and notes on them."""
    sources, rows, notes = [geometry] if geometry.image else [], [], []
    for stain in stains:
        if (source := Geometry(**{key: getattr(stain, key) for key in _CHOICE})) not in sources:
            sources.append(source)
    frame = frame_of(geometry, units, stains)
    for source in sources:
        assert source.image is not None
        try:
            image = image_of(source, units)
        except InputError as error:
            notes.append(f"the picture leaves out an image: {error.message}")
            continue
        if source is not geometry:
            image = frame.image_in(mesh, image, source.image.name, units)
        chosen = [f"{key} {value}" for key in ("series", "channel", "frame") if (value := getattr(source, key))]
        chosen += [] if source.threshold is None else [f"threshold {source.threshold:g}"]
        labels = source is geometry and source.threshold is None
        rows.append(backdrop(image, ", ".join([source.image.name, *chosen]), mesh, cuts, units, labels))
        notes += image.notes
        del image
    return rows, list(dict.fromkeys(notes))


def backdrop(image: Image, name: str, mesh: TetMesh, cuts: Sequence[Section], units: Units, labels: bool) -> Backdrop:
    """The image holds `labels`, or else intensities."""
    to_space = np.vstack([image.affine[:3] / units.metres, image.affine[3]])
    corners = np.array(list(product(*((-0.5, n - 0.5) for n in image.values.shape[::-1]), [1]))) @ to_space[:3].T
    low, high, reach = mesh.nodes.min(axis=0), mesh.nodes.max(axis=0), _REACH * mesh.extent.max()
    low, high = framed(np.clip(corners.min(axis=0), low - reach, low), np.clip(corners.max(axis=0), high, high + reach))
    planes = [_nearest(image.values, to_space, pixel_centres(c.normal, c.offset, low, high, PIXELS)) for c in cuts]

    unit = length_unit(units, image.voxel.min() / units.metres)
    voxel = " × ".join(f"{side:.4g}" for side in image.voxel / units.metres * unit.factor)
    title = f"{name}: {' × '.join(map(str, image.values.shape[::-1]))} voxels of {voxel} {unit.name}"
    seen = np.concatenate([plane[np.isfinite(plane)] for plane in planes])
    if not len(seen):
        return Backdrop(f"{title}, which these sections miss", low, high, planes, labels)
    if labels:
        return Backdrop(title, low, high, [_label_greys(plane, np.unique(seen[seen != 0])) for plane in planes])
    black, white = seen.min(), np.quantile(seen, 1 - _SATURATED)
    white = white if white > black else seen.max()
    greys = [np.clip((plane - black) / (white - black or 1), 0, 1) for plane in planes]
    return Backdrop(f"{title}; black is {short(black)} and white {short(white)}", low, high, greys, tinted=False)


def framed(low: Array, high: Array) -> tuple[Array, Array]:
    """A box with a margin, and with room for the axes of a section across its thin side."""
    sides = high - low
    margin = np.maximum(_MARGIN * sides.max(), (_NARROWEST * sides.max() - sides) / 2)
    return low - margin, high + margin


def _nearest(values: Array, to_space: Array, points: Array) -> Array:
    """The voxel that holds each point; NaN beyond the image, and 0 for a NaN within it."""
    indices = np.floor((points - to_space[:3, 3]) @ np.linalg.inv(to_space[:3, :3]).T + 0.5)[..., ::-1]
    within = ((indices >= 0) & (indices < values.shape)).all(axis=-1)
    found = np.full(within.shape, np.nan)
    found[within] = values[tuple(indices[within].astype(int).T)]
    return np.where(within & np.isnan(found), 0, found)


def _label_greys(plane: Array, labels: Array) -> Array:
    """Evenly spaced, whatever the labels' numbers, and well clear of the black of 0."""
    greys = np.interp(labels.searchsorted(plane), [0, max(len(labels) - 1, 1)], _LABEL_GREYS)
    return np.where(np.isnan(plane) | (plane == 0), plane, greys)
