"""Image stacks: files that ImageJ and ITK wrote, and others written here, whole and damaged."""

import bz2
import gzip
import json
import logging
import shutil
import subprocess
import sys
import tracemalloc

import nibabel
import numpy as np
import pytest
import tifffile
from helpers import ROOT
from PIL import Image as Picture

from tcell_fem import InputError
from tcell_fem.readers.images.image_file import labels_of, note_sources, read_image
from tcell_fem.sources import recording

FILES = ROOT / "tests/fixtures/images"
PLACES = json.loads((FILES / "places.json").read_text())
VALUES = np.arange(60, dtype=np.uint8).reshape(3, 4, 5)
VOXEL = (2e-6, 3e-6, 5e-6)
OME_SIZES = {"PhysicalSizeX": 2, "PhysicalSizeY": 3, "PhysicalSizeZ": 5000, "PhysicalSizeZUnit": "nm"}
NRRD = {"type": "uchar", "dimension": 3, "sizes": "5 4 3", "encoding": "raw"}


def place(image):
    return 1e6 * (image.affine @ [4, 1, 2, 1])[:3]


def refusal(path, key, **options):
    with pytest.raises(InputError) as caught:
        read_image(path, **options)
    assert caught.value.key == key
    assert path.name in caught.value.message
    return caught.value.message


def write_tiff(path, values=VALUES, **options):
    tifffile.imwrite(path, values, **{"photometric": "minisblack"} | options)
    return path


def write_nrrd(path, data=None, **fields):
    lines = [f"{key}:={x}" if key[0] == "S" else f"{key.replace('_', ' ')}: {x}" for key, x in (NRRD | fields).items()]
    path.write_bytes("\n".join(["NRRD0005", *lines, "", ""]).encode() + (VALUES.tobytes() if data is None else data))
    return path


@pytest.mark.parametrize("name", ["imagej_origin.tif", "imagej_upwards.tif", "imagej_upwards_origin.tif"])
def test_a_voxel_is_where_imagej_shows_it(name):
    image = read_image(FILES / name)
    assert np.array_equal(image.values, VALUES)
    assert (image.values.dtype, image.values.flags.c_contiguous, image.notes) == (np.float32, True, ())
    assert place(image) == pytest.approx(PLACES[name])


@pytest.mark.parametrize("name", ["itk.nrrd", "itk.nhdr", "itk.nii", "itk.nii.gz", "itk.hdr"])
def test_a_voxel_is_where_itk_puts_it_in_the_files_own_space(name):
    image, in_lps = read_image(FILES / name), name.endswith(("nrrd", "nhdr"))
    assert np.array_equal(image.values, VALUES)
    assert place(image) * ([1, 1, 1] if in_lps else [-1, -1, 1]) == pytest.approx(PLACES["itk"], rel=1e-6)
    assert image.space == ("LPS" if in_lps else "RAS")
    assert ["2 × 3 × 5 µm, since it states no unit" in note for note in image.notes] == [True] * in_lps


def test_channels_and_frames_must_be_chosen():
    path = FILES / "imagej_hyperstack.tif"
    assert "2 channels" in refusal(path, "channel")
    assert "2 time points" in refusal(path, "frame", channel=1)
    assert "counted from 1" in refusal(path, "channel", channel=0, frame=1)
    assert "only one series" in refusal(path, "series", series=2)
    for channel, frame in [(1, 2), (2, 1), (2, 2)]:
        values = read_image(path, channel=channel, frame=frame).values
        assert np.array_equal(values, VALUES + 60 * (channel - 1) + 120 * (frame - 1))
    for name, key, offset in [
        ("channels.nrrd", "channel", 60),
        ("channels.nii.gz", "channel", 60),
        ("frames.nii.gz", "frame", 120),
    ]:
        refusal(FILES / f"itk_{name}", key)
        assert np.array_equal(read_image(FILES / f"itk_{name}", **{key: 1}).values, VALUES)
        assert np.array_equal(read_image(FILES / f"itk_{name}", **{key: 2}).values, VALUES + offset)


def test_imagejs_signed_values_and_a_unit_for_each_axis():
    image = read_image(FILES / "imagej_signed.tif")
    assert np.array_equal(image.values, VALUES.astype(int) - 10)
    assert image.voxel == pytest.approx([2e-6, 2.5e-6, 5e-9])


