"""How a saved field is titled, converted to physical units and coloured."""

from typing import NamedTuple, Protocol

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm, Normalize

from tcell_fem.arrays import Array
from tcell_fem.model import Study
from tcell_fem.plot.style import log_ticks, time_unit
from tcell_fem.results.fields import MEAN_TIME, Fields, Probe

DECADES = 6  # of a logarithmic scale
MOST_HIDDEN = 0.01  # of the cells, that a picture may leave out for ringing
_BULK, _OUTLIER = 0.99, 2  # a scale ends at this quantile of a mean time, if its peak is so many times higher


class WithFields(Protocol):
    """A `Result` or a `Sensitivity`."""

    @property
    def study(self) -> Study: ...

    @property
    def fields(self) -> Fields: ...


class Quantity(NamedTuple):
    title: str
    label: str
    factor: float
    log: bool


def quantity(result: WithFields, name: str) -> Quantity:
    units = result.study.units
    per_volume = (units.metres * 1e3) ** -3
    if name not in result.fields.maps:
        title = (
            f"{name} cells" if name in ("free", "bound", "activated") else "{} stage {}".format(*name.rsplit("_", 1))
        )
        return Quantity(title, "probability per mm³", per_volume, log=True)
    if name.startswith("apc_"):
        return Quantity(f"{name.removeprefix('apc_')} APCs", "relative density", 1.0, log=False)
    if name.startswith("gain_"):
        return Quantity(f"gain from more {name.removeprefix('gain_')} APCs", "δP*/δw per mm³", per_volume, log=True)
    start = "in one visit that starts here" if result.study.circulation else "of a cell released here"
    if name.startswith("release_probability_"):
        return Quantity(f"P* {start}", "probability", 1.0, log=False)
    unit = time_unit(units, float(np.nanmedian(result.fields.values(name))))
    return Quantity(f"τ* {start}", f"mean time ({unit.name})", unit.factor, log=False)


def sampled(fields: Fields, probe: Probe, name: str, snapshot: int | None) -> Array:
    """A field at the probe's points, for a picture."""
    values = fields.probed(name, probe, snapshot)
    return np.where(values < ringing(values), 0.0, values) if rings(fields, name) else values


def rings(fields: Fields, name: str) -> bool:
    """Whether it falls through many decades from the release, so that its tail is the mesh's ringing."""
    return name not in fields.maps or name.startswith("gain_")


def ceiling(name: str, values: Array) -> float:
    """The most that a scale need show. A mean time is a ratio, which spikes where the mesh puts P* near zero."""
    known = values[np.isfinite(values)]
    if not name.startswith(MEAN_TIME) or not len(known):
        return np.inf
    bulk = float(np.quantile(known, _BULK))
    return bulk if known.max() > _OUTLIER * bulk > 0 else np.inf


def deepest_dip(densities: Array) -> float:
    return -float(np.nanmin(densities, initial=0.0))


def ringing(densities: Array) -> float:
    """The level below which evenly sampled densities are taken for ringing: twice the deepest dip under zero.

    Ringing adds about as many cells as its dips lack. A level that would hide far more hides real ones, and is cut.
    """
    level = 2 * deepest_dip(densities)
    faint = np.sort(densities[(densities > 0) & (densities < level)])
    allowed = max(-2 * densities[densities < 0].sum(), MOST_HIDDEN * densities[densities > 0].sum())
    hidden = np.searchsorted(faint.cumsum(), allowed, side="right")
    return float(faint[hidden]) if hidden < len(faint) else level


def scale(values: Array, *, log: bool) -> Normalize:
    """A colour scale whose top ignores a few singular points, such as the release itself."""
    values = values[np.isfinite(values)]
    positive = values[values > 0]
    if not len(positive):
        return Normalize(0, 1)
    if log:
        top = float(np.quantile(positive, 0.9999))
        floor = max(float(np.quantile(positive, 0.01)), top / 10**DECADES)
        if top > 10 * floor:
            return LogNorm(floor, top, clip=True)
    low, top = max(float(values.min()), 0.0), float(values.max())
    return Normalize(0, 1.25 * top) if top - low < 1e-3 * top else Normalize(low, top)


def add_colourbar(ax: Axes, image: ScalarMappable, label: str, *, exceeded: bool = False) -> None:
    place = ax.inset_axes((1.03, 0, 0.045, 1))
    bar = ax.figure.colorbar(image, cax=place, label=label, extend="max" if exceeded else "neither")
    if isinstance(image.norm, LogNorm):
        log_ticks(bar.ax.yaxis)
    else:
        bar.formatter.set_useOffset(False)  # type: ignore[attr-defined]
    bar.ax.tick_params(labelsize="small")
