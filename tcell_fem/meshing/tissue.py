"""The one mesher for images and surfaces: a background mesh is cut along level sets, remeshed, and curved."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.geometry.listing import MAX_CELLS
from tcell_fem.geometry.mesh import TetMesh
from tcell_fem.geometry.tetrahedron import FACES
from tcell_fem.meshing.background import Octree, Samples
from tcell_fem.meshing.curved_faces import with_curved_faces
from tcell_fem.meshing.delaunay import Wall, delaunay_mesh
from tcell_fem.meshing.measures import Measures
from tcell_fem.meshing.partition import Claim, Sheeted, partition
from tcell_fem.meshing.remesh import remeshed
from tcell_fem.meshing.shapes import BOX_SIDES

FIRST_WALL = len(BOX_SIDES) + 1  # the first patch that is not a side of the box
FEWEST_CELLS, MOST_CELLS = 1000, 60_000  # that a smooth tissue is given; bisection makes more, if they are asked for
CELLS_PER_CUBE = 8.5  # regular tetrahedra in a cube with the same edge
MOST_CUBES = 12_000  # of the background before any is divided
DIVISIONS = 600, 1800, 3600  # of its cubes, at each attempt. Each division makes about ten cells in the end
MOST_POINTS = 15_000  # of a rough wall that keeps its own. With more, it is smooth at the scale of its triangles
EDGE = 1.6  # of the final cells on an interface, in units of the cubes that were cut there
FINER = 0.6  # times that, at a last attempt that has no more cubes to divide
IN_A_LAYER = 0.5, 0.25  # times that at the least, in a thin layer: at the first attempt, and later
WANDER = 0.01  # of the diagonal: how far MMG may leave the cut surface. Curving then undoes it
RIDGE, FINE_RIDGE = 45.0, 15.0  # degrees: the edges that MMG keeps, of a cut surface and of a rough wall's own
STALLED = 0.5  # an attempt that leaves more than this of the last one's misfit is the last
HOPELESS = 15.0  # a misfit of the cut mesh that curving could not mend, so MMG is spared the work


class Tissue(NamedTuple):
    """What is to be meshed, within a box. Where it reaches a side, that is a patch, numbered as in `BOX_SIDES`."""

    low: Array
    high: Array
    claims: Sequence[Claim]
    interfaces: Sequence[Samples]
    measures: Measures
    finest: float  # the size of cell below which there is nothing more to see
    touching: float  # the distance within which two interfaces are one
    wall: Wall | None = None  # if it has triangles. Its samples are then not among the `interfaces`


class _Attempt(NamedTuple):
    background: TetMesh
    ridge: float = RIDGE
    fineness: float = 1.0
    is_repeat: bool = False
    has_more: bool = False  # whether the next one divides more cubes


def tissue_mesh(tissue: Tissue, size: float | None = None) -> TetMesh:
    """Its cells are about `size` across, or smaller where the shape needs it. It is the same each time."""
    room = CELLS_PER_CUBE * tissue.measures.volume
    if size and room / size**3 > MAX_CELLS:
        raise InputError(f"this size would give more than {MAX_CELLS:,} cells; choose a larger one", "geometry.size")
    smallest, longest = np.cbrt(room / np.array([MOST_CELLS, FEWEST_CELLS]))
    tried = []
    for attempt in _attempts(tissue, longest):
        sheeted, levels = partition(attempt.background, tissue.claims, tissue.touching)
        if attempt.has_more and tissue.measures.misfit(sheeted.mesh) > HOPELESS:
            continue
        mesh = with_curved_faces(
            _improved(sheeted, float(np.clip(size or longest, smallest, longest)), attempt), levels
        )
        tried.append((tissue.measures.misfit(mesh), mesh if mesh.curved.any() else replace(mesh, midpoints=None)))
        if tried[-1][0] <= 1 or (attempt.is_repeat and tried[1:] and tried[-1][0] > STALLED * tried[-2][0]):
            break
    return min(tried, key=lambda each: each[0])[1]


def placed(mesh: TetMesh, axes: Array, origin: Array) -> TetMesh:
    """From the frame that it was made in, whose right-handed axes are the columns, to its file's."""
    midpoints = None if mesh.midpoints is None else mesh.midpoints @ axes.T + origin
    return replace(mesh, points=mesh.points @ axes.T + origin, midpoints=midpoints)