def test_no_voxel_size_is_assumed(tmp_path):
    assert '["2 um", "2.5 um", "… um"]' in refusal(FILES / "imagej_no_spacing.tif", "voxel")
    nibabel.save(nibabel.Nifti1Image(VALUES.T, np.diag([2.0, 3, 5, 1])), tmp_path / "unknown.nii")
    zero = nibabel.Nifti1Image(VALUES.T, None).to_bytes()
    (tmp_path / "zero.nii").write_bytes(zero[:88] + bytes(4) + zero[92:123] + b"\2" + zero[124:])
    inches = {"imagej": True, "metadata": {"unit": "inch", "spacing": 2, "axes": "ZYX"}}
    directions = {"space_directions": "(2,0,0) (0,3,0) (0,0,5)"}
    for path in [
        *(FILES / name for name in ("imagej_pixels.tif", "imagej_slices", "itk.tif", "itk_lzw.tif", "itk_bare.nrrd")),
        *(tmp_path / name for name in ("unknown.nii", "zero.nii")),
        write_tiff(tmp_path / "dpi.tif", resolution=(72, 72), resolutionunit="inch"),
        write_tiff(tmp_path / "inch.tif", resolution=(72, 72), **inches),
        write_tiff(tmp_path / "z.ome.tif", metadata={"axes": "ZYX", "PhysicalSizeX": 2, "PhysicalSizeY": 3}),
        write_nrrd(tmp_path / "spacings.nrrd", spacings="2 3 5"),
        write_nrrd(tmp_path / "no_space.nrrd", space_dimension=3, **directions),
        write_nrrd(tmp_path / "pixels.nrrd", space="LPS", space_units='"pixel" "pixel" "pixel"', **directions),
    ]:
        refusal(path, "voxel")
        image = read_image(path, voxel=VOXEL)
        assert np.array_equal(image.values, VALUES)
        assert place(image) == pytest.approx([8, 3, 10])


def test_voxel_overrides_the_file_and_the_origin_keeps_its_place_in_the_image():
    assert read_image(FILES / "itk.nrrd", voxel=VOXEL).notes == ()
    image = read_image(FILES / "itk.nrrd", voxel=(2e-9, 3e-9, 5e-9))
    assert place(image) == pytest.approx(np.array(PLACES["itk"]) / 1000)
    assert "overrides the 2 × 3 × 5 µm" in image.notes[0]


@pytest.mark.parametrize(
    "options",
    [
        *({"compression": name} for name in ("lzw", "packbits", "zlib", "zstd", "lzma", "jpeg2000")),
        {"bigtiff": True, "byteorder": ">"},
        {"tile": (16, 16), "compression": "zlib", "predictor": True},
        {"volumetric": True, "tile": (16, 16, 16)},
        {"metadata": None},
        {"imagej": True, "truncate": True, "metadata": {"axes": "ZYX"}},  # as ImageJ saves more than 4 GB
    ],
    ids=str,
)
def test_every_way_to_store_a_tiff_gives_the_same(tmp_path, options):
    values = VALUES.astype(np.uint16) * 300
    image = read_image(write_tiff(tmp_path / "a.tif", values, **options), voxel=VOXEL)
    assert np.array_equal(image.values, values)
    assert image.values.dtype == np.uint16


def test_tiffs_of_other_layouts(tmp_path):
    def read(name, **options):
        return read_image(tmp_path / name, voxel=VOXEL, **options).values

    for plane in VALUES:
        write_tiff(tmp_path / "appended.tif", plane, append=True)
    assert np.array_equal(read("appended.tif"), VALUES)
    first, *others = (Picture.fromarray(plane % 3 == 0) for plane in VALUES)
    first.save(tmp_path / "bits.tif", save_all=True, append_images=others)
    assert np.array_equal(labels_of(read_image(tmp_path / "bits.tif", voxel=VOXEL), None).values, VALUES % 3 == 0)
    write_tiff(tmp_path / "rgb.tif", np.stack([VALUES, VALUES + 1, VALUES + 2], axis=-1), photometric="rgb")
    assert np.array_equal(read("rgb.tif", channel="Green"), VALUES + 1)
    write_tiff(tmp_path / "xyz.tif", VALUES.transpose(0, 2, 1), metadata={"axes": "ZXY"})
    assert np.array_equal(read("xyz.tif"), VALUES)
    wide = np.arange(2 * 6 * 7 * 8, dtype=np.uint16).reshape(2, 6, 7, 8)
    assert "2 channels" in refusal(write_tiff(tmp_path / "unnamed.tif", wide), "channel")
    assert np.array_equal(read("unnamed.tif", channel=2), wide[1])
    assert "which axes" in refusal(write_tiff(tmp_path / "vague.tif", np.zeros((6, 6, 7, 8), np.uint8)), "image")


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_tiffs_orientation_is_the_pictures(tmp_path, orientation):
    path = write_tiff(tmp_path / "a.tif", extratags=[(274, "H", 1, orientation, False)])
    image, shown = read_image(path, voxel=(1e-6,) * 3), tifffile.tifffile.reorient(VALUES[..., None], orientation)
    if orientation > 4:  # the table of the TIFF specification, section 8: where row 0 and column 0 are
        shown = VALUES.transpose(0, 2, 1)[:, :: -1 if orientation > 6 else 1, :: -1 if orientation in (6, 7) else 1]
    x, y, z = np.rint(place(image)).astype(int)
    assert min(x, y) >= 0
    assert shown[z, y, x] == VALUES[2, 1, 4]


