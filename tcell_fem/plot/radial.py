"""Fields against the distance from the origin."""

from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm

from tcell_fem.arrays import Array
from tcell_fem.errors import InputError
from tcell_fem.plot.quantities import MOST_HIDDEN, add_colourbar, deepest_dip, quantity, scale
from tcell_fem.plot.shells import Shells, shells_of
from tcell_fem.plot.slices import floored
from tcell_fem.plot.style import COLOURMAP, axes, duration, legend, length_unit, log_ticks, shaded, spread, time_unit
from tcell_fem.results.fields import FieldMesh, Fields
from tcell_fem.results.types import Result

_SHELLS, _CURVES = 100, 7
_ROUND = 0.8  # of the ball about it, which an ellipsoid fills if its axes differ by a tenth
_MADE: WeakKeyDictionary[Fields, dict[str, Shells]] = WeakKeyDictionary()  # weakly, so that their file can close


def has_centre(mesh: FieldMesh) -> bool:
    """Whether the domain all but fills a ball, so that the distance from its centre says how deep a point lies."""
    if mesh.radial:
        return True
    volume = mesh.weights.sum()
    radius = np.linalg.norm(mesh.points - mesh.weights @ mesh.points / volume, axis=1).max()
    return bool(volume > _ROUND * 4 / 3 * np.pi * radius**3)


def profiles(result: Result, name: str = "free", ax: Axes | None = None) -> Axes:
    """Radial profiles at several snapshots. Each value is the average over a thin shell about the domain's centre."""
    chosen = spread(len(result.fields.times), _CURVES)
    ax, radii, values = _averaged(result, name, chosen, ax)
    later = result.fields.times[chosen] > 0  # a point release starts as a spike, as high as the mesh is fine
    fitted = values[later] if later.any() else values
    shown, norm = quantity(result, name), scale(fitted, log=True)
    for (snapshot, shade), row in zip(shaded(chosen), values, strict=True):
        ax.plot(
            radii,
            row,
            color=shade,
            label=duration(result.study.units, result.fields.times[snapshot]),
        )
    if isinstance(norm, LogNorm):
        ax.set_ylim(norm.vmin, 2 * np.nanmax(fitted))
        ax.set_yscale("log", nonpositive="mask")
        log_ticks(ax.yaxis)
    ax.set(ylabel=shown.label, title=f"Profiles of {shown.title}")
    legend(ax)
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
    image.set_rasterized(True)  # or a PDF shows a seam between each two shells
    ax.set(yscale="log", ylabel=f"time ({unit.name})", title=f"{shown.title.capitalize()} over radius and time")
    log_ticks(ax.yaxis)
    add_colourbar(ax, image, shown.label)
    return ax


def _averaged(result: Result, name: str, snapshots: list[int], ax: Axes | None) -> tuple[Axes, Array, Array]:
    fields = result.fields
    if not len(snapshots):
        raise InputError("the result has no snapshot to draw; list some in output.times")
    shells = _shells(fields, name)
    average = shells.average if name in fields.maps else partial(_density_profile, shells)
    averages = np.array([average(fields.values(name, snapshot)) for snapshot in snapshots])
    radii, radius = (shells.edges[1:] + shells.edges[:-1]) / 2, shells.edges[-1]
    length, ax = length_unit(result.study.units, 2 * radius), axes(ax)
    ax.set(xlabel=f"distance from the centre ({length.name})", xlim=(0, radius * length.factor))
    return ax, radii * length.factor, averages * quantity(result, name).factor


def _shells(fields: Fields, name: str) -> Shells:
    """One operator serves every snapshot, and both pictures."""
    made = _MADE.setdefault(fields, {})
    if name not in made:
        made.clear()
        made[name] = shells_of(
            fields.mesh, _SHELLS, (fields.values(name, i) for i in spread(len(fields.times), _CURVES))
        )
    return made[name]


def _density_profile(shells: Shells, density: Array) -> Array:
    """Ringing is masked after averaging, since it cancels in an average and its positive half alone would not.

    A lesser bump that stands apart is ringing too, if it holds less than the density's dips lack. But a mask that would
    hide many cells may be hiding real ones, and then the profile is shown as it is.
    """
    average = shells.average(density)
    profile = np.where(average < 2 * deepest_dip(average), 0.0, average)
    bump = np.cumsum(~(profile > 0))
    held = np.bincount(bump, np.nan_to_num(profile * shells.volumes))[bump]
    lacking = -(shells.integrals @ np.minimum(density, 0)).sum()
    profile = np.where(held < min(lacking, held.max()), 0 * profile, profile)
    hidden = np.nansum((average - profile) * shells.volumes)
    return profile if hidden <= MOST_HIDDEN * np.nansum(average * shells.volumes) else average
