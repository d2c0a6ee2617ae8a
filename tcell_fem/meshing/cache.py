"""The cache of finished meshes, by the content that they were made from."""

import hashlib
import json
import logging
import os
import sys
from collections.abc import Callable, Sequence
from importlib import metadata
from pathlib import Path

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.atomic import replacing
from tcell_fem.mesh.misfit import Misfit
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.meshing.remesh import UNFINISHED
from tcell_fem.version import __version__

REVISION = 2  # of the mesher. Raise it whenever the same input would give another mesh
_ARRAYS = "points", "cells", "regions", "patches", "midpoints"
_MISFIT = [f"misfit_{field}" for field in Misfit._fields]


def cache_directory() -> Path:
    if chosen := os.environ.get("TCELL_FEM_CACHE"):
        return Path(chosen).expanduser()
    if base := os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"):
        return Path(base) / "tcell-fem"
    return Path.home() / ("Library/Caches" if sys.platform == "darwin" else ".cache") / "tcell-fem"


def cached(make: Callable[[], TetMesh], arrays: Sequence[Array], *settings: object) -> TetMesh:
    """The mesh that `make` gives, with its names and notes. It must depend only on these arrays and plain values."""
    layout = [(array.shape, array.dtype.str) for array in arrays]
    digest = hashlib.sha256(repr((__version__, REVISION, metadata.version("mmgpy"), layout, settings)).encode())
    for array in arrays:
        for part in array if array.ndim > 2 else [array]:  # an image is not copied whole
            digest.update(part.tobytes())
    if (mesh := _recall(name := f"{digest.hexdigest()}.npz")) is None:
        mesh = make()
        if UNFINISHED not in mesh.notes:
            _remember(name, mesh)
    return mesh


def _recall(name: str) -> TetMesh | None:
    """Unless it is absent or damaged."""
    try:
        with (cache_directory() / name).open("rb") as file, np.load(file) as stored:
            regions, patches, notes = json.loads(stored["words"].item())
            arrays = {key: stored[key] for key in _ARRAYS if key in stored}
            misfit = Misfit(*(stored[key] for key in _MISFIT)) if _MISFIT[0] in stored else None
        return TetMesh(**arrays, misfit=misfit, region_names=regions, patch_names=patches, notes=tuple(notes))
    except Exception:  # an archive has checksums, and many ways of failing
        return None


def _remember(name: str, mesh: TetMesh) -> None:
    arrays = {key: array for key in _ARRAYS if (array := getattr(mesh, key)) is not None}
    arrays |= zip(_MISFIT, mesh.misfit or (), strict=False)
    words = json.dumps([mesh.region_names, mesh.patch_names, mesh.notes])
    try:
        with replacing(cache_directory() / name) as draft, draft.open("wb") as file:
            np.savez(file, allow_pickle=False, words=words, **arrays)
    except (OSError, RuntimeError) as error:
        logging.getLogger("tcell_fem").info("The mesh is not cached (%s); set TCELL_FEM_CACHE to a folder", error)
