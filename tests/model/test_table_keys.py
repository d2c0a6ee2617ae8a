"""`voxel` and `select`, from a study to its domain and its density."""

import json
import pickle
from itertools import product

import numpy as np
import pytest
from helpers import study

from tcell_fem.coefficients.kernel.cell_density import cell_density
from tcell_fem.errors import InputError
from tcell_fem.mesh.tet_mesh import signed_volumes
from tcell_fem.meshing.build import build_mesh
from tcell_fem.model import CellDensity, Study

VOXEL = ["2 um", "3 um", "10 um"]


def of_cells(path="dc.csv", **keys):
    density = {"cells": path, "bandwidth": "100 um", **keys}
    return study(geometry={"hull": path, **keys}, apc__cognate=density, cells__release="uniform")


@pytest.mark.slow
def test_the_chosen_image_is_scaled_to_the_studys_units(tmp_path):
    rows = [f"{n},{x * n},{y},{z}" for n in (1, 2) for x, y, z in product((0, 100), (0, 100), (0, 30))]
    (tmp_path / "dc.csv").write_text("\n".join(["ImageNumber,x,y,z", *rows]))
    case = of_cells(tmp_path / "dc.csv", voxel=VOXEL, select={"ImageNumber": 2.0}).replace({"units.length": "100 um"})
    mesh = build_mesh(case.geometry, case.units, max_dofs=1000)
    assert signed_volumes(mesh.points, mesh.cells).sum() == pytest.approx(4 * 3 * 3)
    assert cell_density(case.apc.cognate, mesh, case.units)[1] == []
    doubled = case.replace({"apc.cognate.voxel.0": "4 um"}).apc.cognate
    assert "4 of 8 cells" in cell_density(doubled, mesh, case.units)[1][0]


def test_the_keys_survive_saving_and_fields_stay_hashable():
    case = of_cells(voxel=VOXEL, sheet="DC", select={"Image.ID": 2, "Cell class": ["DC", "LC"], "kept": True})
    for again in (Study(**json.loads(json.dumps(case.to_dict()))), pickle.loads(pickle.dumps(case))):
        assert again == case
        assert len({again.apc.cognate, case.apc.cognate}) == 1


def test_dotted_keys_reach_columns_with_dots_and_spaces():
    case = of_cells(unit="um", select={"Image.ID": 1, "Time": 1})
    changes = {"Image.ID": np.int64(2), "Cell class": np.array(["DC", "LC"]), "Time": None}
    changed = case.replace({f"geometry.select.{name}": value for name, value in changes.items()})
    assert changed.geometry.select == {"Image.ID": (2,), "Cell class": ("DC", "LC")}
    assert of_cells(unit="um", select={}) == of_cells(unit="um")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({}, "unit: is missing.*voxel"),
        ({"unit": "um", "voxel": VOXEL}, "voxel: takes the place of `unit`"),
        ({"voxel": VOXEL[:2]}, "voxel: must be a list of three lengths"),
        ({"voxel": [1, 1, 0]}, "voxel: must be positive"),
        ({"unit": "um", "select": "DC"}, "select: must be a table"),
        ({"unit": "um", "select": {"Class": []}}, "select.Class: lists no value"),
        ({"unit": "um", "select": {"Class": [[1]]}}, "select.Class: must be a finite number"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(InputError, match=f"geometry.{message}"):
        study(geometry={"hull": "dc.csv", **keys})
    with pytest.raises(InputError, match=message):
        CellDensity(cells="dc.csv", bandwidth=1, **keys)
