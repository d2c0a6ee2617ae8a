"""Seeded fuzzing, in a process with caps on memory and time: every input gives a result or a clear refusal."""

import random
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections import Counter
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from helpers import BASE, ROOT

import tcell_fem
from tcell_fem.cli.vary import parse_axes
from tcell_fem.io.study_file import parse_value
from tcell_fem.meshing.imported import read_mesh
from tcell_fem.readers.images.image_file import labels_of, read_image
from tcell_fem.readers.tables.cell_table import read_cell_table
from tcell_fem.readers.tables.observations import read_observations

TEMPLATE = (ROOT / "tcell_fem/cli/study.toml").read_text(encoding="utf-8").replace('shape = "ball"', 'shape = "radial"')
TABLE = 'Position X,Position Y,Position Z,Unit,ID\n1.5,2.5,3.5,µm,1\n"4",5e1,-6,µm,2\n7,8,9,µm,3\n'
TOKENS = [
    *"xyzr()()+-*/^%<>,.&|~[]'",
    "**",
    "9",
    "0",
    "1e308",
    "where(",
    "exp(",
    "max(",
    " and ",
    " if ",
    "lambda",
    "__",
    "é",
    "\0",
    " ",
]
NASTY = [
    *("9**9**9", "max(" + "x+1," * 2000 + "x)"),
    *( "(" * 5000 + "x" + ")" * 5000, "-" * 9000 + "x", "x" + "+x" * 4000, "9" * 5000, "x<" * 3000 + "x"),
    *("0<(" * 40 + "x" + ")<1" * 40, "1 m^9^9^9", "1 " + "m/" * 40 + "m", "1e999 mm", "1/0", "1 / (0 h)", "[" * 5000),
    *("nan", "inf", "-inf", "1e-9", "1e-300", "1e30", "1e-30", "0", "-0.0", "-1", "true"),
    *('""', "[]", "{}", "[[1]]", "1979-05-27"),
    *("[1, 2, 3]", "[1e30, 0, 0]", "{regions = 1}", "{regions = {}}", "{cells = 1}", '{mesh_data = "a"}'),
    *("uniform", "1 day", "2 um"),
]  # fmt: skip
KEYS = [
    *(f"{table}.{key}" for table, keys in BASE.to_dict().items() for key in keys),
    *(*BASE.to_dict(), "geometry.size", "geometry.file", "apc.cognate", "output.times"),
    *("boundary.patches", "arms", "arms.0.name", "cells.attraction", "cells.egress", "circulation", "", "."),
]  # fmt: skip


def mutated(rng, data):
    data = bytearray(data)
    for _ in range(rng.randint(1, 3)):
        start = rng.randrange(len(data) + 1)
        junk = rng.choice([b"", rng.randbytes(2), data[start : start + 30] * 2, rng.choice(TOKENS + NASTY).encode()])
        data[start : start + rng.choice([0, 1, 1, 8])] = junk
    return bytes(data)


def formulas(rng, folder):
    for text in [*NASTY, *("".join(rng.choices(TOKENS, k=rng.randint(1, 7))) for _ in range(4000))]:
        with case(text):
            field = BASE.replace({"apc.cognate": text}).apc.cognate
            assert isinstance(field, float) or field(*np.ones((3, 5))).shape == (5,)


def study_files(rng, folder):
    tails = ["a" + ".a" * 100_000 + " = 1", "a = " + "[" * 100_000, "a = " + "{b = " * 5000, "a = " + "9" * 100_000]
    for data in [*(tail.encode() for tail in tails), *(mutated(rng, TEMPLATE.encode()) for _ in range(1500))]:
        (folder / "study.toml").write_bytes(data)
        with case(data):
            tcell_fem.load(folder / "study.toml")


def study_values(rng, folder):
    for key, text in [(key, text) for key in KEYS for text in NASTY]:
        with case((key, text)):
            result = tcell_fem.statistics(BASE.replace({key: parse_value(text)}))
            assert sum(outcome.probability for outcome in result.outcomes.values()) == pytest.approx(1, abs=1e-6)


def circulations(rng, folder):
    sites = [{"name": "organ", "entry": 1, "residence": 9}, {"name": "copy", "entry": 1, "changes": {"cells.loss": 0}}]
    body, copy = BASE.replace({"circulation": {"entry": 0.1, "sites": sites}}), "sites.copy.changes"
    keys = ["entry", "loss", "sites", "sites.0", "sites.0.name", "sites.0.entry", "sites.0.residence", copy]
    keys += [f"{copy}.{key}" for key in ("cells", "cells.release.0", "geometry.shape", "apc.cognate", "arms.0")]
    for key, text in [(key, text) for key in keys for text in NASTY]:
        with case((key, text)):
            result = tcell_fem.statistics(body.replace({f"circulation.{key}": parse_value(text)}))
            assert sum(outcome.probability for outcome in result.outcomes.values()) == pytest.approx(1, abs=1e-6)


