"""A survey of a speckled image, which averages it over each element where sampling would be too noisy.

Every lump of the image is given to the element that holds it. So no mass is lost or counted twice, and the error is
only that of moving each by less than its own length.
"""

from collections.abc import Callable

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.coefficients.voxels.field import VoxelField
from tcell_fem.coefficients.voxels.lumps import Lumps, lumps_of
from tcell_fem.fem.quadrature.moment_fit import moments_of
from tcell_fem.fem.quadrature.survey import Survey
from tcell_fem.fem.tet_space import TetSpace
from tcell_fem.mesh import jacobian, lagrange
from tcell_fem.mesh.locate import Locator
from tcell_fem.mesh.sample import Sample
from tcell_fem.mesh.tet_mesh import TetMesh, signed_volumes
from tcell_fem.mesh.tetrahedron import SLOPES

LUMPS_ACROSS = 4.0  # a quadratic element, at least: that is from 11 to 85 in it
_STEPS = 4  # of a walk, after which hardly a point is left
_LUMPS_AT_ONCE = 20_000  # so that their monomials stay in the cache


def survey_voxels(field: VoxelField, factor: Callable[[Sample], Array], mesh: TetMesh, release: Array | None) -> Survey:
    """Of the field times a smooth `factor`, in every cell."""
    space, rng, degree = TetSpace(mesh), np.random.default_rng(len(mesh.cells)), mesh.degree
    locate, volumes = Locator(space.nodes, space.dofs), signed_volumes(mesh.points, mesh.cells)
    sizes = np.cbrt(6 * volumes) * 3 / (degree + 1)  # of the quadratic elements that resolve as much
    lumps = lumps_of(field, lambda points: sizes[locate.tree.query(points)[1]] / LUMPS_ACROSS, rng)
    if mesh.semi_axes is not None:  # a point outside takes far longer to rule out than one inside does to find
        within = np.linalg.norm(lumps.points / mesh.semi_axes, axis=1) < 1
        lumps = Lumps(*(each[within] for each in lumps))
    cells, where, inside = locate(lumps.points, likely=_likely_cells(space, locate, lumps.points))
    order = np.flatnonzero(inside)[np.argsort(cells[inside], kind="stable")]
    cells, where, (points, masses, lengths, on_wall) = cells[order], where[order], (each[order] for each in lumps)
    scale = factor(Sample(points[:, None], cells, space.dofs[cells, :4], where[:, None]))[:, 0]
    masses *= scale

    def means(by_lump: Array) -> Array:
        return np.bincount(cells, by_lump, len(volumes)) / volumes

    # A lump moves by 1/√12 of its length along a gradient, and the solution may change by its own size across an
    # element. One that the wall crosses is in or out by chance, with a variance of 1/3 of its square if it is in.
    variance = means(masses**2 * ((lengths / sizes[cells]) ** 2 / 12 + on_wall / 3)) / volumes
    finest_seen = sizes / 3  # by the bubbles, which are cubic
    oscillation = np.maximum(means(masses * scale * field.response(points, finest_seen[cells])), 0)
    near_release = np.zeros(len(volumes))
    if release is not None:
        cell = locate.tree.query(release)[1]
        nearest = np.linalg.norm(points - release, axis=1).argmin()
        near_release[cell] = scale[nearest] * field.response(release[None], finest_seen[[cell]])[0] / volumes[cell]

    error, zeros = np.sqrt(variance) * rng.choice([-1, 1], len(volumes)), np.zeros(len(volumes))
    moments = _moments(space, volumes, cells, where, masses)
    return Survey(np.arange(len(volumes)), zeros, moments, error, zeros, oscillation, near_release)


def _moments(space: TetSpace, volumes: Array, cells: Array, where: Array, masses: Array) -> Array:
    """A survey's are over the reference cell, so each mass is divided by the volume that the map gives it there."""
    degree, curved = space.degree, space.mesh.curved
    slopes = lagrange.slopes(lagrange.lattice(3, degree + 1) / (degree + 1), degree)
    stretch = np.abs(jacobian.measure(jacobian.tangents(space.nodes[space.dofs], slopes))) / 6
    starts, found = np.searchsorted(cells, np.arange(len(volumes) + 1)), []
    for some in np.array_split(np.arange(len(volumes)), min(1 + len(cells) // _LUMPS_AT_ONCE, len(volumes))):
        part = slice(starts[some[0]], starts[some[-1] + 1])
        local, bent = volumes[cells[part]], curved[cells[part]]
        local[bent] = np.einsum("pn,pn->p", lagrange.values(where[part][bent], degree + 1), stretch[cells[part][bent]])
        found.append(moments_of(where[part], masses[part] / local, starts[some] - part.start, degree))
    return np.concatenate(found)


def _likely_cells(space: TetSpace, locate: Locator, points: Array) -> Array:
    """By a walk from the nearest cell, through the face that each point is furthest beyond, as if all were flat."""
    faces = np.take_along_axis(space.mesh.cell_faces, np.argsort(space.mesh.cells, axis=1), axis=1)
    own = np.broadcast_to(np.arange(len(faces))[:, None], faces.shape)
    both = np.bincount(faces.ravel(), own.ravel())[faces].astype(int)
    beyond = np.where(np.bincount(faces.ravel())[faces] == 2, both - own, own)
    corners = space.nodes[space.dofs[:, :4]]
    middles, inverses = corners.mean(axis=1), np.linalg.inv(SLOPES[:4].T @ corners) @ SLOPES[:4].T
    cells, going = locate.tree.query(points)[1], np.arange(len(points))
    for _ in range(_STEPS):
        where = np.einsum("px,pxk->pk", points[going] - middles[cells[going]], inverses[cells[going]]) + 0.25
        going, face = going[outside := where.min(axis=1) < 0], where[outside].argmin(axis=1)
        cells[going] = beyond[cells[going], face]
    return cells
