"""Fields against the distance from the origin."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from tcell_fem.analysis.results import Result
from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.plot.quantities import add_colourbar, quantity, sampled, scale
from tcell_fem.plot.slices import floored
from tcell_fem.plot.style import COLOURMAP, axes, duration, length_unit, log_ticks, shaded, spread, time_unit

_RADII, _DIRECTIONS, _CURVES = 100, 120, 7


def profiles(result: Result, name: str = "free", ax: Axes | None = None) -> Axes:
    """Radial profiles at several snapshots. In 3D each is an average over directions about the domain's centre."""
    chosen = spread(len(result.fields.times), _CURVES)
    ax, radii, values = _averaged(result, name, chosen, ax)
    shown, norm = quantity(result, name), scale(values, log=True)
    for (snapshot, shade), row in zip(shaded(chosen), values, strict=True):
        ax.plot(
            radii,
            row,
            color=shade,
            label=duration(result.study.units, result.fields.times[snapshot]),
        )
    if isinstance(norm, LogNorm):
        ax.set_ylim(norm.vmin, 2 * np.nanmax(values))
        ax.set_yscale("log", nonpositive="mask")
        log_ticks(ax.yaxis)
    ax.set(ylabel=shown.label, title=f"Profiles of {shown.title}")
    ax.legend(fontsize="x-small", loc="best", ncols=2, edgecolor="none")
    return ax


def radius_time(result: Result, name: str = "free", ax: Axes | None = None) -> Axes:
    """The same profiles at every snapshot after t = 0, as a map."""
    chosen = np.flatnonzero(result.fields.times > 0).tolist()
    ax, radii, values = _averaged(result, name, chosen, ax)
    times, shown, norm = result.fields.times[chosen], quantity(result, name), scale(values, log=True)
    unit = time_unit(result.study.units, times[-1] / 20)
    logs = np.log(times * unit.factor)
    reach = np.diff(logs)[[0, -1]] / 2 if len(logs) > 1 else (0.5, 0.5)
    edges = np.exp([logs[0] - reach[0], *(logs[1:] + logs[:-1]) / 2, logs[-1] + reach[1]])
    image = ax.pcolormesh(
        np.linspace(0, radii[-1] + radii[0], len(radii) + 1), edges, floored(values, norm), cmap=COLOURMAP, norm=norm
    )
    ax.set(yscale="log", ylabel=f"time ({unit.name})", title=f"{shown.title.capitalize()} over radius and time")
    log_ticks(ax.yaxis)
    add_colourbar(ax, image, shown.label)
    return ax


def _averaged(result: Result, name: str, snapshots: list[int], ax: Axes | None) -> tuple[Axes, Array, Array]:
    fields, mesh = result.fields, result.fields.mesh
    if not len(snapshots):
        raise InputError("the result has no snapshot to draw; list some in output.times")
    centre = np.zeros(3) if mesh.radial else mesh.weights @ mesh.points / mesh.weights.sum()
    radius = np.linalg.norm(mesh.points - centre, axis=1).max()
    radii = (np.arange(_RADII) + 0.5) / _RADII * radius
    probe = mesh.probe(centre + radii[:, None, None] * _even_directions(1 if mesh.radial else _DIRECTIONS))
    samples = np.ma.masked_invalid([sampled(fields, probe, name, snapshot) for snapshot in snapshots])
    length, ax = length_unit(result.study.units, 2 * radius), axes(ax)
    ax.set(xlabel=f"distance from the centre ({length.name})", xlim=(0, radius * length.factor))
    return ax, radii * length.factor, samples.mean(axis=-1).filled(np.nan) * quantity(result, name).factor


def _even_directions(count: int) -> Array:
    """A Fibonacci spiral on the sphere."""
    heights, angles = (2 * np.arange(count) + 1) / count - 1, np.arange(count) * np.pi * (3 - 5**0.5)
    return np.column_stack(
        [np.sqrt(1 - heights**2) * np.cos(angles), np.sqrt(1 - heights**2) * np.sin(angles), heights]
    )
