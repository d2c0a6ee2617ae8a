"""What changes when the sheets of a fitted mesh move to the true level sets, by Hadamard's formula.

Where the level lies a gap δ inside an element, the other side's coefficient c′ holds in that gap in place of c. A mass
matrix gains δ(c′ − c). A stiffness matrix gains that along the sheet, and δc²(1/c − 1/c′) across it, since there it is
the flux that is continuous. On the wall, elements are triangles and sheets are lines.
"""

from collections.abc import Iterator

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.coefficients.terms import Term
from tcell_fem.coefficients.wall_limit import WallPoints
from tcell_fem.fem.coefficients import Coefficients
from tcell_fem.fem.quadrature.rules import conical_product
from tcell_fem.fem.space import Space
from tcell_fem.fem.tet_space import TetSpace
from tcell_fem.mesh import lagrange
from tcell_fem.mesh.fitted import FittedMesh
from tcell_fem.mesh.sample import Sample
from tcell_fem.mesh.tetrahedron import SLOPES
from tcell_fem.model import Formula

LEAST_SINE = 0.01  # between a level and the wall: the gap along the wall is that across the level, over this
NO_GAP = 1e-12  # of the domain: rounding


def sheet_humps(space: Space) -> Array:
    """The bubbles that are the humps of faces in a sheet."""
    if not (isinstance(space, TetSpace) and isinstance(mesh := space.mesh, FittedMesh)):
        return np.zeros(0, dtype=int)
    faces = mesh.ascending[0][:, lagrange.entities(3)[10:14]]
    near = np.isin(faces, np.nonzero(mesh.in_sheets)[0]).all(axis=2)
    return space.humps[near][(mesh.in_sheets[faces[near]].sum(axis=1) == 3).any(axis=1)]


def sheet_changes(space: Space, coefficients: Coefficients, term: Term) -> Iterator[tuple[Array, Array, Array]]:
    """Elements beside sheets: their cells and nodes, and by how much their true matrices exceed the term's own."""
    mesh = space.mesh
    assert isinstance(mesh, FittedMesh)
    sided = (mesh.jumps.levels.formulas.get(f.field) for f in term.factors if isinstance(f.field, Formula))
    if not (levels := sorted({level for each in sided if each for level in each.levels})):
        return
    blocks = [make() for make in (space.cell_blocks() if term.patch is None else space.wall_blocks(term.patch))]
    cells, dofs = np.concatenate([block.cells for block in blocks]), np.vstack([block.dofs for block in blocks])
    corners = 4 if term.patch is None else 3
    within = mesh.in_sheets[:, levels][dofs[:, :corners]] & (mesh.sides[:, levels][cells, None] != 0)
    within_facet = within.sum(axis=1) == corners - 1
    for corner in range(corners):
        crossed = np.zeros((len(cells), mesh.sides.shape[1]), dtype=bool)
        crossed[:, levels] = within_facet & ~within[:, corner]
        if len(chosen := np.flatnonzero(crossed.any(axis=1))):
            kept, changes = _changes(space, coefficients, term, cells[chosen], dofs[chosen], corner, crossed[chosen])
            if len(kept):
                yield cells[chosen[kept]], dofs[chosen[kept]], changes


def _changes(
    space: Space, coefficients: Coefficients, term: Term, cells: Array, dofs: Array, corner: int, crossed: Array
) -> tuple[Array, Array]:
    """Of those elements that have any, from the facet opposite one corner, beyond which these levels are `crossed`."""
    mesh, dimension = space.mesh, 3 if term.patch is None else 2
    assert isinstance(mesh, FittedMesh)
    where, weights = conical_product(dimension - 1, space.degree + 2)
    where = np.insert(where, corner, 0, axis=1)
    shapes, slopes, nodes = (
        lagrange.values(where, space.degree),
        lagrange.slopes(where, space.degree),
        space.nodes[dofs],
    )

    rows = slopes.mT @ (nodes - nodes[:, :1])[:, None]
    if dimension == 2:
        normals = np.cross(rows[..., 0, :], rows[..., 1, :])[..., None, :]
        rows = np.concatenate([rows, normals / np.linalg.norm(normals, axis=-1, keepdims=True)], axis=-2)
    duals = np.linalg.inv(rows)[..., :dimension]
    steepness = np.linalg.norm(inwards := duals @ SLOPES[corner, :dimension], axis=-1)
    inwards /= steepness[..., None]

    sample = Sample(shapes @ nodes, cells, dofs[:, : dimension + 1], np.broadcast_to(where, (len(cells), *where.shape)))
    sides = mesh.sides[cells]
    own, other = (coefficients(term, mesh, sample._replace(sides=s)) for s in (sides, np.where(crossed, -sides, sides)))
    gaps = _gaps(mesh, sample, inwards, crossed.argmax(axis=1))
    kept = np.flatnonzero((np.abs(gaps).max(axis=1) > NO_GAP * mesh.jumps.extent) & (own != other).any(axis=1))
    volumes = (gaps * weights * steepness * np.abs(np.linalg.det(rows)))[kept]
    own, other = own[kept], other[kept]
    if term.form == "mass":  # the element on the other side has the other half
        return kept, (shapes.T * (volumes * (other - own) / 2)[:, None]) @ shapes

    volumes *= other / (own + other) * (other - own)  # the flux is better known on the slower side
    gradients = duals[kept] @ slopes.mT
    across = inwards[kept, :, None] @ gradients
    weighted = volumes[..., None, None] * (
        gradients + (own / other - 1)[..., None, None] * inwards[kept, ..., None] * across
    )
    stacked = -1, 3 * len(where), dofs.shape[1]
    return kept, weighted.reshape(stacked).mT @ gradients.reshape(stacked)


def _gaps(mesh: FittedMesh, sample: Sample, inwards: Array, levels: Array) -> Array:
    """How far each point is from its element's level, in that direction."""
    wall = WallPoints.of(mesh, sample, mesh.jumps.touching)
    points, gaps = sample.points if wall is None else wall.points, np.zeros(sample.points.shape[:-1])
    for level in np.unique(levels).tolist():
        own = levels == level
        distances, normals = mesh.jumps.level_set(level).distances_and_normals(points[own])
        sines = np.maximum(np.abs((normals * inwards[own]).sum(axis=-1)), LEAST_SINE)
        gaps[own] = -mesh.sides[sample.cells[own], level, None] * distances / sines
    return np.nan_to_num(gaps)
