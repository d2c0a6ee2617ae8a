"""What `mesh` draws and saves, and where."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import Image

from tcell_fem.plot import backdrop, mesh_figure, mesh_sections

BOX = "mesh", "study.toml", "--json", "--set", 'geometry={shape = "box", lengths = [2, 1, 1], size = 1}'


@pytest.fixture
def undrawn(monkeypatch):
    """For tests of the file's name."""
    png = mesh_figure.rendered(mesh_figure.Figure(figsize=(0.1, 0.1)))
    monkeypatch.setattr(mesh_figure, "mesh_figure", lambda *_: (png, []))


@pytest.mark.slow
def test_an_image_is_drawn_and_its_mesh_reads_back(cli, monkeypatch):
    monkeypatch.setattr(mesh_sections, "PIXELS", 40)
    monkeypatch.setattr(backdrop, "PIXELS", 40)
    z, y, x = np.indices((8, 12, 12))
    tifffile.imwrite("stack.tif", np.where(np.hypot(x, y) < 7.5, 3, 1 + (z > 3)).astype("uint8"), metadata=None)
    keys = 'voxel=["50 um", "50 um", "80 um"]', "labels={ a = 1, b = 2 }", "walls={ sinus = 3 }"
    command = "mesh", "stack.tif", "--json", *(f"--set=geometry.{key}" for key in keys)
    built = cli(*command, "--out", "saved/node.vtu").json
    assert built["curved"] and built["extent"] == pytest.approx([0.6, 0.6, 0.64], rel=0.01)
    assert Path(built["picture"]) == Path("saved/node-sections.png")
    with Image.open(built["picture"]) as picture:
        assert np.asarray(picture.convert("L")).std() > 5
    cli("mesh", "saved/node.vtu", "--unit", built["saved_unit"], "--out", "saved/node.msh", "--no-picture")
    read = cli("mesh", "saved/node.msh", "--unit", built["saved_unit"], "--json").json
    for parts, size, name in (("regions", "volume", "b"), ("patches", "area", "sinus")):
        before, after = ({part["name"]: part[size] for part in each[parts]} for each in (built, read))
        assert name in before and after == pytest.approx(before, rel=1e-6)


def test_a_stain_gets_a_row_or_a_warning(cli, monkeypatch):
    monkeypatch.setattr(mesh_sections, "PIXELS", 40)
    monkeypatch.setattr(backdrop, "PIXELS", 40)
    rows = []
    monkeypatch.setattr(
        mesh_figure, "sections_figure", lambda *given: rows.extend(given[2]) or mesh_figure.Figure((1, 1))
    )
    tifffile.imwrite("dc.tif", np.arange(125, dtype="uint8").reshape(5, 5, 5), metadata=None)
    stain = '{ image = "dc.tif", voxel = [0.5, 0.5, 0.25] }'
    fields = f"apc.cognate={stain}", f"apc.noncognate={stain}", 'cells.loss={ image = "dc.tif" }'
    found = cli(*BOX, *(f"--set={field}" for field in fields)).json
    assert found["picture"] == "study-sections.png" and "leaves out an image: dc.tif" in found["warnings"][0]
    assert [row.title.partition(";")[0] for row in rows] == ["dc.tif: 5 × 5 × 5 voxels of 500 × 500 × 250 µm"]


def test_a_picture_replaces_only_its_own_kind(cli, undrawn):
    assert cli(*BOX).json["picture"] is cli(*BOX, "--out", "box.vtu", "--no-picture").json["picture"] is None
    assert not list(Path().glob("*.png"))
    Path("box-sections.png").write_text("mine")
    for _ in range(2):
        assert cli(*BOX, "--out", "box.vtu").json["picture"] == "box-sections-2.png"
        assert cli(*BOX, "--picture", "box.png").json["picture"] == "box.png"
    refused = cli(*BOX, "--picture", "box-sections.png")
    assert refused.code == 2 and "will not be overwritten" in refused.err
    assert Path("box-sections.png").read_text() == "mine"


def test_a_picture_that_cannot_be_saved_fails_only_if_it_was_asked_for(cli, undrawn):
    assert cli(*BOX, "--picture", "study.toml/box.png").code == 2
    found = cli(*BOX, "--out", f"{'x' * 250}.vtu").json
    assert found["picture"] is None and "--picture" in found["warnings"][0]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["study.toml", "--picture", "box.pdf"], ".png"),
        (["study.toml", "--picture", "box.png", "--no-picture"], "either"),
        (["study.toml", "--unit", "um"], "without --unit"),
        (["stack.nii.gz", "--unit", "um"], "without --unit"),
        (["stack.tif"], "stack.tif"),
    ],
)
def test_bad_input(cli, arguments, words):
    done = cli("mesh", *arguments)
    assert done.code == 2 and words in done.err