def test_ome_series_and_channels_have_names(tmp_path):
    with tifffile.TiffWriter(path := tmp_path / "a.ome.tif") as writer:
        for name, scale in (("left", 1), ("right", 2)):
            described = {"axes": "CZYX", "Name": name, "Channel": {"Name": ["DAPI", "CD11c"]}} | OME_SIZES
            described["PhysicalSizeX"] *= scale
            writer.write(np.stack([VALUES, VALUES + 60]) * scale, photometric="minisblack", metadata=described)
    assert "1 'left', 2 'right'" in refusal(path, "series")
    assert "2 'CD11c'" in refusal(path, "channel", series=1, channel="CD3")
    image = read_image(path, series="right", channel="cd11c")
    assert np.array_equal(image.values, 2 * (VALUES + 60))
    assert image.voxel == pytest.approx([4e-6, 3e-6, 5e-6])


def test_an_ome_series_in_several_files(tmp_path):
    paths = [tmp_path / f"z{k}.ome.tif" for k in range(3)]
    data = "".join(
        f'<TiffData FirstZ="{k}" IFD="0" PlaneCount="1"><UUID FileName="{path.name}">urn:uuid:{k}</UUID></TiffData>'
        for k, path in enumerate(paths)
    )
    sizes = 'SizeX="5" SizeY="4" SizeZ="3" SizeC="1" SizeT="1" PhysicalSizeX="2" PhysicalSizeY="3" PhysicalSizeZ="5"'
    pixels = f'<Pixels DimensionOrder="XYZCT" Type="uint8" {sizes}>{data}</Pixels>'
    for k, path in enumerate(paths):
        xml = f'<?xml version="1.0"?><OME UUID="urn:uuid:{k}"><Image ID="Image:0">{pixels}</Image></OME>'
        write_tiff(path, VALUES[k], description=xml, metadata=None, ome=False)
    for given in (paths[0], tmp_path):
        with recording() as files:
            image = read_image(given)
        assert np.array_equal(image.values, VALUES)
        assert image.voxel == pytest.approx(VOXEL)
        assert sorted(files) == paths
    paths[2].unlink()
    assert "z2.ome.tif" in refusal(paths[0], "image")
    assert "describes 3 slices" in refusal(tmp_path, "image")


def test_a_folder_must_hold_every_slice_and_nothing_else(tmp_path):
    folder = shutil.copytree(FILES / "imagej_slices", tmp_path / "slices")
    (folder / "._node9.tif").write_text("left by macOS")
    assert np.array_equal(read_image(folder, voxel=VOXEL).values, VALUES)  # 9, 10, 11
    for name, values, cause in [
        ("node13.tif", VALUES[0], "between numbers 11 and 13 are missing"),
        ("node12.tif", VALUES[0].T, "node12.tif is 5 × 4 uint8"),
        ("node12.tif", VALUES, "itself a stack"),
        ("node09.tif", VALUES[0], "the same number"),
        ("overview.tif", VALUES[0], "not named as slices of one stack"),
    ]:
        write_tiff(folder / name, values)
        assert cause in refusal(folder, "image", voxel=VOXEL)
        (folder / name).unlink()
    (folder / "node10.tif").write_bytes((folder / "node10.tif").read_bytes()[:-3])
    assert "damaged (node10.tif" in refusal(folder, "image", voxel=VOXEL)


def test_a_folder_of_channels(tmp_path):
    for c, k in np.ndindex(2, 3):
        write_tiff(tmp_path / f"day2_z{k + 1:03}_c{c + 1:03}.tif", VALUES[k] + 60 * c)
    refusal(tmp_path, "channel", voxel=VOXEL)
    assert np.array_equal(read_image(tmp_path, channel=2, voxel=VOXEL).values, VALUES + 60)
    (tmp_path / "day2_z003_c001.tif").unlink()
    assert "the same slices" in refusal(tmp_path, "image", channel=1, voxel=VOXEL)


