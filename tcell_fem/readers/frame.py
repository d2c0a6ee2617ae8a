"""The coordinates of a study's geometry, into which its other files are brought. They are found from files' headers."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.mesh.tet_mesh import TetMesh
from tcell_fem.model import CellDensity, DataField, Geometry, ImageField, Units
from tcell_fem.readers.anatomy import MISSES, AnatomicalSpace, share_within
from tcell_fem.readers.image_source import voxel_of
from tcell_fem.readers.images.image_file import Image, placement_of
from tcell_fem.readers.meshes.mesh_file import stated_space
from tcell_fem.readers.tables.cell_table import CellTable, spaces_of

_SAME = 1e-3  # of a voxel
_LENGTH_UNITS = 1e-9, 1e-6, 1e-3  # metres


class Frame(NamedTuple):
    space: AnatomicalSpace
    affine: Array | None = None  # (3, 4): from (i, j, k, 1) to the study's units, if the geometry is an image

    def image_in(self, mesh: TetMesh, image: Image, name: str, units: Units) -> Image:
        """The image in these coordinates, with any doubt among its notes."""
        to_voxels = np.linalg.inv(image.from_corners(units.metres))

        def covered(signs: Array) -> float:
            places = (mesh.points * signs) @ to_voxels[:3, :3].T + to_voxels[:3, 3]
            return share_within(places, np.zeros(3), np.array(image.values.shape))

        signs, notes = self.space.signs_for(image.space, covered, name)
        affine = image.affine * np.append(signs, 1)[:, None]
        return replace(image, affine=affine, space=self.space.name, notes=(*image.notes, *notes))

    def cells_in(self, mesh: TetMesh, table: CellTable, name: str, units: Units) -> tuple[Array, list[str]]:
        """The positions in these coordinates and the study's units, and what a user should know."""
        factor = units.lengths_per(table.unit)
        written, shift = table.positions * factor, np.zeros(3)
        if table.half_pixel is not None and self.affine is not None:  # the image knows its pixels best
            written += table.half_pixel * factor
            shift = self.affine[:, :2].sum(axis=1) / 2
        within = partial(share_within, low=mesh.nodes.min(axis=0), high=mesh.nodes.max(axis=0))
        signs, notes = self.space.signs_for(table.space, lambda signs: within(written * signs - shift), name)
        positions = written * signs - shift
        if self.affine is None:
            notes += _unknown_pixel(table, name, units.metres * factor)
        if self.affine is None or table.space:
            return positions, [*table.notes, *notes]

        # Most programs count from an image's first voxel, wherever its header puts that.
        voxel = np.linalg.norm(self.affine[:, :3], axis=0)
        indices = written / voxel - np.multiply([0.5, 0.5, 0], table.half_pixel is not None)
        on_image = indices @ self.affine[:, :3].T + self.affine[:, 3]
        counted = np.isclose(np.multiply(table.voxel or 0, factor), voxel, rtol=_SAME, atol=0)
        readings = [positions, on_image] if counted.all() else [positions]
        if counted[2] and not counted.all():  # slice numbers beside lengths
            readings.append(np.column_stack([positions[:, :2], on_image[:, 2]]))
        best = max(reversed(readings), key=within)
        if within(best) < MISSES * within(on_image):
            best = on_image
        if np.abs(best - positions).max() < _SAME * voxel.min():
            return positions, [*table.notes, *notes]
        note = (
            f"{name} is taken to count from the first voxel of the geometry's image, and is moved to where that "
            "image's origin and axes put it"
        )
        return best, [*table.notes, note]


def _unknown_pixel(table: CellTable, name: str, metres: float) -> list[str]:
    """Fiji does not label lengths, so a `voxel` of 1 µm may stand for their unit, and not for a pixel."""
    if table.half_pixel is None:
        return []
    width = 2 * table.half_pixel[0] * metres
    if width and not np.isclose(width, _LENGTH_UNITS, rtol=_SAME, atol=0).any():
        return []
    taken = f"pixels are taken to be {width * 1e6:g} µm wide" if width else "a pixel's size is not known"
    return [
        f"{name} measures x and y from a pixel's corner, and {taken}, so its cells may lie up to half a pixel off. If "
        "that matters beside the bandwidth, export them in pixels, and give the true `voxel`"
    ]


AS_WRITTEN = Frame(AnatomicalSpace(built_in=True))


def frame_of(geometry: Geometry, units: Units, fields: Iterable[DataField] = ()) -> Frame:
    """A geometry that states no space takes that of its `fields`."""
    space, affine = AnatomicalSpace(), None
    if geometry.image is not None:
        with suppress(InputError):  # reading the file itself tells of that
            to_metres, name = placement_of(geometry.image, geometry.series, voxel_of(geometry, units))
            space = AnatomicalSpace(name, bool(name))
            affine = to_metres[:3] / units.metres
    elif geometry.hull is not None:
        name, _ = spaces_of(geometry.hull, geometry)
        space = AnatomicalSpace(name, bool(name))
    elif geometry.meshes:
        space = space_of_meshes(geometry)
    if not space.name:
        space = AnatomicalSpace.shared_by((_space_beside(field, units) for field in fields), bool(geometry.shape))
    return Frame(space, affine)


def space_of_meshes(geometry: Geometry) -> AnatomicalSpace:
    """That of its file, or of the first of its surfaces."""
    first, *others = map(stated_space, geometry.meshes)
    return AnatomicalSpace(first, True) if first else AnatomicalSpace.shared_by(others)


def _space_beside(field: DataField, units: Units) -> str:
    """The space of a geometry that states none, to go by this field's file."""
    if isinstance(field, CellDensity):
        return spaces_of(field.cells, field)[1]
    assert isinstance(field, ImageField)
    with suppress(InputError):
        return placement_of(field.image, field.series, voxel_of(field, units))[1]
    return ""
