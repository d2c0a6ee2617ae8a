"""The voxel size, origin and space of an NRRD file. Writers mix the newer `space` fields with the older ones."""

from typing import Any

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.readers.images.calibration import ONES, Calibration, imagej_doubts, length_of, metres_in

_SPACES = {"right-anterior-superior": "RAS", "left-anterior-superior": "LAS", "left-posterior-superior": "LPS"}
_MILLIMETRE = 1e-3


def nrrd_calibration(header: dict[str, Any], spatial: list[int], by_fiji: bool) -> tuple[Calibration, list[str]]:
    """And what a user should know. `spatial` has the places of x, y and z among the file's axes."""

    def along(*names: str) -> list[Any]:
        values = next((header[name] for name in names if name in header), None)
        return [None if values is None else values[axis] for axis in spatial]

    space_units = list(header.get("space units", [])[:3])
    units = space_units if any(space_units) else along("units")
    own_units = along("units") if any(along("units")) else units  # of `spacings` and `axis mins`
    spacings = np.array(along("spacings"), dtype=float)
    sizes = [length_of(spacing, unit) for spacing, unit in zip(spacings, own_units, strict=True)]
    in_cells = np.array([centring == "cell" for centring in along("centerings", "centers")])
    # What takes a length in `own_units` to `units`:
    ratios = np.array(
        [(metres_in(a) or np.nan) / (metres_in(b) or np.nan) for a, b in zip(own_units, units, strict=True)]
    )
    ratios = np.nan_to_num(ratios, nan=1.0)

    if "space directions" in header:
        steps = np.array([header["space directions"][axis][:3] for axis in spatial], dtype=float).T
    else:
        steps = np.diag(spacings * ratios)
    if "space origin" in header:
        first = np.array(header["space origin"][:3], dtype=float)
    else:
        least = np.array(along("axis mins", "axismins"), dtype=float) * ratios
        first = np.nan_to_num(least + in_cells * steps.diagonal() / 2)
    if by_fiji:  # it writes where the origin is from the first voxel, and not where the first voxel is
        first = -first

    if "space directions" not in header and not (np.abs(spacings) > 0).all():
        return _incomplete(sizes, steps.diagonal(), first, _space(header))
    calibration = _in_units(steps, first, units, _space(header)).contradicted(sizes, "space directions", "spacings")
    if by_fiji and np.isclose(steps[2, 2], 1):
        calibration = calibration.doubted("but 1 is also the spacing of slices that ImageJ has if none was set")
    elif by_fiji:
        calibration = calibration.doubted(*imagej_doubts(calibration.sizes))
    return calibration, []


def _space(header: dict[str, Any]) -> str:
    name = header.get("space", "").lower().removesuffix("-time")
    return _SPACES.get(name, name[:3].upper() if name[:3].upper() in _SPACES.values() else "")


def _in_units(steps: Array, first: Array, units: list[Any], space: str) -> Calibration:
    ones = np.allclose(np.linalg.norm(steps, axis=0), 1)
    scales = np.array([metres_in(unit) for unit in units], dtype=float)
    if np.isfinite(scales).all():
        calibration = Calibration.of_axes(steps * scales[:, None], first * scales, 1.0, space)
        return calibration.doubted(ONES) if ones else calibration
    if any(units) or ones or not space:
        return Calibration.of_axes(steps, first, None, space)
    # ITK and 3D Slicer write no unit, and mean millimetres. A spacing of 1 is what they write if they know none.
    calibration = Calibration.of_axes(steps, first, _MILLIMETRE, space)
    return calibration.doubted("since it states no unit, and 3D Slicer's is the mm")


def _incomplete(sizes: list[float | None], steps: Array, first: Array, space: str) -> tuple[Calibration, list[str]]:
    """Some axis has no spacing, so its origin cannot be counted in voxels."""
    known = np.abs(steps) > 0
    origin = np.where(known, -first / steps, 0)
    lack = "it does not state both a spacing and a unit for each axis"
    calibration = Calibration(sizes, lack, np.diag(np.where(steps < 0, -1.0, 1.0)), origin.tolist(), space=space)
    note = "its origin is not used along an axis that has no spacing: the first voxel is at 0 there"
    return calibration, [note] * bool(first[~known].any())
