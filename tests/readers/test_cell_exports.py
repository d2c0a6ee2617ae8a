"""Tables in voxels, tables of several images, and Slicer's point lists."""

import json
import re
import tomllib

import numpy as np
import pytest

from tcell_fem.errors import InputError
from tcell_fem.readers.tables.cell_table import read_cell_table

CELLS = np.array([[1.5, 2.25, 3], [40.5, 5.5, 4], [7.25, 80.5, 9], [3.5, 4.5, 4], [9.5, 1.5, 3], [6.5, 6.25, 12.5]])
SLICED = np.column_stack([CELLS[:, :2], np.floor(CELLS[:, 2])])
VOXEL = (0.5, 0.25, 4.0)


def table(header, row="{x},{y},{z}", cells=CELLS):
    rows = (row.format(x=x, y=y, z=z, i=i, half=i // 3 + 1, odd=i % 2) for i, (x, y, z) in enumerate(cells.tolist()))
    return "\n".join([header, *rows]) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(text, unit="um", columns=None, **keys):
        (tmp_path / "cells.csv").write_text(text, encoding="utf-8")
        return read_cell_table(tmp_path / "cells.csv", unit, columns, **keys)

    return read


IN_VOXELS = {  # the columns of x, y and z; then the header and a row, if there is more to them
    "cellprofiler": ("Location_Center_X,Location_Center_Y,Location_Center_Z",),
    "cellprofiler, shape": ("AreaShape_Center_X,AreaShape_Center_Y,AreaShape_Center_Z",),
    "cellprofiler, database": ("DC_Location_Center_X,DC_Location_Center_Y,DC_Location_Center_Z",),
    "objects counter": ("X,Y,Z", " ,Volume (micron^3),Nb of obj. voxels,X,Y,Z,XM,YM,ZM", "{i},8,4,{x},{y},{z},1,1,1"),
    "objects counter, µm": ("X,Y,Z", " ,Volume (µm^3),Surface (µm^2),X,Y,Z", "{i},8,4,{x},{y},{z}"),
    "objects counter, mm": ("X,Y,Z", " ,Surface (mm^2),X,Y,Z", "{i},8,{x},{y},{z}"),
    "objects counter, um": ("X,Y,Z", " ,Volume (um^3),IntDen,X,Y,Z,XM,YM,ZM", "{i},8,4,{x},{y},{z},1,1,1"),
    "objects counter, no sizes": ("X,Y,Z", "X,Y,Z,XM,YM,ZM", "{x},{y},{z},1,1,1"),
    "morpholibj": ("Centroid.X,Centroid.Y,Centroid.Z",),
    "scikit-image": ("centroid-2,centroid-1,centroid-0", "centroid-0,centroid-1,centroid-2", "{z},{y},{x}"),
    "napari": ("axis-2,axis-1,axis-0", "index,axis-0,axis-1,axis-2", "{i},{z},{y},{x}"),
    "ilastik": ("Center of the object_0,Center of the object_1,Center of the object_2",),
}


@pytest.mark.parametrize("program", IN_VOXELS)
@pytest.mark.parametrize("named", [False, True])
def test_voxels_are_warned_of_and_then_scaled(read, program, named):
    names, *layout = IN_VOXELS[program]
    text, columns = table(*layout or [names]), tuple(names.split(",")) if named else None
    assert "voxel = [" in " ".join(read(text, columns=columns).notes)
    scaled = read(text, columns=columns, voxel=VOXEL)
    first_slice = 1 if program.startswith("objects counter") else 0
    assert np.array_equal(scaled.positions, (CELLS - [0, 0, first_slice]) * VOXEL)
    assert "voxel" not in " ".join(scaled.notes)


@pytest.mark.parametrize(
    "header", ["X (px),Y (px),Z (px)", "CX (pix),CY (pix),CZ (pix)", "x,y,z\n(pixel),(pixel),(pixel)"]
)
def test_stated_pixels_need_a_voxel(read, header):
    with pytest.raises(InputError, match=r"voxel = \["):
        read(table(header))
    assert np.array_equal(read(table(header), voxel=VOXEL).positions, CELLS * VOXEL)


def test_of_columns_in_pixels_and_in_lengths_those_that_suit_are_taken(read):
    text = table("CX (pix),CY (pix),CZ (pix),CX (unit),CY (unit),CZ (unit)", "{x},{y},{z},{y},{z},{x}")
    assert np.array_equal(read(text).positions, CELLS[:, [1, 2, 0]])
    assert np.array_equal(read(text, voxel=VOXEL).positions, CELLS * VOXEL)


@pytest.mark.parametrize(
    ("header", "start"), [("Centroid X µm,Centroid Y µm,Z index", 0), ("X,Y,Slice", [0.5, 0.5, 1]), ("x,y,z", 0)]
)
def test_slice_numbers_beside_lengths(read, header, start):
    text = table(header, cells=SLICED)
    for columns in (None, tuple(header.split(","))):
        assert 'voxel = ["1 um", "1 um", ' in " ".join(read(text, columns=columns).notes)
        assert np.array_equal(read(text, columns=columns, voxel=(1, 1, 4)).positions, (SLICED - start) * [1, 1, 4])


@pytest.mark.parametrize(
    ("header", "row", "start", "note"),
    [
        (" ,Area,X,Y,Slice", "{i},12,{x},{y},{z}", [0.5, 0.5, 1], "counts from 1"),
        (" ,XM,YM,Slice", "{i},{x},{y},{z}", [0.5, 0.5, 1], "counts from 1"),
        (" ,Area,X,Y,Slice", "{i},0.000,{x},{y},{z}", [0, 0, 1], "counts from 1"),  # the Point tool
        (" ,X,Y,Slice,Counter", "{i},{x},{y},{z},0", [0, 0, 1], "counts from 1"),
        ("X,Y,C-pos,Z-pos", "{x},{y},1,{z}", [0, 0, 1], "counts from 1"),
        ("Centroid X px,Centroid Y px,Z index", "{x},{y},{z}", [0.5, 0.5, 0], None),
        ("x,y,slice", "{x},{y},{z}", [0, 0, 0], "count from 0"),
    ],
)
def test_positions_start_at_the_centre_of_the_first_voxel(read, header, row, start, note):
    columns = ("X", "Y", "Z-pos") if "Z-pos" in header else None
    found = read(table(header, row, SLICED), columns=columns, voxel=VOXEL)
    assert np.array_equal(found.positions, (SLICED - start) * VOXEL)
    assert [note in each for each in found.notes if " from 0" in each or " from 1" in each] == [True] * bool(note)


def test_a_slice_0_is_not_fijis(read):
    cells = SLICED - [0, 0, 3]
    assert np.array_equal(read(table("X,Y,Slice", cells=cells), voxel=VOXEL).positions, cells * VOXEL)


@pytest.mark.parametrize("columns", ["X,Y,Z-pos", "X,Y,Slice", "X,Y,Z(µm)", "X(µm),Y(µm),Z-pos"])
def test_fijis_cell_counter_is_calibrated_only_where_it_says_so(read, columns):
    text = table("Slice,X,Y,C-pos,Z-pos,T-pos,X(µm),Y(µm),Z(µm)", "{i},{i}0,{i}3,1,{i},1,{x},{y},{z}")
    for rows in (text, "\n".join(text.splitlines()[:3])):
        assert "voxel = [" in " ".join(read(rows, columns=tuple(columns.split(","))).notes)
    assert read(text, columns=("X(µm)", "Y(µm)", "Z(µm)")).notes == ()


def test_whole_numbers_are_doubted_in_the_shape_of_a_stack(read):
    def doubted(cells, header="x,y,z"):
        return "voxel = [" in " ".join(read(table(header, cells=cells)).notes)

    random = np.random.default_rng(0)
    stack = random.integers(0, [512, 512, 30], (40, 3))
    assert doubted(stack) and doubted(stack * [1, 1, 5])
    assert not doubted(stack, "x (um),y (um),z (um)")
    assert not doubted(stack[:5]) and not doubted(stack * 10) and not doubted(stack - 256)
    assert not doubted(random.integers(0, 512, (40, 3)))


def test_a_voxel_does_not_scale_x_and_y_that_are_lengths_beside_slice_numbers(read):
    found = read(table("Centroid X µm,Centroid Y µm,Z index", cells=SLICED), unit="nm", voxel=(500, 500, 4000))
    assert found.positions == pytest.approx(SLICED * [1000, 1000, 4000])
    assert "calibrated already: 'Centroid X µm', 'Centroid Y µm'" in found.notes[-1]


@pytest.mark.parametrize(
    "text",
    [
        table("Position X,Position Y,Position Z,Unit", "{x},{y},{z},µm", SLICED),
        table(
            "Position X Reference Frame,Position Y Reference Frame,Position Z Reference Frame,Unit", "{x},{y},{z},µm"
        ),
        table("Centroid X µm,Centroid Y µm,Centroid Z µm", cells=SLICED),
        table("POSITION_X,POSITION_Y,POSITION_Z\n(micron),(micron),(micron)"),
        table("CX (unit),CY (unit),CZ (unit)"),
    ],
)
def test_calibrated_tables_are_doubted_only_with_a_voxel(read, text):
    assert read(text).notes == ()
    assert "calibrated already" in read(text, voxel=VOXEL).notes[0]


@pytest.mark.parametrize(
    "text",
    [
        table("x,y,z", cells=SLICED * [1, 1, 5]),
        table("x,y,z", cells=np.floor(CELLS)),
        table("x,y,z,Volume (µm^3),Area (px)", "{x},{y},{z},1,1"),
        table("VoxelCount,Volume,Centroid.X,Centroid.Y,Centroid.Z", "8,4.000,{x},{y},{z}"),
        table("x,y,z,ROI,Label,FOV", "{x},{y},{z},{i},kind{odd},1"),
        table(" ,Label,x,y,z", "{i},cell{i},{x},{y},{z}"),
        table("x,y,z,Time,Time Since Track Start,T cell,Mean_Field", "{x},{y},{z},7,{odd},{odd},{odd}"),
        table("x,y,z,Name,Label,Slice,Image Mean,Track Time,Original ID", "{x},{y},{z},n{i},{i},{i},{i},{i},{half}"),
        table("Label,x,y,z", "node.tif:{i}:z{odd},{x},{y},{z}"),
        table("x,y,z,Time", "{x},{y},{z},1") + "1.5,2.5,3.5,1.0",
    ],
)
def test_look_alikes_pass_without_a_word(read, text):
    assert read(text).notes == ()


@pytest.mark.parametrize("header", ["X,Y,Depth", "X,Y,Z,Centroid X,Centroid Y,Centroid Z", "a,b,c"])
def test_advice_to_name_columns_speaks_of_voxels(read, header):
    with pytest.raises(InputError, match=r"`columns`.*`voxel`"):
        read(table(header))


def advised(error):
    """The `select` of a refusal or of a text, as the reader takes it."""
    line = tomllib.loads(re.search(r"select = \{.*\}", str(getattr(error, "value", error)))[0])
    return {name: tuple(value) if isinstance(value, list) else (value,) for name, value in line["select"].items()}


SERIES = "ImageNumber,Original Image Name,Filename,File name,FileName_DNA,Image,Time Step,timestep,Time Index,Time [s]"
SERIES += ",Timepoint,FRAME,POSITION_T,Metadata_T,Metadata_Well,Image.ID,ReferenceFrame,Sample,FILENAME_DNA"
SERIES += ",Time (hr),Time (days),Time (msec),Time [h:m:s],Time (hh:mm:ss),T (frame),T-pos,Birth [s],ND.T,Specimen"
SERIES += ",Metadata_Mouse,Image Tag"


@pytest.mark.parametrize("column", SERIES.split(","))
def test_several_images_are_refused_with_the_line_that_takes_one(read, column):
    text = table(f"x,y,z,{column}", "{x},{y},{z},{half}.0")
    with pytest.raises(InputError, match=rf"line 5: '{re.escape(column)}'.*2: '1.0', '2.0'") as error:
        read(text)
    assert np.array_equal(read(text, select=advised(error)).positions, CELLS[:3])
    assert np.array_equal(read(text, select={column.lower(): (2,)}).positions, CELLS[3:])
    assert np.array_equal(read(text, select={column: (1, 2)}).positions, CELLS)


@pytest.mark.parametrize(
    ("header", "row", "columns", "select", "rows"),
    [
        ("ImageNumber,Time,x,y,z", "{half},{odd},{x},{y},{z}", None, {}, [0, 2]),
        ("Image,Class,x,y,z", '"a ""{half}"".czi",c{odd},{x},{y},{z}', None, {"Class": ("c1",)}, [1]),
        ("Label,x,y,z", "node {half}.tif:{i},{x},{y},{z}", None, {}, [0, 1, 2]),
        ("Label,x,y,z", "LN{half}:000{i}-0012,{x},{y},{z}", None, {}, [0, 1, 2]),
        ("Label,x,y,z", "a.tif:z:{i}/6 t:{half}/2 - a,{x},{y},{z}", None, {}, [0, 1, 2]),
        ("Label,x,y,z", "LN{odd}:t:{half}/2 - a,{x},{y},{z}", None, {}, [0, 2]),
        ("Image,x,y,z", "LN{i}.tif,{x},{y},{z}", None, {}, [0]),
        ("ImageNumber,x,y,z", "{i},{x},{y},{z}", None, {}, [0]),
        ("axis-0,axis-1,axis-2,axis-3", "{odd},{z},{y},{x}", ("axis-3", "axis-2", "axis-1"), {}, [0, 2, 4]),
    ],
)
def test_one_line_of_advice_is_enough(read, header, row, columns, select, rows):
    with pytest.raises(InputError, match="several time points or images") as error:
        read(table(header, row), columns=columns, select=select)
    assert np.array_equal(read(table(header, row), columns=columns, select=advised(error)).positions, CELLS[rows])


@pytest.mark.parametrize("column", ["Image", "Frame", "Time"])
def test_an_image_or_a_time_at_each_depth_is_refused(read, column):
    with pytest.raises(InputError, match=f"'{column}' changes"):
        read(table(f"x,y,z,{column}", "{x},{y},{half}.5,{half}"))


PERHAPS = "FOV,Field,Slide,Dataset,Tile,Position,ROI,Series,Metadata_Series,Day,Timestamp,Time Since Track Start"


@pytest.mark.parametrize(
    ("header", "row", "column", "first"),
    [
        *((f"x,y,z,{column}", "{x},{y},{z},{half}", column, 3) for column in PERHAPS.split(",")),
        (" ,Label,x,y,z", "{i},LN{half}-1,{x},{y},{z}", "Label", 3),
        ("Label,x,y,z", "LN{half}:{i},{x},{y},{z}", "Label", 3),
        ("x,y,z,Filename", "{x},{y},{z},cell{i}.tif", "Filename", 1),
        ("x,y,z,ImageNumber", "{x},{y},{half}.5,{half}", "ImageNumber", 3),
        ("x,y,z,Slide,FOV", "{x},{y},{z},{half},{odd}", "FOV", 2),
    ],
)
def test_what_may_be_pooled_is_read_with_the_lines_that_choose_and_pool(read, header, row, column, first):
    text = table(header, row)
    found = read(text)
    (note,) = found.notes
    assert f"'{column}' has" in note and np.array_equal(found.positions[:, :2], CELLS[:, :2])
    for line, count in zip(re.findall(r"select = \{.*?\}", note), (first, len(CELLS)), strict=True):
        again = read(text, select=advised(line))
        assert len(again.positions) == count and "pooled" not in " ".join(again.notes)


def test_pooled_images_bring_their_file_names_but_not_their_times(read):
    text = table("ImageNumber,FileName_DNA,Time,x,y,z", "{half},{half}.tif,{odd},{x},{y},{z}")
    assert np.array_equal(read(text, select={"ImageNumber": (1, 2), "Time": (1,)}).positions, CELLS[1::2])
    with pytest.raises(InputError, match=r"'Time' changes.*select = \{ ImageNumber = \[1, 2\], Time = 0 \}"):
        read(text, select={"ImageNumber": (1, 2)})


def test_what_select_cannot_find(read):
    text = table("Class,n,x,y,z", "c{odd},{i},{x},{y},{z}") + "other,9,,,"
    assert len(read(text, select={"class": ("c0",)}).positions) == 3
    for select, message in [
        ({"Kind": ("c0",)}, "no columns are named 'Kind'; `select`.*'Class'"),
        ({"Class": ("c0", "c2")}, "no row has Class = \"c2\".*'c0', 'c1', 'other'"),
        ({"Class": ("c0",), "n": (1,)}, "not together"),
    ]:
        with pytest.raises(InputError, match=message):
            read(text, select=select)


def fcsv(version, system, end=""):
    header = f"# Markups fiducial file version = {version}\n# CoordinateSystem = {system}\n"
    header += "# columns = id,x,y,z,ow,ox,oy,oz,vis,sel,lock,label,desc,associatedNodeID"
    return table(header, 'vtkMRMLMarkupsFiducialNode_{i},{x},{y},{z},0,0,0,1,1,1,0,"F, {i}",,' + end)


def markups(system):
    points = [{"label": "F", "position": cell, "positionStatus": "defined"} for cell in CELLS.tolist()]
    points.append({"label": "G", "position": "", "positionStatus": "undefined"})
    return json.dumps({"markups": [{"coordinateSystem": system, "controlPoints": points}]}, indent=4)


@pytest.mark.parametrize(
    ("text", "space", "note"),
    [
        (fcsv("5.6", "LPS", ",2,0"), "LPS", None),
        (fcsv("4.11", "1"), "LPS", None),
        (fcsv("5.6", "LPS", ",2,0") + "9,0,0,0,0,0,0,1,1,1,0,F,,,0,0", "LPS", "never placed"),
        (fcsv("5.6", "RAS", ",2,0"), "RAS", None),
        (fcsv("4.10", "0"), "RAS", None),
        (markups("LPS"), "LPS", "never placed"),
        (markups("RAS"), "RAS", "never placed"),
        (table("label,l,p,s,defined", "F,{x},{y},{z},1") + "G,0,0,0,0", "LPS", "never placed"),
        (table("label\tr\ta\ts", "F\t{x}\t{y}\t{z}"), "RAS", None),
    ],
)
def test_slicers_points_keep_their_space(read, text, space, note):
    found = read(text, "mm")
    assert np.array_equal(found.positions, CELLS)
    assert found.space == space
    assert note in " ".join(found.notes) if note else found.notes == ()
    assert "Slicer gives these positions in mm" in read(text, "um").notes[-1]


def test_slicers_points_as_written_or_refused(read):
    assert np.array_equal(read(fcsv("5.6", "RAS"), "mm", ("x", "y", "z")).positions, CELLS)
    for text, message in [
        (fcsv("4.8", "2"), "'IJK'"),
        (fcsv("5.6", "LPS") + "7,1,2", "line 10.*cut short"),
        (fcsv("5.6", "LPS").replace("40.5", "?"), "line 5: 'x'"),
        (markups("LPS")[:-9], "not a whole markups file"),
    ]:
        with pytest.raises(InputError, match=message):
            read(text, "mm")
