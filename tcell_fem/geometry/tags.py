"""Looking up regions and patches by name or number."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tcell_fem.errors import InputError
from tcell_fem.geometry.mesh import UNTAGGED, TetMesh
from tcell_fem.geometry.radial import RadialMesh


class Tags(NamedTuple):
    """The regions, or the patches, that a mesh has."""

    kind: str
    present: tuple[int, ...]
    names: dict[str, int]

    def label(self, tag: int) -> str:
        named = [name for name, value in self.names.items() if value == tag]
        return named[0] if named else "untagged" if tag == UNTAGGED else str(tag)

    def resolve(self, names: Iterable[str]) -> dict[str, int]:
        """The tag that each name or number means."""
        known = {str(tag): tag for tag in self.present} | {self.label(tag): tag for tag in self.present}
        known |= {name: tag for name, tag in self.names.items() if tag in self.present}
        tags: dict[str, int] = {}
        for name in names:
            if name not in known:
                raise InputError(f"the mesh has no {self.kind} {name!r}; it has {self.listing()}")
            if known[name] in tags.values():
                raise InputError(f"{self.kind} {name!r} is given twice, under two of its names; remove one")
            tags[name] = known[name]
        return tags

    def listing(self) -> str:
        if self.present == (UNTAGGED,):
            return "none"
        labels = [(self.label(tag), str(tag)) for tag in self.present]
        return ", ".join(label if label == number else f"{label} ({number})" for label, number in labels)


def patches_of(mesh: TetMesh | RadialMesh) -> Tags:
    if isinstance(mesh, RadialMesh):
        return Tags("patch", (UNTAGGED,), {})
    return Tags("patch", tuple(np.unique(mesh.patches[mesh.wall]).tolist()), mesh.patch_names)


def regions_of(mesh: TetMesh) -> Tags:
    return Tags("region", tuple(np.unique(mesh.regions).tolist()), mesh.region_names)
