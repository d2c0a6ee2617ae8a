"""Pictures of results. Each function draws on the matplotlib axes it is given, or on new ones, and returns them."""

from tcell_fem.plot.curves import cumulative, flux, occupancy, residence
from tcell_fem.plot.movie import save_gif
from tcell_fem.plot.parameters import sensitivity, sweep
from tcell_fem.plot.radial import profiles, radius_time
from tcell_fem.plot.slices import field_slice

__all__ = [
    "cumulative",
    "field_slice",
    "flux",
    "occupancy",
    "profiles",
    "radius_time",
    "residence",
    "save_gif",
    "sensitivity",
    "sweep",
]
