"""A small block of tissue, with regions and patches whose names are awkward in a page."""

from dataclasses import replace

import numpy as np
from helpers import study

from tcell_fem.io.mesh_export import write_mesh
from tcell_fem.meshing import shapes

SCRIPT, TAG = "</script><script>window.ran = 1</script>", "<img src=x onerror='window.ran = 1'>$\\bad{$<!--"
SIDES, CENTRE = np.array([1.2, 0.8, 0.4]), np.array([5.0, -3.0, 0.2])  # mm


def block(folder, **changes):
    """The quarter at the high end of x is the region SCRIPT. Cells leave by TAG, at its low end, and by the top."""
    box = shapes.box(SIDES, (4, 3, 2))
    regions = np.where(box.points[box.cells].mean(axis=1)[:, 0] > SIDES[0] / 4, 7, 3)
    mesh = replace(
        box,
        points=box.points + CENTRE,
        regions=regions,
        region_names={"_cortex": 3, SCRIPT: 7},
        patches=np.where(np.isin(box.patches, [box.patch_names[side] for side in ("xmin", "zmax")]), box.patches, 0),
        patch_names={TAG: box.patch_names["xmin"], "top": box.patch_names["zmax"]},
    )
    write_mesh(mesh, folder / "block.vtu")
    usual = {
        "geometry": {"file": folder / "block.vtu", "unit": "mm"},
        "boundary": {"kappa": 0, "patches": {TAG: 2.0, "top": 0.5}},
        "cells__release": (CENTRE + 0.05).tolist(),
        "apc__cognate": {"regions": {"_cortex": 1, SCRIPT: 4}},
        "output__times": [20, 200, 900],
        "solver": {"rtol": 0.05, "max_dofs": 5000},
    }
    return study(**usual | changes)
