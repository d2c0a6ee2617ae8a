"""tcell_fem and NGSolve in turn on the hotspot case: median times, their ratio, peak memory and each side's error."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import case
import numpy as np

from tcell_fem.geometry.shapes import ellipsoid
from tcell_fem.geometry.tetrahedron import EDGES, FACES

HERE = Path(__file__).parent
CONTENDERS = ("jacobi", "two-level", "h1amg", "bddc", "cholesky")


def measure(script: str, *arguments: object) -> dict[str, Any]:
    command = [sys.executable, str(HERE / script), *map(str, arguments)]
    threads = {"OPENBLAS_NUM_THREADS": "1", "TCELL_FEM_THREADS": "2"}  # NumPy's own threads only hinder either side's
    done = subprocess.run(command, capture_output=True, text=True, check=True, env=os.environ | threads)
    return json.loads(done.stdout.splitlines()[-1])


def save_mesh(layers: int, path: Path) -> int:
    """Only curved cells have mid-edge nodes, so that NGSolve can take its quick route on the straight ones."""
    mesh = ellipsoid(np.ones(3), layers)
    cells, faces = mesh.wall
    between = {frozenset(edge): 4 + i for i, edge in enumerate(EDGES.tolist())}
    triangles = np.array([[a, b, c, *(between[frozenset(e)] for e in ((b, c), (a, c), (a, b)))] for a, b, c in FACES])
    used = np.union1d(mesh.cells, mesh.cell_nodes[mesh.curved])
    numbers = np.searchsorted(used, mesh.cell_nodes)
    np.savez(
        path, nodes=mesh.nodes[used], cells=numbers, curved=mesh.curved, wall=numbers[cells[:, None], triangles[faces]]
    )
    return len(mesh.nodes)


def row(name: str, runs: list[dict[str, Any]], exact: np.ndarray, job: str, against: float) -> str:
    seconds, values = np.median([run["seconds"] for run in runs]), np.array(runs[0]["values"])
    error = np.abs(values - exact).max() / exact.max() if job == "flux" else np.abs(values / exact - 1).max()
    return (
        f"| {name} | {seconds:.2f} | {against / seconds:.1f} | {max(r['megabytes'] for r in runs):.0f} | {error:.0e} |"
    )


def compare(size: str, repeats: int, solvers: dict[str, list[str]], path: Path) -> None:
    layers = case.LAYERS[size]
    unknowns = save_mesh(layers, path)
    for job, tried in solvers.items():
        trials = {solver: measure("ngsolve_side.py", path, job, solver) for solver in tried}
        tried.sort(key=lambda solver: trials[solver]["seconds"])
        print(
            f"{size} {job}: NGSolve's solvers took", {s: round(trials[s]["seconds"], 2) for s in tried}, file=sys.stderr
        )
        theirs = [trials[tried[0]]]
        ours: dict[str, list[dict[str, Any]]] = {
            name: [] for name in ([job] if job == "flux" else [job, "stats+errors"])
        }
        for repeat in range(repeats):
            theirs += [measure("ngsolve_side.py", path, job, tried[0])] if repeat else []
            for name, runs in ours.items():
                runs.append(measure("our_side.py", layers, name))
        exact = np.array(measure("our_side.py", layers, "reference")["values"]) if job == "flux" else case.EXACT
        against = float(np.median([run["seconds"] for run in theirs]))
        print(row(f"{unknowns:,} | {job} | NGSolve, {tried[0]}", theirs, exact, job, against), flush=True)
        for name, runs in ours.items():
            print(row(f"{unknowns:,} | {name} | tcell_fem", runs, exact, job, against), flush=True)
        # A solver that is far behind, or a direct one, will not win on the next larger mesh.
        best = trials[tried[0]]["seconds"]
        tried[1:] = [s for s in tried[1:] if trials[s]["seconds"] < 2.5 * best and (size == "10k" or s != "cholesky")]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", choices=case.LAYERS, default=list(case.LAYERS))
    parser.add_argument("--repeats", type=int, default=3)
    options, solvers = parser.parse_args(), {job: list(CONTENDERS) for job in ("stats", "flux")}
    print("| unknowns | job | side | seconds | times faster | peak MB | error |\n|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as scratch:
        for size in options.sizes:
            compare(size, options.repeats, solvers, Path(scratch, "mesh.npz"))


if __name__ == "__main__":
    main()
