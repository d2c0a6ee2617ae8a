"""What a mesh of an image or of surfaces should measure, and what a user is told where it does not."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tcell_fem.errors import InputError
from tcell_fem.geometry.inspection import cell_volumes, wall_areas
from tcell_fem.geometry.mesh import UNTAGGED, TetMesh
from tcell_fem.meshing.validation import piece_notes

GOOD, GOOD_PART = 3e-3, 0.03  # relative errors of the whole volume or area, and of a region's or a patch's
WRONG_PIECES = 10.0  # the misfit of a mesh that is in too many pieces, or too few
NOTABLE_PATCH = 0.05  # an area that differs by more gets a warning
NOTABLE, NOTABLE_REGION = 5e-4, 0.01  # and so does such a difference from surfaces, of the whole and of a region,
NOTABLE_IN_VOXELS = 0.01, 0.05  # or from an image's voxels, whose own volume is less sure
_SMALLEST = 1e-4  # of the whole: the error of a smaller region or patch is taken relative to that much
_LISTED = 12  # names in one message


class Measures(NamedTuple):
    volumes: dict[int, float]  # by region
    areas: dict[int, float]  # by patch, but for the sides of the box
    pieces: range  # that the tissue may be in
    exact: bool  # whether the areas are; an image's are 1% too large

    @property
    def volume(self) -> float:
        return sum(self.volumes.values())

    @property
    def area(self) -> float:
        return sum(self.areas.values())

    def misfit(self, mesh: TetMesh) -> float:
        """The worst error, in units of what is good."""
        volumes, areas = region_volumes(mesh), patch_areas(mesh)
        errors = [abs(sum(volumes.values()) / self.volume - 1) / GOOD]
        errors += [abs(sum(areas.values()) / self.area - 1) / GOOD] if self.exact else []
        for found, wanted in (volumes, self.volumes), (areas, self.areas):
            least = _SMALLEST * sum(wanted.values())
            errors += [
                abs(found.get(tag, 0) - size) / (GOOD_PART * max(size, least)) for tag, size in wanted.items() if size
            ]
        return max(*errors, WRONG_PIECES * (not self.has_right_pieces(mesh)))

    def has_right_pieces(self, mesh: TetMesh) -> bool:
        return int(mesh.pieces.max()) + 1 in self.pieces

    def named(self, mesh: TetMesh, regions: Mapping[str, int], walls: Mapping[str, int]) -> TetMesh:
        """With these names, and with notes on its patches and pieces. To have lost one that is needed is an error."""
        for name, tag in walls.items():
            if tag not in mesh.patches and self.areas[tag]:
                raise InputError("is too small or too thin to mesh; thicken it or remove it", f"geometry.walls.{name}")
        apart = [
            f"the wall {name} touches no tissue, so it is not a patch"
            for name, t in walls.items()
            if t not in mesh.patches
        ]
        return replace(
            mesh,
            region_names={name: tag for name, tag in regions.items() if tag in mesh.regions},
            patch_names=mesh.patch_names | {name: tag for name, tag in walls.items() if tag in mesh.patches},
            notes=(*mesh.notes, *apart, *self._notes(mesh, walls), *piece_notes(mesh)),
        )

    def surface_notes(self, mesh: TetMesh, names: Mapping[int, str]) -> Iterator[str]:
        """Where the mesh differs from the surfaces that were measured."""
        volume, regions = volume_errors(mesh, self.volumes)
        if max(abs(volume), abs(area := wall_areas(mesh).sum() / self.area - 1)) > NOTABLE:
            yield f"the mesh differs from the surface by {volume:+z.2%} in volume and {area:+z.2%} in area"
        for tag, change in _notable(regions, self.volumes, NOTABLE_REGION).items():
            if self.volumes[tag] > 1e-6 * self.volume:
                yield f"the mesh of {names[tag]} differs by {change:+.1%} from the volume that its surfaces give it"

    def _notes(self, mesh: TetMesh, walls: Mapping[str, int]) -> Iterator[str]:
        found, pieces = patch_areas(mesh), int(mesh.pieces.max()) + 1
        for name, tag in {"the untagged wall": UNTAGGED, **walls}.items():
            if (
                self.areas[tag] > 1e-9 * self.area
                and abs(change := found.get(tag, 0) / self.areas[tag] - 1) > NOTABLE_PATCH
            ):
                yield f"the area of {name} is {change:+.0%} off, and so is exit there: parts are too fine to mesh"
        if pieces < self.pieces.start:
            yield (
                f"the tissue is in {self.pieces.start:,} pieces, but the mesh in {pieces:,}: a gap is too narrow "
                "to mesh, and T cells cross it. Widen it to three voxels"
            )
        elif pieces not in self.pieces:
            yield "a neck of tissue is too thin to mesh and has been cut, so T cells do not pass through it"


def voxel_notes(mesh: TetMesh, voxels: Mapping[int, float], names: Mapping[int, str]) -> Iterator[str]:
    """Where a mesh differs from the volumes of an image's voxels, with the specks that are not measured."""
    whole, regions = volume_errors(mesh, voxels)
    regions = _notable(regions, voxels, NOTABLE_IN_VOXELS[1])
    changes = [f"{whole:+.1%} for the tissue"] * (abs(whole) > NOTABLE_IN_VOXELS[0])
    changes += [f"{regions[tag]:+.1%} for {names[tag]}" for tag in sorted(regions, key=lambda t: -abs(regions[t]))]
    if changes:
        yield (
            f"the mesh's volume differs from the voxels' by {listed(changes)}: some parts are too small or too "
            "thin to mesh. The estimated errors leave that out"
        )


def volume_errors(mesh: TetMesh, volumes: Mapping[int, float]) -> tuple[float, dict[int, float]]:
    """Relative to these volumes of its regions: that of the whole, and of each that has any."""
    found = region_volumes(mesh)
    errors = {tag: found.get(tag, 0) / volume - 1 for tag, volume in volumes.items() if volume}
    return sum(found.values()) / sum(volumes.values()) - 1, errors


def _notable(errors: dict[int, float], volumes: Mapping[int, float], least: float) -> dict[int, float]:
    """None, if the only region is the whole."""
    return {tag: error for tag, error in errors.items() if abs(error) > least and len(volumes) > 1}


def listed(names: Sequence[str]) -> str:
    return ", ".join(names[:_LISTED]) + (f" and {len(names) - _LISTED:,} more" if len(names) > _LISTED else "")


def region_volumes(mesh: TetMesh) -> dict[int, float]:
    tags, which = np.unique(mesh.regions, return_inverse=True)
    return dict(zip(tags.tolist(), np.bincount(which, cell_volumes(mesh)).tolist(), strict=True))


def patch_areas(mesh: TetMesh) -> dict[int, float]:
    tags, which = np.unique(mesh.patches[mesh.wall], return_inverse=True)
    return dict(zip(tags.tolist(), np.bincount(which, wall_areas(mesh)).tolist(), strict=True))
