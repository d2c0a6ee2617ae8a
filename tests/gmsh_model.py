"""One tagged model, meshed and saved by Gmsh itself.

Three prisms of height 1 stand in a row along x: the half cylinder `cortex`, the unit cube `medulla`, and a slab in no
group, which most formats hold only under `SaveAll`. `capsule` is the curved wall, and `hilum` the floor of the cube.
"""

import os
import signal
from math import pi, sin

import pytest

ARCS = 4  # edges along the half circle
CORTEX, MEDULLA, CAPSULE, HILUM = 11, 12, 21, 22  # the physical tags
SLAB = 0.5  # the untagged volume


def volumes(curved=False):
    """Of each region. Quadratic cells come within 0.1% of the curved ones."""
    return {"cortex": pi / 8 if curved else ARCS * sin(pi / ARCS) / 8, "medulla": 1.0}


def areas(curved=False):
    return {"capsule": pi / 2 if curved else ARCS * sin(pi / ARCS / 2), "hilum": 1.0}


def import_gmsh():
    """Gmsh, without which a test is skipped, except in CI."""
    try:
        import gmsh
    except (ImportError, OSError) as error:  # OSError: a system library is missing
        if os.environ.get("CI") == "true":
            raise
        pytest.skip(f"Gmsh cannot be imported: {error}")
    return gmsh


def export(path, *, cells="tetra", order=1, periodic=False, partitions=0, then=None, **options):
    """Save the model in the format of the path's suffix, and return the path.

    `cells` is "tetra", or "mixed" for wedges, hexahedra, pyramids and tetrahedra. `options` are Gmsh's `Mesh.` options,
    such as `SaveAll=1`. `then(gmsh)` is called between meshing and saving.
    """
    gmsh = import_gmsh()
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    if hasattr(signal, "SIGPIPE"):  # Gmsh resets it, so that a later write to a closed pipe would kill the process
        signal.signal(signal.SIGPIPE, signal.SIG_IGN)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        for name, value in {"MeshSizeMin": 0.6, "MeshSizeMax": 0.6, "ElementOrder": order, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        _build(gmsh.model, cells == "mixed", periodic)
        gmsh.model.mesh.generate(3)
        if partitions:
            gmsh.model.mesh.partition(partitions)
        if then:
            then(gmsh)
        gmsh.write(str(path))
    finally:
        gmsh.finalize()
    return path


def _build(model, mixed, periodic):
    geo = model.geo
    corners = [(0, 0), (1, 0), (1 + SLAB, 0), (1 + SLAB, 1), (1, 1), (0, 1), (-0.5, 0.5), (0, 0.5)]
    a, b, c, d, e, f, tip, centre = (geo.addPoint(x, y, 0) for x, y in corners)
    ab, bc, cd, de, ef, fa, be = (
        geo.addLine(*ends) for ends in [(a, b), (b, c), (c, d), (d, e), (e, f), (f, a), (b, e)]
    )
    arcs = [geo.addCircleArc(f, centre, tip), geo.addCircleArc(tip, centre, a)]
    for arc in arcs:
        geo.mesh.setTransfiniteCurve(arc, ARCS // 2 + 1)
    floors = [
        geo.addPlaneSurface([geo.addCurveLoop(loop)]) for loop in ([*arcs, -fa], [ab, be, ef, fa], [bc, cd, de, -be])
    ]
    if mixed:
        geo.mesh.setTransfiniteSurface(floors[1])
        geo.mesh.setRecombine(2, floors[1])
    layers = [[2], [2] if mixed else [], []]  # layers keep the curved wall's facets upright, so its measures are known
    cortex, medulla, slab = (
        [tag for _, tag in geo.extrude([(2, floor)], 0, 0, 1, count, recombine=mixed)]  # roof, volume, sides
        for floor, count in zip(floors, layers, strict=True)
    )
    geo.synchronize()
    model.addPhysicalGroup(3, [cortex[1]], CORTEX, "cortex")
    model.addPhysicalGroup(3, [medulla[1]], MEDULLA, "medulla")
    model.addPhysicalGroup(2, cortex[2:4], CAPSULE, "capsule")
    model.addPhysicalGroup(2, [floors[1]], HILUM, "hilum")
    if periodic:
        model.mesh.setPeriodic(2, [slab[0]], [floors[2]], [1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1, 1, 0, 0, 0, 1])
