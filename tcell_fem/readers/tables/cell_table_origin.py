"""Where a program's positions start. Ours start at the centre of an image's first voxel."""

import re
from typing import NamedTuple

from tcell_fem.arrays import Array
from tcell_fem.readers.tables.cell_table_units import is_cell_counter, is_objects_counter, is_slice
from tcell_fem.readers.tables.table import Table
from tcell_fem.readers.tables.table_header import phrase, shown


class Origin(NamedTuple):
    first_slice: int = 0  # the z of the first slice
    at_corner: bool = False  # whether x and y start at the first pixel's outer corner
    notes: tuple[str, ...] = ()


def origin_of(table: Table, z: Array) -> Origin:
    """By the names that Fiji and QuPath give their columns."""
    names = table.header.names
    x_name, _, z_name = (names[index] for index in table.numeric)
    fijis_slices = z_name == "Slice" or (z_name == "Z-pos" and is_cell_counter(names))
    fijis_objects = z_name in ("Z", "ZM", "BZ") and is_objects_counter(names)
    if (fijis_slices or fijis_objects) and z.min() >= 1:
        centroids = fijis_slices and x_name in ("X", "XM") and not _are_picked_pixels(table)
        return Origin(1, centroids, (f"{shown(z_name)} counts from 1 in Fiji, so 1 is read as z = 0",))
    if z_name == "Z index":  # QuPath's, which counts from 0
        return Origin(at_corner=x_name.startswith("Centroid X"))
    if is_slice(z_name) and z.min() >= 1:
        note = f"{shown(z_name)} is taken to count from 0, like an image's slices; if it counts from 1, subtract 1"
        return Origin(notes=(note,))
    return Origin()


def _are_picked_pixels(table: Table) -> bool:
    """Fiji's Point tool and its Cell Counter give the pixel that was clicked, and no area."""
    names = table.header.names
    area = dict(zip(map(phrase, names), table.first_row, strict=False)).get("area", "")
    return is_cell_counter(names) or "Counter" in names or bool(re.fullmatch(r"0([.,]0*)?", area.strip()))
