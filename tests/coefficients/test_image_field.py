"""An image as a field: where it lies, what it integrates to, and what comes of it."""

import json
import pickle

import nrrd
import numpy as np
import pytest
import tifffile
import tomli_w
from helpers import numbers, study
from scipy.spatial.transform import Rotation
from voxel_box import chance_of_sink

import tcell_fem
from tcell_fem import InputError, Study
from tcell_fem.adaptivity.domain import prepare
from tcell_fem.coefficients.voxels.image_field import image_field
from tcell_fem.ensembles.batch import Batch, run_batch
from tcell_fem.ensembles.sweep import Grid
from tcell_fem.io.fingerprint import Fingerprints
from tcell_fem.meshing.shapes import ellipsoid
from tcell_fem.model import ImageField, Units

pytestmark = pytest.mark.filterwarnings("ignore::tcell_fem.StudyWarning")

BALL = {"geometry": {"shape": "ball", "radius": 1.0, "size": 0.6}, "cells__release": "uniform"}
CUBE = {"geometry": {"shape": "box", "lengths": [2, 2, 2], "size": 0.4}, "cells__release": "uniform"}
TURNED = Rotation.from_rotvec([0.3, -0.5, 0.8]).as_matrix() @ np.diag([1, -1, 1])  # and flipped


def written(path, values, extent=(2, 2, 2), centre=(0, 0, 0), axes=None):
    """A field, with the image's middle at `centre` in mm. `values` may be a function of x, y and z, with a shape."""
    function, shape = values if isinstance(values, tuple) else (None, values.shape)
    steps = (np.eye(3) if axes is None else axes) * np.divide(extent, shape[::-1])
    first = centre - steps @ (np.array(shape[::-1]) - 1) / 2
    if function:
        values = function(*np.moveaxis(first + np.stack(np.indices(shape)[::-1], axis=-1) @ steps.T, -1, 0))
    header = {"space": "LPS", "space directions": steps.T, "space origin": first, "space units": ["mm"] * 3}
    nrrd.write(
        str(path := path / "stain.nrrd"), values.astype(np.float32), header | {"encoding": "raw"}, index_order="C"
    )
    return {"image": path}


def integrals(case):
    """Of the cognate density as it is assembled, and of its products with x, y and z."""
    domain = prepare(case)
    problem = domain.discretise(domain.mesh)
    totals = problem.operators.totals[[t.has_voxels for t in domain.layout.terms].index(True)]
    return totals.sum(), totals @ problem.space.nodes, domain.notes


def test_a_stain_gives_what_its_formula_does(tmp_path):
    stain = written(
        tmp_path, (lambda x, y, z: 130 - 50 * (x * x + y * y + z * z), (40, 64, 72)), (2.2,) * 3, axes=TURNED
    )
    exact = tcell_fem.statistics(study(cells__loss="(2 - r**2) / 1.4 / 240", cells__release="uniform"))
    found = tcell_fem.statistics(study(cells__loss=stain | {"background": 30, "mean": "2 / day"}, **BALL))
    outcome = found.outcomes["cognate"]
    assert (np.abs(np.subtract(numbers(outcome), numbers(exact.outcomes["cognate"]))) < numbers(outcome.error)).all()
    assert found.accuracy < 3e-3


@pytest.mark.slow
def test_one_bright_voxel_is_where_the_file_puts_it_with_all_the_mass(tmp_path):
    values, extent, centre = np.zeros((50, 200, 160)), np.array([3, 3.2, 2.8]), np.array([0.1, -0.1, 0])
    values[28, 90, 100] = 7
    place = centre + TURNED @ (extent * ((np.array([100, 90, 28]) + 0.5) / [160, 200, 50] - 0.5))
    geometry = {"shape": "ellipsoid", "semi_axes": [1, 0.8, 0.9], "size": 0.6}
    field = written(tmp_path, values, extent, centre, TURNED) | {"mean": 3}
    total, moments, notes = integrals(study(apc__cognate=field, **BALL | {"geometry": geometry}))
    assert total == pytest.approx(3 * 4 / 3 * np.pi * 0.72, rel=1e-4)
    assert moments / total == pytest.approx(place, abs=1e-5)
    assert notes == ()


@pytest.mark.slow
def test_a_checkerboard_is_its_average(tmp_path):
    checks = np.indices((48, 48, 48)).sum(axis=0) % 2
    field = written(tmp_path, (lambda x, y, z: checks * (2 + x), checks.shape))
    total, moments, _ = integrals(study(apc__cognate=field, **CUBE))
    assert total == pytest.approx(8, rel=1e-4)
    assert moments / total == pytest.approx([1 / 6, 0, 0], abs=2e-4)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["speckles", "one voxel"])
def test_the_error_bar_covers_what_averaging_hides(tmp_path, kind):
    values = 1.0 * (np.random.default_rng(0).random((20, 20, 20)) < 0.03)
    if kind == "one voxel":
        values = np.pad([[[400.0]]], ((7, 12), (9, 10), (4, 15))) + 1
    base = study(boundary__kappa=0, **CUBE)
    even = tcell_fem.statistics(study(boundary__kappa=0)).outcomes["cognate"].probability
    rate = base.cells.loss * even / (1 - even)
    exact = chance_of_sink(rate * values / values.mean(), base.cells.loss, base.cells.diffusivity, 2, divisions=(1, 2))
    found = tcell_fem.statistics(base.replace({"apc.cognate": written(tmp_path, values)}))
    outcome = found.outcomes["cognate"]
    assert outcome.error.probability / 6 < abs(outcome.probability - exact) < outcome.error.probability