def _attempts(tissue: Tissue, longest: float) -> Iterator[_Attempt]:
    coarsest, wall = max(longest / EDGE, np.cbrt(np.prod(tissue.high - tissue.low) / MOST_CUBES)), tissue.wall

    def octree(interfaces: Sequence[Samples]) -> Octree:
        return Octree(tissue.low, tissue.high, coarsest, tissue.finest, interfaces)

    def own_vertices() -> Iterator[_Attempt]:
        if wall and len(wall.points) <= MOST_POINTS:
            lattice = octree(tissue.interfaces).mesh(DIVISIONS[0])
            yield _Attempt(delaunay_mesh(wall, lattice, tissue.touching / 10), FINE_RIDGE)

    rough = wall and octree(wall.samples).wanted > DIVISIONS[1]
    yield from own_vertices() if rough else ()
    whole = octree([*tissue.interfaces, *(wall.samples if wall else ())])
    yield _Attempt(whole.mesh(DIVISIONS[0]), has_more=whole.wanted > DIVISIONS[0])
    yield from () if rough or tissue.interfaces else own_vertices()
    for before, divisions in pairwise(DIVISIONS):
        has_more = divisions < min(whole.wanted, DIVISIONS[-1])
        yield _Attempt(whole.mesh(divisions), RIDGE, 1.0 if whole.wanted > before else FINER, True, has_more)
        if whole.wanted <= before:
            return


def _improved(sheeted: Sheeted, longest: float, attempt: _Attempt) -> Sheeted:
    """If MMG fails, the cut mesh serves: it is sound, though it has more cells and flatter ones."""
    mesh, sizes = sheeted.mesh, np.full(len(sheeted.mesh.points), longest)
    cells, faces = np.nonzero(sheeted.sheets)
    np.minimum.at(
        sizes, vertices := mesh.cells[cells[:, None], FACES[faces]], EDGE * mesh.cell_data["size"][cells, None]
    )
    sheeted = sheeted._replace(mesh=replace(mesh, cell_data={}))
    sizes = _for_layers(sheeted, sizes, IN_A_LAYER[attempt.is_repeat])
    sizes[vertices] *= attempt.fineness
    return remeshed(sheeted, sizes, hausd=WANDER, ar=attempt.ridge) or sheeted


def _for_layers(sheeted: Sheeted, sizes: Array, least: float) -> Array:
    """Smaller sizes in a thin layer between two sheets, so that a face's sagitta is less than its thickness.

    Near where the sheets meet, the layer is thin but does not need it.
    """
    mesh, (cells, faces) = sheeted.mesh, np.nonzero(sheeted.sheets)
    vertices, sheets = mesh.cells[cells[:, None], FACES[faces]], sheeted.sheets[cells, faces, None]
    first, last = np.full(len(sizes), sheets.max() + 1), np.zeros(len(sizes), dtype=int)
    np.minimum.at(first, vertices, sheets)
    np.maximum.at(last, vertices, sheets)
    alone = first == last
    alone[mesh.edges[(first < last)[mesh.edges].any(axis=1)]] = False
    across = mesh.edges[alone[mesh.edges].all(axis=1) & (np.ptp(first[mesh.edges], axis=1) > 0)]
    gaps, smaller = np.linalg.norm(np.diff(mesh.points[across], axis=1), axis=2), sizes.copy()
    np.minimum.at(smaller, across, np.maximum(2 * np.sqrt(gaps * sizes[across]), least * sizes[across]))
    return smaller
