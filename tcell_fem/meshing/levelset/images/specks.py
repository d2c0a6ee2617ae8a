"""Cleaning a label image: what is too small to mesh is given to what lies around it."""

from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.meshing.levelset.images.runs import Runs
from tcell_fem.meshing.levelset.partition import OUTSIDE

SPECK = 27  # voxels, or bins: a smaller piece or hole is left out
ISLAND = 1e-3  # of the tissue: a smaller piece that is apart from the rest is left out


class Removed(NamedTuple):
    islands: int
    holes: int
    share: float  # of the tissue's volume, in both
    specks: dict[int, int]  # by region


def cleaned(classes: Array, runs: Runs, tags: Array, bins: Array) -> Removed:
    """The image and its runs are changed in place.

    By class, `tags` has the tag, and `bins` the voxels in a bin. The first class's bin is that of all the tissue.
    """
    before = runs.values.copy()
    is_tissue = tags[runs.values] > OUTSIDE
    volume = runs.lengths[is_tissue].sum()
    pieces = runs.pieces(is_tissue, runs.links(diagonal=True))
    loose = runs.sizes(pieces)[pieces] < np.maximum(SPECK * bins[0], ISLAND * volume * is_tissue)
    islands = _absorbed(runs, loose & is_tissue, ~is_tissue)
    holes = _absorbed(runs, loose & ~is_tissue, is_tissue & ~loose)
    counts = [len(np.unique(pieces[chosen])) for chosen in (islands, holes)]

    kinds = tags[runs.values]
    pieces = runs.pieces(kinds, runs.links(diagonal=True))
    small = (kinds > OUTSIDE) & (runs.sizes(pieces)[pieces] < SPECK * bins[runs.values])
    gone = _absorbed(runs, small, (kinds > OUTSIDE) & ~small)
    specks = {tag: len(np.unique(pieces[gone & (kinds == tag)])) for tag in np.unique(kinds[gone]).tolist()}

    runs.paint(classes, runs.values != before)
    return Removed(counts[0], counts[1], float(runs.lengths[islands | holes].sum() / volume), specks)


def _absorbed(runs: Runs, doomed: Array, heirs: Array) -> Array:
    """Which of the `doomed` runs have taken the value of an heir beside them, and so become heirs in turn."""
    if not doomed.any():
        return doomed
    links = [np.array(pairs)[:, doomed[pairs[0]] | doomed[pairs[1]]] for pairs in runs.links(diagonal=False)]
    takers, givers = np.hstack([*links, *(pairs[::-1] for pairs in links)])
    left, heirs = doomed.copy(), heirs.copy()
    while (ready := left[takers] & heirs[givers]).any():
        runs.values[takers[ready]] = runs.values[givers[ready]]
        left[takers[ready]], heirs[takers[ready]] = False, True
    return doomed & ~left
