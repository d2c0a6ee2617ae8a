"""Distributions, Sobol indices and the band, against quadrature of a closed node, whose answers are known."""

from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import numpy as np
import pytest
from helpers import study

import tcell_fem
from tcell_fem import InputError
from tcell_fem.ensembles import batch
from tcell_fem.ensembles.sweep import Grid
from tcell_fem.ensembles.uncertainty import propagation
from tcell_fem.ensembles.uncertainty.samples import Samples
from tcell_fem.io.sample_table import SampleTable

# One stage and no wall: P* = a / (a + μ), τ* = 1 / (a + μ) and J*(t) = a exp(−(a + μ) t).
CLOSED = study(kinetics__stages=1, apc__noncognate=0, boundary__kappa=0, geometry__size=1, cells__release="uniform")
RANGES = {"kinetics.cognate_ratio": (1e-3, 1e-2, "log"), "cells.loss": ("1 / day", "4 / day")}


@pytest.mark.slow
def test_statistics_indices_and_band_are_those_of_the_closed_form(monkeypatch):
    monkeypatch.setattr(propagation, "GOOD", 0.02)  # so that it stops sooner
    result = tcell_fem.uncertainty(CLOSED, RANGES)
    assert len(result) > 1024  # which is what it starts with
    steps = (np.arange(400) + 0.5) / 400
    rate, loss = np.meshgrid(1e-3 * 10**steps, (1 + 3 * steps) / 480, indexing="ij")
    for key, values in {"probability": rate / (rate + loss), "mean_time": 1 / (rate + loss)}.items():
        found = result["cognate"][key]
        assert abs(found.mean - values.mean()) < 4 * found.mean_error + 1e-5 * found.mean < 0.01 * found.mean
        assert [found.low, found.median, found.high] == pytest.approx(
            np.quantile(values, [0.025, 0.5, 0.975]), rel=0.03
        )
        first = np.array([values.mean(axis=1).var(), values.mean(axis=0).var()]) / values.var()
        for index, alone, total in zip(found.sobol, first, [1 - first[1], 1 - first[0]], strict=True):
            assert abs(index.first - alone) < 4 * index.first_error + 1e-4 and index.first_error <= 0.02
            assert abs(index.total - total) < 4 * index.total_error + 1e-4 and index.total_error <= 0.02
    fluxes = rate.ravel()[::7] * np.exp(-np.outer(result.band["time"], (rate + loss).ravel()[::7]))
    for name, share in {"low": 0.025, "median": 0.5, "high": 0.975}.items():
        assert result.band[name] == pytest.approx(np.quantile(fluxes, share, axis=1), abs=0.03 * fluxes.max(), rel=0.05)
        missed = result.band[name] - np.quantile(fluxes, share, axis=1)
        assert 0.2 < np.linalg.norm(missed) / np.linalg.norm(result.band[f"{name}_error"]) < 3
    assert result["exit"]["mean_time"] is None and result["exit"]["probability"].sobol == ()


@pytest.mark.slow
def test_a_folder_resumes_and_every_executor_gives_the_same(cli, tmp_path, monkeypatch):
    ranges, out = {"cells.loss": RANGES["cells.loss"]}, tmp_path / "out"
    first = tcell_fem.uncertainty(CLOSED, ranges, samples=1, out=out)
    with ThreadPoolExecutor(2) as pool:
        assert tcell_fem.uncertainty(CLOSED, ranges, samples=1, executor=pool).to_dict() == first.to_dict()
    lines = (out / "samples.csv").read_text().splitlines(keepends=True)
    (out / "samples.csv").write_text("".join(lines[:-20]) + lines[-20][:30])
    assert tcell_fem.uncertainty(CLOSED, ranges, samples=1, out=out).to_dict() == first.to_dict()

    monkeypatch.setattr(batch._Shared, "row", None)  # so that nothing more can be solved
    assert len(tcell_fem.uncertainty(CLOSED, ranges, samples=1, out=out)) == len(lines) - 1 == 384
    with pytest.raises(InputError, match="is from another study"):
        tcell_fem.uncertainty(CLOSED.replace({"kinetics.binding": 2}), ranges, samples=1, out=out)
    assert (out / "samples.csv").read_text() == "".join(lines) and (out / "band.png").exists()
    refused = cli("uncertainty", "radial.toml", "--range", "cells.loss=1:2", "--out", ".")
    assert refused.code == 2 and "holds other files" in refused.err


