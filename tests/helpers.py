"""Studies and paths that many tests share."""

from pathlib import Path

import numpy as np
import pytest

from tcell_fem.adaptivity.adapt import adapt
from tcell_fem.adaptivity.domain import prepare
from tcell_fem.adaptivity.meshes import Meshes
from tcell_fem.model import Study

ROOT = Path(__file__).parent.parent
SHARED = ROOT.parent / "shared"
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="needs the published data in ../shared")

BASE = Study(
    kinetics={
        "scheme": "multistage",
        "stages": 4,
        "binding": 1.0,
        "unbinding": 1.0,
        "forward": 2.0,
        "backward": 4.0,
        "cognate_ratio": 5e-3,
    },
    cells={"diffusivity": 1.8e-3, "loss": 1 / 240, "release": [0, 0, 0]},
    geometry={"shape": "radial", "radius": 1.0},
    boundary={"kappa": 1.0},
)

PROOFREADING = {
    "kinetics__scheme": "proofreading",
    "kinetics__stages": 6,
    "kinetics__forward": 0.1,
    "kinetics__backward": None,
    "kinetics__cognate_unbinding": 0.2,
    "kinetics__cognate_ratio": 0.01,
}


def study(**changes):
    """The base study with some keys changed; `kinetics__forward=3` sets kinetics.forward."""
    return BASE.replace({key.replace("__", "."): value for key, value in changes.items()})


def meshes_of(case, mesh=None):
    return Meshes({"node": prepare(case, mesh)})


class Solved:
    """The solution of a study with one node."""

    def __init__(self, solution, node, expansion):
        self.solution, self.errors, self.accuracy = solution, solution.errors, solution.accuracy
        self.problem, self.system, self.expansion = node.problem, node.system, expansion


def solved(case, mesh=None):
    """The stationary solution, on `mesh` if one is given."""
    return Solved(solution := adapt(case, meshes_of(case, mesh)), solution.nodes[0], *solution.search.visits)


def numbers(passage):
    """The probability, with the two times if there are any."""
    return [value for value in (passage.probability, passage.mean_time, passage.std_time) if value is not None]


def rounded_total(case):
    """The relative error of a snapshot's total. In 3D each value is rounded to 3% of rtol, and the weights of a
    ten-node tetrahedron add up to 1.4 in size."""
    return 1e-9 if case.geometry.shape == "radial" else 1.4 * 0.03 * case.solver.rtol


def orders(sizes, errors):
    """The slopes of error against size, from each mesh to the next."""
    return np.diff(np.log(np.abs(errors))) / np.diff(np.log(sizes))
