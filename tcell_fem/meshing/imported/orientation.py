"""Which side of each sheet is tissue, by the even-odd rule: a ray from tissue meets an odd number of walls."""

from itertools import chain

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.mesh.triangles import areas_of, normals_of
from tcell_fem.meshing.imported.shells import Sheets, best_choice, clusters

CROSSING = (
    "two of its closed surfaces cross or overlap each other; join them with a Boolean union, or use geometry.surfaces"
)
_CONTACT = 1e-6  # of the diagonal: sheets this close lie on each other, to the rounding of single precision
_MAX_SHELLS = 1000
_RAYS = 24  # from each sheet
_BATCH = 2000  # triangles at a time, which bounds the memory when they are long and thin
# Rays run along this frame's third axis from this point of a triangle. Neither lines up with any grid.
_FRAME = Rotation.from_rotvec([0.7390851, -0.5671433, 0.3183099]).as_matrix()
_START = np.array([0.3010300, 0.3678794, 0.3310906])


def cone_volumes(corners: Array) -> Array:
    """The signed volumes between the origin and triangles, which add up to what a closed surface holds."""
    return np.einsum("ij,ij->i", np.cross(corners[:, 0], corners[:, 1]), corners[:, 2]) / 6


def flat(corners: Array) -> Array:
    """Whether each triangle has collapsed onto a line."""
    return areas_of(corners) <= _CONTACT * np.linalg.norm(corners - np.roll(corners, 1, axis=1), axis=2).max(axis=1) / 2


def enclosed(probes: Array, corners: Array) -> Array:
    """Whether each triangle of `probes` lies inside the closed surface `corners`."""
    rays, _, touching = _hits(probes, corners)
    return np.bincount(rays[~touching], minlength=len(probes)) % 2 == 1


def outward(corners: Array, sheets: Sheets, may_cross: bool = False) -> tuple[Array, int]:
    """For each triangle 1, -1 to turn it over, or 0 if it lies on others and bounds nothing; and how many cavities."""
    rims = sheets.rims(sheets.turns)
    shells = clusters(rims)  # a shell is one closed sheet, or several that close each other
    if shells.max() >= _MAX_SHELLS:
        raise InputError(f"it has {shells.max() + 1:,} separate surfaces; remove the specks, and keep the tissue")
    starts, crossings = _survey(corners, sheets, shells)
    origins = sheets.numbers[starts]
    seen = np.bincount(origins, minlength=sheets.count)

    inside = crossings.tocoo()
    others = (inside.data % 2 == 1) & (inside.col != shells[origins[inside.row]])
    pairs, counts = np.unique(origins[inside.row[others]] * _MAX_SHELLS + inside.col[others], return_counts=True)
    if not (nested := counts == seen[pairs // _MAX_SHELLS]).all() and not may_cross:
        raise InputError(CROSSING)

    volumes, sizes = sheets.total(sheets.turns * cone_volumes(corners)), sheets.total(areas_of(corners))
    facing = np.sign(normals_of(corners[starts]) @ _FRAME[2]) * sheets.turns[starts]
    votes = np.bincount(origins, facing * (-1.0) ** crossings.sum(axis=1), sheets.count)
    # A closed sheet's volume tells its outside even where it passes through itself, which misleads a ray.
    depths = np.bincount(pairs[nested] // _MAX_SHELLS, minlength=sheets.count)
    signs = _closing(rims, np.where(np.bincount(shells)[shells] == 1, np.sign(volumes) * (-1) ** depths, votes))

    covered = np.flatnonzero(seen == 0)
    if len(covered):
        stacks = clusters(rims[:, covered])
        gather = csr_array((signs[covered], (np.arange(len(covered)), stacks)))
        closed = abs(rims[:, covered] @ gather).sum(axis=0) == 0
        if (closed & (np.abs(volumes[covered] @ gather) > _CONTACT * (sizes[covered] @ abs(gather)))).any():
            raise InputError(CROSSING)
        signs[covered[closed[stacks]]] = 0
    return signs[sheets.numbers] * sheets.turns, int(np.count_nonzero(np.bincount(shells, signs * volumes) < 0))


def _closing(rims: csr_array, votes: Array) -> Array:
    """A sign for each sheet, such that their rims cancel, and that follows as many votes as it can."""
    signs = np.where(votes < 0, -1, 1)
    if not (rims @ signs).any():
        return signs
    choice = best_choice(votes, 2 * rims, rims.sum(axis=1), np.zeros(len(votes)), np.ones(len(votes)))
    if choice is None:
        raise InputError("the surface has no single inside, as it is twisted or has inner walls; repair it in MeshLab")
    return 2 * choice - 1


def _survey(corners: Array, sheets: Sheets, shells: Array) -> tuple[Array, csr_array]:
    """Some triangles of each sheet that lie on no other, and how often the ray from each crosses each shell."""
    usable = np.flatnonzero(~flat(corners))
    usable = usable[np.argsort(sheets.numbers[usable], kind="stable")]
    counts = np.unique(sheets.numbers[usable], return_counts=True)[1][:, None]
    spread = np.cumsum(counts)[:, None] - counts + np.arange(_RAYS) * (counts - 1) // (_RAYS - 1)
    starts = usable[np.unique(spread)]
    rays, met, touching = _hits(corners[starts], corners)
    clear = np.setdiff1d(np.arange(len(starts)), rays[touching & (met != starts[rays])])
    where = rays[~touching], shells[sheets.numbers[met[~touching]]]
    crossings = csr_array((np.ones(len(where[0]), dtype=int), where), shape=(len(starts), shells.max() + 1))
    return starts[clear], crossings[clear]


def _hits(probes: Array, corners: Array) -> tuple[Array, Array, Array]:
    """Pairs of a ray from one of `probes` and a triangle that it meets, and whether it does so at its very start."""
    starts, corners = _START @ probes @ _FRAME.T, corners @ _FRAME.T
    tree, found = KDTree(starts[:, :2]), []
    for first in range(0, len(corners), _BATCH):
        shadows = corners[first : first + _BATCH, :, :2]
        centres = shadows.mean(axis=1)
        near = tree.query_ball_point(centres, np.linalg.norm(shadows - centres[:, None], axis=2).max(axis=1))
        rays = np.fromiter(chain.from_iterable(near), dtype=int)
        met = first + np.repeat(np.arange(len(near)), [len(each) for each in near])
        x, y, z = np.moveaxis(corners[met] - starts[rays, None], 2, 0)
        weights = np.roll(x, -1, axis=1) * np.roll(y, 1, axis=1) - np.roll(x, 1, axis=1) * np.roll(y, -1, axis=1)
        through = (weights > 0).all(axis=1) | (weights < 0).all(axis=1)
        rays, met, weights = rays[through], met[through], weights[through]
        moments = (weights * z[through]).sum(axis=1)  # the distance along the ray, times twice the shadow's area
        touching = np.abs(moments) <= 2 * _CONTACT * areas_of(corners[met])
        ahead = touching | (moments * weights[:, 0] > 0)
        found.append((rays[ahead], met[ahead], touching[ahead]))
    rays, met, touching = map(np.concatenate, zip(*found, strict=True))
    return rays, met, touching
