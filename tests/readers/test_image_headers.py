"""Headers that are doubtful, or that ordinary programs write in their own way."""

import nibabel
import numpy as np
import pytest
import tifffile
from test_images import VALUES, VOXEL, place, refusal, write_nrrd, write_tiff

from tcell_fem import InputError
from tcell_fem.readers.images.image_file import labels_of, note_sources, read_image
from tcell_fem.sources import recording

MICRONS = '"um" "um" "um"'
DIRECTIONS = "(2,0,0) (0,3,0) (0,0,5)"
TALL = np.arange(11 * 6 * 5, dtype=np.uint16).reshape(11, 6, 5)


def imagej(folder, per_unit=0.5, spacing=5, unit="um", tag=1, version="1.54f", **options):
    description = f"ImageJ={version}\nimages=3\nslices=3\nunit={unit}\nspacing={spacing}\n"
    options |= {"resolution": (per_unit, per_unit), "resolutionunit": tag}
    return write_tiff(folder / "a.tif", description=description, metadata=None, **options)


def ome(folder, sizes=(2, 3, 5), depths=None, unit="µm", step_unit="µm", **options):
    described = {"axes": "ZYX"} | {f"PhysicalSize{axis}": size for axis, size in zip("XYZ", sizes, strict=False)}
    described["PhysicalSizeZUnit"] = step_unit
    if depths:
        described["Plane"] = {"PositionZ": depths, "PositionZUnit": [unit] * 3}
    return write_tiff(folder / "a.ome.tif", metadata=described, **options)


def nifti(folder, values=VALUES, sform=(2, 3, 5), pixdim=None, dtype=None, scale=None):
    written = nibabel.Nifti1Image(values.T, np.diag([*sform, 1.0]), dtype=dtype)
    written.header.set_zooms(pixdim or sform)
    written.header.set_xyzt_units("micron")
    if scale:
        written.header.set_slope_inter(*scale)
    nibabel.save(written, folder / "a.nii")
    return folder / "a.nii"


def nrrd(folder, by_fiji=False, **fields):
    path = write_nrrd(folder / "a.nrrd", **fields)
    if by_fiji:
        path.write_bytes(path.read_bytes().replace(b"\n", b"\n# Created by Nrrd_Writer at Mon Jan 08 2024\n", 1))
    return path


def fijis_nrrd(folder, spacing):
    return nrrd(folder, True, space_directions=f"(2,0,0) (0,2,0) (0,0,{spacing})", space_units=MICRONS)


HEADERS = {  # how it is written, the voxel in µm, and the doubt
    "imagej": (imagej, (2, 2, 5), None),
    "a copied width": (lambda f: imagej(f, spacing=2), (2, 2, 2), "copies the pixel width"),
    "cubes by tifffile": (lambda f: imagej(f, spacing=2, version="1.11a"), (2, 2, 2), None),
    "no resolution": (lambda f: imagej(f, 1, version="1.11a"), (1, 1, 5), "exactly 1"),
    "per cm": (lambda f: imagej(f, 5000, tag=3), (2, 2, 5), None),
    "per cm, in microns": (lambda f: imagej(f, 5000, unit="micron", tag=3), (2, 2, 5), "per centimetre"),
    "all in cm": (lambda f: imagej(f, 5000, 5e-4, "cm", 3), (2, 2, 5), None),
    "a stray mark of cm": (lambda f: imagej(f, tag=3), (2, 2, 5), "per centimetre"),
    "per inch": (lambda f: imagej(f, 12700, tag=2), (2, 2, 5), "per inch"),
    "a stray mark of inches": (lambda f: imagej(f, tag=2), (2, 2, 5), None),
    "per cm, unmarked": (lambda f: imagej(f, 5000), (2e-4, 2e-4, 5), "25,000 times"),
    "white is zero": (lambda f: imagej(f, photometric="miniswhite"), (2, 2, 5), "WhiteIsZero"),
    "planes that agree": (lambda f: ome(f, depths=[0, -0.00502, -0.01], unit="mm"), (2, 3, 5), None),
    "planes at one place": (lambda f: ome(f, depths=[0, 0, 0]), (2, 3, 5), None),
    "planes further apart": (lambda f: ome(f, depths=[0, 8, 16]), (2, 3, 5), "positions are 8 µm apart"),
    "uneven planes": (lambda f: ome(f, depths=[0, 2, 10]), (2, 3, 5), "from 2 to 8 µm"),
    "a step of 1": (lambda f: ome(f, (2, 3, 1)), (2, 3, 1), "exactly 1 µm, as in its PhysicalSizeZ"),
    "a step of 1, borne out": (lambda f: ome(f, (2, 3, 1), [0, 1, 2]), (2, 3, 1), None),
    "a step of 1000 nm": (lambda f: ome(f, (2, 3, 1000), step_unit="nm"), (2, 3, 1), "exactly 1 µm"),
    "ome's pixels of 1": (lambda f: ome(f, (1, 1, 5)), (1, 1, 5), "PhysicalSizeX and PhysicalSizeY"),
    "ome and a resolution": (lambda f: ome(f, resolution=(2500, 2500), resolutionunit=3), (2, 3, 5), "4 × 4 × ?"),
    "nifti": (nifti, (2, 3, 5), None),
    "pixdim": (lambda f: nifti(f, pixdim=(2, 3, 10)), (2, 3, 5), "sform, but its pixdim gives 2 × 3 × 10"),
    "nifti's ones": (lambda f: nifti(f, sform=(1, 1, 1)), (1, 1, 1), "exactly 1"),
    "nrrd's ones": (lambda f: nrrd(f, spacings="1 1 1", units=MICRONS), (1, 1, 1), "exactly 1"),
    "nrrd's two sizes": (
        lambda f: nrrd(f, space_directions=DIRECTIONS, spacings="2 3 9", units=MICRONS),
        (2, 3, 5),
        "2 × 3 × 9",
    ),
    "fiji's nrrd": (lambda f: fijis_nrrd(f, 5), (2, 2, 5), None),
    "fiji's nrrd, copied": (lambda f: fijis_nrrd(f, 2), (2, 2, 2), "copies the pixel width"),
    "fiji's nrrd, unset": (lambda f: fijis_nrrd(f, 1), (2, 2, 1), "if none was set"),
}


