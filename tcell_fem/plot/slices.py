"""Plane sections through any mesh. Each pixel is looked up in the mesh, so hollows and bays stay blank."""

from functools import lru_cache

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Normalize
from numpy.lib.stride_tricks import sliding_window_view

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.mesh.tet_mesh import signed_volumes
from tcell_fem.plot.quantities import WithFields, add_colourbar, ceiling, quantity, sampled, scale
from tcell_fem.plot.style import COLOURMAP, axes, duration, length_unit, short
from tcell_fem.plot.surfaces import surfaces_of
from tcell_fem.results.fields import FieldMesh, Probe

PIXELS = 180


def pixel_centres(normal: int, offset: float, low: Array, high: Array, pixels: int) -> Array:
    """(rows, columns, 3) points of a plane within a box, with so many along its longer side."""
    across = [axis for axis in range(3) if axis != normal]
    low, high = low[across], high[across]
    counts = np.maximum(np.rint(pixels * (high - low) / (high - low).max()).astype(int), 8)
    centres = [a + (b - a) * (np.arange(n) + 0.5) / n for a, b, n in zip(low, high, counts, strict=True)]
    points = np.full((counts[1], counts[0], 3), offset)
    points[..., across] = np.stack(np.meshgrid(*centres), axis=-1)
    return points


class Plane:
    """A grid of pixels across the mesh, where the coordinate `normal` (0, 1 or 2) equals `offset`."""

    def __init__(self, mesh: FieldMesh, normal: int, offset: float) -> None:
        self.normal, self.offset, self.across = normal, offset, [axis for axis in range(3) if axis != normal]
        self.extent = np.column_stack(mesh.bounds)[self.across].ravel()
        self.probe = _probed(mesh, pixel_centres(normal, offset, *mesh.bounds, PIXELS), normal)
        if not self.probe.inside.any():
            raise InputError(f"the plane {'xyz'[normal]} = {offset:g} misses the domain")


def _probed(mesh: FieldMesh, pixels: Array, normal: int) -> Probe:
    """Pixels well outside the wall's flat triangles are not searched for, unless the tissue turns out to be near."""
    if not mesh.radial:
        axes = [np.unique(pixels[..., axis]) for axis in range(3)]
        near = _widened(_widened(surfaces_of(mesh).encloses(axes).squeeze(2 - normal)))
        probe = mesh.probe(np.where(near[..., None], pixels, mesh.bounds[1] + 10 * np.ptp(mesh.bounds, axis=0).max()))
        if probe.inside.any() and near[_widened(probe.inside)].all():
            return probe
    return mesh.probe(pixels)


def _widened(chosen: Array) -> Array:
    """By one pixel."""
    return np.asarray(sliding_window_view(np.pad(chosen, 1), (3, 3)).any(axis=(2, 3)))


_plane = lru_cache(maxsize=2)(Plane)


def plane(result: WithFields, normal: str | None = None, offset: float | None = None) -> Plane:
    return _plane(result.fields.mesh, *chosen_plane(result, normal, offset))


def chosen_plane(result: WithFields, normal: str | None = None, offset: float | None = None) -> tuple[int, float]:
    """By default across the shortest side, through the point of release or else through the most tissue."""
    mesh, release = result.fields.mesh, result.study.cells.release
    if normal not in (None, "x", "y", "z"):
        raise InputError(f'normal must be "x", "y" or "z", not {normal!r}')
    if isinstance(offset, str):
        raise InputError(f"give the offset as a number in the study's units, not {offset!r}")
    low, high = mesh.bounds
    axis = "xyz".index(normal) if normal else int(np.argmin((high - low) * [1.1, 1.05, 1]))
    if offset is None and mesh.radial:
        offset = 0.0
    elif offset is None and isinstance(release, tuple):
        margin = 0.02 * (high - low)[axis]
        offset = np.clip(release[axis], low[axis] + margin, high[axis] - margin)
    elif offset is None:
        offset = _middle(mesh, axis)
    return axis, float(offset)


@lru_cache(maxsize=2)
def _middle(mesh: FieldMesh, axis: int) -> float:
    """The centroid's coordinate; or if that lies between two pieces, the nearest cell's."""
    nodes, volumes = mesh.points[mesh.cells, axis], np.abs(signed_volumes(mesh.points, mesh.cells))
    heights = nodes.mean(axis=1)
    middle = np.average(heights, weights=volumes)
    crossed = np.ptp(np.sign(nodes - middle), axis=1).any()
    return float(middle if crossed else heights[np.argmin(np.abs(heights - middle))])


def field_slice(
    result: WithFields,
    name: str = "free",
    snapshot: int | None = None,
    ax: Axes | None = None,
    *,
    normal: str | None = None,
    offset: float | None = None,
    norm: Normalize | str | None = None,
) -> Axes:
    """A section through a field, a map, "bound" or "activated". `snapshot` is by default the middle one.

    `norm` is matplotlib's, or "log" or "linear".
    """
    fields, units = result.fields, result.study.units
    snapshot = len(fields.times) // 2 if snapshot is None else snapshot
    section = plane(result, normal, offset)
    values = sampled(fields, section.probe, name, snapshot)
    shown = quantity(result, name)
    values = values * shown.factor
    length = length_unit(units, np.ptp(section.extent.reshape(2, 2), axis=1).max())

    ax = axes(ax)
    top = np.inf
    if not isinstance(norm, Normalize):
        top = ceiling(name, values)
        norm = scale(np.minimum(values, top), log=shown.log if norm is None else norm == "log")
    image = ax.imshow(
        floored(values, norm),
        COLOURMAP,
        norm,
        origin="lower",
        extent=tuple(section.extent * length.factor),
        interpolation="nearest",
    )
    x, y = ("xyz"[axis] for axis in section.across)
    when = "" if name in fields.maps else f" at {duration(units, fields.times[snapshot])}"
    depth = short(round(section.offset * length.factor, 3) + 0.0)
    ax.set(
        xlabel=f"{x} ({length.name}), at {'xyz'[section.normal]} = {depth} {length.name}",
        ylabel=f"{y} ({length.name})",
        title=shown.title + when,
    )
    ax.locator_params(nbins=4)
    add_colourbar(ax, image, shown.label, exceeded=top < np.inf)
    return ax


def floored(values: Array, norm: Normalize) -> Array:
    """Values below the scale take its lowest colour. Only the picture is clipped."""
    return np.maximum(values, norm.vmin or 0.0)
