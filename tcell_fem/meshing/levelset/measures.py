"""What a mesh of an image or of surfaces should measure, and what a user is told where it does not."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.mesh.inspection import cell_volumes, wall_areas
from tcell_fem.mesh.tet_mesh import UNTAGGED, TetMesh
from tcell_fem.meshing.interfaces import FIRST_WALL
from tcell_fem.meshing.levelset.topology import listed
from tcell_fem.meshing.validation import piece_notes

GOOD, GOOD_PART = 3e-3, 0.03  # relative errors of the whole volume or area, and of a region's or a patch's
NOTABLE_PATCH = 0.05  # an area that differs by more gets a warning
NOTABLE, NOTABLE_REGION = 5e-4, 0.01  # and so does such a difference from surfaces, of the whole and of a region,
NOTABLE_IN_VOXELS = 0.01, 0.05  # or from an image's voxels, whose own volume is less sure
EDGES = 3.0  # the area that smoothing takes off the edges of an image, over its part that is linear in the gaps
STAIRCASE = 1.5  # the area of the voxels' own faces, over that of a smooth wall through them
_SMALLEST = 1e-4  # of the whole: the error of a smaller region or patch is taken relative to that much


class Measures(NamedTuple):
    volumes: dict[int, float]  # by region
    areas: dict[int, float]  # by patch
    exact: bool  # whether the areas are those of triangles, and not estimated from voxels
    slack: dict[int, float]  # how far each may be off, by its region, or by minus its patch
    specks: dict[int, float]  # by region: the volume that it lost when an image was cleaned, less what it gained

    @property
    def volume(self) -> float:
        return sum(self.volumes.values())

    @property
    def area(self) -> float:
        return sum(self.areas.values())

    def true_volumes(self, tags: Array, guesses: Array) -> Array:
        """The volumes of pieces in these regions: each region's guesses, scaled until they are within its slack."""
        volumes = guesses.copy()
        for tag in np.unique(tags).tolist():
            guess, slack = guesses[tags == tag].sum(), self.slack.get(tag, 0.0)
            volumes[tags == tag] *= np.clip(guess, self.volumes[tag] - slack, self.volumes[tag] + slack) / guess
        return volumes

    def with_specks(self, tags: Array, volumes: Array) -> Array:
        return volumes * [1 + self.specks.get(tag, 0.0) / self.volumes[tag] for tag in tags.tolist()]

    def true_area(self, patch: int, area: float, gain: float) -> float:
        """Of a patch that has this area in the mesh, and would gain this much as its gaps begin to close."""
        measured, slack = self.areas.get(patch, area), self.slack.get(-patch, 0.0)
        if self.exact or 0 < patch < FIRST_WALL:
            return float(np.clip(area + gain, measured - slack, measured + slack))
        with_edges = np.clip(area + EDGES * gain, measured - slack, STAIRCASE * measured)
        smoothed = np.clip(area, measured - slack, measured + slack)
        return float(max(with_edges, smoothed, key=lambda guess: abs(guess - area)))

    def lacking_volumes(self, mesh: TetMesh) -> dict[int, float]:
        """By region, beyond its slack."""
        found = region_volumes(mesh)
        return {tag: self._beyond_slack(tag, volume - found.get(tag, 0)) for tag, volume in self.volumes.items()}

    def lacking_areas(self, mesh: TetMesh) -> dict[int, float]:
        found = patch_areas(mesh)
        return {tag: self._beyond_slack(-tag, area - found.get(tag, 0)) for tag, area in self.areas.items()}

    def _beyond_slack(self, key: int, difference: float) -> float:
        return float(np.sign(difference) * max(abs(difference) - self.slack.get(key, 0.0), 0))

    def misfit(self, mesh: TetMesh) -> float:
        """The worst error, in units of what is good. Where tissue grazes a side of the box, no mesh has its area."""
        volumes, areas = self.lacking_volumes(mesh), self.lacking_areas(mesh)
        errors = [abs(sum(volumes.values()) / self.volume) / GOOD]
        errors += [abs(sum(areas.values()) / self.area) / GOOD] if self.exact else []
        walls = {patch: area for patch, area in self.areas.items() if not 0 < patch < FIRST_WALL}
        for lacking, wanted in (volumes, self.volumes), (areas, walls):
            least = _SMALLEST * sum(wanted.values())
            errors += [abs(lacking[tag]) / (GOOD_PART * max(size, least)) for tag, size in wanted.items() if size]
        return max(errors)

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
            notes=(*mesh.notes, *apart, *self._area_notes(mesh, walls), *piece_notes(mesh)),
        )

    def surface_notes(self, mesh: TetMesh, names: Mapping[int, str]) -> Iterator[str]:
        """Where the mesh differs from the surfaces that were measured."""
        lacking = self.lacking_volumes(mesh)
        regions = {tag: -lacking[tag] / volume for tag, volume in self.volumes.items() if volume}
        volume, area = -sum(lacking.values()) / self.volume, -sum(self.lacking_areas(mesh).values()) / self.area
        if max(abs(volume), abs(area)) > NOTABLE:
            yield f"the mesh differs from the surface by {volume:+z.2%} in volume and {area:+z.2%} in area"
        for tag, change in _notable(regions, self.volumes, NOTABLE_REGION).items():
            if self.volumes[tag] > 1e-6 * self.volume:
                yield f"the mesh of {names[tag]} differs by {change:+.1%} from the volume that its surfaces give it"

    def _area_notes(self, mesh: TetMesh, walls: Mapping[str, int]) -> Iterator[str]:
        lacking = self.lacking_areas(mesh)
        for name, tag in {"the untagged wall": UNTAGGED, **walls}.items():
            if self.areas[tag] > 1e-9 * self.area and abs(change := -lacking[tag] / self.areas[tag]) > NOTABLE_PATCH:
                yield f"the area of {name} is {change:+.0%} off, and so is exit there: parts are too fine to mesh"