def test_overlapping_segments_go_to_the_later_one():
    image = read_image(FILES / "itk_layers.seg.nrrd", voxel=VOXEL)
    assert image.names == {1: "paracortex", 2: "sinus", 3: "follicle é"}
    assert np.bincount(image.values.ravel()).tolist() == [10, 34, 12, 4]
    assert "'follicle é' takes 2 from 'paracortex'" in image.notes[0]
    layer = read_image(FILES / "itk_layers.seg.nrrd", channel="follicle é")
    assert (layer.names, layer.values.sum()) == ({1: "follicle é"}, 4)


def test_segments_from_before_slicer_shared_layers(tmp_path):
    layers = np.stack([VALUES < 7, VALUES > 50], axis=-1).tobytes()
    fields = {"dimension": 4, "sizes": "2 5 4 3", "kinds": "list domain domain domain"}
    image = read_image(
        write_nrrd(tmp_path / "a.nrrd", layers, **fields, Segment0_Name="a", Segment1_Name="b"), voxel=VOXEL
    )
    assert (image.names, image.notes) == ({1: "a", 2: "b"}, ())
    assert np.array_equal(image.values, (VALUES < 7) + 2 * (VALUES > 50))
    assert "empty" in refusal(write_nrrd(tmp_path / "b.nrrd", b"\0", sizes="1 1 1", Segment0_Name="a"), "image")


def test_nrrds_encodings_and_units(tmp_path):
    big = VALUES.astype(">i2").tobytes()
    for data, fields in [
        (bz2.compress(big), {"encoding": "bz2"}),
        (gzip.compress(b"abc" + big), {"encoding": "gzip", "byte_skip": 3}),
        (b"a line\nab" + big, {"line_skip": 1, "byte_skip": -1}),
        (" ".join(map(str, VALUES.ravel())).encode(), {"encoding": "ascii"}),
    ]:
        sizes = {
            "spacings": "2 -3 0.005",
            "units": '"µm" "microns" "mm"',
            "axis_mins": "10 0 0",
            "centers": "cell node node",
        }
        image = read_image(write_nrrd(tmp_path / "a.nrrd", data, type="short", endian="big", **fields, **sizes))
        assert np.array_equal(image.values, VALUES)
        assert image.values.dtype == np.int16
        assert place(image) == pytest.approx([19, -3, 10])
    space = {"space": "RAS", "space_directions": "(0,2,0) (3,0,0) (0,0,-5)", "space_origin": "(1,1,1)"}
    image = read_image(write_nrrd(tmp_path / "b.nrrd", **space, space_units='"µm" "µm" "µm"'))
    assert (place(image), image.space, image.notes) == (pytest.approx([4, 9, -9]), "RAS", ())


@pytest.mark.parametrize("kind", [nibabel.Nifti1Image, nibabel.Nifti2Image])
def test_niftis_forms_and_scale(tmp_path, kind):
    sform, qform = np.diag([-2.0, 3, 5, 1]), np.diag([2.0, 3, -5, 1])
    for codes, expected, notes in [((1, 1), [-8, 3, 10], 1), ((0, 1), [8, 3, -10], 0), ((0, 0), [8, 3, 10], 0)]:
        written = kind(VALUES.T, None)
        written.set_sform(sform, codes[0])
        written.set_qform(qform, codes[1])
        written.header.set_zooms((2, 3, 5))
        written.header.set_xyzt_units("micron", "sec")
        written.header.set_slope_inter(0.5, 1)
        nibabel.save(written, tmp_path / "a.nii.gz")
        image = read_image(tmp_path / "a.nii.gz")
        assert (place(image), len(image.notes)) == (pytest.approx(expected), notes)
        assert np.array_equal(image.values, VALUES / 2 + 1)


