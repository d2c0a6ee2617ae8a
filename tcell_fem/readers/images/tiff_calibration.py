"""The voxel size and origin of a TIFF: from OME's XML, ImageJ's description, or the tags of a plain one."""

import math
from dataclasses import replace
from typing import Any
from xml.etree import ElementTree

import numpy as np
from tifffile import TiffFile

from tcell_fem.readers.images.calibration import ONES, Calibration, imagej_doubts, length_of, metres_in, unescaped
from tcell_fem.readers.images.ome import ome_calibration

_INCH = 2
_CENTIMETRE = 3  # as a ResolutionUnit. The default, the inch, is what every program writes that knows no size
_ON_A_SCREEN = 1e-4  # metres: a plain TIFF's pixel that is larger stands for one of 254 dpi or less
_USUAL_PIXEL = 1e-6  # metres
_TIFFFILE = "1.11a"  # the version of ImageJ that tifffile gives, whose users set the spacing themselves
_WHITE_IS_ZERO = 0  # as a PhotometricInterpretation
_TOP_LEFT = 1
# By the Orientation tag: the directions of i and j in the picture, whose x runs to the right and y downwards.
_ORIENTATIONS = {
    2: [(-1, 0), (0, 1)],
    3: [(-1, 0), (0, -1)],
    4: [(1, 0), (0, -1)],
    5: [(0, 1), (1, 0)],
    6: [(0, 1), (-1, 0)],
    7: [(0, -1), (-1, 0)],
    8: [(0, -1), (1, 0)],
}


def tiff_calibration(tiff: TiffFile, page: Any, pixels: ElementTree.Element | None) -> tuple[Calibration, list[str]]:
    """Of the series that starts with this page, and what a user should know."""
    notes = []
    if pixels is not None and (not tiff.is_imagej or "PhysicalSizeZ" in pixels.attrib):
        calibration = ome_calibration(pixels)
        if tiff.is_imagej:
            other = _imagej(tiff.imagej_metadata or {}, page)
            calibration = calibration.contradicted(other.sizes, "OME description", "ImageJ description")
        else:
            calibration = calibration.contradicted(_plain(page).sizes, "OME description", "resolution")
        if any(float(plane.get(f"Position{x}", 0)) for plane in pixels.findall("{*}Plane")[:1] for x in "XYZ"):
            notes.append("its stage position is not used, as in Fiji: the centre of its first voxel is the origin")
    else:
        calibration = _imagej(tiff.imagej_metadata or {}, page) if tiff.is_imagej else _plain(page)
    if (orientation := page.tags.valueof("Orientation", _TOP_LEFT)) in _ORIENTATIONS:
        turn = np.eye(3)
        turn[:2, :2] = np.transpose(_ORIENTATIONS[orientation])
        last = np.array([page.imagewidth - 1, page.imagelength - 1, 0])
        calibration = replace(calibration, directions=turn, origin=(last * (turn.sum(axis=0) < 0)).tolist())
        notes.append("it is mirrored or turned as its Orientation tag says, which ImageJ does not do")
    if page.tags.valueof("PhotometricInterpretation") == _WHITE_IS_ZERO:
        notes.append(
            "it is marked WhiteIsZero, so viewers show 0 as white. Its values are read as they are stored, as in Fiji: "
            "what looks black is the tissue or the stain. If that should be what looks white, use Fiji's Edit > Invert"
        )
    return calibration, notes


def _imagej(stated: dict[str, Any], page: Any) -> Calibration:
    """The coordinates that ImageJ shows under the cursor."""
    unit = unescaped(stated.get("unit", "pixel"))
    units = unit, stated.get("yunit", unit), stated.get("zunit", unit)
    sizes = [length_of(*each) for each in zip((*_pixel(page), stated.get("spacing")), units, strict=True)]
    sizes, doubts = _by_resolution_unit(sizes, unit, page)
    if _pixel(page) == [1, 1]:
        doubts.append(ONES)
    if stated.get("ImageJ") != _TIFFFILE:
        doubts += imagej_doubts(sizes)
    if metres_in(unit) is None:
        lack = f"it states no voxel size, since its unit is {unit[:40]!r}"
    elif "spacing" not in stated:
        lack = "it states no spacing of its slices, which ImageJ leaves out if it was never set, or is exactly 1"
    else:
        lack = "it does not state its voxels' size along every axis"
    origin, upwards = [float(stated.get(f"{axis}origin", 0)) for axis in "xyz"], stated.get("inverty") is True
    if upwards and not origin[1]:
        origin[1] = page.imagelength - 1
    return Calibration(sizes, lack, np.diag([1.0, -1.0 if upwards else 1.0, 1.0]), origin, doubts)


def _by_resolution_unit(sizes: list[float | None], unit: str, page: Any) -> tuple[list[float | None], list[str]]:
    """The resolution's own tag may name another unit than the description. The likelier is taken, with any doubt."""
    tag = page.tags.valueof("ResolutionUnit")
    width, height, spacing = sizes
    if tag not in (_INCH, _CENTIMETRE) or not width or not height:
        return sizes, []
    name, metres = ("centimetre", 0.01) if tag == _CENTIMETRE else ("inch", 0.0254)
    tagged = [metres * (size or 0) for size in _pixel(page)]
    if math.isclose(tagged[0], width):
        return sizes, []
    like = spacing or _USUAL_PIXEL
    if abs(math.log(tagged[0] / like)) > abs(math.log(width / like)):
        return sizes, [f"but its resolution is marked as per {name}, and not per {unit}"] * (tag == _CENTIMETRE)
    as_in_imagej = tag == _CENTIMETRE and unit == "um"
    doubt = f"since its resolution is marked as per {name}, though ImageJ reads it as per {unit}"
    return [*tagged, spacing], [] if as_in_imagej else [doubt]


def _plain(page: Any) -> Calibration:
    metric = page.tags.valueof("ResolutionUnit") == _CENTIMETRE
    sizes = [length_of(size, "cm") if metric else None for size in _pixel(page)]
    if all(size and size < _ON_A_SCREEN for size in sizes):
        return Calibration([*sizes, None], "it states no spacing of its slices")
    return Calibration()


def _pixel(page: Any) -> list[float | None]:
    """Its width and height, in the file's unit."""
    resolutions = (page.tags.valueof(f"{axis}Resolution", (0, 1)) for axis in "XY")
    return [length / pixels if pixels else None for pixels, length in resolutions]