def cell_tables(rng, folder):
    for _ in range(1500):
        (folder / "cells.csv").write_bytes(
            data := mutated(rng, TABLE.encode(rng.choice(["utf-8", "utf-16", "cp1252"])))
        )
        with case(data):
            assert np.isfinite(read_cell_table(folder / "cells.csv", "um").positions).all()


def data_tables(rng, folder):
    cells = '"","time","outcome","cells.loss"\n,h,,\n"1",1.5,cognate,2 / day\n"2",3,censored,\n'
    curves = "Doses\ntime (h);remaining (%);free %;sd;cells.diffusivity [µm²/min]\n1,5;90;NA;2;60\n3;70,5;8;2;18\n"
    for text in [cells, curves] * 400:
        (folder / "data.csv").write_bytes(data := mutated(rng, text.encode(rng.choice(["utf-8", "cp1252"]))))
        with case(data):
            found = read_observations(folder / "data.csv", BASE)
            assert len(found.times) and (found.times >= 0).all() and found.condition.max() < len(found.conditions)
            assert found.values is None or ((found.values >= 0) & (found.values <= 1)).all()


def fenics_files(rng, folder):
    files = ROOT / "tests/fixtures/fenics"
    names = ["dolfin_together.xdmf", "dolfin_checkpoint.xdmf", "dolfinx_bricks.xdmf", "domains.xml", "collection.xml"]
    for name in names * 120:
        text = (files / name).read_text()
        number = rng.choice(list(re.finditer(r"\d+", text)))
        changed = text[: number.start()] + rng.choice(["0", "1", "3", "-1", "nan", "9" * 12, ""]) + text[number.end() :]
        (folder / name).write_bytes(data := rng.choice([changed.encode(), mutated(rng, text.encode())]))
        with case(data):
            read_mesh(folder / name)
        with case(data):
            read_mesh(files / "plain.xml.gz", regions_from=str(folder / name), patches_from=folder / name)


def images(rng, folder):
    import tifffile

    files = shutil.copytree(ROOT / "tests/fixtures/images", folder / "images")
    values = np.arange(120, dtype=np.uint8).reshape(2, 3, 4, 5)
    tifffile.imwrite(files / "a.ome.tif", values, photometric="minisblack", metadata={"axes": "CZYX"})
    for path in [p for p in sorted(files.rglob("*")) if p.suffix in (".tif", ".nrrd", ".nhdr", ".nii", ".hdr")] * 20:
        data = bytearray(whole := path.read_bytes())
        for _ in range(rng.randint(1, 3)):  # in place, since a binary file's offsets must survive
            data[rng.randrange(len(data))] = rng.choice([0, 1, 127, 255, rng.randrange(256), *b"09-"])
        path.write_bytes(data := rng.choice([bytes(data), bytes(data), mutated(rng, whole)]))
        voxel = rng.choice([None, (1e-6,) * 3, (1e-6,) * 3])
        with case((path.name, data)):
            image = read_image(path if path.parent == files else path.parent, channel=1, frame=1, voxel=voxel)
            assert image.values.ndim == 3 and np.isfinite(np.linalg.inv(image.affine)).all()
            assert labels_of(image, rng.choice([None, 1])).values.dtype.kind == "u"
        path.write_bytes(whole)


def sweep_axes(rng, folder):
    pieces = ["1", "0", "-1", "1e12", "1e999", "9" * 400, "3", ":", ":", ":", ",", "log", " um", "[", '"']
    for text in ["0:1:1e12", *NASTY, *("".join(rng.choices(pieces, k=rng.randint(1, 7))) for _ in range(3000))]:
        with case(text):
            assert 0 < len(parse_axes([f"cells.loss={text}"], folder)["cells.loss"]) <= 10**6


TARGETS = {
    target.__name__: target
    for target in (
        formulas,
        study_files,
        study_values,
        circulations,
        cell_tables,
        data_tables,
        fenics_files,
        images,
        sweep_axes,
    )
}
fates = Counter()


@contextmanager
def case(shown):
    import signal

    signal.alarm(60)  # a hang ends the process
    try:
        yield
    except (tcell_fem.InputError, tcell_fem.SolverError) as error:
        assert 10 < len(str(error)) < 2000, repr(shown)[:300]
        fates["refused"] += 1
    except BaseException as error:
        error.add_note(repr(shown)[:300])
        raise
    else:
        fates["accepted"] += 1


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's limits on memory")
@pytest.mark.parametrize("target", TARGETS)
def test_every_input_gives_a_result_or_a_refusal(target):
    done = subprocess.run([sys.executable, __file__, target], capture_output=True, text=True, timeout=600)
    assert (done.returncode, done.stderr) == (0, "")
    assert min(map(int, done.stdout.split())) > 20  # both fates occur, so the inputs reach past the first check


if __name__ == "__main__":
    import resource

    resource.setrlimit(resource.RLIMIT_DATA, (3 * 2**30,) * 2)
    warnings.simplefilter("error")
    warnings.simplefilter("ignore", tcell_fem.StudyWarning)
    with tempfile.TemporaryDirectory() as scratch:
        TARGETS[sys.argv[1]](random.Random(0), Path(scratch))
    print(fates["accepted"], fates["refused"])
