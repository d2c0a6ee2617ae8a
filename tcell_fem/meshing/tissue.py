"""The one mesher for images and surfaces: a background mesh is cut along level sets, remeshed, and curved."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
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
from tcell_fem.meshing.measures import WRONG_PIECES, Measures
from tcell_fem.meshing.partition import Claim, Sheeted, partition
from tcell_fem.meshing.remesh import remeshed
from tcell_fem.meshing.shapes import BOX_SIDES
from tcell_fem.meshing.swelling import Swelling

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
MOST_CUT = 300_000  # cells, for which MMG takes up to a minute. An attempt that would have more is not made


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
    swelling: Swelling | None = None  # if it is an image


class _Attempt(NamedTuple):
    background: TetMesh
    ridge: float = RIDGE
    fineness: float = 1.0
    is_repeat: bool = False
    growth: float = 0.0  # how many times as many cubes the next one divides: 0 if none are wanted, inf if none are left
    has_own_wall: bool = False


class _Result(NamedTuple):
    misfit: float
    mesh: TetMesh
    straight: Sheeted  # before it was curved
    swelling: Swelling | None


def tissue_mesh(tissue: Tissue, size: float | None = None) -> TetMesh:
    """Its cells are about `size` across, or smaller where the shape needs it. It is the same each time."""
    room = CELLS_PER_CUBE * tissue.measures.volume
    if size and room / size**3 > MAX_CELLS:
        raise InputError(f"this size would give more than {MAX_CELLS:,} cells; choose a larger one", "geometry.size")
    smallest, longest = np.cbrt(room / np.array([MOST_CELLS, FEWEST_CELLS]))
    tried = list[_Result]()
    for attempt in _attempts(tissue, longest):
        cut, swelling = partial(_cut, attempt.background, tissue.touching), tissue.swelling
        sheeted, levels = partition(attempt.background, tissue.claims, tissue.touching)
        misfit, is_last = tissue.measures.misfit(sheeted.mesh), attempt.growth * len(sheeted.mesh.cells) > MOST_CUT
        if attempt.has_own_wall and len(tissue.claims) == 1 and misfit <= 1 and not size:
            return replace(sheeted.mesh, cell_data={})  # MMG would keep its vertices, and cost more than it saves
        if misfit > HOPELESS and attempt.growth and not is_last:
            continue
        if tried and tried[-1].misfit <= WRONG_PIECES and not tissue.measures.has_right_pieces(sheeted.mesh):
            if is_last:
                break
            continue  # it can be no better, since neither MMG nor curving changes the pieces
        if misfit > HOPELESS and is_last and swelling:
            swelling = swelling.for_cutting(cut, sheeted.mesh, HOPELESS)
            sheeted, levels = partition(attempt.background, swelling.claims, tissue.touching)
        sheeted = _improved(sheeted, float(np.clip(size or longest, smallest, longest)), attempt)
        mesh = with_curved_faces(sheeted, levels)
        tried.append(_Result(misfit := tissue.measures.misfit(mesh), mesh, sheeted, swelling))
        if misfit <= 1 or is_last or (attempt.is_repeat and tried[1:] and misfit > STALLED * tried[-2].misfit):
            break
    _, mesh, sheeted, swelling = min(tried, key=lambda each: each.misfit)
    if swelling:
        swelling, mesh = swelling.for_curving(partial(_curved, sheeted), mesh)
        mesh = replace(mesh, notes=swelling.notes)
    return mesh if mesh.curved.any() else replace(mesh, midpoints=None)


def placed(mesh: TetMesh, axes: Array, origin: Array) -> TetMesh:
    """From the frame that it was made in, whose right-handed axes are the columns, to its file's."""
    midpoints = None if mesh.midpoints is None else mesh.midpoints @ axes.T + origin
    return replace(mesh, points=mesh.points @ axes.T + origin, midpoints=midpoints)


def _cut(background: TetMesh, touching: float, claims: Sequence[Claim]) -> TetMesh:
    return partition(background, claims, touching)[0].mesh


def _curved(sheeted: Sheeted, claims: Sequence[Claim]) -> TetMesh:
    """With no facets, each claim has one sheet."""
    return with_curved_faces(sheeted, {sheet: claim.level for sheet, claim in enumerate(claims, start=FIRST_WALL)})


def _attempts(tissue: Tissue, longest: float) -> Iterator[_Attempt]:
    coarsest, wall = max(longest / EDGE, np.cbrt(np.prod(tissue.high - tissue.low) / MOST_CUBES)), tissue.wall

    def octree(interfaces: Sequence[Samples]) -> Octree:
        return Octree(tissue.low, tissue.high, coarsest, tissue.finest, interfaces)

    def own_vertices() -> Iterator[_Attempt]:
        if wall and len(wall.points) <= MOST_POINTS:
            lattice = octree(tissue.interfaces).mesh(DIVISIONS[0])
            yield _Attempt(delaunay_mesh(wall, lattice, tissue.touching / 10), FINE_RIDGE, has_own_wall=True)

    def growth(divisions: int) -> float:
        more = [min(each, whole.wanted) / max(divisions, 1) for each in DIVISIONS if each > divisions]
        return min(more, default=math.inf) if whole.wanted > divisions else 0.0

    rough = wall and octree(wall.samples).wanted > DIVISIONS[1]
    yield from own_vertices() if rough else ()
    whole = octree([*tissue.interfaces, *(wall.samples if wall else ())])
    yield _Attempt(whole.mesh(DIVISIONS[0]), growth=growth(DIVISIONS[0]))
    yield from () if rough or tissue.interfaces else own_vertices()
    for before, divisions in pairwise(DIVISIONS):
        yield _Attempt(whole.mesh(divisions), RIDGE, 1.0 if whole.wanted > before else FINER, True, growth(divisions))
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
