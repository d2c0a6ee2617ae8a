"""Where to cut a mesh so that its regions show, and what each cut meets."""

from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.mesh.locate import Locator
from tcell_fem.mesh.tet_mesh import TetMesh, signed_volumes
from tcell_fem.mesh.tetrahedron import FACE_NODES, FIRST_FACE, shape_values
from tcell_fem.plot.slices import pixel_centres

PIXELS = 300
_CANDIDATES = 41  # planes along each axis. The middle one halves the mesh
_NEARLY = 0.93  # of the best view, which a plane nearer to the middle needs in order to be preferred
_STEPS = 4  # straight pieces along each edge of a curved face


class Section(NamedTuple):
    """The mesh where the coordinate `normal` (0, 1 or 2) equals `offset`."""

    normal: int
    offset: float
    regions: np.ma.MaskedArray  # the tag at each pixel across the mesh's bounds, masked outside the tissue
    lines: Array  # (lines, 2 ends, 2): the outlines of the regions
    line_regions: Array  # the tag of the region that each line bounds; of two, the higher
    line_patches: Array  # and of the patch that it lies on

    @property
    def across(self) -> list[int]:
        return [axis for axis in range(3) if axis != self.normal]


def sections(mesh: TetMesh) -> list[Section]:
    """Across z, y and x."""
    locator, (cells, faces) = Locator(mesh.nodes, mesh.cell_nodes), _outer_faces(mesh)
    nodes, found = mesh.nodes[mesh.cell_nodes[cells[:, None], FACE_NODES[faces]]], []
    for normal in (2, 1, 0):
        offset = _telling_offset(mesh, normal)
        points = pixel_centres(normal, offset, mesh.nodes.min(axis=0), mesh.nodes.max(axis=0), PIXELS)
        held, _, inside = locator(points.reshape(-1, 3), slack=1e-3)
        regions = np.ma.masked_array(mesh.regions[held], ~inside).reshape(points.shape[:2])
        lines, cut = _crossings(nodes, normal, offset)
        tags = mesh.regions[cells[cut]], mesh.patches[cells[cut], faces[cut]]
        found.append(Section(normal, offset, regions, np.delete(lines, normal, axis=-1), *tags))
    return found


def _telling_offset(mesh: TetMesh, normal: int) -> float:
    """The plane that shows most, if every region counts alike however small it is."""
    heights, volumes = mesh.points[mesh.cells, normal], signed_volumes(mesh.points, mesh.cells)
    low, high, which = heights.min(axis=1), heights.max(axis=1), np.unique(mesh.regions, return_inverse=True)[1]
    offsets = np.linspace(low.min(), high.max(), _CANDIDATES + 2)[1:-1]
    offsets = np.append(offsets, heights[volumes.argmax()].mean())  # which meets tissue, however scattered it is
    areas = np.array([np.bincount(which, volumes / (high - low) * ((low <= at) & (at < high))) for at in offsets])
    views = np.sqrt(areas / np.maximum(areas.max(axis=0), np.finfo(float).tiny)).sum(axis=1)
    good = offsets[views >= _NEARLY * views.max()]
    return float(good[np.abs(good - offsets[_CANDIDATES // 2]).argmin()])


def _outer_faces(mesh: TetMesh) -> tuple[Array, Array]:
    """As (cell, face of that cell): the wall, and each face between two regions, from the side of the higher tag."""
    lowest = np.full(mesh.cell_faces.max() + 1, mesh.regions.max())
    np.minimum.at(lowest, mesh.cell_faces, mesh.regions[:, None])
    outer = lowest[mesh.cell_faces] < mesh.regions[:, None]
    outer[mesh.wall] = True
    cells, faces = np.nonzero(outer)
    return cells, faces


def _crossings(faces: Array, normal: int, offset: float) -> tuple[Array, Array]:
    """The lines (lines, 2, 3) in which a plane cuts faces of six nodes, and the face that each is on."""
    heights = faces[..., normal] - offset
    near = np.flatnonzero(np.abs(heights).min(axis=1) <= np.ptp(heights, axis=1))
    corners = np.einsum("tcn,fnx->ftcx", _flat_triangles(), faces[near])
    above = corners[..., normal] > offset
    face, triangle, start = np.nonzero(above != np.roll(above, -1, axis=-1))  # two edges of each triangle that is cut
    a, b = corners[face, triangle, start], corners[face, triangle, (start + 1) % 3]
    ends = a + (b - a) * ((offset - a[:, normal]) / (b - a)[:, normal])[:, None]
    return ends.reshape(-1, 2, 3), near[face[::2]]


def _flat_triangles() -> Array:
    """(triangles, 3 corners, 6 nodes): the weights that divide a curved face into flat triangles."""
    steps = [(i, j) for i in range(_STEPS) for j in range(_STEPS - i)]
    upright = [[(i, j), (i + 1, j), (i, j + 1)] for i, j in steps]
    inverted = [[(i + 1, j), (i + 1, j + 1), (i, j + 1)] for i, j in steps if i + j < _STEPS - 1]
    u, v = np.moveaxis(np.array(upright + inverted) / _STEPS, -1, 0)
    return shape_values(np.stack([1 - u - v, u, v, 0 * u], axis=-1))[..., FIRST_FACE]