@pytest.mark.parametrize("name", HEADERS)
def test_a_doubtful_header_is_told_until_a_voxel_settles_it(tmp_path, name):
    write, voxel, doubt = HEADERS[name]
    image = read_image(path := write(tmp_path))
    assert np.array_equal(image.values, VALUES)
    assert image.voxel * 1e6 == pytest.approx(voxel)
    assert [doubt in note for note in image.notes] == [True] * bool(doubt)
    assert len(read_image(path, voxel=image.voxel.tolist()).notes) == (doubt == "WhiteIsZero")


def test_planes_hint_at_a_missing_step(tmp_path):
    assert "positions are 4 µm apart" in refusal(ome(tmp_path, (2, 3), [0, 4, 8]), "voxel")


@pytest.mark.parametrize("by_fiji", [False, True])
@pytest.mark.parametrize(
    "fields",
    [
        {"space_directions": DIRECTIONS, "space_units": MICRONS, "space_origin": "(20,-30,50)"},
        {"space_directions": DIRECTIONS, "units": MICRONS, "axis_mins": "20 -30 50"},
        {"spacings": "2 3 5", "units": MICRONS, "space_origin": "(20,-30,50)"},
        {"spacings": "2 3 5", "space_units": MICRONS, "space_origin": "(20,-30,50)"},
        {"spacings": "2 3 5", "units": MICRONS, "space_units": '"mm" "mm" "mm"', "space_origin": "(.02,-.03,.05)"},
        {"spacings": "2 3 5", "units": MICRONS, "axis_mins": "20 -30 50"},
    ],
)
def test_an_nrrds_origin_is_kept_and_fijis_is_reversed(tmp_path, fields, by_fiji):
    image = read_image(nrrd(tmp_path, by_fiji, **fields))
    assert place(image) == pytest.approx([-12, 33, -40] if by_fiji else [28, -27, 60])
    assert image.notes == ()


def test_an_nrrd_with_spacings_has_a_space_and_one_without_has_no_origin(tmp_path):
    assert read_image(nrrd(tmp_path, spacings="2 3 5", units=MICRONS, space="RAS")).space == "RAS"
    assert "origin is not used" in read_image(nrrd(tmp_path, space_origin="(1,2,3)"), voxel=VOXEL).notes[0]


@pytest.mark.parametrize("ends", [(5, 10), (2, 4, 9), (6,)])
def test_a_stack_saved_in_parts_is_joined(tmp_path, ends):
    for part in np.split(TALL, ends):
        path = write_tiff(tmp_path / "a.tif", part.squeeze(), append=True)
    image = read_image(path, voxel=VOXEL)
    assert np.array_equal(image.values, TALL)
    assert "one stack of 11 slices" in image.notes[0]
    part = read_image(path, series=1, voxel=VOXEL)
    assert np.array_equal(part.values, TALL[: ends[0]])
    assert "may be parts of one stack" in part.notes[0]


def test_series_that_may_be_separate_images_are_not_joined(tmp_path):
    for name in ("left", "right"):
        write_tiff(tmp_path / "named.tif", TALL, append=True, metadata={"name": name})
    for k, plane in enumerate(TALL):  # a series for each compression, whose slices alternate
        write_tiff(tmp_path / "mixed.tif", plane, append=True, metadata=None, compression="zlib" if k % 2 else None)
    for name in ("named.tif", "mixed.tif"):
        assert "parts of one stack" in refusal(tmp_path / name, "series", voxel=VOXEL)


