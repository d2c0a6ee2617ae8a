"""The sparsity pattern that all of a space's cell matrices share."""

import numpy as np
from scipy.sparse import coo_array, csr_array

from tcell_fem.arrays import Array
from tcell_fem.fem.space import Space


class Pattern:
    """Gives each pair of nodes that share a cell one slot, in which their entry is summed once for both triangles."""

    def __init__(self, space: Space) -> None:
        i, j = np.triu_indices(space.dofs.shape[1])
        a, b = space.dofs[:, i], space.dofs[:, j]
        pairs, slots = np.unique(np.minimum(a, b) * space.size + np.maximum(a, b), return_inverse=True)
        self._slots, self.count = slots.reshape(a.shape), len(pairs)
        low, high = (part.astype(np.int32) for part in np.divmod(pairs, space.size))
        off = np.flatnonzero(low != high)
        places = np.append(high[off], low), np.append(low[off], high)
        self._layout = coo_array((np.append(off, np.arange(self.count)), places), shape=(space.size,) * 2).tocsr()

    def slots(self, cells: Array) -> Array:
        """(cells, entries of the upper triangle)"""
        return self._slots[cells]

    def matrix(self, sums: Array) -> csr_array:
        layout = self._layout
        return csr_array((sums[layout.data], layout.indices, layout.indptr), shape=layout.shape)
