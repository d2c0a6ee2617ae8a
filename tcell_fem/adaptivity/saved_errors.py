"""The errors of what a run saves that the next degree cannot show, and that do not steer refinement.

The chief one is that of the time steps, which the next degree takes too. It is found by stepping again in shorter ones.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from tcell_fem.adaptivity.adapt import Solution
from tcell_fem.adaptivity.arrival import causal
from tcell_fem.adaptivity.checks import NOISE
from tcell_fem.adaptivity.evolution import Evolution, NodeEvolution
from tcell_fem.adaptivity.field_errors import KINDS, kinds_of
from tcell_fem.adaptivity.meshes import Node
from tcell_fem.adaptivity.trial import Trial, stepped
from tcell_fem.arrays import Array
from tcell_fem.fem.assemble import Discretisation
from tcell_fem.linalg.operators import MASS
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.model import Study
from tcell_fem.results.columns import flux_columns
from tcell_fem.results.rounding import rounding_of
from tcell_fem.results.types import Snapshot
from tcell_fem.solvers.time.stepper import retrace

MORE_STEPS = 1.4  # times as many leave a tenth of the error, at order 7
SATURATION = 1.25  # the whole error, over the part that they find


def saved_errors(
    study: Study, solution: Solution, trial: Trial, flux: Mapping[str, Array]
) -> tuple[dict[str, float | None], list[tuple[Snapshot, ...]]]:
    """The whole errors of the columns of `flux`, and of each node's snapshots."""
    if trial.evolution is None:
        return trial.flux_error, trial.snapshots
    body, ends = solution.body, shorter_steps(trial.evolution.history.times, trial.times)
    step = partial(retrace, times=ends, rtol=study.solver.rtol, stops=trial.times)
    finer = Evolution.of(list(map(stepped, solution.nodes, trial.bases)), body.blood, step)

    times = flux["time"][flux["time"] <= ends[-1]]
    better = flux_columns(study, body, times, *causal(body.rates, trial.arrivals, times, *finer.history.at(times)))
    by_node = zip(trial.snapshots, solution.nodes, trial.evolution.nodes, finer.nodes, strict=True)
    return _of_fluxes(trial, flux, better), [tuple(_of_snapshots(*each)) for each in by_node]


def shorter_steps(times: Array, stops: Sequence[float]) -> Array:
    """The ends of steps that are spaced like those of `times`, and still hit the `stops`."""
    kept = np.union1d([0, len(times) - 1], np.searchsorted(times, stops)).astype(int)
    places = [np.linspace(a, b, 1 + math.ceil(MORE_STEPS * (b - a))) for a, b in pairwise(kept)]
    return np.unique(np.interp(np.concatenate(places), np.arange(len(times)), times))


def _of_fluxes(trial: Trial, saved: Mapping[str, Array], better: Mapping[str, Array]) -> dict[str, float | None]:
    errors = dict(trial.flux_error)
    for name, of_mesh in trial.flux_error.items():
        rows = np.flatnonzero(better["time"] >= trial.since.get(name, 0.0))
        peak = better[name][rows].max(initial=0)
        if of_mesh is not None and peak > 0:
            errors[name] = of_mesh + SATURATION * float(np.abs(saved[name][rows] - better[name][rows]).max() / peak)
    return errors


def _of_snapshots(
    snapshots: Sequence[Snapshot], node: Node, own: NodeEvolution, finer: NodeEvolution
) -> Iterator[Snapshot]:
    """With the errors that both degrees share added to the mesh's."""
    operators, rates = node.system
    rows = np.arange(own.kinds.shape[1])
    terms = np.array([MASS, *(arm.term for arm in rates.arms)])[(rows + 1) // 2]
    weights = node.problem.nodal(operators.diagonals[terms] * (operators.volumes / operators.diagonals[MASS]))

    everywhere = rounding_of(node.study) + _missing_volume(node.problem)

    def cells_in(fields: Array) -> Array:
        return kinds_of(rows) @ np.sum(np.abs(own.nodal(fields)) * weights, axis=1)

    for snapshot, fields, better in zip(snapshots, own.kinds, finer.kinds, strict=True):
        cells = cells_in(fields)
        misplaced = SATURATION * cells_in(fields - better) + everywhere * cells
        shares = misplaced / (np.maximum(cells, NOISE * own.most) + 1e-300)
        errors = {kind: snapshot.error[kind] + share for kind, share in zip(KINDS, shares.tolist(), strict=True)}
        yield Snapshot(snapshot.time, errors)


def _missing_volume(problem: Discretisation) -> float:
    """The share of a ball or an ellipsoid that its mesh lacks, by which cells that have spread are too dense."""
    mesh = problem.space.mesh
    if not isinstance(mesh, TetMesh) or mesh.semi_axes is None:
        return 0.0
    return abs(problem.volume / (4 / 3 * math.pi * float(mesh.semi_axes.prod())) - 1)
