"""Finite elements for the first passage of a T cell to activation.

>>> study = tcell_fem.load("study.toml")
>>> result = tcell_fem.simulate(study)
>>> tcell_fem.plot.flux(result)
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from tcell_fem.errors import InputError, SolverError, StudyWarning
from tcell_fem.version import __version__

if TYPE_CHECKING:
    from tcell_fem import plot, reference
    from tcell_fem.analysis.sensitivity import Sensitivity, sensitivity
    from tcell_fem.analysis.simulate import simulate
    from tcell_fem.analysis.statistics import statistics
    from tcell_fem.analysis.verify import Verification, verify
    from tcell_fem.api.inference import fit, uncertainty
    from tcell_fem.api.studies import run, save_result, sweep
    from tcell_fem.ensembles.results import Fit, Uncertainty
    from tcell_fem.ensembles.sweep import Sweep
    from tcell_fem.io.result_folder import load_result
    from tcell_fem.io.study_file import load
    from tcell_fem.model import (
        Apc,
        Arm,
        Boundary,
        Cells,
        Circulation,
        Geometry,
        Kinetics,
        Output,
        Site,
        Solver,
        Study,
        Units,
    )
    from tcell_fem.results.fields import Fields
    from tcell_fem.results.types import Result, Statistics

# Each name is imported when it is first used, so that the command line starts quickly.
_HOMES = {
    "model": "Apc Arm Boundary Cells Circulation Geometry Kinetics Output Site Solver Study Units",
    "results.fields": "Fields",
    "results.types": "Result Statistics",
    "analysis.sensitivity": "Sensitivity sensitivity",
    "analysis.simulate": "simulate",
    "analysis.statistics": "statistics",
    "ensembles.sweep": "Sweep",
    "analysis.verify": "Verification verify",
    "api.studies": "run save_result sweep",
    "api.inference": "fit uncertainty",
    "ensembles.results": "Fit Uncertainty",
    "io.result_folder": "load_result",
    "io.study_file": "load",
}

__all__ = [
    "Apc",
    "Arm",
    "Boundary",
    "Cells",
    "Circulation",
    "Fields",
    "Fit",
    "Geometry",
    "InputError",
    "Kinetics",
    "Output",
    "Result",
    "Sensitivity",
    "Site",
    "Solver",
    "SolverError",
    "Statistics",
    "Study",
    "StudyWarning",
    "Sweep",
    "Uncertainty",
    "Units",
    "Verification",
    "__version__",
    "fit",
    "load",
    "load_result",
    "plot",
    "reference",
    "run",
    "save_result",
    "sensitivity",
    "simulate",
    "statistics",
    "sweep",
    "uncertainty",
    "verify",
]


def __getattr__(name: str) -> Any:
    if name in ("plot", "reference"):
        return import_module(f"{__name__}.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