@pytest.mark.slow
def test_a_file_cut_anywhere_is_refused_or_read_in_full(tmp_path, caplog):
    both = np.stack([VALUES, VALUES + 60])
    paths = [
        *(FILES / name for name in ("imagej_origin.tif", "itk_lzw.tif", "itk.nrrd", "itk.nii", "itk.nii.gz")),
        write_tiff(tmp_path / "plain.tif", metadata=None),
        write_tiff(tmp_path / "shaped.tif", compression="zlib"),
        write_tiff(tmp_path / "a.ome.tif", both, metadata={"axes": "CZYX"}),
        write_tiff(tmp_path / "one_page.tif", imagej=True, truncate=True, metadata={"axes": "ZYX"}),
    ]
    for path in paths:
        data, refused = path.read_bytes(), 0
        for length in (lengths := range(len(data) - 1, 0, -7)):
            (cut := tmp_path / f"cut{''.join(path.suffixes)}").write_bytes(data[:length])
            try:
                assert np.array_equal(read_image(cut, channel=1, voxel=VOXEL).values, VALUES), (path, length)
            except InputError as error:
                assert (error.key, "truncated" in error.message) == ("image", True), (path, length, error)
                refused += 1
        assert refused > 0.8 * len(lengths), path
    assert not caplog.records


def test_missing_pages_are_found_with_logging_switched_off(tmp_path):
    path = write_tiff(tmp_path / "a.tif", metadata=None, compression="zlib")
    with tifffile.TiffFile(path) as tiff:
        last = tiff.pages[2].offset
    path.write_bytes(path.read_bytes()[:last])
    logging.disable()
    try:
        assert "what follows page 2 is missing" in refusal(path, "image", voxel=VOXEL)
    finally:
        logging.disable(logging.NOTSET)


def test_other_refusals(tmp_path):
    (tmp_path / "a.czi").write_bytes(b"ZISRAWFILE")
    (tmp_path / "empty.tif").touch()
    (tmp_path / "folder").mkdir()
    shutil.copy(FILES / "itk.nhdr", tmp_path)
    spoilt = bytearray(gzip.compress(VALUES.tobytes(), 0))
    spoilt[30] ^= 1
    for path, cause in [
        (write_tiff(tmp_path / "flat.tif", VALUES[0]), "2D image"),
        (write_tiff(tmp_path / "t.tif", imagej=True, metadata={"axes": "TYX"}), "If its 3 time points are slices"),
        (write_nrrd(tmp_path / "flat.nrrd", dimension=2, sizes="5 12"), "2D image"),
        (write_nrrd(tmp_path / "huge.nrrd", sizes="4000 4000 4000"), "limit of 10,000,000,000"),
        (write_nrrd(tmp_path / "large.nrrd", sizes="2048 2048 2000"), "too short"),
        (write_nrrd(tmp_path / "long.nrrd", sizes="5 4 2"), "more voxels than its header"),
        (write_nrrd(tmp_path / "spoilt.nrrd", spoilt, encoding="gzip"), "CRC"),
        (write_tiff(tmp_path / "complex.tif", VALUES * 1j), "not real numbers"),
        (tmp_path / "itk.nhdr", "itk.raw, which is not there"),
        (tmp_path / "a.czi", "open it in Fiji"),
        (tmp_path / "empty.tif", "is empty"),
        (tmp_path / "folder", "no .tif files"),
        (tmp_path / "absent.tif", "check the path"),
    ]:
        assert cause in refusal(path, "image", voxel=VOXEL)


@pytest.mark.parametrize(
    ("name", "others"),
    [("itk.nhdr", ["itk.raw"]), ("itk.hdr", ["itk.img"]), ("itk.tif", []), ("itk.nii.gz", [])],
)
def test_the_headers_tell_every_file_that_is_read(name, others):
    with recording() as told:
        note_sources(FILES / name)
    with recording() as read:
        read_image(FILES / name, voxel=VOXEL)
    assert [path.name for path in told] == [path.name for path in read] == [name, *others]


def test_only_the_chosen_channel_is_held(tmp_path):
    values = np.zeros((40, 4, 200, 200), np.uint8)
    fields = {"dimension": 4, "sizes": "4 200 200 40", "kinds": "vector space space space"}
    for path in [
        write_tiff(tmp_path / "a.tif", values, imagej=True),
        write_tiff(tmp_path / "b.tif", values, imagej=True, compression="zlib"),
        write_nrrd(tmp_path / "a.nrrd", gzip.compress(values.tobytes()), encoding="gzip", **fields),
    ]:
        read_image(path, channel=1, voxel=VOXEL)  # so that imports do not count
        tracemalloc.start()
        read_image(path, channel=3, voxel=VOXEL)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert peak < 1.6 * values[:, 0].nbytes, path


@pytest.mark.slow
def test_no_library_is_imported_until_a_file_needs_it():
    code = "import sys, tcell_fem.readers.images.image_file; print({'tifffile', 'nrrd', 'nibabel'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "set()\n"
