"""Looking up regions and patches by name or number."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from tcell_fem.errors import InputError
from tcell_fem.mesh.radial import RadialMesh
from tcell_fem.mesh.tet_mesh import UNTAGGED, TetMesh


def part_name(name: str, tag: int) -> str:
    """The name of one of the several tags that make up a group."""
    return f"{name}#{tag}"


class Tags(NamedTuple):
    """The regions, or the patches, that a mesh has."""

    kind: str
    present: tuple[int, ...]
    names: dict[str, int]  # of several names for one tag, the last is shown

    def label(self, tag: int) -> str:
        named = [name for name, value in self.names.items() if value == tag]
        return named[-1] if named else "untagged" if tag == UNTAGGED else str(tag)

    def reported(self) -> dict[str, list[int]]:
        """The tags under each label that results show. The parts of a group are joined, unless some have own names."""
        labels, joined = {tag: self.label(tag) for tag in self.present}, dict[str, list[int]]()
        for tag, label in labels.items():
            group = label.removesuffix(part_name("", tag))
            parts = (other for other in self.present if group != label and part_name(group, other) in self.names)
            whole = all(labels[other] == part_name(group, other) for other in parts)
            joined.setdefault(group if whole else label, []).append(tag)
        return joined

    def resolve(self, names: Iterable[str]) -> dict[int, str]:
        """The tags that these names or numbers mean, each with the one that means it."""
        known = {str(tag): tag for tag in self.present} | {self.label(tag): tag for tag in self.present}
        known |= {name: tag for name, tag in self.names.items() if tag in self.present}
        given: dict[int, str] = {}
        for name in names:
            tags = [known[name]] if name in known else [t for t in self.present if known.get(part_name(name, t)) == t]
            if not tags:
                raise InputError(f"the mesh has no {self.kind} {name!r}; it has {self.listing()}")
            if twice := [given[tag] for tag in tags if tag in given]:
                raise InputError(f"{self.kind} {name!r} is given twice: {twice[0]!r} covers it too; remove one")
            given |= dict.fromkeys(tags, name)
        return given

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
