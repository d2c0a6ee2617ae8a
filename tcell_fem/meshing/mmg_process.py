"""Run by `remesh`, in a process of its own: MMG writes to the terminal, cannot be interrupted, and may crash."""

import json
import os
import shutil
import sys
from pathlib import Path
from threading import Thread

import numpy as np


def _end_with_parent() -> None:
    """Its input closes when the parent is gone. Nobody else is then left to remove its folder."""
    os.read(sys.stdin.fileno(), 1)
    shutil.rmtree(Path.cwd(), ignore_errors=True)
    os._exit(1)


if __name__ == "__main__":
    Thread(target=_end_with_parent, daemon=True).start()

    from mmgpy import MmgMesh3D

    given = {name: np.ascontiguousarray(array) for name, array in np.load("given.npz").items()}
    mesh = MmgMesh3D()
    counts = {"vertices": "points", "tetrahedra": "cells", "triangles": "triangles", "edges": "ridges"}
    mesh.set_mesh_size(**{kind: len(given[name]) for kind, name in counts.items()})
    mesh.set_vertices(given["points"])
    mesh.set_tetrahedra(given["cells"], given["regions"])
    mesh.set_triangles(given["triangles"], given["kinds"])
    if len(given["ridges"]):
        mesh.set_edges(given["ridges"])
        mesh.set_ridge_edges(np.arange(len(given["ridges"]), dtype=np.int32))
    mesh.set_field("metric", given["sizes"][:, None])
    mesh.remesh(verbose=-1, **json.loads(sys.argv[1]))
    (cells, regions), (triangles, kinds) = mesh.get_tetrahedra_with_refs(), mesh.get_triangles_with_refs()
    np.savez("made.npz", points=mesh.get_vertices(), cells=cells, regions=regions, triangles=triangles, kinds=kinds)
