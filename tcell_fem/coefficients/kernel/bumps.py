"""Where a kernel density varies on the scale of its bandwidth, and by how much."""

from collections.abc import Callable

import numpy as np
import scipy

from tcell_fem.arrays import Array

REACH = 5.0  # bandwidths, at which a bump has fallen to 4e-6 of its height
_OVERLAP = np.sqrt(2 * np.pi)  # bandwidths: the side of the cube that has a bump's volume
_NOISE_PEAK = 1.5  # times √n bumps is four standard deviations of the sum of n scattered ones


class Bumps:
    """The cells, in classes by the amplitude of the density around them, with a tree for each class."""

    def __init__(self, sites: Array, weights: Array, bandwidth: float, density: Callable[[Array], Array]) -> None:
        self.reach = REACH * bandwidth
        _, box = np.unique(_boxes(sites, _OVERLAP * bandwidth), return_inverse=True)
        # Cells scattered over a bump's volume add up like noise, but cells in one place add up in full.
        overlapping, filled = np.bincount(box, weights)[box], np.bincount(box)[box]
        share = np.where(filled < _OVERLAP**3 / 2, filled, overlapping / _NOISE_PEAK**2) ** -0.5
        classes = np.ceil(np.log2(np.maximum(density(sites) * share, 1e-12)))
        self.trees = [
            (2.0**power, scipy.spatial.KDTree(sites[classes == power], balanced_tree=False))
            for power in np.unique(classes)[::-1]
        ]

    def within(self, centres: Array, radii: Array) -> Array:
        """The largest amplitude within reach of each ball, rounded up to a power of two."""
        amplitudes, reach = np.zeros(len(centres)), radii + self.reach
        sizes = np.ceil(np.log2(reach))
        for size in np.unique(sizes):  # a search is quick only if it is bounded
            left = np.flatnonzero(sizes == size)
            bound = reach[left].max()
            for amplitude, tree in self.trees:
                near = tree.query(centres[left], distance_upper_bound=bound)[0] <= reach[left]
                amplitudes[left[near]] = amplitude
                left = left[~near]
        return amplitudes


def thinned(positions: Array, bandwidth: float) -> tuple[Array, Array]:
    """One cell from each cube of side `bandwidth` that has any, and how many it speaks for."""
    _, first, weights = np.unique(_boxes(positions, bandwidth), return_index=True, return_counts=True)
    return positions[first], weights


def _boxes(points: Array, side: float) -> Array:
    """A number for the cube of a lattice that holds each point."""
    index = ((points - points.min(axis=0)) / side).astype(np.int64)
    return np.ravel_multi_index(tuple(index.T), tuple(index.max(axis=0) + 1))
