import random

import numpy as np
import pytest
from helpers import SHARED, needs_shared

from tcell_fem.errors import InputError
from tcell_fem.readers.tables import cell_table
from tcell_fem.readers.tables.cell_table import read_cell_table

CELLS = [[1.5, -2.25, 3.0], [1400.0, 5.5, 0.125]]
ROWS = "1.5,-2.25,3\n1400,5.5,0.125\n"
IMARIS = (
    " \nPosition\n ==================== \nPosition X,Position Y,Position Z,Unit,Category,Collection,Time,ID,\n"
    "1.500,-2.250,3.000,µm,Spot,Position,1,0,\n1400.000,5.500,0.125,µm,Spot,Position,1,1,\n"
)
TABLES = {
    "plain": "x,y,z\n" + ROWS,
    "imaris": IMARIS,
    "imaris, resaved": IMARIS.replace(",", ";").replace(".", ",").replace("\nPosition\n", "\nPosition;;;;;;;\n"),
    "cytomap": '"Mean","Position_X","Position_Y","Position_Z"\n9,1.5,-2.25,3\n9,1400,5.5,0.125',
    "qupath": "Class\tCentroid X µm\tCentroid Y µm\tCentroid Z µm\nDC, a\t1.5\t-2.25\t3\n\t1400\t5.5\t0.125\n",
    "fiji": " ,Area,X,Y,Z,BX,BY\n1,9,1.5,-2.25,3,0,0\n2,9,1400,5.5,0.125,0,0\n",
    "trackmate": "POSITION_X,POSITION_Y,POSITION_Z\nX,Y,Z\n(micron),(micron),(micron)\n" + ROWS,
    "reordered": "posZ, PosX [um], pos_y\n3,1.5,-2.25\n0.125,1400,5.5\n",
    "titles": "Node 3\nAxes: x y z\n# axes, x, y\nVoxel,0.5,0.5,2\n\nX,Y,Z\n" + ROWS,
    "numpy": "# x y z\n1.5e0  -2.25 3 \n 1.4e3 5.5 .125\n",
    "declared": "sep=;\nx;y;z\n1,5;−2,25;3\n1400;5,5;0,125\n",
    "quoted": 'name,x,y,z\n"a, b","1,5","-2,25","3"\n"c","1400","5,5","0,125"\n',
    "gaps": "x,y,z\n\n1.5,-2.25,3\n,,\n \n1400,5.5,0.125\n,,\n",
}


@pytest.fixture
def read(tmp_path):
    def read(content, unit="um", columns=None):
        path = tmp_path / "cells.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_cell_table(path, unit, columns)

    return read


@pytest.mark.parametrize("name", TABLES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_tables_as_programs_save_them(read, name, encoding):
    table = read(TABLES[name].replace("\n", "\r\n").encode(encoding))
    assert table.positions.tolist() == CELLS
    assert table.notes == ()


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (ROWS, "no header"),
        ("# cells\n1,5;-2,25;3\n1400;5,5;0,125", "from line 2"),
        ("centroid-0,centroid-1,centroid-2\n3,-2.25,1.5\n0.125,5.5,1400", "'centroid-2', 'centroid-1', 'centroid-0'"),
        ("index,axis-0,axis-1,axis-2\n0,3,-2.25,1.5\n1,0.125,5.5,1400", "voxels"),
        ("x,y,z\n1.5,-2.25,3\n# checked\n1400,5.5,0.125", "comment on line 3"),
        ("id,x,y,z\n#1,1.5,-2.25,3\n#2,1400,5.5,0.125", "as a cell on line 2 and 1 more"),
        ("x,y,z\n1.5,-2.25,3\nx,y,z\n1400,5.5,0.125", "repeated on line 3"),
        ('x,y,z,remark\n1.5,-2.25,3,"a\nb"\n1400,5.5,0.125,', "several lines on line 2"),
    ],
)
def test_what_was_inferred_is_noted(read, text, note):
    table = read(text)
    assert table.positions.tolist() == CELLS
    assert note in " ".join(table.notes)


def test_three_decimals_on_every_value_are_decimals(read):
    table = read("x;y;z\n1,234;22,500;333,000\n")
    assert table.positions.tolist() == [[1.234, 22.5, 333]]
    assert "decimal mark" in table.notes[0]


