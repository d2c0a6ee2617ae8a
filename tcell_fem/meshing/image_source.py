"""The image that a study's geometry or one of its fields names."""

from tcell_fem.model import Geometry, ImageField, Units
from tcell_fem.readers.images.image_file import Image, read_image


def image_of(source: Geometry | ImageField, units: Units) -> Image:
    """As the file has it, before any threshold or background."""
    assert source.image is not None
    voxel = source.voxel and [length * units.metres for length in source.voxel]
    return read_image(source.image, channel=source.channel, series=source.series, frame=source.frame, voxel=voxel)
