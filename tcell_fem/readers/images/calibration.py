"""What a file says of its voxels' size and place, and the affine map that comes of it. No size is ever assumed."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.model.quantities import LENGTH_UNITS

ONES = "but a size of exactly 1 is also what programs write if they know none"
SAME_SIZE = 1e-3  # relative: sizes this close differ only in how many digits were typed or stored
PLAUSIBLE = (1e-12, 1.0)  # metres: no instrument has a voxel beyond these
_FLATTEST = 1e-3  # the volume of a voxel with edges of unit length, below which its axes lie in one plane
_MOST_ELONGATED = 200  # a voxel's longest side over its shortest: sections of 20 µm with pixels of 0.1 µm
_UNITS = LENGTH_UNITS | {"å": 1e-10, "angstrom": 1e-10, "pm": 1e-12}
_PRINTERS = ("inch", "inches")  # what a resolution of 72 or 300 dpi turns into


@dataclass(frozen=True, eq=False)
class Calibration:
    """The origin is held in voxels, so that it stays at its place in the image when `voxel` corrects their size."""

    sizes: Sequence[float | None] = (None, None, None)  # metres along i, j and k, where the file states them
    lack: str = "it states no voxel size"  # why a size is None
    directions: Array = field(default_factory=lambda: np.eye(3))  # the unit vectors of i, j and k, as columns
    origin: Sequence[float] = (0.0, 0.0, 0.0)  # the i, j and k at which x = y = z = 0
    doubts: Sequence[str] = ()  # about the sizes, for a user who does not give `voxel`
    space: str = ""

    @classmethod
    def of_axes(cls, steps: Array, first: Array, unit: float | None, space: str = "") -> "Calibration":
        """From a voxel's edges, as columns, and the first voxel's centre. Their `unit` is in metres, if it is known."""
        lengths = np.linalg.norm(steps, axis=0)
        if not (np.isfinite([*lengths, *first]).all() and abs(np.linalg.det(steps)) > _FLATTEST * lengths.prod()):
            raise InputError("the axes that it states do not span a volume; export it again")
        lack = f"it gives its voxels as {' × '.join(f'{length:.6g}' for length in lengths)}, but in no unit"
        sizes = [None if unit is None else unit * length for length in lengths]
        return cls(sizes, lack, steps / lengths, np.linalg.solve(steps, -first).tolist(), space=space)

    def doubted(self, *doubts: str) -> "Calibration":
        """Each doubt goes on from "its voxels are taken as 1 × 1 × 2 µm"."""
        return replace(self, doubts=(*self.doubts, *doubts))

    def contradicted(self, others: Sequence[float | None], used: str, unused: str) -> "Calibration":
        """With a doubt if another part of the header gives other sizes."""
        if not _differ(self.sizes, others):
            return self
        return self.doubted(f"by its {used}, but its {unused} gives {_shown(others)}")

    def affine(self, voxel: Sequence[float] | None) -> tuple[Array, list[str]]:
        """From (i, j, k, 1) to metres; and what a user should know."""
        stated = [size if size and PLAUSIBLE[0] <= size <= PLAUSIBLE[1] else None for size in self.sizes]
        if voxel is None and None in stated:
            cause = self.lack if None in self.sizes else f"its voxels of {_shown(self.sizes)} cannot be right"
            example = ", ".join('"… um"' if size is None else f'"{size * 1e6:.6g} um"' for size in stated)
            raise InputError(f"{cause}; give the size in x, y and z as voxel = [{example}]", "voxel")
        notes = []
        if voxel is None and (doubts := self.doubts or _doubts_of_shape(np.array(stated, dtype=float))):
            notes.append(
                f"its voxels are taken as {_shown(stated)}, {'; '.join(doubts)}. Every length and volume depends on "
                "that; to correct or confirm it, give `voxel`"
            )
        if voxel is not None and _differ(stated, voxel):
            notes.append(f"`voxel` is {_shown(voxel)}, and overrides the {_shown(stated)} that the file states")
        affine = np.eye(4)
        affine[:3, :3] = self.directions * np.array(stated if voxel is None else voxel, dtype=float)
        affine[:3, 3] -= affine[:3, :3] @ self.origin
        if not np.isfinite(affine).all():
            raise InputError("the origin that it states is not a number; export it again")
        return affine, notes


def metres_in(unit: object) -> float | None:
    """The size of a unit as a header spells it. None if it is no length, or only a printer's."""
    name = unescaped(unit).strip().lower()
    return None if name in _PRINTERS else _UNITS.get(name)


def unescaped(unit: object) -> str:
    """ImageJ writes the µ of µm by its code."""
    return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), str(unit))


def length_of(number: float | str | None, unit: object) -> float | None:
    """In metres, if both the number and the unit are sound."""
    size = abs(float(number or 0)) * (metres_in(unit) or 0)
    return size if 0 < size < math.inf else None


def imagej_doubts(sizes: Sequence[float | None]) -> list[str]:
    """Of sizes that ImageJ itself saved. Its Import > Image Sequence fills in a spacing that nobody set."""
    width, _, spacing = sizes
    if not width or not spacing or _differ([width], [spacing]):
        return []
    return ["but ImageJ copies the pixel width into the spacing of slices that it imports, if none was set"]


def _doubts_of_shape(sizes: Array) -> list[str]:
    ratio = sizes.max() / sizes.min()
    return [f"but one side is then {ratio:,.0f} times another, as if a unit were wrong"] * bool(ratio > _MOST_ELONGATED)


def _differ(sizes: Sequence[float | None], others: Sequence[float | None]) -> bool:
    """Along any axis for which both are known."""
    return any(a and b and abs(a - b) > SAME_SIZE * b for a, b in zip(sizes, others, strict=True))


def _shown(sizes: Sequence[float | None]) -> str:
    return " × ".join("?" if size is None else f"{size * 1e6:.6g}" for size in sizes) + " µm"
