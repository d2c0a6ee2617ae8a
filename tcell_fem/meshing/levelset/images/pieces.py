"""The connected pieces of a label image's regions, which of them touch, and where their voxels end."""

from collections.abc import Iterator

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.meshing.interfaces import Interfaces
from tcell_fem.meshing.levelset.images.runs import Links, Runs
from tcell_fem.meshing.levelset.images.specks import SPECK
from tcell_fem.meshing.levelset.partition import OUTSIDE
from tcell_fem.meshing.levelset.topology import NOWHERE, Contact, Topology

REACH = 2.0, 0.5  # of the search for a gap: the larger of so many voxels, and so much of the face's size
HALVINGS = 10


def image_topology(runs: Runs, tags: Array, voxel: Array) -> Topology:
    """`tags` has that of each class. T cells pass through faces, so a corner joins only a few voxels to a piece."""
    kinds = tags[runs.values]
    by_faces = runs.pieces(kinds, runs.links(diagonal=False))
    is_crumb = runs.sizes(by_faces)[by_faces] < SPECK

    def joining() -> Iterator[Links]:
        for one, other in runs.links(diagonal=True):
            joins = is_crumb[one] | is_crumb[other] | (by_faces[one] == by_faces[other])
            yield one[joins], other[joins]

    in_tissue = kinds > OUTSIDE
    numbers = runs.pieces(kinds, joining()) if is_crumb.any() else by_faces
    _, first, pieces = np.unique(numbers[in_tissue], return_index=True, return_inverse=True)
    owners = kinds - 1  # a patch's number in a `Contact`, or else the run's piece
    owners[in_tissue] = pieces

    def piece_at(points: Array, _: Array) -> Array:
        voxels = np.clip(np.floor(points / voxel).astype(int), 0, np.array(runs.shape) - 1)
        return np.maximum(owners[runs.at(voxels.T)], NOWHERE)

    middles = (runs.first_voxels.T + 0.5 + np.outer((runs.lengths - 1) / 2, [0, 0, 1]))[in_tissue] * voxel
    sizes = np.bincount(pieces, runs.lengths[in_tissue])
    centroids = np.column_stack([np.bincount(pieces, runs.lengths[in_tissue] * axis) / sizes for axis in middles.T])
    nearest = np.lexsort((np.linalg.norm(middles - centroids[pieces], axis=1), pieces))
    places = middles[nearest[np.searchsorted(pieces[nearest], np.arange(len(sizes)))]]

    touching, grazing = (_contacts(runs, owners, diagonal) for diagonal in (False, True))
    return Topology(kinds[in_tissue][first], sizes * voxel.prod(), places, touching, grazing, piece_at)


def _contacts(runs: Runs, owners: Array, diagonal: bool) -> set[Contact]:
    contacts = set[Contact]()
    least, span = owners.min(), np.ptp(owners) + 1
    for one, other in runs.links(diagonal):
        keys = np.unique((owners[one] - least) * span + owners[other] - least)
        for low, high in np.sort(np.column_stack(np.divmod(keys, span)) + least, axis=1).tolist():
            if high >= 0 and low != high:
                contacts.add((low, high) if low >= 0 else (high, low))
    for side, voxels in enumerate(runs.on_sides(), start=1):
        contacts |= {(piece, -1 - side) for piece in np.unique(owners[voxels > 0]).tolist() if piece >= 0}
    return contacts


def voxel_gaps(classes: Array, tags: Array, voxel: Array, faces: Interfaces, points: Array, normals: Array) -> Array:
    """How far along its normal each of (faces, points, 3) is from where the voxels change from one side to the other.

    Within reach, it is the length beyond the face that belongs on its near side, less the reverse.
    """
    own, other = np.maximum(faces.tags, OUTSIDE).T[..., None]
    across = np.linalg.norm(normals * voxel, axis=-1)
    reach = np.maximum(REACH[0] * across, REACH[1] * np.sqrt(faces.areas)[:, None])
    kinds, last = np.maximum(tags, OUTSIDE), np.array(classes.shape) - 1

    def kind_at(distances: Array) -> Array:
        voxels = np.clip(np.floor((points + distances[..., None] * normals) / voxel).astype(int), 0, last)
        return kinds[classes[tuple(np.moveaxis(voxels, -1, 0))]]

    gaps = np.zeros(points.shape[:2])
    for sense, misplaced in (1, own), (-1, other):
        low, high = np.zeros_like(reach), reach
        for _ in range(HALVINGS):  # from close by, lest the far side of a thin layer be taken for the near one
            middle = np.minimum((low + high) / 2, low + np.maximum(low, across / 2))
            goes_on = kind_at(sense * middle) == misplaced
            low, high = np.where(goes_on, middle, low), np.where(goes_on, high, middle)
        gaps += sense * np.where(low > 0, (low + high) / 2, 0)
    return gaps
