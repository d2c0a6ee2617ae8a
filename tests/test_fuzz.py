"""Fuzzed studies and options."""

from pathlib import Path

import numpy as np
import pytest
from fuzzing import NASTY, TOKENS, assert_results_or_refusals
from helpers import BASE, ROOT

import tcell_fem
from tcell_fem.cli.vary import parse_axes, parse_ends
from tcell_fem.ensembles.fit.fitting import read_free
from tcell_fem.ensembles.uncertainty.propagation import read_ranges
from tcell_fem.io.study_file import parse_value

pytestmark = pytest.mark.slow

TEMPLATE = (ROOT / "tcell_fem/cli/study.toml").read_text(encoding="utf-8").replace('shape = "ball"', 'shape = "radial"')
KEYS = [
    *(f"{table}.{key}" for table, keys in BASE.to_dict().items() for key in keys),
    *(*BASE.to_dict(), "geometry.size", "geometry.file", "apc.cognate", "output.times"),
    *("boundary.patches", "arms", "arms.0.name", "cells.attraction", "cells.egress", "circulation", "", "."),
]  # fmt: skip


def formulas(fuzz):
    for text in [*NASTY, *("".join(fuzz.choices(TOKENS, k=fuzz.randint(1, 7))) for _ in fuzz.rounds(4000))]:
        with fuzz.case(text):
            field = BASE.replace({"apc.cognate": text}).apc.cognate
            assert isinstance(field, float) or field(*np.ones((3, 5))).shape == (5,)


def study_files(fuzz):
    tails = ["a" + ".a" * 100_000 + " = 1", "a = " + "[" * 100_000, "a = " + "{b = " * 5000, "a = " + "9" * 100_000]
    for data in [*(tail.encode() for tail in tails), *(fuzz.mutated(TEMPLATE.encode()) for _ in fuzz.rounds(1500))]:
        Path("study.toml").write_bytes(data)
        with fuzz.case(data):
            tcell_fem.load(Path("study.toml"))


def study_values(fuzz):
    for key, text in [(key, text) for key in KEYS for text in NASTY]:
        with fuzz.case(key, text):
            result = tcell_fem.statistics(BASE.replace({key: parse_value(text)}))
            assert sum(outcome.probability for outcome in result.outcomes.values()) == pytest.approx(1, abs=1e-6)


def circulations(fuzz):
    sites = [{"name": "organ", "entry": 1, "residence": 9}, {"name": "copy", "entry": 1, "changes": {"cells.loss": 0}}]
    body, copy = BASE.replace({"circulation": {"entry": 0.1, "sites": sites}}), "sites.copy.changes"
    keys = ["entry", "loss", "sites", "sites.0", "sites.0.name", "sites.0.entry", "sites.0.residence", copy]
    keys += [f"{copy}.{key}" for key in ("cells", "cells.release.0", "geometry.shape", "apc.cognate", "arms.0")]
    for key, text in [(key, text) for key in keys for text in NASTY]:
        with fuzz.case(key, text):
            result = tcell_fem.statistics(body.replace({f"circulation.{key}": parse_value(text)}))
            assert sum(outcome.probability for outcome in result.outcomes.values()) == pytest.approx(1, abs=1e-6)


def sweep_axes(fuzz):
    pieces = ["1", "0", "-1", "1e12", "1e999", "9" * 400, "3", ":", ":", ":", ",", "log", " um", "[", '"']
    for text in ["0:1:1e12", *NASTY, *("".join(fuzz.choices(pieces, k=fuzz.randint(1, 7))) for _ in fuzz.rounds(3000))]:
        with fuzz.case(text):
            assert 0 < len(parse_axes([f"cells.loss={text}"], Path())["cells.loss"]) <= 10**6


def ends_of_ranges(fuzz):
    keys = ["cells.loss", "kinetics.forward", "kinetics.stages", "boundary.kappa", "geometry.radius", "arms.0", ""]
    others = ["1 / day", "2 / h", "log", "", *(text[:400] for text in NASTY)]
    for _ in fuzz.rounds(300):
        parts = [
            fuzz.choice([end, end, fuzz.choice(others)]) for end in ["1", "3", "log"][: fuzz.choice([1, 2, 2, 2, 3])]
        ]
        option = f"{fuzz.choice(keys)}={':'.join(parts)}"
        with fuzz.case(option):
            [found] = read_ranges(BASE, parse_ends([option], "--range"))
            assert 0 <= found.low < found.high < np.inf
        with fuzz.case(option):
            _, *values = read_free(BASE, parse_ends([option], "--free"))
            assert not any(np.isnan(each).any() for each in values)


def keys_of_files(fuzz):
    """The tables that name images, surfaces and cells. No file is read."""
    tables = [
        ("geometry", {"image": "a.tif"}, "image labels labels.a walls walls.a channel series frame threshold voxel"),
        ("geometry", {"surfaces": {"a": "a.stl"}, "unit": "um"}, "surfaces surfaces.b walls walls.a unit"),
        ("geometry", {"file": "a.msh", "unit": "um"}, "regions_from patches_from"),
        ("geometry", {"hull": "a.csv", "unit": "um"}, "columns select sheet voxel"),
        ("apc.cognate", {"image": "a.tif"}, "image channel series frame voxel background mean"),
    ]
    for table, content, keys in tables:
        study = BASE.replace({"geometry": {"shape": "ball", "radius": 1}} | {table: content})
        for key, text in [(key, text) for key in keys.split() for text in NASTY]:
            with fuzz.case(table, key, text):
                changed = study.replace({f"{table}.{key}": parse_value(text)})
                assert tcell_fem.Study(**changed.to_dict()) == changed


TARGETS = formulas, study_files, study_values, circulations, sweep_axes, ends_of_ranges, keys_of_files


def test_every_input_gives_a_result_or_a_refusal():
    assert_results_or_refusals(__file__, TARGETS)