def test_one_depth_is_noted(read):
    assert "2D section" in read("x,y,z\n1,2,0\n3,4,0").notes[0]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("x,y,z\n", "no cells"),
        (b"PK\x03\x04\0\0", "cannot be read as a workbook.*CSV"),
        ("Centroid X µm\tCentroid Y µm\n1\t2", "no z column.*2D section"),
        ("centroid-0,centroid-1\n1,2", "2D section"),
        ("1,2\n3,4", "2D section"),
        ("1,2,3,4\n", "4 columns and no header"),
        ("Area,Mean,Volume\n" + ROWS, "line 1 has 'Area', 'Mean', 'Volume'.*`columns`"),
        ("Velocity X,Velocity Y,Velocity Z\n" + ROWS, "cannot find position columns"),
        ("X,Y,Z,Center X,Center Y,Center Z\n1,2,3,4,5,6", "'X'.*'Center X'.*`columns`"),
        ("x,y,z,x\n1,2,3,4", "more than three"),
        ("axis-0,axis-1,axis-2,axis-3\n1,2,3,4", "more than three"),
        ("Position X [mm],Position Y [mm],Position Z [mm]\n" + ROWS, "in mm, but the study says 'um'"),
        ("X (µm),Y (µm),Z (px)\n" + ROWS, "in px.*calibrated"),
        ("x,y,z\nnm,nm,nm\n" + ROWS, "line 2.*in nm"),
        ("# units: mm\nx,y,z\n" + ROWS, "line 1.*in mm"),
        (IMARIS.replace("125,µm", "125,mm"), "line 6.*in mm"),
        (IMARIS.replace("1,1,", "2,1,"), "line 6: 'Time' changes from '1' to '2'"),
        ("x,y,z\n1,2,3\n\n4,n/a,6", "line 4: 'y' is 'n/a'"),
        ("x,y,z\n1,2,3\n4,,6", "line 3: 'y' is empty"),
        ("x,y,z\n1,2,3\n#DIV/0!,5,6", "line 3: 'x' is '#DIV/0!'"),
        ("x,y,z\n1,2,3\n#N/A,#N/A,#N/A", "line 3: 'x' is '#N/A'"),
        ("x,y,z\n1,2,nan", "'nan'"),
        ("x,y,z\n1,2,1e999", "'1e999'"),
        ("x,y,z\n1,2,1_0", "'1_0'"),
        ("x;y;z\n1.234,5;2;3", "'1.234,5'.*thousands"),
        ("x;y;z\n1,234;20;30", "line 2: 'x' is '1,234'.*decimals or thousands"),
        ("x;y;z\n1.234;20;30", "decimals or thousands"),
        ('x,y,z\n"1,234",2.5,3', "one decimal mark"),
        ("x,y,z,v\n1,2,3,4\n1,2,3", "line 3.*cut short"),
        ("x,y,z\n1,5,2,5,3,5", "line 2.*shifted"),
        ("x,y,z,remark\n1,2,3,\n1,5,2,3,", "line 3.*shifted"),
        ('x,y,z,remark\n1,2,3,"a\n4,5,6,b"\n', "line 2: a quotation runs on"),
        ("id,x,y,z\n1,1,2,3\nMean,1,2,3", "line 3.*summary"),
        ("x,y,z\n1,2,3\nz,y,x\n1,2,3", "line 3: another table"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=f"cells.csv.*{message}"):
        read(content)


def test_positions_stay_in_the_files_unit(read):
    assert read("X [mm],Y [mm],Z [mm]\n" + ROWS, unit="1000 um").positions.tolist() == CELLS


def test_given_columns(read):
    text = "Title\nDepth,x,Across,Down\n3,0,1.5,-2.25\n0.125,0,1400,5.5"
    assert read(text, columns=("across", "Down", "DEPTH")).positions.tolist() == CELLS
    with pytest.raises(InputError, match=r"no columns are named 'Deep'.*'Depth'"):
        read(text, columns=("Across", "Down", "Deep"))
    with pytest.raises(InputError, match="in mm"):
        read("a (mm),b,c\n" + ROWS, columns=("a (mm)", "b", "c"))


@pytest.mark.slow
def test_a_long_table_keeps_every_row_and_its_line_numbers(read):
    positions = np.random.default_rng(0).normal(size=(40_000, 3))
    text = "x,y,z\n" + "".join(f"{x},{y},{z}\n" for x, y, z in positions.tolist())
    assert np.array_equal(read(text).positions, positions)
    with pytest.raises(InputError, match="line 40002: 'z'"):
        read(text + "1,2,?")


@pytest.mark.parametrize("limit", ["MAX_BYTES", "MAX_CELLS"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(cell_table, limit, 1)
    with pytest.raises(InputError, match="limit of 1"):
        read(ROWS)


def test_a_missing_file_is_refused(tmp_path):
    with pytest.raises(InputError, match="cannot read"):
        read_cell_table(tmp_path / "absent.csv", "um")


@pytest.mark.slow
def test_mutated_tables_are_read_or_refused(read):
    chance = random.Random(0)
    pieces = [b"", b"sep=", b"nan", b"1e999", b"\xff\xfe", b"Time", b"Unit", *map(str.encode, '\0\n\t ,;."#-xz9µ²')]
    for _ in range(1200):
        content = bytearray(chance.choice([ROWS, *TABLES.values()]).encode())
        for _ in range(chance.randint(1, 4)):
            start = chance.randint(0, len(content))
            content[start : start + chance.choice([0, 1, 1, 8, 99])] = chance.choice(pieces)
        try:
            positions = read(content, columns=chance.choice([None, None, ("x", "y", "z")])).positions
        except InputError as error:
            assert "cells.csv" in str(error)
        else:
            assert positions.shape[1] == 3
            assert np.isfinite(positions).all()


@needs_shared
def test_cytomap_table():
    path = SHARED / "data/cells/export_Statistics_Myeloid__Langerhans.csv"
    table = read_cell_table(path, "um")
    assert np.array_equal(table.positions, np.loadtxt(path, delimiter=",", skiprows=1, usecols=(4, 5, 6)))
    assert table.notes == ()


@pytest.mark.slow
def test_a_selected_column_may_be_named_like_a_path(cli, tmp_path):
    corners = ["0,0,0", "900,0,0", "0,900,0", "0,0,900"]
    rows = [f"{corner},{name}" for name in ("a.tif", "b.tif") for corner in corners]
    (tmp_path / "cells.csv").write_text("\n".join(["x,y,z,file", *rows, "900,900,900,b.tif"]))
    geometry = 'geometry={hull="cells.csv", unit="um", select={file="a.tif"}}'
    assert cli("mesh", "study.toml", "--set", geometry, "--json").json["volume"] == pytest.approx(0.9**3 / 6)
