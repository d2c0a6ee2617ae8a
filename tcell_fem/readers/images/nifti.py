"""NIfTI 1 and 2, as .nii, .nii.gz, or a pair of .hdr and .img. nibabel parses the header."""

import gzip
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from tcell_fem.errors import InputError
from tcell_fem.readers.damage import Damaged
from tcell_fem.readers.images.calibration import Calibration, length_of
from tcell_fem.readers.images.raw_voxels import RawVoxels
from tcell_fem.readers.images.stack import COLOURS, Stack, Voxels
from tcell_fem.sources import noted, read_bytes

_UNITS = {1: "m", 2: "mm", 3: "um"}  # by the lowest three bits of xyzt_units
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
        values, (slope, intercept) = voxels.volume({"C": channel, "T": frame}), header.get_slope_inter()
        if slope is not None and (slope, intercept) != (1, 0) and not colours:
            values = values.astype(np.result_type(values.dtype, np.float32), copy=False)
            values *= slope
            values += intercept
        return Voxels(values)

    calibration, notes = _calibration(header, (columns, rows, slices))
    return Stack((slices, rows, columns), calibration, read, sizes["C"], frames, COLOURS[:colours], notes=notes)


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
    if unit == "mm" and np.allclose(lengths, 1):
        doubt = "as it states, but that is also what ITK and 3D Slicer write if they know no size"
    else:
        doubt = ""
    return Calibration.of_axes(affine[:3, :3], affine[:3, 3], length_of(1, unit), doubt, "RAS" * bool(forms)), notes
