"""Fewer and better cells with the same regions and patches, by MMG (Dapogny, Dobrzynski and Frey, 2014)."""

import json
import logging
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.tetrahedron import FACES
from tcell_fem.mesh.triangles import SIDES
from tcell_fem.meshing.interfaces import Interfaces, Sheeted
from tcell_fem.meshing.validation import refuse_invalid
from tcell_fem.readers.listing import row_numbers

GRADATION = 2.0  # the most by which neighbouring edges are meant to differ
MAX_SECONDS = 3600
UNFINISHED = (
    "MMG, the program that improves the mesh, was stopped or failed, perhaps for lack of memory. The rough mesh that "
    "is used instead makes the solve slower, and its estimated errors may be larger. It is not cached, so run again"
)

log = logging.getLogger("tcell_fem")


def remeshed(sheeted: Sheeted, sizes: Array, **options: float) -> Sheeted:
    """With edges of about the `sizes` at the vertices. If MMG fails, the mesh stays sound, but rough.

    `options` are MMG's own, with lengths in units of the mesh's diagonal.
    """
    mesh, sheets = sheeted
    centre, scale = mesh.points.min(axis=0) + mesh.extent / 2, float(np.linalg.norm(mesh.extent))
    tags, regions = np.unique(mesh.regions, return_inverse=True)
    interfaces = Interfaces.of(mesh)
    faces = interfaces.cells, interfaces.faces
    meanings, kinds = np.unique(np.column_stack([sheets[faces], mesh.patches[faces]]), axis=0, return_inverse=True)
    triangles = mesh.cells[:, FACES][faces]
    given = {
        "points": (mesh.points - centre) / scale,
        "cells": mesh.cells.astype(np.int32),
        "regions": regions.astype(np.int64) + 1,
        "triangles": triangles.astype(np.int32),
        "kinds": kinds.ravel().astype(np.int64) + 1,
        "ridges": _ridges(triangles, sheets[faces]).astype(np.int32),
        "sizes": sizes / scale,
    }
    if (made := _run(given, json.dumps({"hgrad": GRADATION} | options))) is None:
        return sheeted._replace(mesh=replace(mesh, notes=(UNFINISHED,)))
    result = TetMesh.untagged(made["points"] * scale + centre, made["cells"])
    _, numbers = row_numbers(np.vstack([made["triangles"], result.cells[:, FACES].reshape(-1, 3)]))
    by_number = np.zeros(numbers.max() + 1, dtype=int)
    by_number[numbers[: len(made["kinds"])]] = made["kinds"]
    found = np.vstack([[0, 0], meanings])[by_number[numbers[len(made["kinds"]) :]].reshape(-1, 4)]
    result = replace(result, regions=tags[made["regions"] - 1], patches=found[..., 1])
    try:
        refuse_invalid(result)
    except InputError as error:
        log.info("MMG's mesh is not used: %s", error.message.partition(";")[0])
        return sheeted
    return Sheeted(result, found[..., 0])


def _ridges(triangles: Array, sheets: Array) -> Array:
    """(edges, 2): where just two triangles meet, of different sheets."""
    sides = triangles[:, SIDES].reshape(-1, 2)
    first, edges = row_numbers(sides)
    mixed = np.bincount(edges, sheets.repeat(3) != sheets.repeat(3)[first][edges]) > 0
    return sides[first[mixed & (np.bincount(edges) == 2)]]


@contextmanager
def _lifeline() -> Iterator[int]:
    """The end of a pipe from which nothing can be read until this process is gone, however it ends."""
    ends = os.pipe()
    try:
        yield ends[0]
    finally:
        for end in ends:
            os.close(end)


def _run(given: dict[str, Array], options: str) -> dict[str, Array] | None:
    log.info("Improving a mesh of %s cells; the result is cached", f"{len(given['cells']):,}")
    command = [sys.executable, "-P", str(Path(__file__).with_name("mmg_process.py")), options]
    try:
        with TemporaryDirectory() as folder:
            np.savez(Path(folder, "given.npz"), allow_pickle=False, **given)
            with _lifeline() as pipe:
                subprocess.run(command, cwd=folder, stdin=pipe, capture_output=True, timeout=MAX_SECONDS, check=True)
            with np.load(Path(folder, "made.npz")) as made:
                return dict(made)
    except (subprocess.TimeoutExpired, subprocess.CalledProcessError) as error:
        log.info("MMG failed: %s", (error.stderr or b"").decode(errors="replace").strip().rpartition("\n")[2])
        return None
    except OSError as error:
        raise InputError(f"the mesher could not run ({error}); check that TMPDIR is writable and not full") from None
