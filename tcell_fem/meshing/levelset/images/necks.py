"""Necks: voxels that join two parts of their region which are otherwise apart nearby, as a slit or a pinhole does.

To close one need not change the number of pieces, or any volume by much. Yet it may stop most of the T cells.
"""

import numpy as np
from scipy.spatial import KDTree

from tcell_fem.arrays import Array
from tcell_fem.mesh.graphs import components

_STEPS = np.vstack([np.eye(3, dtype=int), -np.eye(3, dtype=int)])
_TOUCHING = 1.8  # voxels that share a corner are closer than this


def clusters(voxels: Array) -> Array:
    """The number of each of (n, axes) voxels' connected cluster, if a corner joins two."""
    if not len(voxels):
        return np.zeros(0, dtype=int)
    return components(KDTree(voxels).query_pairs(_TOUCHING, output_type="ndarray").T, len(voxels))


def necks(inside: Array, lost: Array) -> list[Array]:
    """Of the (n, 3) voxels that a mask has `lost`, the clusters that border on the rest of it in separate places."""
    numbers = clusters(lost)
    beside = (lost[:, None] + _STEPS).reshape(-1, 3).clip(0, np.array(inside.shape) - 1)
    flat_beside, flat_lost = (np.ravel_multi_index(tuple(each.T), inside.shape) for each in (beside, lost))
    is_kept = inside[tuple(beside.T)] & ~np.isin(flat_beside, flat_lost)
    borders = np.unique(np.column_stack([numbers.repeat(len(_STEPS)), beside])[is_kept], axis=0)
    first_of_places = np.unique(clusters(borders * [2, 1, 1, 1]), return_index=True)[1]  # those of two are apart
    places = np.bincount(borders[first_of_places, 0])
    order = np.argsort(numbers, kind="stable")
    by_cluster = np.split(lost[order], np.bincount(numbers).cumsum()[:-1])
    return [by_cluster[number] for number in np.flatnonzero(places > 1)]