@pytest.mark.slow
def test_nothing_is_refined_for_one_voxel_and_a_sweep_says_so_too(tmp_path):
    field = written(tmp_path, np.pad([[[2000.0]]], ((20, 27), (11, 36), (30, 17))) + 1)
    case = study(apc__cognate=field, **CUBE).replace({"geometry.size": None, "solver.max_dofs": 30_000})
    first, second = run_batch(Batch(case, [(0, {}), (1, {"kinetics.cognate_ratio": 1e-2})]))
    assert "finest contrast is averaged" in first.warning
    assert 1e-3 < first.values["accuracy"] < second.values["accuracy"] < 2e-2


def on_a_ball(field, **keys):
    return image_field(ImageField(**field, **keys), ellipsoid(np.ones(3), 2), Units(), rtol=1e-2)


def test_the_share_that_is_covered_is_told_and_the_mean_is_over_all_the_domain(tmp_path):
    voxels, (note,) = on_a_ball(written(tmp_path, np.ones((8, 8, 8)), (3, 3, 3), TURNED @ [2, 0, 0], TURNED))
    cap = 0.5**2 * (3 - 0.5) / 4
    assert "covers only 15.6% of the domain" in note
    assert voxels(np.array([[0.7, 0, 0], [0.4, 0, 0]]) @ TURNED.T) == pytest.approx([1 / cap, 0], rel=1e-3)


def test_what_is_outside_the_domain_or_below_the_background_does_not_count(tmp_path):
    def stain(x, y, z):
        return np.select([x * x + y * y + z * z > 1.3, x > 0, y > 0], [1e6, 25, np.nan], 2)

    voxels, notes = on_a_ball(written(tmp_path, (stain, (24, 24, 24))), background=5)
    assert voxels(np.array([[0.5, 0, 0], [-0.5, 0.2, 0], [-0.5, -0.2, 0]])) == pytest.approx([2, 0, 0], rel=1e-3)
    assert notes == []


def test_a_large_image_is_binned(tmp_path, monkeypatch):
    monkeypatch.setattr("tcell_fem.coefficients.voxels.image_field.MOST_VOXELS", 6000)
    voxels, (note,) = on_a_ball(written(tmp_path, (lambda x, y, z: 2 + x, (12, 45, 45))))
    assert "in blocks of 4 × 4 × 1" in note
    points = np.random.default_rng(0).uniform(-0.5, 0.5, (4000, 3))
    assert np.polyfit(points[:, 0], voxels(points), 1) == pytest.approx([0.5, 1], abs=0.02)


@pytest.mark.parametrize(
    ("values", "place", "keys", "message"),
    [
        (1, {"centre": (5, 0, 0)}, {}, r"image: stain.nrrd misses the domain: the image spans \[4, 6\]"),
        (1, {"centre": (0.9, 0.9, 0.9), "extent": (0.2, 0.2, 0.2)}, {}, "image: stain.nrrd misses the domain"),
        (1, {"extent": (0.002,) * 3}, {}, "voxel: stain.nrrd covers only 2e-09 of the domain"),
        (0, {}, {}, "image: stain.nrrd is zero all over the domain"),
        (9, {}, {"background": 9}, "background: no voxel of stain.nrrd in the domain is brighter than 9"),
        (np.inf, {}, {}, "image: stain.nrrd has voxels that are infinite"),
        (1, {}, {"channel": 2}, "channel: stain.nrrd: it has only one channel"),
        (1, {}, {"frame": 0}, "frame: must be a whole number from 1"),
        (1, {}, {"mean": "2 / day"}, "mean: '2 / day' has the wrong dimension"),
        (1, {}, {"mean": -1}, "mean: must be zero or positive"),
    ],
)
def test_refusals(tmp_path, values, place, keys, message):
    with pytest.raises(InputError, match=f"apc.cognate.{message}"):
        prepare(study(apc__cognate=written(tmp_path, np.full((4, 4, 4), values), **place) | keys, **BALL))


def test_a_cell_table_takes_a_mean_in_the_dimension_of_its_field(tmp_path):
    (tmp_path / "dc.csv").write_text("x,y,z\n0.2,0,0\n")
    case = study(cells__loss={"cells": tmp_path / "dc.csv", "unit": "mm", "bandwidth": 3, "mean": "2 / day"}, **CUBE)
    assert case.replace({"units.time": "1 h"}).cells.loss.mean == pytest.approx(1 / 12)
    domain = prepare(case)
    assert domain.discretise(domain.mesh).operators.totals[2].sum() == pytest.approx(8 / 240, rel=1e-4)


def test_a_folder_is_found_beside_the_study_and_each_slice_counts_in_a_sweeps_stamp(tmp_path):
    for name, k in np.ndindex(2, 3):
        (folder := tmp_path / "ab"[name]).mkdir(exist_ok=True)
        tifffile.imwrite(folder / f"z{k}.tif", np.ones((5, 5), np.uint8))
    field = {"image": "a", "voxel": ["1 mm"] * 3, "channel": 1, "mean": 2}
    (tmp_path / "study.toml").write_text(tomli_w.dumps(study(**BALL).to_dict() | {"apc": {"cognate": field}}))
    case = tcell_fem.load(tmp_path / "study.toml")
    assert case.files == [tmp_path / "a"]
    assert Study(**json.loads(json.dumps(case.to_dict()))) == pickle.loads(pickle.dumps(case)) == case

    def stamp(key, value):
        return Fingerprints(Grid(case, {key: [value]})).stamp(0)

    for name, varied in (("a", ("cells.loss", 1)), ("b", ("apc.cognate.image", str(tmp_path / "b")))):
        before = stamp(*varied)
        assert stamp(*varied) == before
        tifffile.imwrite(tmp_path / name / "z2.tif", np.zeros((5, 5), np.uint8))
        assert stamp(*varied) != before
