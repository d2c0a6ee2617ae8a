"""One volume of an image file, as every format gives it."""

from dataclasses import dataclass, field

import numpy as np

from tcell_fem.arrays import Array


@dataclass(frozen=True, eq=False)
class Image:
    """Voxels, and where they are."""

    values: Array  # indexed [k, j, i], in C order
    affine: Array  # (4, 4): from (i, j, k, 1) of a voxel's centre to x, y, z in metres
    names: dict[int, str] = field(default_factory=dict)  # of the labels, where the file gives them
    notes: tuple[str, ...] = ()  # what a user should know about how it was read
    space: str = ""  # where x, y and z point in the body, such as "LPS" or "RAS", if the file says
    scale: tuple[float, float] | None = None  # the slope and intercept that were applied to stored whole numbers
    listed: frozenset[int | str] = frozenset()  # the values that a study declares to be labels

    @property
    def voxel(self) -> Array:
        """The lengths of a voxel's edges along i, j and k, in metres."""
        return np.linalg.norm(self.affine[:3, :3], axis=0)

    def from_corners(self, metres: float) -> Array:
        """(4, 4): from (k, j, i, 1), counted from the outer corner of the first voxel, to lengths in this unit."""
        to_space = self.affine[:, [2, 1, 0, 3]]
        to_space[:3] /= metres
        to_space[:3, 3] -= to_space[:3, :3].sum(axis=1) / 2
        return to_space