def test_pages_beyond_the_description_are_told(tmp_path):
    path = write_tiff(imagej(tmp_path), append="force", metadata=None)
    assert "6 pages, but its description covers only 3" in read_image(path).notes[0]


@pytest.mark.parametrize("slices", [1, 3])
@pytest.mark.parametrize("companion", ["a.companion.ome", "first.ome.tif"])
def test_a_description_in_another_file(tmp_path, slices, companion):
    paths = [tmp_path / f"z{k}.ome.tif" for k in range(3 // slices)]
    data = "".join(
        f'<TiffData FirstZ="{k}" IFD="0" PlaneCount="{slices}"><UUID FileName="{path.name}">urn:{k}</UUID></TiffData>'
        for k, path in enumerate(paths)
    )
    sizes = 'SizeX="5" SizeY="4" SizeZ="3" SizeC="1" SizeT="1" PhysicalSizeX="2" PhysicalSizeY="3" PhysicalSizeZ="5"'
    xml = f'<OME UUID="urn:a"><Image><Pixels DimensionOrder="XYZCT" Type="uint8" {sizes}>{data}</Pixels></Image></OME>'
    if companion.endswith(".tif"):
        write_tiff(tmp_path / companion, 0 * VALUES, description=xml, metadata=None, ome=False)
    else:
        (tmp_path / companion).write_text(f'<?xml version="1.0" encoding="UTF-16"?>{xml}\n', "utf-16")
    for k, path in enumerate(paths):
        pointer = f'<OME UUID="urn:{k}"><BinaryOnly MetadataFile="{companion}" UUID="urn:a"/></OME>'
        write_tiff(path, VALUES[k : k + slices], description=pointer, metadata=None, ome=False)
    for given in (paths[-1], tmp_path / companion):
        image = read_image(given)
        assert np.array_equal(image.values, VALUES)
        assert image.voxel == pytest.approx(VOXEL)
        with recording() as files:
            note_sources(given)
        assert sorted(files) == [tmp_path / companion, *paths]
    (tmp_path / companion).unlink()
    assert f"{companion}, which is not there" in refusal(paths[0], "image")


@pytest.mark.parametrize(
    ("name", "told"),
    [
        ("CD11c{k:04}", False),
        ("Ly6C_{k}", False),
        ("CD11c{k:04}_c{c}", False),
        ("CD11c_z{k}c{c}", False),
        ("node_t{k:03}", True),
        ("frame{k}", True),
    ],
)
def test_one_number_in_the_names_counts_the_slices(tmp_path, name, told):
    channels = 2 if "{c}" in name else 1
    for c, k in np.ndindex(channels, 3):
        tifffile.imwrite(tmp_path / f"{name.format(k=k, c=c)}.tif", VALUES[k] + 60 * c)
    image = read_image(tmp_path, channel=channels, voxel=VOXEL)
    assert np.array_equal(image.values, VALUES + 60 * (channels - 1))
    assert ["taken as slices" in note for note in image.notes] == [True] * told


@pytest.mark.parametrize("dtype", [np.uint8, np.int8, np.int16])
@pytest.mark.parametrize("numbers", [(0, 1, 2), (0, 7, 200)])
def test_labels_that_nibabel_scaled_are_whole_again(tmp_path, dtype, numbers):
    values = np.array(numbers, dtype=float)[VALUES // 20]
    path = nifti(tmp_path, values, dtype=dtype)
    assert nibabel.load(path).dataobj.slope != 1
    assert np.array_equal(labels_of(read_image(path), None).values, values)
    assert np.array_equal(labels_of(read_image(path), numbers[1]).values, values > 0)


def test_labels_under_another_images_scale_are_read_as_stored_and_intensities_are_not(tmp_path):
    image = labels_of(read_image(nifti(tmp_path, VALUES // 20, scale=(0.37, -4))), None)
    assert np.array_equal(image.values, VALUES // 20)
    assert "scl_slope" in image.notes[0]
    with pytest.raises(InputError, match="intensities"):
        labels_of(read_image(nifti(tmp_path, VALUES / 59, dtype=np.uint8)), None)


@pytest.mark.parametrize("scale", [(2, 0), (1, 1)])
def test_a_scale_that_renumbers_labels_is_told(tmp_path, scale):
    mask = (VALUES.mean() < VALUES).astype(np.int16)
    (note,) = labels_of(read_image(nifti(tmp_path, mask, scale=scale)), None).notes
    assert f"read as {scale[1]} to 2" in note
