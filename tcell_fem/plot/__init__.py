"""Pictures of results. Each plot draws on the matplotlib axes it is given, or on new ones, and returns them."""

from tcell_fem.plot.curves import cumulative, flux, occupancy, residence
from tcell_fem.plot.fits import fitted, residuals
from tcell_fem.plot.likelihood import likelihood_profile
from tcell_fem.plot.movie import save_gif
from tcell_fem.plot.parameters import sensitivity, sweep
from tcell_fem.plot.places import exits, regions
from tcell_fem.plot.radial import profiles, radius_time
from tcell_fem.plot.saving import save_figures
from tcell_fem.plot.scene.view import view
from tcell_fem.plot.slices import field_slice
from tcell_fem.plot.spreads import distribution, flux_band, sobol

__all__ = [
    "cumulative",
    "distribution",
    "exits",
    "field_slice",
    "fitted",
    "flux",
    "flux_band",
    "likelihood_profile",
    "occupancy",
    "profiles",
    "radius_time",
    "regions",
    "residence",
    "residuals",
    "save_figures",
    "save_gif",
    "sensitivity",
    "sobol",
    "sweep",
    "view",
]
