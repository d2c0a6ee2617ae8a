"""The paper's eigenmode series and closed forms: answers that owe nothing to finite elements."""

from tcell_fem.reference import closed_forms
from tcell_fem.reference.evolution import series_density, series_flux, series_occupancy
from tcell_fem.reference.first import first_of
from tcell_fem.reference.problem import out_of_reach
from tcell_fem.reference.statistics import Moments, SeriesStatistics, SiteMoments, series_statistics

__all__ = [
    "Moments",
    "SeriesStatistics",
    "SiteMoments",
    "closed_forms",
    "first_of",
    "out_of_reach",
    "series_density",
    "series_flux",
    "series_occupancy",
    "series_statistics",
]
