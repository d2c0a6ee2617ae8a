"""Fuzzed cell tables, point lists, workbooks, data for fits, and images."""

import gzip
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest
import tifffile
from fuzzing import assert_results_or_refusals
from helpers import BASE, ROOT
from test_cell_exports import IN_VOXELS, VOXEL, fcsv, markups, table
from test_workbooks import IMARIS, with_odfpy, with_xlsxwriter, with_xlwt

from tcell_fem.readers.images.image_file import labels_of, read_image
from tcell_fem.readers.tables.cell_table import read_cell_table
from tcell_fem.readers.tables.observations import read_observations

pytestmark = pytest.mark.slow

TABLE = 'Position X,Position Y,Position Z,Unit,ID\n1.5,2.5,3.5,µm,1\n"4",5e1,-6,µm,2\n7,8,9,µm,3\n'


def try_cells(fuzz, name, data, **keys):
    Path(name).write_bytes(data)
    with fuzz.case(data, keys):
        positions = read_cell_table(Path(name), "um", **keys).positions
        assert len(positions) and positions.shape[1] == 3 and np.isfinite(positions).all()


def cell_tables(fuzz):
    for encoding in fuzz.rounds(500, ["utf-8", "utf-16", "cp1252"]):
        try_cells(fuzz, "cells.csv", fuzz.mutated(TABLE.encode(encoding)))


def exports_of_programs(fuzz):
    texts = [table(*layout or [names]) for names, *layout in IN_VOXELS.values()]
    texts += [table(" ,Label,X,Y,Slice,Frame", "{i},a.tif:t:{half}/2,{x},{y},{i},{half}")]
    texts += [table("x;y;z;ROI;Frame\n(px);(px);(µm);;", "{x};{y};{z};r{i};1").replace(".", ",")]
    for text in fuzz.rounds(15, texts):
        keys = fuzz.choice([{}, {"voxel": VOXEL}, {"select": {"Frame": (1,)}} if "Frame" in text else {}])
        try_cells(fuzz, "cells.csv", fuzz.edited(text.encode()), **keys)


def point_lists(fuzz):
    texts = [fcsv("5.6", "RAS", ",2,0"), fcsv("4.10", "0"), markups("RAS")]
    for text in fuzz.rounds(40, [*texts, table("label,l,p,s,defined", "F,{x},{y},{z},{odd}")]):
        try_cells(fuzz, "cells.txt", fuzz.edited(text.encode()), voxel=fuzz.choice([None, VOXEL]))


def workbooks(fuzz):
    """A zipped one is also changed within, since its checksums would catch any other change."""
    for name, write in {"a.xlsx": with_xlsxwriter, "a.ods": with_odfpy, "a.xls": with_xlwt}.items():
        write(name, {title: IMARIS[title] for title in ("Overall", "Position")})
        whole = Path(name).read_bytes()
        for _ in fuzz.rounds(20):
            try_cells(fuzz, f"changed_{name}", fuzz.overwritten(whole))
        if zipfile.is_zipfile(name):
            with zipfile.ZipFile(name) as archive:
                parts = {part: archive.read(part) for part in archive.namelist()}
            for changed in fuzz.rounds(10, [part for part in parts if part.startswith(("xl/w", "xl/sh", "content"))]):
                with zipfile.ZipFile("changed.zip", "w") as archive:
                    for part, data in parts.items():
                        archive.writestr(part, fuzz.edited(data) if part == changed else data)
                try_cells(fuzz, f"changed_{name}", Path("changed.zip").read_bytes())


def data_tables(fuzz):
    cells = '"","time","outcome","cells.loss"\n,h,,\n"1",1.5,cognate,2 / day\n"2",3,censored,\n'
    curves = "Doses\ntime (h);remaining (%);free %;sd;cells.diffusivity [µm²/min]\n1,5;90;NA;2;60\n3;70,5;8;2;18\n"
    for text in fuzz.rounds(400, [cells, curves]):
        Path("data.csv").write_bytes(data := fuzz.mutated(text.encode(fuzz.choice(["utf-8", "cp1252"]))))
        with fuzz.case(data):
            found = read_observations(Path("data.csv"), BASE)
            assert len(found.times) and (found.times >= 0).all() and found.condition.max() < len(found.conditions)
            assert found.values is None or ((found.values >= 0) & (found.values <= 1)).all()


def images(fuzz):
    files = shutil.copytree(ROOT / "tests/fixtures/images", Path("images"))
    values = np.arange(120, dtype=np.uint8).reshape(2, 3, 4, 5)
    tifffile.imwrite(files / "a.ome.tif", values, photometric="minisblack", metadata={"axes": "CZYX"})
    header = "NRRD0004\ntype: short\ndimension: 3\nsizes: 2 2 2\nspacings: 1 2 3\nencoding: text\n\n"
    (files / "text.nrrd").write_text(header + "0 1 1 2\n0 0 2 2\n")
    suffixes = ".tif", ".nrrd", ".nhdr", ".nii", ".hdr", ".gz"
    for path in fuzz.rounds(20, [path for path in sorted(files.rglob("*")) if path.suffix in suffixes]):
        whole = path.read_bytes()
        change = fuzz.choice([fuzz.overwritten, fuzz.overwritten, fuzz.edited])
        path.write_bytes(
            data := gzip.compress(change(gzip.decompress(whole))) if path.suffix == ".gz" else change(whole)
        )
        voxel = fuzz.choice([None, (1e-6,) * 3, (1e-6,) * 3])
        channel = fuzz.choice([None, None, 1, "follicle"]) if ".seg" in path.name else 1  # None merges the layers
        with fuzz.case(path.name, data):
            image = read_image(path if path.parent == files else path.parent, channel=channel, frame=1, voxel=voxel)
            assert image.values.ndim == 3 and np.isfinite(np.linalg.inv(image.affine)).all()
            assert labels_of(image, fuzz.choice([None, 1])).values.dtype.kind == "u"
        path.write_bytes(whole)


def names_of_slices(fuzz):
    tifffile.imwrite("slice.tif", np.ones((2, 3), np.uint8))
    for _ in fuzz.rounds(150):
        names = [f"node_z{z}_c{c}" for c in fuzz.choice([[1], [1, 2]]) for z in (9, 10, 11)]
        piece = fuzz.choice(["", "", "", "", "0", "1", "12", "_t", "9" * 30, "٣", "²", "C"])
        name, at = names.pop(fuzz.randrange(len(names))), fuzz.randrange(12)
        names.append(name[:at] + piece + name[at + fuzz.randrange(2) :])
        (folder := Path("slices")).mkdir()
        for name in names:
            shutil.copy("slice.tif", folder / f"{name}.tif")
        with fuzz.case(names):
            slices = len(read_image(folder, channel=1, frame=1, voxel=(1e-6,) * 3).values)
            assert len(set(names)) in (slices, 2 * slices)
        shutil.rmtree(folder)


TARGETS = cell_tables, exports_of_programs, point_lists, workbooks, data_tables, images, names_of_slices


def test_every_input_gives_a_result_or_a_refusal():
    assert_results_or_refusals(__file__, TARGETS)
