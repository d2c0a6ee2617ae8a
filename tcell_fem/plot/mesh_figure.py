"""The picture of a mesh: three sections of its regions, in one row for each image that should match them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from tcell_fem.arrays import Array
from tcell_fem.mesh.tags import Tags, patches_of, regions_of
from tcell_fem.mesh.tet_mesh import UNTAGGED, TetMesh
from tcell_fem.model import Geometry, ImageField, Units
from tcell_fem.plot.backdrop import Backdrop, backdrops, framed
from tcell_fem.plot.layout import WIDTH, rendered
from tcell_fem.plot.mesh_sections import Section, sections
from tcell_fem.plot.style import TAG_COLOURS, Unit, drawing, label, length_unit

_LEFT, _GAP, _RIGHT, _ABOVE, _BELOW, _TALLEST, _LEGEND_LINE = 0.9, 0.9, 0.3, 0.75, 0.65, 4.0, 0.22  # inches
_COLUMNS, _LISTED, _LETTERS, _TITLE_LETTERS = 4, 16, 28, 130  # the legend lists so many regions, and as many patches
_TINT, _OUTLINE, _PATCH_LINE = 0.35, 1.0, 3.0


class _Key(NamedTuple):
    """The colours of a mesh's regions, or of its patches."""

    tags: Tags
    first: int = 0

    def colours(self, tags: Array | Sequence[int]) -> Array:
        places = {tag: place for place, own in enumerate(self.tags.reported().values()) for tag in own}
        in_order = np.array([places[tag] for tag in self.tags.present], dtype=int)
        return TAG_COLOURS[(self.first + in_order[np.searchsorted(self.tags.present, tags)]) % len(TAG_COLOURS)]


def mesh_figure(
    mesh: TetMesh, geometry: Geometry, stains: Sequence[ImageField], units: Units
) -> tuple[bytes, list[str]]:
    """The picture, and what a user should know about the images in it."""
    rows, notes = backdrops(mesh, cuts := sections(mesh), geometry, stains, units)
    with drawing():
        return rendered(sections_figure(mesh, cuts, rows, units)), notes


def sections_figure(mesh: TetMesh, cuts: Sequence[Section], rows: Sequence[Backdrop], units: Units) -> Figure:
    """The sections of a row share one scale, and the legend lies below them all."""
    bounds = mesh.nodes.min(axis=0), mesh.nodes.max(axis=0)
    unit, walls = length_unit(units, mesh.extent.max()), patches_of(mesh)
    regions = _Key(regions_of(mesh))
    patches = _Key(walls._replace(present=tuple(t for t in walls.present if t != UNTAGGED)), len(regions.tags.present))
    if not rows or (regions.tags.present[1:] and not rows[0].tinted):
        rows = [Backdrop(f"{len(mesh.cells):,} tetrahedra", *framed(*bounds)), *rows]
    entries = [*_entries(regions), *_entries(patches)]
    if any(row.greys for row in rows):
        entries.append(Patch(facecolor="white", edgecolor="0.8", hatch="////", label="beyond the image"))

    sizes = [_inches(row.high - row.low, cuts) for row in rows]
    top = sum(_ABOVE + size[:, 1].max() + _BELOW for size in sizes) + _LEGEND_LINE * (1 + -(-len(entries) // _COLUMNS))
    figure = Figure(figsize=(WIDTH, top), dpi=100)
    page = np.tile(figure.get_size_inches(), 2)
    for row, size in zip(rows, sizes, strict=True):
        figure.text(0.5, (top - 0.3) / page[1], label(row.title, _TITLE_LETTERS), ha="center", size=11)
        left = _LEFT + (WIDTH - _LEFT - _RIGHT - 2 * _GAP - size[:, 0].sum()) / 2
        for place, (cut, (width, height)) in enumerate(zip(cuts, size, strict=True)):
            ax = figure.add_axes(tuple(np.array([left, top - _ABOVE - height, width, height]) / page))
            if row.greys:
                ax.patch.set(hatch="////", edgecolor="0.8")
                _pixels(ax, row.greys[place], row.low, row.high, cut, unit)
            if row.tinted:
                colours = regions.colours(cut.regions.data)
                colours[..., 3] = np.where(np.ma.getmaskarray(cut.regions), 0, _TINT)
                _pixels(ax, colours, *bounds, cut, unit)
            _outlines(ax, cut, regions, patches, unit)
            _frame(ax, cut, row.low, row.high, unit)
            left += width + _GAP
        top -= _ABOVE + size[:, 1].max() + _BELOW
    figure.legend(handles=entries, loc="lower center", ncols=_COLUMNS, frameon=False, fontsize=9)
    return figure


def _inches(sides: Array, cuts: Sequence[Section]) -> Array:
    """The width and height of each section."""
    sizes = np.array([sides[cut.across] for cut in cuts])
    return sizes * min((WIDTH - _LEFT - _RIGHT - 2 * _GAP) / sizes[:, 0].sum(), _TALLEST / sizes[:, 1].max())


def _pixels(ax: Axes, values: Array, low: Array, high: Array, cut: Section, unit: Unit) -> None:
    extent = np.column_stack([low, high])[cut.across].ravel() * unit.factor
    ax.imshow(values, "gray", vmin=0, vmax=1, origin="lower", extent=tuple(extent), interpolation="nearest")


def _outlines(ax: Axes, cut: Section, regions: _Key, patches: _Key, unit: Unit) -> None:
    tagged = cut.line_patches != UNTAGGED
    for lines, colours, width in (
        (cut.lines, regions.colours(cut.line_regions), _OUTLINE),
        (cut.lines[tagged], patches.colours(cut.line_patches[tagged]), _PATCH_LINE),
    ):
        ax.add_collection(LineCollection(list(lines * unit.factor), colors=colours, linewidths=width, capstyle="round"))


def _frame(ax: Axes, cut: Section, low: Array, high: Array, unit: Unit) -> None:
    xlim, ylim = np.column_stack([low, high])[cut.across] * unit.factor
    xlabel, ylabel = (f"{'xyz'[axis]} ({unit.name})" for axis in cut.across)
    ax.set(xlim=xlim, ylim=ylim, xlabel=xlabel, ylabel=ylabel, aspect="equal")
    digits = 2 - int(np.floor(np.log10((high - low).max() * unit.factor)))
    ax.set_title(f"{'xyz'[cut.normal]} = {round(cut.offset * unit.factor, digits):zg} {unit.name}", size=10)
    ax.ticklabel_format(useOffset=False)
    ax.locator_params(steps=[1, 2, 5, 10])
    ax.tick_params(labelsize=9)


def _entries(key: _Key) -> list[Artist]:
    kind, named, entries = key.tags.kind, list(key.tags.reported().items()), list[Artist]()
    for name, (tag, *_) in named[:_LISTED]:
        (colour,) = key.colours([tag])
        text = label("tissue" if tag == UNTAGGED and not named[1:] else f"{kind} {name}", _LETTERS)
        if kind == "region":
            entries.append(Patch(facecolor=(colour, _TINT), edgecolor=colour, label=text))
        else:
            entries.append(Line2D([], [], color=colour, linewidth=_PATCH_LINE, label=text))
    if named[_LISTED:]:
        entries.append(Patch(visible=False, label=f"and {len(named) - _LISTED:,} more"))
    return entries