def voxel_notes(mesh: TetMesh, voxels: Mapping[int, float], names: Mapping[int, str]) -> Iterator[str]:
    """Where a mesh differs from the volumes of an image's voxels, with the specks that are not measured."""
    if changes := _changes(mesh, voxels, names):
        yield f"the mesh's volume differs from the voxels' by {changes}: some parts are too small or too thin to mesh"


def moved_notes(unbalanced: TetMesh, volumes: Mapping[int, float], names: Mapping[int, str]) -> Iterator[str]:
    """Where faces had to move far to give a mesh the volumes of its image."""
    if changes := _changes(unbalanced, volumes, names):
        yield (
            f"some parts are too fine to mesh, which would change the volume by {changes}. Walls are moved to make up "
            "for that, so the shape is only rough"
        )


def _changes(mesh: TetMesh, volumes: Mapping[int, float], names: Mapping[int, str]) -> str:
    whole, regions = volume_errors(mesh, volumes)
    regions = _notable(regions, volumes, NOTABLE_IN_VOXELS[1])
    changes = [f"{whole:+.1%} for the tissue"] * (abs(whole) > NOTABLE_IN_VOXELS[0])
    changes += [f"{regions[tag]:+.1%} for {names[tag]}" for tag in sorted(regions, key=lambda t: -abs(regions[t]))]
    return listed(changes)


def volume_errors(mesh: TetMesh, volumes: Mapping[int, float]) -> tuple[float, dict[int, float]]:
    """Relative to these volumes of its regions: that of the whole, and of each that has any."""
    found = region_volumes(mesh)
    errors = {tag: found.get(tag, 0) / volume - 1 for tag, volume in volumes.items() if volume}
    return sum(found.values()) / sum(volumes.values()) - 1, errors


def _notable(errors: dict[int, float], volumes: Mapping[int, float], least: float) -> dict[int, float]:
    """None, if the only region is the whole."""
    return {tag: error for tag, error in errors.items() if abs(error) > least and len(volumes) > 1}


def region_volumes(mesh: TetMesh) -> dict[int, float]:
    tags, which = np.unique(mesh.regions, return_inverse=True)
    return dict(zip(tags.tolist(), np.bincount(which, cell_volumes(mesh)).tolist(), strict=True))


def patch_areas(mesh: TetMesh) -> dict[int, float]:
    tags, which = np.unique(mesh.patches[mesh.wall], return_inverse=True)
    return dict(zip(tags.tolist(), np.bincount(which, wall_areas(mesh)).tolist(), strict=True))
