"""NIfTI 1 and 2, as .nii, .nii.gz, or a pair of .hdr and .img. nibabel parses the header."""

import gzip
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.images.calibration import ONES, Calibration, length_of
from tcell_fem.readers.images.raw_voxels import RawVoxels
from tcell_fem.readers.images.stack import COLOURS, Stack, Voxels
from tcell_fem.sources import noted, read_bytes

_UNITS = {1: "m", 2: "mm", 3: "um"}  # by the lowest three bits of xyzt_units
_SINGLE = 5e-7  # relative: what single precision adds to a scaled value
_SAME_PLACE = 0.1  # of a voxel, at the far corner: more than single precision can put between the sform and the qform


def nifti_stack(path: Path) -> Stack:
    header = _header(path)
    count, *lengths = (int(length) for length in header["dim"])
    if not 1 <= count <= len(lengths) or min(lengths[:count]) < 1:
        raise Damaged("its header gives no shape")
    columns, rows, slices, frames, channels, *others = lengths[:count] + [1] * (len(lengths) - count)
    dtype, sizes = header.get_data_dtype(), {"C": channels, "T": frames, "Z": slices, "Y": rows, "X": columns}
    if colours := len(dtype.names or ()):
        dtype, sizes = np.dtype(np.uint8), {"T": frames, "Z": slices, "Y": rows, "X": columns, "C": colours}
    if max(others) > 1 or (colours and channels > 1):
        raise InputError("it has axes beyond x, y, z, time and channel; save one 3D volume")

    single = header["magic"].item().startswith(b"n+")
    source = path if single else _voxel_file(path)
    skip = max(int(header["vox_offset"]), header.single_vox_offset if single else 0)
    voxels = RawVoxels(source, 0, "gzip" if _is_gzip(source) else "raw", skip, dtype, sizes)

    def read(channel: int, frame: int) -> Voxels:
        values = voxels.volume({"C": channel, "T": frame})
        slope, intercept = header.get_slope_inter()
        if slope is None or (slope, intercept) == (1, 0) or colours:
            return Voxels(values)
        return _scaled(values, slope, intercept)

    calibration, notes = _calibration(header, (columns, rows, slices))
    return Stack((slices, rows, columns), calibration, read, sizes["C"], frames, COLOURS[:colours], notes=notes)


def _scaled(stored: Array, slope: float, intercept: float) -> Voxels:
    """Whole numbers that a writer spread over the range of its integers, as nibabel does, are made whole again."""
    values = stored.astype(np.result_type(stored.dtype, np.float32), copy=False)
    values *= slope
    values += intercept
    if stored.dtype.kind not in "iu":
        return Voxels(values)
    rounding = abs(slope) / 2 + _SINGLE * max(abs(intercept), values.max())
    if abs(slope) < 1 and all(np.abs(plane - np.rint(plane)).max() <= rounding for plane in values):
        np.rint(values, out=values)
    return Voxels(values, scale=(slope, intercept))


def _is_gzip(path: Path) -> bool:
    return path.suffix.lower() == ".gz" if ".img" in path.name.lower() else read_bytes(path, 2) == b"\x1f\x8b"


def _header(path: Path) -> Any:
    """Unchecked, since nibabel's check would turn a voxel size of 0 into 1."""
    with gzip.open(path) if _is_gzip(noted(path)) else path.open("rb") as file:
        block = file.read(nibabel.Nifti2Header.sizeof_hdr)
    for kind, magic in ((nibabel.Nifti1Header, block[344:348]), (nibabel.Nifti2Header, block[4:8])):
        if magic[:3] in (kind.single_magic, kind.pair_magic) and len(block) >= kind.sizeof_hdr:
            return kind(block[: kind.sizeof_hdr], check=False)
    if path.suffix.lower() == ".hdr" and len(block) >= nibabel.Nifti1Header.sizeof_hdr:
        raise InputError("it is in the Analyze format, which does not tell left from right; save it as NIfTI or NRRD")
    raise Damaged("it has no NIfTI header")


def _voxel_file(header: Path) -> Path:
    stem = header.name.removesuffix(".gz").rpartition(".")[0]
    for path in (header.with_name(stem + suffix) for suffix in (".img", ".img.gz", ".IMG")):
        if path.is_file():
            return noted(path)
    raise InputError(f"its voxels are in {stem}.img, which is not there; keep the two files together")


def _calibration(header: Any, far_corner: tuple[int, int, int]) -> tuple[Calibration, list[str]]:
    """By the sform, or else the qform, or else the voxel's size alone, as the standard has it."""
    unit, spacings = _UNITS.get(int(header["xyzt_units"]) % 8), header["pixdim"][1:4].copy()
    forms = [header.get_sform()] if header["sform_code"] > 0 else []
    if header["qform_code"] > 0 and (spacings > 0).all():
        header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1  # the standard reads 0 as 1
        forms.append(header.get_qform())
    if not forms and not (spacings > 0).all():
        return Calibration([length_of(spacing, unit) for spacing in spacings]), []
    affine = forms[0] if forms else np.diag([*spacings, 1.0])
    lengths, notes = np.linalg.norm(affine[:3, :3], axis=0), []
    if forms and np.abs((forms[-1] - affine) @ np.transpose([(0, 0, 0, 1), (*far_corner, 1)])).max() > (
        _SAME_PLACE * lengths.min()
    ):
        notes.append("its sform and its qform put it in different places, and the sform is used")
    calibration = Calibration.of_axes(affine[:3, :3], affine[:3, 3], length_of(1, unit), "RAS" * bool(forms))
    calibration = calibration.contradicted([length_of(spacing, unit) for spacing in spacings], "sform", "pixdim")
    return calibration.doubted(ONES) if np.allclose(lengths, 1) else calibration, notes
