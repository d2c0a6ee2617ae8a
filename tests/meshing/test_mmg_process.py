"""MMG runs in a process of its own. Either of the two may be killed."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path
from threading import Thread

import numpy as np
import pytest
import tifffile

from tcell_fem import Geometry, Units
from tcell_fem.meshing.build import build_mesh
from tcell_fem.meshing.cache import cache_directory

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="finds processes in /proc")]

LONG_JOB = """
import numpy as np
from tcell_fem.meshing import shapes
from tcell_fem.meshing.interfaces import Sheeted
from tcell_fem.meshing.remesh import remeshed
mesh = shapes.box(np.ones(3), (4, 4, 4))
remeshed(Sheeted(mesh, mesh.patches), np.full(len(mesh.points), 0.008))
"""


def status(pid):
    """Its state, and then the other fields after its name. A process that has gone is as good as a zombie."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    except OSError:
        return ["Z", "0"]


def mmg_of(parent):
    for pid in (int(path.name) for path in Path("/proc").iterdir() if path.name.isdecimal()):
        if status(pid)[1] == str(parent) and b"mmg_process" in Path(f"/proc/{pid}/cmdline").read_bytes():
            return pid
    return None


def awaited(condition):
    for _ in range(3000):
        if found := condition():
            return found
        time.sleep(0.01)
    pytest.fail("it never happened")


@pytest.mark.parametrize("source", ["image", "hull"])
def test_a_mesh_that_mmg_did_not_finish_is_told_and_not_cached(tmp_path, source):
    labels = 1 + (np.indices((12, 12, 12))[0] > 5).astype(np.uint8)
    tifffile.imwrite(tmp_path / "a.tif", labels, photometric="minisblack")
    np.savetxt(tmp_path / "a.csv", np.random.default_rng(0).random((30, 3)), delimiter=",", header="x,y,z", comments="")
    keys = {"image": tmp_path / "a.tif", "voxel": (1, 1, 1)}
    geometry = Geometry(**keys if source == "image" else {"hull": tmp_path / "a.csv", "unit": "mm"})

    killer = Thread(target=lambda: os.kill(awaited(lambda: mmg_of(os.getpid())), signal.SIGKILL))
    killer.start()
    rough = build_mesh(geometry, Units())
    killer.join()
    assert "was stopped or failed" in " ".join(rough.notes)
    assert not list(cache_directory().glob("*.npz"))

    assert not build_mesh(geometry, Units()).notes
    assert len(list(cache_directory().glob("*.npz"))) == 1


def test_mmg_ends_with_the_command_and_leaves_no_files(tmp_path):
    with subprocess.Popen([sys.executable, "-c", LONG_JOB], env=os.environ | {"TMPDIR": str(tmp_path)}) as command:
        mmg = awaited(lambda: mmg_of(command.pid))
        try:
            awaited(lambda: int(status(mmg)[11]) > 1.5 * os.sysconf("SC_CLK_TCK"))  # until it is well into its work
            command.kill()
            before = int(status(mmg)[11])
            awaited(lambda: status(mmg)[0] == "Z" or int(status(mmg)[11]) > before + os.sysconf("SC_CLK_TCK"))
            assert status(mmg)[0] == "Z"
        finally:
            command.kill()
            if status(mmg)[0] != "Z":
                os.kill(mmg, signal.SIGKILL)
    assert not list(tmp_path.iterdir())
