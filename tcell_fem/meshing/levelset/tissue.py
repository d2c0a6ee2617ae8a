"""The one mesher for images and surfaces: a background mesh is cut along level sets, remeshed, and curved."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.mesh.tetrahedron import FACES
from tcell_fem.meshing.interfaces import Sheeted
from tcell_fem.meshing.levelset.background import Octree, Samples
from tcell_fem.meshing.levelset.balance import balanced
from tcell_fem.meshing.levelset.curved_faces import with_curved_faces
from tcell_fem.meshing.levelset.cut import Resolution
from tcell_fem.meshing.levelset.delaunay import Wall, delaunay_mesh
from tcell_fem.meshing.levelset.measures import Measures
from tcell_fem.meshing.levelset.partition import Claim, partition
from tcell_fem.meshing.levelset.tiling import Gaps, GapsAt
from tcell_fem.meshing.levelset.topology import Fault, Match, Topology
from tcell_fem.meshing.remesh import remeshed
from tcell_fem.readers.listing import MAX_CELLS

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
    topology: Topology
    gaps_at: GapsAt
    finest: float  # the size of cell below which there is nothing more to see
    resolution: Resolution
    wall: Wall | None = None  # if it has triangles. Its samples are then not among the `interfaces`


class Meshed(NamedTuple):
    mesh: TetMesh
    faults: list[Fault]
    unbalanced: TetMesh  # before its faces were moved to make up its volumes


class _Attempt(NamedTuple):
    background: TetMesh
    ridge: float = RIDGE
    fineness: float = 1.0
    is_repeat: bool = False
    growth: float = 0.0  # how many times as many cubes the next one divides: 0 if none are wanted, inf if none are left
    has_own_wall: bool = False


class _Result(NamedTuple):
    """Of two, the one with fewer faults is better; and then the one with less misfit."""

    match: Match
    faults: list[Fault]
    misfit: float

    @classmethod
    def of(cls, mesh: TetMesh, tissue: Tissue) -> "_Result":
        match = Match(mesh, tissue.topology)
        return cls(match, match.faults(), tissue.measures.misfit(mesh))

    @property
    def is_good(self) -> bool:
        return not self.faults and self.misfit <= 1


def tissue_mesh(tissue: Tissue, size: float | None = None) -> Meshed:
    """Its cells are about `size` across, or smaller where the shape needs it. It is the same each time."""
    match, faults, _ = _best_attempt(tissue, size)
    mesh, measures = match.mesh, tissue.measures
    guesses = Gaps(mesh, match.pieces, tissue.gaps_at).closed_volumes() if measures.exact else match.source_volumes()
    volumes = measures.true_volumes(match.tags, guesses)
    if mesh.midpoints is not None:  # one that has kept the triangles of its wall stays straight
        mesh = balanced(mesh, match.pieces, volumes)
    misfit = Gaps(mesh, match.pieces, tissue.gaps_at).misfit(measures.with_specks(match.tags, volumes), measures)
    mesh = replace(mesh, misfit=misfit, midpoints=mesh.midpoints if mesh.curved.any() else None)
    return Meshed(mesh, faults, match.mesh)


def placed(mesh: TetMesh, axes: Array, origin: Array) -> TetMesh:
    """From the frame that it was made in, whose right-handed axes are the columns, to its file's."""
    return replace(
        mesh,
        points=mesh.points @ axes.T + origin,
        midpoints=None if mesh.midpoints is None else mesh.midpoints @ axes.T + origin,
        misfit=None if mesh.misfit is None else mesh.misfit.placed(axes, origin),
    )


def _best_attempt(tissue: Tissue, size: float | None) -> _Result:
    room = CELLS_PER_CUBE * tissue.measures.volume
    if size and room / size**3 > MAX_CELLS:
        raise InputError(f"this size would give more than {MAX_CELLS:,} cells; choose a larger one", "geometry.size")
    smallest, longest = np.cbrt(room / np.array([MOST_CELLS, FEWEST_CELLS]))
    tried = list[_Result]()
    for attempt in _attempts(tissue, longest):
        sheeted, claims = partition(attempt.background, tissue.claims, tissue.resolution, attempt.has_own_wall)
        cut = _Result.of(replace(sheeted.mesh, cell_data={}), tissue)
        is_last = attempt.growth * len(sheeted.mesh.cells) > MOST_CUT
        if attempt.has_own_wall and len(tissue.claims) == 1 and cut.is_good and not size:
            return cut  # MMG would keep its vertices, and cost more than it saves
        if cut.misfit > HOPELESS and attempt.growth and not is_last:
            continue
        if not any(_outdoes(each, cut) for each in tried):
            sheeted = _improved(sheeted, float(np.clip(size or longest, smallest, longest)), attempt)
            tried.append(_Result.of(with_curved_faces(sheeted, claims), tissue))
            *earlier, latest = tried
            has_stalled = attempt.is_repeat and earlier and latest.misfit > STALLED * earlier[-1].misfit
            if latest.is_good or (has_stalled and not latest.faults):
                break
        if is_last:
            break
    return min(tried, key=lambda each: (len(each.faults), each.misfit))


def _outdoes(result: _Result, cut: _Result) -> bool:
    """Whether nothing can be gained by going on with a cut mesh. Neither MMG nor curving mends a fault."""
    return len(result.faults) + (result.misfit > 1) <= len(cut.faults)


def _attempts(tissue: Tissue, longest: float) -> Iterator[_Attempt]:
    coarsest, wall = max(longest / EDGE, np.cbrt(np.prod(tissue.high - tissue.low) / MOST_CUBES)), tissue.wall

    def octree(interfaces: Sequence[Samples]) -> Octree:
        return Octree(tissue.low, tissue.high, coarsest, tissue.finest, interfaces)

    def own_vertices() -> Iterator[_Attempt]:
        if wall and len(wall.points) <= MOST_POINTS:
            lattice = octree(tissue.interfaces).mesh(DIVISIONS[0])
            yield _Attempt(delaunay_mesh(wall, lattice, tissue.resolution.touching / 10), FINE_RIDGE, has_own_wall=True)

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
    mesh, sizes = sheeted.mesh, np.full(len(sheeted.mesh.points), longest)
    cells, faces = np.nonzero(sheeted.sheets)
    np.minimum.at(
        sizes, vertices := mesh.cells[cells[:, None], FACES[faces]], EDGE * mesh.cell_data["size"][cells, None]
    )
    sheeted = sheeted._replace(mesh=replace(mesh, cell_data={}))
    sizes = _for_layers(sheeted, sizes, IN_A_LAYER[attempt.is_repeat])
    sizes[vertices] *= attempt.fineness
    return remeshed(sheeted, sizes, hausd=WANDER, ar=attempt.ridge)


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
