"""The composed figures that the commands save."""

from functools import partial

import numpy as np
from matplotlib.figure import Figure

from tcell_fem.analysis.sensitivity import Sensitivity
from tcell_fem.ensembles.sweep import Sweep
from tcell_fem.plot import curves, parameters, places, radial
from tcell_fem.plot.layout import composed
from tcell_fem.plot.quantities import WithFields
from tcell_fem.plot.slices import field_slice, plane
from tcell_fem.results.types import Result

_MOST_ARMS = 4
_FLAT = 1e-6  # densities that differ by less are equal
_INSET = 0.02  # of the depth, since a section at the very end of the domain shows next to nothing


def further_figures(result: Result) -> dict[str, Figure]:
    """Those of a report other than the flux and the places, as far as they suit the result."""
    figures = {"occupancy": occupancy_figure(result), "maps": maps_figure(result)}
    figures["residence"] = residence_figure(result)
    if result.outcomes[result.study.focus].mean_time:
        figures["sensitivity"] = sensitivity_figure(result)
    if result.fields.times.any() and radial.has_centre(result.fields.mesh):
        figures["profiles"] = profiles_figure(result)
    return figures


def places_figures(result: Result, census: places.Census) -> dict[str, Figure]:
    """The cells in each region and the exit by patch, if there are several of either."""
    panels = [census.draw] if census.wanted else []
    panels += [partial(places.exits, result)] if len(places.ways_out(result)) > 1 else []
    return {"places": composed(panels, columns=len(panels))} if panels else {}


def flux_figure(result: Result) -> Figure:
    return composed([partial(curves.flux, result), partial(curves.cumulative, result)])


def residence_figure(result: Result) -> Figure:
    return composed([partial(curves.residence, result)], columns=1, height=3.4)


def occupancy_figure(result: Result) -> Figure:
    return composed([partial(curves.occupancy, result, arm=name) for name in _arms(result)])


def profiles_figure(result: Result) -> Figure:
    return composed([partial(draw, result, "free") for draw in (radial.profiles, radial.radius_time)], right=1.0)


def maps_figure(result: WithFields) -> Figure:
    """What the adjoint says of each place, and the APC densities that vary."""
    names = [f"{kind}_{result.study.focus}" for kind in ("release_probability", "release_mean_time", "gain")]
    uneven = [f"apc_{arm.name}" for arm in result.study.all_arms if not isinstance(arm.density, float)]
    names = [name for name in names if name in result.fields.maps] + uneven[:3] or [f"apc_{result.study.focus}"]
    panels = [partial(field_slice, result, name, None, offset=map_offset(result, name)) for name in names]
    return composed(panels, columns=3, height=3.3, right=1.1, gap=1.75)


def map_offset(result: WithFields, name: str) -> float | None:
    """Where to cut a map: through the peak of its arm's APCs, if the usual section would miss that cluster."""
    if name.startswith("gain_"):  # which is greatest about the release
        return None
    fields, section = result.fields, plane(result)
    arm = name.removeprefix("apc_") if name.startswith("apc_") else result.study.focus
    density = fields.values(f"apc_{arm}")
    halfway = (density.min() + density.max()) / 2
    if fields.mesh.radial or not np.nanmax(section.probe(density)) < halfway * (1 - _FLAT):
        return None
    heights = fields.mesh.points[:, section.normal]
    peak = heights[density >= density.max() * (1 - _FLAT)]
    margin = _INSET * np.ptp(heights)
    return float(np.clip(np.quantile(peak, 0.5, method="lower"), heights.min() + margin, heights.max() - margin))


def sensitivity_figure(result: Result | Sensitivity) -> Figure:
    return composed([partial(parameters.sensitivity, result)], columns=1, height=4.2, left=3.2)


def sweep_figure(table: Sweep) -> Figure:
    return composed(
        [partial(parameters.sweep, table, f"{table.study.focus}.{key}") for key in ("probability", "mean_time")]
    )


def _arms(result: WithFields) -> list[str]:
    return sorted((arm.name for arm in result.study.all_arms), key=lambda name: name != result.study.focus)[:_MOST_ARMS]
