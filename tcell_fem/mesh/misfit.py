"""How a mesh's faces differ from the image or the surfaces that it was made from. Refinement does not change that."""

from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array


class Misfit(NamedTuple):
    """By *tile*: some neighbouring faces between the same two pieces, or of one piece on one patch of the wall."""

    interfaces: Array  # (tiles,): the same number for all those between the same two
    patches: Array  # (tiles,): −1 for those that are not on the wall
    probes: Array  # (tiles, 2, 3): a point just within either side. On the wall, both are inside
    normals: Array  # (tiles, 3): from the first side to the second
    areas: Array  # (tiles,)
    gaps: Array  # (tiles,): the mean distance from the faces to the source's surface, along the normal
    scatter: Array  # (tiles,): the standard error of that mean, since gaps can cancel by chance
    stretches: Array  # (tiles,): the relative area that its patch lacks
    depths: Array  # (tiles,): the gap that would change diffusion across it as much as ripples, and a patch's rim, may

    def placed(self, axes: Array, origin: Array | float = 0.0) -> "Misfit":
        """With the mesh turned, scaled alike in every direction, and moved."""
        scale = float(np.cbrt(abs(np.linalg.det(axes))))
        return self._replace(
            probes=self.probes @ axes.T + origin,
            normals=self.normals @ axes.T / scale,
            areas=self.areas * scale**2,
            gaps=self.gaps * scale,
            scatter=self.scatter * scale,
            depths=self.depths * scale,
        )