@pytest.fixture(scope="module")
def saved_samples(tmp_path_factory):
    """The first 50 rows of a table."""
    (samples := samples_of()).grow(16)
    table = SampleTable(path := tmp_path_factory.mktemp("samples") / "samples.csv", samples)
    list(islice(table.complete(None), 50))
    return path.read_text()


def samples_of(ranges=RANGES, seed=0):
    return Samples(CLOSED, propagation.read_ranges(CLOSED, ranges), seed)


@pytest.mark.parametrize(
    ("ranges", "seed", "message"),
    [
        ({"cells.loss": ("1 / day", "5 / day")}, 0, "was drawn from another range of cells.loss[.]"),
        ({"kinetics.cognate_ratio": (1e-3, 1e-2)}, 0, "was drawn from another range of kinetics.cognate_ratio[.]"),
        ({}, 1, "was drawn with another seed than 1"),
    ],
)
def test_a_table_of_other_samples_is_refused_with_what_changed(tmp_path, saved_samples, ranges, seed, message):
    (path := tmp_path / "samples.csv").write_text(saved_samples)
    with pytest.raises(InputError, match=message):
        SampleTable(path, samples_of(RANGES | ranges, seed))


def test_a_saved_row_must_be_at_the_point_that_its_number_stands_for(tmp_path, saved_samples):
    """Another release of SciPy may scramble the same seed in another way. A spreadsheet's rounding does no harm."""
    header, *lines = (line.split(",") for line in saved_samples.splitlines())

    def resumed(factor):
        rows = [[number, f"{factor * float(ratio):.2E}", *rest] for number, ratio, *rest in lines]
        (path := tmp_path / "samples.csv").write_text("".join(",".join(row) + "\n" for row in [header, *rows]))
        return SampleTable(path, samples_of()).rows

    assert len(resumed(1)) == 50
    with pytest.raises(InputError, match=r"other values of kinetics\.cognate_ratio than the same seed"):
        resumed(1.02)


@pytest.mark.parametrize("seed", [None, 0.5, "1", True, -1, 2**32])
def test_a_bad_seed_is_refused(seed):
    with pytest.raises(InputError, match="the seed must be a whole number"):
        tcell_fem.uncertainty(CLOSED, RANGES, seed=seed)


def test_a_large_3d_sweep_is_split_evenly_for_workers():
    grid = Grid(study(geometry__shape="ball"), {"kinetics.forward": range(1, 10_001)})
    assert [len(places) for places in grid._partition()] == [1250] * 8


@pytest.mark.parametrize(
    ("ranges", "message"),
    [
        ({}, "give from 1 to 30 ranges"),
        ({"kinetics.stages": (2, 6)}, "kinetics.stages: is not a scalar"),
        ({"cells.loss": (0, 1, "log")}, "cells.loss: needs positive ends"),
        ({"cells.loss": (-1, 1)}, "cells.loss: must be zero or positive"),
        ({"cells.loss": (1, 2, 3)}, "cells.loss: needs a range"),
        ({"kinetics.cognate_unbinding": (0.1, None)}, "kinetics.cognate_unbinding: needs two finite"),
        ({"boundary.kappa": (1, "inf")}, "boundary.kappa: needs two finite"),
        ({"cells.release.0": (1.1, 2)}, "at cells.release.0 = .* outside the radius"),
    ],
)
def test_refusals(ranges, message):
    with pytest.raises(InputError, match=message):
        tcell_fem.uncertainty(study(), ranges)


def test_an_arm_may_not_take_a_key_of_the_json():
    case = study(kinetics=None, arms=study().all_arms, arms__cognate__name="samples")
    with pytest.raises(InputError, match=r"'samples' is taken by a key of uncertainty\.json"):
        tcell_fem.uncertainty(case, {"cells.loss": (0.1, 1)})
