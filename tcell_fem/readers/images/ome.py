"""OME's XML description of a TIFF: where it is kept, and what it says of the voxels' size."""

import math
import re
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from tifffile import TiffFile

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.images.calibration import Calibration, length_of, metres_in
from tcell_fem.sources import noted
from tcell_fem.text import read_text

_MOST_BYTES = 500_000_000  # of a companion file, in which a plane takes about 400
_SAME_STEP = 0.02  # relative: what a stage's own reading of its position may be off by, over a stack
_EVEN = 0.25  # of a step: how far a plane may lie from where even steps would put it
_MICROMETRE = 1e-6


def ome_images(tiff: TiffFile) -> list[Element]:
    """The Pixels element of each series."""
    if not tiff.is_ome:
        return []
    found = ElementTree.fromstring(tiff.ome_metadata or "").iterfind("{*}Image/{*}Pixels")
    return [pixels for pixels in found if pixels.find("{*}TiffData") is not None]


def is_companion(path: Path) -> bool:
    """Whether it is a description alone, as text."""
    return path.name.lower().endswith((".ome", ".ome.xml"))


def companion_of(tiff: TiffFile) -> Path | None:
    """The file that holds the description, if the TIFF has only its name."""
    if not tiff.is_ome or "BinaryOnly" not in (text := tiff.ome_metadata or ""):
        return None
    pointer = ElementTree.fromstring(text).find("{*}BinaryOnly")
    return None if pointer is None else Path(tiff.filehandle.dirname, pointer.attrib["MetadataFile"])


def description_in(companion: Path) -> str:
    """It may be text, or the first TIFF of a set."""
    if companion.suffix.lower() in (".ome", ".xml"):
        text = read_text(companion, max_bytes=_MOST_BYTES)
    else:
        with TiffFile(noted(companion)) as tiff:
            text = tiff.ome_metadata or ""
    if not text.rstrip().endswith("OME>"):
        raise Damaged(f"{companion.name} holds no whole OME description")
    return re.sub(r"\A\s*<\?xml.*?\?>", "", text)  # which may declare another encoding


def first_tiff(companion: Path, description: str) -> Path:
    named = ElementTree.fromstring(description).find("{*}Image/{*}Pixels/{*}TiffData/{*}UUID[@FileName]")
    if named is None:
        raise InputError("it describes no TIFF file; give the image itself")
    path = companion.parent / named.attrib["FileName"]
    if not path.is_file():
        raise InputError(f"its voxels are in {path.name[:200]}, which is not there; keep the files together")
    return path


def ome_calibration(pixels: Element) -> Calibration:
    sizes = [length_of(pixels.get(f"PhysicalSize{x}"), pixels.get(f"PhysicalSize{x}Unit", "µm")) for x in "XYZ"]
    lacking = " or ".join(axis for axis, size in zip("xyz", sizes, strict=True) if size is None)
    steps = _steps_of_planes(pixels)
    suspect = "XY" if len(steps) else "XYZ"  # the planes bear out z, or contradict it
    defaults = [f"PhysicalSize{x}" for x, size in zip(suspect, sizes, strict=False) if _is_default(size)]
    doubts = _doubts_of_planes(steps, sizes[2])
    if defaults:
        doubts.append(f"but exactly 1 µm, as in its {' and '.join(defaults)}, is also what is written for no size")
    lack = f"it states no voxel size in {lacking}"
    if sizes[2] is None and len(steps):
        lack += f", though its planes' positions are {abs(steps.mean()) * 1e6:.4g} µm apart"
    return Calibration(sizes, lack, doubts=doubts)


def _is_default(size: float | None) -> bool:
    """However it is written, such as 1000 nm."""
    return math.isclose(size or 0, _MICROMETRE)


def _steps_of_planes(pixels: Element) -> Array:
    """Metres from each slice to the next, by their own positions. None are returned if those are all the same."""
    usual = metres_in(pixels.get("PhysicalSizeZUnit", "µm")) or _MICROMETRE  # for the default, "reference frame"
    depths = {}
    for plane in pixels.iterfind("{*}Plane[@PositionZ]"):
        if plane.get("TheC", "0") == plane.get("TheT", "0") == "0":
            unit = metres_in(plane.get("PositionZUnit")) or usual
            depths[int(plane.get("TheZ", 0))] = float(plane.attrib["PositionZ"]) * unit
    slices = sorted(depths)
    steps = np.diff([depths[k] for k in slices]) / np.diff(slices)
    return steps if steps.any() and np.isfinite(steps).all() else np.empty(0)


def _doubts_of_planes(steps: Array, size: float | None) -> list[str]:
    if size is None or not len(steps):
        return []
    step = abs(steps.mean())
    if np.abs(np.cumsum(steps - steps.mean())).max() > _EVEN * step:
        apart = f"unevenly spaced, from {np.abs(steps).min() * 1e6:.4g} to {np.abs(steps).max() * 1e6:.4g} µm"
    elif abs(step - size) > _SAME_STEP * size:
        apart = f"{step * 1e6:.4g} µm"
    else:
        return []
    return [f"by its PhysicalSizeZ, but its planes' positions are {apart} apart"]
