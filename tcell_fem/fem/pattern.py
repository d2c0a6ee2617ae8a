"""The sparsity pattern that all of a space's cell matrices share."""

import numpy as np
from scipy.sparse import coo_array, csr_array

from tcell_fem.arrays import Array
from tcell_fem.fem.space import Space


class Pattern:
    """Gives each pair of nodes that share a cell one slot, in which their entry is summed once for both triangles."""

    def __init__(self, space: Space) -> None:
        self._slots = space.pair_numbers()
        self.count = int(self._slots.max()) + 1
        i, j = np.triu_indices(space.dofs.shape[1])
        dofs, ends = space.dofs.astype(np.int32), np.empty((self.count, 2), dtype=np.int32)
        # Both ends of a pair move as one word.
        ends.view(np.int64)[self._slots, 0] = np.take(dofs, np.column_stack([i, j]).ravel(), axis=1).view(np.int64)
        off = np.flatnonzero(ends[:, 0] != ends[:, 1]).astype(np.int32)
        slots = np.append(np.arange(self.count, dtype=np.int32), off)
        rows, columns = np.append(ends[:, 0], ends[off, 1]), np.append(ends[:, 1], ends[off, 0])
        # Going by way of columns sorts each row by counting, which is quicker than comparing.
        unsorted = coo_array((slots, (rows, columns)), shape=(space.size,) * 2)
        unsorted.has_canonical_format = True  # no entry is repeated
        self._layout = unsorted.tocsc().tocsr()

    def slots(self, cells: Array) -> Array:
        """(cells, entries of the upper triangle)"""
        return self._slots[cells]

    def matrix(self, sums: Array) -> csr_array:
        layout = self._layout
        return csr_array((sums.take(layout.data), layout.indices, layout.indptr), shape=layout.shape)
