"""From the surface elements of a file to closed shells of triangles that face away from the tissue."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from tcell_fem.arrays import Array, position
from tcell_fem.errors import InputError
from tcell_fem.mesh.graphs import components
from tcell_fem.mesh.triangles import areas_of
from tcell_fem.meshing.imported.orientation import CROSSING, cone_volumes, enclosed, flat, outward
from tcell_fem.meshing.imported.shells import Sheets, wall
from tcell_fem.readers.listing import MeshListing, row_numbers

_WELD = 1e-7  # of the diagonal: vertices this close are one
_SMALL_HOLE, _ALL_HOLES = 0.02, 0.05  # of the area: how a hole is closed then changes the volume by about 0.1%
_SAME_AREA = 1e-9  # fans whose areas differ by less than this fraction differ by rounding


@dataclass(frozen=True)
class Surface:
    points: Array  # centred, and in units of the diagonal of their bounding box
    triangles: Array  # anticlockwise from outside the tissue
    centre: Array
    scale: float
    cavities: int
    cancelled: float  # the area of the file's faces that lie back to back, and are no part of the wall
    holes: tuple[float, ...] = ()  # the area of each that was closed

    @property
    def volume(self) -> float:
        return cone_volumes(self.points[self.triangles]).sum()

    @property
    def area(self) -> float:
        return areas_of(self.points[self.triangles]).sum()


def closed_surface(listing: MeshListing, lenient: bool = False) -> Surface:
    """If `lenient`, small holes are closed, and shells that cross each other are all tissue."""
    polygons = _polygons(listing)
    used = np.unique(np.concatenate([nodes.ravel() for nodes in polygons]))
    low, high = listing.points[used].min(axis=0), listing.points[used].max(axis=0)
    centre, scale = (low + high) / 2, float(np.linalg.norm(high - low))
    points, vertices = _welded((listing.points[used] - centre) / scale)
    given = np.vstack([_fans(points, vertices[np.searchsorted(used, nodes)]) for nodes in polygons])
    given = given[np.diff(np.sort(given, axis=1), axis=1).all(axis=1)]
    if not len(given):
        raise InputError("none of its faces has any area; export it again")

    distinct, kept = _without_twins(points, given, lenient)
    triangles, holes = distinct[kept], np.zeros(0)
    if lenient and len(triangles):
        points, triangles, holes = _capped(points, triangles, lambda point: position(point * scale + centre))
    sheets = Sheets(triangles)
    _refuse_open(sheets, points * scale + centre)
    turns, cavities = outward(points[triangles], sheets, lenient)
    triangles = np.where(turns[:, None] < 0, triangles[:, ::-1], triangles)[turns != 0]
    cancelled = areas_of(points[distinct]).sum() + holes.sum() - areas_of(points[triangles]).sum()
    used, triangles = np.unique(triangles, return_inverse=True)
    return Surface(points[used], triangles.reshape(-1, 3), centre, scale, cavities, cancelled, tuple(holes))


def _polygons(listing: MeshListing) -> list[Array]:
    for (kind, _), _ in listing.elements(2):
        if kind not in ("triangle", "quad", "polygon"):
            raise InputError(f"a surface of {kind} elements is not supported; mesh its volume, or use flat triangles")
    if not (polygons := [nodes for (_, nodes), _ in listing.elements(2) if nodes.shape[1] >= 3]):
        raise InputError("none of its faces has three corners; export it again")
    return polygons


def _welded(points: Array) -> tuple[Array, Array]:
    """The distinct vertices, and which of them each point is."""
    points, same = np.unique(points, axis=0, return_inverse=True)
    close = components(KDTree(points).query_pairs(_WELD, output_type="ndarray").T, len(points))
    return points[np.unique(close, return_index=True)[1]], close[same.ravel()]


def _fans(points: Array, polygons: Array) -> Array:
    """Polygons as fans of triangles, cut alike whichever way round they are listed."""
    count, corners = polygons.shape
    if corners == 3:
        return polygons
    fans = (np.arange(corners)[:, None, None] + [[0, i, i + 1] for i in range(1, corners - 1)]) % corners
    spans = np.array([areas_of(points[polygons[:, fan].reshape(-1, 3)]).reshape(count, -1).sum(1) for fan in fans]).T
    within = spans <= (1 + _SAME_AREA) * spans.min(axis=1, keepdims=True)  # one that strays outside has more area
    apexes = np.where(within, polygons, len(points)).argmin(axis=1)
    return polygons[np.arange(count)[:, None, None], fans[apexes]].reshape(-1, 3)


def _without_twins(points: Array, given: Array, lenient: bool) -> tuple[Array, Array]:
    """The distinct triangles, and which of them are the wall."""
    first, same = row_numbers(given)
    distinct, senses = given[first], np.sign(np.roll(given, -1, axis=1) - given).sum(axis=1)
    copies, net = np.bincount(same), np.bincount(same, senses * senses[first][same]).astype(int)
    layers = np.gcd.reduce(copies)  # the whole surface may be given twice
    corners, sheets = points[distinct], Sheets(distinct)
    slivers = flat(corners)
    kept = wall(sheets, copies // layers, net, slivers)
    if not kept.any():
        return distinct, ~kept

    # A shell of opposite twins within the tissue is a cavity and the body that fills it.
    twinned = (sheets.total((net != 0) | (copies == layers)) == 0) & (abs(sheets.rims()).sum(axis=0) == 0)
    if (filled := kept & twinned[sheets.numbers]).any() and (rest := kept & ~filled).any():
        outside = np.bincount(sheets.numbers[filled], ~enclosed(corners[filled], corners[rest]), sheets.count)
        kept &= ~filled | (outside[sheets.numbers] > 0)
    # Bodies that all face outwards, and share faces the same way round, overlap.
    shared = ~kept & ~slivers & (np.abs(net) == copies) & (copies > layers) & (not lenient)
    if shared.any() and not sheets.rims(net).sum(axis=1).any() and not enclosed(corners[shared], corners[kept]).all():
        raise InputError(CROSSING)
    return distinct, kept


def _capped(points: Array, triangles: Array, place: Callable[[Array], str]) -> tuple[Array, Array, Array]:
    """With a cone from each rim to its centre; and the cones' areas."""
    sheets = Sheets(triangles)
    rims = sheets.sides[sheets.first[sheets.sharing % 2 == 1]]
    holes = np.unique(components(rims.T, len(points))[rims[:, 0]], return_inverse=True)[1]
    centres = np.column_stack([np.bincount(holes, axis) / np.bincount(holes) for axis in points[rims].mean(axis=1).T])
    points, caps = np.vstack([points, centres]), np.column_stack([rims, len(points) + holes])
    sizes, whole = np.bincount(holes, areas_of(points[caps])), areas_of(points[triangles]).sum()
    if sizes.max(initial=0) > _SMALL_HOLE * whole or sizes.sum() > _ALL_HOLES * whole:
        raise InputError(
            f"the surface is not closed, and has no clear inside: its holes ({len(sizes):,}) are "
            f"{sizes.sum() / whole:.0%} of its area, the largest near {place(centres[sizes.argmax()])}. Holes of up to "
            f"{_SMALL_HOLE:.0%} each, and {_ALL_HOLES:.0%} in all, are closed; fill larger ones in MeshLab"
        )
    return points, np.vstack([triangles, caps]), sizes


def _refuse_open(sheets: Sheets, points: Array) -> None:
    for bad, fault, remedy in (
        (
            sheets.sharing == 1,
            "is not closed: it has {:,} open edges",
            "fill its holes (in MeshLab: Close Holes) and remove any loose flaps; geometry.surfaces closes small ones",
        ),
        (sheets.sharing % 2 == 1, "branches at {:,} edges, so it has no single inside", "remove its inner walls"),
    ):
        if bad.any():
            where = position(points[sheets.sides[sheets.first[bad.argmax()]]].mean(axis=0))
            raise InputError(f"the surface {fault.format(bad.sum())}, the first near {where}; {remedy}")
