"""The image that a study's geometry or one of its fields names."""

from dataclasses import replace

from tcell_fem.model import Geometry, ImageField, Units
from tcell_fem.readers.images.image_file import Image, read_image


def image_of(source: Geometry | ImageField, units: Units) -> Image:
    """As the file has it, before any threshold or background."""
    assert source.image is not None
    voxel = voxel_of(source, units)
    image = read_image(source.image, channel=source.channel, series=source.series, frame=source.frame, voxel=voxel)
    if isinstance(source, ImageField):
        return image
    parts = [*(source.labels or {}).values(), *(source.walls or {}).values()]
    return replace(image, listed=frozenset(label for labels in parts for label in labels))


def voxel_of(source: Geometry | ImageField, units: Units) -> list[float] | None:
    """In metres, if the study gives it."""
    return None if source.voxel is None else [length * units.metres for length in source.voxel]
