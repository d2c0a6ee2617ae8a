"""The evolution as frames: sections of the free, bound and activated cells, each on one scale for all times."""

from pathlib import Path

import numpy as np
from matplotlib import colormaps, font_manager
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image, ImageDraw, ImageFont

from tcell_fem.arrays import Array
from tcell_fem.atomic import replacing, writing_to
from tcell_fem.errors import InputError
from tcell_fem.io.suffixes import check_suffix
from tcell_fem.plot.playback import play
from tcell_fem.plot.quantities import quantity, sampled, scale
from tcell_fem.plot.slices import field_slice, plane
from tcell_fem.plot.style import COLOURMAP, duration, spread
from tcell_fem.results.fields import Fields
from tcell_fem.results.types import Result

PANELS = ("free", "bound", "activated")
MAX_FRAMES = 60
_COLOURS, _GREYS = 224, 32


class Movie:
    """Takes a section of each snapshot that it shows."""

    def __init__(self, result: Result) -> None:
        self.result, self.snapshots = result, spread(len(result.fields.times), MAX_FRAMES)
        self.sections: list[list[Array]] = []

    def take(self, fields: Fields, snapshot: int) -> None:
        self.sections.append([sampled(fields, plane(self.result).probe, name, snapshot) for name in PANELS])

    def frames(self) -> list[Image.Image]:
        return _frames(self.result, self.snapshots, np.stack(self.sections, axis=1)) if self.snapshots else []


def frames(result: Result) -> list[Image.Image]:
    if not len(result.fields.times):
        raise InputError("the result has no snapshot to draw; list some in output.times")
    play(result.fields, movie := Movie(result))
    return movie.frames()


def _frames(result: Result, snapshots: list[int], sections: Array) -> list[Image.Image]:
    """Axes and colour bars are drawn once. Each frame only pastes its pixels in, as indices into one palette."""
    figure = Figure(figsize=(11.4, 3.6), dpi=90)
    canvas, panels = FigureCanvasAgg(figure), []
    row = figure.subplots(1, 3, gridspec_kw={"left": 0.06, "right": 0.915, "bottom": 0.14, "top": 0.82, "wspace": 0.68})
    for ax, name, section in zip(row, PANELS, sections, strict=True):
        shown = quantity(result, name)
        values = section * shown.factor
        norm = scale(values[:, ::3, ::3], log=True)
        field_slice(result, name, 0, ax, norm=norm).set_title(shown.title)
        ax.images[0].set_visible(False)
        indices = np.searchsorted(np.asarray(norm.inverse(np.arange(1, _COLOURS) / _COLOURS)), values)
        indices[np.isnan(values)] = 255  # white
        panels.append((ax, indices.astype(np.uint8)[:, ::-1]))
    canvas.draw()
    background = _indexed(np.asarray(canvas.buffer_rgba())[..., :3])
    font = ImageFont.truetype(str(font_manager.findfont("DejaVu Sans")), 18)

    images = []
    for frame, snapshot in enumerate(snapshots):
        image = background.copy()
        for ax, indices in panels:
            left, bottom, right, top = np.rint(ax.bbox.extents).astype(int).tolist()
            size = max(right - left - 1, 1), max(top - bottom - 1, 1)
            pixels = Image.fromarray(indices[frame]).resize(size, Image.Resampling.NEAREST)
            image.paste(pixels, (left + 1, image.height - top))
        label = Image.new("L", (300, 26), 255)
        ImageDraw.Draw(label).text(
            (150, 13), f"t = {duration(result.study.units, result.fields.times[snapshot])}", 0, font, "mm"
        )
        image.paste(label.point(lambda grey: _COLOURS + grey * _GREYS // 256), (image.width // 2 - 150, 4))
        image.putpalette(_palette().tobytes())
        images.append(image)
    return images


def save_gif(result: Result, path: str | Path) -> None:
    """Write the evolution as an animated GIF."""
    check_suffix(Path(path), "the movie is an animated GIF", ".gif")
    write_gif(frames(result), Path(path))


def write_gif(images: list[Image.Image], path: Path) -> None:
    pauses = [max(150, 3000 // len(images))] * (len(images) - 1) + [1200]
    with writing_to(path), replacing(path) as draft:
        images[0].save(draft, "GIF", save_all=True, append_images=images[1:], duration=pauses, loop=0, optimize=False)


def _palette() -> Array:
    colours = colormaps[COLOURMAP]((np.arange(_COLOURS) + 0.5) / _COLOURS, bytes=True)[:, :3]
    return np.vstack([colours, np.linspace(0, 255, _GREYS).astype(np.uint8)[:, None].repeat(3, axis=1)])


def _indexed(pixels: Array) -> Image.Image:
    """The nearest palette entry of each pixel, as a one-band image."""
    packed, place = np.unique(pixels.astype(np.int32) @ np.array([65536, 256, 1], dtype=np.int32), return_inverse=True)
    colours = np.column_stack([packed >> 16, (packed >> 8) & 255, packed & 255])
    nearest = ((colours[:, None] - _palette()) ** 2).sum(axis=-1).argmin(axis=1)
    return Image.fromarray(nearest.astype(np.uint8)[place.reshape(pixels.shape[:2])])
